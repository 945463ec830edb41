"""Positions that the masks leave alone: a table with RA and DEC, or DS9 regions."""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits.storage import opened
from swarpclip.formats.text import read_text
from swarpclip.geometry.systems import ECLIPTIC, FK5, GALACTIC, ICRS, System

_LONGEST = 1 << 26  # Bytes of text.
_FK4 = System("RA", "DEC", "FK4", 1950.0)
_SYSTEMS = {"icrs": ICRS, "fk5": FK5, "j2000": FK5, "fk4": _FK4, "b1950": _FK4, "galactic": GALACTIC}
_SYSTEMS |= {"ecliptic": ECLIPTIC}
_SIZES = {"point": (0,), "circle": (1,), "box": (2, 3), "ellipse": (2, 3)}  # Numbers after the position.
_DEGREES = {'"': 1 / 3600, "'": 1 / 60, "d": 1.0, "r": math.degrees(1)}
_COLUMNS = (
    ("ra", "raj2000", "_raj2000", "ra_icrs", "ra_deg", "alpha_j2000", "alphawin_j2000"),
    ("dec", "de", "dej2000", "decj2000", "_dej2000", "de_icrs", "dec_deg", "delta_j2000", "deltawin_j2000"),
)


@dataclass(frozen=True)
class KeptRegion:
    """What is within `radius` of a point or a polygon; NaN stands for the size of a star.

    It is in degrees of `system`, or without one in pixels of the stack from 1.
    """

    system: System | None
    points: Doubles  # Two rows.
    radius: float


def _number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _angle(text: str, *, hours: bool) -> float:
    """Degrees, or sexagesimal as in 10:30:00, 10h30m00s and -5d30m."""
    parts = re.split(r"[hdms: ]+", text.strip().lower().rstrip("hdms"))
    size = sum(abs(_number(part)) / 60**place for place, part in enumerate(parts))
    in_hours = "h" in text.lower() or (hours and len(parts) > 1 and "d" not in text.lower())
    return size * (-1 if text.strip().startswith("-") else 1) * (15 if in_hours else 1)


def _size(text: str, system: System | None) -> float:
    if text[-1] in ("ip" if system else _DEGREES):
        raise ValueError(text)
    return abs(_number(text[:-1]) * _DEGREES.get(text[-1], 1) if text[-1] in (*_DEGREES, "i", "p") else _number(text))


def _places(texts: list[str], system: System | None) -> Doubles:
    if system is None:
        return np.array([_number(text.rstrip("ip")) for text in texts]).reshape(-1, 2).T
    hours = system.longitude == "RA"
    places = np.array([_angle(text, hours=hours and i % 2 == 0) for i, text in enumerate(texts)]).reshape(-1, 2).T
    if np.abs(places[1]).max() > 90:
        raise ValueError(texts)
    return places


def _region(shape: str, numbers: list[str], system: System | None) -> KeptRegion:
    if shape == "polygon" and len(numbers) >= 6:
        return KeptRegion(system, _places(numbers, system), 0.0)
    if len(numbers) - 2 not in _SIZES.get(shape, ()):
        raise ValueError(shape)
    centre, sizes = _places(numbers[:2], system), [_size(text, system) for text in numbers[2:4]]
    if len(sizes) < 2:
        return KeptRegion(system, centre, sizes[0] if sizes else math.nan)
    circle = np.exp(2j * np.pi * np.arange(32) / 32)
    unit = circle if shape == "ellipse" else np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2
    turn = np.exp(1j * math.radians(_number(numbers[4]))) if numbers[4:] else 1
    outline = (unit.real * sizes[0] + 1j * unit.imag * sizes[1]) * turn
    # On the sky, DS9's angle runs from west through north.
    across = -1 / max(math.cos(math.radians(centre[1, 0])), 1e-9) if system else 1
    return KeptRegion(system, centre + np.array([outline.real * across, outline.imag]), 0.0)


def _regions(text: str) -> list[KeptRegion]:
    found, system = [], None
    for number, line in enumerate(text.splitlines(), 1):
        for command in line.partition("#")[0].split(";") if not line.lstrip().startswith("global") else ():
            words = re.findall(r"[^\s(),|]+", command.lower())
            words = words[1:] if words[1:2] == ["point"] else words
            if len(words) == 1 and words[0] in (*_SYSTEMS, "image", "physical"):
                system = _SYSTEMS.get(words[0])
            elif words and words[0] != "text":
                try:
                    found.append(_region(words[0].lstrip("+"), words[1:], system))
                except ValueError:
                    raise SwarpClipError(
                        f"line {number} is no point, circle, ellipse, box or polygon that can be read"
                    ) from None
    return found


def _degrees(column: Any, *, hours: bool) -> Doubles:
    if np.ma.is_masked(column):
        raise ValueError(f"{column.name} has an empty cell")
    if column.dtype.kind in "SU":
        return np.array([_angle(str(text), hours=hours) for text in column.astype(str)])
    return np.asarray(column.quantity.to_value("deg") if column.unit else column, float)


def _table(path: str, text: str | None) -> list[KeptRegion]:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            if text is None:
                table = Table.read(path, format="fits")
            else:
                table = Table.read(text.splitlines(), format="ascii.ecsv" if text.startswith("# %ECSV") else "ascii")
            named = {name.lower().strip(): table[name] for name in table.colnames}
            known = [next((named[name] for name in names if name in named), None) for names in _COLUMNS]
            if list(named)[:2] == ["col1", "col2"] and len(named) <= 3:  # It has no names.
                known, named = [named["col1"], named["col2"]], {"radius": named.get("col3")}
            if known[0] is None or known[1] is None:
                raise SwarpClipError("it has no columns RA and DEC, and is no DS9 region file")
            places = np.array([_degrees(known[0], hours=True), _degrees(known[1], hours=False)])
            radii = np.full(len(table), np.nan)
            if (radius := named.get("radius")) is not None:
                radii[:] = np.ma.filled(radius.astype(float), np.nan)
                radii *= radius.unit.to("deg") if radius.unit else 1 / 3600
    except (ValueError, TypeError, OSError) as error:
        raise SwarpClipError(f"cannot read it as a table or as DS9 regions ({str(error).splitlines()[0]})") from None
    if not (np.isfinite(places).all() and (np.abs(places[1]) <= 90).all()) or (radii < 0).any():
        raise SwarpClipError("it has a position that is not on the sky, or a negative radius")
    return [KeptRegion(ICRS, place[:, None], float(radius)) for place, radius in zip(places.T, radii, strict=True)]


def read_kept(path: str) -> list[KeptRegion]:
    with blaming(path), opened(path) as content:
        is_fits = content.read(0, 80).startswith(b"SIMPLE")
    text = None if is_fits else read_text(path, _LONGEST)
    shapes = r"(?im)^# Region file|(^|;)\s*[-+]?(\w+ )?(point|circle|ellipse|box|polygon)\s*[( ]\s*[-+\d.]"
    with blaming(path):
        return (
            _regions(text) if text is not None and (not text.strip() or re.search(shapes, text)) else _table(path, text)
        )
