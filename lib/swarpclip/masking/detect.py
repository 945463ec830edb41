"""All the detectors on one frame, in order: compact hits, tracks, diffuse patches, then clusters of what is left."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np

from swarpclip.arrays import Array, Image, Mask
from swarpclip.kernels.binning import BIN
from swarpclip.masking import boxes, stars
from swarpclip.masking.canvas import Kind, Outliers, covered, label, paint_discs
from swarpclip.masking.diffuse import find_diffuse, sky_doubt
from swarpclip.masking.maps import Field, Maps, middle, sample, scatter, widen
from swarpclip.masking.method import Method
from swarpclip.masking.sharpness import Sharpness, measure_sharpness
from swarpclip.masking.stars import Sources
from swarpclip.masking.tracks import Track, find_tracks
from swarpclip.masking.warp import Warp

_STRONG = 4.5
_WEAK = 2.5
_USUAL_NOISE = 0.92  # Of interpolated pixels, over the nominal noise; the default counts are safe up to this.
_USUAL_BINS = 1.15  # Bins noisier than this show correlated pixels, whose outliers come in clumps.
_BLOCK = 16  # Bins along the side of the areas in which outliers are counted.
_SMALL = 40  # Bins, up to which an artifact is compact.
_FEWEST_BINS = 400  # That give any statistics.
_SHORT_TRACK = 32  # Bins; shorter ones may be cosmic rays.
_LONGEST_SPIKE = 128
_BORDER = 3  # Pixels at a frame's edge, which interpolation leaves out of the comparison.


@dataclass(frozen=True)
class Evidence:
    """`ampfrac` and `listed` are the table's clipping allowance and listing threshold."""

    outliers: Outliers
    maps: Maps
    warp: Warp
    ampfrac: float
    listed: float
    pixels: Callable[[], Image]  # Reads the frame itself.


@dataclass(frozen=True)
class Findings:
    """`outliers` are as the box filters saw them, and `noise` is the real scatter of the binned residuals."""

    outliers: Outliers
    noise: float = 1.0
    tracks: list[Track] = field(default_factory=list)
    diffuse: int = 0
    protected: int = 0


def _sharpness(evidence: Evidence, sources: Sources) -> Sharpness:
    places = np.nan_to_num(np.rint(evidence.warp.of_bins(*sources.stars[::-1]))).astype(int)
    return measure_sharpness(evidence.pixels(), places, min(math.ceil(0.6 * BIN * evidence.warp.scale), 20))


def _protect(evidence: Evidence, sources: Sources, sharpness: Sharpness) -> tuple[Outliers, int]:
    listed = evidence.outliers
    left = stars.discounted(listed, sources, evidence.maps.shot, evidence.ampfrac)
    spared = (np.abs(listed.nsigma) > _STRONG) & (np.abs(left.nsigma) <= _STRONG)
    doubted = np.flatnonzero(spared & (listed.nsigma > 0) & ~sources.saturated.take(listed.bin))
    hits = doubted[sharpness.is_hit(listed.x[doubted], listed.y[doubted])]
    left.nsigma[hits], spared[hits] = listed.nsigma[hits], False
    return left, int(np.count_nonzero(spared))


def _without_echoes(outliers: Outliers, maps: Maps) -> Outliers:
    """Among few frames, a bright artifact in one pulls the median so far that the others' noise turns into outliers."""
    shallow = np.flatnonzero((outliers.depth > 2) & (outliers.depth <= 6) & (np.abs(outliers.nsigma) < 2 * _STRONG))
    rows, columns = np.divmod(outliers.bin[shallow], maps.residual.shape[1])
    opposed = np.fmax.reduce(-np.sign(outliers.nsigma[shallow]) * maps.rivals(rows, columns), axis=0, initial=0)
    nsigma = outliers.nsigma.copy()
    nsigma[shallow[opposed > 3 + np.abs(maps.residual[rows, columns])]] = 0
    return replace(outliers, nsigma=nsigma)


def _noise_excess(outliers: Outliers, maps: Maps, listed: float) -> float:
    """By how much the rate of outliers in a typical part of the frame shows its noise to exceed the usual."""
    (height, width), nsigma = maps.valid.shape, max(listed, _WEAK)
    counts = np.bincount(outliers.bin[np.abs(outliers.nsigma) > nsigma], minlength=height * width)
    counts, areas = (
        np.add.reduceat(np.add.reduceat(each, range(0, width, _BLOCK), 1, int), range(0, height, _BLOCK), 0)
        for each in (counts.reshape(height, width), maps.valid)
    )
    usable = 2 * areas > _BLOCK**2
    rate = middle(counts[usable] / (2 * BIN**2 * areas[usable]))
    return max(nsigma / -NormalDist().inv_cdf(min(rate, 0.2)) / _USUAL_NOISE, 1) if rate else 1


def _grow_compact(canvas: Array, outliers: Outliers, scale: float) -> None:
    """Follow a hit through the weak outliers that its mask takes in."""
    waiting = outliers[outliers.nsigma > _WEAK]
    for _ in range(12):
        reached = covered(canvas, waiting)
        if not reached.any():
            break
        paint_discs(canvas, np.array([waiting.x[reached], waiting.y[reached]]), 2.3 * max(scale, 1), Kind.COMPACT)
        waiting = waiting[~reached]


def _small(region: Array) -> Mask:
    labels, _ = label(region)
    places = np.flatnonzero(region)
    numbers, small = labels.take(places), np.zeros(region.shape, bool)
    small.reshape(-1)[places] = np.bincount(numbers).take(numbers) <= _SMALL
    return small


