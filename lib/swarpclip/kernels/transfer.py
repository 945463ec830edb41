"""Rows of pixels between FITS files and arrays. A system call per row is too slow from Python."""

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
def write_rows(descriptor: int, position: int, pitch: int, pixels: Array, row: Integers) -> int:
    """The reverse of `read_rows`, through the buffer `row`. Returns the number of rows written whole."""
    size = row.size * row.itemsize
    for y in range(pixels.shape[0]):
        source = pixels[y]
        for x in range(row.size):
            row[x] = big_endian(source[x])
        if write_at(descriptor, row, 0, size, position + y * pitch) != size:
            return y
    return pixels.shape[0]
