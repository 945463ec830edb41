"""Loops over a frame's binned maps."""

import math

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, fma, item, load, splat, store

BLOCK = 4 * LANES  # Four sums at once hide the time that each addition takes.


@inline
def _filter(source: Image, first: int, stride: int, taps: Image, low: int, high: int, out: Image, at: int) -> None:
    a = b = c = d = splat(np.float32(0))
    for tap in range(low, high):
        weight, start = item(taps, tap), first + tap * stride
        a, b = fma(load(source, start), weight, a), fma(load(source, start + LANES), weight, b)
        c, d = fma(load(source, start + 2 * LANES), weight, c), fma(load(source, start + 3 * LANES), weight, d)
    store(out, at, a)
    store(out, at + LANES, b)
    store(out, at + 2 * LANES, c)
    store(out, at + 3 * LANES, d)


@kernel
def smooth(image: Image, taps: Image, line: Image, out: Image) -> None:
    """Convolve both axes with an odd number of taps, taking 0 beyond the edges.

    `image` and `out` are read and written up to BLOCK values past their ends. `line` is width + taps + BLOCK zeros.
    """
    (height, width), reach = image.shape, taps.size // 2
    for y in range(height):
        low, high = max(reach - y, 0), min(taps.size, height + reach - y)
        for x in range(0, width, BLOCK):
            _filter(image, (y - reach) * width + x, width, taps, low, high, line, reach + x)
        for x in range(reach + width, line.size):
            line[x] = 0
        for x in range(0, width, BLOCK):
            _filter(line, x, 1, taps, 0, taps.size, out, y * width + x)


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
