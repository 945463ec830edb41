"""Find hits and dead pixels in a frame's own pixels, and mask them with what they spill into."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.masking import boxes
from swarpclip.masking.canvas import Kind, Outliers, paint_discs
from swarpclip.masking.pixels.comparison import ERROR, LIGHT, RESIDUAL, VOTES, Comparison
from swarpclip.masking.pixels.picture import AROUND, BESIDE, Picture, spikes
from swarpclip.masking.pixels.sharpness import is_sharp
from swarpclip.masking.stars import PIXEL_OVER_BIN, Starlight
from swarpclip.masking.thresholds import BoxFilter

_WINDOW = np.mgrid[-2:3, -2:3]
_RINGING = 0.25  # The share of its error that interpolation passes on to a pixel's neighbours.
_VARYING = 0.6  # The share by which a star may brighten.
_DEAD = 0.3  # The least share of its light that a bad pixel lacks.
_SHARP = 0.4  # The share of its residual by which a hit stands above its neighbours.
_ROUGH = 7.0  # Sigma of a pixel, which is 3.6 sigma of `Picture.roughness`.
_SLIGHT = 0.05  # The share of the starlight below which no hit could be told.
_SPILL = 2.0  # Significance from which a pixel beside a hit belongs to it.
_LONGEST = 16  # Pixels that a hit is followed through such ones.
_WINGS = 3.0  # Pixels.
_MARGIN = 0.99  # For rounding, where a cheap upper bound of a significance rules a pixel out.
_CHUNK = 1 << 14


def _local_error(window: Image) -> Image:
    """The error at the middle of 5 x 5 pixels, raised as far as those around miss their prediction too.

    A star may vary, or have another PSF than the rest. The worst neighbour is left out, since hits come in pairs.
    """
    misses = np.square(np.nan_to_num(window[RESIDUAL] / window[ERROR]))
    misses[:, 2, 2] = 0
    near, far = misses[:, 1:4, 1:4].reshape(-1, 9), misses.reshape(-1, 25)
    worst = np.maximum((near.sum(axis=1) - near.max(axis=1)) / 7, (far.sum(axis=1) - far.max(axis=1)) / 23)
    error = np.maximum(window[ERROR, :, 2, 2], _RINGING * window[ERROR, :, 1:4, 1:4].max(axis=(1, 2)))
    return error * np.sqrt(np.maximum(worst, 1))


def _by_stars(stars: Starlight, bins: Integers, window: Image) -> Image:
    """What the maps let stars do in a pixel, but no more than the light that two witnesses show around it.

    Hits that meet in the median look like a star in the maps.
    """
    seen = np.fmax.reduce(np.abs(window[LIGHT]), axis=(1, 2)) + PIXEL_OVER_BIN * stars.wings.take(bins)
    seen[(window[VOTES] < 2).any(axis=(1, 2))] = np.inf
    return np.fmin(PIXEL_OVER_BIN * stars.allowance.take(bins), seen)


@np.errstate(all="ignore")
def _on_stars(found: Comparison, x: Integers, y: Integers) -> Image:
    """The significance of starlit pixels, after all that a star itself could have done."""
    predicted = found.predicted(x[:, None, None] + _WINDOW[1], y[:, None, None] + _WINDOW[0])
    window = np.nan_to_num(predicted)
    (light, residual, error, votes), bins = window[:, :, 2, 2], found.warp.bins_of(x, y)
    sign, size = np.sign(residual), np.abs(residual)
    sharp = spikes(size, sign * window[RESIDUAL, :, 2 + BESIDE[1, :, 0], 2 + BESIDE[0, :, 0]]).min(axis=0)
    # Anything wider than a pixel or two could be the star's own doing, as far as the binned maps allow.
    wide = size - np.maximum(_by_stars(found.stars, bins, predicted), _VARYING * light)
    nsigma = np.maximum(size / _local_error(window) * (sharp > _SHARP * size), wide / error)
    # No star's doing is both brighter than its light and thinner than its image, as the track of a particle is.
    thin = np.flatnonzero((residual > window[LIGHT, :, 1:4, 1:4].max(axis=(1, 2))) & (votes > 1) & (found.fwhm > 0))
    thin = thin[is_sharp(found.picture, x[thin], y[thin], found.fwhm)]
    nsigma[thin] = size[thin] / error[thin]
    # Of two frames that disagree, the one with the spike was hit. A deficit is narrow, or another frame's excess.
    own = spikes(sign * found.picture.at(x, y)[0], sign * found.picture.at(x + BESIDE[0], y + BESIDE[1])[0])
    nsigma *= ((votes > 1) & (sign > 0)) | (np.fmax.reduce(own) > _SHARP * size)
    nsigma *= ((sign > 0) | (size > _DEAD * light)) & ~found.stars.saturated.take(bins)
    return np.nan_to_num(sign * nsigma)


def worth_predicting(picture: Picture, suspects: Integers, listed: Mask, shot: float) -> Integers:
    """Those that are `listed` as outliers, or rougher than noise. `shot` is the variance of a unit of light."""
    (light, noise), rough = picture.at(*suspects), picture.roughness(*suspects)
    brightness = np.maximum(light, 0)
    limit = np.minimum(_ROUGH * np.sqrt(noise**2 + shot * brightness), _ROUGH * noise + 2 * _SLIGHT * brightness)
    chosen = listed | (np.sign(light) * rough > np.maximum(limit, _SLIGHT * brightness))
    # On little starlight a plain spike is surer evidence.
    near = np.flatnonzero(~chosen & (rough > np.maximum(limit / 3, light / 4)))
    x, y = suspects[:, near]
    chosen[near] = spikes(light[near], picture.at(x + BESIDE[0], y + BESIDE[1])[0]).mean(axis=0) > 0.7 * limit[near]
    return suspects[:, chosen]


def _as_outliers(found: Comparison, x: Integers, y: Integers, nsigma: Image) -> Outliers:
    nothing, bins = np.zeros_like(nsigma), found.warp.bins_of(x, y)
    return Outliers(x.astype(np.int32), y.astype(np.int32), bins, nsigma, nothing, np.zeros_like(x), nothing + 0j)


def _in_chunks(measure: Callable[[Integers, Integers], Image], x: Integers, y: Integers) -> Image:
    """Bounds the memory that the pixels' surroundings take."""
    parts = [measure(x[start : start + _CHUNK], y[start : start + _CHUNK]) for start in range(0, len(x), _CHUNK)]
    return np.concatenate([np.empty(0, np.float32), *parts], dtype=np.float32)


