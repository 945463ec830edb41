"""Cut the output into tiles that bound the memory, and find the layers of each."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from swarpclip.arrays import Box, Doubles, Integers
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.jobs.stack.combine.tiles import TILE_STEP

_AREAS = 1 << 15, 1 << 19  # Smaller tiles spend their time in Python; larger ones only take more memory.
_BUFFERS = 32, 128  # Megabytes per thread, for the same reasons.
_READING_CALL, _WRITING_CALL = 300, 1500  # What the system takes for a row, as the number of pixels read in that time.
_OVERHANG = 1.25  # Times a frame's side: one tile still spans a set of dithered frames.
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


def _steps(layers: Sequence[Layer]) -> Doubles:
    """How far a typical frame's x and y (rows) move with the grid's x and y (columns)."""
    found = []
    for layer in layers[:: -(-len(layers) // 9)]:
        box, (across, down) = layer.footprint.divided(*layer.resampling.oversampling), layer.resampling.oversampling
        x, y = (box.x0 + box.x1) / 2, (box.y0 + box.y1) / 2
        places = layer.resampling.mapping.at(np.array([x, x + across, x]), np.array([y, y, y + down]))
        found.append(np.abs(places[:, 1:] - places[:, :1]))
    return np.nan_to_num(found, nan=1).mean(axis=0)


def _cheapest_width(area: Box, size: float, layers: Sequence[Layer], depth: int) -> float:
    """For tiles of this many pixels. A frame is read in the rectangle around the tile, one call for each row."""
    widths = area.width / np.unique(np.geomspace(1, max(area.width / TILE_STEP, 1), 50).round())[::-1]
    heights = np.clip(size / widths, TILE_STEP, max(area.height, TILE_STEP))
    across, down = _steps(layers) @ [widths, heights] + max(layers[0].resampling.filter.taps)
    costs = (down * (across + _READING_CALL) + heights * _WRITING_CALL / depth) / (widths * heights)
    # A tile much longer than a frame saves no call, and holds a plane for each of the many frames that it meets.
    frame = np.mean([layer.footprint.shape for layer in layers], axis=0)
    tallest, widest = np.maximum(_OVERHANG * frame, 2 * math.sqrt(size))
    return float(widths[np.lexsort((costs, heights > tallest, np.maximum(widths, min(widest, size / TILE_STEP))))[0]])


def buffer_size(megabytes: int, threads: int) -> int:
    """Bytes for the layers of one tile, if that many threads of one process share that many megabytes."""
    return min(max(megabytes // threads, min(megabytes, _BUFFERS[0])), _BUFFERS[1]) << 20


def tile_size(
    area: Box, layers: Sequence[Layer], wanted: tuple[int, int], buffer: int, threads: int
) -> tuple[int, int]:
    """(width, height): as wanted, or where that is 0 such that every thread has work and the layers fit the buffer."""
    if not layers:
        return _rounded_up(min(area.width, 2048)), 4 * TILE_STEP
    # Several tiles for each thread even out the work, but many threads with small tiles would queue for the lock.
    each = area.area / threads
    best = size = float(min(max(each / 4, min(each, _AREAS[1] / 2), _AREAS[0]), _AREAS[1]))
    for _ in range(2):
        # A tile also meets frames that only touch it.
        depth = len(deepest_overlap([layer.footprint.grown(int(math.sqrt(size))) for layer in layers]))
        size = min(best, buffer / (8 * depth))
    width = _rounded_up(wanted[0] or _cheapest_width(area, size, layers, depth))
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
