"""Resample all frames of a tile in one call: find each one's window, read it, and interpolate it row by row.

A layer is described by a record of doubles, which `jobs.stack.combine.direct` writes: the fields below, the two planes
of its lattice, and the frame's record for `reading`.
"""

import math

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, lane, load, maximum, minimum, splat, store
from swarpclip.jit.system import shaped
from swarpclip.kernels.frames.reading import FAILED, WORK_BYTES, read_window
from swarpclip.kernels.frames.weights import least_in_footprint
from swarpclip.kernels.resampling.coordinates import expand
from swarpclip.kernels.resampling.interpolation import Taps, interpolate, rounding_shift

# FOOTPRINT and LIMITS are boxes, on the grid and on the frame. BULGE bounds how far positions within a row of cells
# lie outside those of its first and last line.
FOOTPRINT, LIMITS = 0, 4
LATTICE_X, LATTICE_Y, STEP, ROWS, COLUMNS, BULGE, NODES = range(8, 15)


@inline
def _span(nodes: Doubles, step: int, corner: tuple[int, int], height: int, line: Doubles) -> tuple[float, float]:
    """The least and greatest position in the first and the last line that a box has in each row of cells."""
    low, high, y = splat(np.inf), splat(-np.inf), corner[1]
    while y < corner[1] + height:
        expand(nodes, step, (corner[0], y), line)
        for x in range(0, line.size, LANES):
            low, high = minimum(load(line, x), low), maximum(load(line, x), high)
        y = max(min(y - y % step + step, corner[1] + height) - 1, y + 1)
    least, greatest = np.inf, -np.inf
    for index in range(LANES):
        least, greatest = min(least, lane(low, index)), max(greatest, lane(high, index))
    return least, greatest


@inline
def _needed(span: tuple[float, float], bulge: float, low: float, high: float, taps: Taps) -> tuple[int, int]:
    """The first pixel and the number of pixels that positions in a span need, if they are from `low` to `high`."""
    least, greatest = max(span[0] - bulge, low), min(span[1] + bulge, high)
    if not least <= greatest:
        return 0, 0
    shift = rounding_shift(taps)
    first = math.floor(least + shift)
    return first + taps[0], math.floor(greatest + shift) - first + len(taps)


@inline
def _clear(plane: Image, x0: int, y0: int, x1: int, y1: int) -> None:
    """All but a box, whose sides are at whole lanes."""
    stride, start = plane.shape[1], 0
    for y in range(y0, y1 + 1):
        for index in range(start, y * stride + x0 if y < y1 else plane.size, LANES):
            store(plane, index, splat(np.float32(0)))
        start = y * stride + x1


@kernel
def resample_layers(
    records: Doubles,
    starts: Integers,
    tile: tuple[int, int, int, int],
    across: Taps,
    down: Taps,
    terms: Image,
    coefficients: Image,
    slots: Integers,
    positions: Doubles,
    work: Array,
    windows: Image,
    values: Image,
    weights: Image,
    reached: Integers,
) -> int:
    """Resample the layers whose records begin at `starts`. Those that reach the tile fill `values` and `weights`.

    Returns their number, with their places in `reached`; or FAILED, if a file cannot be read or a window does not fit
    the two rows of `windows`. `positions` has two rows of the tile, and `work` is for `read_window`.
    """
    count, pitch, no_digest = 0, values.shape[2], shaped(slots.view(np.uint32), 0, (0,))
    for place in range(starts.size):
        layer = records[starts[place] :]
        x0, y0 = max(int(layer[FOOTPRINT]), tile[0]) & -LANES, max(int(layer[FOOTPRINT + 1]), tile[1])
        x1, y1 = (min(int(layer[FOOTPRINT + 2]), tile[2]) + LANES - 1) & -LANES, min(int(layer[FOOTPRINT + 3]), tile[3])
        step, cells, limits = int(layer[STEP]), (int(layer[ROWS]), int(layer[COLUMNS])), shaped(layer, LIMITS, (4,))
        nodes_x, nodes_y = shaped(layer, NODES, cells), shaped(layer, NODES + cells[0] * cells[1], cells)
        x, y = shaped(positions, 0, (1, x1 - x0)), shaped(positions, pitch, (1, x1 - x0))
        corner = x0 - int(layer[LATTICE_X]), y0 - int(layer[LATTICE_Y])
        left, width = _needed(_span(nodes_x, step, corner, y1 - y0, x), layer[BULGE], limits[0], limits[2], across)
        top, height = _needed(_span(nodes_y, step, corner, y1 - y0, y), layer[BULGE], limits[1], limits[3], down)
        if width == 0 or height == 0:
            continue
        stride = (width + LANES - 1) & -LANES
        if height * stride + 2 * LANES > windows.shape[1] or stride * WORK_BYTES > work.size:
            return FAILED
        image, weight = shaped(windows, 0, (height, stride)), shaped(windows, windows.shape[1], (height, stride))
        if read_window(layer[NODES + 2 * nodes_x.size :], (left, top, width), work, image, weight, no_digest) == FAILED:
            return FAILED
        least_in_footprint(weight, across, down)
        for planes in (values, weights):
            _clear(planes[count], x0 - tile[0], y0 - tile[1], x1 - tile[0], y1 - tile[1])
        for row in range(y1 - y0):
            expand(nodes_x, step, (corner[0], corner[1] + row), x)
            expand(nodes_y, step, (corner[0], corner[1] + row), y)
            first = (y0 - tile[1] + row) * pitch + x0 - tile[0]
            interpolate(
                x, y, limits, image, weight, (left, top), across, down, terms, coefficients, slots, values[count],
                weights[count], first,
            )  # fmt: skip
        reached[count] = place
        count += 1
    return count
