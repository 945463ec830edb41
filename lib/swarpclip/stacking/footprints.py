"""The frame's pixels under each output pixel, for what goes along with the values: variances and flags."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image
from swarpclip.geometry.lattice import fill_positions
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.stacking import drizzle
from swarpclip.stacking.resample import Filter, Resampling
from swarpclip.workspace import work_array

_PHASES = 1024
_MOST_PIXELS = 1 << 20  # Of sub-samples, and of the frame, that are held at once.


class Patch(NamedTuple):
    """A box of output pixels, the positions of its sub-samples, and the frame's pixels that they need."""

    box: Box
    x: Doubles
    y: Doubles
    window: Box

    def first_in(self, tile: Box) -> int:
        """The flat index of its first pixel in the arrays of a tile."""
        return (self.box.y0 - tile.y0) * whole_lanes(tile.width) + self.box.x0 - tile.x0


@functools.cache
def coefficients(kernel: Filter) -> Image:
    """As [axis, phase, tap], for phases from 0 to 1 inclusive; see `resample._polynomials`."""
    f = np.linspace(0, 1, _PHASES + 1)[:, None]
    table, powers = np.zeros((2, _PHASES + 1, LANES), np.float32), (f - 0.5) ** np.arange(8)
    for axis, taps in enumerate(kernel.taps):
        terms = kernel.terms[axis, : taps // 2]
        left = f * (1 - f) * (powers[:, ::2] @ terms[:, :4].T + powers[:, 1::2] @ terms[:, 4:].T)
        left[:, -1:] += 1 - f
        table[axis, :, :taps] = np.hstack([left, left[::-1, ::-1]]) if taps > 1 else 1
    return table


def kernel_shape(kernel: Filter, axis: int, count: int) -> tuple[Doubles, Doubles]:
    """Offsets from a sample, `count` to a pixel, and the share that the frame has at each in the mean over phases."""
    step, taps = _PHASES // count, kernel.taps[axis]
    shares = coefficients(kernel)[axis, step // 2 :: step, taps - 1 :: -1].T.ravel().astype(float) / count
    return taps / 2 - (np.arange(len(shares)) + 0.5) / count, shares


def origin_of(kernel: Filter) -> Doubles:
    """What is added to a position before it is rounded down to the first pixel under the kernel."""
    return np.add(kernel.shifts, [offsets[0] for offsets in kernel.offsets])


def patches(plan: Resampling, box: Box, limits: Doubles) -> Iterator[Patch]:
    """The parts of a box that have positions within `limits`. It starts at a multiple of 8 in x."""
    fine, whole = box.divided(*plan.oversampling), box.width <= LANES and box.height == 1
    if whole or fine.area <= _MOST_PIXELS:
        x, y = positions = work_array("patch", (2, fine.height, whole_lanes(fine.width)), np.float64)
        fill_positions(plan.mapping, fine, positions)
        if (window := plan.filter.window(x, y, limits)) is None:
            return
        if whole or window.area <= _MOST_PIXELS:
            yield Patch(box, x, y, window.overlap(Box.of_shape(plan.shape)))
            return
    for part in box.tiles(whole_lanes(-(-box.width // 2)), -(-box.height // 2)):
        yield from patches(plan, part, limits)


def drop_patches(plan: Resampling, box: Box) -> Iterator[tuple[Box, Doubles, Box]]:
    """The same for a drizzled frame, with positions as `drizzled` takes them."""
    return drizzle.pieces(plan.mapping, plan.shape, box, _MOST_PIXELS)


def drizzled(
    plan: Resampling, patch: tuple[Box, Doubles, Box], image: Array, good: Array | np.bool_, *, squared: bool = False
) -> tuple[Image, Image]:
    """With a the overlaps of a patch's `good` drops: the sum of a (or a^2) x image over that of a, and that of a."""
    assert plan.drops is not None
    box, positions, window = patch
    pixels = work_array("drops", (2, window.height, whole_lanes(window.width)))
    pixels[0, :, : window.width], pixels[1, :, : window.width] = image, good
    means, areas = np.zeros((2, box.height, whole_lanes(box.width)), np.float32)
    drizzle.drizzle(plan.drops, positions, (pixels[0], pixels[1], window), means, areas, 0, squared=squared)
    return means[:, : box.width], areas[:, : box.width] * np.float32(plan.drops.full)
