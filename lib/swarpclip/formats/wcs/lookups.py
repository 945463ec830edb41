"""HST's distortion tables, which lie in extensions of their own, and the cards in which they travel without them.

Astrometry goes from tool to tool as header cards. So `with_tables` packs the tables into the cards LUT00001, ...:
base64 of zlib of JSON, which lists for D2IM1, D2IM2, CPDIS1 and CPDIS2 either null or CRPIX, CRVAL, CDELT and the rows
of the table, each as differences in units of `_STEP`.
"""

import base64
import functools
import json
import math
import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards, pixels
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import PIXEL_TYPES, Hdu
from swarpclip.formats.fits.storage import opened
from swarpclip.geometry.lookups import Lookups, LookupTable

PACKED_KEYS = r"LUT\d{5}"
TABLE_KEYS = r"C[PQ](DIS|ERR)\d|D[PQ]\d|D2IM\w*|AXISCORR"

_STEP = 1e-4  # Pixels; the tables themselves are good to about 0.01.
_CARD_LENGTH = 68
_MOST_VALUES = 1 << 18  # In one table. HST's have 64 x 32 or 4096.
_MOST_SHIFT = 1000  # Pixels.
_FARTHEST = 1e9  # Pixels.
# The card that asks for a table, the cards that say which, its extension, and the axis along which it shifts.
_KINDS = [(f"D2IMDIS{n}", f"D2IM{n}", "D2IMARR", n) for n in (1, 2)]
_KINDS += [(f"CPDIS{n}", f"DP{n}", "WCSDVARR", n) for n in (1, 2)]
_RECORD = re.compile(r"(\w+) *= *' *(EXTVER|AXIS\.[12]) *: *([0-9]{1,9})")


def _records(path: str, hdu: Hdu) -> dict[tuple[str, str], int]:
    """Cards such as DP1 = 'EXTVER: 2'. wcslib's own reader of them overruns its memory if one is out of place."""
    with opened(path) as content:
        lines = cards.split_cards(content.read(hdu.start, hdu.offset - hdu.start).decode("latin-1"))
    return {(match[1], match[2]): int(match[3]) for match in map(_RECORD.match, lines) if match}


def _entry(path: str, hdus: Sequence[Hdu], name: str, version: int, *, turned: bool) -> list[Any]:
    hdu = next((hdu for hdu in hdus if hdu.name == name and cards.integer(hdu.header, "EXTVER", 1) == version), None)
    if hdu is None:
        raise SwarpClipError(f"the file lacks its distortion table {name},{version}; download the whole file")
    if not 0 < math.prod(hdu.axes) <= _MOST_VALUES or not 0 < hdu.size <= 8 * _MOST_VALUES:
        raise SwarpClipError(f"its distortion table {name},{version} has no usable size")
    if hdu.plane:
        values = pixels.read(hdu.plane)
    else:  # The first form of D2IMARR has one axis.
        with opened(path) as content:
            kind = ">" + PIXEL_TYPES[cards.integer(hdu.header, "BITPIX")]
            values = np.frombuffer(content.read(hdu.offset, hdu.size), kind)[None]
    with np.errstate(all="ignore"):
        values = (values.T if turned else values).astype(float)
    if not (np.abs(values) < _MOST_SHIFT).all():
        raise SwarpClipError(f"its distortion table {name},{version} holds no shifts; download the file again")
    defaults = {"CRPIX": 0.0, "CRVAL": 0.0, "CDELT": 1.0}
    grid = [[cards.number(hdu.header, f"{key}{n}", default) for n in (1, 2)] for key, default in defaults.items()]
    return [*grid, np.diff(np.rint(values / _STEP).astype(int), prepend=0).tolist()]


def with_tables(header: Header, hdu: Hdu, hdus: Sequence[Hdu]) -> Header:
    """The header of the image `hdu`, with the tables that it asks for packed into it."""
    kinds = {cards.word(header, key) for key in header if re.fullmatch(r"(CP|CQ|D2IM)DIS\d", key)}
    if not (kinds or "AXISCORR" in header) or kinds - {"LOOKUP"} or any(key.startswith("CQDIS") for key in header):
        return header
    kept = {key: value for key, value in header.items() if not re.fullmatch(TABLE_KEYS, key)}
    if hdu.plane is None or packed_cards(header):
        return kept
    path, records, entries = hdu.plane.path, _records(hdu.plane.path, hdu), []
    for asking, record, name, axis in _KINDS:
        wanted = asking in header or (name == "D2IMARR" and cards.integer(header, "AXISCORR", 0) == axis)
        version, turned = records.get((record, "EXTVER"), 1), records.get((record, f"AXIS.{axis}"), axis) != axis
        if asking in header and (record, f"AXIS.{axis}") not in records:
            raise SwarpClipError(f"{asking} asks for a distortion table, but the cards {record} do not describe one")
        entries.append(_entry(path, hdus, name, version, turned=turned) if wanted else None)
    document = json.dumps(entries, separators=(",", ":"))
    text = base64.b64encode(zlib.compress(document.encode())).decode()
    parts = (text[start : start + _CARD_LENGTH] for start in range(0, len(text), _CARD_LENGTH))
    return kept | {f"LUT{number:05d}": part for number, part in enumerate(parts, 1)}


def packed_cards(header: Header) -> Header:
    return {key: header[key] for key in sorted(filter(re.compile(PACKED_KEYS).fullmatch, header))}


def _table(crpix: Any, crval: Any, cdelt: Any, steps: Any) -> LookupTable:
    values, grid = np.cumsum(np.array(steps, float), axis=1) * _STEP, np.array([crpix, crval, cdelt], float)
    if not (
        values.size
        and (np.abs(values) < _MOST_SHIFT).all()
        and (np.abs(grid) < _FARTHEST).all()
        and (np.abs(grid[2]) > 1 / _FARTHEST).all()
    ):
        raise ValueError
    (height, width), pairs = values.shape, [(x, y) for x, y in grid.tolist()]
    return LookupTable(values.astype(np.float32).tobytes(), (height, width), *pairs)


@functools.lru_cache(maxsize=64)
def _unpacked(text: str) -> Lookups:
    try:
        document = zlib.decompressobj().decompress(base64.b64decode(text), 4 * 10 * _MOST_VALUES)
        first, second, third, fourth = (_table(*entry) if entry else None for entry in json.loads(document))
    except (ValueError, TypeError, OverflowError, RecursionError, zlib.error):
        raise SwarpClipError("the distortion tables in its LUT cards are damaged") from None
    return Lookups((first, second), (third, fourth))


def read_lookups(header: Header) -> tuple[Lookups | None, Header]:
    """The tables that `with_tables` packed, and their cards."""
    packed = packed_cards(header)
    return (_unpacked("".join(map(str, packed.values()))) if packed else None), packed
