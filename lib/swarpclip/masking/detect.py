"""All the detectors on one frame, in order: hits, tracks, diffuse patches, then clusters of what is left."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from swarpclip.arrays import Array, Integers, Mask
from swarpclip.kernels.binning import BIN
from swarpclip.masking import boxes, calibration, hits, painting
from swarpclip.masking.canvas import STRONG, WEAK, Kind, Outliers, covered, paint_discs
from swarpclip.masking.comparison import VOTES, Comparison, Witness
from swarpclip.masking.defects import Defects, paint_defects
from swarpclip.masking.diffuse import find_diffuse, sky_doubt
from swarpclip.masking.maps import Field, Maps, is_echo, middle, sample, widen
from swarpclip.masking.method import MaskMethod
from swarpclip.masking.picture import Picture
from swarpclip.masking.saturation import paint_saturated
from swarpclip.masking.sharpness import border, sharper_than_stars
from swarpclip.masking.stars import Starlight, discounted, find_starlight
from swarpclip.masking.thresholds import BoxFilter
from swarpclip.masking.tracks import Track, find_tracks
from swarpclip.masking.warp import Warp
from swarpclip.masking.widths import USUAL_FWHM

_FEWEST_BINS = 400  # That give any statistics.
_BORDER = 3  # Pixels at a frame's edge, which interpolation leaves out of the comparison.
_IN_PAIRS = 0.76  # Of the threshold. Noise takes two neighbours beyond this less often than one beyond all of it.
_SHOWN = 1.5  # Sigma.
_LEAST_NOISE = 0.9  # Of the binned residuals, whatever is measured.


@dataclass(frozen=True)
class OwnPixels:
    """A frame itself, with the x and y of its `saturated` pixels and the FWHM of its stars, or 0."""

    picture: Picture
    saturated: Integers
    fwhm: float
    defects: Defects
    alike: Sequence[Witness]
    fainter: Sequence[Witness]


@dataclass(frozen=True)
class Evidence:
    """`ampfrac` and `listed` are the table's clipping allowance and listing threshold."""

    outliers: Outliers
    maps: Maps
    warp: Warp
    ampfrac: float
    listed: float
    own: OwnPixels | None


@dataclass(frozen=True)
class Findings:
    """`outliers` are as the box filters saw them, and `noise` is the real scatter of the binned residuals."""

    outliers: Outliers
    noise: float = 1.0
    tracks: list[Track] = field(default_factory=list)
    diffuse: int = 0
    protected: int = 0


def _bins_with(bins: Integers, maps: Maps) -> Mask:
    found = np.zeros(maps.valid.shape, bool)
    found.reshape(-1)[bins] = True
    return found


def _tail_factors(picture: Picture, stars: Starlight, warp: Warp) -> tuple[float, float]:
    """For excesses and for deficits."""
    rows, nsigma = picture.some_rows()
    row, x = np.nonzero(np.abs(nsigma) > WEAK)
    nsigma, pixels = nsigma[row, x][~stars.starlit.take(warp.bins_of(x, rows[row]))], nsigma.size
    return calibration.tail_factor(nsigma, pixels, picture.count), calibration.tail_factor(-nsigma, pixels, 0)


def _compare(
    evidence: Evidence, own: OwnPixels, stars: Starlight, lit: Integers, edge: Integers, least: float
) -> tuple[Comparison, Integers]:
    """Predict the `edge` pixels and those of `lit` that may be hits. Also returns those that no witness can judge."""
    picture, maps, warp, listed = own.picture, evidence.maps, evidence.warp, evidence.outliers
    strong = _bins_with(listed.bin[np.abs(listed.nsigma) > least - 1], maps)
    doubtful = hits.worth_predicting(picture, lit, strong.take(warp.bins_of(*lit)), maps.shot)
    compared = Comparison(picture, stars, warp, maps.depth, np.hstack([doubtful, edge]), own.alike)
    # Bad columns that all frames share blind the witnesses.
    blind = (widen(maps.depth > 1, 2) & ~stars.saturated).take(warp.bins_of(*doubtful))
    unheard = np.hstack([edge, doubtful[:, blind & ~_at_border(doubtful[0], doubtful[1], picture.shape)]])
    beyond_stars = picture.at(*unheard)[0] > stars.allowance.take(warp.bins_of(*unheard))
    return compared, unheard[:, beyond_stars & ~(compared.predicted(*unheard)[VOTES] > 0)]


def _at_border(x: Integers, y: Integers, shape: tuple[int, int]) -> Mask:
    return (np.minimum(x, y) < _BORDER) | (x >= shape[1] - _BORDER) | (y >= shape[0] - _BORDER)


def _search_pixels(
    canvas: Array,
    evidence: Evidence,
    own: OwnPixels,
    stars: Starlight,
    filters: list[BoxFilter],
    noise: float,
    method: MaskMethod,
) -> tuple[Outliers, Comparison]:
    """Paint the hits, and return them with what they were found in."""
    picture, warp, listed, least = own.picture, evidence.warp, evidence.outliers, min(rule.nsigma for rule in filters)
    above, below = _tail_factors(picture, stars, warp) if method.calibrate else (1.0, 1.0)
    suspects = np.array(picture.beyond(_IN_PAIRS * least * above, least * below))
    lit = stars.starlit.take(warp.bins_of(*suspects))
    edge = sharper_than_stars(picture, border(picture.shape, _BORDER * method.borders), own.fwhm, above)
    compared, unheard = _compare(evidence, own, stars, suspects[:, lit], edge, least)
    found = hits.significant(
        compared, suspects[:, ~lit], least, widen(_bins_with(listed.bin[listed.nsigma < 0], evidence.maps))
    )
    if method.grow and noise < calibration.WHITE:
        found = found.joined(hits.in_pairs(compared, suspects[:, ~lit], _IN_PAIRS * 2**0.5 * least * above))
    found.nsigma[:] /= np.where(found.nsigma > 0, above, below)
    found = found[(method.borders | ~_at_border(found.x, found.y, picture.shape)) & (np.abs(found.nsigma) > least)]
    hits.paint_hits(canvas, compared, found, filters, above if method.grow else math.inf)
    paint_discs(canvas, sharper_than_stars(picture, unheard, own.fwhm, above), 1, Kind.COMPACT)
    return found, compared


