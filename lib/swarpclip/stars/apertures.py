"""The fluxes of stars in one frame. Images are sky-subtracted, with NaN for bad pixels.

No one aperture serves every field, so each star is measured in several:
- Small ones that follow the seeing have the least noise, but read a change in the PSF's shape as one in flux.
- A wide one that follows the seeing holds the same share of every star, but not of its neighbours or of a galaxy.
- One of the same size on the sky in all frames holds the same neighbours, but loses more light in poor seeing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers, Mask
from swarpclip.kernels.stars import stars as kernels
from swarpclip.stars.blobs import Blobs
from swarpclip.stars.finding import TYPICAL, cutouts, known_median


class Aperture(NamedTuple):
    radius: float  # In FWHM: the frame's own, or else the largest of all frames.
    own: bool
    bias: float  # The error of a flux scale that more stars would not lessen, where the wide aperture cannot tell.


APERTURES = (
    Aperture(1.0, True, 0.03),
    Aperture(3.0, True, 0.0005),
    Aperture(2.5, False, 0.005),
    Aperture(2.0, True, 0.003),
)
SMALL, WIDE = 0, 1
_RADII = np.arange(10) / 2  # Of the rings, in FWHM. Apertures and the sky have edges one FWHM soft.
_CORE, _SKY = _RADII < 1.5, _RADII > 3
_NEIGHBOURS_LEFT = 0.2  # Of the light that the median over a ring takes away, the error that it leaves.
_LEAST_FWHM = 2.0  # Pixels. Smaller apertures would show the pixel grid.
_MOST_NEIGHBOURS = 300
_MEDIAN_ERROR = 1.86  # The error of a median times the root of the count, over the median deviation.
_SEEN = 3.0  # Errors, from which a ring is not round.
_OPPOSITE = np.arange(kernels.SECTORS) ^ 6  # Both signs flipped, in the numbering of `kernels.sum_rings`.
_LAST_MEASURED, _LAST_MODELLED = 4, 18  # Rings of the stars' profile. Between them it is a power of the radius.
_SLOPES = 3.0, 10.0  # The range of that power. Turbulence gives 11/3.


class Sightings(NamedTuple):
    """Stars, by their numbers, at these pixels of a frame."""

    stars: Integers
    x: Doubles
    y: Doubles


@dataclass(frozen=True)
class Fluxes:
    """One frame's stars: `values` and `errors` are [aperture, star], and NaN where bad pixels are in the way."""

    stars: Integers
    values: Doubles
    errors: Doubles
    saturated: Mask


class _Model(NamedTuple):
    """The stars' profile at each ring's radius, and each star's height."""

    profile: Doubles
    heights: Doubles


def _step(fwhm: float) -> float:
    return float(_RADII[1] * max(fwhm, _LEAST_FWHM))


def _rings(image: Image, x: Doubles, y: Doubles, fwhm: float, taken: _Model | None = None) -> Doubles:
    """Light, area and bad pixels, each as [star, ring, sector]. What was `taken` from a star counts for it."""
    sums = np.zeros((len(x), len(_RADII) + 1, kernels.SECTORS, 3))
    profile, heights = taken or (np.zeros(len(_RADII) + 1), np.zeros(len(x)))
    kernels.sum_rings(image, x, y, _step(fwhm), profile, heights, sums)
    return np.moveaxis(sums[:, :-1], -1, 0)


def _without_neighbours(light: Doubles, area: Doubles, uneven: Doubles | float = 0.0) -> Doubles:
    """The light of each ring; beyond the core, by the median over its sectors.

    `uneven` is what a star's own shape adds to each pixel of a sector, which the median must not take for a neighbour.
    """
    middle = known_median(light / area - uneven)
    return np.where(_CORE, light.sum(axis=2), ((middle[..., None] + uneven) * area).sum(axis=2))


