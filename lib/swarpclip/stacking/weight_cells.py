"""The weight that each frame has in each pixel of a stack, in a form that is small enough to keep."""

from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image

CELL, PART = 32, 8  # Pixels a side. Whether a frame is used is known for each pixel, and its weight for each part.
_PARTS, _LEVELS = CELL // PART, 255
# One frame in one cell. A part's weight is WEIGHT x PARTS / 255; USED has a bit for each pixel, row by row.
CELL_ROW = np.dtype(
    [
        ("ROW", ">i4"),
        ("COLUMN", ">i4"),
        ("FRAME", ">i4"),
        ("WEIGHT", ">f4"),
        ("PARTS", "u1", _PARTS**2),
        ("USED", "u1", CELL**2 // 8),
    ]
)


def cells_of(box: Box, frames: Sequence[int], weights: Image) -> Array:
    """The rows of a tile that starts on a cell, from `weights` [frame, y, x]."""
    cells, found = box.binned(CELL), []
    padded = np.zeros((cells.height * CELL, cells.width * CELL), np.float32)
    for frame, weight in zip(frames, weights, strict=True):
        padded[: box.height, : box.width] = weight[:, : box.width]
        pixels = padded.reshape(cells.height, CELL, cells.width, CELL).swapaxes(1, 2).reshape(-1, CELL, CELL)
        (places,) = np.nonzero(pixels.any(axis=(1, 2)))
        parts = pixels[places].reshape(-1, _PARTS, PART, _PARTS, PART).swapaxes(2, 3).reshape(-1, _PARTS**2, PART**2)
        means = parts.sum(axis=2, dtype=float) / np.maximum(np.count_nonzero(parts, axis=2), 1)
        rows = np.zeros(len(places), CELL_ROW)
        rows["ROW"], rows["COLUMN"] = cells.y0 + places // cells.width, cells.x0 + places % cells.width
        rows["FRAME"], rows["WEIGHT"] = frame, means.max(axis=1)
        rows["PARTS"] = np.rint(means / means.max(axis=1, keepdims=True) * _LEVELS).clip(1)
        rows["USED"] = np.packbits(pixels[places].reshape(-1, CELL**2) > 0, axis=1)
        found.append(rows)
    return np.concatenate(found, dtype=CELL_ROW)


def with_pattern(weight: Doubles, pattern: Doubles, box: Box) -> Doubles:
    """A frame's weights in a box, which are the means of parts, spread over each part as a known pattern says."""
    y, x = np.ogrid[box.y0 : box.y1, box.x0 : box.x1]
    parts, used = (y // PART - box.y0 // PART) * box.width + x // PART - box.x0 // PART, (weight > 0) & (pattern > 0)
    counts, sums = (np.bincount(parts.ravel(), values.ravel())[parts] for values in (used, pattern * used))
    return np.divide(weight * pattern * counts, sums, out=np.zeros_like(weight), where=used)


def cell_weights(rows: Array) -> Doubles:
    """The weights that rows stand for, as [row, y, x]."""
    parts = (rows["PARTS"] * (rows["WEIGHT"].astype(float)[:, None] / _LEVELS)).reshape(-1, _PARTS, _PARTS)
    return parts.repeat(PART, 1).repeat(PART, 2) * np.unpackbits(rows["USED"], axis=1).reshape(-1, CELL, CELL)
