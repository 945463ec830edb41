"""Mean, median and clipped mean of layers of shape (frames, pixels), with pixels in whole lanes.

A frame counts at a pixel where its weight is positive; elsewhere its weight and value are 0. Pixels are taken RUN
at a time, so that the sorting network and the sums stay in the processor's nearest cache.
"""

import math

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import (
    LANES,
    Lanes,
    bits,
    convert,
    fma,
    gather,
    item,
    lane,
    load,
    maximum,
    minimum,
    prefetch,
    ramp,
    splat,
    sqrt,
    store,
    where,
)

RUN = 256
PITCH = RUN + 16  # Of the rows being sorted; a power of two would put them all in the same cache sets.
MEAN, WEIGHT, USED, MEDIAN, DEPTH = range(5)  # Rows of the results.


@inline
def _one_where(condition: Lanes) -> Lanes:
    return where(condition, splat(np.float32(1)), 0)


@inline
def sort_run(values: Image, weights: Image, start: int, size: int, pairs: Integers, ordered: Image, out: Image) -> None:
    """Sort a run of pixels into `ordered`, and store their median and number of frames."""
    frames, pixels = values.shape
    depth, median = DEPTH * pixels + start, MEDIAN * pixels + start
    for i in range(0, size, LANES):
        store(out, depth + i, splat(np.float32(0)))
    for frame in range(frames):
        for i in range(0, size, LANES):
            good = load(weights, frame * pixels + start + i) > 0
            store(ordered, frame * PITCH + i, where(good, load(values, frame * pixels + start + i), np.inf))
            store(out, depth + i, load(out, depth + i) + _one_where(good))
    for pair in range(pairs.shape[0]):
        low, high = item(pairs, 2 * pair) * PITCH, item(pairs, 2 * pair + 1) * PITCH
        for i in range(0, size, LANES):
            a, b = load(ordered, low + i), load(ordered, high + i)
            store(ordered, low + i, minimum(a, b))
            store(ordered, high + i, maximum(a, b))
    for i in range(0, size, LANES):
        count = load(out, depth + i)
        below = gather(ordered, convert(maximum(count - 1, 0) * 0.5, np.int32) * PITCH + ramp() + i)
        above = gather(ordered, convert(count * 0.5, np.int32) * PITCH + ramp() + i)
        store(out, median + i, where(count > 0, 0.5 * (below + above), 0))


@inline
def _add(sums: Doubles, i: int, value: Lanes, weight: Lanes) -> None:
    wide = convert(weight, np.float64)
    store(sums, i, fma(convert(value, np.float64), wide, load(sums, i)))
    store(sums, RUN + i, load(sums, RUN + i) + wide)


@inline
def _finish(sums: Doubles, start: int, size: int, out: Image) -> None:
    """Store the mean and the weight, and clear the sums."""
    for i in range(0, size, LANES):
        weight = load(sums, RUN + i)
        store(out, start + i, convert(where(weight > 0, load(sums, i) / weight, 0), np.float32))
        store(out, WEIGHT * out.shape[1] + start + i, convert(weight, np.float32))
        store(sums, i, splat(0.0))
        store(sums, RUN + i, splat(0.0))


@kernel
def weighted_mean(values: Image, weights: Image, sums: Doubles, out: Image) -> None:
    """Fill the rows MEAN, WEIGHT and USED of `out`. `sums` is 2 RUN zeros."""
    frames, pixels = values.shape
    for start in range(0, pixels, RUN):
        size, used = min(RUN, pixels - start), USED * pixels + start
        for i in range(0, size, LANES):
            store(out, used + i, splat(np.float32(0)))
        for frame in range(frames):
            for i in range(0, size, LANES):
                weight = load(weights, frame * pixels + start + i)
                _add(sums, i, load(values, frame * pixels + start + i), weight)
                store(out, used + i, load(out, used + i) + _one_where(weight > 0))
        _finish(sums, start, size, out)