def judged(found: Comparison, x: Integers, y: Integers, least: float) -> Image:
    """The significance of any pixels; only those beyond `least` are excused as far as their star may differ."""
    values = _in_chunks(found.nsigma, x, y)
    lit = np.flatnonzero(found.stars.starlit.take(found.warp.bins_of(x, y)) & (np.abs(values) > least))
    values[lit] = _in_chunks(functools.partial(_on_stars, found), x[lit], y[lit])
    return values


def significant(found: Comparison, suspects: Integers, nsigma: float, lower: Mask) -> Outliers:
    """The pixels beyond `nsigma`, among the predicted ones and the `suspects` on blank sky.

    There a deficit counts only in the bins `lower`: all frames may share it.
    """
    width, (light, noise) = found.picture.shape[1], found.picture.at(*suspects)
    suspects = suspects[:, np.abs(light) > _MARGIN * nsigma * noise]
    y, x = np.divmod(np.unique(np.hstack([suspects, found.unexpected(nsigma)]).T @ [1, width]), width)
    values = judged(found, x, y, nsigma)
    values[(values < 0) & ~(found.stars.starlit | lower).take(found.warp.bins_of(x, y))] = 0
    return _as_outliers(found, x, y, values)[np.abs(values) > nsigma]


def in_pairs(found: Comparison, suspects: Integers, least: float) -> Outliers:
    """Pixels of blank sky that are beyond `least` together with a neighbour, as in a faint cosmic ray."""

    def in_sigma(x: Integers, y: Integers) -> Image:
        return np.nan_to_num(np.divide(*found.picture.at(x, y)))

    def together(alone: Image, beside: Image) -> Image:
        return (alone + np.minimum(beside, alone)) / np.float32(2**0.5)

    x, y = suspects
    beside = _in_chunks(lambda x, y: in_sigma(x + AROUND[0], y + AROUND[1]).max(axis=0), x, y)
    possible = together(in_sigma(x, y), beside) > _MARGIN * least
    x, y = x[possible], y[possible]
    nsigma = together(_in_chunks(found.nsigma, x, y), beside[possible])
    return _as_outliers(found, x, y, nsigma)[nsigma > least]


def is_single(rule: BoxFilter) -> bool:
    """Whether a filter asks for one outlier in a box that is no wider than its spill."""
    return rule.count == 1 and rule.box <= 3


def _spill(canvas: Array, found: Comparison, x: Integers, y: Integers, least: float) -> Integers:
    """Paint the pixels above `least` that connect to these, and return the x and y of all."""
    (height, width), taken = canvas.shape, [np.array([x, y])]
    for step in range(_LONGEST):
        x, y = (x + AROUND[0]).clip(0, width - 1), (y + AROUND[1]).clip(0, height - 1)
        y, x = np.divmod(np.unique((y * width + x)[canvas[y, x] == 0]), width)
        light, noise = found.picture.at(x, y)
        x, y = (each[light > least * noise] for each in (x, y))
        x, y = (each[found.nsigma(x, y, cautious=step > 0) > least] for each in (x, y))
        if not x.size:
            break
        canvas[y, x] = Kind.COMPACT
        taken.append(np.array([x, y]))
    return np.hstack(taken)


def paint_hits(canvas: Array, found: Comparison, hits: Outliers, filters: Sequence[BoxFilter], spill: float) -> None:
    """`spill` is the factor by which the noise's tail exceeds a Gaussian's, or infinite to mask the hits alone."""
    seeds = hits[np.abs(hits.nsigma) > min((rule.nsigma for rule in filters if is_single(rule)), default=math.inf)]
    canvas[seeds.y, seeds.x] = Kind.COMPACT
    bright = np.array([seeds.x, seeds.y], int)[:, seeds.nsigma > 0]
    for start in range(0, bright.shape[1], _CHUNK) if spill < math.inf else ():
        x, y = bright[:, start : start + _CHUNK]
        x, y = _spill(canvas, found, x, y, _SPILL * spill)
        # What has an inside came through the optics, like an asteroid, and has wings below the noise.
        around = canvas[(y + AROUND[1]).clip(0, canvas.shape[0] - 1), (x + AROUND[0]).clip(0, canvas.shape[1] - 1)]
        paint_discs(canvas, np.array([x, y])[:, around.all(axis=0)], _WINGS, Kind.COMPACT)
    boxes.apply_filters(canvas, hits, [rule for rule in filters if not is_single(rule)], 1.0, independent=True)
