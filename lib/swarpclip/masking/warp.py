"""From pixels of the output grid to pixels of a frame, both counted from 0."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles
from swarpclip.geometry.astrometry import centre_of
from swarpclip.geometry.lattice import Exact
from swarpclip.kernels import masks as kernels
from swarpclip.kernels.binning import BIN

_STEPS = (64, 16, 4)
_TOLERANCE = 0.03  # In the larger of the two kinds of pixel.
_MOST_NODES = 1 << 20


@dataclass(frozen=True)
class Warp:
    """`scale` is the side of an output pixel in frame pixels. Without `nodes`, every position is computed."""

    exact: Exact
    box: Box
    scale: float
    step: int = 0
    nodes: Doubles | None = None

    def at(self, x: Array, y: Array) -> Doubles:
        """The frame's x and y for flat arrays of points in or near the box; NaN where there are none."""
        x, y = np.ascontiguousarray(x, float), np.ascontiguousarray(y, float)
        if self.nodes is None:
            return np.ascontiguousarray(self.exact.at(x, y))
        out = np.empty((2, x.size))
        kernels.interpolate(self.nodes, float(self.box.x0), float(self.box.y0), float(self.step), x, y, out)
        if (lost := np.flatnonzero(np.isnan(out[0]))).size:
            out[:, lost] = self.exact.at(x[lost], y[lost])
        return out

    def of_bins(self, columns: Array, rows: Array) -> Doubles:
        """The same for the centres of bins, counted from the first one of the box."""
        bins, middle = self.box.binned(BIN), (BIN - 1) / 2
        return self.at(columns * float(BIN) + (bins.x0 * BIN + middle), rows * float(BIN) + (bins.y0 * BIN + middle))


@np.errstate(all="ignore")
def make_warp(exact: Exact, box: Box, shape: tuple[int, int]) -> Warp:
    """The map for the part `box` of the grid and a frame of this shape, on the coarsest lattice that is good enough."""
    area = float(Exact(exact.target, exact.source).area(*np.array(centre_of(shape))[:, None])[0])
    scale = 1 / math.sqrt(area) if 1e-8 < area < 1e8 else 1.0
    for step in _STEPS:
        if box.area > _MOST_NODES * step**2:
            break
        x, y = np.meshgrid(*(np.arange(a, b + 2.0 * step, step) for a, b in ((box.x0, box.x1), (box.y0, box.y1))))
        nodes = np.ascontiguousarray(exact.at(x, y))
        margin = 2 * step * scale
        near = (np.array(shape[::-1]) / 2 + margin > np.abs(nodes - np.reshape(centre_of(shape), (2, 1, 1))).T).all(2).T
        bends = np.diff(nodes, 2, axis=1)[:, near[1:-1]], np.diff(nodes, 2, axis=2)[:, near[:, 1:-1]]
        errors = np.abs(np.concatenate(bends, axis=1)) / 8
        if errors.size and not (errors > _TOLERANCE * max(scale, 1)).any():
            return Warp(exact, box, scale, step, nodes)
    return Warp(exact, box, scale)
