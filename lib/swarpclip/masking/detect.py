"""All the detectors on one frame, in order: hits, tracks, diffuse patches, then clusters of what is left."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from swarpclip.arrays import Array, Mask
from swarpclip.kernels.combining.binning import BIN
from swarpclip.masking import boxes, calibration, painting
from swarpclip.masking.canvas import STRONG, WEAK, Kind, Outliers, covered, paint_discs
from swarpclip.masking.diffuse import find_diffuse, sky_doubt
from swarpclip.masking.evidence import Evidence, bins_with
from swarpclip.masking.maps import Field, Maps, is_echo, middle, no_doubt, sample, widen
from swarpclip.masking.method import MaskMethod
from swarpclip.masking.pixels.ridges import Ridge, complete_columns, is_absent, paint_columns
from swarpclip.masking.pixels.search import BORDER, confirmed, paint_known, search_pixels, settled_bins
from swarpclip.masking.pixels.sharpness import border, shaped_like_stars, sharper_than_stars
from swarpclip.masking.stars import Starlight, discounted, find_starlight
from swarpclip.masking.thresholds import BoxFilter
from swarpclip.masking.tracks import Track, find_tracks

_FEWEST_BINS = 400  # That give any statistics.
_LEAST_NOISE = 0.9  # Of the binned residuals, whatever is measured.


@dataclass(frozen=True)
class Findings:
    """`outliers` are as the box filters saw them, and `noise` is the real scatter of the binned residuals."""

    outliers: Outliers
    noise: float = 1.0
    tracks: list[Track] = field(default_factory=list)
    diffuse: int = 0
    protected: int = 0
    starlike: Array = field(default_factory=lambda: np.empty((3, 0)))  # The x, y and height of hits shaped like stars.


def _field(maps: Maps, stars: Starlight | None, noise: float, settled: Mask, method: MaskMethod) -> Field:
    residual = maps.residual - np.float32(middle(sample(maps.residual, maps.valid)))
    residual /= np.float32(noise)
    allowance = stars.allowance * np.float32(BIN / noise) if stars else np.zeros_like(residual)
    weight = allowance.clip(0, 1e6)
    np.square(weight, out=weight)
    np.divide(maps.valid & ~settled, np.add(weight, 1, out=weight), out=weight)
    doubt = sky_doubt(maps) * np.float32(BIN / noise) if method.calibrate else no_doubt(residual.shape)
    return Field(residual, weight, allowance, doubt, noise / BIN)


def _paint_tracks(
    canvas: Array, evidence: Evidence, stars: Starlight | None, searched: Field, method: MaskMethod
) -> tuple[list[Track], Outliers]:
    """Returns those that the frame has, and the outliers that are not explained by a column or an echo."""
    maps, warp, outliers, tracks = evidence.maps, evidence.warp, evidence.outliers, []
    for track in find_tracks(searched, functools.partial(is_echo, maps), grow=method.grow, calibrate=method.calibrate):
        first, last = np.array([1, 1j]) @ warp.of_bins(*np.transpose(track.ends))
        peak = track.peak / max(warp.scale, 1)  # A large output pixel has less noise than one of the frame's.
        ridge = Ridge((first, last), peak, track.fwhm * warp.side, track.reach * warp.side)
        picture = evidence.own.picture if evidence.own and stars and np.isfinite(ridge.step) else None
        thin = picture is not None and paint_columns(canvas, picture, ridge)
        absent = picture is not None and not thin and is_absent(picture, ridge)
        if thin or absent:
            outliers = outliers[~ridge.holds(outliers.x, outliers.y)]
        else:
            painting.paint_track(canvas, track, maps, warp, stars, _deficit_depth(method) if track.peak < 0 else 0)
        tracks += [] if absent else [track]
    return tracks, outliers


def _deficit_depth(method: MaskMethod) -> int:
    """A deficit may be the other frame's excess, so it is not continued where there is nothing to compare with."""
    return 3 if method.brighter_only else 2


def _paint_patches(canvas: Array, evidence: Evidence, searched: Field, usable: Mask, method: MaskMethod) -> int:
    """`usable` are the bins that had weight before the tracks took theirs."""
    tracked = (usable & (searched.weight == 0)).view(np.int8)
    signs = find_diffuse(searched, evidence.maps, tracked, grow=method.grow, calibrate=method.calibrate)
    signs[(signs < 0) & (evidence.maps.depth < _deficit_depth(method))] = 0
    return painting.paint_diffuse(canvas, signs, evidence.warp) if signs.any() else 0


