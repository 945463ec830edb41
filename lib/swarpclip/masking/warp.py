"""From pixels of the output grid to pixels of a frame, both counted from 0."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles
from swarpclip.geometry.astrometry import centre_of
from swarpclip.geometry.lattice import Exact, PixelMap, pixel_map
from swarpclip.kernels.binning import BIN

_TOLERANCE = 0.01  # Pixels of the grid.


@dataclass(frozen=True)
class Warp:
    """`scale` is the side of an output pixel in frame pixels; `mapping` is `exact`, or a lattice that stands for it."""

    exact: Exact
    box: Box
    scale: float
    mapping: PixelMap

    def at(self, x: Array, y: Array) -> Doubles:
        """The frame's x and y for flat arrays of points in or near the box; NaN where there are none."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        out = np.ascontiguousarray(self.mapping.at(x, y))
        if self.mapping is not self.exact and (lost := np.flatnonzero(np.isnan(out[0]))).size:
            out[:, lost] = self.exact.at(x[lost], y[lost])
        return out

    def of_bins(self, columns: Array, rows: Array) -> Doubles:
        """The same for the centres of bins, counted from the first one of the box."""
        bins, middle = self.box.binned(BIN), (BIN - 1) / 2
        return self.at(columns * float(BIN) + (bins.x0 * BIN + middle), rows * float(BIN) + (bins.y0 * BIN + middle))


@np.errstate(all="ignore")
def make_warp(exact: Exact, box: Box, shape: tuple[int, int]) -> Warp:
    """The map for the part `box` of the grid and a frame of this shape."""
    area = float(Exact(exact.target, exact.source).area(*np.array(centre_of(shape))[:, None])[0])
    scale = 1 / math.sqrt(area) if 1e-8 < area < 1e8 else 1.0
    return Warp(exact, box, scale, pixel_map(exact, box, shape, _TOLERANCE))
