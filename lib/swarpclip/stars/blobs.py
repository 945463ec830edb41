"""Sources of any width, from undersampled stars to faint or defocused ones whose single pixels drown in the noise.

The image is smoothed and halved again and again. Each source is taken at the level where it is most significant, and
measured on the full image. Positions are array indices; images are sky-subtracted, with NaN for bad pixels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Mask
from swarpclip.jit.lanes import LANES
from swarpclip.kernels.stars import stars as kernels
from swarpclip.kernels.stars.stars import BAD, CROSS, PEAK, PEDESTAL, PLUS, SETTLED, SPREAD, VARIANCE, X, Y
from swarpclip.stars.finding import (
    FWHM_PER_SIGMA,
    TYPICAL,
    Sources,
    apparent_saturation,
    commonest,
    pile_level,
    piled_up,
)

MOST_BLOBS = 600
_FAINTEST = 4.5  # Sigmas of contrast. Gaussian noise passes about once in a million pixels.
_WELL_MEASURED = 15.0  # Sigmas, from which a source's own width makes a better window than its level's.
_SPIKE = 4.0  # Sigmas of a single pixel.
_SPIKE_SHARE = 0.15  # Beside the peak of a star of FWHM 1 pixel lies twice as much.
_CLUMP_SHARE = 0.04  # Around the four brightest pixels of a star of FWHM 1.3 lies at least twice as much.
_LEVELS = 5  # The last suits a FWHM of 45 pixels.
_LEVEL_SIGMA = 1.15  # The smoothing that a level has had, in its own pixels.
_LEAST_SIDE = 12  # Pixels of a level.
_RING = np.array([[4, 3, 0, -3, -4, -3, 0, 3], [0, 3, 4, 3, 0, -3, -4, -3]])  # Point k + 4 is opposite point k.
_PEDESTAL_RING = 3  # Times that ring's size, where the wings of a star have fallen to 0.1%.
_NOISE_SAMPLES = 64  # Along each axis.
_STREAK_STRETCH, _STREAK_WIDTH = 0.2, 2.5  # Over 1.5 times as long as wide, and this many pixels across.
LINEAR_SHARE = 0.85  # Of the saturation level, up to which a detector is trusted.
_ALIKE = 2.5  # Times the width of its frame's stars, up to which a source is measured like them.
_OUTER_WINDOW = 4.5  # In sigmas of the window: wide enough to see a faint trail beside a sharp core.


@dataclass(frozen=True)
class Blobs(Sources):
    """The brightest come first, but streaks that may be cosmic rays last. `fwhm` is NaN where it could not be measured.

    `error` is that of a position along one axis, from the sky noise. `outer_stretch` is the ellipticity of the wings,
    of the brightest sources only. Sources that are `blemished` touch an edge or bad pixels, or are saturated.
    """

    significance: Doubles
    error: Doubles
    outer_stretch: Array
    blemished: Mask


def _smoothed(image: Image, x: Array, y: Array) -> Image:
    values = np.empty(x.shape, np.float32)
    kernels.smooth_at(image, x.ravel(), y.ravel(), np.zeros(LANES + 4, np.float32), values.reshape(-1))
    return values


def _ring(image: Image, x: Array, y: Array, size: int = 1) -> Image:
    return _smoothed(image, x[:, None] + size * _RING[0], y[:, None] + size * _RING[1])


def _contrast_noise(image: Image) -> float:
    """Measured, so that it counts correlated noise, banding and the confusion of a crowded field."""
    y, x = (np.linspace(0, side - 1, min(side, _NOISE_SAMPLES)).astype(int) for side in image.shape)
    x, y = (values.ravel() for values in np.meshgrid(x, y))
    middle = _smoothed(image, x, y)
    contrast = (middle - _ring(image, x, y).mean(axis=1))[middle != 0]
    return 1.4826 * float(np.median(np.abs(contrast))) if contrast.size else np.inf


def _search(image: Image, threshold: float) -> tuple[Doubles, Image]:
    """Rows of x, y and contrast of the best maxima of the smoothed image; and that image at half its size."""
    height, width = image.shape
    line, rows = np.zeros(width + 4, np.float32), np.empty((kernels.HELD_ROWS, width), np.float32)
    found, halved = np.empty((image.size // 64, 3)), np.empty(((height + 1) // 2, (width + 1) // 2), np.float32)
    while (count := kernels.search_level(image, threshold, _RING, line, rows, found, halved)) > len(found):
        found = np.empty((count, 3))
    return found[np.argsort(-found[:count, 2], kind="stable")[: 2 * MOST_BLOBS]], halved


def _candidates(image: Image) -> Iterator[Doubles]:
    """For each level, rows of x, y, sigma, pedestal and significance.

    A source must stand out from the noise that its level shows. Its significance is that in white noise, since the
    coarse levels of a crowded field are full of stars, and would lose to the rims of defocused ones.
    """
    white = 0.0
    for level in range(_LEVELS):
        if min(image.shape) < _LEAST_SIDE:
            return
        noise, step = _contrast_noise(image), 2**level
        found, halved = _search(image, _FAINTEST * noise)
        (x, y), white = found[:, :2].T.astype(int), white or noise
        pedestal, significance = np.median(_ring(image, x, y, _PEDESTAL_RING), axis=1), found[:, 2] * step / white
        yield np.stack([x * step, y * step, np.full(len(x), _LEVEL_SIGMA * step), pedestal, significance], axis=1)
        image = halved


def _unrivalled(x: Doubles, y: Doubles, reach: Doubles) -> Array:
    kept = np.empty(MOST_BLOBS, np.int64)
    return kept[: kernels.unrivalled(x.copy(), y.copy(), reach.copy(), kept)]


def _settled(image: Image, start: Doubles, variance: Doubles, *, growth: float = 1.0, move: bool = True) -> Doubles:
    table = start.copy()
    table[:, VARIANCE] = variance
    widest = 2 * kernels.WINDOW_REACH * np.sqrt(growth * variance.max(initial=1))
    kernels.settle(image, table, growth, move, np.empty(2 * int(widest) + 8))
    return table


def _measured(image: Image, found: Doubles) -> Blobs:
    start = np.zeros((len(found), SETTLED + 1))
    start[:, [X, Y, PEDESTAL]], window, significance = found[:, [0, 1, 3]], found[:, 2] ** 2, found[:, 4]
    adapted = _settled(image, start, window, growth=9.0)
    sized = adapted[:, SETTLED] > 0
    own = sized & (significance > _WELL_MEASURED)
    window = np.where(own, adapted[:, VARIANCE], window)
    if sized.any():
        # The centre of a lopsided star depends on the window, so all stars of a frame get the same one.
        bright = adapted[sized, VARIANCE][:TYPICAL]
        usual = np.median(bright[commonest(np.sqrt(bright))])
        window = np.where(window < _ALIKE**2 * usual, usual, window)
    centred = _settled(image, np.where(own[:, None], adapted, start), window)
    good = centred[:, SETTLED] > 0
    centred[~good] = start[~good]
    outer = centred * 0
    outer[: 3 * TYPICAL] = _settled(image, centred[: 3 * TYPICAL], _OUTER_WINDOW**2 * window[: 3 * TYPICAL], move=False)
    with np.errstate(all="ignore"):  # The inverse variances of a Gaussian and its window add up.
        sigma = (2 / adapted[:, SPREAD] - 1 / adapted[:, VARIANCE]) ** -0.5
    return Blobs(
        x=centred[:, X],
        y=centred[:, Y],
        peak=centred[:, PEAK],
        fwhm=np.where(sized, FWHM_PER_SIGMA * sigma, np.nan),
        stretch=adapted[:, PLUS] + 1j * adapted[:, CROSS],
        significance=significance,
        error=np.sqrt(2 * window) / significance,
        outer_stretch=np.nan_to_num(outer[:, PLUS] + 1j * outer[:, CROSS]),
        blemished=centred[:, BAD] > 0,
    )[good]


def remove_spikes(image: Image, noise: float) -> None:
    """Smooth over hot and cold pixels, clumps of four, thin cosmic rays and lone bad pixels, in place."""
    if image.shape[1] >= _LEAST_SIDE:
        kernels.remove_spikes(image, _SPIKE * noise, _SPIKE_SHARE, _CLUMP_SHARE)


def find_blobs(image: Image) -> Blobs:
    found = np.concatenate([np.empty((0, 5)), *_candidates(image)])
    found = found[np.argsort(-found[:, 4], kind="stable")]
    blobs = _measured(image, found[_unrivalled(found[:, 0], found[:, 1], 2 * found[:, 2])])
    blobs = blobs[_unrivalled(blobs.x, blobs.y, np.fmax(blobs.fwhm / 2, 1))]
    stretch = np.abs(blobs.stretch)
    streak = (stretch > _STREAK_STRETCH) & (blobs.fwhm**2 * (1 - stretch) < _STREAK_WIDTH**2 * (1 + stretch))
    return blobs[np.argsort(streak, kind="stable")]


def clean_stars(blobs: Blobs) -> Blobs:
    """The brightest sources that have a width, and no blemish if enough have none."""
    sized = blobs[np.isfinite(blobs.fwhm)]
    return (sized[~sized.blemished] if (~sized.blemished).sum() >= 3 else sized)[:TYPICAL]


def typical_stars(blobs: Blobs) -> Blobs:
    """The brightest sources that have the size of single stars."""
    bright = clean_stars(blobs)
    return bright[commonest(bright.fwhm)]


def fwhm_of(blobs: Blobs) -> float:
    """NaN without stars."""
    stars = typical_stars(blobs)
    return float(np.median(stars.fwhm)) if len(stars) else np.nan


def saturation_level(image: Image, blobs: Blobs) -> float:
    """The level above which stars are not to be trusted, by their flat tops or their equal peaks; inf if none is."""
    fwhm, highest = fwhm_of(blobs), blobs[np.argsort(-blobs.peak, kind="stable")]
    if np.isnan(fwhm):
        return np.inf
    return min(apparent_saturation(image, (highest.x, highest.y), fwhm), LINEAR_SHARE * pile_level(piled_up(highest)))
