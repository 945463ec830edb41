"""Where there is starlight, and how far it lets a frame's bins differ from the other frames'.

Brightness is in units of the frame's sky noise per pixel, and distances are in bins.
"""

from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Box, Image, Mask
from swarpclip.kernels.combining.binning import BIN
from swarpclip.kernels.masking import maps as kernels
from swarpclip.masking.canvas import Outliers
from swarpclip.masking.maps import Maps, gaussian, middle, sample, smooth, widen
from swarpclip.masking.thresholds import binomial_tail
from swarpclip.masking.variance import fit_variance

_HIGHEST_OF_BIN = 1.77  # The expected highest of 16 Gaussian values, in sigma.
_MEDIAN_NOISE = 1.5  # The most that the median of N frames scatters, times sqrt(N).
_SHARPER = 2.0  # How much higher than the median stack a frame may show a source that is too faint to measure.
_STARLIT = 3.0  # Such a height, from which a pixel needs a prediction.
_PATTERN_STARS = 12
_PATTERN_HEIGHT = 8.0
_PATTERN_REACH = 16
_BY_CHANCE = 0.02  # Of the bins around a star, in which hits may pass for a pattern; too few to lead far from it.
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
    wings: Image  # The part of it that needs no light in the other frames, and that hits cannot have feigned.
    starlit: Mask
    faint: Image
    faint_error: float
    saturated: Mask


def _per_pixel(level: Image, shot: float) -> Array:
    """A residual of 1 in a bin of this level, in sigma of a pixel."""
    return np.sqrt(1 + np.maximum(level, 0) * np.float32(shot)) / BIN


def _excess_around(maps: Maps, level: Image, noise: float, row: int, column: int) -> Image:
    """The largest residual beyond the noise beside each bin of a pattern. The edges of the maps repeat."""
    box = Box(column, row, column + 1, row + 1).grown(_PATTERN_REACH + 1).overlap(whole := Box.of_shape(level.shape))
    part, steps = box.within(whole), np.arange(-_PATTERN_REACH, _PATTERN_REACH + 1)
    excess = np.maximum(np.abs(maps.residual[part]) - np.float32(3 * noise), 0) * _per_pixel(level[part], maps.shot)
    return (
        widen(excess).take(steps + row - box.y0, 0, mode="clip").take(steps + column - box.x0, 1, mode="clip").ravel()
    )


def _beyond_chance(shown: Mask, least: int) -> int:
    """How many of the stars must show an excess at an offset, if hits are not to bring that many at a usual one."""
    count, chance = len(shown), middle(shown.mean(axis=0))
    return next((k for k in range(least, count) if binomial_tail(count, k, chance) <= _BY_CHANCE), count)


def _pattern(each: Image, needed: int) -> Image:
    """For `kernels.spread`: half of what so many of the stars show, and one of the two brightest as strongly."""
    dy, dx = np.mgrid[-_PATTERN_REACH : _PATTERN_REACH + 1, -_PATTERN_REACH : _PATTERN_REACH + 1].reshape(2, -1)
    common = np.minimum(np.sort(each, axis=0)[-needed], 2 * each[:2].max(axis=0))
    shares = np.where(np.maximum(abs(dx), abs(dy)) <= 2, common, 0)
    for _ in range(_PATTERN_REACH):  # It must lead back to the star.
        shares = np.minimum(3 * widen(shares.reshape(2 * _PATTERN_REACH + 1, -1)).ravel(), common)
    order = np.argsort(-shares, kind="stable")
    return np.array([dy[order], dx[order], shares[order] / 2], np.float32)