@kernel
def median(values: Image, weights: Image, pairs: Integers, ordered: Image, out: Image) -> None:
    """Fill the rows MEDIAN, DEPTH and WEIGHT of `out`. `pairs` is a sorting network, `ordered` (frames, PITCH)."""
    frames, pixels = values.shape
    for start in range(0, pixels, RUN):
        size = min(RUN, pixels - start)
        sort_run(values, weights, start, size, pairs, ordered, out)
        for i in range(start, start + size, LANES):
            count = load(out, DEPTH * pixels + i)
            roots, variance, shallow = splat(np.float32(0)), splat(np.float32(0)), bits(count < 3)
            for frame in range(frames):
                weight = load(weights, frame * pixels + i)
                roots += sqrt(weight)
                if shallow:
                    variance += where(weight > 0, 1 / weight, 0)
            odd = count > 2 * convert(convert(count * 0.5, np.int32), np.float32)
            excess = (math.pi - 2) - (math.pi / 2 - 1) * _one_where(odd)
            weight = where(
                count < 3,
                count * count / variance,
                (roots / count) * (roots / count) * (count + excess) * (2 / math.pi),
            )
            store(out, WEIGHT * pixels + i, where(count > 0, weight, 0))


@inline
def _pair_significance(values: Image, weights: Image, at: int, inverse_gains: Image, level: Lanes, gap: Lanes) -> Lanes:
    """Where there are two frames: `gap` in units of the noise of their difference."""
    variance = splat(np.float32(0))
    for frame in range(values.shape[0]):
        weight = load(weights, frame * values.shape[1] + at)
        variance += where(weight > 0, fma(level, item(inverse_gains, frame), 1 / weight), 0)
    return maximum(gap, 0) / sqrt(variance)


@kernel
def clipped_mean(
    values: Image,
    weights: Image,
    inverse_gains: Image,
    nsigma: float,
    ampfrac: float,
    listed: float,
    pairs: Integers,
    ordered: Image,
    paired: Image,
    sums: Doubles,
    out: Image,
    places: Integers,
    significances: Image,
) -> int:
    """Fill all rows of `out`, and list the values beyond `listed` <= `nsigma` by their flat index in `values`.

    Returns their number, which may be more than the lists could hold. `paired` is work space of RUN values.
    """
    frames, pixels = values.shape
    found, suspect = 0, np.float32(0.999 * listed * listed)
    for start in range(0, pixels, RUN):
        size, used, centre = min(RUN, pixels - start), USED * pixels + start, MEDIAN * pixels + start
        sort_run(values, weights, start, size, pairs, ordered, out)
        for i in range(0, size, LANES):
            count, pair = load(out, DEPTH * pixels + start + i), splat(np.float32(-1))
            store(out, used + i, count)
            if bits(count == 2):
                level = abs(load(out, centre + i))
                gap = load(ordered, PITCH + i) - load(ordered, i) - ampfrac * level
                pair = where(count == 2, _pair_significance(values, weights, start + i, inverse_gains, level, gap), -1)
            store(paired, i, pair)
        for frame in range(frames):
            first, inverse_gain = frame * pixels + start, item(inverse_gains, frame)
            for i in range(0, size, LANES):
                value, weight, middle = load(values, first + i), load(weights, first + i), load(out, centre + i)
                prefetch(values, first + RUN + i)
                prefetch(weights, first + RUN + i)
                excess = maximum(abs(value - middle) - ampfrac * abs(middle), 0)
                noise, pair = fma(abs(middle) * inverse_gain, weight, 1), load(paired, i)
                if bits((excess * excess * weight > suspect * noise) | (pair > listed)):
                    n = where(weight > 0, where(pair >= 0, pair, excess * sqrt(weight / noise)), 0)
                    signed, beyond = where(value > middle, n, 0 - n), bits(n > listed)
                    for k in range(LANES):
                        if found < places.size:
                            places[found], significances[found] = first + i + k, lane(signed, k)
                        found += (beyond >> k) & 1
                    weight = where(n > nsigma, 0, weight)
                    store(out, used + i, load(out, used + i) - _one_where(n > nsigma))
                _add(sums, i, value, weight)
        _finish(sums, start, size, out)
    return found