def _field(maps: Maps, stars: Starlight | None, noise: float, settled: Mask, method: MaskMethod) -> Field:
    residual = (maps.residual - np.float32(middle(sample(maps.residual, maps.valid)))) / np.float32(noise)
    allowance = stars.allowance * np.float32(BIN / noise) if stars else np.zeros_like(residual)
    weight = (maps.valid & ~settled) / (1 + np.square(np.minimum(allowance, 1e6)))
    doubt = sky_doubt(maps) * np.float32(BIN / noise) if method.calibrate else np.zeros_like(residual)
    return Field(residual, weight, allowance, doubt, noise / BIN)


def _search_maps(
    canvas: Array, evidence: Evidence, stars: Starlight | None, searched: Field, method: MaskMethod
) -> tuple[list[Track], int]:
    maps, warp, diffuse = evidence.maps, evidence.warp, 0
    usable, options = searched.weight > 0, {"grow": method.grow, "calibrate": method.calibrate}
    # A deficit may be the other frame's excess, so it is not continued where there is nothing to compare with.
    deficit_depth = 3 if method.brighter_only else 2
    tracks = find_tracks(searched, functools.partial(is_echo, maps), **options) if method.tracks else []
    for track in tracks:
        painting.paint_track(canvas, track, maps, warp, stars, deficit_depth if track.peak < 0 else 0)
    if method.diffuse:
        signs = find_diffuse(searched, maps, (usable & (searched.weight == 0)).astype(np.int8), **options)
        signs[(signs < 0) & (maps.depth < deficit_depth)] = 0
        diffuse = painting.paint_diffuse(canvas, signs, warp)
    return tracks, diffuse


def _paint_known(canvas: Array, evidence: Evidence, own: OwnPixels) -> None:
    """What is known before any search: the detector's defects, and saturated stars."""
    light = own.picture.at(*own.saturated)[0]
    on_stars = (
        evidence.maps.peak.take(evidence.warp.bins_of(*own.saturated)) > 0.1 * light / max(evidence.warp.scale, 1) ** 2
    )
    paint_saturated(canvas, own.saturated[:, on_stars], own.fwhm or USUAL_FWHM, own.fainter)
    paint_defects(canvas, own.defects, own.picture)


def _settled(canvas: Array, outliers: Outliers, own_hits: Outliers, maps: Maps) -> Mask:
    """The bins of small groups of outliers, which were judged on the frame's pixels and count for nothing else."""
    judged = outliers.bin[(np.abs(outliers.nsigma) > STRONG) | covered(canvas, outliers)]
    settled = painting.small_groups(_bins_with(np.append(judged, own_hits.bin), maps))
    return settled | (widen(settled) & (maps.depth <= 2))  # There the other frame's hit shows in full.


def _confirmed(outliers: Outliers, compared: Comparison, settled: Mask) -> Outliers:
    """Beside a hit or on a star, only those that the frame's own pixel shows: not ringing, an echo or the PSF."""
    doubted = np.flatnonzero((widen(settled) | compared.stars.starlit).take(outliers.bin) & (outliers.nsigma != 0))
    own = hits.judged(compared, outliers.x[doubted], outliers.y[doubted], _SHOWN)
    nsigma = outliers.nsigma.copy()
    nsigma[doubted[np.sign(nsigma[doubted]) * own < _SHOWN]] = 0
    return replace(outliers, nsigma=nsigma)


def _compact_from_list(canvas: Array, evidence: Evidence, filters: list[BoxFilter], method: MaskMethod) -> Mask:
    """Without a prediction the boxes run on the listed outliers. Returns the bins of small masks."""
    outliers, own, scale = evidence.outliers, evidence.own, evidence.warp.scale
    boxes.apply_filters(canvas, outliers, filters, scale, independent=method.independent)
    if own and method.borders:
        paint_discs(
            canvas, sharper_than_stars(own.picture, border(canvas.shape, _BORDER), own.fwhm, 1.0), 1.5, Kind.COMPACT
        )
    if method.grow:
        painting.grow_compact(canvas, outliers, scale)
    masked = covered(canvas, outliers) & (np.abs(outliers.nsigma) > WEAK)
    return painting.small_groups(_bins_with(outliers.bin[masked], evidence.maps))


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
        _paint_known(canvas, evidence, own)
    if own and stars and compact:
        own_hits, compared = _search_pixels(canvas, evidence, own, stars, compact, found.noise, method)
        settled = _settled(canvas, outliers, own_hits, maps)
        evidence = replace(evidence, outliers=_confirmed(outliers, compared, settled))
        found = replace(found, outliers=own_hits.joined(evidence.outliers))
    else:
        settled = _compact_from_list(canvas, evidence, compact, method)
    if enough and (method.tracks or method.diffuse):
        tracks, diffuse = _search_maps(
            canvas, evidence, stars, _field(maps, stars, found.noise, settled, method), method
        )
        found = replace(found, tracks=tracks, diffuse=diffuse)
    _paint_clusters(canvas, evidence, [rule for rule in method.filters if rule not in compact], method)
    spared = np.count_nonzero(stars.starlit.take(strong.bin) & ~covered(canvas, strong)) if stars else 0
    return replace(found, protected=int(spared))
