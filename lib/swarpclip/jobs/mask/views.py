"""What a worker makes for the user to look at: a frame's artifacts on the sky, and its thumbnail."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.formats.suite import artifacts, references
from swarpclip.geometry.systems import ICRS
from swarpclip.jobs.mask.evidence import FrameTask
from swarpclip.masking.canvas import Kind, Outliers
from swarpclip.masking.maps import Maps, gaussian, middle, sample, scatter, smooth
from swarpclip.masking.warp import Warp

_CORNERS = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) / 2


@dataclass(frozen=True)
class Listed:
    """Rows of `artifacts.row_type`, and their rectangles in ICRS or, off the sky, in pixels of the stack from 1."""

    rows: Array
    corners: Doubles


@dataclass(frozen=True)
class Thumbnail:
    """Each cell is `step` frame pixels wide. `residual` is in sigma of the smoothed map, and NaN without data."""

    step: int
    residual: Array
    kinds: Array


@dataclass(frozen=True)
class Starlike:
    """How many masked things have the shape of a star, and the height in sigma and the place of the brightest."""

    count: int
    height: float
    place: str


def starlike(peaks: Array, canvas: Array, warp: Warp) -> Starlike | None:
    """`peaks` has the rows x, y and height."""
    peaks = np.unique(peaks[:, canvas[peaks[1].astype(int), peaks[0].astype(int)] > 0], axis=1)
    if not peaks.size:
        return None
    (x, y, height), frame = peaks[:, peaks[2].argmax()], warp.exact.target
    place = f"pixel {x + 1:.0f},{y + 1:.0f}"
    if frame.system:
        place += " (RA {:.5f}, Dec {:.5f})".format(*map(float, frame.to_world(x, y, ICRS)))
    return Starlike(peaks.shape[1], float(height), place)


def on_sky(task: FrameTask, shapes: Array, warp: Warp) -> Listed:
    """`shapes` have the type `catalogue.SHAPE`."""
    frame, name = warp.exact.target, references.encode(task.record.path)
    rows = np.zeros(len(shapes), artifacts.row_type(len(name)))
    if not len(rows):
        return Listed(rows, np.empty((0, 4, 2)))
    rows["FRAME"], rows["FILE"], rows["HDU"] = task.index, name, task.record.hdu
    rows["KIND"] = [Kind(kind).name.lower() for kind in shapes["kind"].tolist()]
    rows["X"], rows["Y"], rows["ANGLE"] = shapes["x"] + 1, shapes["y"] + 1, np.degrees(shapes["angle"]) % 180
    for column in ("LENGTH", "WIDTH", "AREA", "NSIGMA"):
        rows[column] = shapes[column.lower()]
    rows["RA"], rows["DEC"] = frame.to_world(shapes["x"], shapes["y"], ICRS) if frame.system else (np.nan, np.nan)
    along, across = shapes["length"][:, None] * _CORNERS[0], shapes["width"][:, None] * _CORNERS[1]
    cos, sin = np.cos(shapes["angle"])[:, None], np.sin(shapes["angle"])[:, None]
    x, y = shapes["box_x"][:, None] + along * cos - across * sin, shapes["box_y"][:, None] + along * sin + across * cos
    if frame.system:
        return Listed(rows, np.stack(frame.to_world(x, y, ICRS), axis=-1))
    return Listed(rows, np.stack(frame.to_pixels_of(warp.exact.source, x, y), axis=-1) + 1)


def _residuals(maps: Maps, warp: Warp, shape: tuple[int, int], step: int) -> Array:
    rows, columns = (np.indices(shape).reshape(2, -1) + 0.5) * step - 0.5
    x, y = np.nan_to_num(np.floor(warp.place_in_bins(columns, rows) + 0.5), nan=-1)
    at = y.clip(0, maps.valid.shape[0] - 1).astype(int), x.clip(0, maps.valid.shape[1] - 1).astype(int)
    taps = gaussian(min(max(step / (2 * warp.side), max(maps.valid.shape) / 300, 0.3), 10))
    smoothed = smooth(maps.residual.clip(-8, 8), taps) / np.square(taps).sum()
    smoothed -= middle(sample(smoothed, maps.valid))
    smoothed /= max(scatter(sample(smoothed, maps.valid)), 1)
    return np.where(maps.valid[at] & (at[0] == y) & (at[1] == x), smoothed[at], np.nan).reshape(shape)


def thumbnail(task: FrameTask, canvas: Array, outliers: Outliers, warp: Warp, maps: Maps | None) -> Thumbnail:
    """Without maps, the outliers stand in for the residuals."""
    step = math.ceil(max(canvas.shape) / task.thumbnail)
    kinds = np.maximum.reduceat(canvas, range(0, canvas.shape[1], step), axis=1)
    kinds = np.maximum.reduceat(kinds, range(0, canvas.shape[0], step), axis=0)
    if maps:
        residual = _residuals(maps, warp, kinds.shape, step)
    else:
        cells = outliers.y // step * kinds.shape[1] + outliers.x // step
        residual = np.bincount(cells, outliers.nsigma.clip(-20, 20), kinds.size).reshape(kinds.shape) / step**0.5
    return Thumbnail(step, residual.astype(np.float32), kinds)
