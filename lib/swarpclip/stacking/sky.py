"""The sky of a frame, by SWarp's recipe: a clipped mode in each mesh, a median filter, and a spline through them."""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Box, Doubles, Image, Integers, Mask
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.kernels.frames import meshes
from swarpclip.kernels.frames import sky as kernels
from swarpclip.workspace import work_array

COARSE_SHARE = 0.09  # Of pixels with the median's value: a noise of under 4 counts. Above it we follow SWarp.
_SMOOTH_SIGMA = 2.0


@dataclass(frozen=True)
class Surface:
    """A smooth function of a frame's pixels; see `kernels.frames.sky.subtract_surface`."""

    nodes: Doubles
    mesh: tuple[int, int]

    def subtract_from(self, image: Image, box: Box) -> None:
        """`image` holds the box, in rows padded to whole lanes."""
        lines = work_array("surface lines", (4, image.shape[1]))
        kernels.subtract_surface(self.nodes, self.mesh, (box.x0, box.y0), lines, image)


def surface_through(values: Doubles, mesh: tuple[int, int]) -> Surface:
    """The surface through one value per mesh of (width, height) pixels."""
    nodes = np.zeros((2, 2, *(max(length, 2) for length in values.shape)))
    nodes[0, 0], factors = values, np.zeros(max(nodes.shape))
    meshes.bend(nodes[0, 0, ..., None], factors, nodes[0, 1, ..., None])
    meshes.bend(nodes[0], factors, nodes[1])
    return Surface(nodes, mesh)


def constant_surface(level: float) -> Surface:
    return surface_through(np.array([[level]]), (1 << 30, 1 << 30))


def _counted_level(values: Image) -> tuple[float, float] | None:
    """Level and sigma of sky that spans only a few whole counts, whose median is one of them; None for other data."""
    levels, counts = np.unique(values.astype(float), return_counts=True)
    centre, quantum = levels[counts.argmax()], np.diff(levels).min()
    if quantum < np.finfo(np.float32).tiny:  # The far wings of a model without noise end in such steps.
        return None
    steps = (levels - centre) / quantum
    near = np.abs(steps) <= 16
    if near.sum() < 2 or np.abs(steps - steps.round())[near].max() > 0.01 or counts[near].sum() < 0.5 * values.size:
        return None
    near &= np.abs(steps) <= 4 * values.size / counts.max()
    mean = sigma = 0.0
    for _ in range(5):
        mean = np.average(steps[near], weights=counts[near])
        sigma = np.sqrt(np.average((steps[near] - mean) ** 2, weights=counts[near]))
        near = np.abs(steps - mean) <= 3 * sigma + (2 if sigma < _SMOOTH_SIGMA else 0.5)
    if sigma >= _SMOOTH_SIGMA:
        # With each count spread evenly over its width the median is fine enough for the usual mode.
        edges = np.append(steps[near] - 0.5, steps[near][-1] + 0.5)
        median = np.interp(counts[near].sum() / 2, np.append(0, counts[near].cumsum()), edges)
        mean = 2.5 * median - 1.5 * mean
    return centre + mean * quantum, sigma * quantum


def mesh_workspace(height: int, mesh_width: int) -> tuple[Image, Integers, Integers]:
    """What `kernels.frames.sky.measure_meshes` works in."""
    size = height * whole_lanes(mesh_width)
    histogram = work_array("mesh histogram", (kernels.MOST_BINS + LANES + size,), np.int32)
    return work_array("mesh values", (size,)), histogram, work_array("mesh sums", (kernels.MOST_BINS + 1, 3), np.int64)


def recount_coarse(image: Image, weight: Image, width: int, mesh_width: int, found: Doubles) -> None:
    """Where a row of meshes has sky of very few counts per pixel, free its level from whole counts."""
    for mesh in np.flatnonzero(found[:, 3] > COARSE_SHARE):
        columns = slice(mesh * mesh_width, min((mesh + 1) * mesh_width, width))
        usable = image[:, columns][weight[:, columns] > 0]
        if np.ptp(usable) > 0 and (counted := _counted_level(usable)):
            found[mesh, 1:3] = counted


def measure_row(image: Image, weight: Image, width: int, mesh_width: int) -> Doubles:
    """For each mesh of a strip one mesh high: usable pixels, level, sigma, and 1 if its pixels differ at all.

    Rows are padded to whole lanes.
    """
    out = np.empty((-(-width // mesh_width), 4))
    kernels.measure_meshes(image, weight, (width, mesh_width), *mesh_workspace(len(image), mesh_width), out)
    recount_coarse(image, weight, width, mesh_width, out)
    out[:, 3] = out[:, 3] > 0
    return out


def fill_gaps(maps: Doubles, valid: Mask) -> Doubles:
    """Give each invalid mesh the values of the nearest valid ones, averaged. Maps run along the first axis."""
    if valid.all():
        return maps
    # The nearest valid mesh always borders on an invalid one.
    around = np.pad(valid, 1, constant_values=True)
    border = valid & ~(around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:])
    (ys, xs), donors, filled = np.nonzero(border), maps[:, border], maps.copy()
    for y in np.flatnonzero(~valid.all(axis=1)):
        gaps = np.flatnonzero(~valid[y])
        distance = (gaps[:, None] - xs) ** 2 + (y - ys) ** 2
        nearest = distance == distance.min(axis=1, keepdims=True)
        filled[:, y, gaps] = (donors[:, None] * nearest).sum(axis=2) / nearest.sum(axis=1)
    return filled


def middle(values: Doubles) -> Doubles:
    """The median along the last axis."""
    ordered, count = np.sort(values), values.shape[-1]
    return 0.5 * (ordered[..., (count - 1) // 2] + ordered[..., count // 2])


def median_filter(maps: Doubles, size: int, threshold: float) -> Doubles:
    """Filter all maps where the first would change by at least `threshold`. Windows shrink evenly at the borders."""
    maps, filtered = np.ascontiguousarray(maps, float), np.empty(maps.shape)
    meshes.filter_meshes(maps, size // 2, np.empty(maps[0].size), filtered)
    return np.where(np.abs(filtered[0] - maps[0]) >= threshold, filtered, maps)


def mended(maps: Doubles, usable: Doubles) -> Doubles:
    """Maps whose meshes with few `usable` pixels are filled from the nearest, under a median filter of 3 x 3."""
    return median_filter(fill_gaps(maps, usable >= 0.3 * usable.max()), 3, 0.0)
