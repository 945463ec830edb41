"""Combine resampled frames pixel by pixel.

Layers have shape (frames, rows, columns), with columns in whole lanes. Weights are inverse variances; where a frame
has no data its weight and value are both 0.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers, Mask
from swarpclip.kernels.combining import combination as kernels
from swarpclip.workspace import work_array

BITWISE = ("AND", "OR", "NAND", "NOR")
CHI = ("CHI_OLD", "CHI-MODE", "CHI-MEAN")
OF_WEIGHTS = ("WEIGHTED_WEIGHT", "MEDIAN_WEIGHT")
UNIT_WEIGHT = ("MIN", "MAX", *CHI)


@dataclass(frozen=True)
class Combined:
    """`used` counts the frames in each pixel's result, and `depth` those that had data. All may be work arrays."""

    image: Array
    weight: Array
    used: Array
    depth: Array


@dataclass(frozen=True)
class ClipRule:
    """Reject beyond `nsigma`, after allowing `ampfrac` of the median; list what is beyond `listed` too."""

    nsigma: float
    ampfrac: float
    listed: float


@dataclass(frozen=True)
class Clipped(Combined):
    """With the outliers: their flat index in the layers, and their signed significance."""

    median: Image
    places: Integers
    significances: Image


def unit_near(sigma: float) -> float:
    """The unit for layers of this noise: a power of two, by which scaling is exact."""
    return 2.0 ** round(math.log2(sigma))


@functools.cache
def sorting_network(count: int) -> Integers:
    """The pairs to order, in turn, to sort `count` values: Batcher's merge exchange."""
    pairs, index = [np.empty((0, 2), int)], np.arange(count)
    top = stage = 1 << max((count - 1).bit_length() - 1, 0)
    while stage:
        merge, parity, distance = top, 0, stage
        while distance:
            low = index[(index & stage == parity) & (index + distance < count)]
            pairs.append(np.column_stack([low, low + distance]))
            merge, parity, distance = merge // 2, stage, merge - stage
        stage //= 2
    return np.concatenate(pairs).astype(np.int32)


def _flat(layers: Array) -> Array:
    return layers.reshape(len(layers), -1)


def _results(values: Image) -> Image:
    return work_array("combined", (5, *values.shape[1:]))


def _sorting(values: Image) -> tuple[Integers, Image]:
    return sorting_network(len(values)), work_array("ordered", (len(values), kernels.PITCH))


def weighted_mean(values: Image, weights: Image) -> Combined:
    out = _results(values)
    kernels.weighted_mean(_flat(values), _flat(weights), np.zeros(2 * kernels.RUN), _flat(out))
    return Combined(out[kernels.MEAN], out[kernels.WEIGHT], out[kernels.USED], out[kernels.USED])


def median(values: Image, weights: Image) -> Combined:
    out = _results(values)
    kernels.median(_flat(values), _flat(weights), *_sorting(values), _flat(out))
    return Combined(out[kernels.MEDIAN], out[kernels.WEIGHT], out[kernels.DEPTH], out[kernels.DEPTH])


def clipped_mean(values: Image, weights: Image, inverse_gains: Image, rule: ClipRule) -> Clipped:
    """The weighted mean of the values near the median, by equations 3 to 5 of Gruen, Seitz & Bernstein (2014)."""
    out, room = _results(values), values.size // 16 + 64
    pairs, ordered = _sorting(values)
    while True:
        places, significances = work_array("places", (room,), np.int64), work_array("significances", (room,))
        found = kernels.clipped_mean(
            _flat(values), _flat(weights), inverse_gains, float(rule.nsigma), float(rule.ampfrac),
            float(min(rule.listed, rule.nsigma)), pairs, ordered, work_array("paired", (kernels.RUN,)),
            np.zeros(2 * kernels.RUN), _flat(out), places, significances,
        )  # fmt: skip
        if found <= room:
            break
        room = found
    mean, weight, used, centre, depth = out
    return Clipped(mean, weight, used, depth, centre, places[:found], significances[:found])


def _sum(layers: Array) -> Doubles:
    return layers.sum(axis=0, dtype=float)


def _chi(kind: str, values: Image, weights: Image, count: Integers) -> Doubles:
    signed = values * np.sqrt(weights, dtype=float)
    length = np.sqrt(_sum(signed * signed))
    if kind == "CHI_OLD":
        return length / np.sqrt(count)
    sizes = range(1, len(values) + 1)
    mean = np.array([0, *(math.sqrt(2) * math.exp(math.lgamma((n + 1) / 2) - math.lgamma(n / 2)) for n in sizes)])[
        count
    ]
    centre = mean if kind == "CHI-MEAN" else np.sqrt(count - 1)
    return np.where(count == 1, _sum(signed), (length - centre) / np.sqrt(count - mean * mean))


def _combine_rarely(kind: str, values: Image, weights: Image) -> Combined:
    good = weights > 0
    count = good.sum(axis=0)
    weight = np.ones(count.shape)
    if kind in ("AVERAGE", "SUM"):
        divisor = count if kind == "AVERAGE" else 1
        image, weight = _sum(values) / divisor, divisor**2 / _sum(np.where(good, 1 / weights, 0))
    elif kind in ("MIN", "MAX"):
        image = (
            values.min(0, where=good, initial=np.inf) if kind == "MIN" else values.max(0, where=good, initial=-np.inf)
        )
    elif kind in CHI:
        image = _chi(kind, values, weights, count)
    elif kind == "WEIGHTED_WEIGHT":
        weight = _sum(weights)
        image = weight**2 / _sum(np.where(good, np.square(weights, dtype=float) / np.maximum(values, 0), 0))
    else:
        image = median(values, np.where(good, np.maximum(values, 0), 0)).weight.copy()
        weight = median(values, weights).weight
    return Combined(np.where(count > 0, image, 0), np.where(count > 0, weight, 0), count, count)


def combine(kind: str, values: Image, weights: Image) -> Combined:
    """Any of SWarp's combinations but the clipped and the bitwise ones."""
    if kind == "WEIGHTED":
        return weighted_mean(values, weights)
    if kind == "MEDIAN":
        return median(values, weights)
    with np.errstate(all="ignore"):
        return _combine_rarely(kind, values, weights)


def combine_flags(kind: str, flags: Array, present: Mask) -> Combined:
    """One of BITWISE, over the frames present; the weight is their number."""
    count = present.sum(axis=0, dtype=np.int32)
    if kind.endswith("AND"):
        image = np.bitwise_and.reduce(flags, axis=0, where=present, initial=-1)
    else:
        image = np.bitwise_or.reduce(flags, axis=0, where=present, initial=0)
    return Combined(np.where(count > 0, ~image if kind.startswith("N") else image, 0), count, count, count)
