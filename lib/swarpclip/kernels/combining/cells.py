"""The rows of `stacking.weight_cells`, from the weights of a tile."""

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.jit.kernel import kernel
from swarpclip.jit.lanes import LANES, bits, convert, load, splat, total, where
from swarpclip.jit.system import big_endian, shaped

CELL, PART, LEVELS = 32, LANES, 255
PARTS = CELL // PART
_LEVELS_AT, _USED_AT = 16, 16 + PARTS**2  # Bytes into a row.


@kernel
def fill_cells(
    weights: Image, frames: Integers, corner: tuple[int, int], turned: Array, means: Doubles, rows: Array
) -> int:
    """Fill the bytes of a row for each frame in each cell where it has weight, and return the number of rows.

    `corner` is the first cell, `turned` has each byte with its bits reversed, and `means` has room for a cell's parts.
    """
    (layers, height, width), count = weights.shape, 0
    for layer in range(layers):
        for top in range(0, height, CELL):
            for left in range(0, width, CELL):
                row, highest = shaped(rows, count * rows.shape[1], (rows.shape[1],)), 0.0
                for part in range(PARTS**2):
                    x, y0, sums, counts = left + part % PARTS * PART, part // PARTS * PART, splat(0.0), splat(0.0)
                    for y in range(y0, y0 + PART):
                        used = 0
                        if top + y < height and x < width:
                            weight = convert(load(weights, (layer * height + top + y) * width + x), np.float64)
                            sums, counts, used = sums + weight, where(weight > 0, counts + 1, counts), bits(weight > 0)
                        row[_USED_AT + y * PARTS + part % PARTS] = turned[used]
                    means[part] = total(sums) / max(total(counts), 1.0)
                    highest = max(highest, means[part])
                if highest > 0:
                    for part in range(PARTS**2):
                        row[_LEVELS_AT + part] = max(int(np.rint(means[part] / highest * LEVELS)), 1)
                    words = row.view(np.uint32)
                    words[0], words[1], words[2] = corner[1] + top // CELL, corner[0] + left // CELL, frames[layer]
                    row.view(np.float32)[3] = highest
                    for word in range(4):
                        words[word] = big_endian(words[word])
                    count += 1
    return count
