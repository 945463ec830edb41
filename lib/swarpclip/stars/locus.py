"""Stars that are pure enough for the size of a PSF: those on a smooth surface of sizes and shapes over the frame."""

import math

import numpy as np

from swarpclip.arrays import Doubles, Mask
from swarpclip.stars.finding import FWHM_PER_SIGMA, Sources, stellar

_FLOOR = 0.003  # Of a star's width: what the brightest scatter by, from their places within a pixel.
# Sigmas. Small galaxies and blends are only ever larger than stars; cutting noise there costs 0.02 sigma in the mean.
_LARGER, _SMALLER, _STRETCHED = 2.5, 5.0, 3.5
_FARTHEST = 0.15  # In the logarithm of the width, however faint the source.
_STARS_PER_TERM, _ROUNDS = 6, 10


def _terms(sources: Sources, chosen: Mask) -> Doubles:
    """Of a polynomial of the highest degree, up to 2, that so many stars fix."""
    u, v = ((at - at.mean()) / max(float(np.ptp(at)), 1.0) for at in (sources.x, sources.y))
    count = max(terms for terms in (1, 3, 6) if terms == 1 or chosen.sum() >= _STARS_PER_TERM * terms)
    return np.stack([np.ones_like(u), u, v, u * u, u * v, v * v][:count], axis=1)


def on_locus(sources: Sources, noise: float, gain: float) -> Mask:
    """`stellar`, which allows 7% for a PSF that varies, narrowed to what each star's own noise allows."""
    chosen = stellar(sources, noise)
    if chosen.sum() < _STARS_PER_TERM:
        return chosen
    size, area = np.log(sources.fwhm), math.pi * (np.median(sources.fwhm[chosen]) / FWHM_PER_SIGMA) ** 2
    variance = (noise / sources.peak) ** 2 / area + (0.25 / (gain * sources.peak * area) if gain else 0)
    error, shapes = np.sqrt(variance + _FLOOR**2), np.column_stack([size, sources.stretch.real, sources.stretch.imag])
    for _ in range(_ROUNDS):
        terms = _terms(sources, chosen)
        misses = (
            shapes - terms @ np.linalg.lstsq((terms / error[:, None])[chosen], (shapes / error[:, None])[chosen])[0]
        )
        larger, stretched = misses[:, 0] / error, np.hypot(misses[:, 1], misses[:, 2]) / error
        # Real stars scatter by more than their noise, which the smaller side and the median shape show.
        sigma = max(-1.4826 * float(np.median(larger[chosen & (larger <= larger[chosen].min().clip(0))])), 1)
        shape_sigma = max(float(np.median(stretched[chosen])) / 1.177, 1)
        kept = (larger < _LARGER * sigma) & (larger > -_SMALLER * sigma) & (stretched < _STRETCHED * shape_sigma)
        kept &= np.abs(misses[:, 0]) < _FARTHEST
        if kept.sum() < _STARS_PER_TERM:
            break
        chosen = kept
    return chosen
