"""The quick route: a kernel's object file, linked by llvmlite and called through ctypes, without the GIL.

It assumes what neither NumPy nor Numba promises, so `check` must pass before anything else is called.
"""

import ctypes
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from swarpclip.jit import cache, probe
from swarpclip.jit.registry import Signature

Entry = Callable[[Sequence[Any], list[Any]], int]  # Takes the arguments, and their words from `describe`.

# Numba's calling convention: status = entry(&result, &exception, argument).
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
# NumPy's C interface keeps an array's data pointer right after the object header. The kernel fetches it from there,
# since asking Python for it costs more than all the rest of a call.
_DATA_FIELD = object.__basicsize__
_Result = ctypes.c_int64 * 2


def describe(name: str, args: Sequence[Any]) -> tuple[Signature, list[Any]]:
    """The types of a kernel's arguments, and the 64-bit words that stand for them."""
    kinds: list[tuple[str, int]] = []
    words: list[Any] = []
    for argument in args:
        if isinstance(argument, np.ndarray):
            if not (argument.flags.c_contiguous and argument.dtype.isnative):
                raise TypeError(f"{name} needs contiguous arrays in native byte order")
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
    return tuple(kinds), words


def load(function: Callable[..., Any], signature: Signature, words: list[Any]) -> Entry:
    """A kernel's machine code for arguments like these."""
    code = _ENTRY(cache.address_of(function, signature))
    pack = struct.Struct("".join("d" if isinstance(word, float) else "q" for word in words)).pack

    def entry(_args: Sequence[Any], words: list[Any]) -> int:
        result = _Result()
        if code(result, ctypes.byref(result, 8), pack(*words)) > 0:
            raise RuntimeError(f"the kernel {function.__name__} raised an exception")
        return int(result[0])

    return entry


def check() -> None:
    """Raise unless arrays are laid out as assumed, and a small kernel gets its arguments and returns its result."""
    view = np.zeros(2)[1:]
    inside = ctypes.sizeof(ctypes.c_void_p) == 8 and np.ndarray.__basicsize__ >= _DATA_FIELD + 8
    if not inside or ctypes.c_void_p.from_address(id(view) + _DATA_FIELD).value != view.__array_interface__["data"][0]:
        raise RuntimeError("NumPy keeps an array's data pointer in another place")
    got, expected = probe.arguments(), probe.arguments()
    signature, words = describe("probe", got)
    if load(probe.probe, signature, words)(got, words) != probe.probe(*expected) or (got[0] != expected[0]).any():
        raise RuntimeError("a trial kernel gave a wrong result")
