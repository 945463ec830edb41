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
import warnings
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
_ASKING = re.compile(r"(CP|D2IM)DIS[12]|AXISCORR")
_EXTENSIONS = ("D2IMARR", "WCSDVARR")


def _extension(path: str, hdu: Hdu) -> Any:
    from astropy.io import fits

    if not 0 < math.prod(hdu.axes) <= _MOST_VALUES or not 0 < hdu.size <= 8 * _MOST_VALUES:
        raise SwarpClipError(f"the distortion table in HDU {hdu.number} has no usable size")
    if hdu.plane:
        values = pixels.read(hdu.plane)
    else:  # The first form of D2IMARR has one axis.
        with opened(path) as content:
            values = np.frombuffer(
                content.read(hdu.offset, hdu.size), ">" + PIXEL_TYPES[cards.integer(hdu.header, "BITPIX")]
            )
    own = {key: cards.number(hdu.header, key, 0) for key in hdu.header if re.fullmatch(r"C(RPIX|RVAL|DELT)\d", key)}
    with np.errstate(all="ignore"):
        table = fits.ImageHDU(values.astype(np.float32), fits.Header(own), name=hdu.name)
    table.ver = cards.integer(hdu.header, "EXTVER", 1)
    return table


def _read_tables(hdu: Hdu, hdus: Sequence[Hdu]) -> list[Any]:
    from astropy.io import fits
    from astropy.wcs import WCS

    assert hdu.plane is not None
    with opened(hdu.plane.path) as content:
        lines = cards.split_cards(content.read(hdu.start, hdu.offset - hdu.start).decode("latin-1"))
    # DP1 and D2IM1 are repeated, so they are taken from the file and not from our reading of it.
    text = "".join(line for line in lines if re.fullmatch(TABLE_KEYS, line[:8].rstrip()))
    extensions = [_extension(hdu.plane.path, other) for other in hdus if other.name in _EXTENSIONS]
    try:
        with warnings.catch_warnings(action="ignore"):
            header = fits.Header.fromstring(text)
            header.update(NAXIS=2, CTYPE1="X", CTYPE2="Y")
            wcs = WCS(header, fits.HDUList([fits.PrimaryHDU(), *extensions]))
    except Exception as error:  # It raises whatever it meets.
        raise SwarpClipError(f"its distortion tables cannot be read ({error}); download the whole file") from None
    return [wcs.det2im1, wcs.det2im2, wcs.cpdis1, wcs.cpdis2]


def _entry(table: Any) -> list[Any]:
    if not (np.abs(table.data) < _MOST_SHIFT).all():
        raise SwarpClipError("a distortion table holds values that are no shifts; download the file again")
    steps = np.diff(np.rint(table.data.astype(float) / _STEP).astype(int), prepend=0)
    return [table.crpix.tolist(), table.crval.tolist(), table.cdelt.tolist(), steps.tolist()]


def with_tables(header: Header, hdu: Hdu, hdus: Sequence[Hdu]) -> Header:
    """The header of the image `hdu`, with the tables that it asks for packed into it."""
    asking = [key for key in header if _ASKING.fullmatch(key)]
    if not asking or packed_cards(header) or any(cards.word(header, key) != "LOOKUP" for key in asking if "DIS" in key):
        return header
    tables = _read_tables(hdu, hdus)
    wanted = zip(("D2IMDIS1", "D2IMDIS2", "CPDIS1", "CPDIS2"), tables, strict=True)
    if lost := next((key for key, table in wanted if key in header and table is None), None):
        raise SwarpClipError(f"the file lacks the distortion table that {lost} names; download the whole file")
    if "AXISCORR" in header and not any(tables[:2]):
        raise SwarpClipError("the file lacks the distortion table that AXISCORR names; download the whole file")
    document = json.dumps([table and _entry(table) for table in tables], separators=(",", ":"))
    text = base64.b64encode(zlib.compress(document.encode())).decode()
    parts = (text[start : start + _CARD_LENGTH] for start in range(0, len(text), _CARD_LENGTH))
    kept = {key: value for key, value in header.items() if not re.fullmatch(TABLE_KEYS, key)}
    return kept | {f"LUT{number:05d}": part for number, part in enumerate(parts, 1)}


def packed_cards(header: Header) -> Header:
    return {key: header[key] for key in sorted(filter(re.compile(PACKED_KEYS).fullmatch, header))}


def _table(crpix: Any, crval: Any, cdelt: Any, steps: Any) -> LookupTable:
    values, grid = np.cumsum(np.array(steps, float), axis=1) * _STEP, np.array([crpix, crval, cdelt], float)
    if not (values.size and (np.abs(values) < _MOST_SHIFT).all() and np.isfinite(grid).all() and grid[2].all()):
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
