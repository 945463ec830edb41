"""The header-and-data units of a FITS file, and where their pixels lie."""

import math
import os
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import BLOCK, CARD, Header
from swarpclip.formats.fits.storage import Extent, opened
from swarpclip.limits import MAX_HEADER_CARDS

PIXEL_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}

STRUCTURE_KEYS = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|PCOUNT|GCOUNT|GROUPS|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|INHERIT|NEXTEND"
    r"|EXT(NAME|VER|LEVEL)|END|TFIELDS|THEAP|T(TYPE|FORM|UNIT|DIM|SCAL|ZERO|NULL|DISP)\d+|Z(NAXIS|TILE|NAME|VAL)\d*"
    r"|Z(IMAGE|CMPTYPE|BITPIX|QUANTIZ|DITHER0|BLANK|SCALE|ZERO|SIMPLE|TENSION|EXTEND|PCOUNT|GCOUNT|HECKSUM|DATASUM)"
)


@dataclass(frozen=True)
class Plane:
    """All that reading one image needs, small enough to send to a worker."""

    name: str  # For messages: the path as given, with [hdu] in a file of several units.
    path: str  # Absolute.
    hdu: int
    shape: tuple[int, int]
    bitpix: int
    offset: int  # Of the data, in bytes.
    file_size: int
    bscale: float = 1.0
    bzero: float = 0.0
    blank: int | None = None
    tiling: Header | None = field(default=None, compare=False)  # The table's cards, if tile-compressed.
    size: int = 0  # Of the data, in bytes.
    datasum: int | None = None  # What the card DATASUM says that they add up to.
    layer: int = 0  # Which plane of a cube, from 0 in the order of the file.
    packed: bool = False  # Whether the file as a whole is compressed, as by gzip.


@dataclass(frozen=True)
class Hdu:
    """`axes` are the image's lengths, NAXIS1 first; `plane` is None where there is no image."""

    number: int
    header: Header
    offset: int
    axes: tuple[int, ...]
    plane: Plane | None
    start: int = 0  # Of the header, in bytes.
    size: int = 0  # Of the data, in bytes.
    repeated: tuple[str, ...] = ()  # Keywords that have several values; `header` holds the first.

    @property
    def name(self) -> str:
        return cards.word(self.header, "EXTNAME")


class Unit(NamedTuple):
    """A header, the byte positions of it and of its data, and their size without padding."""

    header: Header
    start: int
    offset: int
    size: int
    repeated: tuple[str, ...]


def stated_sum(header: Header) -> int | None:
    """The value of DATASUM. A blank or 0 is how writers say that they have not taken the sum."""
    text = cards.word(header, "DATASUM")
    return int(text) or None if re.fullmatch(r"[0-9]{1,10}", text) else None


def read_header(content: Extent, position: int) -> tuple[Header, tuple[str, ...], int]:
    """The header at a byte position, its keywords that have several values, and the position of its data."""
    lines: list[str] = []
    while len(lines) < MAX_HEADER_CARDS:
        block = content.read(position, BLOCK)
        position += BLOCK
        for line in cards.split_cards(block.decode("latin-1")):
            if line[:8].rstrip(" \0") == "END":
                return *cards.parse_header(lines), position
            lines.append(line)
        if len(block) < BLOCK:
            raise SwarpClipError("the file is truncated inside a header; copy or download it again")
    raise SwarpClipError(f"a header has no END within {MAX_HEADER_CARDS:,} cards")


def _axes(header: Header, prefix: str = "") -> tuple[int, ...]:
    count = cards.integer(header, prefix + "NAXIS")
    if count > 999:
        raise SwarpClipError(f"{prefix}NAXIS = {count} is more than FITS allows")
    axes = tuple(cards.integer(header, f"{prefix}NAXIS{axis}") for axis in range(1, count + 1))
    if count < 0 or any(length < 0 for length in axes):
        raise SwarpClipError("the header gives a negative size")
    return axes


def _bitpix(header: Header, prefix: str = "") -> int:
    bitpix = cards.integer(header, prefix + "BITPIX")
    if bitpix not in PIXEL_TYPES:
        raise SwarpClipError(f"{prefix}BITPIX = {bitpix} is not a FITS pixel type")
    return bitpix


def _data_size(header: Header) -> int:
    axes = _axes(header)
    values = math.prod(axes[1:] if header.get("GROUPS") is True else axes) if axes else 0
    heap, groups = cards.integer(header, "PCOUNT", 0), cards.integer(header, "GCOUNT", 1)
    return abs(_bitpix(header)) // 8 * max(groups, 1) * (max(heap, 0) + values)


def _describe(name: str, path: str, number: int, unit: Unit, content: Extent) -> Hdu:
    header, start, offset, size, repeated = unit
    kind = cards.word(header, "XTENSION", "IMAGE")
    compressed = kind == "BINTABLE" and header.get("ZIMAGE") is True
    prefix = "Z" if compressed else ""
    axes = _axes(header, prefix)
    if not (compressed or kind in ("IMAGE", "IUEIMAGE")) or len(axes) < 2 or 0 in axes:
        return Hdu(number, header, offset, axes, None, start, size, repeated)
    bitpix = _bitpix(header, prefix)
    blank = header.get("BLANK", header.get("ZBLANK")) if bitpix > 0 else None
    plane = Plane(
        name=name,
        path=path,
        hdu=number,
        shape=(axes[1], axes[0]),
        bitpix=bitpix,
        offset=offset,
        file_size=content.size,
        bscale=cards.number(header, "BSCALE", 1.0),
        bzero=cards.number(header, "BZERO", 0.0),
        blank=int(blank) if isinstance(blank, int | float) and math.isfinite(blank) else None,
        tiling={key: value for key, value in header.items() if STRUCTURE_KEYS.fullmatch(key)} if compressed else None,
        size=size,
        datasum=stated_sum(header),
        packed=content.packed,
    )
    return Hdu(number, header, offset, axes, plane, start, size, repeated)


def check_signature(content: Extent) -> None:
    if not content.read(0, CARD).startswith(b"SIMPLE"):
        raise SwarpClipError("not a FITS file" if content.size else "the file is empty")


def read_units(content: Extent) -> list[Unit]:
    """Every unit of a file, checked to be all there."""
    check_signature(content)
    units: list[Unit] = []
    position = 0
    # Whatever follows the last unit is padding, unless it starts like another.
    while not units or (position < content.size and b"XTENSION".startswith(content.read(position, 8))):
        header, repeated, offset = read_header(content, position)
        size = _data_size(header)
        if size and offset + size > content.size:
            raise SwarpClipError(
                f"the file is truncated: HDU {len(units)} needs {offset + size:,} bytes and there are "
                f"{content.size:,}; copy or download it again"
            )
        units.append(Unit(header, position, offset, size, repeated))
        position = offset + cards.padded(size)
    return units


def scan(path: str) -> list[Hdu]:
    """Every unit of a file. What is only suspect is left to `damage`, so that scanning twice says nothing twice."""
    with blaming(path), opened(path) as content:
        units, absolute = read_units(content), os.path.join(os.getcwd(), path)
        return [
            _describe(f"{path}[{number}]" if len(units) > 1 else path, absolute, number, unit, content)
            for number, unit in enumerate(units)
        ]
