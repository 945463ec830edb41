"""Astrometry from header cards. What cannot be honoured is refused by name, and what is passed over is told."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.wcs import distortions, lookups
from swarpclip.formats.wcs.codes import PROJECTIONS
from swarpclip.formats.wcs.spellings import OLD_KEYS, respelled
from swarpclip.formats.wcs.unused import unused_cards
from swarpclip.geometry.astrometry import Astrometry, sample_points
from swarpclip.geometry.distortion import Distortion
from swarpclip.geometry.projections import Flat, Gnomonic, Projection, Wcslib
from swarpclip.geometry.systems import System

WCS_KEYS = re.compile(
    r"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d|(CD|PC|PV|PS)\d_\d+|PROJP\d+|[AB]P?_(ORDER|DMAX|\d+_\d+)|WAT\d_\d+"
    rf"|L(ON|AT)POLE|RADESYS|EQUINOX|EPOCH|WCS(AXES|DIM|NAME)|{OLD_KEYS}|{lookups.TABLE_KEYS}|{lookups.PACKED_KEYS}"
)
_CODES = {*PROJECTIONS.split(), "NCP", "ZPX"} - {"NONE"}
_DEGREES = {"": 1, "DEG": 1, "DEGREE": 1, "ARCMIN": 1 / 60, "ARCSEC": 1 / 3600, "MAS": 1 / 3.6e6, "MA": 1 / 3.6e6}
_DEGREES |= {"RAD": 180 / math.pi, "RADIAN": 180 / math.pi}
_ELEMENTS = (1, 1), (1, 2), (2, 1), (2, 2)
_SAME_PLACE = 0.05  # Pixels, within which SIP and PV terms count as one distortion; converters reach 0.01.


class _Axes(NamedTuple):
    """The numbers of the two celestial axes, their names, and the projection code."""

    lon: int
    lat: int
    names: tuple[str, str]
    code: str


def _celestial_axes(header: Header) -> _Axes | None:
    types = {axis: cards.word(header, f"CTYPE{axis}") for axis in (1, 2)}
    for lon, lat in ((1, 2), (2, 1)):
        names = types[lon][:4].rstrip("-"), types[lat][:4].rstrip("-")
        if re.fullmatch(r"RA DEC|(.)LON \1LAT|(..)LN \2LT", " ".join(names)):
            code = types[lon][5:].removesuffix("-SIP")
            if code not in _CODES or types[lat][5:].removesuffix("-SIP") != code:
                raise SwarpClipError(f"the projection of {types[1]!r:.80}, {types[2]!r:.80} is not supported")
            return _Axes(lon, lat, names, code)
    return None


def is_celestial(header: Header) -> bool:
    return _celestial_axes(header) is not None


def _system(header: Header, names: tuple[str, str]) -> System:
    text = cards.word(header, "EQUINOX", cards.word(header, "EPOCH"))
    equinox = cards.parse_number(text.lstrip("JB"))
    equinox = float(equinox) if equinox and 1000 < equinox < 3000 else None
    if names[0] != "RA":
        return System(*names, equinox=equinox or 2000.0) if names[0] == "ELON" else System(*names)
    frame = cards.word(header, "RADESYS").partition(" ")[0]
    frame = {"J2000": "FK5", "B1950": "FK4", "ICRF": "ICRS"}.get(frame, frame)
    frame = frame or ("ICRS" if equinox is None else "FK4" if equinox < 1984 else "FK5")
    if frame not in ("ICRS", "FK5", "FK4", "FK4-NO-E"):
        raise SwarpClipError(f"the frame of reference RADESYS = {frame!r:.80} is not supported")
    usual = 1950.0 if frame.startswith("FK4") else 2000.0
    return System(*names, frame, usual if frame == "ICRS" else equinox or usual)


def _pc_matrix(header: Header, lat: int) -> list[float]:
    scale = {axis: cards.number(header, f"CDELT{axis}", 1.0) for axis in (1, 2)}
    if any(f"PC{i}_{j}" in header for i, j in _ELEMENTS):
        return [scale[i] * cards.number(header, f"PC{i}_{j}", float(i == j)) for i, j in _ELEMENTS]
    angle = math.radians(cards.number(header, f"CROTA{lat}", 0.0)) * (1 if lat == 2 else -1)
    cos, sin = math.cos(angle), math.sin(angle)
    return [scale[1] * cos, -scale[2] * sin, scale[1] * sin, scale[2] * cos]


def _matrix(header: Header, lat: int, warn: Callable[[str], None]) -> list[float]:
    """CD1_1, CD1_2, CD2_1, CD2_2 in the header's own units."""
    if not any(f"CD{i}_{j}" in header for i, j in _ELEMENTS):
        matrix = _pc_matrix(header, lat)
    else:
        matrix = [cards.number(header, f"CD{i}_{j}", 0.0) for i, j in _ELEMENTS]
        has_pc = any(f"PC{i}_{j}" in header for i, j in _ELEMENTS)
        if has_pc and math.dist(matrix, _pc_matrix(header, lat)) > 1e-6 * math.hypot(*matrix):
            warn("the CD and PC cards disagree; using CD, as SWarp does")
    if not 1e-200 < abs(matrix[0] * matrix[3] - matrix[1] * matrix[2]) < 1e200:
        raise SwarpClipError("its CD, PC or CDELT cards give pixels of no area")
    return matrix


