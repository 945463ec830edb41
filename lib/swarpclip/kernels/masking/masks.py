"""Loops over a frame's mask: a uint8 canvas that is 0 where the frame is kept. Painting keeps the higher value."""

import math

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, bits, item, load, ramp, store, where


@inline
def _count(cover: Integers, x: int, across: int, lefts: int, change: int, needed: int) -> int:
    """Change the count of the boxes that hold column x. Not 0 if a box there then has what is needed."""
    end, full = min(x + 1, lefts), 0
    for left in range(max(x - across + 1, 0), end, LANES):
        counts = load(cover, left)
        counts = where(ramp() < end - left, counts + change, counts)
        store(cover, left, counts)
        full |= bits(counts >= needed)
    return full


@kernel
def slide(xs: Integers, ys: Integers, side: int, needed: int, value: int, work: Integers, canvas: Array) -> None:
    """Paint every square that holds `needed` of the points, which are sorted by y. `work` is (2, width + 8) zeros."""
    height, width = canvas.shape
    across, down = min(side, width), min(side, height)
    cover, painted = work[0], work[1]  # Points in the box at each left edge; rows done in each column.
    lefts, entered, left_behind, done = width - across + 1, 0, 0, 0
    for top in range(height - down + 1):
        possible = done  # A box can only be full if one was in the row before, or has just become so.
        while entered < ys.size and item(ys, entered) < top + down:
            possible |= _count(cover, item(xs, entered), across, lefts, 1, needed)
            entered += 1
        while left_behind < entered and item(ys, left_behind) < top:
            _count(cover, item(xs, left_behind), across, lefts, -1, needed)
            left_behind += 1
        done = 0
        for start in range(0, lefts if possible else 0, LANES):
            full, left = bits(load(cover, start) >= needed), start
            while full:
                if full & 1:
                    for x in range(max(left, done), left + across):
                        for y in range(max(painted[x], top), top + down):
                            canvas[y, x] = max(canvas[y, x], value)
                        painted[x] = top + down
                    done = left + across
                full, left = full >> 1, left + 1


@kernel
def paint_discs(xs: Doubles, ys: Doubles, radius: float, value: int, canvas: Array) -> None:
    """Paint the pixels whose centres are within `radius` of a point."""
    height, width = canvas.shape
    for point in range(xs.size):
        x, y = item(xs, point), item(ys, point)
        if -radius <= x < width + radius and -radius <= y < height + radius:
            for row in range(max(math.ceil(y - radius), 0), min(math.floor(y + radius) + 1, height)):
                half = math.sqrt(max(radius * radius - (row - y) * (row - y), 0.0))
                for column in range(max(math.ceil(x - half), 0), min(math.floor(x + half) + 1, width)):
                    canvas[row, column] = max(canvas[row, column], value)


@kernel
def touches(xs: Doubles, ys: Doubles, taps: int, canvas: Array, out: Array) -> None:
    """Whether an interpolation kernel of up to 8 `taps` at each point meets paint. Reads 8 bytes past the canvas."""
    height, width = canvas.shape
    for point in range(xs.size):
        x, y, found = item(xs, point) + 1 - taps / 2, item(ys, point) + 1 - taps / 2, 0
        if 0 <= x < width - taps + 1 and 0 <= y < height - taps + 1:
            for row in range(int(y), int(y) + taps):
                found |= bits(load(canvas, row * width + int(x)) > 0)
        out[point] = found & ((1 << taps) - 1) != 0


@inline
def _root(parents: Integers, point: int) -> int:
    while parents[point] != point:
        parents[point] = parents[parents[point]]
        point = parents[point]
    return point


@kernel
def link(places: Integers, kinds: Array, width: int, out: Integers) -> None:
    """Number the groups of touching points of one kind from 1. `places` are rising flat indices.

    Meanwhile `out` holds an earlier point of the same group, or the point itself.
    """
    above = count = 0
    for point in range(places.size):
        out[point], (y, x) = point, divmod(places[point], width)
        while places[above] < places[point] - width - 1:
            above += 1
        for step in range(4):
            other = above + step if step < 3 else point - 1
            if 0 <= other < point and kinds[other] == kinds[point]:
                offset = places[other] - y * width
                column = offset + width if offset < 0 else offset
                if column >= 0 and abs(column - x) <= 1:
                    one, two = _root(out, point), _root(out, other)
                    out[max(one, two)] = min(one, two)
    for point in range(places.size):
        count += out[point] == point
        out[point] = count if out[point] == point else out[out[point]]
