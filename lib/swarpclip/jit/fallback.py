"""The slow route: kernels as ordinary Numba functions, in Numba's own cache. Imported only if `linked` fails.

It shares nothing with `compiler` and `lowering`, and uses only what Numba's manual describes.
"""

import functools
import inspect
import threading
from collections.abc import Callable, Sequence
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from swarpclip.jit import cache, lanes, plain, system, toolchain
from swarpclip.jit.registry import Signature, helpers

_compiling = threading.Lock()


@functools.cache
def _stand_in(function: Any) -> Any:
    return numba.njit(error_model="numpy")(_rebound(function))


def _replaced(value: Any) -> Any:
    if value is lanes or value is system:
        module = ModuleType(value.__name__)
        vars(module).update({name: getattr(plain, name, item) for name, item in vars(value).items()})
        return module
    if isinstance(value, FunctionType) and value.__module__ in (lanes.__name__, system.__name__):
        return getattr(plain, value.__name__)
    return _stand_in(helpers[value]) if callable(value) and value in helpers else value


def _rebound(function: Any) -> Any:
    """A copy that calls the operations of `plain`, since `lowering` may have claimed the originals."""
    used = {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}
    names = function.__globals__ | {name: _replaced(value) for name, value in used.items()}
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__, function.__closure__)


def _compile(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    kinds = tuple(map(numba.typeof, args))
    # Numba's cache notices changes only in the kernel's own file, so the rest of the key is the folder's name.
    sources = [inspect.getsource(module) for module in (plain, inspect.getmodule(load)) if module]
    folder = cache.folder_for(function, (str(kinds), sources))
    keep = folder is not None and toolchain.is_as_identified()
    with toolchain.configured(DISABLE_JIT=False, CACHE_DIR=folder or ""):
        return numba.njit(kinds, nogil=True, error_model="numpy", cache=keep)(_rebound(function))


def load(function: Callable[..., Any], signature: Signature) -> Callable[[Sequence[Any]], int]:
    """What runs the kernel on arguments of this signature."""
    casts: dict[str, Callable[[Any], Any]] = {"int": int, "float": float, "tuple": lambda t: tuple(map(int, t))}
    conversions = [casts.get(kind, np.asarray) for kind, _ in signature]
    variants: dict[tuple[bool, ...], Any] = {}  # To Numba, a read-only array is another type.

    def run(given: Sequence[Any]) -> int:
        args = [convert(argument) for convert, argument in zip(conversions, given, strict=True)]
        access = tuple(argument.flags.writeable for argument in args if isinstance(argument, np.ndarray))
        if access not in variants:
            with _compiling:
                variants[access] = variants.get(access) or _compile(function, args)
        return variants[access](*args) or 0

    return run
