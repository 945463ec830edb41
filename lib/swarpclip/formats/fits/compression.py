"""Write tile-compressed images of any size: astropy compresses strips of rows, and their tables are joined here."""

import contextlib
import io
import itertools
import re
import warnings
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.formats.fits import cards, cubes
from swarpclip.formats.fits.bintable import padding
from swarpclip.formats.fits.cards import Card, Header, as_cards, close_header, format_card
from swarpclip.formats.fits.checksums import seal
from swarpclip.formats.fits.hdus import STRUCTURE_KEYS, Hdu, scan
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.fits.pixels import read_stored
from swarpclip.formats.fits.storage import opened
from swarpclip.kernels.files.rice import DITHER_PERIOD

_STRIP_PIXELS = 1 << 21
_BLANK = -(2**31)
_KEPT = ("EXTNAME", "EXTVER", "EXTLEVEL", "BSCALE", "BZERO", "BLANK")


def _compress_strip(pixels: Array, first_row: int, *, lossless: bool) -> tuple[Header, Array, bytes]:
    """The header, rows and heap of a strip's table."""
    from astropy.io import fits

    options: dict[str, Any] = {"compression_type": "RICE_1"}
    if lossless if pixels.dtype.kind == "f" else pixels.itemsize == 8:  # Rice takes integers of up to 32 bits.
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


def _own_cards(source: str, hdu: Hdu) -> str:
    """The cards that do not describe the layout, as they stand in the file."""
    with opened(source) as content:
        lines = cards.split_cards(content.read(hdu.start, hdu.offset - hdu.start).decode("ascii"))
    keys = (line[:8].rstrip() for line in lines)
    return "".join(
        line
        for key, line in zip(keys, lines, strict=True)
        if key and (key in _KEPT or not STRUCTURE_KEYS.fullmatch(key))
    )


def _table_header(strip: Header, image: Hdu, own: str, rows: Array, heap: int) -> bytes:
    header = {key: value for key, value in strip.items() if not re.match("Z(TENSION|PCOUNT|GCOUNT|BLANK)", key)}
    header |= {"NAXIS1": rows.itemsize, "NAXIS2": len(rows), "PCOUNT": heap, "ZNAXIS": len(image.axes)}
    for axis, length in enumerate(image.axes, 1):
        header |= {f"ZNAXIS{axis}": length, f"ZTILE{axis}": length if axis == 1 else 1}
    for column in (name for name in rows.dtype.names or () if rows[name].ndim == 2):
        header[f"TFORM{column}"] = f"1{'P' if rows[column].itemsize == 4 else 'Q'}B({rows[column][:, 0].max()})"
    if "EXTNAME" in image.header:
        header.pop("EXTNAME", None)
    elif image.number:
        header |= {} if "EXTVER" in image.header else {"EXTVER": image.number}
    blank = [Card("ZBLANK", _BLANK)] if header["ZCMPTYPE"] != "GZIP_2" and cards.integer(header, "ZBITPIX") < 0 else []
    return close_header("".join(map(format_card, [*as_cards(header), *blank])) + own)


def _write_image(file: BinaryIO, image: Hdu, own: str, *, lossless: bool) -> None:
    assert image.plane is not None
    height, width = image.plane.shape
    pointer = ">i4" if image.size < 2**30 else ">i8"
    first: Header = {}
    table: Array = np.empty(0)
    start, heap = file.tell(), 0
    strips = Box(0, 0, width, height).tiles(width, max(_STRIP_PIXELS // width, 1))
    for layer, strip in itertools.product(range(cubes.depth(image)), strips):
        pixels, top = read_stored(replace(image.plane, layer=layer), strip), layer * height + strip.y0
        header, rows, data = _compress_strip(pixels, top, lossless=lossless)
        pointers = [name for name in rows.dtype.names or () if rows[name].ndim == 2]
        if not first:
            kinds = [(name, pointer, 2) if name in pointers else (name, ">f8") for name in rows.dtype.names or ()]
            first, table = header, np.zeros(height * cubes.depth(image), kinds)
            file.seek(start + len(_table_header(first, image, own, table, 0)) + table.nbytes)
        table[top : top + strip.height] = rows
        for name in pointers:
            table[name][top : top + strip.height, 1] += heap
        heap += file.write(data)
    file.write(padding(table.nbytes + heap))
    end = file.tell()
    file.seek(start)
    file.write(_table_header(first, image, own, table, heap) + table.tobytes())
    file.seek(end)


def compress(source: str, target: str | BinaryIO, *, lossless: bool) -> None:
    """Write a file of plain images again, compressed row by row and sealed. A primary image becomes an extension.

    Integers are always kept as they are. Lossy values keep 1/16 of the noise, and exact zeros.
    """
    with open(target, "w+b") if isinstance(target, str) else contextlib.nullcontext(target) as file:
        for hdu in scan(source):
            if hdu.plane is None:
                layout = image_header((), np.uint8, [], primary=hdu.number == 0).decode().rstrip().removesuffix("END")
                file.write(close_header(layout + _own_cards(source, hdu)))
                continue
            if hdu.number == 0:
                file.write(image_header((), np.uint8, []))
            _write_image(file, hdu, _own_cards(source, hdu), lossless=lossless)
        seal(file)
