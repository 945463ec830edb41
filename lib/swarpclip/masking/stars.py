"""Where there is starlight, and how far it lets a frame's bins differ from the other frames'.

Brightness is in units of the frame's sky noise per pixel, and distances are in bins.
"""

from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Image, Mask
from swarpclip.kernels import maps as kernels
from swarpclip.kernels.binning import BIN
from swarpclip.masking.canvas import Outliers
from swarpclip.masking.maps import Maps, gaussian, middle, sample, smooth, widen
from swarpclip.masking.variance import fit_variance

_HIGHEST_OF_BIN = 1.77  # The expected highest of 16 Gaussian values, in sigma.
_MEDIAN_NOISE = 1.5  # The most that the median of N frames scatters, times sqrt(N).
_SHARPER = 2.0  # How much higher than the median stack a frame may show a source that is too faint to measure.
_STARLIT = 3.0  # Such a height, from which a pixel needs a prediction.
_PATTERN_STARS = 12
_PATTERN_HEIGHT = 8.0
_PATTERN_REACH = 16
_START = np.square((1, 0.3, 0.3, 0.3))  # For the terms of `_bin_error`.
_MOST = 1.0  # No source is wrong by more than all its light: that is an artifact, which has raised the median.
_FIT_BINS = 2000  # Of each term.
_PHOTOMETRY = 0.1  # The share of its light by which any source may differ between frames.
_ALLOWED = 2.5  # Times the measured error.
PIXEL_OVER_BIN = 3.0  # The largest residual that a star leaves in a bin, over its mean.
_OFF_SCALE = 5e4  # The table's residuals end just above this.
_UNMEASURED = 4.0  # Makes the allowance in a star's own bin about half its height.
_NEAR_SATURATION = 0.7


@dataclass(frozen=True)
class Starlight:
    """Maps of bins. Outside `starlit` a frame holds at most `faint` above its sky, give or take `faint_error`."""

    height: Image  # Of the peak in each bin above its surroundings.
    allowance: Image  # The mean residual that sources may cause.
    starlit: Mask
    faint: Image
    faint_error: float
    saturated: Mask


