"""Rows of pixels between FITS files and arrays, and their sums. A system call per row is too slow from Python."""

import numpy as np

from swarpclip.arrays import Array, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.system import big_endian, read_at, write_at


@inline
def _turn(row: Integers, count: int) -> None:
    for x in range(count):
        row[x] = big_endian(row[x])


@kernel
def read_rows(descriptor: int, position: int, pitch: int, width: int, out: Integers) -> int:
    """Fill out[:, :width] from rows `pitch` bytes apart. Returns the number of rows read whole."""
    size = width * out.itemsize
    for y in range(out.shape[0]):
        if read_at(descriptor, out[y], 0, size, position + y * pitch) != size:
            return y
        _turn(out[y], width)
    return out.shape[0]


@kernel
def write_rows(descriptor: int, position: int, pitch: int, pixels: Array, rows: Integers) -> int:
    """The reverse of `read_rows`, through the buffer `rows`. Returns the number of rows written whole.

    The buffer has one row, unless the rows lie end to end in the file.
    """
    size = rows.shape[1] * rows.itemsize
    for top in range(0, pixels.shape[0], rows.shape[0]):
        count = min(rows.shape[0], pixels.shape[0] - top)
        for y in range(count):
            source, row = pixels[top + y], rows[y]
            for x in range(row.size):
                row[x] = big_endian(source[x])
        written = write_at(descriptor, rows, 0, count * size, position + top * pitch)
        if written != count * size:
            return top + max(written, 0) // size
    return pixels.shape[0]


@kernel
def sum_file(descriptor: int, position: int, size: int, buffer: Integers) -> int:
    """The sum of the big-endian words in `size` bytes, read through a buffer of uint32; -1 if some are missing."""
    total = 0
    for start in range(0, size, 4 * buffer.size):
        part = min(4 * buffer.size, size - start)
        if read_at(descriptor, buffer, 0, part, position + start) != part:
            return -1
        for x in range(part // 4):
            total += int(np.int64(big_endian(buffer[x])))
    return total


@kernel
def sum_rows(words: Integers, width: int) -> int:
    """A number that equals the sum of the uint32 words[:, :width] modulo 2^32 - 1, and is 0 only if that sum is."""
    total = 0
    for y in range(words.shape[0]):
        row, part = words[y], 0
        for x in range(width):
            part += int(np.int64(row[x]))
        total += (part >> 32) + (part & 0xFFFFFFFF)
    return total
