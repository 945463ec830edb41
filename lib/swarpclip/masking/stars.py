"""How far a frame may differ from the others on and around real sources, as its own stars show.

Brightness is in units of the frame's sky noise per pixel, and distances are in bins.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers, Mask
from swarpclip.kernels import maps as kernels
from swarpclip.kernels.binning import BIN
from swarpclip.masking.canvas import Outliers
from swarpclip.masking.maps import Maps, middle, sample, widen

_MEASURED = 12  # Rings around a star.
_RINGS = np.arange(48)
_DY, _DX = (offsets.ravel() for offsets in np.mgrid[-_MEASURED : _MEASURED + 1, -_MEASURED : _MEASURED + 1])
_MEMBERS = [np.flatnonzero(np.rint(np.hypot(_DX, _DY)) == ring) for ring in range(_MEASURED + 1)]
_PIXEL_OVER_BIN = 2.0  # The largest residual in a bin, over its mean.
_MARGIN = 2.5  # Over the residual of a typical star.
_NEGLIGIBLE = 0.04
_FAINTEST = 5.0  # Peak of a star worth measuring.
_BRIGHT = 100.0  # Peak of a star that is also measured for itself.
_MOST_STARS = 300
_CALIBRATORS = 20
_NEAR_SATURATION = 0.7


@dataclass(frozen=True)
class Sources:
    """`tolerance` is the residual that a pixel may have, and `share` the same as a share of its own brightness."""

    height: Image  # Of the peak in each bin above its surroundings.
    tolerance: Image
    share: float
    sky: float
    saturated: Mask
    stars: tuple[Integers, Integers]  # Rows and columns of some bright, sharp, unsaturated ones.


def _stamps(image: Array, rows: Integers, columns: Integers) -> Array:
    y, x = rows[:, None] + _DY, columns[:, None] + _DX
    return image[np.clip(y, 0, image.shape[0] - 1), np.clip(x, 0, image.shape[1] - 1)]


def _residual_sizes(maps: Maps, outliers: Outliers, noise: float, ampfrac: float) -> Image:
    """In each bin, the largest difference from the other frames that noise does not explain."""
    shot = np.sqrt(1 + np.maximum(maps.level, 0) * np.float32(maps.shot))
    sizes = np.maximum(np.abs(maps.residual) - np.float32(3 * noise), 0) * shot * np.float32(_PIXEL_OVER_BIN / BIN)
    strong = outliers[np.abs(outliers.nsigma) > 4]
    np.maximum.at(sizes.reshape(-1), strong.bin, _difference(strong, maps.shot, ampfrac))
    return sizes


def _noise(outliers: Outliers, shot: float) -> Array:
    return np.sqrt(1 + np.abs(outliers.median) * np.float32(shot))


def _difference(outliers: Outliers, shot: float, ampfrac: float) -> Image:
    return np.abs(outliers.nsigma) * _noise(outliers, shot) + np.float32(ampfrac) * np.abs(outliers.median)


def _ceiling(fwhm: float) -> Doubles:
    """The most that a change of PSF can do at each distance, as a share of the star's peak."""
    return 1.5 * (1 + (np.maximum(_RINGS - 1, 0) / (1.3 * fwhm)) ** 2) ** -2


def _completed(profiles: Doubles, ceiling: Doubles) -> Image:
    """Measured profiles made to fall outward, no faster than a steep power law and within the ceiling."""
    whole = np.zeros((len(profiles), _RINGS.size))
    whole[:, : profiles.shape[1]] = np.minimum(profiles, ceiling[: profiles.shape[1]])
    whole[:, 1] = whole[:, :2].max(axis=1)
    steep = (_RINGS + 1.0) ** 4
    whole = np.minimum(np.maximum.accumulate(whole * steep, axis=1) / steep, ceiling)
    return np.ascontiguousarray(np.maximum.accumulate(whole[:, ::-1], axis=1)[:, ::-1], np.float32)


def _typical_profile(shares: Doubles, heights: Image) -> Doubles:
    """For each ring, the largest share that a typical star has in it. Bright stars, the best measured, count more."""
    largest = np.array([shares[:, members].max(axis=1) for members in _MEMBERS])
    order = np.argsort(largest, axis=1, kind="stable")
    votes = np.sqrt(heights)[order].cumsum(axis=1)
    chosen = (votes >= 0.6 * votes[:, -1:]).argmax(axis=1)
    return np.take_along_axis(largest, order, axis=1)[np.arange(len(largest)), chosen]


