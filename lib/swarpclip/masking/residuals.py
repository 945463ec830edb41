"""Binned maps of how each frame differs from the others, and of the scene that they share."""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Image
from swarpclip.jit.lanes import whole_lanes
from swarpclip.kernels.combining import binning, combination
from swarpclip.kernels.combining.binning import BIN, BLANK
from swarpclip.stacking.combine import Clipped, sorting_network
from swarpclip.workspace import work_array


@dataclass(frozen=True)
class Binned:
    """`codes` are the layers' encoded residuals; `scene` holds the planes that `binning` names."""

    codes: Array
    scene: Image


def _decoded(code: int) -> float:
    size = (1 + abs(code) % 8 / 8) * 2 ** (abs(code) // 8) - 1
    return 0.0 if code == BLANK else size if code >= 0 else -size


_VALUES = np.array([_decoded(code) for code in (*range(128), *range(-128, 0))], np.float32)


def decode(codes: Array) -> Image:
    """The values of these codes; 0 for BLANK."""
    return _VALUES.take(codes.view(np.uint8))


def bin_layers(
    values: Image, weights: Image, inverse_gains: Image, clipped: Clipped, width: int, unit: float = 1.0
) -> Binned:
    """The maps of the first `width` columns of some layers, which count in `unit` and combine to `clipped`."""
    frames, rows, columns = len(values), -(-values.shape[1] // BIN), -(-width // BIN)
    shape = rows, whole_lanes(values.shape[2] // BIN)
    binned = Binned(np.empty((frames, rows, columns), np.int8), np.empty((4, rows, columns), np.float32))
    binning.bin_tile(
        values, weights, clipped.median, clipped.depth, inverse_gains, unit, sorting_network(frames),
        work_array("bin extremes", (2, BIN, values.shape[2])), work_array("ordered", (frames, combination.PITCH)),
        work_array("bin maps", (2 * frames + binning.MORE_MAPS, *shape)),
        work_array("bin codes", (frames, *shape), np.int8), binned.codes, binned.scene,
    )  # fmt: skip
    return binned
