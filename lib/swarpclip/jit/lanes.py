"""Eight values at a time, for kernels.

These NumPy definitions say what each operation means; `lowering` gives the compiler the same operations as portable
LLVM vector code, which runs on any processor. Lanes also support + - * / < <= > >= == & | ~ and abs(); a scalar
operand takes the type of the lanes. Arrays are indexed flat, whatever their shape.
"""

from typing import Any

import numpy as np

from swarpclip.arrays import Array

LANES = 8
Lanes = Any


def whole_lanes(count: int) -> int:
    """The length to allocate so that `count` values can be handled eight at a time."""
    return -(-count // LANES) * LANES


def item(array: Array, index: int) -> Any:
    return array.reshape(-1)[index]


def load(array: Array, index: int) -> Lanes:
    return array.reshape(-1)[index : index + LANES].copy()


def store(array: Array, index: int, values: Lanes) -> None:
    array.reshape(-1)[index : index + LANES] = values


def prefetch(array: Array, index: int) -> None:
    """Say that this place will be needed soon. It may lie outside the array."""


def gather(array: Array, indices: Lanes) -> Lanes:
    return array.reshape(-1)[indices]


def splat(value: Any) -> Lanes:
    return np.full(LANES, value)


def ramp() -> Lanes:
    """0, 1, ..., 7 as int32."""
    return np.arange(LANES, dtype=np.int32)


def lane(values: Lanes, index: int) -> Any:
    return values[index]


def convert(values: Lanes, dtype: Any) -> Lanes:
    """Floats become integers by truncation, and must be in range."""
    return values.astype(dtype)


def fma(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a * b + c, in one rounding where the processor can."""
    return a * b + c


def where(condition: Lanes, a: Lanes, b: Lanes) -> Lanes:
    return np.where(condition, a, b)


def minimum(a: Lanes, b: Lanes) -> Lanes:
    """b where either is NaN."""
    return np.where(a < b, a, b)


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """b where either is NaN."""
    return np.where(a > b, a, b)


def sqrt(values: Lanes) -> Lanes:
    return np.sqrt(values)


def total(values: Lanes) -> Any:
    return values.sum()


def bits(condition: Lanes) -> int:
    """Bit i is set where lane i is true."""
    return int(np.packbits(condition, bitorder="little")[0])


def transpose(rows: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """The eight columns of eight rows."""
    return tuple(np.array(rows).T)
