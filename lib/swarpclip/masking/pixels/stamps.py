"""Interpolate many small squares of a frame, each through its own linear map."""

from collections.abc import Callable

import numpy as np

from swarpclip.arrays import Box, Doubles, Image
from swarpclip.jit.lanes import LANES
from swarpclip.kernels import interpolation
from swarpclip.kernels.interpolation import RUN, SLOT
from swarpclip.masking.pixels.prediction import SIDE
from swarpclip.stacking.resample import Filter
from swarpclip.workspace import work_array

_LANCZOS = Filter((6, 6))
_BAND = 96  # Rows of the frame whose stamps are read together,
_GAP = 256  # unless they are this many columns apart.


def _interpolate(image: Image, box: Box, x: Doubles, y: Doubles) -> Image:
    """NaN where the kernel meets NaN, or leaves the box."""
    out, weights = np.empty((2, *x.shape), np.float32)
    limits, ones = np.add(box, (2, 2, -3.001, -3.001)), work_array("ones", image.shape)
    ones.fill(1)
    coefficients, starts = work_array("coefficients", (RUN // LANES * SLOT,)), work_array("starts", (RUN,), np.int32)
    (across, down), corner = _LANCZOS.offsets, (box.x0, box.y0)
    interpolation.interpolate(
        x, y, limits, image, ones, corner, across, down, _LANCZOS.terms, coefficients, starts, out, weights, 0
    )
    out[weights == 0] = np.nan
    return out


def interpolated_stamps(
    read: Callable[[Box], Image], shape: tuple[int, int], centres: Doubles, right: Doubles, up: Doubles
) -> Image:
    """The x and y of each stamp's centre, and their steps from one of its pixels to the next, are on the frame."""
    out, steps = np.full((centres.shape[1], SIDE, SIDE), np.nan, np.float32), np.arange(SIDE) - (SIDE - 1) / 2
    reach = (np.abs(right) + np.abs(up)) * SIDE / 2 + 4
    placed = np.flatnonzero(np.isfinite(reach).all(axis=0))
    bands = centres[1, placed] // _BAND
    order = np.lexsort((centres[0, placed], bands))
    breaks = np.flatnonzero((np.diff(bands[order]) > 0) | (np.diff(centres[0, placed[order]]) > _GAP)) + 1
    low, high = np.floor(centres - reach), np.ceil(centres + reach)
    for group in np.split(placed[order], breaks) if placed.size else ():
        box = Box(*map(int, (*low[:, group].min(axis=1), *high[:, group].max(axis=1)))).overlap(Box.of_shape(shape))
        if box.area:
            rows = centres[:, group, None, None] + up[:, group, None, None] * steps[:, None]
            x, y = np.ascontiguousarray(rows + right[:, group, None, None] * steps).reshape(2, group.size, -1)
            out[group] = _interpolate(read(box), box, x, y).reshape(-1, SIDE, SIDE)
    return out
