"""BACK_TYPE MATCH, the pass over the pixels: compare the frames in cells, one block of the grid at a time."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.geometry.lattice import Exact, outline
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.reporting import progress
from swarpclip.stacking.sky_cells import CellComparison, SkyCells, lattice_of

# Cells along a typical frame: the most, or fewer to stay within a number for all frames, which bounds the memory.
_MOST_ACROSS, _FEWEST_ACROSS, _ALL_CELLS = 32, 16, 250_000
_SMALLEST_CELL = 6  # Frame pixels.
_POINTS_ACROSS = 1024  # Along a frame. A million points fix a level to a thousandth of the noise.
_BLOCK = 2048, 512  # Frame pixels that are read at once.


@dataclass(frozen=True)
class Sampled:
    """The records of `stacking.sky_cells`."""

    cells: SkyCells
    levels: Array
    steps: Array


@dataclass(frozen=True)
class Member:
    """A frame to match. Its reader gives values on the common flux scale, in units of the typical noise."""

    reader: FrameReader
    mapping: Exact  # From the grid.
    sigma: float
    central_area: float | None  # For FSCALASTRO_TYPE VARIABLE.

    def area(self, x: Doubles, y: Doubles) -> Doubles:
        """By what the stack multiplies its values at these pixels of the grid."""
        return self.mapping.area(x, y) / self.central_area if self.central_area else np.ones(x.shape)

    def spots(self, x: Doubles, y: Doubles) -> Array:
        """Where pixels of the grid lie on it; see `SkyBasis`."""
        (x, y), (height, width) = self.mapping.at(x, y), self.reader.image.shape
        return np.nan_to_num((x + 0.5) / width + 1j * (y + 0.5) / height)


def members_of(plan: Plan, used: Sequence[tuple[Frame, Calibration]]) -> list[Member]:
    scales = [frame.flux_scale * done.placement.area_factor for frame, done in used]
    sigmas = [done.sigma * abs(scale) for (_, done), scale in zip(used, scales, strict=True)]
    unit = statistics.median(sigmas)
    members = []
    for (frame, done), scale, sigma in zip(used, scales, sigmas, strict=True):
        assert done.reader is not None
        reader = replace(done.reader, sky=None, interpolate=False, value_scale=scale / unit, weight_scale=1.0)
        variable = plan.method.resample and frame.area_correction == "VARIABLE"
        mapping, area = Exact(plan.grid.astrometry, frame.astrometry), done.placement.area_ratio if variable else None
        members.append(Member(reader, mapping, sigma / unit, area))
    return members


def _extent(plan: Plan, frame: Frame, done: Calibration, cells: SkyCells) -> Box:
    """The cells of the whole frame, on the grid or off it: a small cut-out may hold no sky, and no overlap."""
    limits = outline(frame.astrometry, frame.shape, plan.grid.astrometry)
    x0, y0, x1, y1 = np.array(limits if limits and math.isfinite(limits[0]) else done.placement.footprint) + 0.5
    return Box(*(math.floor(x / cells.side) for x in (x0, y0)), *(math.ceil(x / cells.side) for x in (x1, y1)))


def _sample(member: Member, box: Box, cells: SkyCells) -> Image | None:
    """The pixels nearest to the points of these cells, with NaN where there is none or it has no weight."""
    corners = cells.pixels(lattice_of(box._replace(x1=box.x1 + 1, y1=box.y1 + 1)))
    (x, y), (height, width) = map(cells.interpolated, member.mapping.at(*corners) + 0.5), member.reader.image.shape
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    if not inside.any():
        return None
    columns, rows = x[inside].astype(np.int32), y[inside].astype(np.int32)
    image, weight, held = member.reader.read(
        Box(int(columns.min()), int(rows.min()), int(columns.max()) + 1, int(rows.max()) + 1)
    )
    pixels = (rows - held.y0).astype(np.intp) * image.shape[1] + (columns - held.x0)
    values = np.full(x.shape, np.nan, np.float32)
    values[inside] = np.where(weight.take(pixels) > 0, image.take(pixels), np.nan)
    return values * cells.interpolated(member.area(*corners)) if member.central_area else values


def _compare(shared: tuple[list[Member], SkyCells], task: tuple[Box, list[tuple[int, Box]]]) -> tuple[Array, Array]:
    (members, cells), (block, parts) = shared, task
    comparison = CellComparison(block, cells, [member.sigma for member in members])
    for index, box in sorted(parts, key=lambda part: members[part[0]].sigma):
        if (values := _sample(members[index], box, cells)) is not None:
            comparison.add(index, box, values)
    return comparison.result()


def _blocks(extents: Sequence[Box], width: int, height: int) -> list[tuple[Box, list[tuple[int, Box]]]]:
    """Blocks of at most this many cells, each with the frames that reach it and their part of it."""
    parts = defaultdict(list)
    for index, extent in enumerate(extents):
        for y in range(extent.y0 - extent.y0 % height, extent.y1, height):
            for x in range(extent.x0 - extent.x0 % width, extent.x1, width):
                parts[y, x].append((index, extent.overlap(Box(x, y, x + width, y + height))))
    blocks = []
    for _, found in sorted(parts.items()):
        edges = np.array([box for _, box in found])
        blocks.append((Box(*edges[:, :2].min(axis=0).tolist(), *edges[:, 2:].max(axis=0).tolist()), found))
    return blocks


def sample_skies(
    plan: Plan, used: Sequence[tuple[Frame, Calibration]], members: list[Member], engine: Engine
) -> Sampled:
    side = statistics.median(math.sqrt(math.prod(frame.shape)) for frame, _ in used)
    across = min(max(math.sqrt(_ALL_CELLS / len(used)), _FEWEST_ACROSS), _MOST_ACROSS)
    pixels = max(math.ceil(side / across), _SMALLEST_CELL)
    area_ratio = statistics.median(done.placement.area_ratio for _, done in used)
    cells = SkyCells(pixels / math.sqrt(area_ratio), min(pixels, round(_POINTS_ACROSS / across)))
    blocks = _blocks([_extent(plan, *pair, cells) for pair in used], *(max(size // pixels, 1) for size in _BLOCK))
    found = progress(engine.map(engine.bind(_compare, (members, cells)), blocks), len(blocks), "matching skies")
    return Sampled(cells, *map(np.concatenate, zip(*found, strict=True)))
