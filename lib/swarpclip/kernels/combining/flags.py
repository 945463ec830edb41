"""The flags of a tile, gathered frame by frame in three planes of int32."""

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, Lanes, convert, gather, load, ramp, store, where
from swarpclip.kernels.resampling.interpolation import SNAP, Taps, rounding_shift

NO_DATA, SHALLOW, SATURATED, CLIPPED, MASKED, BAD, EDGE, INTERPOLATED, INEXACT_PSF = (1 << bit for bit in range(9))
FIRST_INPUT_BIT = 16  # Where bit 0 of the frames' own flags goes.
OURS, THEIRS, DEPTH = range(3)  # The planes. Until they are finished, the bit of NO_DATA says that there is data.


@inline
def _spread_causes(
    values: Image, weights: Image, mask: Image, level: float, across: Taps, down: Taps, out: Integers
) -> None:
    """Store the causes in each rectangle of the kernel's size at its first pixel."""
    stride, none = values.shape[1], ramp() * 0
    for y in range(values.shape[0]):
        for at in range(y * stride, (y + 1) * stride, LANES):
            causes = where(load(weights, at) > 0, where(load(values, at) >= level, none + SATURATED, none), none + BAD)
            store(out, at, where(load(mask, at) > 0, causes, causes + MASKED) if mask.size else causes)
        for at in range(y * stride, (y + 1) * stride, LANES):
            causes = load(out, at)
            for tap in range(1, len(across)):
                causes = causes | load(out, at + tap)
            store(out, at, causes)
        first = (y - len(down) + 1) * stride
        for at in range(max(first, 0), first + stride, LANES):
            causes = load(out, at)
            for tap in range(1, len(down)):
                causes = causes | load(out, at + tap * stride)
            store(out, at, causes)


@inline
def _within(xs: Lanes, ys: Lanes, box: tuple[float, float, float, float]) -> Lanes:
    return (xs >= box[0]) & (xs < box[2]) & (ys >= box[1]) & (ys < box[3])


@kernel
def add_flags(
    x: Doubles,
    y: Doubles,
    boxes: Doubles,
    values: Image,
    weights: Image,
    mask: Image,
    own: Integers,
    level: float,
    corner: tuple[int, int],
    across: Taps,
    down: Taps,
    work: Integers,
    used: Image,
    planes: Integers,
    first: int,
    width: int,
) -> None:
    """Add a frame's flags to `width` columns from flat index `first` on, where an output pixel is one sample of it.

    `boxes` bound the positions on the frame, those whose kernel is, and those clear of its rim. The frame's arrays
    start at the pixel `corner`, and `mask` and `own` may be empty. `work` is like `values`, which saturate at `level`.
    """
    _spread_causes(values, weights, mask, level, across, down, work)
    frame, whole = (
        (boxes[0, 0], boxes[0, 1], boxes[0, 2], boxes[0, 3]),
        (boxes[1, 0], boxes[1, 1], boxes[1, 2], boxes[1, 3]),
    )
    clear, stride, size, none = (
        (boxes[2, 0], boxes[2, 1], boxes[2, 2], boxes[2, 3]),
        values.shape[1],
        used.size,
        ramp() * 0,
    )
    shift_x, shift_y = rounding_shift(across), rounding_shift(down)
    for row in range(x.shape[0]):
        for column in range(0, width, LANES):
            xs, ys = load(x, row * x.shape[1] + column), load(y, row * x.shape[1] + column)
            here, wanted = first + row * used.shape[1] + column, ramp() < width - column
            on_frame, inside = _within(xs, ys, frame) & wanted, _within(xs, ys, whole) & wanted
            px, py = (
                convert(where(inside, xs + shift_x, 0), np.int32),
                convert(where(inside, ys + shift_y, 0), np.int32),
            )
            start = (py + (down[0] - corner[1])) * stride + (px + (across[0] - corner[0]))
            causes, in_use = where(inside, gather(work, where(inside, start, 0)), 0), (load(used, here) > 0) & wanted
            deep = in_use | (inside & ((causes & BAD) == 0))
            causes = where(in_use, causes | NO_DATA, causes & (MASKED | BAD))
            store(planes, here, load(planes, here) | where(on_frame & ~_within(xs, ys, clear), causes | EDGE, causes))
            store(planes, DEPTH * size + here, load(planes, DEPTH * size + here) + where(deep, none + 1, none))
            if own.size:
                px = convert(where(on_frame, xs + (0.5 - SNAP), 0), np.int32) - corner[0]
                py = convert(where(on_frame, ys + (0.5 - SNAP), 0), np.int32) - corner[1]
                theirs = where(on_frame, gather(own, where(on_frame, py * own.shape[1] + px, 0)), 0)
                store(planes, THEIRS * size + here, load(planes, THEIRS * size + here) | theirs)


@kernel
def finish_flags(planes: Integers, used: Image, depth: Image, out: Integers) -> None:
    """Join the planes. `used` and `depth` count the frames after and before the clip."""
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            flags = (planes[OURS, y, x] ^ NO_DATA) | CLIPPED * (used[y, x] < depth[y, x])
            flags |= SHALLOW * ((planes[DEPTH, y, x] > 0) & (planes[DEPTH, y, x] < 3))
            flags |= INEXACT_PSF * (flags >= SATURATED)
            out[y, x] = flags | (planes[THEIRS, y, x] & 0xFFFFFFFF) << FIRST_INPUT_BIT
