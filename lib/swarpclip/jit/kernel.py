"""Kernels: plain Python loops that Numba compiles once, and that later runs load without importing Numba.

Numba's own cache needs Numba's whole compiler in memory, which costs more time than stacking several large frames.
So the machine code is stored as an object file (`linked`). Where that fails, Numba runs the kernel (`fallback`).

Rules for a `@kernel` function:
- Arguments are C-contiguous native-endian arrays, ints, floats, bools, or tuples of ints. It is compiled for each
  combination of types; a tuple's length is part of its type, so loops over it are unrolled.
- It returns an int or nothing, and allocates nothing: the caller passes results and work space. Nothing checks bounds.
- It calls only `lanes`, `system`, and the kernels and `@inline` functions that its module defines or imports by name.
  Their sources key the cache.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

from swarpclip.jit import cache, linked
from swarpclip.jit.registry import Signature, helpers
from swarpclip.reporting import log

P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

_loading = threading.Lock()
_faults: list[str] = []  # Why kernels of this process fell back.


def inline(function: F) -> F:
    """Allow kernels to call this function."""
    helpers[function] = function
    return function


def _fall_back(cause: Exception | str) -> None:
    first_line = str(cause).strip().partition("\n")[0]
    _faults.append(first_line or type(cause).__name__)
    if len(_faults) == 1:
        log.info(
            "falling back to ordinary Numba compilation, which is slower and gives the same results (%s); "
            "the quick loader is tested with Numba 0.61 to 0.68",
            _faults[0],
        )


@functools.cache
def _can_link() -> bool:
    if os.environ.get("SWARPCLIP_PLAIN_NUMBA", "0") not in ("", "0"):
        _fall_back("SWARPCLIP_PLAIN_NUMBA is set")
        return False
    try:
        linked.check()
    except Exception as error:  # Another release of a dependency may fail in any way.
        _fall_back(error)
        return False
    return True


def _entry(function: Callable[..., Any], signature: Signature, words: list[Any]) -> linked.Entry:
    if _can_link():
        try:
            return linked.load(function, signature, words)
        except Exception as error:
            _fall_back(error)
    from swarpclip.jit import fallback

    run = fallback.load(function, signature)
    return lambda args, _words: run(args)


class Kernel(Generic[P]):
    """A function, and its machine code for each combination of argument types met so far."""

    def __init__(self, function: Callable[P, int | None]) -> None:
        self.function = helpers[self] = function
        cache.sources_of(function)
        self._entries: dict[Signature, linked.Entry] = {}

    def _load(self, signature: Signature, words: list[Any]) -> linked.Entry:
        with _loading:
            if signature not in self._entries:
                self._entries[signature] = _entry(self.function, signature, words)
        return self._entries[signature]

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> int:
        if kwargs:
            raise TypeError("kernels take positional arguments only")
        signature, words = linked.describe(self.function.__name__, args)
        return (self._entries.get(signature) or self._load(signature, words))(args, words)


def kernel(function: Callable[P, int | None]) -> Kernel[P]:
    """Make a function a kernel; the module's docstring has the rules."""
    return Kernel(function)