def _like_other_stars(maps: Maps, level: Image, height: Image, noise: float) -> tuple[Image, Image]:
    """The allowance around each source for what the frame's brightest stars have there: wings, a trail or spikes.

    The first is for what a third of them show, and the second for what dense hits cannot have feigned.
    """
    rows, columns = np.divmod(np.flatnonzero((height > 2) & (height == widen(height))), height.shape[1])
    heights = height[rows, columns]
    usable = np.flatnonzero(
        maps.valid[rows, columns] & (heights > _PATTERN_HEIGHT) & (heights == widen(height, 3)[rows, columns])
    )
    bright = usable[np.argsort(-heights[usable], kind="stable")[:_PATTERN_STARS]]
    if bright.size < 2:
        return (np.zeros_like(height),) * 2
    each = np.array([_excess_around(maps, level, noise, rows[k], columns[k]) / heights[k] for k in bright])
    third = max(bright.size - 2 * bright.size // 3, 2)
    sure = _beyond_chance(each > 0, third)
    around = {needed: np.zeros_like(height) for needed in {third, sure}}
    for needed, out in around.items():
        kernels.spread(rows, columns, _ALLOWED * heights, _pattern(each, needed), 0.01 * _ALLOWED, out)
    return around[third], around[sure]


def _above(image: Image, floor: float | np.float32, out: Image | None = None) -> Image:
    """What exceeds the floor."""
    out = np.subtract(image, np.float32(floor), out=out)
    return out.clip(0, np.inf, out=out)  # Four times as quick as np.maximum.


def _bin_error(maps: Maps, level: Image, light: Image, height: Image, noise: float) -> Image:
    """The scatter that sources add to the residuals, as multiples of the light nearby that are measured on them."""
    spread = maps.scene("SPREAD")
    np.minimum(_above(spread, 2 * middle(sample(spread, maps.valid)), spread), widen(height), out=spread)
    terms: list[Array] = [light.copy(), spread, smooth(height, gaussian(0.7))]
    chosen = [np.flatnonzero((term > 0.5) & maps.valid) for term in terms]
    places = np.concatenate([each[:: each.size // _FIT_BINS + 1] for each in chosen])
    per_pixel = _per_pixel(level.take(places), maps.shot)
    measured = np.square([noise * per_pixel, *(term.take(places) for term in terms)], dtype=np.float32)
    factors = fit_variance(maps.residual.take(places) * per_pixel, measured, _START).clip(0, _MOST)
    for factor, term in zip(factors[1:], terms, strict=True):
        np.multiply(np.square(term, out=term), factor, out=term)
    error = terms.pop(0)
    while terms:
        error += terms.pop(0)
    return np.sqrt(error, out=error)


def _height(maps: Maps, level: Image, peak: Image, sky: np.float32, floor: float) -> Image:
    lowest = level.copy()
    lowest[maps.depth <= 0] = np.inf
    lowest = widen(lowest, 3, least=True)
    return _above(np.subtract(peak, lowest.clip(sky, np.inf, out=lowest), out=lowest), floor, lowest)


def _allowance(maps: Maps, level: Image, height: Image, wings: Image, sky: np.float32, noise: float) -> Image:
    light = _above(level, sky + np.float32(0.3))
    allowance = _bin_error(maps, level, light, height, max(noise, 0.5))
    np.maximum(np.multiply(allowance, _ALLOWED, out=allowance), wings, out=allowance)
    allowance += np.multiply(light, _PHOTOMETRY, out=light)
    # Against one frame a star may do what it does nowhere else, and a wrong mask would leave no data.
    unmeasured = (height > 0) & widen((maps.depth <= 2) | (np.abs(maps.residual, out=light) > _OFF_SCALE))
    if unmeasured.any():
        nearby = smooth(np.multiply(height, unmeasured, out=light), gaussian(1.2))
        np.maximum(allowance, np.multiply(nearby, _UNMEASURED, out=nearby), out=allowance)
    return allowance


def find_starlight(maps: Maps, noise: float, scale: float) -> Starlight:
    """`noise` is the real scatter of `maps.residual`, and `scale` the side of a pixel of the maps on the frame."""
    level, peak = maps.scene("LEVEL"), maps.scene("PEAK")
    sky = np.float32(middle(sample(level, maps.valid)))
    most = _HIGHEST_OF_BIN * _MEDIAN_NOISE / max(middle(sample(maps.depth, maps.valid)), 1) ** 0.5
    floor = min(middle(sample(peak, maps.valid) - sample(level, maps.valid)), most)
    height = _height(maps, level, peak, sky, 2 * floor)
    wings, sure_wings = _like_other_stars(maps, level, height, max(noise, 0.5))
    allowance, saturated = _allowance(maps, level, height, wings, sky, noise), peak > _NEAR_SATURATION * maps.saturation
    if saturated.any():
        np.maximum(allowance, smooth(saturated * peak, gaussian(0.6)), out=allowance)
    # Large output pixels dilute a star, and a table may overstate the noise.
    faint = _above(peak, sky + floor, peak)
    faint *= np.float32(_SHARPER * max(scale / 1.5, 1) ** 2 / min(max(noise / 0.7, 1e-6), 1))
    starlit = widen((faint > _STARLIT) | (level < sky - 1) | (maps.depth < 2))
    starlit[[0, -1]] = starlit[:, [0, -1]] = True  # A star may lie just beyond the maps.
    faint += np.multiply(allowance, PIXEL_OVER_BIN, out=level)
    starlit |= faint > _STARLIT
    return Starlight(height, allowance, sure_wings, starlit, faint, floor / _HIGHEST_OF_BIN, widen(saturated))


def _noise(outliers: Outliers, shot: float) -> Array:
    return np.sqrt(1 + np.abs(outliers.median) * np.float32(shot))


def discounted(outliers: Outliers, stars: Starlight, shot: float, ampfrac: float) -> Outliers:
    """The outliers, with the significance that is left of each after allowing for the sources."""
    more = PIXEL_OVER_BIN * stars.allowance.take(outliers.bin) - np.float32(ampfrac) * np.abs(outliers.median)
    left = np.maximum(np.abs(outliers.nsigma) - np.maximum(more, 0) / _noise(outliers, shot), 0)
    # Where most frames saturate, a short exposure lies any distance above the median, and is right.
    return replace(outliers, nsigma=np.copysign(left * ~stars.saturated.take(outliers.bin), outliers.nsigma))
