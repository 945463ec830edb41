"""FITS binary tables of fixed-width columns, as NumPy record arrays."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Card, format_header, padded
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.formats.fits.storage import Extent

_FORMS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_LETTERS = {np.dtype(code): letter for letter, code in _FORMS.items()}
_OTHER_SIZES = {"L": 1, "C": 8, "M": 16, "P": 8, "Q": 16}


def table_header(name: str, row: np.dtype, count: int, notes: Mapping[str, str], extra: Iterable[Card] = ()) -> bytes:
    """The header of `count` rows of big-endian numbers and byte strings; `notes` describes the columns."""
    layout = [Card("XTENSION", "BINTABLE"), Card("BITPIX", 8), Card("NAXIS", 2), Card("NAXIS1", row.itemsize)]
    layout += [Card("NAXIS2", count), Card("PCOUNT", 0), Card("GCOUNT", 1), Card("TFIELDS", len(row.names or ()))]
    for number, column in enumerate(row.names or (), 1):
        kind = row[column]
        form = f"{kind.itemsize}A" if kind.kind == "S" else _LETTERS[kind]
        layout += [Card(f"TTYPE{number}", column, notes.get(column, "")), Card(f"TFORM{number}", form)]
    return format_header([*layout, Card("EXTNAME", name), *extra])


def padding(size: int) -> bytes:
    return bytes(padded(size) - size)


def row_type(hdu: Hdu) -> np.dtype:
    """The type of a table's rows. Columns of kinds that we never write come as raw bytes."""
    if cards.word(hdu.header, "XTENSION") != "BINTABLE" or len(hdu.axes) != 2:
        raise SwarpClipError(f"HDU {hdu.number} is not a binary table")
    fields = {}
    for number in range(1, min(cards.integer(hdu.header, "TFIELDS"), 999) + 1):
        match = re.fullmatch(r"(\d{0,7})([ABIJKEDLCMPQ]).*", cards.word(hdu.header, f"TFORM{number}"))
        if match is None:
            raise SwarpClipError(f"column {number} of HDU {hdu.number} has no usable TFORM")
        repeat, letter = int(match[1] or 1), match[2]
        size = repeat * (1 if letter == "A" else _OTHER_SIZES.get(letter) or np.dtype(_FORMS[letter]).itemsize)
        kind = f"S{size}" if letter == "A" else _FORMS[letter] if repeat == 1 and letter in _FORMS else f"V{size}"
        fields[cards.word(hdu.header, f"TTYPE{number}") or f"COLUMN{number}"] = kind
    if sum(np.dtype(kind).itemsize for kind in fields.values()) != hdu.axes[0] or not hdu.axes[0]:
        raise SwarpClipError(f"the columns of HDU {hdu.number} do not add up to its width")
    return np.dtype(list(fields.items()))


def read_rows(content: Extent, hdu: Hdu, first: int = 0, count: int | None = None) -> Array:
    """Rows of a table, by default all."""
    row = row_type(hdu)
    count = hdu.axes[1] - first if count is None else count
    data = content.read(hdu.offset + first * row.itemsize, count * row.itemsize) if first >= 0 else b""
    if first + count > hdu.axes[1] or len(data) != count * row.itemsize:
        raise SwarpClipError(f"HDU {hdu.number} has no rows {first} to {first + count}")
    return np.frombuffer(data, row)
