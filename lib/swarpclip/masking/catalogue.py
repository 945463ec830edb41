"""List what was masked on a frame. Positions count from 0 and sizes are in the frame's pixels."""

import math

import numpy as np

from swarpclip.arrays import Array, Integers
from swarpclip.masking.canvas import STRONG, Kind, label
from swarpclip.masking.detect import Findings
from swarpclip.masking.maps import Maps
from swarpclip.masking.tracks import Track
from swarpclip.masking.warp import Warp

# (x, y) is the artifact's centre of light. The rectangle around its mask has the centre (box_x, box_y), and its
# length lies at `angle` radians from the x axis.
SHAPE = np.dtype(
    [("kind", "u1"), *((name, float) for name in "x y box_x box_y length width angle area nsigma".split())]  # noqa: SIM905
)


def _track(track: Track, warp: Warp, canvas: Array) -> tuple[float, ...] | None:
    points = warp.of_bins(*track.points(0.25))
    points = points[:, ((points.T >= 0) & (np.array(canvas.shape[::-1]) - 1 >= points.T)).all(axis=1)]
    if not points.size:
        return None
    (x, y), (dx, dy) = points[:, points.shape[1] // 2], points[:, -1] - points[:, 0]
    length, width = math.hypot(dx, dy), 2 * track.reach * warp.side
    return Kind.TRACK, x, y, x, y, length, width, math.atan2(dy, dx), length * width, track.nsigma


def _rectangles(shapes: Array, group: Integers, x: Integers, y: Integers) -> None:
    """Fill in the rectangles around groups of pixels, along their principal axes."""
    shapes["area"] = area = np.bincount(group)
    shapes["x"], shapes["y"] = np.bincount(group, x) / area, np.bincount(group, y) / area
    dx, dy = x - shapes["x"][group], y - shapes["y"][group]
    shapes["angle"] = 0.5 * np.arctan2(np.bincount(group, 2 * dx * dy), np.bincount(group, dx * dx - dy * dy))
    cos, sin = np.cos(shapes["angle"]), np.sin(shapes["angle"])
    middles = []
    for size, offsets in (("length", dx * cos[group] + dy * sin[group]), ("width", dy * cos[group] - dx * sin[group])):
        low, high = np.zeros((2, len(shapes)))
        np.minimum.at(low, group, offsets)
        np.maximum.at(high, group, offsets)
        shapes[size] = high - low + 1
        middles.append((high + low) / 2)
    shapes["box_x"] = shapes["x"] + middles[0] * cos - middles[1] * sin
    shapes["box_y"] = shapes["y"] + middles[0] * sin + middles[1] * cos


def _pooled(labels: Integers, values: Array, count: int) -> Array:
    """For each group, the significance of the sum of its values."""
    return (np.bincount(labels, values, count + 1) / np.sqrt(np.bincount(labels, minlength=count + 1).clip(1)))[1:]


def describe(canvas: Array, found: Findings, warp: Warp, maps: Maps | None) -> Array:
    """Rows of the type SHAPE: the tracks, then every other connected patch of one kind."""
    labels, count = label(canvas * (canvas != Kind.TRACK))
    (height, width), shapes, outliers = canvas.shape, np.zeros(count, SHAPE), found.outliers
    y, x = np.nonzero(labels)
    group, around = labels[y, x] - 1, np.zeros(count, np.uint8)
    shapes["kind"][group] = canvas[y, x]
    _rectangles(shapes, group, x, y)
    for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        np.maximum.at(around, group, canvas[np.clip(y + dy, 0, height - 1), np.clip(x + dx, 0, width - 1)])
    owner, sizes = labels[outliers.y, outliers.x], np.abs(outliers.nsigma).astype(float)
    shapes["nsigma"] = _pooled(owner, outliers.nsigma, count)
    places = 1, outliers.x + outliers.offset.real, outliers.y + outliers.offset.imag
    light, across, down = (np.bincount(owner, sizes * each, count + 1)[1:] for each in places)
    hit = (np.bincount(owner[sizes > STRONG], minlength=count + 1)[1:] > 0) & (shapes["kind"] != Kind.DIFFUSE)
    shapes["x"][hit], shapes["y"][hit] = across[hit] / light[hit], down[hit] / light[hit]
    if maps:
        rows, columns = np.nonzero(maps.valid)
        x, y = np.nan_to_num(np.rint(warp.of_bins(columns, rows)))
        inside = labels[y.clip(0, height - 1).astype(int), x.clip(0, width - 1).astype(int)]
        shapes["nsigma"][~hit] = _pooled(inside, maps.residual[rows, columns].clip(-50, 50), count)[~hit] / found.noise
    fringe = ~hit & (shapes["kind"] < Kind.DIFFUSE) & (around >= Kind.DIFFUSE)
    tracks = [row for track in found.tracks if (row := _track(track, warp, canvas))]
    return np.concatenate([np.array(tracks, SHAPE), shapes[~fringe]])
