"""Loops over a frame's binned maps."""

import math

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, Lanes, fma, item, load, splat, store, transpose
from swarpclip.jit.system import shaped

BLOCK = 4 * LANES  # Two blocks are summed at once, which hides the time that each addition takes.


@inline
def _put(out: Image, at: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    store(out, at, a)
    store(out, at + LANES, b)
    store(out, at + 2 * LANES, c)
    store(out, at + 3 * LANES, d)


@inline
def _filter(source: Image, first: int, stride: int, taps: Image, width: int, out: Image, at: int) -> None:
    """The last blocks of a row overlap, so that nothing beyond it is touched."""
    for column in range(0, width, 2 * BLOCK):
        x, far = min(column, width - BLOCK), min(column + BLOCK, width - BLOCK)
        a = b = c = d = e = f = g = h = splat(np.float32(0))
        for tap in range(taps.size):
            weight, one, two = item(taps, tap), first + tap * stride + x, first + tap * stride + far
            a, b = fma(load(source, one), weight, a), fma(load(source, one + LANES), weight, b)
            c, d = fma(load(source, one + 2 * LANES), weight, c), fma(load(source, one + 3 * LANES), weight, d)
            e, f = fma(load(source, two), weight, e), fma(load(source, two + LANES), weight, f)
            g, h = fma(load(source, two + 2 * LANES), weight, g), fma(load(source, two + 3 * LANES), weight, h)
        _put(out, at + x, a, b, c, d)
        _put(out, at + far, e, f, g, h)


@kernel
def smooth(image: Image, taps: Image, line: Image, out: Image) -> None:
    """Convolve both axes with an odd number of taps, taking 0 beyond the edges.

    Rows have BLOCK values or more. `line` is width + taps zeros.
    """
    (height, width), reach = image.shape, taps.size // 2
    for y in range(height):
        low, high = max(reach - y, 0), min(taps.size, height + reach - y)
        _filter(image, (y - reach + low) * width, width, shaped(taps, low, (high - low,)), width, line, reach)
        _filter(line, 0, 1, taps, width, out, y * width)


@inline
def _extreme(source: Array, first: int, stride: int, count: int, least: bool, out: Array) -> None:
    """Of `count` runs of values, which start `stride` apart."""
    run = shaped(source, first, out.shape)
    for x in range(out.size):
        out[x] = run[x]
    for step in range(1, count):
        run = shaped(source, first + step * stride, out.shape)
        for x in range(out.size if least else 0):
            out[x] = run[x] if run[x] < out[x] else out[x]
        for x in range(0 if least else out.size):
            out[x] = run[x] if run[x] > out[x] else out[x]


@kernel
def widen(image: Array, reach: int, least: bool, line: Array, out: Array) -> None:
    """The largest or `least` value within `reach` along each axis. `line` holds width + 2 x reach values."""
    height, width = image.shape
    for y in range(height):
        top, end = max(y - reach, 0), min(y + reach + 1, height)
        _extreme(image, top * width, width, end - top, least, shaped(line, reach, (width,)))
        for x in range(reach):
            line[x], line[reach + width + x] = line[reach], line[reach + width - 1]
        _extreme(line, 0, 1, 2 * reach + 1, least, shaped(out, y * width, (width,)))


@kernel
def turn(image: Image, out: Image) -> None:
    """Transpose an image of at least 8 x 8 values."""
    height, width = image.shape
    for left in range(0, width, LANES):
        for top in range(0, height, LANES):
            x, y = min(left, width - LANES), min(top, height - LANES)
            at = y * width + x
            a, b, c = load(image, at), load(image, at + width), load(image, at + 2 * width)
            d, e, f = load(image, at + 3 * width), load(image, at + 4 * width), load(image, at + 5 * width)
            columns = transpose((a, b, c, d, e, f, load(image, at + 6 * width), load(image, at + 7 * width)))
            for column in range(LANES):
                store(out, (x + column) * height + y, columns[column])


@kernel
def spread(rows: Integers, columns: Integers, heights: Image, pattern: Image, floor: float, out: Image) -> None:
    """Raise `out` to height x pattern around each point.

    The pattern has the rows dy, dx and share, with falling shares. It is followed while it exceeds `floor`.
    """
    for point in range(rows.size):
        for entry in range(pattern.shape[1]):
            value = item(heights, point) * pattern[2, entry]
            if value <= floor:
                break
            y, x = item(rows, point) + int(pattern[0, entry]), item(columns, point) + int(pattern[1, entry])
            if 0 <= y < out.shape[0] and 0 <= x < out.shape[1]:
                out[y, x] = max(out[y, x], value)


@kernel
def along(signal: Image, weight: Image, offset: float, slope: float, reach: float, first: int, out: Doubles) -> None:
    """For rows from `first` on: sums of signal x k and weight x k^2, for a bump k on column = offset + slope x row."""
    width, scale = signal.shape[1], 1 / reach
    for step in range(out.shape[1]):
        row = first + step
        centre, found, expected = offset + slope * row, 0.0, 0.0
        for column in range(max(math.ceil(centre - reach), 0), min(math.floor(centre + reach) + 1, width)):
            bump = 1 - ((column - centre) * scale) * ((column - centre) * scale)
            found += item(signal, row * width + column) * bump * bump
            expected += item(weight, row * width + column) * (bump * bump) * (bump * bump)
        out[0, step], out[1, step] = found, expected
