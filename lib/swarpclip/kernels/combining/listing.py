"""What a combined tile reports: its counts, and its rows of the outlier table."""

import numpy as np

from swarpclip.arrays import Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import item
from swarpclip.jit.system import big_endian
from swarpclip.kernels.combining.binning import DEEPEST

HALVES = 11  # Of 16 bits, in a row of the table.


@kernel
def count_depths(depth: Image, used: Image, counts: Integers) -> None:
    """Pixels with data, those of them under three frames deep, those that lost every frame; values in and out."""
    covered = shallow = emptied = values = rejected = 0
    for at in range(depth.size):
        had, kept = int(item(depth, at)), int(item(used, at))
        covered, shallow, emptied = (
            covered + (had > 0),
            shallow + ((had > 0) & (had < 3)),
            emptied + ((had > 0) & (kept == 0)),
        )
        values, rejected = values + had, rejected + had - kept
    counts[0], counts[1], counts[2], counts[3], counts[4] = covered, shallow, emptied, values, rejected


@inline
def _put(row: Integers, field: int, word: int) -> None:
    row[2 * field], row[2 * field + 1] = big_endian(np.uint16(word >> 16)), big_endian(np.uint16(word))


@kernel
def list_rows(
    places: Integers,
    significances: Image,
    median: Image,
    depth: Image,
    frames: Integers,
    corner: tuple[int, int],
    unit: float,
    ends: Integers,
    pair: Image,
    rows: Integers,
) -> None:
    """Write the outliers of `combination.clipped_mean` as the table stores them, layer by layer.

    `ends` starts as zeros, and gets the row after each layer's last. `pair` is work space for two values.
    """
    words, total = pair.view(np.uint32), 0
    for place in places:
        ends[place // median.size] += 1
    for layer in range(ends.size):
        ends[layer], total = total, total + ends[layer]
    for index in range(places.size):
        layer, pixel = divmod(places[index], median.size)
        (y, x), row = divmod(pixel, median.shape[1]), rows[ends[layer]]
        pair[0], pair[1] = significances[index], item(median, pixel) * unit
        _put(row, 0, frames[layer])
        _put(row, 1, x + corner[0] + 1)
        _put(row, 2, y + corner[1] + 1)
        _put(row, 3, words[0])
        _put(row, 4, words[1])
        row[HALVES - 1] = big_endian(np.uint16(min(item(depth, pixel), DEEPEST)))
        ends[layer] += 1