def _search_maps(
    canvas: Array, evidence: Evidence, stars: Starlight | None, searched: Field, method: MaskMethod
) -> tuple[list[Track], int, Outliers]:
    usable, tracks, outliers = searched.weight > 0, list[Track](), evidence.outliers
    if method.tracks:
        tracks, outliers = _paint_tracks(canvas, evidence, stars, searched, method)
    return tracks, _paint_patches(canvas, evidence, searched, usable, method) if method.diffuse else 0, outliers


def _compact_from_list(canvas: Array, evidence: Evidence, filters: list[BoxFilter], method: MaskMethod) -> Mask:
    """Without a prediction the boxes run on the listed outliers. Returns the bins of small masks."""
    outliers, own, scale = evidence.outliers, evidence.own, evidence.warp.scale
    boxes.apply_filters(canvas, outliers, filters, scale, independent=method.independent)
    if own and method.borders:
        paint_discs(
            canvas, sharper_than_stars(own.picture, border(canvas.shape, BORDER), own.fwhm, 1.0), 1.5, Kind.COMPACT
        )
    if method.grow:
        painting.grow_compact(canvas, outliers, scale)
    masked = covered(canvas, outliers) & (np.abs(outliers.nsigma) > WEAK)
    return painting.small_groups(bins_with(outliers.bin[masked], evidence.maps))


def _corrected(evidence: Evidence, stars: Starlight | None, method: MaskMethod) -> Outliers:
    """The listed outliers, with the significance that the stars and the real noise leave them."""
    outliers, maps, warp = evidence.outliers, evidence.maps, evidence.warp
    if stars:
        outliers = discounted(outliers, stars, maps.shot, evidence.ampfrac)
    if not method.calibrate:
        return outliers
    if evidence.own:
        outliers = replace(outliers, nsigma=outliers.nsigma / evidence.own.picture.excess_noise(outliers.x, outliers.y))
    pixels = (warp.side / max(warp.scale, 1)) ** 2
    return calibration.calibrated(outliers, boxes.central(outliers, warp.scale), maps, evidence.listed, pixels)


def _paint_clusters(canvas: Array, evidence: Evidence, filters: list[BoxFilter], method: MaskMethod) -> None:
    outliers, scale = evidence.outliers, evidence.warp.scale
    counted = ~covered(canvas, outliers) & boxes.central(outliers, scale)
    clumping = calibration.clumping(outliers[counted], evidence.maps) if method.calibrate else 1
    filters = [replace(rule, count=round(rule.count * clumping)) for rule in filters]
    boxes.apply_filters(canvas, outliers, filters, scale, independent=method.independent)


def detect(canvas: Array, evidence: Evidence, method: MaskMethod) -> Findings:
    """Paint every artifact on the canvas."""
    maps, own, strong = evidence.maps, evidence.own, evidence.outliers[np.abs(evidence.outliers.nsigma) > STRONG]
    enough = np.count_nonzero(maps.valid) >= _FEWEST_BINS and min(maps.valid.shape) >= 8
    measured = calibration.bin_noise(maps) if method.calibrate and enough else 1.0
    stars = find_starlight(maps, measured, evidence.warp.scale) if own and method.protect_stars else None
    outliers = _corrected(evidence, stars, method)
    evidence, found = replace(evidence, outliers=outliers), Findings(outliers, max(measured, _LEAST_NOISE))
    compact = [rule for rule in method.filters if boxes.kind_of(rule) == Kind.COMPACT]
    if own and stars:
        paint_known(canvas, evidence, own)
    if own and stars and compact:
        own_hits, compared = search_pixels(canvas, evidence, own, stars, compact, found.noise, method)
        light, residual = compared.predicted(own_hits.x, own_hits.y)[:2]
        new = own_hits[~(residual < light)]  # A slight hit on a star has that star's shape.
        starlike = shaped_like_stars(own.picture, new.x, new.y, own.fwhm)
        columns, settled = complete_columns(canvas), settled_bins(canvas, outliers, own_hits, maps)
        if columns.size:
            settled |= widen(bins_with(evidence.warp.bins_of(*columns), maps))
        evidence = replace(evidence, outliers=confirmed(outliers, compared, settled))
        found = replace(found, outliers=own_hits.joined(evidence.outliers), starlike=starlike)
        own.picture.store.release()
    else:
        settled = _compact_from_list(canvas, evidence, compact, method)
    if enough and (method.tracks or method.diffuse):
        tracks, diffuse, left = _search_maps(
            canvas, evidence, stars, _field(maps, stars, found.noise, settled, method), method
        )
        found, evidence = replace(found, tracks=tracks, diffuse=diffuse), replace(evidence, outliers=left)
    _paint_clusters(canvas, evidence, [rule for rule in method.filters if rule not in compact], method)
    spared = np.count_nonzero(stars.starlit.take(strong.bin) & ~covered(canvas, strong)) if stars else 0
    return replace(found, protected=int(spared))
