"""Sums along all lines of a map, by the discrete Radon transform of Brady (1998): lines are joined in pairs.

A stage holds, for each block of `length` rows and each shift below `length`, the sums of the lines that start at
each column in the block's first row and end `shift` columns further in its last.
"""

import math

import numpy as np

from swarpclip.arrays import Image
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, bits, item, load, maximum, minimum, splat, store, total

SHORTEST = 16  # Rows of a line that counts.
CELL = 16  # Columns that share one candidate.
_COUNTED = 2.5  # Sigma up to which a sum counts toward the noise, so that a bright line does not hide itself.
SCORE, START, SHIFT = range(3)


@inline
def _clear(stage: Image, start: int, end: int) -> None:
    for at in range(start, end, LANES):
        store(stage, at, splat(np.float32(0)))


@inline
def _enter(row: Image, mirror: int, scale: float, line: Image, stage: Image, at: int) -> None:
    """A row of the first stage: the map's, filtered across by (1, 2, 1)."""
    width, inner = row.size, line[1:]
    for x in range(width if mirror > 0 else 0):
        inner[x] = row[x]
    for x in range(0 if mirror > 0 else width):
        inner[x] = item(row, width - 1 - x)
    _clear(stage, at - 2, at)
    for x in range(0, width, LANES):
        store(stage, at + x, (load(line, x + 1) * 2 + load(line, x + 1 - mirror) + load(line, x + 1 + mirror)) * scale)
    _clear(stage, at + width, at + width + 1 + LANES)


@inline
def _join(
    short: Image, joined: Image, top: int, rows: int, length: int, width: int, threshold: float, best: Image
) -> None:
    """Make one block of the stage of `length` from two of half the length; `rows` of the map remain from its top.

    Its rows are cleared on both sides as far as the next stage reads them.
    """
    (margin, pitch), half = short.shape, length // 2
    cap, more = np.float32(_COUNTED * math.sqrt(length)), length if length < margin else 0
    for shift in range(length):
        upper, at = (top + shift // 2) * pitch + margin, (top + shift) * pitch + margin
        lower, whole = upper + half * pitch + (shift + 1) // 2, half < rows
        sizes = largest = splat(np.float32(0))
        _clear(joined, at - length - more, at - length)
        for x in range(-length, width, LANES):
            sums = load(short, upper + x) + load(short, lower + x) if whole else load(short, upper + x)
            store(joined, at + x, sums)
            if length >= SHORTEST:
                sizes, largest = sizes + minimum(abs(sums), cap), maximum(largest, abs(sums))
        _clear(joined, at + width, at + width + more + LANES)
        noise = max(math.sqrt(min(length, rows)), 1.15 * total(sizes) / (width + 0.3 * shift))
        if bits(largest > threshold * noise):
            for x in range(-shift, width):
                score, cell = item(joined, at + x) / noise, min(max(x + shift // 2, 0), width) // CELL
                if abs(score) > max(threshold, abs(best[SCORE, cell])):
                    best[SCORE, cell], best[START, cell], best[SHIFT, cell] = score, x, shift


@kernel
def search(image: Image, mirror: int, scale: float, threshold: float, line: Image, stages: Image, best: Image) -> None:
    """Sum the lines of a map, whose columns are reversed if `mirror` is -1. Filtered and scaled, it has unit noise.

    `stages` has room for two, with a power of two of rows that is also the place of column 0. `line` is width + 16
    zeros. Block b of n in a stage has best[n + b, :, cell], which gains the SCORE, START and SHIFT of the most
    significant line beyond `threshold` whose middle is in that cell. Noise that is larger in one direction, such as
    banding, lowers the scores in that direction. Blocks are joined as soon as they are made, while in the cache.
    """
    (rows, width), (_, longest, pitch) = image.shape, stages.shape
    for y in range(longest):
        if y < rows:
            _enter(image[y], mirror, scale, line, stages, y * pitch + longest)
        length, source = 2, 0
        while (y + 1) % length == 0:
            top = y + 1 - length
            if top < rows:
                found = best[(longest + top) // length if length >= SHORTEST else 0]
                _join(stages[source], stages[1 - source], top, rows - top, length, width, threshold, found)
            length, source = 2 * length, 1 - source
