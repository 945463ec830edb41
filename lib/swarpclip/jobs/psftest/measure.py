"""The PSF of one frame, from its stars."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Doubles, Mask
from swarpclip.frames.frame import Frame
from swarpclip.frames.sources import Detected, pixels
from swarpclip.psf.fitting import MOST_STARS, fit_psf
from swarpclip.psf.model import PsfModel
from swarpclip.psf.profile import Aliasing, flux_within, refined
from swarpclip.stars.finding import Sources, stellar

FEWEST_STARS = 3
# Below this FWHM, a star's phase alone changes its measured FWHM by up to the second figure. Both are in pixels.
_SHARP, _PHASE_RANGE = 1.5, 0.25


@dataclass(frozen=True)
class Measured:
    """A frame's PSF, and its stars with their fluxes. `brightest` is the flux that would just saturate.

    Fluxes are within `reach` pixels, on the common flux scale. A frame is `in_place` if its sources are where the other
    frames have them.
    """

    frame: Frame
    noise: float
    model: PsfModel
    aliasing: Aliasing | None
    reach: int
    stars: Sources
    fluxes: Doubles
    brightest: float
    in_place: bool


def _stellar(sources: Sources, noise: float) -> Mask:
    chosen = stellar(sources, noise)
    if chosen.any() and (width := np.median(sources.fwhm[chosen])) < _SHARP:
        chosen |= np.abs(sources.fwhm - width) < _PHASE_RANGE
    return chosen


def psf_stars(found: Detected, confirmed: Mask) -> Sources | None:
    """Stars that are `confirmed` by other frames if there are enough, or else any. None if they are too few."""
    for sources in (found.sources[confirmed], found.sources):
        stars = sources[_stellar(sources, found.noise)][:MOST_STARS]
        if len(stars) >= FEWEST_STARS:
            return stars
    return None


def measure(found: Detected, stars: Sources, turn: Doubles, in_place: bool, *, undersampled: bool) -> Measured | None:
    """None if the stars give no PSF."""
    fit = fit_psf(pixels(found.reader), stars, found.noise, found.frame.gain, turn, undersampled=undersampled)
    if not (fit.fluxes > 0).all():
        return None
    (centre, step), scale = refined(fit.model.image((0, 0)), fit.aliasing), abs(found.frame.flux_scale)
    brightest = (
        found.ceiling * scale * flux_within(centre, step, fit.reach) / centre.max()
        if found.ceiling < 1e30
        else math.inf
    )
    return Measured(
        found.frame,
        found.noise * scale,
        fit.model,
        fit.aliasing,
        fit.reach,
        fit.stars,
        fit.fluxes * scale,
        float(brightest),
        in_place,
    )
