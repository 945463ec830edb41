"""Loops over a frame's mask: a uint8 canvas that is 0 where the frame is kept. Painting keeps the higher value."""

import math

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, bits, item, load


@inline
def _count(cover: Integers, x: int, across: int, lefts: int, change: int) -> None:
    for left in range(max(x - across + 1, 0), min(x + 1, lefts)):
        cover[left] += change


@kernel
def slide(xs: Integers, ys: Integers, side: int, needed: int, value: int, work: Integers, canvas: Array) -> None:
    """Paint every square that holds `needed` of the points, which are sorted by y. `work` is (2, width + 8) zeros."""
    height, width = canvas.shape
    across, down = min(side, width), min(side, height)
    cover, painted = work[0], work[1]  # Points in the box at each left edge; rows done in each column.
    lefts, entered, left_behind = width - across + 1, 0, 0
    for top in range(height - down + 1):
        while entered < ys.size and item(ys, entered) < top + down:
            _count(cover, item(xs, entered), across, lefts, 1)
            entered += 1
        while left_behind < entered and item(ys, left_behind) < top:
            _count(cover, item(xs, left_behind), across, lefts, -1)
            left_behind += 1
        done = 0
        for start in range(0, lefts if entered - left_behind >= needed else 0, LANES):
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


@kernel
def label(kinds: Array, labels: Integers, pending: Integers) -> int:
    """Number the groups of equal, non-zero, touching values from 1. `pending` has room for every such value."""
    height, width = kinds.shape
    count = 0
    for start in range(kinds.size):
        kind = item(kinds, start)
        if kind == 0 or item(labels, start) != 0:
            continue
        count, pending[0], waiting = count + 1, start, 1
        labels[start // width, start % width] = count
        while waiting:
            waiting -= 1
            y, x = divmod(pending[waiting], width)
            for row in range(max(y - 1, 0), min(y + 2, height)):
                for column in range(max(x - 1, 0), min(x + 2, width)):
                    if kinds[row, column] == kind and labels[row, column] == 0:
                        labels[row, column], pending[waiting] = count, row * width + column
                        waiting += 1
    return count
