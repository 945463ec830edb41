"""Bin layers of shape (frames, rows, columns) by 4 x 4 pixels. Columns, of pixels and of bins, are in whole lanes."""

from typing import Any

import numpy as np

from swarpclip.arrays import Array, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import (
    LANES,
    Lanes,
    bits,
    convert,
    fma,
    item,
    lane,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    sqrt,
    store,
    where,
)
from swarpclip.jit.system import shaped
from swarpclip.kernels.combining.combination import MEDIAN, RUN, sort_run

BIN = 4
BLANK = -128  # The code of a bin without data.
DEEPEST = 32767  # That the table can state.
_LARGEST = 61439.0
_TINY: Any = np.finfo(np.float32).tiny
LEVEL, PEAK, SPREAD, DEPTH = range(4)  # Planes of the scene.
MORE_MAPS = 9  # Those of the scene, and the results of a median.
_AGREEMENT = 3.0  # Sigma from the median, within which a frame's bin is a reference for the others.


@inline
def _sum4(values: Lanes, first: int) -> float:
    return (lane(values, first) + lane(values, first + 1)) + (lane(values, first + 2) + lane(values, first + 3))


@inline
def _max4(values: Lanes, first: int) -> float:
    return max(lane(values, first), lane(values, first + 1), lane(values, first + 2), lane(values, first + 3))


@inline
def _bin_residuals(
    values: Image, weights: Image, median: Image, depth: Image, work: Image, means: Image, totals: Image, scene: Image
) -> None:
    """The weighted mean of value - median, and the weight, over each bin's pixels that have a second frame.

    The scene's SPREAD is the most that two of three or more frames differ from the median at one pixel of the bin.
    `work` has the shape (2, BIN, columns).
    """
    frames, height, width = values.shape
    for top in range(0, height, BIN):
        rows = min(BIN, height - top)
        for at in range(0, work.size, LANES):
            store(work, at, splat(np.float32(0)))
        for frame in range(frames):
            ahead = (frame + 1) * height * width if frame + 1 < frames else BIN * width
            for x in range(0, width, LANES):
                residual = total = splat(np.float32(0))
                for y in range(rows):
                    first, second, pixel = y * width + x, (BIN + y) * width + x, (top + y) * width + x
                    weight = where(load(depth, pixel) > 1, load(weights, frame * height * width + pixel), 0)
                    difference = load(values, frame * height * width + pixel) - load(median, pixel)
                    prefetch(values, ahead + pixel)
                    prefetch(weights, ahead + pixel)
                    residual, total = fma(difference, weight, residual), total + weight
                    size, largest = where(weight > 0, abs(difference), 0), load(work, first)
                    store(work, first, maximum(size, largest))
                    store(work, second, maximum(minimum(size, largest), load(work, second)))
                for half in range(2):
                    whole = totals[frame, top >> 2, (x >> 2) + half] = _sum4(total, BIN * half)
                    means[frame, top >> 2, (x >> 2) + half] = _sum4(residual, BIN * half) / max(whole, _TINY)
        for x in range(0, width, LANES):
            spread = splat(np.float32(0))
            for y in range(rows):
                deep = load(depth, (top + y) * width + x) > 2
                spread = maximum(spread, where(deep, load(work, (BIN + y) * width + x), 0))
            for half in range(2):
                scene[SPREAD, top >> 2, (x >> 2) + half] = _max4(spread, BIN * half)


@inline
def _bin_scene(values: Image, weights: Image, median: Image, depth: Image, scene: Image) -> None:
    """The mean and the peak of the median, and the greatest depth. Of two frames, the fainter stands for the median."""
    frames, height, width = values.shape
    for top in range(0, height, BIN):
        for x in range(0, width, LANES):
            level = covered = peak = deepest = splat(np.float32(0))
            for y in range(top, min(top + BIN, height)):
                light, count = load(median, y * width + x), load(depth, y * width + x)
                if bits(count == 2):
                    for frame in range(frames):
                        at = (frame * height + y) * width + x
                        light = where((count == 2) & (load(weights, at) > 0), minimum(light, load(values, at)), light)
                level, covered = level + light, covered + minimum(count, 1)
                peak, deepest = maximum(peak, light), maximum(deepest, count)
            for half in range(2):
                row, column = top >> 2, (x >> 2) + half
                scene[LEVEL, row, column] = _sum4(level, BIN * half) / max(_sum4(covered, BIN * half), 1)
                scene[PEAK, row, column] = _max4(peak, BIN * half)
                scene[DEPTH, row, column] = _max4(deepest, BIN * half)


