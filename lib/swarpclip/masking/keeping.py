"""Take the masks off what the user wants to keep."""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles
from swarpclip.masking.warp import Warp

_STAR = 3.0  # FWHM that are kept around a position without a radius.
_ROWS = 256


@dataclass(frozen=True)
class Spared:
    """What is within `radius` of a point or a polygon, in pixels of the grid; NaN stands for the size of a star."""

    points: Doubles
    radius: float


def _within(corners: Array, places: Array, reach: float) -> Array:
    """Corners and places are complex."""
    inside, near = np.zeros((2, *places.shape), bool)
    for start, end in zip(corners, np.roll(corners, 1), strict=True):
        side, offsets = end - start, places - start
        along = offsets * side.conjugate()
        near |= np.abs(offsets - side * (along.real / max(abs(side) ** 2, 1e-30)).clip(0, 1)) <= reach
        inside ^= ((start.imag > places.imag) != (end.imag > places.imag)) & (along.imag * side.imag > 0)
    return inside | near


def spare(canvas: Array, region: Spared, warp: Warp, fwhm: float, taps: int) -> None:
    """Clear the region, and all that an interpolation kernel of this many `taps` needs for it."""
    points = warp.exact.at(*region.points)
    if not np.isfinite(points).all():
        return
    reach = (_STAR * fwhm if np.isnan(region.radius) else region.radius * warp.scale) + taps / 2**0.5
    edges = np.clip([points.min(axis=1) - reach, points.max(axis=1) + reach + 1], -1, 1e9)
    whole = Box.of_shape(canvas.shape)
    for box in Box(*map(int, edges.ravel())).overlap(whole).tiles(whole.width, _ROWS):
        y, x = np.nonzero(part := canvas[box.within(whole)])
        kept = _within(points[0] + 1j * points[1], x + box.x0 + 1j * (y + box.y0), reach)
        part[y[kept], x[kept]] = 0
