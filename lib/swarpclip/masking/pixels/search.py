"""The steps on a frame's own pixels, and what they settle about the table's outliers."""

import math
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Array, Integers, Mask
from swarpclip.masking import calibration, painting
from swarpclip.masking.canvas import STRONG, WEAK, Kind, Outliers, covered, paint_discs
from swarpclip.masking.evidence import Evidence, OwnPixels, bins_with
from swarpclip.masking.maps import Maps, widen
from swarpclip.masking.method import MaskMethod
from swarpclip.masking.pixels import hits
from swarpclip.masking.pixels.comparison import VOTES, Comparison
from swarpclip.masking.pixels.defects import paint_defects
from swarpclip.masking.pixels.picture import Picture
from swarpclip.masking.pixels.saturation import paint_saturated
from swarpclip.masking.pixels.sharpness import border, sharper_than_stars
from swarpclip.masking.pixels.widths import USUAL_FWHM
from swarpclip.masking.stars import PIXEL_OVER_BIN, Starlight
from swarpclip.masking.thresholds import BoxFilter
from swarpclip.masking.warp import Warp

BORDER = 3  # Pixels at a frame's edge, which interpolation leaves out of the comparison.
_IN_PAIRS = 0.76  # Of the threshold. Noise takes two neighbours beyond this less often than one beyond all of it.
_SHOWN = 1.5  # Sigma, from which a pixel confirms a listed outlier.


def _tail_factors(picture: Picture, stars: Starlight, warp: Warp) -> tuple[float, float]:
    """For excesses and for deficits."""
    rows, nsigma = picture.some_rows()
    row, x = np.divmod(np.flatnonzero(np.abs(nsigma) > WEAK), nsigma.shape[1])
    nsigma, pixels = nsigma[row, x][~stars.starlit.take(warp.bins_of(x, rows[row]))], nsigma.size
    return calibration.tail_factor(nsigma, pixels, picture.count), calibration.tail_factor(-nsigma, pixels, 0)


def _compare(
    evidence: Evidence, own: OwnPixels, stars: Starlight, lit: Integers, bins: Integers, edge: Integers, least: float
) -> tuple[Comparison, Integers]:
    """Predict the `edge` pixels and those of `lit`, in `bins`, that may be hits. Also returns the unjudged."""
    picture, maps, warp, listed = own.picture, evidence.maps, evidence.warp, evidence.outliers
    strong = bins_with(listed.bin[np.abs(listed.nsigma) > least - 1], maps)
    # Where hits are dense, the list's significances have been lowered with them.
    doubted = PIXEL_OVER_BIN * (stars.allowance.take(bins) - stars.wings.take(bins))
    above_stack = picture.at(*lit)[0] > stars.faint.take(bins) - doubted + 2 * least
    doubtful = hits.worth_predicting(picture, lit, strong.take(bins) | above_stack, maps.shot)
    compared = Comparison(picture, stars, warp, maps.depth, np.hstack([doubtful, edge]), own.alike, own.narrowest)
    # Bad columns that all frames share blind the witnesses.
    blind = (widen(maps.depth > 1, 2) & ~stars.saturated).take(warp.bins_of(*doubtful))
    unheard = np.hstack([edge, doubtful[:, blind & ~_at_border(doubtful[0], doubtful[1], picture.shape)]])
    beyond_stars = picture.at(*unheard)[0] > stars.allowance.take(warp.bins_of(*unheard))
    return compared, unheard[:, beyond_stars & ~(compared.predicted(*unheard)[VOTES] > 0)]


def _at_border(x: Integers, y: Integers, shape: tuple[int, int]) -> Mask:
    return (np.minimum(x, y) < BORDER) | (x >= shape[1] - BORDER) | (y >= shape[0] - BORDER)


def search_pixels(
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
    bins = warp.bins_of(*suspects)
    lit = stars.starlit.take(bins)
    edge = sharper_than_stars(picture, border(picture.shape, BORDER * method.borders), own.fwhm, above)
    compared, unheard = _compare(evidence, own, stars, suspects[:, lit], bins[lit], edge, least)
    found = hits.significant(
        compared, suspects[:, ~lit], least, widen(bins_with(listed.bin[listed.nsigma < 0], evidence.maps))
    )
    if method.grow and noise < calibration.WHITE:
        found = found.joined(hits.in_pairs(compared, suspects[:, ~lit], _IN_PAIRS * 2**0.5 * least * above))
    found.nsigma[:] /= np.where(found.nsigma > 0, above, below)
    found = found[(method.borders | ~_at_border(found.x, found.y, picture.shape)) & (np.abs(found.nsigma) > least)]
    hits.paint_hits(canvas, compared, found, filters, above if method.grow else math.inf)
    paint_discs(canvas, sharper_than_stars(picture, unheard, own.fwhm, above), 1, Kind.COMPACT)
    return found, compared


def paint_known(canvas: Array, evidence: Evidence, own: OwnPixels) -> None:
    """What is known before any search: the detector's defects, and saturated stars."""
    if (saturated := own.picture.saturated).size:
        light, bins = own.picture.at(*saturated)[0], evidence.warp.bins_of(*saturated)
        peak = evidence.maps.scene("PEAK").take(bins)
        on_stars = peak > 0.1 * light / max(evidence.warp.scale, 1) ** 2
        paint_saturated(canvas, saturated[:, on_stars], own.fwhm or USUAL_FWHM, own.fainter)
        # Elsewhere the other frames are sound, as beside the charge that a star bleeds along its column.
        alone = ~on_stars & (evidence.maps.depth.take(bins) > 2) & (peak < 0.1 * evidence.maps.saturation)
        paint_discs(canvas, saturated[:, alone], 1.5, Kind.COMPACT)
    paint_defects(canvas, own.defects, own.picture)


def settled_bins(canvas: Array, outliers: Outliers, own_hits: Outliers, maps: Maps) -> Mask:
    """The bins of small groups of outliers, which were judged on the frame's pixels and count for nothing else."""
    judged = outliers.bin[(np.abs(outliers.nsigma) > STRONG) | covered(canvas, outliers)]
    settled = painting.small_groups(bins_with(np.append(judged, own_hits.bin), maps))
    return settled | (widen(settled) & (maps.depth <= 2))  # There the other frame's hit shows in full.


def confirmed(outliers: Outliers, compared: Comparison, settled: Mask) -> Outliers:
    """Beside a hit or on a star, only those that the frame's own pixel shows: not ringing, an echo or the PSF."""
    doubted = np.flatnonzero((widen(settled) | compared.stars.starlit).take(outliers.bin) & (outliers.nsigma != 0))
    own = hits.judged(compared, outliers.x[doubted], outliers.y[doubted], _SHOWN)
    nsigma = outliers.nsigma.copy()
    nsigma[doubted[np.sign(nsigma[doubted]) * own < _SHOWN]] = 0
    return replace(outliers, nsigma=nsigma)