def _degrees(header: Header, axis: int) -> float:
    unit = cards.word(header, f"CUNIT{axis}").removesuffix("S")
    if unit not in _DEGREES:
        raise SwarpClipError(f"the unit CUNIT{axis} = {header[f'CUNIT{axis}']!r:.80} is not an angle")
    return _DEGREES[unit]


def _linear_cards(header: Header, matrix: list[float], units: tuple[float, float], crpix: float) -> dict[str, float]:
    linear = {f"CRVAL{axis}": cards.number(header, f"CRVAL{axis}", 0.0) * units[axis - 1] for axis in (1, 2)}
    linear |= {f"CRPIX{axis}": cards.number(header, f"CRPIX{axis}", crpix) for axis in (1, 2)}
    return linear | {f"CD{i}_{j}": value * units[i - 1] + 0.0 for (i, j), value in zip(_ELEMENTS, matrix, strict=True)}


def _parameters(header: Header, axis: int) -> dict[int, float]:
    matches = filter(None, map(re.compile(rf"PV{axis}_(\d\d?)").fullmatch, header))
    return {int(match[1]): cards.number(header, match[0], 0.0) for match in matches}


class _Intermediate(NamedTuple):
    """What happens between the linear step and the sky."""

    code: str  # As it should stand in CTYPE.
    projection: str
    distortion: Distortion | None
    parameters: tuple[dict[int, float], dict[int, float]]  # Of the projection, for longitude and latitude.
    cards: Header


def _plane(header: Header, axes: _Axes, pixel: float) -> _Intermediate:
    lon, lat = _parameters(header, axes.lon), _parameters(header, axes.lat)
    if axes.code in ("TNX", "ZPX"):
        attributes = distortions.iraf_attributes(header, axes.lon), distortions.iraf_attributes(header, axes.lat)
        radial = {
            int(name[5:]): distortions.iraf_numbers(name, text)[0]
            for name, text in (attributes[0] | attributes[1]).items()
            if axes.code == "ZPX" and re.fullmatch(r"projp\d\d?", name)
        }
        kept = {key: value for key, value in header.items() if re.fullmatch(r"WAT\d_\d+", key)}
        projection = "TAN" if axes.code == "TNX" else "ZPN"
        return _Intermediate(axes.code, projection, distortions.iraf(*attributes, pixel), ({}, radial), kept)
    # Without any on the latitude axis, PV1_0 to PV1_4 are the standard's parameters of the projection.
    polynomial = axes.code == "TPV" or (axes.code == "TAN" and bool(lat or max(lon, default=0) > 4))
    has_sip = "A_ORDER" in header and distortions.names_sip(header)
    if polynomial and (has_sip or (axes.code == "TAN" and not any([*lon.values(), *lat.values()]))):
        return _Intermediate("TAN", "TAN", None, ({}, {}), {})
    if polynomial:
        lon, lat = {1: 1.0} | lon, {1: 1.0} | lat
    elif axes.code != "TAN" and not lat:
        lat = {n: cards.number(header, f"PROJP{n}", 0.0) for n in range(30) if f"PROJP{n}" in header}
    kept = {f"PV{axis}_{n}": values[n] for axis, values in ((axes.lon, lon), (axes.lat, lat)) for n in sorted(values)}
    if polynomial:
        return _Intermediate("TPV", "TAN", distortions.tpv(lon, lat, pixel), ({}, {}), kept)
    return _Intermediate(axes.code, axes.code, None, (lon, lat), kept)


