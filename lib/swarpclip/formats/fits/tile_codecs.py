"""Decode whole tiles of any kind, to the values that funpack gives."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Integers
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits.bintable import padding
from swarpclip.formats.fits.cards import as_cards, format_header
from swarpclip.formats.fits.hdus import PIXEL_TYPES, Plane
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.fits.storage import Extent
from swarpclip.formats.fits.tile_table import DAMAGED, TileTable
from swarpclip.kernels.files import plio, rice
from swarpclip.workspace import work_array

Shape = tuple[int, ...]  # Of a tile, with NAXIS1 last.

_UNSIGNED_ZERO = 32768
_HCOMPRESS_START = struct.Struct(">2siiiq3B")  # Mark, height, width, scale, sum, and three counts of bit planes.


def _inflated(data: bytes, count: int) -> bytes:
    stream = zlib.decompressobj(47)
    try:
        raw = stream.decompress(data, 8 * count + 1)
    except zlib.error:
        raise SwarpClipError(DAMAGED) from None
    if not stream.eof:
        raise SwarpClipError(DAMAGED)
    return raw


def _numbers(raw: bytes, count: int, *, real: bool, shuffled: bool = False) -> Array:
    """Writers choose the width of the values, so it follows from their size."""
    bitpix = 8 * len(raw) // count * (-1 if real else 1)
    if len(raw) % count or bitpix not in PIXEL_TYPES:
        raise SwarpClipError(DAMAGED)
    if shuffled:
        raw = np.frombuffer(raw, np.uint8).reshape(-1, count).T.tobytes()
    return np.frombuffer(raw, ">" + PIXEL_TYPES[bitpix])


def most_rice_pixels(size: Any, block: int) -> Any:
    """How many pixels this many bytes can hold: a block of one value takes three bits or more."""
    return 8 * size // 3 * block


def _rice(content: Extent, table: TileTable, extent: Integers, count: int) -> Array:
    block, depth = table.rice_layout
    size = int(extent[0, 0])
    if count > most_rice_pixels(size, block):
        raise SwarpClipError(DAMAGED)
    data, row = work_array("rice bytes", (size,), np.uint8), work_array("rice row", (count,), np.int32)
    marks, codes = np.zeros((1, -(-count // rice.MARK_STEP)), np.int64), np.empty((1, count), np.int32)
    layout = 0, count, block, depth
    if not rice.decode_rows(content.descriptor, content.base + table.heap, extent, marks, layout, data, row, codes):
        raise SwarpClipError(DAMAGED)
    return codes[0].astype(PIXEL_TYPES[depth], copy=False)


def _plio(data: bytes, count: int, plane: Plane) -> Array:
    codes = np.zeros(count, np.int32)
    if not plio.decode(np.frombuffer(data, ">i2", len(data) // 2).astype(np.int16), codes):
        raise SwarpClipError(DAMAGED)
    # It cannot hold negative numbers, so unsigned pixels are stored as they are, without their offset.
    return codes - _UNSIGNED_ZERO if plane.bzero == _UNSIGNED_ZERO else codes


def _hcompress_reach(data: bytes, shape: Shape) -> int:
    """How many bytes the decoder could read. It checks neither that nor the size that the tile states."""
    mark, height, width, _, _, *planes = _HCOMPRESS_START.unpack(
        data[: _HCOMPRESS_START.size].ljust(_HCOMPRESS_START.size)
    )
    if mark != b"\xdd\x99" or [height, width] != [side for side in shape if side > 1] or max(planes) > 64:
        raise SwarpClipError(DAMAGED)
    # A bit plane takes under two bits a pixel, the signs one; small tiles have some overhead for each plane.
    return _HCOMPRESS_START.size + (max(planes) + 1) * (height * width // 4 + 64)


def _hcompress(tiles: Sequence[bytes], shape: Shape, table: TileTable) -> Array:
    """Tiles of one shape, which astropy is given as an image of 32 bits so that no value wraps round."""
    from astropy.io import fits

    sizes = np.array([max(_hcompress_reach(data, shape), len(data)) for data in tiles])
    starts = np.cumsum([0, *map(len, tiles[:-1])])
    data = np.column_stack([sizes, starts]).astype(">i8").tobytes() + b"".join(tiles) + bytes(sizes.max())
    height, width = (side for side in shape if side > 1)
    header = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 16, "NAXIS2": len(tiles)}
    header |= {"PCOUNT": len(data) - 16 * len(tiles), "GCOUNT": 1, "TFIELDS": 1, "TTYPE1": "COMPRESSED_DATA"}
    header |= {"TFORM1": "1QB", "ZIMAGE": True, "ZCMPTYPE": "HCOMPRESS_1", "ZBITPIX": 32, "ZNAXIS": 2}
    header |= {"ZNAXIS1": width, "ZNAXIS2": height * len(tiles), "ZTILE1": width, "ZTILE2": height}
    header |= {"ZNAME1": "SMOOTH", "ZVAL1": int(bool(table.parameters.get("SMOOTH")))}
    whole = image_header((), np.uint8, []) + format_header(as_cards(header)) + data + padding(len(data))  # type: ignore[arg-type]
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(whole)) as file:
            return file[1].data.reshape(len(tiles), -1)
    except MemoryError:
        raise
    except Exception:  # The decoder raises whatever it meets.
        raise SwarpClipError(DAMAGED) from None


def _stored_bytes(content: Extent, table: TileTable, number: int, column: str = "COMPRESSED_DATA") -> bytes:
    size, position = table.extents[column][number].tolist() if column in table.extents else (0, 0)
    return content.read(table.heap + position, size)


def unquantised(content: Extent, table: TileTable, plane: Plane, numbers: Iterable[int], count: int) -> Iterator[Array]:
    """Tiles that are kept outside COMPRESSED_DATA, as those of one value are. An empty margin repeats the same one."""
    last, values = b"", np.empty(0)
    for number in numbers:
        packed = _stored_bytes(content, table, number, "GZIP_COMPRESSED_DATA")
        if packed != last or not packed:
            raw = _inflated(packed, count) if packed else _stored_bytes(content, table, number, "UNCOMPRESSED_DATA")
            last, values = packed, _numbers(raw, count, real=plane.bitpix < 0 or table.scaling is not None)
        yield values


def _codes(content: Extent, table: TileTable, plane: Plane, number: int, count: int) -> Array:
    if table.codec == "RICE_1":
        return _rice(content, table, table.extents["COMPRESSED_DATA"][number : number + 1], count)
    data = _stored_bytes(content, table, number)
    if table.codec == "PLIO_1":
        return _plio(data, count, plane)
    raw = data if table.codec == "NOCOMPRESS" else _inflated(data, count)
    return _numbers(raw, count, real=plane.bitpix < 0 and table.scaling is None, shuffled=table.codec == "GZIP_2")


def _as_pixels(values: Array, plane: Plane) -> Array:
    """Lossy values can lie beyond the range of an integer type, and are clipped to it."""
    kind = np.dtype(PIXEL_TYPES[plane.bitpix])
    if kind.kind != "f" and values.dtype.kind == "f":
        values = np.nan_to_num(np.trunc(values + np.copysign(0.5, values)), nan=plane.blank or 0)
    if kind.kind != "f" and not np.can_cast(values.dtype, kind):
        values = values.astype(float).clip(np.iinfo(kind).min, np.iinfo(kind).max)
    return values.astype(kind, copy=False)


def decode(content: Extent, table: TileTable, plane: Plane, numbers: Sequence[int], shape: Shape) -> Iterator[Array]:
    """These tiles, all of one shape, in the image's own type."""
    count, sizes = math.prod(shape), table.extents["COMPRESSED_DATA"][:, 0]
    coded = [number for number in numbers if sizes[number]]
    if table.codec == "HCOMPRESS_1" and coded:
        found = iter(_hcompress([_stored_bytes(content, table, number) for number in coded], shape, table))
    else:
        found = (_codes(content, table, plane, number, count) for number in coded)
    others = unquantised(content, table, plane, [number for number in numbers if not sizes[number]], count)
    for number in numbers:
        values = next(found if sizes[number] else others)
        if sizes[number] and table.scaling is not None:
            codes, values = values.astype(np.int32), np.empty(count, "f4" if plane.bitpix == -32 else "f8")
            table.dequantise(codes[None], number, 0, count, values[None])
        with np.errstate(all="ignore"):
            pixels = _as_pixels(values, plane)
        yield pixels.reshape(shape)
