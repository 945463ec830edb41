"""Drizzle: the exact area that each output pixel shares with the square drops of a frame's pixels.

On the frame an output pixel is a parallelogram. Within one column of drops, its area above a level is the sum over its
edges of the area between the edge and that level (Green's theorem), and an overlap is a difference of two such areas.
"""

import numpy as np

from swarpclip.arrays import Doubles, Image
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import (
    LANES,
    Lanes,
    bits,
    convert,
    fma,
    gather,
    lane,
    load,
    maximum,
    minimum,
    ramp,
    splat,
    store,
    where,
)

Side = tuple[Lanes, Lanes, Lanes, Lanes]  # Its run (not negative), rise, 1 / run and run / (2 |rise|).
Piece = tuple[Lanes, Lanes, Lanes, Lanes]  # Of an edge: its run, height, top and run / (2 height).

_TINY = 1e-20  # Stands in for a run or rise of 0.
_SLIVER = 1e-5  # Of the largest overlap that a drop can have. Less is the rounding of float32.


@inline
def _side(run: Lanes, rise: Lanes) -> Side:
    return (
        abs(run),
        where(run < 0, 0 - rise, rise),
        1 / maximum(abs(run), _TINY),
        abs(run) / maximum(2 * abs(rise), _TINY),
    )


@inline
def _piece(side: Side, x: Lanes, y: Lanes, left: Lanes, right: Lanes) -> Piece:
    """The part between `left` and `right` of the edge that starts at (x, y)."""
    run, rise, per_run, bend = side
    start = minimum(maximum((left - x) * per_run, 0), 1)
    end = minimum(maximum((right - x) * per_run, 0), 1)
    return (end - start) * run, (end - start) * abs(rise), fma(where(rise > 0, end, start), rise, y), bend


@inline
def _under(piece: Piece, level: Lanes) -> Lanes:
    """The area under a piece and above a level: a rectangle, and a triangle on it."""
    run, height, top, bend = piece
    whole = maximum(top - level, 0)
    triangle = minimum(whole, height)
    return fma(bend * triangle, triangle, run * (whole - triangle))


@inline
def _above(edges: tuple[Piece, Piece, Piece, Piece], level: Lanes) -> Lanes:
    return abs(
        (_under(edges[0], level) + _under(edges[1], level)) - (_under(edges[2], level) + _under(edges[3], level))
    )


@inline
def _step(positions: Doubles, at: int, stride: int) -> tuple[Lanes, Lanes]:
    """The first and second difference of a coordinate between neighbouring output pixels."""
    before, here, after = load(positions, at - stride), load(positions, at), load(positions, at + stride)
    return convert(after - before, np.float32) * 0.5, abs(convert((after - here) - (here - before), np.float32))


@inline
def _first(centre: Lanes, reach: Lanes, length: int, usable: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The first pixel within `reach` of a centre, its place from that centre, and whether there is one."""
    low = centre - convert(reach, np.float64)
    usable = usable & (low < length - 1) & (centre + convert(reach, np.float64) > 0)
    pixel = convert(where(usable, maximum(low + 1, 0), 0), np.int32)
    return pixel, convert(convert(pixel, np.float64) - where(usable, centre, 0), np.float32), usable


@inline
def _fetch(image: Image, weight: Image, index: Lanes, inside: Lanes) -> tuple[Lanes, Lanes]:
    leader = lane(index, 0)
    if bits(inside & (index == ramp() + leader)) == 255:
        return load(image, leader), load(weight, leader)
    safe = where(inside, index, 0)
    return gather(image, safe), where(inside, gather(weight, safe), 0)


@inline
def _collect(
    a: Side,
    b: Side,
    x: Lanes,
    y: Lanes,
    smooth: Lanes,
    image: Image,
    weight: Image,
    width: int,
    half: float,
    squared: bool,
) -> tuple[Lanes, Lanes, Lanes]:
    """Over the good drops that a parallelogram around (x, y) meets: the sums of area, area x value, area x weight."""
    across, down = 0.5 * (a[0] + b[0]), 0.5 * (abs(a[1]) + abs(b[1]))
    column, dx, usable = _first(x, across + half, width, smooth)
    first_row, first_dy, usable = _first(y, down + half, image.shape[0], usable)
    x0, y0 = 0 - across, -0.5 * (a[1] + b[1])
    areas = values = weights = splat(np.float32(0))
    in_column = usable & (dx - half < across)
    while bits(in_column):
        left, right = dx - half, dx + half
        edges = (
            _piece(a, x0, y0, left, right),
            _piece(b, x0 + a[0], y0 + a[1], left, right),
            _piece(b, x0, y0, left, right),
            _piece(a, x0 + b[0], y0 + b[1], left, right),
        )
        row, dy = first_row, first_dy
        lower = _above(edges, dy - half)
        inside = in_column & (dy - half < down)
        while bits(inside):
            upper = _above(edges, dy + half)
            value, own = _fetch(image, weight, row * image.shape[1] + column, inside)
            area = where(own > 0, maximum(lower - upper, 0), 0)
            value = value * area if squared else value
            areas, values, weights = areas + area, fma(area, value, values), fma(area, own, weights)
            row, dy = row + 1, dy + 1
            inside = inside & (dy - half < down) & (row < image.shape[0])
            lower = _above(edges, dy - half) if half < 0.5 and bits(inside) else upper
        column, dx = column + 1, dx + 1
        in_column = in_column & (dx - half < across) & (column < width)
    return areas, values, weights


@kernel
def drizzle(
    x: Doubles,
    y: Doubles,
    image: Image,
    weight: Image,
    held: tuple[int, int, int],
    pixfrac: float,
    full: float,
    squared: bool,
    values: Image,
    weights: Image,
    first: int,
) -> None:
    """Average an image, whose first pixel and width are `held`, over output pixels. Drops have the side `pixfrac`.

    `x` and `y` are the pixels' centres on the frame, with a border of one row and of eight columns. Results go to
    `values` and `weights` from flat index `first`; an overlap of area `full` carries a drop's whole weight.
    With `squared`, each value counts by the square of its overlap, as a variance does.
    """
    stride = x.shape[1]
    for row in range(x.shape[0] - 2):
        for column in range(0, stride - 2 * LANES, LANES):
            at, target = (row + 1) * stride + column + LANES, first + row * values.shape[1] + column
            (ax, bend_ax), (ay, bend_ay) = _step(x, at, 1), _step(y, at, 1)
            (bx, bend_bx), (by, bend_by) = _step(x, at, stride), _step(y, at, stride)
            # Across a cut of the projection, or beside a position that is NaN, a pixel has no shape.
            smooth = 4 * (bend_ax + bend_ay + bend_bx + bend_by) < abs(ax) + abs(ay) + abs(bx) + abs(by)
            a, b = _side(ax, ay), _side(bx, by)
            u, v = load(x, at) - held[0], load(y, at) - held[1]
            areas, sums, shares = _collect(a, b, u, v, smooth, image, weight, held[2], 0.5 * pixfrac, squared)
            reached = areas > _SLIVER * full
            store(values, target, where(reached, sums / maximum(areas, _TINY), 0))
            store(weights, target, where(reached, shares * (1 / full), 0))
