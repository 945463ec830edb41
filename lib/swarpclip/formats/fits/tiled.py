"""Tile-compressed images: Rice-coded rows are read in place, and every other kind is unpacked once."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import tile_codecs
from swarpclip.formats.fits.hdus import PIXEL_TYPES, Plane
from swarpclip.formats.fits.storage import Extent, remembered, unpacked
from swarpclip.formats.fits.tile_table import DAMAGED, TileTable
from swarpclip.kernels.files import rice
from swarpclip.workspace import work_array

_STRIP_PIXELS = 1 << 20
_WIDEST_ROW = 1 << 24  # Pixels; a mark holds its position in 31 bits.


def has_rice_rows(table: TileTable, plane: Plane) -> bool:
    """Whether an image is of the kind that is read in place."""
    width = plane.shape[1]
    if table.codec != "RICE_1" or table.tile != (width, *[1] * (len(table.axes) - 1)) or width >= _WIDEST_ROW:
        return False
    depth = table.rice_layout[1]
    return (depth, table.scaling is None) == ((plane.bitpix, True) if plane.bitpix > 0 else (32, False))


def _new_marks(table: TileTable, plane: Plane) -> Array:
    sizes = table.extents["COMPRESSED_DATA"][:, 0]
    if (
        plane.shape[1] > tile_codecs.most_rice_pixels(sizes[sizes > 0], table.rice_layout[0])
    ).any() or sizes.max() > 8 * _WIDEST_ROW:
        raise SwarpClipError(DAMAGED)
    return np.zeros((plane.shape[0], -(-plane.shape[1] // rice.MARK_STEP)), np.int64)


def read_rice(content: Extent, table: TileTable, plane: Plane, box: Box, out: Array) -> None:
    """Fill the start of each row of `out`, whose type is the image's own."""
    key = "rice marks", content.identity, plane.hdu, plane.layer
    marks = remembered(key, lambda: _new_marks(table, plane), lambda marks: marks.nbytes)[box.y0 : box.y1]
    first = plane.layer * plane.shape[0] + box.y0
    extents = table.extents["COMPRESSED_DATA"][first : first + box.height]
    codes = work_array("rice codes", out.shape, np.int32)
    data = work_array("rice bytes", (int(extents[:, 0].max(initial=0)),), np.uint8)
    row = work_array("rice row", (plane.shape[1],), np.int32)
    layout = box.x0, box.x1, *table.rice_layout
    if rice.decode_rows(content.descriptor, content.base + table.heap, extents, marks, layout, data, row, codes) < len(
        out
    ):
        raise SwarpClipError(DAMAGED)
    if plane.bitpix > 0:
        np.copyto(out, codes, casting="unsafe")
    else:
        table.dequantise(codes, first, box.x0, box.x1, out)
    others = np.flatnonzero(extents[:, 0] == 0)
    rows = tile_codecs.unquantised(content, table, plane, (first + others).tolist(), plane.shape[1])
    for y, values in zip(others.tolist(), rows, strict=True):
        out[y, : box.width] = values[box.x0 : box.x1]


def _strips(content: Extent, table: TileTable, plane: Plane) -> Iterator[bytes]:
    """A few rows of tiles at a time. In a cube these may be several planes deep."""
    place = np.unravel_index(plane.layer, table.axes[:1:-1] or (1,))[::-1]
    deeper = list(zip(map(int, place), table.axes[2:], table.tile[2:], table.counts[2:], strict=False))[::-1]
    first = 0
    for index, _, side, count in deeper:
        first = first * count + index // side
    depths = [min(side, length - index // side * side) for index, length, side, _ in deeper]
    inside = tuple(index % side for index, _, side, _ in deeper)
    whole, (wide, high), (across, down) = Box.of_shape(plane.shape), table.tile[:2], table.counts[:2]
    for strip in whole.tiles(whole.width, high * max(_STRIP_PIXELS // (high * whole.width * math.prod(depths)), 1)):
        by_shape = defaultdict(list)
        for box in strip.tiles(wide, high):
            by_shape[box.shape].append(box)
        pixels = np.empty(strip.shape, ">" + PIXEL_TYPES[plane.bitpix])
        for shape, boxes in by_shape.items():
            numbers = [(first * down + box.y0 // high) * across + box.x0 // wide for box in boxes]
            for box, tile in zip(
                boxes, tile_codecs.decode(content, table, plane, numbers, (*depths, *shape)), strict=True
            ):
                pixels[box.within(strip)] = tile[inside]
        yield pixels.tobytes()


def unpack(content: Extent, table: TileTable, plane: Plane) -> Extent:
    """The image's stored values, laid out as in a plain file."""
    return unpacked((content.identity, plane.hdu, plane.layer), lambda: _strips(content, table, plane))
