"""Carry what the detectors find in bins and outliers onto a frame's own pixels."""

import math

import numpy as np

from swarpclip.arrays import Array, Mask
from swarpclip.kernels.combining.binning import BIN
from swarpclip.masking.canvas import WEAK, Kind, Outliers, covered, groups, label, paint_discs
from swarpclip.masking.maps import Maps, middle, widen
from swarpclip.masking.stars import Starlight
from swarpclip.masking.tracks import Track
from swarpclip.masking.warp import Warp

_SMALL = 40  # Bins, up to which an artifact is compact.
_SHORT_TRACK = 32  # Bins; shorter ones may be cosmic rays.
_LONGEST_SPIKE = 128
_OVER_SPIKE = 100  # The least ratio of a star's peak to its own spike.


def grow_compact(canvas: Array, outliers: Outliers, scale: float) -> None:
    """Follow a hit through the weak outliers that its mask takes in."""
    waiting = outliers[outliers.nsigma > WEAK]
    for _ in range(12):
        reached = covered(canvas, waiting)
        if not reached.any():
            break
        paint_discs(canvas, np.array([waiting.x[reached], waiting.y[reached]]), 2.3 * max(scale, 1), Kind.COMPACT)
        waiting = waiting[~reached]


def small_groups(region: Array) -> Mask:
    """The bins of a region that lie in small connected groups."""
    places, small = np.flatnonzero(region != 0), np.zeros(region.shape, bool)
    numbers = groups(places, region.shape[1], region.take(places))
    small.reshape(-1)[places] = np.bincount(numbers).take(numbers) <= _SMALL
    return small


def paint_track(
    canvas: Array, track: Track, maps: Maps, warp: Warp, sources: Starlight | None, least_depth: int
) -> None:
    """A track crosses stars, unless it may be the star's own doing or is too slight to matter beside it."""
    spacing = min(track.reach / 4, 0.5)
    columns, rows = track.points(spacing)
    y, x = (np.clip(np.rint(a), 0, n - 1).astype(int) for a, n in zip((rows, columns), maps.valid.shape, strict=True))
    painted = maps.depth[y, x] >= least_depth
    if sources:
        heights = widen(sources.height, math.ceil(track.reach) + 1)[y, x]
        outshone = heights > 20 * abs(track.peak)
        inland = (np.minimum(x, y) > 0) & (y < len(maps.valid) - 1) & (x < maps.valid.shape[1] - 1) & maps.valid[y, x]
        crosses_frame = not inland[[0, -1]].any()
        if track.peak > 0 and (track.length > _SHORT_TRACK or crosses_frame):
            own = widen(maps.residual)[y, x] / BIN
            free = maps.valid[y, x] & (sources.allowance[y, x] < np.maximum(own, track.peak) / 2)
            origins = _sources_of(own, heights, free & ~outshone, outshone, round(5 / spacing))
            outshone = outshone if origins.any() and track.length < _LONGEST_SPIKE else origins
        painted &= ~outshone
    paint_discs(canvas, warp.of_bins(columns[painted], rows[painted]), track.reach * warp.side, Kind.TRACK)


def _sources_of(brightness: Array, heights: Array, free: Mask, starlit: Mask, span: int) -> Mask:
    """The starlit stretches of a track toward which it brightens, as a diffraction spike or a trail of charge does."""
    places, found = np.flatnonzero(free), np.zeros_like(starlit)
    if places.size < 2 * span:
        return starlit
    usual = max(min(middle(part) for part in np.array_split(brightness[places], 4)), 0)
    for start, end in np.flatnonzero(np.diff(starlit, prepend=False, append=False)).reshape(-1, 2):
        sides = places[places < start][-span:], places[places >= end][:span]
        beside = max(middle(brightness[side]) for side in sides)
        found[start:end] = 2 * usual + 0.3 < beside < heights[start:end].max() / _OVER_SPIKE
    return found


def paint_diffuse(canvas: Array, signs: Array, warp: Warp) -> int:
    """Returns the number of regions that are not compact."""
    small = small_groups(signs)
    for kind, region in ((Kind.COMPACT, small), (Kind.DIFFUSE, (signs != 0) & ~small)):
        rows, columns = np.divmod(np.flatnonzero(region), region.shape[1])
        paint_discs(canvas, warp.of_bins(columns, rows), 0.72 * warp.side + 0.1, kind)
    return label(signs * ~small)[1]
