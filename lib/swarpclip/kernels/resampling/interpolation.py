"""Separable interpolation of up to 8 x 8 pixels, eight output pixels at a time."""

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
    load,
    prefetch,
    ramp,
    splat,
    store,
    transpose,
    where,
)

Taps = tuple[int, ...]

RUN = 64  # Output pixels whose coefficients are computed together.
SLOT = 16 * LANES  # Room for the coefficients of eight pixels: up to eight for x, then for y.
SNAP = 2e-8  # A position this close to a pixel centre is on it.


@inline
def _series(terms: Image, first: int, square: Lanes) -> Lanes:
    result = fma(square, item(terms, first + 3), item(terms, first + 2))
    return fma(fma(result, square, item(terms, first + 1)), square, item(terms, first))


@inline
def rounding_shift(taps: Taps) -> float:
    """What is added to a position before it is rounded down to a pixel."""
    return 0.5 - SNAP if len(taps) == 1 else SNAP


@inline
def split_position(position: Lanes, taps: Taps, out: Image, at: int) -> Lanes:
    """The pixel that the taps are counted from. The fraction past it is stored where the coefficients will be."""
    pixel = convert(position, np.int32)
    f = convert(position - convert(pixel, np.float64), np.float32) - SNAP
    store(out, at, where(f < SNAP, 0, f) if len(taps) > 1 else splat(np.float32(1)))
    return pixel


@inline
def fill_coefficients(terms: Image, taps: Taps, out: Image, at: int) -> None:
    """Replace what `split_position` stored by the coefficient of each tap."""
    f, count = load(out, at), len(taps)
    t = f - 0.5
    square, bump = t * t, f * (1 - f)
    for tap in range(count // 2):
        even, odd = _series(terms, 8 * tap, square), _series(terms, 8 * tap + 4, square) * t
        left, right = bump * (even + odd), bump * (even - odd)
        if tap == count // 2 - 1:
            left, right = left + (1 - f), right + f
        store(out, at + tap * LANES, left)
        store(out, at + (count - 1 - tap) * LANES, right)


@inline
def _down_one(image: Image, start: int, coefficients: Image, at: int, down: Taps) -> Lanes:
    """Eight neighbouring columns, summed with the coefficients in y of one output pixel."""
    column = splat(np.float32(0))
    for tap in range(len(down)):
        column = fma(load(image, start + tap * image.shape[1]), item(coefficients, at + tap * LANES), column)
    return column


@inline
def sum_scattered(
    image: Image, starts: Integers, i: int, coefficients: Image, at: int, across: Taps, down: Taps
) -> Lanes:
    y = at + SLOT // 2
    columns = transpose(
        (
            _down_one(image, item(starts, i), coefficients, y, down),
            _down_one(image, item(starts, i + 1), coefficients, y + 1, down),
            _down_one(image, item(starts, i + 2), coefficients, y + 2, down),
            _down_one(image, item(starts, i + 3), coefficients, y + 3, down),
            _down_one(image, item(starts, i + 4), coefficients, y + 4, down),
            _down_one(image, item(starts, i + 5), coefficients, y + 5, down),
            _down_one(image, item(starts, i + 6), coefficients, y + 6, down),
            _down_one(image, item(starts, i + 7), coefficients, y + 7, down),
        )
    )
    value = splat(np.float32(0))
    for tap in range(len(across)):
        value = fma(columns[tap], load(coefficients, at + tap * LANES), value)
    return value


@inline
def sum_in_a_row(image: Image, start: int, coefficients: Image, at: int, across: Taps, down: Taps) -> Lanes:
    """The same sums in the same order, for footprints that start at consecutive pixels."""
    value = splat(np.float32(0))
    for x in range(len(across)):
        column = splat(np.float32(0))
        for y in range(len(down)):
            pixels = load(image, start + y * image.shape[1] + x)
            column = fma(pixels, load(coefficients, at + SLOT // 2 + y * LANES), column)
        value = fma(column, load(coefficients, at + x * LANES), value)
    return value


@kernel
def interpolate(
    x: Doubles,
    y: Doubles,
    limits: Doubles,
    image: Image,
    least_weight: Image,
    corner: tuple[int, int],
    across: Taps,
    down: Taps,
    terms: Image,
    coefficients: Image,
    starts: Integers,
    values: Image,
    weights: Image,
    first: int,
) -> None:
    """Sample an image, whose first pixel is `corner`, at the positions inside `limits` (x0, y0, x1, y1).

    Results go to `values` and `weights` from flat index `first`, and are 0 elsewhere. `terms` holds each axis's
    polynomials (`stacking.resample.Filter`); `coefficients` and `starts` are work space for RUN pixels.
    """
    width, stride = x.shape[1], image.shape[1]
    x0, y0, x1, y1 = limits[0], limits[1], limits[2], limits[3]
    shift_x, shift_y = rounding_shift(across), rounding_shift(down)
    for row in range(x.shape[0]):
        for column in range(0, width, RUN):
            count, source = min(RUN, width - column), row * width + column
            for i in range(0, count, LANES):
                xs, ys = load(x, source + i), load(y, source + i)
                inside = (xs >= x0) & (xs < x1) & (ys >= y0) & (ys < y1)
                start = ramp() * 0 - 1
                if bits(inside):
                    at = i // LANES * SLOT
                    px = split_position(where(inside, xs + shift_x, 0), across, coefficients, at)
                    py = split_position(where(inside, ys + shift_y, 0), down, coefficients, at + SLOT // 2)
                    start = where(inside, (py + (down[0] - corner[1])) * stride + (px + (across[0] - corner[0])), -1)
                store(starts, i, start)
            # Short loops, whose turns do not wait for each other, keep more of the processor busy than one long one.
            for at in range(0, count // LANES * SLOT, SLOT):
                fill_coefficients(terms[0], across, coefficients, at)
            for at in range(SLOT // 2, count // LANES * SLOT, SLOT):
                fill_coefficients(terms[1], down, coefficients, at)
            target = first + row * values.shape[1] + column
            for i in range(0, count, LANES):
                start, leader, at = load(starts, i), item(starts, i), i // LANES * SLOT
                inside = start >= 0
                prefetch(image, leader + (len(down) + 1) * stride)
                prefetch(least_weight, leader + 2 * stride)
                value = weight = splat(np.float32(0))
                if bits((start == ramp() + leader) & inside) == 255:
                    value, weight = (
                        sum_in_a_row(image, leader, coefficients, at, across, down),
                        load(least_weight, leader),
                    )
                elif bits(inside):
                    start = where(inside, start, 0)
                    store(starts, i, start)
                    value = sum_scattered(image, starts, i, coefficients, at, across, down)
                    weight = where(inside, gather(least_weight, start), 0)
                store(values, target + i, where(weight > 0, value, 0))
                store(weights, target + i, weight)
