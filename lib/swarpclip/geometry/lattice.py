"""The map from one image's pixels to another's: exact on a lattice, and interpolated in between.

The lattice is fixed to the pixel grid, so a position does not depend on the box that it is asked for in.
"""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Box, Doubles, Mask
from swarpclip.geometry.astrometry import Astrometry, sample_points
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.kernels.resampling.coordinates import expand, sample

# Pixels. Distortion tables have a kink at every node, which no lattice follows to the default PROJECTION_ERR; the exact
# map would take 40 times as long, for tables that are themselves good to about 0.01. A stricter request is obeyed.
_USUAL_TOLERANCE, _TABLE_TOLERANCE = 0.001, 0.02
_STEPS = (128, 64, 32, 16, 8)
_MOST_NODES = 1 << 20


@dataclass(frozen=True)
class Lattice:
    """nodes[:, j, i] is (x, y[, area]) for pixel (box.x0 + (i - 1) step, box.y0 + (j - 1) step)."""

    box: Box
    step: int
    nodes: Doubles

    def fill(self, channel: int, box: Box, out: Doubles) -> None:
        if box.overlap(self.box) != box or box.x0 % LANES or out.shape != (box.height, whole_lanes(box.width)):
            raise ValueError(f"{box} does not fit the lattice")
        corner = box.x0 - self.box.x0, box.y0 - self.box.y0
        expand(self.nodes[channel], self.step, corner, out)

    def at(self, x: Doubles, y: Doubles) -> Doubles:
        """The interpolated (x, y) at any points of the box."""
        across, down = (
            np.subtract(at, start, dtype=float).ravel() for at, start in ((x, self.box.x0), (y, self.box.y0))
        )
        out = np.empty((2, across.size))
        sample(self.nodes, self.step, across, down, out)
        return out.reshape(2, *np.shape(x))


@dataclass(frozen=True)
class Exact:
    """The same interface, with every position computed. Each pixel of the source counts as `divisions` smaller ones."""

    source: Astrometry
    target: Astrometry
    divisions: tuple[int, int] = (1, 1)

    def at(self, x: Doubles, y: Doubles) -> Doubles:
        across, down = self.divisions
        return np.array(self.source.to_pixels_of(self.target, (x + 0.5) / across - 0.5, (y + 0.5) / down - 0.5))

    def back(self, x: Doubles, y: Doubles) -> Doubles:
        """The inverse of `at`."""
        found = self.target.to_pixels_of(self.source, x, y)
        return np.array([(values + 0.5) * count - 0.5 for values, count in zip(found, self.divisions, strict=True)])

    def jacobian(self, x: float, y: float) -> Doubles:
        """The matrix that takes small offsets from a position to the target's pixels."""
        sides = self.at(np.array([x + 0.5, x, x - 0.5, x]), np.array([y, y + 0.5, y, y - 0.5]))
        return sides[:, :2] - sides[:, 2:]

    def area(self, x: Doubles, y: Doubles) -> Doubles:
        """The area of the source's pixels, counted in the target's."""
        sides = self.at(np.array([x + 0.5, x, x - 0.5, x]), np.array([y, y + 0.5, y, y - 0.5]))
        (a, b), (c, d) = sides[:, :2] - sides[:, 2:]
        return np.abs(a * d - b * c)


PixelMap = Lattice | Exact


def _pixels(box: Box) -> tuple[Doubles, Doubles]:
    x, y = np.meshgrid(box.x0 + np.arange(whole_lanes(box.width), dtype=float), np.arange(box.y0, box.y1, dtype=float))
    return x, y


def fill_positions(mapping: PixelMap, box: Box, out: Doubles) -> None:
    """Put x in out[0] and y in out[1] for each pixel of a box. Rows are padded to whole lanes."""
    if isinstance(mapping, Exact):
        out[:] = mapping.at(*_pixels(box))
    else:
        mapping.fill(0, box, out[0])
        mapping.fill(1, box, out[1])


def fill_areas(mapping: PixelMap, box: Box, out: Doubles) -> None:
    if isinstance(mapping, Exact):
        out[:] = mapping.area(*_pixels(box))
    else:
        mapping.fill(2, box, out)