def _unevenness(light: Doubles, area: Doubles, heights: Doubles, typical: Mask) -> Doubles:
    """What each [star, ring, sector] has above its ring if the star is as elongated as the brightest `typical` ones."""
    above = (light / area - known_median(light / area)[..., None]) / heights[:, None, None]
    above[:, _CORE] = 0
    best = above[_brightest(heights, typical & np.isfinite(above).all(axis=(1, 2)))]
    if len(best) == 0:
        return np.zeros_like(light)
    # Opposite sectors are alike in an elongated star, and a neighbour lies in only one of them.
    samples = np.concatenate([best, best[..., _OPPOSITE]])
    shape = np.median(samples, axis=0)
    error = _MEDIAN_ERROR * np.median(np.abs(samples - shape), axis=(0, 2)) / np.sqrt(len(samples))
    return heights[:, None, None] * shape * (shape.std(axis=1) > _SEEN * error)[:, None]


def _brightest(heights: Doubles, usable: Mask) -> Integers:
    chosen = np.flatnonzero(usable)
    return chosen[np.argsort(-heights[chosen], kind="stable")[: TYPICAL // 2]]


def _net(light: Doubles, area: Doubles, radius: float) -> tuple[Doubles, Doubles]:
    """The light of rings [star, ring] within an aperture, less the sky; and its error for a noise of 1."""
    share = np.clip(radius + 0.5 - _RADII, 0, 1)
    ratio = (area @ share) / (area @ _SKY)
    return light @ share - ratio * (light @ _SKY), np.sqrt(area @ share * (1 + ratio))


def _model(rings: Doubles, typical: Mask) -> _Model:
    """The median profile of the brightest of the `typical` stars, scaled to the core of each star."""
    light, area = _without_neighbours(rings[0], rings[1]), rings[1].sum(axis=2)
    heights = np.nan_to_num(_net(light, area, APERTURES[SMALL].radius)[0]).clip(0)
    above = (light / area - ((light @ _SKY) / (area @ _SKY))[:, None]) / heights[:, None]
    best = _brightest(heights, typical & np.isfinite(above).all(axis=1))
    if len(best) == 0:
        return _Model(np.zeros(_LAST_MODELLED + 1), heights)
    inner = np.median(above[best, : _LAST_MEASURED + 1], axis=0).clip(0)
    slope = np.log(inner[-2] / inner[-1]) / np.log(_LAST_MEASURED / (_LAST_MEASURED - 1))
    radii = np.arange(_LAST_MEASURED + 1, _LAST_MODELLED + 1) / _LAST_MEASURED
    return _Model(np.append(inner, inner[-1] * radii ** -np.clip(np.nan_to_num(slope), *_SLOPES)), heights)


@np.errstate(all="ignore")
def measure_fluxes(
    image: Image, wanted: Sightings, blobs: Blobs, fwhm: tuple[float, float], noise: float, ceiling: float
) -> Fluxes:
    """`fwhm` is the frame's own and the largest of all frames, in its pixels. The image is used up."""
    count, others = len(wanted.stars), blobs[:_MOST_NEIGHBOURS]
    apart = np.hypot(others.x[:, None] - wanted.x, others.y[:, None] - wanted.y).min(axis=1, initial=np.inf)
    x, y = np.append(wanted.x, others.x[apart > fwhm[0]]), np.append(wanted.y, others.y[apart > fwhm[0]])
    saturated = np.nan_to_num(cutouts(image, x, y, 2)).max(axis=(1, 2)) >= ceiling
    common, model = _rings(image, wanted.x, wanted.y, fwhm[1]), _model(_rings(image, x, y, fwhm[0]), ~saturated)
    # The wings of neighbours are too smooth for a median to leave them out.
    kernels.subtract_stars(image, x, y, _step(fwhm[0]), *model)
    own = _rings(image, wanted.x, wanted.y, fwhm[0], model)
    values, errors, crowding = np.zeros((3, len(APERTURES), count))
    cleaned = _without_neighbours(
        own[0], own[1], _unevenness(own[0], own[1], model.heights[:count], ~saturated[:count])
    )
    for row, aperture in enumerate(APERTURES):
        light, area, _ = (own if aperture.own else common).sum(axis=3)
        values[row], errors[row] = _net(cleaned if aperture.own else light, area, aperture.radius)
        if aperture.own:
            foreign = np.abs(light - cleaned)
            crowding[row] = _NEIGHBOURS_LEFT * _net(np.where(_SKY, -foreign, foreign), area, aperture.radius)[0]
    values[:, own[2][:, _CORE].any(axis=(1, 2))] = np.nan
    return Fluxes(wanted.stars, values, np.hypot(noise * errors, crowding), saturated[:count])
