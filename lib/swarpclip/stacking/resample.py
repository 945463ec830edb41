"""Resample a frame onto part of the output grid.

The kernel lives on the frame's pixels. An output pixel gets the least weight in the kernel's footprint, and none if
the footprint leaves the frame.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Integers, Mask
from swarpclip.geometry.lattice import PixelMap, fill_areas, fill_positions
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.kernels.frames.weights import average_blocks, least_in_footprint
from swarpclip.kernels.resampling import interpolation
from swarpclip.kernels.resampling.coordinates import extremes
from swarpclip.kernels.resampling.interpolation import RUN, SLOT, SNAP
from swarpclip.stacking import drizzle
from swarpclip.workspace import work_array

LARGEST_WINDOW = 1 << 21
_SAMPLES_A_SIDE = 512
_KAISER_BETA = 6  # With 8 taps it keeps the second moments of stars; docs/science.md has the figures.

# Values and weights of a box of the frame, in rows padded to whole lanes, and the box that they really hold.
Reader = Callable[[Box], tuple[Image, Image, Box]]
FlagReader = Callable[[Box], tuple[Array, Mask]]


@functools.cache
def _polynomials(taps: int, kaiser: bool) -> Image:
    """For each tap left of the position, four even and four odd terms of a polynomial P in t = f - 1/2.

    At a fraction f past a pixel, a coefficient is the linear one plus f (1 - f) P, to about 1e-7.
    """
    terms = np.zeros((4, 8), np.float32)
    if taps > 2:
        t = 0.5 * np.cos(np.pi * (np.arange(64) + 0.5) / 64)
        distance = (t + 0.5)[:, None] - np.arange(1 - taps // 2, taps // 2 + 1)
        reach = distance / (taps // 2)
        kernel = np.sinc(distance) * (np.i0(_KAISER_BETA * np.sqrt(1 - reach**2)) if kaiser else np.sinc(reach))
        excess = kernel / kernel.sum(axis=1, keepdims=True) - np.maximum(1 - np.abs(distance), 0)
        design = (0.25 - t * t)[:, None] * t[:, None] ** np.array([0, 2, 4, 6, 1, 3, 5, 7])
        terms[: taps // 2] = np.linalg.lstsq(design, excess[:, : taps // 2])[0].T
    return terms


@dataclass(frozen=True)
class Filter:
    """The pixels used along x and y: 1 is the nearest, 2 linear interpolation, 4, 6 and 8 a windowed sinc."""

    taps: tuple[int, int]
    kaiser: tuple[bool, bool] = (False, False)  # Whether the window is Kaiser's; else it is that of Lanczos.

    @functools.cached_property
    def offsets(self) -> list[tuple[int, ...]]:
        return [tuple(range(-((count - 1) // 2), count // 2 + 1)) for count in self.taps]

    @functools.cached_property
    def shifts(self) -> list[float]:
        return [interpolation.rounding_shift(taps) for taps in self.offsets]

    @functools.cached_property
    def terms(self) -> Image:
        return np.array([_polynomials(*axis) for axis in zip(self.taps, self.kaiser, strict=True)])

    def window(self, x: Doubles, y: Doubles, limits: Doubles) -> Box | None:
        """The pixels needed for the positions within these limits."""
        found = np.empty(4)
        extremes(x, y, limits, found)
        if found[0] > found[2]:
            return None
        x0, y0, x1, y1 = (math.floor(value + self.shifts[index % 2]) for index, value in enumerate(found.tolist()))
        across, down = self.offsets
        return Box(x0 + across[0], y0 + down[0], x1 + across[-1] + 1, y1 + down[-1] + 1)


@dataclass(frozen=True)
class Resampling:
    """How one frame, of this shape, reaches the grid.

    `mapping` takes sub-samples, of which each output pixel has `oversampling`. With `central_area`, values are
    scaled by each sample's area on the frame, relative to that one. With `drops`, the frame is drizzled, and `filter`
    only says how far that reaches.
    """

    mapping: PixelMap
    shape: tuple[int, int]
    filter: Filter
    oversampling: tuple[int, int] = (1, 1)
    central_area: float | None = None
    drops: drizzle.Drops | None = None

    @functools.cached_property
    def limits(self) -> Doubles:
        """(x0, y0, x1, y1) of the positions whose footprint lies on the frame, with a margin against rounding."""
        (across, down), (dx, dy), (height, width) = self.filter.offsets, self.filter.shifts, self.shape
        inner = np.array([-across[0] - dx, -down[0] - dy, width - across[-1] - dx, height - down[-1] - dy])
        return inner + np.array([1, 1, -1, -1]) * 0.1 * SNAP


def coefficient_space() -> tuple[Image, Integers]:
    """The `coefficients` and `starts` that the interpolating kernels work in."""
    return work_array("coefficients", (RUN // LANES * SLOT,)), work_array("starts", (RUN,), np.int32)


def _pieces(plan: Resampling, box: Box) -> Iterator[tuple[Box, Doubles, Box]]:
    """Parts of a box of samples that the frame reaches, each with its positions and a window of bounded size."""
    positions = work_array("positions", (2, box.height, whole_lanes(box.width)), np.float64)
    fill_positions(plan.mapping, box, positions)
    window = plan.filter.window(positions[0], positions[1], plan.limits)
    if window and window.area > LARGEST_WINDOW and (box.width > LANES or box.height > 1):
        halves = whole_lanes(-(-box.width // 2)), -(-box.height // 2)
        for part in box.tiles(*halves):
            yield from _pieces(plan, part)
    elif window:
        yield box, positions, window


def _correct_areas(plan: Resampling, box: Box, values: Image, weights: Image) -> None:
    areas = work_array("positions", (box.height, whole_lanes(box.width)), np.float64)
    fill_areas(plan.mapping, box, areas)
    ratio = (areas[:, : box.width] / plan.central_area).astype(np.float32)
    ratio[~(ratio > 0)] = 1
    values *= ratio
    weights /= ratio * ratio


def _clear_around(part: Box, tile: Box, *arrays: Image) -> None:
    rows, columns = part._replace(x1=part.x0 + whole_lanes(part.width)).within(tile)
    if (part.height, columns.stop - columns.start) != arrays[0].shape:
        for array in arrays:
            array[: rows.start] = array[rows.stop :] = array[rows, : columns.start] = array[rows, columns.stop :] = 0


def _sample(plan: Resampling, read: Reader, box: Box, tile: Box, values: Image, weights: Image) -> bool:
    """`resample`, for boxes of samples."""
    (across, down), limits, reached = plan.filter.offsets, plan.limits, False
    for part, (x, y), window in _pieces(plan, box):
        if not reached:
            _clear_around(part, tile, values, weights)
        image, weight, held = read(window)
        least_in_footprint(weight, across, down)
        coefficients, starts = coefficient_space()
        first = (part.y0 - tile.y0) * values.shape[1] + part.x0 - tile.x0
        interpolation.interpolate(
            x, y, limits, image, weight, (held.x0, held.y0), across, down, plan.filter.terms, coefficients, starts,
            values, weights, first,
        )  # fmt: skip
        if plan.central_area:
            _correct_areas(plan, part, values[part.within(tile)], weights[part.within(tile)])
        reached = True
    return reached


def _drizzle(plan: Resampling, read: Reader, box: Box, tile: Box, values: Image, weights: Image) -> bool:
    assert plan.drops is not None
    reached = False
    for part, positions, window in drizzle.pieces(plan.mapping, plan.shape, box, LARGEST_WINDOW):
        if not reached:
            _clear_around(part, tile, values, weights)
        first = (part.y0 - tile.y0) * values.shape[1] + part.x0 - tile.x0
        drizzle.drizzle(plan.drops, positions, read(window), values, weights, first)
        if plan.central_area:
            _correct_areas(plan, part, values[part.within(tile)], weights[part.within(tile)])
        reached = True
    return reached


def _oversampled_parts(plan: Resampling, box: Box) -> Iterator[tuple[Box, Box]]:
    """Parts of a box of output pixels, each with its sub-samples, of which there are not too many."""
    across, down = plan.oversampling
    for part in box.tiles(whole_lanes(-(-_SAMPLES_A_SIDE // across)), -(-_SAMPLES_A_SIDE // down)):
        yield part, part.divided(across, down)


def resample(plan: Resampling, read: Reader, box: Box, tile: Box, values: Image, weights: Image) -> bool:
    """Fill arrays that hold `tile` with the frame's pixels in `box`, and 0 elsewhere. False if it has none there.

    Both boxes start at a multiple of 8 in x, and rows are padded to whole lanes.
    """
    if plan.drops:
        return _drizzle(plan, read, box, tile, values, weights)
    if plan.oversampling == (1, 1):
        return _sample(plan, read, box, tile, values, weights)
    values.fill(0)
    weights.fill(0)
    reached = False
    for part, fine in _oversampled_parts(plan, box):
        samples = work_array("sub-samples", (2, fine.height, whole_lanes(fine.width)))
        if _sample(plan, read, fine, fine, samples[0], samples[1]):
            corner = part.x0 - tile.x0, part.y0 - tile.y0
            average_blocks(samples[0], samples[1], plan.oversampling, part.width, corner, values, weights)
            reached = True
    return reached


def resample_flags(plan: Resampling, read: FlagReader, box: Box, tile: Box, flags: Array, present: Mask) -> bool:
    """The same for bit masks: the nearest pixel, with the bits of sub-samples joined by OR."""
    flags.fill(0)
    present.fill(False)
    x0, y0, x1, y1 = plan.limits
    for coarse, fine in _oversampled_parts(plan, box):
        bits, seen = np.zeros(fine.shape, np.int32), np.zeros(fine.shape, bool)
        for part, positions, window in _pieces(plan, fine):
            x, y = positions[:, :, : part.width]
            inside = (x >= x0) & (x < x1) & (y >= y0) & (y < y1)
            column = np.where(inside, x + plan.filter.shifts[0], window.x0).astype(int) - window.x0
            row = np.where(inside, y + plan.filter.shifts[1], window.y0).astype(int) - window.y0
            stored, good = read(window)
            seen[part.within(fine)] = inside = inside & good[row, column]
            bits[part.within(fine)] = np.where(inside, stored[row, column], 0)
        blocks = coarse.height, plan.oversampling[1], coarse.width, plan.oversampling[0]
        flags[coarse.within(tile)] = np.bitwise_or.reduce(bits.reshape(blocks), axis=(1, 3))
        present[coarse.within(tile)] = seen.reshape(blocks).any(axis=(1, 3))
    return bool(present.any())
