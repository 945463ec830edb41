"""The binary table that holds a tile-compressed image (FITS standard 4.0, section 10), checked against its file."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.bintable import BITS, Column, columns
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Plane
from swarpclip.formats.fits.storage import Extent, remembered
from swarpclip.kernels.files import rice

DAMAGED = "the compressed pixels are damaged; copy or download the file again"
CODECS = ("RICE_1", "GZIP_1", "GZIP_2", "PLIO_1", "HCOMPRESS_1", "NOCOMPRESS")
_DITHER_METHODS = {"NO_DITHER": 0, "SUBTRACTIVE_DITHER_1": 1, "SUBTRACTIVE_DITHER_2": 2}
_NUMBERS = {"P": ">i4", "Q": ">i8", "D": ">f8", "E": ">f4", "I": ">i2", "J": ">i4", "K": ">i8"}
_MOST_TILE_PIXELS = 2**31 - 1  # The reference library counts them in an int.


@dataclass(frozen=True)
class TileTable:
    """Lengths come with NAXIS1 first. Extents are each tile's (size, position in the heap), in bytes."""

    axes: tuple[int, ...]
    tile: tuple[int, ...]
    codec: str
    parameters: Header
    heap: int
    extents: dict[str, Integers]  # By column. A tile that could not be quantised is empty in COMPRESSED_DATA.
    scaling: Doubles | None  # Scale, zero and blank code of each tile, if the values are quantised.
    method: int  # Of dithering.
    seed: int  # The first tile's place in the dither sequence.

    @property
    def counts(self) -> tuple[int, ...]:
        """Of the tiles along each axis."""
        return tuple(-(-length // side) for length, side in zip(self.axes, self.tile, strict=True))

    @property
    def rice_layout(self) -> tuple[int, int]:
        """Pixels per block and bits per pixel."""
        block, depth = cards.integer(self.parameters, "BLOCKSIZE", 32), 8 * cards.integer(self.parameters, "BYTEPIX", 4)
        if not 0 < block <= rice.MARK_STEP or depth not in (8, 16, 32):
            raise SwarpClipError(f"Rice codes with BLOCKSIZE {block} and BYTEPIX {depth // 8} are not supported")
        return block, depth

    def dequantise(self, codes: Integers, first: int, x0: int, x1: int, out: Array) -> None:
        """Each row of `codes` holds the pixels from x0 to x1 of a tile, from the tile `first` on."""
        assert self.scaling is not None
        layout = x0, x1, self.seed + first, self.method
        rice.dequantise(codes, self.scaling[first : first + len(codes)], _dither(), layout, out)


@functools.cache
def _dither() -> Image:
    """The standard's sequence of random numbers."""
    seeds = [16807]
    while len(seeds) < rice.DITHER_PERIOD:
        seeds.append(seeds[-1] * 16807 % 2147483647)
    return (np.array(seeds) / 2147483647).astype(np.float32)


def _values(rows: Array, column: Column, letters: str) -> Array:
    if column.letter not in letters or column.repeat != 1 or column.start + column.size > rows.shape[1]:
        raise SwarpClipError(DAMAGED)
    return rows[:, column.start : column.start + column.size].copy().view(_NUMBERS[column.letter])


def _extents(rows: Array, column: Column, room: int) -> Integers:
    extents = _values(rows, column, "PQ").astype(np.int64)
    extents[extents[:, 0] == 0] = 0
    if column.element not in BITS or extents.min() < 0 or extents.max() > room:
        raise SwarpClipError(DAMAGED)
    extents[:, 0] *= max(BITS[column.element] // 8, 1)
    if extents.sum(axis=1).max() > room:
        raise SwarpClipError(DAMAGED)
    return extents


def _scaling(rows: Array, by_name: dict[str, Column], header: Header) -> Doubles:
    scaling = np.empty((len(rows), 3))
    for place, (name, default) in enumerate((("ZSCALE", 1.0), ("ZZERO", 0.0), ("ZBLANK", np.nan))):
        with np.errstate(invalid="ignore"):
            own = name in by_name
            scaling[:, place] = (
                _values(rows, by_name[name], "DEIJK")[:, 0] if own else cards.number(header, name, default)
            )
    return scaling


def _read(content: Extent, plane: Plane, header: Header) -> TileTable:
    numbers = range(1, cards.integer(header, "ZNAXIS") + 1)
    axes = tuple(cards.integer(header, f"ZNAXIS{n}") for n in numbers)
    tile = tuple(min(cards.integer(header, f"ZTILE{n}", axes[0] if n == 1 else 1), axes[n - 1]) for n in numbers)
    codec = cards.word(header, "ZCMPTYPE").replace("RICE_ONE", "RICE_1")
    if codec not in CODECS:
        raise SwarpClipError(f"the compression ZCMPTYPE = {codec!r} is not supported")
    width, count = cards.integer(header, "NAXIS1"), cards.integer(header, "NAXIS2")
    heap = cards.integer(header, "THEAP", width * count)
    if min(tile) < 1 or math.prod(tile) > _MOST_TILE_PIXELS or not 0 < width * count <= heap <= plane.size:
        raise SwarpClipError(DAMAGED)
    rows = np.frombuffer(content.read(plane.offset, width * count), np.uint8).reshape(count, width)
    by_name = {column.name: column for column in columns(header)}
    extents: dict[str, Integers] = {
        name: _extents(rows, by_name[name], content.size - plane.offset - heap)
        for name in ("COMPRESSED_DATA", "GZIP_COMPRESSED_DATA", "UNCOMPRESSED_DATA")
        if name in by_name
    }
    method = cards.word(header, "ZQUANTIZ", "NO_DITHER")
    quantised = ("ZSCALE" in by_name or "ZSCALE" in header) and method != "NONE"
    if quantised and method not in _DITHER_METHODS:
        raise SwarpClipError(f"the quantisation ZQUANTIZ = {method!r} is not supported")
    named = [key.removeprefix("ZNAME") for key in header if key.startswith("ZNAME")]
    table = TileTable(
        axes=axes,
        tile=tile,
        codec=codec,
        parameters={cards.word(header, f"ZNAME{n}"): header[f"ZVAL{n}"] for n in named if f"ZVAL{n}" in header},
        heap=plane.offset + heap,
        extents=extents,
        scaling=_scaling(rows, by_name, header) if quantised else None,
        method=_DITHER_METHODS.get(method, 0),
        seed=(cards.integer(header, "ZDITHER0", 1) - 1) % rice.DITHER_PERIOD,
    )
    if "COMPRESSED_DATA" not in extents or math.prod(table.counts) != count:
        raise SwarpClipError(DAMAGED)
    return table


def tile_table(content: Extent, plane: Plane) -> TileTable:
    """The table of a compressed image, which is read once in a job."""
    return remembered(
        ("tile table", content.identity, plane.hdu),
        lambda: _read(content, plane, plane.tiling or {}),
        lambda table: 64 * math.prod(table.counts),
    )
