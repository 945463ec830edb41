"""Kernels: plain Python loops that Numba compiles once, and that later runs load without importing Numba.

Numba's own cache needs Numba's whole compiler in memory, which costs more time than stacking several large frames.
So the machine code is stored as an object file, linked by llvmlite and called through ctypes, without the GIL.

Rules for a `@kernel` function:
- Arguments are C-contiguous native-endian arrays, ints, floats, bools, or tuples of ints. It is compiled for each
  combination of types; a tuple's length is part of its type, so loops over it are unrolled.
- It returns an int or nothing, and allocates nothing: the caller passes results and work space. Nothing checks bounds.
- It calls only `@inline` functions of its own module, `lanes` and `system`, whose sources key the cache.
"""

import ctypes
import struct
import threading
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from swarpclip.jit import cache
from swarpclip.jit.registry import Signature, helpers

P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

# Numba's calling convention: status = entry(&result, &exception, argument).
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
# NumPy's C interface keeps an array's data pointer right after the object header. The kernel fetches it from there,
# since asking Python for it costs more than all the rest of a call.
_DATA_FIELD = object.__basicsize__
_Result = ctypes.c_int64 * 2
_loading = threading.Lock()


def inline(function: F) -> F:
    """Allow kernels to call this function."""
    helpers.append(function)
    return function


class Kernel(Generic[P]):
    """A function, and its machine code for each combination of argument types met so far."""

    def __init__(self, function: Callable[P, int | None]) -> None:
        self.function = function
        cache.sources_of(function)
        self._entries: dict[Signature, tuple[Any, struct.Struct]] = {}

    def _load(self, signature: Signature, words: list[int | float]) -> tuple[Any, struct.Struct]:
        with _loading:
            if signature not in self._entries:
                layout = struct.Struct("".join("d" if isinstance(word, float) else "q" for word in words))
                self._entries[signature] = _ENTRY(cache.address_of(self.function, signature)), layout
        return self._entries[signature]

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> int:
        if kwargs:
            raise TypeError("kernels take positional arguments only")
        kinds: list[tuple[str, int]] = []
        words: list[Any] = []
        for argument in args:
            if isinstance(argument, np.ndarray):
                if not (argument.flags.c_contiguous and argument.dtype.isnative):
                    raise TypeError(f"{self.function.__name__} needs contiguous arrays in native byte order")
                kinds.append((argument.dtype.char, argument.ndim))
                words.append(id(argument) + _DATA_FIELD)
                words += argument.shape
            elif isinstance(argument, tuple):
                kinds.append(("tuple", len(argument)))
                words += argument
            elif isinstance(argument, float | np.floating):
                kinds.append(("float", 0))
                words.append(float(argument))
            else:
                kinds.append(("int", 0))
                words.append(bool(argument) if isinstance(argument, np.bool_) else argument)
        signature = tuple(kinds)
        entry, layout = self._entries.get(signature) or self._load(signature, words)
        result = _Result()
        if entry(result, ctypes.byref(result, 8), layout.pack(*words)) > 0:
            raise RuntimeError(f"the kernel {self.function.__name__} raised an exception")
        return int(result[0])


def kernel(function: Callable[P, int | None]) -> Kernel[P]:
    """Make a function a kernel; the module's docstring has the rules."""
    return Kernel(function)
