"""A catalogue of reference stars: a FITS table, also SCAMP's and Source Extractor's, or a table as text."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.text import read_text
from swarpclip.geometry.systems import direction
from swarpclip.reporting import counted, some

_MOST_TEXT_BYTES = 256 << 20
# Names of columns, the preferred first, in lower case and without punctuation.
_RA = (
    "ra",
    "raicrs",
    "raj2000",
    "radeg",
    "ramean",
    "alphawinj2000",
    "alphaj2000",
    "xwinworld",
    "xworld",
    "rightascension",
)
_DEC = (
    "dec",
    "deicrs",
    "decicrs",
    "dej2000",
    "decj2000",
    "dedeg",
    "decdeg",
    "decmean",
    "de",
    "deltawinj2000",
    "deltaj2000",
)
_DEC_TOO = "ywinworld", "yworld", "declination"
_MAGNITUDES = "mag", "magnitude", "magauto", "photgmeanmag", "gmag", r"(?!e.mag$)(?!.*(err|sig|unc|flag)).*mag.*"
_FAINTEST = 50.0  # Magnitudes beyond it, such as 99, stand for none.


@dataclass(frozen=True)
class StarCatalogue:
    """ICRS directions [axis, star], the brightest first. `column` names that of the magnitudes, which may be NaN."""

    directions: Doubles
    magnitudes: Doubles
    column: str | None


def _column(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    plain = {name: re.sub(r"[^a-z0-9]", "", name.lower()) for name in names}
    return next((name for pattern in wanted for name in names if re.fullmatch(pattern, plain[name])), None)


def _tables(path: str) -> list[Any]:
    from astropy.io import ascii as text_tables
    from astropy.io import fits
    from astropy.table import Table

    with blaming(path), open(path, "rb") as file:
        start = file.read(9)
    if start == b"SIMPLE  =" or start.startswith(b"\x1f\x8b"):
        with fits.open(path, memmap=False) as hdus:
            return [Table.read(hdu) for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    lines = [line for line in read_text(path, _MOST_TEXT_BYTES).split("\n") if line.strip()]
    if not lines or lines[0].startswith("# %ECSV"):
        return [text_tables.read(lines, format="ecsv")] if lines else []
    first = next((row for row, line in enumerate(lines) if not line.startswith("#")), 0)
    if first and not re.search(r"[A-DF-Za-df-z]{2}", lines[first]):  # The names stand in the last comment.
        lines[first - 1] = lines[first - 1].lstrip("#")
    rows = [line.strip(" ") for line in lines if not line.startswith("#")] or [""]
    delimiter = next((mark for mark in ";,\t|" if mark in rows[0]), " ")
    rows = [row.replace(",", ".") for row in rows] if delimiter == ";" else rows
    return [text_tables.read(rows, format="basic", delimiter=delimiter, guess=False)]


def _number(text: str, hour: float) -> float:
    """With colons or blanks it is sexagesimal, and `hour` is the unit of its first part."""
    parts = [abs(float(part)) for part in re.split(r"[:\shdms]+", text.strip().rstrip("s"))]
    size = sum(part / 60**place for place, part in enumerate(parts)) * (hour if len(parts) > 1 else 1)
    return -size if text.strip().startswith("-") else size


def _values(table: Any, name: str, hour: float = 1.0) -> Doubles:
    column = table[name]
    given, values = ~np.ma.getmaskarray(column), np.full(column.shape, np.nan)
    if column.dtype.kind in "fiu":
        values[given] = np.asarray(column)[given] * {"rad": 180 / np.pi, "hourangle": 15, "h": 15}.get(
            str(column.unit), 1
        )
    else:
        for row, text in zip(np.flatnonzero(given), np.asarray(column)[given].astype(str).tolist(), strict=True):
            try:
                values[row] = np.nan if text.strip().lower() in ("", "--", "null", "none") else _number(text, hour)
            except ValueError:
                raise SwarpClipError(f"row {row + 1} of its column {name} holds {text[:30]!r}, not a number") from None
    return values.reshape(len(table), -1)[:, 0]


def _stars(tables: Sequence[Any]) -> StarCatalogue:
    parts, magnitude = [], None
    for table in tables:
        ra, dec = _column(table.colnames, _RA), _column(table.colnames, _DEC + _DEC_TOO)
        if ra and dec and len(table):
            magnitude = _column(table.colnames, _MAGNITUDES)
            magnitudes = _values(table, magnitude) if magnitude else np.full(len(table), np.nan)
            parts.append([_values(table, ra, 15), _values(table, dec), magnitudes])
    if not parts:
        names = [name[:30] for table in tables if len(table) for name in table.colnames]
        found = f"its columns are {some(names, 6)}" if names else "it holds no table with rows"
        raise SwarpClipError(f"a catalogue needs the columns RA and DEC, in degrees, but {found}")
    stars = np.concatenate(parts, axis=1)
    longitude, latitude, magnitudes = stars[:, np.isfinite(stars[:2]).all(axis=0)]
    if len(latitude) < 3:
        raise SwarpClipError(f"it has only {counted(len(latitude), 'star')} with a position, and 3 are needed")
    if np.abs(latitude).max() > 90 or np.abs(longitude).max() > 360:
        raise SwarpClipError("its positions are not degrees: DEC must lie within 90 of 0, and RA within 360")
    magnitudes = np.where(np.abs(magnitudes) < _FAINTEST, magnitudes, np.nan)
    order = np.argsort(magnitudes, kind="stable")
    return StarCatalogue(direction(longitude, latitude)[:, order], magnitudes[order], magnitude)


def read_catalogue(path: str) -> StarCatalogue:
    try:
        with warnings.catch_warnings(action="ignore"):
            tables = _tables(path)
    except (OSError, ValueError, TypeError, EOFError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise SwarpClipError(f"{path}: not a readable FITS or CSV table: {reason}") from None
    with blaming(path):
        return _stars(tables)