def _projection(plane: _Intermediate, lon: float, lat: float, poles: dict[str, float]) -> Projection:
    if abs(lat) > 90:
        raise SwarpClipError(f"its reference latitude (CRVAL) of {lat:g} degrees is beyond the pole")
    if plane.projection == "TAN" and not plane.parameters[0]:
        return Gnomonic(lon, lat, poles.get("LONPOLE", 0.0 if lat == 90 else 180.0))
    types = ("CTYPE1", f"RA---{plane.projection}"), ("CTYPE2", f"DEC--{plane.projection}")
    values = [(f"PV{axis}_{n}", value) for axis in (1, 2) for n, value in plane.parameters[axis - 1].items()]
    return Wcslib((*types, ("CRVAL1", lon), ("CRVAL2", lat), *poles.items(), *values))


def _check_complete(header: Header) -> None:
    if tables := [key for key in header if re.fullmatch(r"(CP|CQ|D2IM)DIS\d|AXISCORR", key)]:
        raise SwarpClipError(f"the distortion in {tables[0]} is not supported; give the frame a .head file")
    missing = [key for key in ("CRVAL1", "CRVAL2") if key not in header]
    if missing or not any(re.match(r"CD\d_|CDELT|PC\d_", key) for key in header):
        raise SwarpClipError(f"its WCS is incomplete: there is no {missing[0] if missing else 'CD or CDELT'} card")


def flat_astrometry(header: Header) -> Astrometry:
    """CRVAL, CRPIX and CD taken as linear coordinates, whatever CTYPE says; PIXEL-SIP adds the SIP terms."""
    header = respelled(header)
    linear = _linear_cards(header, _matrix(header, 2, lambda _: None), (1.0, 1.0), 1.0)
    a, b, c, d = (linear[f"CD{i}_{j}"] for i, j in _ELEMENTS)
    origin, flat = (linear["CRPIX1"] - 1, linear["CRPIX2"] - 1), Flat(linear["CRVAL1"], linear["CRVAL2"])
    sip, sip_cards = distortions.sip(header) if cards.word(header, "CTYPE1") == "PIXEL-SIP" else (None, {})
    kind = "PIXEL-SIP" if sip else "PIXEL"
    return Astrometry(
        origin, sip, (a, b, c, d), None, flat, None, {"CTYPE1": kind, "CTYPE2": kind, **linear, **sip_cards}
    )