@inline
def _encoded(sigmas: Lanes) -> Lanes:
    """Eight even steps in each doubling of 1 + |value|, up to 127, with the value's sign."""
    size, steps = minimum(abs(sigmas), _LARGEST) + 1, splat(np.float32(0.5))
    for doublings, factor in ((8, 256.0), (4, 16.0), (2, 4.0), (1, 2.0)):
        steps, size = where(size >= factor, steps + 8 * doublings, steps), where(size >= factor, size / factor, size)
    steps = steps + 8 * (size - 1)
    return where(sigmas < 0, 0 - steps, steps)


@inline
def _compare_bins(
    means: Image, weights: Image, inverse_gains: Image, level: Image, median: Image, codes: Array
) -> None:
    """Encode the difference of `means`, of shape (frames, bins), from the mean of the other frames, in sigma.

    Only frames near the `median` enter that mean, so that a bright artifact leaves no echo in the others.
    """
    frames, bins = means.shape
    for i in range(0, bins, LANES):
        middle, light = load(median, i), maximum(load(level, i), 0) * (1 / BIN**2)
        weighted = total = splat(np.float32(0))
        for frame in range(frames):
            weight, mean = load(weights, frame * bins + i), load(means, frame * bins + i) - middle
            weight = weight / fma(light * item(inverse_gains, frame), weight, 1)
            store(weights, frame * bins + i, weight)
            share = where(mean * mean * weight < _AGREEMENT**2, weight, 0)
            weighted, total = weighted + share * mean, total + share
        for frame in range(frames):
            weight, mean = load(weights, frame * bins + i), load(means, frame * bins + i) - middle
            share = where(mean * mean * weight < _AGREEMENT**2, weight, 0)
            others = total - share
            against_others = (mean - (weighted - share * mean) / others) / sqrt(1 / weight + 1 / others)
            code = _encoded(where(others > 1e-4 * total, against_others, mean * sqrt(weight)))
            store(codes, frame * bins + i, convert(convert(where(weight > 0, code, BLANK), np.int32), np.int8))


@inline
def _keep_bins(codes: Array, scene: Image, unit: float, kept_codes: Array, kept_scene: Image) -> None:
    """Copy the maps without their padding, and with the scene in the units of the stack."""
    for y in range(codes.shape[1]):
        for frame in range(codes.shape[0]):
            source, target = codes[frame, y], kept_codes[frame, y]
            for x in range(target.size):
                target[x] = source[x]
        for plane in range(scene.shape[0]):
            source_row, row = scene[plane, y], kept_scene[plane, y]
            for x in range(row.size):
                row[x] = min(source_row[x], DEEPEST) if plane == DEPTH else source_row[x] * unit


@kernel
def bin_tile(
    values: Image,
    weights: Image,
    median: Image,
    depth: Image,
    inverse_gains: Image,
    unit: float,
    pairs: Integers,
    work: Image,
    ordered: Image,
    maps: Image,
    all_codes: Array,
    codes: Array,
    scene: Image,
) -> None:
    """Fill `codes` and `scene` for the first bins of each row. `pairs` and `ordered` are as for the median.

    `all_codes` has rows of whole lanes, and `maps` MORE_MAPS such planes beyond two for each frame.
    """
    (frames, rows, columns), bins = all_codes.shape, all_codes.size // all_codes.shape[0]
    means, totals = shaped(maps, 0, all_codes.shape), shaped(maps, frames * bins, all_codes.shape)
    whole_scene, results = (
        shaped(maps, 2 * frames * bins, (4, rows, columns)),
        shaped(maps, (2 * frames + 4) * bins, (5, bins)),
    )
    for end in range(columns, maps.size + 1, columns):
        store(maps, end - LANES, splat(np.float32(0)))
    _bin_residuals(values, weights, median, depth, work, means, totals, whole_scene)
    _bin_scene(values, weights, median, depth, whole_scene)
    flat_means, flat_totals = shaped(means, 0, (frames, bins)), shaped(totals, 0, (frames, bins))
    for start in range(0, bins, RUN):
        sort_run(flat_means, flat_totals, start, min(RUN, bins - start), pairs, ordered, results)
    _compare_bins(flat_means, flat_totals, inverse_gains, whole_scene[LEVEL], results[MEDIAN], all_codes)
    _keep_bins(all_codes, whole_scene, unit, codes, scene)
