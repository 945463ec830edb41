"""What clipping does to a star: it is drawn in every frame, stacked with and without the clip, and measured."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.psf.criteria import RESAMPLED_VARIANCE
from swarpclip.psf.scenes import QUARTERS, Recording, TrialStar
from swarpclip.psf.verdict import Settings
from swarpclip.stacking.in_memory import clip
from swarpclip.stars.finding import FWHM_PER_SIGMA

# The stars tried, as shares of the brightest one's flux.
SHARES = (1.0, 0.1)
APERTURE = 3.0  # Its radius, in FWHM.
# Stars stacked in all, at the least. One scatters by about as much as it changes, so their mean is good to a tenth.
_TRIALS = 144


@dataclass(frozen=True)
class StarChange:
    """How stars of this `flux`, in units of the sky noise, differ in the clipped stack from those of the mean stack.

    The changes are means over noise and sub-pixel phase: at the median place of the field, and at the worst. Flux is
    summed within 3 FWHM, and size is the sigma of the adaptive second moments.
    """

    flux: float
    flux_percent: float
    size_percent: float
    worst_flux_percent: float
    worst_size_percent: float


def _flux_and_size(images: Doubles, phase: tuple[float, float], fwhm: float) -> Doubles:
    """Of the star in the middle of each image, with the quantity along the last axis."""
    steps = np.arange(images.shape[-1]) - images.shape[-1] // 2
    squares = (steps - phase[0]) ** 2 + (steps[:, None] - phase[1]) ** 2
    inside = squares <= (APERTURE * fwhm) ** 2
    values, squares, start = images[..., inside], squares[inside], (fwhm / FWHM_PER_SIGMA) ** 2
    variance = np.full(values.shape[:-1], start)
    for _ in range(12):
        weighted = values * np.exp(-0.5 * squares / variance[..., None])
        # A star that has lost its core has no size of its own, and stops at a bound.
        variance = np.clip(weighted @ squares / np.maximum(weighted.sum(axis=-1), 1e-300), start / 4, start * 4)
    return np.stack([values.sum(axis=-1), np.sqrt(variance)], axis=-1)


def _true_sigma(exposure: Recording, star: Doubles) -> Doubles:
    """A gain by which one electron outweighs the sky noise is taken to be in other units, and adds no noise."""
    return replace(exposure, gain=exposure.gain if exposure.gain * exposure.noise > 1 else 0.0).sigma(star)


def _trials(scene: TrialStar, settings: Settings, count: int, random: np.random.Generator) -> Doubles:
    """The relative change of `count` stars, as [star, share, quantity]. Each frame has a random shift."""
    fwhm = float(np.median([view.fwhm for view in scene.views]))
    # The scenes' phases are the extremes. These stand for equal parts of a pixel.
    phase = (1 / 8 + scene.phase[0] / 2, 1 / 8 + scene.phase[1] / 2)
    radius = min(scene.radius, math.ceil(APERTURE * fwhm) + 1)
    shifts = random.integers(QUARTERS, size=(len(scene.views), count, 2))
    stamps = [view.resampled(radius, phase, shift) for view, shift in zip(scene.views, shifts, strict=True)]
    # Beyond its edge a model holds no light.
    stars = np.nan_to_num(stamps)[:, :, None] * (scene.flux * np.array(SHARES)[:, None, None])
    exposures = [view.exposure for view in scene.views]
    sigma = np.array([_true_sigma(exposure, star) for exposure, star in zip(exposures, stars, strict=True)])
    noisy = stars + math.sqrt(RESAMPLED_VARIANCE) * sigma * random.standard_normal(stars.shape)
    sky = np.array([exposure.sigma(np.zeros(())) for exposure in exposures])
    gains = [exposure.gain * exposure.pixel**2 for exposure in exposures]
    clipped = clip(noisy, sky, gain=gains, nsigma=settings.clip_sigma, ampfrac=settings.ampfrac).image
    mean, clean = (np.average(layers, axis=0, weights=sky**-2) for layers in (noisy, stars))
    # The noise that both stacks share is left out of the measurement.
    return _flux_and_size(clean + clipped - mean, phase, fwhm) / _flux_and_size(clean, phase, fwhm) - 1


def star_changes(scenes: Sequence[TrialStar], settings: Settings, flux: float) -> tuple[StarChange, ...]:
    """For each of the SHARES of the scenes' star, which has this `flux` in units of the sky noise."""
    if not scenes:
        return ()
    random = np.random.default_rng(0)
    trials: dict[int, list[Doubles]] = defaultdict(list)
    for scene in scenes:
        trials[scene.site] += list(_trials(scene, settings, math.ceil(_TRIALS / len(scenes)), random))
    places = 100 * np.array([np.mean(changes, axis=0) for changes in trials.values()])
    worst = np.take_along_axis(places, np.abs(places).argmax(axis=0)[None], 0)[0]
    rows = np.hstack([np.median(places, axis=0), worst]).tolist()
    return tuple(StarChange(flux * share, *row) for share, row in zip(SHARES, rows, strict=True))