def _like_other_stars(maps: Maps, height: Image, excess: Array) -> Image:
    """Around each source, what most of the frame's brightest stars have there: wings, a trail, spikes.

    `excess` is the size of the residuals beyond their noise.
    """
    rows, columns = np.divmod(np.flatnonzero((height > 2) & (height == widen(height))), height.shape[1])
    heights, out = height[rows, columns], np.zeros_like(height)
    usable = np.flatnonzero(
        maps.valid[rows, columns] & (heights > _PATTERN_HEIGHT) & (heights == widen(height, 3)[rows, columns])
    )
    bright = usable[np.argsort(-heights[usable], kind="stable")[:_PATTERN_STARS]]
    if bright.size < 2:
        return out
    dy, dx = np.mgrid[-_PATTERN_REACH : _PATTERN_REACH + 1, -_PATTERN_REACH : _PATTERN_REACH + 1].reshape(2, -1)
    y, x = (rows[bright, None] + dy).clip(0, len(height) - 1), (columns[bright, None] + dx).clip(0, height.shape[1] - 1)
    each = widen(excess)[y, x] / heights[bright, None]
    # A third of the stars must show it, and one of the two brightest as strongly; and it must lead back to the star.
    common = np.minimum(np.sort(each, axis=0)[min(2 * bright.size // 3, bright.size - 2)], 2 * each[:2].max(axis=0))
    shares = np.where(np.maximum(abs(dx), abs(dy)) <= 2, common, 0)
    for _ in range(_PATTERN_REACH):
        shares = np.minimum(3 * widen(shares.reshape(2 * _PATTERN_REACH + 1, -1)).ravel(), common)
    order = np.argsort(-shares, kind="stable")
    kernels.spread(rows, columns, heights, np.array([dy[order], dx[order], shares[order]], np.float32), 0.02, out)
    return out


def _bin_error(maps: Maps, light: Image, height: Image, noise: float) -> Image:
    """The scatter that sources add to the residuals, as multiples of the light nearby that are measured on them."""
    per_pixel = np.sqrt(1 + np.maximum(maps.level, 0) * np.float32(maps.shot)) / BIN
    excess = np.maximum(np.abs(maps.residual) - np.float32(3 * noise), 0) * per_pixel
    spread = np.maximum(maps.spread - np.float32(2 * middle(sample(maps.spread, maps.valid))), 0)
    terms = [light, np.minimum(spread, widen(height)), smooth(height, gaussian(0.7))]
    chosen = [np.flatnonzero((term > 0.5) & maps.valid) for term in terms]
    places = np.concatenate([each[:: each.size // _FIT_BINS + 1] for each in chosen])
    measured = np.square([noise * per_pixel.take(places), *(term.take(places) for term in terms)], dtype=np.float32)
    factors = fit_variance((maps.residual * per_pixel).take(places), measured, _START).clip(0, _MOST)
    fitted = np.sqrt(sum(factor * np.square(term) for factor, term in zip(factors[1:], terms, strict=True)))
    return np.maximum(fitted, _like_other_stars(maps, height, excess) / 2)


def find_starlight(maps: Maps, noise: float, scale: float) -> Starlight:
    """`noise` is the real scatter of `maps.residual`, and `scale` the side of a pixel of the maps on the frame."""
    sky = np.float32(middle(sample(maps.level, maps.valid)))
    floor = middle(sample(maps.peak, maps.valid) - sample(maps.level, maps.valid))
    most = _HIGHEST_OF_BIN * _MEDIAN_NOISE / max(middle(sample(maps.depth, maps.valid)), 1) ** 0.5
    height = maps.peak - np.maximum(widen(np.where(maps.depth > 0, maps.level, np.inf), 3, np.minimum), sky)
    height = np.maximum(height - np.float32(2 * min(floor, most)), 0)
    light = np.maximum(maps.level - (sky + np.float32(0.3)), 0)
    allowance = _ALLOWED * _bin_error(maps, light, height, max(noise, 0.5)) + _PHOTOMETRY * light
    saturated = maps.peak > _NEAR_SATURATION * maps.saturation
    allowance = np.maximum(allowance, smooth(saturated * maps.peak, gaussian(0.6)))
    # Against one frame a star may do what it does nowhere else, and a wrong mask would leave no data.
    unmeasured = (height > 0) & widen((maps.depth <= 2) | (np.abs(maps.residual) > _OFF_SCALE))
    if unmeasured.any():
        allowance = np.maximum(allowance, _UNMEASURED * smooth(height * unmeasured, gaussian(1.2)))
    # Large output pixels dilute a star, and a table may overstate the noise.
    sharper = _SHARPER * max(scale / 1.5, 1) ** 2 / min(max(noise / 0.7, 1e-6), 1)
    faint = np.maximum(maps.peak - np.float32(sky + min(floor, most)), 0) * np.float32(sharper)
    starlit = widen((faint > _STARLIT) | (maps.level < sky - 1) | (maps.depth < 2))
    starlit[[0, -1]] = starlit[:, [0, -1]] = True  # A star may lie just beyond the maps.
    faint += PIXEL_OVER_BIN * allowance
    error = min(floor, most) / _HIGHEST_OF_BIN
    return Starlight(height, allowance, starlit | (faint > _STARLIT), faint, error, widen(saturated))


def _noise(outliers: Outliers, shot: float) -> Array:
    return np.sqrt(1 + np.abs(outliers.median) * np.float32(shot))


def discounted(outliers: Outliers, stars: Starlight, shot: float, ampfrac: float) -> Outliers:
    """The outliers, with the significance that is left of each after allowing for the sources."""
    more = PIXEL_OVER_BIN * stars.allowance.take(outliers.bin) - np.float32(ampfrac) * np.abs(outliers.median)
    left = np.maximum(np.abs(outliers.nsigma) - np.maximum(more, 0) / _noise(outliers, shot), 0)
    # Where most frames saturate, a short exposure lies any distance above the median, and is right.
    return replace(outliers, nsigma=np.copysign(left * ~stars.saturated.take(outliers.bin), outliers.nsigma))
