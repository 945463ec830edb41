"""Header cards for any smooth map from pixels to the sky: TAN, with a TPV polynomial if it needs one.

These are the forms that SWarp and astropy read alike. Pixel coordinates count from 0.
"""

import math
from collections.abc import Iterator

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.wcs.distortions import tpv_powers as tpv_powers
from swarpclip.formats.wcs.lookups import packed_cards
from swarpclip.geometry.astrometry import Astrometry
from swarpclip.geometry.projections import Gnomonic
from swarpclip.geometry.systems import System

_TOLERANCE = 1e-3  # Pixels.
_MOST_DEGREE = 7  # Of TPV.
Powers = tuple[int, int] | int  # Of the two coordinates, or of the radius.


def _expanded(centred: Doubles, centre: Doubles, size: float) -> Doubles:
    """The coefficients [i, j] of u^i v^j, from those of the same polynomial in ((u, v) - centre) / size."""
    steps = range(len(centred))
    first, second = (
        np.array([[math.comb(n, k) * (-c) ** max(n - k, 0) / size**n for n in steps] for k in steps]) for c in centre
    )
    return first @ centred @ second.T


def _polynomials(
    points: Doubles, targets: Doubles, degree: int, radial: list[int]
) -> tuple[list[dict[Powers, float]], float]:
    """For each row of `targets` its polynomial in the rows of `points`, and the largest miss."""
    centre, size = points.mean(axis=1), float(np.ptp(points, axis=1).max()) / 2
    u, v = (points - centre[:, None]) / size
    powers, reach = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)], np.hypot(*points).max()
    columns = np.array([u**i * v**j for i, j in powers] + [(np.hypot(*points) / reach) ** n for n in radial]).T
    solved = np.linalg.lstsq(columns, targets.T, rcond=1e-11)[0]
    found = []
    for values in solved.T:
        centred = np.zeros((degree + 1, degree + 1))
        centred[tuple(np.transpose(powers))] = values[: len(powers)]
        plain = _expanded(centred, centre, size)
        terms: dict[Powers, float] = {power: float(plain[power]) for power in powers}
        found.append(terms | {n: float(c / reach**n) for n, c in zip(radial, values[len(powers) :], strict=True)})
    return found, float(np.hypot(*(columns @ solved - targets.T).T).max())


def _lowest(
    points: Doubles, targets: Doubles, pixel: float, radial: list[int]
) -> tuple[list[dict[Powers, float]], float]:
    """The polynomials of the lowest degree that meets the tolerance, and their largest miss in pixels."""
    for degree in range(1, _MOST_DEGREE + 1):
        found, miss = _polynomials(points, targets, degree, radial)
        if miss < _TOLERANCE * pixel:
            break
    return found, miss / pixel


def _linear(pixels: Doubles, plane: Doubles) -> tuple[Doubles, Doubles]:
    """The best matrix, and the pixel that it takes to the plane's origin."""
    centre, middle = pixels.mean(axis=1), plane.mean(axis=1)
    matrix = np.linalg.lstsq(pixels.T - centre, plane.T - middle)[0].T
    return matrix, centre - np.linalg.solve(matrix, middle)


def _linear_cards(types: list[str], unit: str, value: tuple[float, float], origin: Doubles, matrix: Doubles) -> Header:
    header: Header = {"CTYPE1": types[0], "CTYPE2": types[1], "CUNIT1": unit, "CUNIT2": unit}
    header |= {"CRVAL1": value[0], "CRVAL2": value[1], "CRPIX1": float(origin[0] + 1), "CRPIX2": float(origin[1] + 1)}
    return header | {f"CD{i + 1}_{j + 1}": float(matrix[i, j]) for i in (0, 1) for j in (0, 1)}


def _pv_cards(polynomials: list[dict[Powers, float]], known: Header) -> Iterator[tuple[str, float]]:
    """Terms that the image's header has are set even to 0, for readers that lay one header over the other."""
    for axis, terms in enumerate(polynomials, 1):
        for index, power in enumerate(tpv_powers()):
            own = power[::-1] if axis == 2 and isinstance(power, tuple) else power
            if own in terms or f"PV{axis}_{index}" in known:
                yield f"PV{axis}_{index}", terms.get(own, 0.0)


def sky_cards(
    pixels: Doubles, directions: Doubles, touch: Gnomonic, system: System, known: Astrometry
) -> tuple[Header, float]:
    """Cards that take `pixels` [axis, point] to these directions, and their largest miss in pixels.

    They are complete enough to be laid over the `known` astrometry of the image.
    """
    if known.lookups:  # Tables stay tables, and the polynomial starts from the pixels that they give.
        pixels = np.array(known.lookups.apply(pixels[0], pixels[1], (0.0, 0.0), None))
    plane = np.array(touch.to_plane(directions))
    matrix, origin = _linear(pixels, plane)
    pixel, old = math.sqrt(abs(np.linalg.det(matrix))), known.plane_distortion
    radial = sorted({power for part in (old.dx, old.dy) for power, _ in part.radial}) if old else []
    if radial:  # Odd powers of the radius fit only about the centre that they had.
        matrix, origin = np.reshape(known.matrix, (2, 2)), np.array(known.origin)
    polynomials, miss = _lowest(matrix @ (pixels - origin[:, None]), plane, pixel, radial)
    plain = len(polynomials[0]) == 3 and not any(key.startswith(("PV", "A_")) for key in known.cards)
    types = [f"{name:-<4}-{'TAN' if plain else 'TPV'}" for name in system[:2]]
    header: Header = {"EQUINOX": system.equinox, "RADESYS": system.frame}
    header |= _linear_cards(types, "deg", (touch.longitude, touch.latitude), origin, matrix)
    if "LONPOLE" in known.cards or touch.latitude == 90:
        header["LONPOLE"] = touch.lonpole
    header |= {} if plain else dict(_pv_cards(polynomials, known.cards))
    return header | packed_cards(known.cards), miss


def pixel_cards(pixels: Doubles, targets: Doubles) -> tuple[Header, float]:
    """Cards that take `pixels` to other pixel coordinates, with SIP terms if need be; and their largest miss."""
    matrix, origin = _linear(pixels, targets)
    centre = pixels.mean(axis=1)
    value, offsets = matrix @ (centre - origin), pixels - centre[:, None]
    polynomials, miss = _lowest(offsets, np.linalg.solve(matrix, targets - value[:, None]) - offsets, 1.0, [])
    powers = [power for power in polynomials[0] if isinstance(power, tuple)]
    degree = max(map(sum, powers))
    kind = "PIXEL" if degree == 1 else "PIXEL-SIP"
    header = _linear_cards([kind, kind], "pixel", (float(value[0]), float(value[1])), centre, matrix)
    for name, terms in zip("AB", polynomials, strict=True) if degree > 1 else ():
        header |= {f"{name}_ORDER": degree} | {f"{name}_{i}_{j}": terms[i, j] for i, j in powers}
    return header, miss
