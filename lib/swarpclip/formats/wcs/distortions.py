"""The header conventions for distortion: SIP, TPV, and IRAF's TNX and ZPX."""

import re

from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.geometry.distortion import Basis, Distortion, Polynomial

_MOST_ORDER = 30
_WAT_LENGTH = 68
_IRAF_BASES: dict[float, Basis] = {1: "chebyshev", 2: "legendre", 3: "power"}


def tpv_powers() -> list[tuple[int, int] | int]:
    """For each PV index, the powers of the axis's own and of the other coordinate, or the power of the radius."""
    powers: list[tuple[int, int] | int] = []
    for degree in range(8):
        powers += [(degree - other, other) for other in range(degree + 1)]
        powers += [degree] if degree % 2 else []
    return powers


def _tpv_axis(values: dict[int, float], *, along_latitude: bool) -> Polynomial:
    powers = tpv_powers()
    if any(value and index >= len(powers) for index, value in values.items()):
        raise SwarpClipError(f"it has PV terms beyond the {len(powers)} that TPV defines")
    terms, radial = [], []
    for index, value in sorted((values | {1: values.get(1, 1.0) - 1}).items()):
        power = powers[index] if value else None
        if isinstance(power, int):
            radial.append((power, value))
        elif power is not None:
            terms.append((power[1], power[0], value) if along_latitude else (*power, value))
    return Polynomial(tuple(terms), tuple(radial))


def tpv(longitude: dict[int, float], latitude: dict[int, float], pixel: float) -> Distortion | None:
    """From the PV values of each axis; None if they change nothing."""
    dx, dy = _tpv_axis(longitude, along_latitude=False), _tpv_axis(latitude, along_latitude=True)
    return Distortion(dx, dy, pixel) if dx.terms or dx.radial or dy.terms or dy.radial else None


def names_sip(header: Header) -> bool:
    return any(cards.word(header, f"CTYPE{axis}").endswith("-SIP") for axis in (1, 2))


def sip(header: Header) -> tuple[Distortion | None, Header]:
    """The forward SIP polynomials, and their cards. The inverse ones are approximations, and are not used."""
    if "A_ORDER" not in header and "B_ORDER" not in header:
        return None, {}
    used: Header = {}
    polynomials = []
    for name in "AB":
        order = used[f"{name}_ORDER"] = cards.integer(header, f"{name}_ORDER")
        if not 0 <= order <= _MOST_ORDER:
            raise SwarpClipError(f"{name}_ORDER = {order} is not a usable SIP order")
        powers = [(i, j) for i in range(order + 1) for j in range(order + 1 - i) if f"{name}_{i}_{j}" in header]
        terms = tuple((i, j, cards.number(header, f"{name}_{i}_{j}", 0)) for i, j in powers)
        used |= {f"{name}_{i}_{j}": value for i, j, value in terms}
        polynomials.append(Polynomial(terms))
    return Distortion(polynomials[0], polynomials[1], 1.0), used


def iraf_attributes(header: Header, axis: int) -> dict[str, str]:
    """The name = value pairs spread over an axis's WAT cards, each of which holds 68 characters."""
    keys = sorted(key for key in header if re.fullmatch(rf"WAT{axis}_\d+", key))
    text = "".join(str(header[key]).ljust(_WAT_LENGTH) for key in keys)
    return {name.lower(): value for name, value in re.findall(r'(\w+)\s*=\s*("[^"]*"?|\S+)', text)}


def iraf_numbers(name: str, text: str) -> list[float]:
    numbers = [cards.parse_number(token) for token in text.strip('"').split()]
    if None in numbers or text.count('"') == 1 or not numbers:
        raise SwarpClipError(f"{name} in its WAT cards is incomplete or not a list of numbers")
    return [float(number or 0) for number in numbers]


def _iraf_surface(name: str, text: str | None) -> Polynomial:
    if text is None:
        return Polynomial()
    numbers = iraf_numbers(name, text)
    if len(numbers) < 9 or numbers[0] not in _IRAF_BASES or not all(0 < n <= _MOST_ORDER for n in numbers[1:3]):
        raise SwarpClipError(f"{name} in its WAT cards does not describe a surface")
    kind, x_count, y_count, cross, x_low, x_high, y_low, y_high = numbers[:8]
    powers = [
        (i, j)
        for j in range(int(y_count))
        for i in range(int(x_count))
        if cross == 1 or (i + j < max(x_count, y_count) if cross == 2 else i * j == 0)
    ]
    if len(powers) != len(numbers) - 8:
        raise SwarpClipError(f"{name} in its WAT cards has {len(numbers) - 8} coefficients, not {len(powers)}")
    terms = tuple((i, j, value) for (i, j), value in zip(powers, numbers[8:], strict=True))
    if _IRAF_BASES[kind] == "power":
        return Polynomial(terms)
    centre, reach = ((x_high + x_low) / 2, (y_high + y_low) / 2), ((x_high - x_low) / 2, (y_high - y_low) / 2)
    return Polynomial(terms, (), _IRAF_BASES[kind], centre, reach)


def iraf(longitude: dict[str, str], latitude: dict[str, str], pixel: float) -> Distortion | None:
    """The corrections of TNX and ZPX, from each axis's attributes."""
    attributes = latitude | longitude
    dx, dy = (_iraf_surface(name, attributes.get(name)) for name in ("lngcor", "latcor"))
    return Distortion(dx, dy, pixel) if dx.terms or dy.terms else None
