"""The weight that each frame has in each pixel of a stack, in a form that is small enough to keep."""

from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Integers
from swarpclip.kernels.combining.cells import CELL, LEVELS, PART, PARTS, fill_cells
from swarpclip.workspace import work_array

_TURNED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")
# Whether a frame is used is known for each pixel of a cell, and its weight for each part.
# One frame in one cell. A part's weight is WEIGHT x PARTS / 255; USED has a bit for each pixel, row by row.
CELL_ROW = np.dtype(
    [
        ("ROW", ">i4"),
        ("COLUMN", ">i4"),
        ("FRAME", ">i4"),
        ("WEIGHT", ">f4"),
        ("PARTS", "u1", PARTS**2),
        ("USED", "u1", CELL**2 // 8),
    ]
)


def cells_of(box: Box, frames: Sequence[int], weights: Image) -> Array:
    """The rows of a tile that starts on a cell, from `weights` [frame, y, x], whose padding is 0."""
    cells = box.binned(CELL)
    rows = work_array("cell rows", (len(frames) * cells.area, CELL_ROW.itemsize), np.uint8)
    count = fill_cells(weights, np.array(frames, np.int64), (cells.x0, cells.y0), _TURNED, np.empty(PARTS**2), rows)
    return rows[:count].copy().reshape(-1).view(CELL_ROW)


def with_pattern(weight: Doubles, pattern: Doubles, box: Box) -> Doubles:
    """A frame's weights in a box, which are the means of parts, spread over each part as a known pattern says."""
    y, x = np.ogrid[box.y0 : box.y1, box.x0 : box.x1]
    parts, used = (y // PART - box.y0 // PART) * box.width + x // PART - box.x0 // PART, (weight > 0) & (pattern > 0)
    counts, sums = (np.bincount(parts.ravel(), values.ravel())[parts] for values in (used, pattern * used))
    return np.divide(weight * pattern * counts, sums, out=np.zeros_like(weight), where=used)


def weights_at(rows: Array, x: Integers, y: Integers) -> Doubles:
    """The weights that rows stand for at these pixels of their cell, as [row, pixel]."""
    parts = rows["PARTS"] * (rows["WEIGHT"].astype(float)[:, None] / LEVELS)
    return parts[:, y // PART * PARTS + x // PART] * np.unpackbits(rows["USED"], axis=1)[:, y * CELL + x]


def cell_weights(rows: Array) -> Doubles:
    """All of them, as [row, y, x]."""
    return weights_at(rows, np.arange(CELL), np.arange(CELL)[:, None])
