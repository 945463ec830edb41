"""What lies under the interpolation kernel of each output pixel: variances, and flags.

`x` and `y` are the positions of sub-samples, of which each output pixel has `block`. Arrays of the frame start at the
pixel `corner`. `origin` is added to a position before it is rounded down to the first pixel under the kernel.
"""

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import kernel
from swarpclip.jit.lanes import LANES, fma, item, load, splat, store, total

VARIANCE, SQUARES, AREA, SAMPLES = range(4)  # Planes of the result.
_AHEAD = 8  # Pixels added to a position, so that truncation rounds it down.


@kernel
def sum_variances(
    x: Doubles,
    y: Doubles,
    limits: Doubles,
    origin: Doubles,
    corner: tuple[int, int],
    block: tuple[int, int],
    rows: int,
    coefficients: Image,
    variance: Image,
    least_weight: Image,
    areas: Image,
    shares: Image,
    starts: Integers,
    out: Image,
) -> None:
    """With k the share of a frame's pixel in an output pixel, store the sums of k^2 variance and of k^2.

    `coefficients` is [axis, phase, tap], for a kernel `rows` high. `areas` is a coarse map of the frame within
    `limits`. `shares` is zeros, like `variance` with a row to spare, and `starts` has room for one block.
    """
    stride, phases = variance.shape[1], coefficients.shape[1]
    for row in range(out.shape[1]):
        for column in range(out.shape[2]):
            count, area = 0, np.float32(0)
            for j in range(row * block[1], (row + 1) * block[1]):
                for i in range(column * block[0], (column + 1) * block[0]):
                    u, v = x[j, i], y[j, i]
                    if not (u >= limits[0] and u < limits[2] and v >= limits[1] and v < limits[3]):
                        continue
                    px, py = int(u + origin[0] + _AHEAD) - _AHEAD, int(v + origin[1] + _AHEAD) - _AHEAD
                    start = (py - corner[1]) * stride + px - corner[0]
                    if item(least_weight, start) > 0:
                        across = load(coefficients, int((u + origin[0] - px) * (phases - 1) + 0.5) * LANES)
                        down = (phases + int((v + origin[1] - py) * (phases - 1) + 0.5)) * LANES
                        for tap in range(rows):
                            at = start + tap * stride
                            store(shares, at, fma(across, item(coefficients, down + tap), load(shares, at)))
                        area = areas[
                            int((v - limits[1]) / (limits[3] - limits[1]) * (areas.shape[0] - 1) + 0.5),
                            int((u - limits[0]) / (limits[2] - limits[0]) * (areas.shape[1] - 1) + 0.5),
                        ]
                        starts[count] = start
                        count += 1
            weighted = squares = splat(np.float32(0))
            for sample in range(count):
                for tap in range(rows):
                    at = starts[sample] + tap * stride
                    square = load(shares, at) * load(shares, at)
                    weighted, squares = fma(square, load(variance, at), weighted), squares + square
                    store(shares, at, splat(np.float32(0)))
            if count:
                out[VARIANCE, row, column] = total(weighted) / (count * count)
                out[SQUARES, row, column] = total(squares) / (count * count)
                out[AREA, row, column], out[SAMPLES, row, column] = area, count


@kernel
def join_bits(
    x: Doubles,
    y: Doubles,
    limits: Doubles,
    origin: Doubles,
    corner: tuple[int, int],
    block: tuple[int, int],
    bits: Integers,
    out: Integers,
) -> None:
    """Add to `out`, by OR, the `bits` of the pixel that each position within `limits` is rounded down to."""
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            for j in range(row * block[1], (row + 1) * block[1]):
                for i in range(column * block[0], (column + 1) * block[0]):
                    u, v = x[j, i], y[j, i]
                    if u >= limits[0] and u < limits[2] and v >= limits[1] and v < limits[3]:
                        px, py = int(u + origin[0] + _AHEAD) - _AHEAD, int(v + origin[1] + _AHEAD) - _AHEAD
                        out[row, column] |= bits[py - corner[1], px - corner[0]]