def _field(maps: Maps, sources: Sources | None, noise: float, hits: Outliers, method: Method) -> Field:
    residual = (maps.residual - np.float32(middle(sample(maps.residual, maps.valid)))) / np.float32(noise)
    allowance = sources.allowance * np.float32(BIN / noise) if sources else np.zeros_like(residual)
    weight, hit = maps.valid / (1 + np.square(np.minimum(allowance, 1e6))), np.zeros(residual.shape, bool)
    hit.reshape(-1)[hits.bin] = True
    weight[_small(hit)] = 0
    doubt = sky_doubt(maps) * np.float32(BIN / noise) if method.calibrate else np.zeros_like(residual)
    return Field(residual, weight, allowance, doubt, noise / BIN)


def _paint_track(canvas: Array, track: Track, evidence: Evidence, sources: Sources | None, method: Method) -> None:
    maps, warp, spacing = evidence.maps, evidence.warp, min(track.reach / 4, 0.5)
    columns, rows = track.points(spacing)
    y, x = (np.clip(np.rint(a), 0, n - 1).astype(int) for a, n in zip((rows, columns), maps.valid.shape, strict=True))
    painted = ~(method.brighter_only & (track.peak < 0) & (maps.depth[y, x] <= 2))
    if sources:
        heights = widen(sources.height, math.ceil(track.reach) + 1)[y, x]
        outshone = heights > 20 * abs(track.peak)
        if track.peak > 0 and track.length > _SHORT_TRACK:
            own = widen(maps.residual)[y, x] / BIN
            free = maps.valid[y, x] & (sources.allowance[y, x] < np.maximum(own, track.peak) / 2)
            origins = _sources_of(own, free & ~outshone, outshone, round(5 / spacing))
            outshone = outshone if origins.any() and track.length < _LONGEST_SPIKE else origins
        painted &= ~outshone
    paint_discs(canvas, warp.of_bins(columns[painted], rows[painted]), track.reach * BIN * warp.scale, Kind.TRACK)


def _sources_of(brightness: Array, free: Mask, starlit: Mask, span: int) -> Mask:
    """The starlit stretches of a track toward which it brightens, as a diffraction spike or a trail of charge does."""
    places, found = np.flatnonzero(free), np.zeros_like(starlit)
    if places.size < 2 * span:
        return starlit
    usual = max(min(middle(part) for part in np.array_split(brightness[places], 4)), 0)
    for start, end in np.flatnonzero(np.diff(starlit, prepend=False, append=False)).reshape(-1, 2):
        sides = places[places < start][-span:], places[places >= end][:span]
        found[start:end] = max(middle(brightness[side]) for side in sides) > 2 * usual + 0.3
    return found


def _paint_diffuse(canvas: Array, signs: Array, warp: Warp) -> int:
    small = _small(signs)
    for kind, region in ((Kind.COMPACT, small), (Kind.DIFFUSE, (signs != 0) & ~small)):
        rows, columns = np.nonzero(region)
        paint_discs(canvas, warp.of_bins(columns, rows), 0.72 * BIN * warp.scale + 0.1, kind)
    return label(signs * ~small)[1]


def detect(canvas: Array, evidence: Evidence, method: Method) -> Findings:
    """Paint every artifact on the canvas."""
    maps, warp, outliers = evidence.maps, evidence.warp, evidence.outliers
    noise, sources, protected, enough = (
        1.0,
        None,
        0,
        np.count_nonzero(maps.valid) >= _FEWEST_BINS and min(maps.valid.shape) >= 8,
    )
    if method.calibrate and enough:
        steps = sample(maps.residual[:, 2:] - maps.residual[:, :-2], maps.valid[:, 2:] & maps.valid[:, :-2])
        noise = max(scatter(steps) / math.sqrt(2), 0.9)
    if method.protect_stars or method.borders:
        found = stars.find_sources(maps, outliers, noise, evidence.ampfrac)
        sharpness, sources = _sharpness(evidence, found), found if method.protect_stars else None
        if sources:
            outliers, protected = _protect(evidence, sources, sharpness)
        if method.borders:
            paint_discs(canvas, sharpness.border_hits(_BORDER), 1.5, Kind.COMPACT)
    if method.calibrate:
        outliers = _without_echoes(outliers, maps)
        excess = _noise_excess(outliers, maps, evidence.listed)
        outliers = replace(outliers, nsigma=outliers.nsigma / np.float32(excess))
    compact = [rule for rule in method.filters if boxes.kind_of(rule) == Kind.COMPACT]
    boxes.apply_filters(canvas, outliers, compact, warp.scale, independent=method.independent)
    if method.grow:
        _grow_compact(canvas, outliers, warp.scale)
    tracks, diffuse, options = [], 0, {"grow": method.grow, "calibrate": method.calibrate}
    if enough and (method.tracks or method.diffuse):
        hits = outliers[covered(canvas, outliers) & (np.abs(outliers.nsigma) > _WEAK)]
        searched = _field(maps, sources, noise, hits, method)
        usable = searched.weight > 0
        tracks = find_tracks(searched, maps, **options) if method.tracks else []
        for track in tracks:
            _paint_track(canvas, track, evidence, sources, method)
        if method.diffuse:
            signs = find_diffuse(searched, maps, (usable & (searched.weight == 0)).astype(np.int8), **options)
            signs[method.brighter_only & (signs < 0) & (maps.depth <= 2)] = 0
            diffuse = _paint_diffuse(canvas, signs, warp)
    clumping = max(noise * min(warp.scale, 1) / _USUAL_BINS, 1)
    larger = [replace(rule, count=round(rule.count * clumping)) for rule in method.filters if rule not in compact]
    boxes.apply_filters(canvas, outliers, larger, warp.scale, independent=method.independent)
    return Findings(outliers, noise, tracks, diffuse, protected)