def _node_pixels(box: Box, step: int) -> tuple[Doubles, Doubles]:
    counts = -(-box.width // step) + 3, -(-box.height // step) + 3
    x, y = np.meshgrid(box.x0 + step * (np.arange(counts[0]) - 1.0), box.y0 + step * (np.arange(counts[1]) - 1.0))
    return x, y


def _aligned(box: Box) -> Box:
    return box.aligned(LANES)._replace(x1=whole_lanes(box.x1))


def shift_map(box: Box, dx: int, dy: int) -> Lattice:
    """The map that adds whole pixels."""
    x, y = _node_pixels(_aligned(box), _STEPS[0])
    return Lattice(_aligned(box), _STEPS[0], np.array([x + dx, y + dy]))


def _inside(x: Doubles, y: Doubles, box: Box, margin: float) -> Mask:
    return (x > box.x0 - margin) & (x < box.x1 - 1 + margin) & (y > box.y0 - margin) & (y < box.y1 - 1 + margin)


def pixel_map(exact: Exact, box: Box, shape: tuple[int, int], tolerance: float, *, areas: bool = False) -> PixelMap:
    """The coarsest lattice over a box of the source that errs by under `tolerance` source pixels; else the exact map.

    Only positions on the target, an image of this shape, matter. Those far off it may come out NaN.
    """
    if exact.target.lookups and tolerance >= _USUAL_TOLERANCE:
        tolerance = max(tolerance, _TABLE_TOLERANCE)
    box, frame = _aligned(box), Box.of_shape(shape)
    known = np.array(sample_points(shape))
    probes = exact.back(known[0], known[1])
    with np.errstate(all="ignore"):
        stretch = np.concatenate(
            [(np.hypot(*np.diff(known, axis=a)) / np.hypot(*np.diff(probes, axis=a))).ravel() for a in (1, 2)]
        )
    stretch = stretch[np.isfinite(stretch)]
    on_box = _inside(probes[0], probes[1], box, 1)
    for step in _STEPS if tolerance > 0 and stretch.size else ():
        if box.area > _MOST_NODES * step**2:
            break
        x, y = _node_pixels(box, step)
        nodes = exact.at(x, y)
        # Far from the frame its distortion means nothing, and must not leak into the interpolation.
        nodes[:, ~_inside(nodes[0], nodes[1], frame, 4 * step * stretch.max() + 2)] = np.nan
        lattice = Lattice(box, step, nodes)
        middles = x[1:-2, 1:-2] + step / 2, y[1:-2, 1:-2] + step / 2
        true, found = exact.at(*middles), lattice.at(*middles)
        relevant = _inside(true[0], true[1], frame, 1) | _inside(found[0], found[1], frame, 1)
        misses = (true - found)[:, relevant], known[:, on_box] - lattice.at(*probes[:, on_box])
        if (np.hypot(*np.concatenate(misses, axis=1)) <= 0.5 * tolerance * stretch.min()).all():
            return Lattice(box, step, np.array([*nodes, exact.area(x, y)])) if areas else lattice
    return exact


def outline(frame: Astrometry, shape: tuple[int, int], grid: Astrometry) -> tuple[float, float, float, float] | None:
    """The least x and y, then the greatest, of a frame on a grid; None if none of it can be projected.

    They are infinite where the frame is torn or crosses the edge of the projection.
    """
    points = np.array(frame.to_pixels_of(grid, *sample_points(shape)))
    placed = np.isfinite(points[0])
    if not placed.any():
        return None
    steps = [np.hypot(*np.diff(points, axis=axis)) for axis in (1, 2)]
    if not placed.all() or any(step.max() > 8 * step.mean() for step in steps):
        return -math.inf, -math.inf, math.inf, math.inf
    # An edge may bulge between two samples.
    bulge = max(float(np.abs(np.diff(points, 2, axis=axis)).max()) for axis in (1, 2)) / 8
    (x0, y0), (x1, y1) = points.min(axis=(1, 2)) - bulge, points.max(axis=(1, 2)) + bulge
    return float(x0), float(y0), float(x1), float(y1)


def footprint(frame: Astrometry, shape: tuple[int, int], grid: Astrometry, grid_shape: tuple[int, int]) -> Box:
    """The pixels of a grid that a frame may reach: the cut-out that SWarp makes of it."""
    limits = outline(frame, shape, grid)
    if limits is None:
        return Box(0, 0, 0, 0)
    x0, y0, x1, y1 = (math.floor(min(max(limit, -1e9), 1e9) + 1.499) for limit in limits)
    return Box(x0 - 3, y0 - 3, x1, y1).overlap(Box.of_shape(grid_shape))