def _own_profiles(shares: Doubles) -> Doubles:
    """What most of each ring has in common, which a hit or a track cannot raise; nothing unless it peaks inward."""
    common = np.array([np.sort(shares[:, members], axis=1)[:, members.size * 3 // 8] for members in _MEMBERS]).T
    common[:, 0] = 0
    contrast = np.maximum(common[:, 1:4] - 1.5 * common[:, 3:8:2], 0).max(axis=1, keepdims=True)
    return 2 * np.minimum(common, contrast)


def _spread(rows: Integers, columns: Integers, heights: Image, profiles: Image, out: Image) -> None:
    kernels.spread(np.ascontiguousarray(rows), np.ascontiguousarray(columns), heights, profiles, _NEGLIGIBLE, out)


def find_sources(maps: Maps, outliers: Outliers, noise: float, ampfrac: float) -> Sources:
    """`noise` is the real scatter of `maps.residual`."""
    sky = middle(sample(maps.level, maps.valid))
    height = maps.peak - np.maximum(widen(np.where(maps.depth > 0, maps.level, np.inf), 3, np.minimum), sky)
    height = np.maximum(height - np.float32(1.5 * max(middle(sample(height, maps.valid)), 0)), 0)
    nearby, saturated = widen(height), maps.peak > _NEAR_SATURATION * maps.saturation
    rows, columns = np.nonzero((height > 1) & (height > 0.3 * nearby))
    heights, tolerance = height[rows, columns], np.zeros_like(height)
    peaks = np.flatnonzero((heights == nearby[rows, columns]) & (heights > _FAINTEST) & maps.valid[rows, columns])
    peaks = peaks[np.argsort(-heights[peaks], kind="stable")[:_MOST_STARS]]
    y, x, tops = rows[peaks], columns[peaks], heights[peaks]
    fwhm, typical, stars = 1.0, np.zeros(1), peaks[:0]
    if peaks.size:
        cores = np.maximum(_stamps(maps.level, y, x)[:, np.concatenate(_MEMBERS[:3])] - sky, 0)
        widths = np.sqrt(cores.sum(axis=1) / (1.13 * tops)) + 1e3 * saturated[y, x]
        stars = np.flatnonzero(widths <= 1.25 * np.sort(widths[:60])[min(widths.size, 60) // 5])[:_CALIBRATORS]
        fwhm = min(max(middle(widths[stars] % 1e3), 0.75), 6.0)
        shares = _stamps(_residual_sizes(maps, outliers, noise, ampfrac), y, x) / tops[:, None]
        reach = _ceiling(fwhm)[np.rint(np.hypot(_DX, _DY)).astype(int)]
        alone = _stamps(nearby, y[stars], x[stars]) <= 2 * reach * tops[stars, None] + 2
        typical, bright = _typical_profile(shares[stars] * alone, tops[stars]), tops > _BRIGHT
        own = _completed(_own_profiles(shares[bright]), _ceiling(fwhm))
        _spread(y[bright], x[bright], _MARGIN * tops[bright], own, tolerance)
    profile = _completed(typical[None], _ceiling(fwhm))
    _spread(rows, columns, _MARGIN * heights, profile, tolerance)
    steep = (_ceiling(fwhm) ** 1.5).astype(np.float32)[None]
    rows, columns = np.nonzero(saturated)
    _spread(rows, columns, height[saturated], steep, tolerance)
    tolerance[saturated] = 10 * maps.peak[saturated]
    share = min(_MARGIN * float(profile[0, 0]), 1.5)
    return Sources(height, tolerance, share, sky, widen(saturated, math.ceil(2 * fwhm)), (y[stars], x[stars]))


def discounted(outliers: Outliers, sources: Sources, shot: float, ampfrac: float) -> Outliers:
    """The outliers, with the significance that is left of each after allowing for the sources."""
    allowed = np.maximum(sources.tolerance.take(outliers.bin), sources.share * (outliers.median - sources.sky))
    left = np.maximum(_difference(outliers, shot, ampfrac) - allowed, 0) / _noise(outliers, shot)
    lowered = allowed > np.float32(ampfrac) * np.abs(outliers.median)
    return replace(outliers, nsigma=np.where(lowered, np.copysign(left, outliers.nsigma), outliers.nsigma))


def allowance(maps: Maps, sources: Sources) -> Image:
    """The part of each bin's residual, in its nominal noise, that may belong to a source."""
    light = np.maximum(maps.level - np.float32(sources.sky + 0.3), 0)
    return np.maximum(sources.tolerance * np.float32(BIN / _PIXEL_OVER_BIN / 2), light * np.float32(0.1 * BIN))
