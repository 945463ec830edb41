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
_EXCESS_OVER_DEFICIT = 20.0  # The most that a pixel gains, over the most that a bin loses.
_PHOTOMETRY = 0.1  # The share of any light by which frames may differ in a bin.
_NEGLIGIBLE = 0.03
_NARROW = 0.7  # FWHM below which a star's excess and deficit may cancel within a bin.
_FAINTEST = 5.0  # Peak of a star worth measuring.
_BRIGHT = 30.0  # Peak of a star that is also measured for itself.
_MOST_STARS = 400
_CALIBRATORS = 20
_PER_CELL = 10  # Stars.
_NEAR_SATURATION = 0.7


@dataclass(frozen=True)
class StarAllowance:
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
    return peaks[chosen], min(max(middle(widths[chosen]), _NARROW), 6.0)


def _flux_error(maps: Maps, sky: float) -> float:
    """The share by which the frame's flux scale is off, as the brighter bins show."""
    lit = np.flatnonzero((maps.level > sky + 2) & maps.valid)
    light = maps.level.take(lit) - sky
    errors = np.sort(maps.residual.take(lit) * np.sqrt(1 + light * maps.shot) / (BIN * light))
    return min(max(float(errors[lit.size // 3]), -float(errors[2 * lit.size // 3]), 0), 1) if lit.size else 0.0


def _frame_profiles(stars: _Points, alone: Mask, means: Image, largest: Image, slack: float) -> tuple[Array, Array]:
    """What the frame does to a typical star: at worst in one pixel, and in the mean of a bin."""
    shares = stars.shares(means) * alone
    usual = profiles.typical(profiles.ring_quantiles(np.abs(shares), 0.8), stars.heights, 0.6)
    worst = profiles.typical(profiles.ring_quantiles(stars.shares(largest) * alone, 1), stars.heights, 0.75)
    worst[:, 1] = worst[:, :2].max()
    # What rises again further out is something else nearby.
    worst[:, 2:] = np.minimum(worst[:, 2:], 2 * np.minimum.accumulate(np.maximum(worst[:, 1:-1], worst[:, 2:]), axis=1))
    # A PSF only moves light, so an excess with no deficit beside it comes from hits on the stars themselves.
    deficit = profiles.typical(-shares.min(axis=1, keepdims=True), stars.heights, 0.75)
    return np.minimum(worst, _EXCESS_OVER_DEFICIT * deficit + slack), usual


def _local_mismatch(summits: _Points, means: Image, lit: _Points) -> _Points:
    """The points of `lit` among stars that differ far more than is usual on this frame, scaled by how much they do.

    The PSF may vary across a frame, and so may the set of frames that it is compared with.
    """
    shares = widen(np.abs(means))[summits.rows, summits.columns] / summits.heights
    side = max(round(math.sqrt(_PER_CELL * means.size / max(shares.size, 1))), 16)
    cells = np.zeros((means.shape[0] // side + 1, means.shape[1] // side + 1), np.float32)
    cell = summits.rows // side * cells.shape[1] + summits.columns // side
    counts = np.bincount(cell, minlength=cells.size)
    filled = np.flatnonzero(counts >= 3)
    cells.flat[filled] = shares[np.lexsort((shares, cell))][(counts.cumsum() - counts + counts // 2)[filled]]
    local = widen(cells * (cells > 2 * middle(shares) + 0.02)).clip(0, 1)[lit.rows // side, lit.columns // side]
    return replace(lit, heights=lit.heights * local)[local > 0]


def _heights(maps: Maps, sky: float) -> Image:
    height = maps.peak - np.maximum(widen(np.where(maps.depth > 0, maps.level, np.inf), 3, np.minimum), sky)
    return np.maximum(height - np.float32(1.5 * max(middle(sample(height, maps.valid)), 0)), 0)


def find_sources(maps: Maps, outliers: Outliers, noise: float, ampfrac: float) -> StarAllowance:
    """`noise` is the real scatter of `maps.residual`."""
    sky = middle(sample(maps.level, maps.valid))
    height, flux_error, share, fwhm = _heights(maps, sky), _flux_error(maps, sky), 0.0, 1.0
    nearby, saturated = widen(height), maps.peak > _NEAR_SATURATION * maps.saturation
    spread = maps.spread - np.float32(2 * middle(sample(maps.spread, maps.valid)))
    margin = np.maximum(_OVER_OTHERS, 12 / np.maximum(maps.depth - 1, 2))  # Few frames say little about the next one.
    tolerance = np.minimum(margin * (spread + spread.clip(0, 2)), 3 * nearby).clip(0)
    allowance = np.maximum(maps.level - np.float32(sky + 0.3), 0) * np.float32(_PHOTOMETRY + 1.5 * flux_error)
    lit = _points(height, (height > 1) & (height > 0.3 * nearby))
    at = lit.rows, lit.columns
    summits = (lit.heights == nearby[at]) & (lit.heights > _FAINTEST) & maps.valid[at]
    unsaturated = summits & ~saturated[at]
    stars = _brightest(lit, unsaturated if unsaturated.any() else summits, _MOST_STARS // 2)
    if stars.heights.size:
        stars, fwhm = _calibrators(stars, maps, sky)
        limit, bright = profiles.ceiling(fwhm), _brightest(lit, summits & (lit.heights > _BRIGHT), _MOST_STARS)
        per_pixel = np.sqrt(1 + np.maximum(maps.level, 0) * np.float32(maps.shot)) / BIN
        means = (maps.residual - maps.residual.clip(-3 * noise, 3 * noise)) * per_pixel
        largest, strong = np.abs(means) * np.float32(_PIXEL_OVER_BIN), outliers[np.abs(outliers.nsigma) > 4]
        np.maximum.at(largest.reshape(-1), strong.bin, _difference(strong, maps.shot, ampfrac))
        alone = stars.shares(nearby) <= 2 * limit[profiles.RING_OF] + 2 / stars.heights[:, None]
        worst, usual = _frame_profiles(stars, alone, means, largest, 2 * flux_error + (0.05 if fwhm > _NARROW else 1))
        lit.spread(_MARGIN * profiles.completed(worst, limit, 6), tolerance)
        lit.spread(1.5 * profiles.completed(usual, limit, 5), allowance)
        own = profiles.symmetric(np.abs(bright.shares(means)), limit)
        bright.spread(2 * _MARGIN * _PIXEL_OVER_BIN * profiles.completed(own, limit, 5), tolerance)
        bright.spread(2 * profiles.completed(own, limit, 5), allowance)
        unusual = _local_mismatch(lit[summits & (lit.heights > 2 * _FAINTEST)], means, lit)
        unusual.spread(_MARGIN * _PIXEL_OVER_BIN * (limit[None] / limit[0]) ** 1.5, tolerance)
        unusual.spread(1.5 * (limit[None] / limit[0]) ** 1.5, allowance)
        # With two frames there is no third to show the spread, and a wrong mask leaves no data.
        lit[widen(maps.depth, 1, np.minimum)[at] <= 2].spread(2 * limit[None] ** 1.5, tolerance)
        share = min(_MARGIN * float(worst[0, 1]), 1.5)
    _points(height, saturated).spread(profiles.ceiling(fwhm)[None] ** 2, tolerance)
    tolerance[saturated] = 10 * maps.peak[saturated]
    near_saturation = widen(saturated, math.ceil(2 * fwhm))
    return StarAllowance(height, tolerance, allowance, share, sky, near_saturation, (stars.rows, stars.columns))


def discounted(outliers: Outliers, sources: StarAllowance, shot: float, ampfrac: float) -> Outliers:
    """The outliers, with the significance that is left of each after allowing for the sources."""
    allowed = np.maximum(sources.tolerance.take(outliers.bin), sources.share * (outliers.median - sources.sky))
    left = np.maximum(_difference(outliers, shot, ampfrac) - allowed, 0) / _noise(outliers, shot)
    lowered = allowed > np.float32(ampfrac) * np.abs(outliers.median)
    return replace(outliers, nsigma=np.where(lowered, np.copysign(left, outliers.nsigma), outliers.nsigma))
