"""Write a tile-compressed image of any size: astropy compresses strips of rows, and their tables are joined here."""

import io
import re
import warnings
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.bintable import padding
from swarpclip.formats.fits.cards import Card, Header, as_cards, format_header
from swarpclip.formats.fits.hdus import STRUCTURE_KEYS, Hdu, scan
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.fits.pixels import read_stored
from swarpclip.kernels.rice import DITHER_PERIOD

_STRIP_PIXELS = 1 << 21
_BLANK = -(2**31)


def _compress_strip(pixels: Array, first_row: int, *, lossless: bool) -> tuple[Header, Array, bytes]:
    """The header, rows and heap of a strip's table."""
    from astropy.io import fits

    options: dict[str, Any] = {"compression_type": "RICE_1"}
    if pixels.dtype.kind == "f" and lossless:
        options = {"compression_type": "GZIP_2", "quantize_level": 0}
    elif pixels.dtype.kind == "f":
        options |= {"quantize_level": 16, "quantize_method": 2, "dither_seed": first_row % DITHER_PERIOD + 1}
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels, **options)]).writeto(buffer)
    data = buffer.getvalue()[cards.BLOCK :]
    end = next(at for at in range(0, len(data), cards.CARD) if data.startswith(b"END ", at))
    header, start = cards.parse_cards(cards.split_cards(data[:end].decode())), cards.padded(end + cards.CARD)
    columns = range(1, cards.integer(header, "TFIELDS") + 1)
    kinds = [(f"{n}", ">i4", 2) if "P" in cards.word(header, f"TFORM{n}") else (f"{n}", ">f8") for n in columns]
    rows = np.frombuffer(data, np.dtype(kinds), len(pixels), start)
    return header, rows, data[start + rows.nbytes :][: cards.integer(header, "PCOUNT")]


def _table_header(strip: Header, image: Hdu, rows: Array, heap: int) -> bytes:
    header = {key: value for key, value in strip.items() if not re.match("Z(TENSION|PCOUNT|GCOUNT|BLANK)", key)}
    header |= {"NAXIS1": rows.itemsize, "NAXIS2": len(rows), "PCOUNT": heap, "ZNAXIS": len(image.axes)}
    for axis, length in enumerate(image.axes, 1):
        header |= {f"ZNAXIS{axis}": length, f"ZTILE{axis}": length if axis == 1 else 1}
    for column in (name for name in rows.dtype.names or () if rows[name].ndim == 2):
        header[f"TFORM{column}"] = f"1{'P' if rows[column].itemsize == 4 else 'Q'}B({rows[column][:, 0].max()})"
    blank = [Card("ZBLANK", _BLANK)] if header["ZCMPTYPE"] != "GZIP_2" and header["ZBITPIX"] != 32 else []
    own = {key: value for key, value in image.header.items() if not STRUCTURE_KEYS.fullmatch(key)}
    return format_header([*as_cards(header), *blank, *as_cards(own)])


def compress(source: str, target: str, *, lossless: bool) -> None:
    """Write a plain image again, compressed. Lossy values keep 1/16 of the noise, and exact zeros."""
    (image,) = scan(source)
    assert image.plane is not None
    height, width = image.plane.shape
    pointer = ">i4" if image.plane.file_size < 2**30 else ">i8"
    first: Header = {}
    table: Array = np.empty(0)
    heap = 0
    with open(target, "wb") as file:
        start = file.write(image_header((), np.uint8, []))
        for strip in Box(0, 0, width, height).tiles(width, max(_STRIP_PIXELS // width, 1)):
            header, rows, data = _compress_strip(read_stored(image.plane, strip), strip.y0, lossless=lossless)
            pointers = [name for name in rows.dtype.names or () if rows[name].ndim == 2]
            if not first:
                kinds = [(name, pointer, 2) if name in pointers else (name, ">f8") for name in rows.dtype.names or ()]
                first, table = header, np.zeros(height, kinds)
                file.seek(start + len(_table_header(first, image, table, 0)) + table.nbytes)
            table[strip.y0 : strip.y1] = rows
            for name in pointers:
                table[name][strip.y0 : strip.y1, 1] += heap
            heap += file.write(data)
        file.write(padding(table.nbytes + heap))
        file.seek(start)
        file.write(_table_header(first, image, table, heap) + table.tobytes())
