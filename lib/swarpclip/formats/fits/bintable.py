"""FITS binary tables of fixed-width columns, as NumPy record arrays."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Card, Header, format_header, padded
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.formats.fits.storage import Extent

_FORMS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_LETTERS = {np.dtype(code): letter for letter, code in _FORMS.items()}
BITS = dict(zip("LXBIJKAEDCMPQ", (8, 1, 8, 16, 32, 64, 8, 32, 64, 64, 128, 64, 128), strict=True))
_MOST_COLUMNS = 999
_WIDEST_ROW = 2**31 - 1  # Bytes, in a NumPy record.


class Column(NamedTuple):
    """`letter` is the type in TFORM, and `element` that of a variable-length array. `start` is in bytes."""

    number: int
    name: str
    repeat: int
    letter: str
    element: str
    start: int

    @property
    def size(self) -> int:
        return -(-self.repeat * BITS[self.letter] // 8)


def columns(header: Header) -> list[Column]:
    """The columns that a binary table's header describes."""
    count = cards.integer(header, "TFIELDS")
    if not 0 <= count <= _MOST_COLUMNS:
        raise SwarpClipError(f"TFIELDS is {count}; a table has up to {_MOST_COLUMNS} columns")
    found: list[Column] = []
    for number in range(1, count + 1):
        match = re.fullmatch(r"([0-9]{0,12})([LXBIJKAEDCMPQ])(.?).*", cards.word(header, f"TFORM{number}"))
        if match is None:
            raise SwarpClipError(f"the card TFORM{number} is missing or damaged")
        name, start = cards.word(header, f"TTYPE{number}"), found[-1].start + found[-1].size if found else 0
        found.append(Column(number, name or f"COLUMN{number}", int(match[1] or 1), match[2], match[3], start))
    return found


def table_header(name: str, row: np.dtype, count: int, notes: Mapping[str, str], extra: Iterable[Card] = ()) -> bytes:
    """The header of `count` rows of big-endian numbers, arrays of them and byte strings; `notes` describes columns."""
    layout = [Card("XTENSION", "BINTABLE"), Card("BITPIX", 8), Card("NAXIS", 2), Card("NAXIS1", row.itemsize)]
    layout += [Card("NAXIS2", count), Card("PCOUNT", 0), Card("GCOUNT", 1), Card("TFIELDS", len(row.names or ()))]
    for number, column in enumerate(row.names or (), 1):
        kind = row[column]
        repeat = kind.itemsize // kind.base.itemsize if kind.shape else ""
        form = f"{kind.itemsize}A" if kind.kind == "S" else f"{repeat}{_LETTERS[kind.base]}"
        layout += [Card(f"TTYPE{number}", column, notes.get(column, "")), Card(f"TFORM{number}", form)]
    return format_header([*layout, Card("EXTNAME", name), *extra])


def padding(size: int) -> bytes:
    return bytes(padded(size) - size)


def _field_type(column: Column) -> str:
    if column.repeat == 1 and column.letter in _FORMS:
        return _FORMS[column.letter]
    return f"{'S' if column.letter == 'A' else 'V'}{column.size}"


def row_type(hdu: Hdu) -> np.dtype:
    """The type of a table's rows. Arrays, and kinds that we never write, come as raw bytes."""
    if cards.word(hdu.header, "XTENSION") != "BINTABLE" or len(hdu.axes) != 2:
        raise SwarpClipError(f"HDU {hdu.number} is not a binary table")
    found = columns(hdu.header)
    if sum(column.size for column in found) != hdu.axes[0] or not 0 < hdu.axes[0] <= _WIDEST_ROW:
        raise SwarpClipError(f"the columns of HDU {hdu.number} do not add up to its width")
    if len({column.name for column in found}) < len(found):
        raise SwarpClipError(f"two columns of HDU {hdu.number} have one name")
    return np.dtype([(column.name, _field_type(column)) for column in found])


def read_rows(content: Extent, hdu: Hdu, first: int = 0, count: int | None = None) -> Array:
    """Rows of a table, by default all."""
    row = row_type(hdu)
    count = hdu.axes[1] - first if count is None else count
    data = content.read(hdu.offset + first * row.itemsize, count * row.itemsize) if first >= 0 else b""
    if first + count > hdu.axes[1] or len(data) != count * row.itemsize:
        raise SwarpClipError(f"HDU {hdu.number} has no rows {first} to {first + count}")
    return np.frombuffer(data, row)
