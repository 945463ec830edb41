"""How far a frame may differ from the others on and around real sources, as its own stars show.

Brightness is in units of the frame's sky noise per pixel, and distances are in bins.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.kernels import maps as kernels
from swarpclip.kernels.binning import BIN
from swarpclip.masking import profiles
from swarpclip.masking.canvas import Outliers
from swarpclip.masking.maps import Maps, middle, sample, widen

_PIXEL_OVER_BIN = 2.0  # The largest residual in a bin, over its mean.
_MARGIN = 2.5  # Over the residual of a typical star,
_OVER_OTHERS = 1.5  # and over that of other frames at the same place.
_PHOTOMETRY = 0.1  # The share of any light by which frames may differ in a bin.
_NEGLIGIBLE = 0.03
_FAINTEST = 5.0  # Peak of a star worth measuring.
_BRIGHT = 30.0  # Peak of a star that is also measured for itself.
_MOST_STARS = 400
_CALIBRATORS = 20
_NEAR_SATURATION = 0.7


@dataclass(frozen=True)
class Sources:
    """For each bin, the residual that sources may cause in one pixel (`tolerance`) and in the mean (`allowance`)."""

    height: Image  # Of the peak in each bin above its surroundings.
    tolerance: Image
    allowance: Image
    share: float  # The tolerance as a share of a pixel's own brightness.
    sky: float
    saturated: Mask
    stars: tuple[Integers, Integers]  # Rows and columns of some bright, sharp, unsaturated ones.


@dataclass(frozen=True)
class _Points:
    rows: Integers
    columns: Integers
    heights: Image

    def __getitem__(self, chosen: Array) -> "_Points":
        return _Points(self.rows[chosen], self.columns[chosen], self.heights[chosen])

    def shares(self, image: Array) -> Array:
        return profiles.stamps(image, self.rows, self.columns) / self.heights[:, None]

    def spread(self, profile: Array, out: Image) -> None:
        kernels.spread(self.rows, self.columns, self.heights, profile.astype(np.float32), _NEGLIGIBLE, out)


def _points(height: Image, chosen: Mask) -> _Points:
    rows, columns = np.divmod(np.flatnonzero(chosen), height.shape[1])
    return _Points(rows, columns, height[rows, columns])


def _noise(outliers: Outliers, shot: float) -> Array:
    return np.sqrt(1 + np.abs(outliers.median) * np.float32(shot))


def _difference(outliers: Outliers, shot: float, ampfrac: float) -> Image:
    return np.abs(outliers.nsigma) * _noise(outliers, shot) + np.float32(ampfrac) * np.abs(outliers.median)


def _brightest(points: _Points, chosen: Mask, most: int) -> _Points:
    return points[chosen][np.argsort(-points.heights[chosen], kind="stable")[:most]]


def _calibrators(peaks: _Points, maps: Maps, sky: float) -> tuple[_Points, float]:
    """The brightest of the narrow sources, which leaves out galaxies and flat tops, and their FWHM."""
    light = peaks.shares(maps.level)[:, profiles.RING_OF <= 2] - sky / peaks.heights[:, None]
    widths = np.sqrt(np.maximum(light, 0).sum(axis=1) / 1.13)
    measured = np.sort(widths[: max(np.count_nonzero(peaks.heights > 4 * _FAINTEST), 5)])
    chosen = np.flatnonzero(widths <= 1.25 * measured[measured.size // 6])[:_CALIBRATORS]
    return peaks[chosen], min(max(middle(widths[chosen]), 0.75), 6.0)


def _flux_allowance(maps: Maps, sky: float) -> Image:
    """For a flux scale that is off, as the brighter bins show it to be."""
    light = maps.level - np.float32(sky)
    lit = np.flatnonzero((light > 2) & maps.valid)
    error = maps.residual.take(lit) * np.sqrt(1 + light.take(lit) * maps.shot) / (BIN * light.take(lit))
    return np.maximum(light - np.float32(0.3), 0) * np.float32(_PHOTOMETRY + 1.5 * min(abs(middle(error)), 1))


def find_sources(maps: Maps, outliers: Outliers, noise: float, ampfrac: float) -> Sources:
    """`noise` is the real scatter of `maps.residual`."""
    sky = middle(sample(maps.level, maps.valid))
    height = maps.peak - np.maximum(widen(np.where(maps.depth > 0, maps.level, np.inf), 3, np.minimum), sky)
    height = np.maximum(height - np.float32(1.5 * max(middle(sample(height, maps.valid)), 0)), 0)
    nearby, saturated = widen(height), maps.peak > _NEAR_SATURATION * maps.saturation
    lit = _points(height, (height > 1) & (height > 0.3 * nearby))
    at = lit.rows, lit.columns
    summits = (lit.heights == nearby[at]) & (lit.heights > _FAINTEST) & maps.valid[at]
    unsaturated = summits & ~saturated[at]
    stars = _brightest(lit, unsaturated if unsaturated.any() else summits, _MOST_STARS // 2)
    spread = maps.spread - np.float32(2 * middle(sample(maps.spread, maps.valid)))
    tolerance = _OVER_OTHERS * np.minimum(spread + np.minimum(spread, 2).clip(0), 2 * nearby).clip(0)
    allowance, share, fwhm = _flux_allowance(maps, sky), 0.0, 1.0
    if stars.heights.size:
        stars, fwhm = _calibrators(stars, maps, sky)
        limit, bright = profiles.ceiling(fwhm), _brightest(lit, summits & (lit.heights > _BRIGHT), _MOST_STARS)
        per_pixel = np.sqrt(1 + np.maximum(maps.level, 0) * np.float32(maps.shot)) / BIN
        means = np.maximum(np.abs(maps.residual) - np.float32(3 * noise), 0) * per_pixel
        largest, strong = means * np.float32(_PIXEL_OVER_BIN), outliers[np.abs(outliers.nsigma) > 4]
        np.maximum.at(largest.reshape(-1), strong.bin, _difference(strong, maps.shot, ampfrac))
        alone = stars.shares(nearby) <= 2 * limit[profiles.RING_OF] + 2 / stars.heights[:, None]
        worst = profiles.typical(profiles.ring_quantiles(stars.shares(largest) * alone, 1), stars.heights, 0.75)
        worst[:, 1] = worst[:, :2].max()
        lit.spread(_MARGIN * profiles.completed(worst, limit, 4), tolerance)
        usual = profiles.typical(profiles.ring_quantiles(stars.shares(means) * alone, 0.8), stars.heights, 0.6)
        lit.spread(1.5 * profiles.completed(usual, limit, 5), allowance)
        own = profiles.symmetric(bright.shares(means), limit)
        bright.spread(2 * _MARGIN * _PIXEL_OVER_BIN * profiles.completed(own, limit, 4), tolerance)
        bright.spread(2 * profiles.completed(own, limit, 5), allowance)
        lit[widen(maps.depth, 1, np.minimum)[at] <= 2].spread(limit[None] ** 1.5, tolerance)
        share = min(_MARGIN * float(worst[0, 1]), 1.5)
    _points(height, saturated).spread(profiles.ceiling(fwhm)[None] ** 2, tolerance)
    tolerance[saturated] = 10 * maps.peak[saturated]
    near_saturation = widen(saturated, math.ceil(2 * fwhm))
    return Sources(height, tolerance, allowance, share, sky, near_saturation, (stars.rows, stars.columns))


def discounted(outliers: Outliers, sources: Sources, shot: float, ampfrac: float) -> Outliers:
    """The outliers, with the significance that is left of each after allowing for the sources."""
    allowed = np.maximum(sources.tolerance.take(outliers.bin), sources.share * (outliers.median - sources.sky))
    left = np.maximum(_difference(outliers, shot, ampfrac) - allowed, 0) / _noise(outliers, shot)
    lowered = allowed > np.float32(ampfrac) * np.abs(outliers.median)
    return replace(outliers, nsigma=np.where(lowered, np.copysign(left, outliers.nsigma), outliers.nsigma))
