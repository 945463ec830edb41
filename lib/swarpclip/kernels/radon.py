"""Sums along all lines of a map, by the discrete Radon transform of Brady (1998): lines are joined in pairs.

A stage holds, for each block of `length` rows and each shift below `length`, the sums of the lines that start at
each column in the block's first row and end `shift` columns further in its last.
"""

import math

import numpy as np

from swarpclip.arrays import Image
from swarpclip.jit.kernel import kernel
from swarpclip.jit.lanes import LANES, bits, item, load, maximum, minimum, splat, store, total

CELL = 16  # Columns that share one candidate.
_COUNTED = 2.5  # Sigma up to which a sum counts toward the noise, so that a bright line does not hide itself.
SCORE, START, SHIFT = range(3)


@kernel
def join(
    short: Image, joined: Image, rows: int, length: int, margin: int, width: int, threshold: float, best: Image
) -> None:
    """Make the stage of `length` from that of half the length, for a map of unit noise with `rows` x `width` values.

    Column 0 lies at `margin`, and the stages are 0 wherever no line meets the map. best[:, block, cell] gains the
    SCORE, START and SHIFT of the most significant line beyond `threshold` whose middle is in that cell. Noise that is
    larger in one direction, such as banding, lowers the scores in that direction.
    """
    pitch, half = short.shape[1], length // 2
    cap = np.float32(_COUNTED * math.sqrt(length))
    for top in range(0, rows, length):
        for shift in range(length):
            upper, at = (top + shift // 2) * pitch + margin, (top + shift) * pitch + margin
            lower, whole = upper + half * pitch + (shift + 1) // 2, top + half < rows
            sizes = largest = splat(np.float32(0))
            for x in range(-length, width, LANES):
                sums = load(short, upper + x) + load(short, lower + x) if whole else load(short, upper + x)
                store(joined, at + x, sums)
                sizes, largest = sizes + minimum(abs(sums), cap), maximum(largest, abs(sums))
            noise = max(math.sqrt(min(length, rows - top)), 1.15 * total(sizes) / (width + 0.3 * shift))
            if bits(largest > threshold * noise):
                for x in range(-shift, width):
                    score = item(joined, at + x) / noise
                    block, cell = top // length, min(max(x + shift // 2, 0), width) // CELL
                    if abs(score) > max(threshold, abs(best[SCORE, block, cell])):
                        best[SCORE, block, cell], best[START, block, cell], best[SHIFT, block, cell] = score, x, shift
