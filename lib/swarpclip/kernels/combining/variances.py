"""The variance that frames add to a stack, where an output pixel is one sample of each.

The kernel is then separable, so the sum of k^2 variance is an interpolation with squared coefficients.
"""

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, Lanes, bits, convert, fma, gather, item, load, maximum, ramp, splat, store, where
from swarpclip.kernels.resampling.interpolation import (
    RUN,
    SLOT,
    Taps,
    fill_coefficients,
    rounding_shift,
    split_position,
    sum_in_a_row,
    sum_scattered,
)

LEAST_SHARE = 0.25  # Of the sky's variance. A value far below the sky takes no more than the rest away.
FACTOR, PER_VALUE, EXCESS, CENTRAL_AREA = range(4)  # A frame's `facts`.
NORM, SOURCE, IN_PIXEL, IN_APERTURE = range(4)  # The planes of a tile's `sums`.


@kernel
def start_sums(weights: Image, skies: Doubles, level: Image, mean: bool, sums: Image) -> None:
    """NORM turns the layers' weights into their shares in `level`, and SOURCE is what their `skies` leave of it."""
    size = level.size
    for at in range(0, size, LANES):
        weight = sky = splat(0.0)
        for layer in range(skies.size):
            own = convert(load(weights, layer * size + at), np.float64)
            weight, sky = weight + own, fma(own, skies[layer], sky)
        inverse, value = where(weight > 0, 1 / weight, 0), convert(load(level, at), np.float64)
        store(sums, NORM * size + at, convert(inverse if mean else where(weight > 0, splat(1.0), 0), np.float32))
        store(sums, SOURCE * size + at, convert((value if mean else value * inverse) - sky * inverse, np.float32))
        store(sums, IN_PIXEL * size + at, splat(np.float32(0)))
        store(sums, IN_APERTURE * size + at, splat(np.float32(0)))


@inline
def _square(terms: Image, taps: Taps, coefficients: Image, at: int) -> Lanes:
    """Store the squares of the coefficients, and return their sum."""
    fill_coefficients(terms, taps, coefficients, at)
    squares = splat(np.float32(0))
    for tap in range(len(taps)):
        square = load(coefficients, at + tap * LANES) * load(coefficients, at + tap * LANES)
        store(coefficients, at + tap * LANES, square)
        squares = squares + square
    return squares


@kernel
def add_variances(
    x: Doubles,
    y: Doubles,
    limits: Doubles,
    variance: Image,
    corner: tuple[int, int],
    across: Taps,
    down: Taps,
    terms: Image,
    areas: Image,
    facts: Image,
    coefficients: Image,
    slots: Integers,
    lines: Image,
    used: Image,
    sums: Image,
    first: int,
) -> None:
    """Add a frame's part to the `sums`, from flat index `first` on, wherever it has the weight `used`.

    `variance` comes as weights, of which FACTOR is the variance at 1. `areas` is a coarse map of the frame within
    `limits`. `lines` is work space for two rows of RUN pixels; the rest is as for `interpolate`.
    """
    factor, per_value, excess, central_area = facts[FACTOR], facts[PER_VALUE], facts[EXCESS], facts[CENTRAL_AREA]
    for at in range(0, variance.size, LANES):
        store(variance, at, where(load(variance, at) > 0, factor / load(variance, at), 0))
    width, stride, size = x.shape[1], variance.shape[1], used.size
    x0, y0, x1, y1 = limits[0], limits[1], limits[2], limits[3]
    node_x, node_y = (areas.shape[1] - 1) / (x1 - x0), (areas.shape[0] - 1) / (y1 - y0)
    shift_x, shift_y = rounding_shift(across), rounding_shift(down)
    for row in range(x.shape[0]):
        for column in range(0, width, RUN):
            count, source, target = min(RUN, width - column), row * width + column, first + row * used.shape[1] + column
            for i in range(0, count, LANES):
                xs, ys, at = load(x, source + i), load(y, source + i), i // LANES * SLOT
                inside = (xs >= x0) & (xs < x1) & (ys >= y0) & (ys < y1)
                xs, ys = where(inside, xs, x0), where(inside, ys, y0)
                px = split_position(xs + shift_x, across, coefficients, at)
                py = split_position(ys + shift_y, down, coefficients, at + SLOT // 2)
                store(
                    slots, i, where(inside, (py + (down[0] - corner[1])) * stride + (px + (across[0] - corner[0])), -1)
                )
                node = convert((ys - y0) * node_y + 0.5, np.int32) * areas.shape[1]
                store(lines, RUN + i, gather(areas, node + convert((xs - x0) * node_x + 0.5, np.int32)))
            for i in range(0, count, LANES):
                store(lines, i, _square(terms[0], across, coefficients, i // LANES * SLOT))
            for i in range(0, count, LANES):
                store(lines, i, load(lines, i) * _square(terms[1], down, coefficients, i // LANES * SLOT + SLOT // 2))
            for i in range(0, count, LANES):
                start, leader, at, here = load(slots, i), item(slots, i), i // LANES * SLOT, target + i
                counts = (start >= 0) & (load(used, here) > 0)
                if not bits(counts):
                    continue
                if bits((start == ramp() + leader) & counts) == 255:
                    weighted = sum_in_a_row(variance, leader, coefficients, at, across, down)
                else:
                    store(slots, i, where(counts, start, 0))
                    weighted = sum_scattered(variance, slots, i, coefficients, at, across, down)
                squares, area = load(lines, i), load(lines, RUN + i)
                sky, share = weighted / squares, load(used, here) * load(sums, NORM * size + here)
                extra = load(sums, SOURCE * size + here) * per_value
                if central_area:
                    share, extra = share * (area / central_area), extra / (area / central_area)
                own = where(counts, maximum(sky + extra, sky * LEAST_SHARE) * share * share, 0)
                store(sums, IN_PIXEL * size + here, fma(own, squares, load(sums, IN_PIXEL * size + here)))
                store(sums, IN_APERTURE * size + here, fma(own, excess / area, load(sums, IN_APERTURE * size + here)))
