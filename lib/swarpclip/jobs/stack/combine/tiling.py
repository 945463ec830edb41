"""Cut the output into tiles that bound the memory, and find the layers of each."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from swarpclip.arrays import Box, Integers
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.jobs.stack.combine.tiles import TILE_STEP

_AREAS = 1 << 15, 1 << 18  # Smaller tiles spend their time in Python; larger ones leave the processor's cache.
_BUFFERS = 32, 128  # Megabytes per thread, for the same reasons.
_MOST_LINES = 1024


def deepest_overlap(boxes: Sequence[Box]) -> Integers:
    """The indices of a largest set of boxes that share a pixel; approximate beyond a thousand different corners."""
    edges = np.array(boxes).reshape(-1, 4)
    lines = []
    for axis in (0, 1):
        starts = np.sort(edges[:, axis])
        starts = starts[np.diff(starts, prepend=starts[0] - 1) > 0]
        lines.append(starts[:: -(-len(starts) // _MOST_LINES)])
    x0, y0, x1, y1 = (np.searchsorted(lines[side % 2], edges[:, side]) for side in range(4))
    changes = np.zeros((len(lines[1]) + 1, len(lines[0]) + 1), np.int32)
    for y, x, sign in ((y0, x0, 1), (y0, x1, -1), (y1, x0, -1), (y1, x1, 1)):
        np.add.at(changes, (y, x), sign)
    row, column = divmod(int(changes.cumsum(axis=0).cumsum(axis=1).argmax()), changes.shape[1])
    found = np.flatnonzero((x0 <= column) & (column < x1) & (y0 <= row) & (row < y1))
    return found if found.size else np.zeros(1, int)


def _rounded_up(size: float) -> int:
    return max(math.ceil(size / TILE_STEP), 1) * TILE_STEP


def _rows_run_along_x(layers: Sequence[Layer]) -> bool:
    """Whether most frames are unrotated. Then wide tiles read them in fewer, longer pieces."""
    votes = []
    for layer in layers[:: -(-len(layers) // 9)]:
        box = layer.footprint.divided(*layer.resampling.oversampling)
        x, y = (box.x0 + box.x1) / 2, (box.y0 + box.y1) / 2
        dx, dy = np.diff(layer.resampling.mapping.at(np.array([x, x + 1]), np.array([y, y])))[:, 0]
        votes.append(abs(dy) < 0.1 * abs(dx))
    return 2 * sum(votes) > len(votes)


def buffer_size(megabytes: int, threads: int) -> int:
    """Bytes for the layers of one tile, if that many threads of one process share that many megabytes."""
    return min(max(megabytes // threads, min(megabytes, _BUFFERS[0])), _BUFFERS[1]) << 20


def tile_size(
    area: Box, layers: Sequence[Layer], wanted: tuple[int, int], buffer: int, threads: int
) -> tuple[int, int]:
    """(width, height): as wanted, or where that is 0 such that every thread has work and the layers fit the buffer."""
    if not layers:
        return _rounded_up(min(area.width, 2048)), 4 * TILE_STEP
    best = size = float(min(max(area.area / (6 * threads), _AREAS[0]), _AREAS[1]))
    for _ in range(2):
        # A tile also meets frames that only touch it.
        depth = len(deepest_overlap([layer.footprint.grown(int(math.sqrt(size))) for layer in layers]))
        size = min(best, buffer / (8 * depth))
    columns = max(round(area.width / math.sqrt(size * (4 if _rows_run_along_x(layers) else 1))), 1)
    width = _rounded_up(wanted[0] or area.width / columns)
    return width, _rounded_up(wanted[1] or size / width - TILE_STEP + 1)


def parts(area: Box, size: tuple[int, int], layers: Sequence[Layer]) -> Iterator[tuple[Box, list[int]]]:
    """Each tile of an area, row by row, with the places in `layers` of those that may reach it."""
    x0, y0, x1, y1 = np.array([layer.footprint for layer in layers]).reshape(-1, 4).T
    for band in area.tiles(area.width, size[1]):
        in_band = np.flatnonzero((y0 < band.y1) & (y1 > band.y0))
        for box in band.tiles(*size):
            here = in_band[(x0[in_band] < box.x1) & (x1[in_band] > box.x0)]
            yield box, here.tolist()


def tile_count(area: Box, size: tuple[int, int]) -> int:
    return -(-area.width // size[0]) * -(-area.height // size[1])
