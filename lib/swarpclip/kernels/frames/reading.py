"""Read part of a frame from plain FITS files as values and weights, a few rows at a time while they are in the cache.

A frame is described by a record of doubles, which `frames.records` writes: the fields below, the nodes of the sky, and
the names of the files.
"""

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.system import big_endian, close_file, open_file, read_at, shaped
from swarpclip.kernels.files.digest import digest_rows
from swarpclip.kernels.frames.sky import subtract_rows
from swarpclip.kernels.frames.weights import weigh

# The fields of a plane. NAME and OFFSET count bytes, in the record and in the file; BITPIX is 0 if there is no plane.
NAME, FILE_SIZE, OFFSET, WIDTH, BITPIX, SLOPE, ZERO, BLANK, PLANE = range(9)
IMAGE, WEIGHT, MASK = 0, PLANE, 2 * PLANE
KIND, THRESHOLD, VALUE_SCALE, WEIGHT_SCALE, HIDE_ZEROS, MESH_WIDTH, MESH_HEIGHT, SKY_ROWS, SKY_COLUMNS, SKY = range(
    3 * PLANE, 3 * PLANE + 10
)
FAILED = -1
ROWS = 8
WORK_BYTES = (4 + 2 * ROWS) * 4  # For each column: four lines of the sky, and ROWS stored rows of twice the width.


@inline
def _open(record: Doubles, plane: int, stored: Array) -> int:
    """A descriptor; FAILED if the file is gone or has changed its size."""
    descriptor = open_file(record, int(record[plane + NAME]))
    if descriptor >= 0 and read_at(descriptor, stored, 0, 2, int(record[plane + FILE_SIZE]) - 1) != 1:
        close_file(descriptor)
        return FAILED
    return descriptor


@inline
def _fetch(descriptor: int, plane: Doubles, x0: int, y0: int, width: int, rows: int, stored: Array) -> int:
    """Read the stored bytes of a box. Returns how far apart its rows then lie, or FAILED."""
    size = abs(int(plane[BITPIX])) // 8
    pitch, length = int(plane[WIDTH]) * size, width * size
    position, step = int(plane[OFFSET]) + y0 * pitch + x0 * size, length
    # A call to the system costs as much as copying some 2,000 bytes more.
    if pitch - length < min(length, 2000):
        step, length, rows = pitch, (rows - 1) * pitch + length, 1
    for y in range(rows):
        if read_at(descriptor, stored, y * step, length, position + y * pitch) != length:
            return FAILED
    return step


@inline
def _scale(integers: Integers, plane: Doubles, out: Image) -> None:
    slope, zero, blank = plane[SLOPE], plane[ZERO], plane[BLANK]
    for x in range(integers.size):
        value = np.float64(big_endian(integers[x]))
        out[x] = np.nan if value == blank else value * slope + zero


@inline
def _read_plane(descriptor: int, plane: Doubles, x0: int, y0: int, width: int, stored: Array, out: Image) -> bool:
    step, slope, zero = _fetch(descriptor, plane, x0, y0, width, out.shape[0], stored), plane[SLOPE], plane[ZERO]
    for y in range(out.shape[0] if step > 0 else 0):
        row = out[y]
        if plane[BITPIX] == 16:
            _scale(shaped(stored.view(np.int16), y * step // 2, (width,)), plane, row)
        elif plane[BITPIX] == 32:
            _scale(shaped(stored.view(np.int32), y * step // 4, (width,)), plane, row)
        else:
            source, target = shaped(stored.view(np.uint32), y * step // 4, (width,)), row.view(np.uint32)
            for x in range(width):
                target[x] = big_endian(source[x])
            for x in range(width if slope != 1 or zero != 0 else 0):
                row[x] = row[x] * slope + zero
    return step > 0


@inline
def _apply_mask(descriptor: int, plane: Doubles, x0: int, y0: int, width: int, stored: Array, weight: Image) -> bool:
    """False also if the mask holds other values than 0 and 1."""
    step, seen = _fetch(descriptor, plane, x0, y0, width, weight.shape[0], stored), np.uint8(0)
    for y in range(weight.shape[0] if step > 0 else 0):
        kept, row = shaped(stored, y * step, (width,)), weight[y]
        for x in range(width):
            row[x] *= np.float32(kept[x])
            seen = np.uint8(seen | kept[x])
    return bool(step > 0 and seen <= 1)


@kernel
def read_window(
    record: Doubles, place: tuple[int, int, int], work: Array, image: Image, weight: Image, digest: Integers
) -> int:
    """Fill the arrays, whose rows are whole lanes, with the pixels at `place` = (x0, y0, width).

    `work` has WORK_BYTES for each of their columns. `digest` is empty, or takes a sum for each row. Returns the exact
    zeros that the digest met, or FAILED; the general reader can then tell what is wrong.
    """
    (x0, y0, width), (height, stride) = place, image.shape
    lines, stored = shaped(work.view(np.float32), 0, (4, stride)), shaped(work, 16 * stride, (8 * ROWS * stride,))
    nodes = shaped(record, SKY, (2, 2, int(record[SKY_ROWS]), int(record[SKY_COLUMNS])))
    mesh, mapped, masked = (
        (int(record[MESH_WIDTH]), int(record[MESH_HEIGHT])),
        record[WEIGHT + BITPIX],
        record[MASK + BITPIX],
    )
    images = _open(record, IMAGE, stored)
    weights, masks = (
        (_open(record, WEIGHT, stored) if mapped else FAILED),
        (_open(record, MASK, stored) if masked else FAILED),
    )
    zeros, current = 0, -1
    for top in range(0, height, ROWS):
        shape, y = (min(ROWS, height - top), stride), y0 + top
        values, inverse = shaped(image, top * stride, shape), shaped(weight, top * stride, shape)
        sound = _read_plane(images, record[IMAGE:], x0, y, width, stored, values)
        if digest.size:
            zeros += digest_rows(values.view(np.uint32), width, digest[top:])
        flat = shaped(values, 0, (values.size if record[HIDE_ZEROS] else 0,))
        for at in range(flat.size):
            flat[at] = np.float32(np.nan) if flat[at] == 0 else flat[at]
        if mapped:
            sound &= _read_plane(weights, record[WEIGHT:], x0, y, width, stored, inverse)
        if nodes.size:
            current = subtract_rows(nodes, mesh, (x0, y), lines, values, current)
        weigh(values, inverse, int(record[KIND]), record[THRESHOLD], record[VALUE_SCALE], record[WEIGHT_SCALE])
        if masked:
            sound &= _apply_mask(masks, record[MASK:], x0, y, width, stored, inverse)
        if not sound:
            zeros = FAILED
            break
    for descriptor in (images, weights, masks):
        if descriptor >= 0:
            close_file(descriptor)
    return zeros
