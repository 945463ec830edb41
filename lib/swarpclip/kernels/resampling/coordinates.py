"""Positions of output pixels on a frame, interpolated from a lattice."""

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, convert, fma, item, lane, load, maximum, minimum, ramp, splat, store, where

Cubic = tuple[float, float, float, float]


@inline
def _cubic(before: float, start: float, end: float, after: float) -> Cubic:
    """Coefficients, lowest power first, of the cubic through values at -1, 0, 1 and 2."""
    curve = 0.5 * (before + end) - start
    twist = (after - before) * (1 / 6) + 0.5 * (start - end)
    return start, end - start - curve - twist, curve, twist


@inline
def _between_rows(nodes: Doubles, first: int, stride: int, t: float) -> float:
    a, b, c, d = _cubic(
        item(nodes, first),
        item(nodes, first + stride),
        item(nodes, first + 2 * stride),
        item(nodes, first + 3 * stride),
    )
    return a + t * (b + t * (c + t * d))


@kernel
def expand(nodes: Doubles, step: int, corner: tuple[int, int], out: Doubles) -> None:
    """Bicubic interpolation at each pixel of `out`.

    Node (1, 1) is pixel (0, 0) and nodes are `step` apart; out[0, 0] is pixel `corner`. The step, the corner's x and
    the width of `out` are multiples of 8.
    """
    stride, width, scale = nodes.shape[1], out.shape[1], 1.0 / step
    offsets = convert(ramp(), np.float64)
    for row in range(out.shape[0]):
        cell_y, within_y = divmod(corner[1] + row, step)
        t = within_y * scale
        cell_x, within_x = divmod(corner[0], step)
        first = cell_y * stride + cell_x
        n1, n2 = _between_rows(nodes, first, stride, t), _between_rows(nodes, first + 1, stride, t)
        n3, column = _between_rows(nodes, first + 2, stride, t), 0
        while column < width:
            n0, n1, n2, n3 = n1, n2, n3, _between_rows(nodes, first + 3, stride, t)
            a, b, c, d = _cubic(n0, n1, n2, n3)
            while within_x < step and column < width:
                s = (offsets + within_x) * scale
                store(out, row * width + column, fma(fma(fma(s, d, c), s, b), s, a))
                within_x, column = within_x + LANES, column + LANES
            first, within_x = first + 1, 0


@inline
def _patch(nodes: Doubles, first: int, stride: int, s: float, t: float) -> float:
    a, b, c, d = _cubic(
        _between_rows(nodes, first, stride, t),
        _between_rows(nodes, first + 1, stride, t),
        _between_rows(nodes, first + 2, stride, t),
        _between_rows(nodes, first + 3, stride, t),
    )
    return a + s * (b + s * (c + s * d))


@kernel
def sample(nodes: Doubles, step: int, xs: Doubles, ys: Doubles, out: Doubles) -> None:
    """What `expand` gives, for two planes of `nodes` at any points; the outer cells extend beyond the edges."""
    _, rows, columns = nodes.shape
    scale = 1.0 / step
    for point in range(xs.size):
        u, v = item(xs, point) * scale, item(ys, point) * scale
        i = int(min(u, columns - 4.0)) if u > 0 else 0
        j = int(min(v, rows - 4.0)) if v > 0 else 0
        out[0, point] = _patch(nodes, j * columns + i, columns, u - i, v - j)
        out[1, point] = _patch(nodes, (rows + j) * columns + i, columns, u - i, v - j)


@kernel
def extremes(x: Doubles, y: Doubles, limits: Doubles, out: Doubles) -> None:
    """The least x and y, then the greatest, of the positions inside `limits` (x0, y0, x1, y1); infinite if none."""
    low_x, low_y, high_x, high_y = splat(np.inf), splat(np.inf), splat(-np.inf), splat(-np.inf)
    x0, y0, x1, y1 = limits[0], limits[1], limits[2], limits[3]
    for index in range(0, x.size, LANES):
        xs, ys = load(x, index), load(y, index)
        inside = (xs >= x0) & (xs < x1) & (ys >= y0) & (ys < y1)
        xs, ys = where(inside, xs, np.nan), where(inside, ys, np.nan)
        low_x, low_y, high_x, high_y = minimum(xs, low_x), minimum(ys, low_y), maximum(xs, high_x), maximum(ys, high_y)
    out[0], out[1], out[2], out[3] = np.inf, np.inf, -np.inf, -np.inf
    for index in range(LANES):
        out[0], out[1] = min(out[0], lane(low_x, index)), min(out[1], lane(low_y, index))
        out[2], out[3] = max(out[2], lane(high_x, index)), max(out[3], lane(high_y, index))
