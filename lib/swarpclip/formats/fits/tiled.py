"""Tile-compressed images: Rice-coded rows are read in place, and every other kind is unpacked by astropy."""

import functools
import re
import threading
import warnings
import zlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Integers
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import PIXEL_TYPES, Plane
from swarpclip.formats.fits.storage import Extent, unpacked
from swarpclip.kernels import rice
from swarpclip.workspace import work_array

_COLUMN_TYPES = {"P": (">i4", 2), "Q": (">i8", 2), "D": (">f8",), "E": (">f4",), "J": (">i4",), "K": (">i8",)}
_KNOWN_COLUMNS = {"COMPRESSED_DATA", "GZIP_COMPRESSED_DATA", "ZSCALE", "ZZERO", "ZBLANK"}
_DITHER_METHODS = {"NO_DITHER": 0, "SUBTRACTIVE_DITHER_1": 1, "SUBTRACTIVE_DITHER_2": 2}
_CACHED_ROWS = 1 << 20
_DAMAGED = "the compressed pixels are damaged; copy or download the file again"


@dataclass(frozen=True)
class RiceRows:
    """The index of an image with one Rice-coded tile per row. Extents are (size, position in the heap)."""

    heap: int
    extents: Integers
    gzipped: Integers | None  # Rows that could not be quantised.
    scaling: Doubles  # Scale, zero and blank code of each row.
    marks: Integers
    block: int
    depth: int
    method: int
    seed: int
    longest: int


_indices: dict[Hashable, RiceRows | None] = {}
_indices_lock = threading.Lock()


def _table(content: Extent, plane: Plane, header: Header) -> Array | None:
    fields = []
    for column in range(1, min(cards.integer(header, "TFIELDS"), 99) + 1):
        name, form = cards.word(header, f"TTYPE{column}"), cards.word(header, f"TFORM{column}")
        match = re.fullmatch(r"1?([PQ])B(?:\(\d*\))?" if "DATA" in name else "1?([DEJK])", form)
        if match is None or name not in _KNOWN_COLUMNS:
            return None
        fields.append((name, *_COLUMN_TYPES[match[1]]))
    names = [name for name, *_ in fields]
    if "COMPRESSED_DATA" not in names or len(set(names)) < len(names):
        return None
    row = np.dtype(fields)
    if row.itemsize != header["NAXIS1"] or cards.integer(header, "NAXIS2") < plane.shape[0]:
        raise SwarpClipError(_DAMAGED)
    return np.frombuffer(content.read(plane.offset, row.itemsize * plane.shape[0]), row)


