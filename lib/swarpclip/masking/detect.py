"""All the detectors on one frame, in order: compact hits, tracks, diffuse patches, then clusters of what is left."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from swarpclip.arrays import Array, Image
from swarpclip.kernels.binning import BIN
from swarpclip.masking import boxes, calibration, painting, stars
from swarpclip.masking.canvas import STRONG, WEAK, Kind, Outliers, covered, paint_discs
from swarpclip.masking.diffuse import find_diffuse, sky_doubt
from swarpclip.masking.maps import Field, Maps, middle, sample
from swarpclip.masking.method import MaskMethod
from swarpclip.masking.sharpness import Sharpness, measure_sharpness
from swarpclip.masking.stars import StarAllowance
from swarpclip.masking.tracks import Track, find_tracks
from swarpclip.masking.warp import Warp

_FEWEST_BINS = 400  # That give any statistics.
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


def _sharpness(evidence: Evidence, sources: StarAllowance) -> Sharpness:
    places = np.nan_to_num(np.rint(evidence.warp.of_bins(*sources.stars[::-1]))).astype(int)
    return measure_sharpness(evidence.pixels(), places, min(math.ceil(0.6 * BIN * evidence.warp.scale), 20))


def _protect(evidence: Evidence, sources: StarAllowance, sharpness: Sharpness) -> tuple[Outliers, int]:
    listed = evidence.outliers
    left = stars.discounted(listed, sources, evidence.maps.shot, evidence.ampfrac)
    spared = (np.abs(listed.nsigma) > STRONG) & (np.abs(left.nsigma) <= STRONG)
    reach = min(int(evidence.warp.scale / 2 + 0.4), 4)  # Of an output pixel on the frame.
    dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1, 1)
    for sign, is_sharp in ((1, sharpness.is_hit), (-1, sharpness.is_hole)):
        doubted = np.flatnonzero(spared & (sign * listed.nsigma > 0) & ~sources.saturated.take(listed.bin))
        hits = doubted[is_sharp(listed.x[doubted] + dx, listed.y[doubted] + dy).any(axis=0)]
        left.nsigma[hits], spared[hits] = listed.nsigma[hits], False
    return left, int(np.count_nonzero(spared))


def _field(maps: Maps, sources: StarAllowance | None, noise: float, hits: Outliers, method: MaskMethod) -> Field:
    residual = (maps.residual - np.float32(middle(sample(maps.residual, maps.valid)))) / np.float32(noise)
    allowance = sources.allowance * np.float32(BIN / noise) if sources else np.zeros_like(residual)
    weight, hit = maps.valid / (1 + np.square(np.minimum(allowance, 1e6))), np.zeros(residual.shape, bool)
    hit.reshape(-1)[hits.bin] = True
    weight[painting.small_groups(hit)] = 0
    doubt = sky_doubt(maps) * np.float32(BIN / noise) if method.calibrate else np.zeros_like(residual)
    return Field(residual, weight, allowance, doubt, noise / BIN)


def _search_maps(
    canvas: Array, evidence: Evidence, sources: StarAllowance | None, found: Findings, method: MaskMethod
) -> Findings:
    maps, warp, outliers, diffuse = evidence.maps, evidence.warp, found.outliers, 0
    hits = outliers[covered(canvas, outliers) & (np.abs(outliers.nsigma) > WEAK)]
    searched = _field(maps, sources, found.noise, hits, method)
    usable, options = searched.weight > 0, {"grow": method.grow, "calibrate": method.calibrate}
    # A deficit may be the other frame's excess, so it is not continued where there is nothing to compare with.
    deficit_depth = 3 if method.brighter_only else 2
    tracks = find_tracks(searched, maps, **options) if method.tracks else []
    for track in tracks:
        painting.paint_track(canvas, track, maps, warp, sources, deficit_depth if track.peak < 0 else 0)
    if method.diffuse:
        signs = find_diffuse(searched, maps, (usable & (searched.weight == 0)).astype(np.int8), **options)
        signs[(signs < 0) & (maps.depth < deficit_depth)] = 0
        diffuse = painting.paint_diffuse(canvas, signs, warp)
    return replace(found, tracks=tracks, diffuse=diffuse)


def detect(canvas: Array, evidence: Evidence, method: MaskMethod) -> Findings:
    """Paint every artifact on the canvas."""
    maps, scale, outliers, sources, protected = evidence.maps, evidence.warp.scale, evidence.outliers, None, 0
    enough = np.count_nonzero(maps.valid) >= _FEWEST_BINS and min(maps.valid.shape) >= 8
    noise = calibration.bin_noise(maps) if method.calibrate and enough else 1.0
    if method.protect_stars or method.borders:
        measured = stars.find_sources(maps, outliers, noise, evidence.ampfrac)
        sharpness = _sharpness(evidence, measured)
        if method.protect_stars:
            sources, (outliers, protected) = measured, _protect(evidence, measured, sharpness)
        if method.borders:
            paint_discs(canvas, sharpness.border_hits(_BORDER), 1.5, Kind.COMPACT)
    if method.calibrate:
        outliers = calibration.calibrated(outliers, maps, evidence.listed)
    compact = [rule for rule in method.filters if boxes.kind_of(rule) == Kind.COMPACT]
    boxes.apply_filters(canvas, outliers, compact, scale, independent=method.independent)
    if method.grow:
        painting.grow_compact(canvas, outliers, scale)
    found = Findings(outliers, noise, protected=protected)
    if enough and (method.tracks or method.diffuse):
        found = _search_maps(canvas, evidence, sources, found, method)
    clumping = calibration.clumping(noise, scale)
    larger = [replace(rule, count=round(rule.count * clumping)) for rule in method.filters if rule not in compact]
    boxes.apply_filters(canvas, outliers, larger, scale, independent=method.independent)
    return found
