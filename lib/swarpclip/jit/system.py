"""Bytes and files, for kernels. As in `lanes`, these definitions say what `lowering` compiles."""

import math
import os
from typing import Any

import numpy as np

from swarpclip.arrays import Array

READING = os.O_RDONLY | os.O_NONBLOCK | os.O_CLOEXEC  # Opening a pipe would otherwise wait for a writer.


def shaped(array: Array, start: int, shape: tuple[int, ...]) -> Array:
    """A view of this shape, from a flat index of the array on."""
    return array.reshape(-1)[start : start + math.prod(shape)].reshape(shape)


def open_file(buffer: Array, start: int) -> int:
    """A descriptor for reading the file whose name runs from byte `start` to a zero byte; -1 on any error."""
    try:
        return os.open(buffer.reshape(-1).view("u1")[start:].tobytes().partition(b"\0")[0], READING)
    except OSError:
        return -1


def close_file(descriptor: int) -> int:
    os.close(descriptor)
    return 0


def read_at(descriptor: int, buffer: Array, start: int, size: int, position: int) -> int:
    """Read up to `size` bytes at a file position into the buffer from byte `start`; return how many came."""
    return os.preadv(descriptor, [buffer.reshape(-1).view("u1")[start : start + size].data], position)


def write_at(descriptor: int, buffer: Array, start: int, size: int, position: int) -> int:
    """The reverse of `read_at`."""
    return os.pwrite(descriptor, buffer.reshape(-1).view("u1")[start : start + size].data, position)


def big_endian(value: Any) -> Any:
    """A NumPy integer with its bytes turned between this machine's order and that of FITS."""
    array = np.asarray(value)
    return array.view(array.dtype.newbyteorder(">"))[()]


def word_at(buffer: Array, start: int) -> int:
    """The eight bytes from `start` as a big-endian int64."""
    return int.from_bytes(buffer[start : start + 8].tobytes(), "big", signed=True)


def leading_zeros(word: int) -> int:
    """Of an int64; 64 for 0."""
    return 64 - (word % (1 << 64)).bit_length()


def top_bits(word: int, count: int) -> int:
    """The first `count` bits of an int64, 0 <= count < 64, as a positive number."""
    return (word % (1 << 64)) >> (64 - count)