def _celestial(header: Header, axes: _Axes, warn: Callable[[str], None]) -> Astrometry:
    linear = _linear_cards(header, _matrix(header, axes.lat, warn), (_degrees(header, 1), _degrees(header, 2)), 0.0)
    a, b, c, d = (linear[f"CD{i}_{j}"] for i in (axes.lon, axes.lat) for j in (1, 2))
    plane = _plane(header, axes, math.sqrt(abs(a * d - b * c)))
    sip, sip_cards = distortions.sip(header) if distortions.names_sip(header) and not plane.distortion else (None, {})
    tables, table_cards = lookups.read_lookups(header)
    code = f"{'TAN' if plane.code == 'TPV' else plane.code}-SIP" if sip else plane.code
    if distortions.names_sip(header) and not (sip or plane.distortion):
        warn("CTYPE names SIP but there are no SIP terms; using none")
    poles: dict[str, float] = {key: cards.number(header, key, 0.0) for key in ("LONPOLE", "LATPOLE") if key in header}
    poles = {key: value for key, value in poles.items() if abs(value) <= 360}  # 999 stands for the default.
    projection = _projection(plane, linear[f"CRVAL{axes.lon}"], linear[f"CRVAL{axes.lat}"], poles)
    system = _system(header, axes.names)
    if system.equinox not in (1950, 2000):
        warn(f"its EQUINOX or EPOCH card says that its coordinates are for {system.equinox:g}, and it is believed")
    names = dict(sorted(zip((axes.lon, axes.lat), axes.names, strict=True)))
    standard: Header = {f"CTYPE{axis}": f"{name:-<4}-{code}" for axis, name in names.items()}
    standard |= {"CUNIT1": "deg", "CUNIT2": "deg", **linear, **poles}
    standard |= sip_cards if sip and plane.code == "TPV" else sip_cards | plane.cards
    standard |= {"RADESYS": system.frame, "EQUINOX": system.equinox, **table_cards}
    origin = linear["CRPIX1"] - 1, linear["CRPIX2"] - 1
    return Astrometry(origin, sip, (a, b, c, d), plane.distortion, projection, system, standard, tables)


def _gap_between_distortions(header: Header, axes: _Axes, used: Astrometry) -> float:
    """How far apart, in pixels, the SIP and the PV terms of a header that has both put a point of the image."""
    code, left_out = ("TPV", "[AB]_") if used.pixel_distortion else ("TAN-SIP", "PV")
    other = {key: value for key, value in header.items() if not re.match(left_out, key)}
    other |= {f"CTYPE{axis}": cards.word(header, f"CTYPE{axis}")[:5] + code for axis in (1, 2)}
    sides = (header.get(f"ZNAXIS{n}", header.get(f"NAXIS{n}")) for n in (2, 1))
    height, width = (side if isinstance(side, int) else 1000 for side in sides)
    x, y = (values[::4, ::4] for values in sample_points((height, width)))
    try:
        found = _celestial(other, axes._replace(code=code[:3]), lambda _: None).to_pixels_of(used, x, y)
    except SwarpClipError:
        return math.inf
    return float(np.nan_to_num(np.hypot(found[0] - x, found[1] - y), nan=math.inf).max())


def read_astrometry(header: Header, warn: Callable[[str], None] = lambda _: None) -> Astrometry:
    """The astrometry of a header; flat if it has no celestial axes. Reading its `cards` gives the same again.

    A header that names distortion tables must have passed through `lookups.with_tables`.
    """
    axes = _celestial_axes(header)
    if axes is None:
        flat = flat_astrometry(header)
        if "A_ORDER" in header and not flat.pixel_distortion:
            warn("its SIP terms are not used, since CTYPE names no axes on the sky")
        return flat
    header = respelled(header)
    _check_complete(header)
    astrometry = _celestial(header, axes, warn)
    distorted = astrometry.pixel_distortion or astrometry.plane_distortion
    twice = bool(distorted and axes.code in ("TAN", "TPV") and "A_ORDER" in header and _parameters(header, axes.lat))
    if twice and _gap_between_distortions(header, axes, astrometry) > _SAME_PLACE:
        chosen = "SIP" if astrometry.pixel_distortion else "PV"
        warn(f"its SIP and PV terms differ by over {_SAME_PLACE} pixels; using the {chosen} terms, by its CTYPE")
    matrix = _matrix(header, axes.lat, lambda _: None)
    for message in unused_cards(header, astrometry.cards, matrix, axes.lat, twice=twice):
        warn(message)
    return astrometry
