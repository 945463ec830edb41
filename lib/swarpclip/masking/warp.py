"""Between pixels of the output grid, its bins, and pixels of a frame, all counted from 0."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Integers
from swarpclip.geometry.astrometry import centre_of
from swarpclip.geometry.lattice import Exact, PixelMap, pixel_map
from swarpclip.kernels.combining.binning import BIN

_TOLERANCE = 0.01  # Pixels of the grid.
_ROUGHLY = 0.2  # Pixels of the frame, by which the way to its bins may err.


@dataclass(frozen=True)
class Warp:
    """`scale` is the side of an output pixel in frame pixels.

    A bin of the frame's maps joins `joined` x `joined` of the table's, from the first one of the box.
    """

    exact: Exact
    box: Box
    shape: tuple[int, int]
    scale: float
    joined: int = 1

    @functools.cached_property
    @np.errstate(all="ignore")
    def mapping(self) -> PixelMap:
        """`exact`, or a lattice that stands for it."""
        return pixel_map(self.exact, self.box, self.shape, _TOLERANCE)

    @property
    def side(self) -> float:
        """Of a bin, in frame pixels."""
        return BIN * self.joined * self.scale

    @functools.cached_property
    def unjoined(self) -> "Warp":
        """For the table's own bins."""
        return self if self.joined == 1 else replace(self, joined=1)

    @property
    def bin_shape(self) -> tuple[int, int]:
        return Box.of_shape(self.box.binned(BIN).shape).binned(self.joined).shape

    def at(self, x: Array, y: Array) -> Doubles:
        """The frame's x and y for flat arrays of points in or near the box; NaN where there are none."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        out = np.ascontiguousarray(self.mapping.at(x, y))
        if self.mapping is not self.exact and (lost := np.flatnonzero(np.isnan(out[0]))).size:
            out[:, lost] = self.exact.at(x[lost], y[lost])
        return out

    def of_bins(self, columns: Array, rows: Array) -> Doubles:
        """The same for the centres of bins."""
        bins, step = self.box.binned(BIN), float(BIN * self.joined)
        return self.at(
            columns * step + (bins.x0 * BIN + (step - 1) / 2), rows * step + (bins.y0 * BIN + (step - 1) / 2)
        )

    @functools.cached_property
    @np.errstate(all="ignore")
    def _back(self) -> PixelMap:
        back, reach = Exact(self.exact.target, self.exact.source), (self.box.y1 + BIN, self.box.x1 + BIN)
        return pixel_map(back, Box.of_shape(self.shape), reach, _ROUGHLY)

    def place_in_bins(self, x: Array, y: Array) -> Doubles:
        """The inverse of `of_bins`."""
        bins, step = self.box.binned(BIN), BIN * self.joined
        across, down = self._back.at(np.asarray(x, float), np.asarray(y, float))
        return np.array([across - (bins.x0 * BIN + (step - 1) / 2), down - (bins.y0 * BIN + (step - 1) / 2)]) / step

    def bins_of(self, x: Array, y: Array) -> Integers:
        """The flat index of the bin nearest to each pixel of the frame."""
        (height, width), (columns, rows) = self.bin_shape, np.fmax(self.place_in_bins(x, y) + 0.5, 0)
        return np.minimum(rows, height - 1).astype(int) * width + np.minimum(columns, width - 1).astype(int)


@np.errstate(all="ignore")
def scale_of(exact: Exact, shape: tuple[int, int]) -> float:
    """The side of an output pixel at the centre of a frame of this shape."""
    area = float(Exact(exact.target, exact.source).area(*np.array(centre_of(shape))[:, None])[0])
    return 1 / math.sqrt(area) if 1e-8 < area < 1e8 else 1.0


@np.errstate(all="ignore")
def make_warp(exact: Exact, box: Box, shape: tuple[int, int]) -> Warp:
    """The map for the part `box` of the grid and a frame of this shape.

    Noise is independent only from one of the frame's pixels to the next, so the bins of a finer grid are joined.
    """
    scale = scale_of(exact, shape)
    return Warp(exact, box, shape, scale, max(int(1 / scale + 0.4), 1))