def _index(content: Extent, plane: Plane, header: Header) -> RiceRows | None:
    height, width = plane.shape
    parameters = {cards.word(header, f"ZNAME{n}"): cards.integer(header, f"ZVAL{n}", 0) for n in (1, 2, 3) if
                  cards.word(header, f"ZNAME{n}") in ("BLOCKSIZE", "BYTEPIX")}  # fmt: skip
    block, depth = parameters.get("BLOCKSIZE", 32), 8 * parameters.get("BYTEPIX", 4)
    method = _DITHER_METHODS.get(cards.word(header, "ZQUANTIZ", "NO_DITHER"), -1)
    by_rows = (header.get("ZTILE1", width), header.get("ZTILE2", 1), header.get("ZTILE3", 1)) == (width, 1, 1)
    usual = block in (16, 32) and depth in (8, 16, 32) and depth >= plane.bitpix and width < 1 << 24
    if not (header.get("ZCMPTYPE") in ("RICE_1", "RICE_ONE") and by_rows and usual):
        return None
    if (table := _table(content, plane, header)) is None:
        return None
    names = table.dtype.names or ()
    if ("ZSCALE" in names or "ZSCALE" in header) != (plane.bitpix < 0) or (
        plane.bitpix < 0 and (method < 0 or depth != 32)
    ):
        return None
    scaling = np.empty((height, 3))
    for column, (name, default) in enumerate((("ZSCALE", 1.0), ("ZZERO", 0.0), ("ZBLANK", np.nan))):
        scaling[:, column] = table[name] if name in names else cards.number(header, name, default)
    heap = plane.offset + cards.integer(header, "THEAP", table.itemsize * cards.integer(header, "NAXIS2"))
    extents = table["COMPRESSED_DATA"].astype(np.int64)
    longest = int(extents[:, 0].max())
    if extents.min() < 0 or longest > 1 << 27 or heap + int(extents.sum(axis=1).max()) > content.size:
        raise SwarpClipError(_DAMAGED)
    gzipped = None
    if not extents[:, 0].all():
        if "GZIP_COMPRESSED_DATA" not in names:
            raise SwarpClipError(_DAMAGED)
        gzipped = table["GZIP_COMPRESSED_DATA"].astype(np.int64)
    marks = np.zeros((height, -(-width // rice.MARK_STEP)), np.int64)
    seed = (cards.integer(header, "ZDITHER0", 1) - 1) % rice.DITHER_PERIOD
    return RiceRows(heap, extents, gzipped, scaling, marks, block, depth, method, seed, longest)


def rice_rows(content: Extent, plane: Plane) -> RiceRows | None:
    """The index of a compressed image, or None if it is not of the kind that is read in place."""
    key = content.identity, plane.hdu
    with _indices_lock:
        if key not in _indices:
            while sum(len(index.marks) if index else 1000 for index in _indices.values()) > _CACHED_ROWS:
                del _indices[next(iter(_indices))]
            _indices[key] = _index(content, plane, plane.tiling or {})
        return _indices[key]


@functools.cache
def _dither() -> Image:
    """The standard's sequence of random numbers."""
    seeds = [16807]
    while len(seeds) < rice.DITHER_PERIOD:
        seeds.append(seeds[-1] * 16807 % 2147483647)
    return (np.array(seeds) / 2147483647).astype(np.float32)


def _read_gzipped(content: Extent, plane: Plane, index: RiceRows, box: Box, out: Array) -> None:
    if index.gzipped is None:
        return
    packed, row = b"", np.empty(0)
    for y in np.flatnonzero(index.extents[box.y0 : box.y1, 0] == 0):
        size, position = index.gzipped[box.y0 + y].tolist()
        try:
            if (data := content.read(index.heap + position, size)) != packed or not data:
                packed, raw = data, zlib.decompressobj(47).decompress(data, 8 * plane.shape[1] + 1)
                row = np.frombuffer(raw, ">" + PIXEL_TYPES[plane.bitpix]).reshape(plane.shape[1])
        except (zlib.error, ValueError):
            raise SwarpClipError(_DAMAGED) from None
        out[y, : box.width] = row[box.x0 : box.x1]


def read_rice(content: Extent, plane: Plane, index: RiceRows, box: Box, out: Array) -> None:
    """Fill the start of each row of `out`, whose type is the image's own."""
    rows = slice(box.y0, box.y1)
    codes = work_array("rice codes", out.shape, np.int32)
    data = work_array("rice bytes", (index.longest,), np.uint8)
    row = work_array("rice row", (plane.shape[1],), np.int32)
    layout = box.x0, box.x1, index.block, index.depth
    start = content.base + index.heap
    done = rice.decode_rows(content.descriptor, start, index.extents[rows], index.marks[rows], layout, data, row, codes)
    if done < box.height:
        raise SwarpClipError(_DAMAGED)
    if plane.bitpix > 0:
        np.copyto(out, codes, casting="unsafe")
    else:
        layout = box.x0, box.x1, index.seed + box.y0, index.method
        rice.dequantise(codes, index.scaling[rows], _dither(), layout, out)
    _read_gzipped(content, plane, index, box, out)


def unpack(content: Extent, plane: Plane) -> Extent:
    """The image's stored values, laid out as in a plain file."""

    def strips() -> Iterator[bytes]:
        from astropy.io import fits

        try:
            with warnings.catch_warnings(action="ignore"), fits.open(plane.path, do_not_scale_image_data=True) as file:
                hdu = file[plane.hdu]
                step = int(hdu.tile_shape[-2]) * max(256 // int(hdu.tile_shape[-2]), 1)
                for y in range(0, plane.shape[0], step):
                    strip = hdu.section[(0,) * (len(hdu.shape) - 2) + (slice(y, y + step), slice(None))]
                    yield strip.astype(">" + PIXEL_TYPES[plane.bitpix]).tobytes()
        except Exception as error:  # The decoders raise whatever they meet.
            raise SwarpClipError(f"cannot decompress the pixels ({error})") from None

    return unpacked((content.identity, plane.hdu), strips)
