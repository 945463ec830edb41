"""Binned maps of how each frame differs from the others, and of the scene that they share."""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Image
from swarpclip.jit.lanes import whole_lanes
from swarpclip.kernels import binning, combination
from swarpclip.kernels.binning import BIN, BLANK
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


def _median(values: Image, weights: Image, inverse_gains: Image) -> Image:
    """By the clipping kernel, which is loaded already, and in work arrays that the tile's own results are not in."""
    out, ordered = work_array("bin results", (5, values.shape[1])), (len(values), combination.PITCH)
    combination.clipped_mean(
        values, weights, inverse_gains, np.inf, 0.0, np.inf, sorting_network(len(values)),
        work_array("ordered", ordered), work_array("paired", (combination.RUN,)), np.zeros(2 * combination.RUN), out,
        np.empty(0, np.int64), np.empty(0, np.float32),
    )  # fmt: skip
    return out[combination.MEDIAN]


def bin_layers(
    values: Image, weights: Image, inverse_gains: Image, clipped: Clipped, width: int, unit: float = 1.0
) -> Binned:
    """The maps of the first `width` columns of some layers, which count in `unit` and combine to `clipped`."""
    frames, rows, columns = len(values), -(-values.shape[1] // BIN), -(-width // BIN)
    shape = rows, whole_lanes(values.shape[2] // BIN)
    means, totals = work_array("bin sums", (2, frames, *shape))
    scene = work_array("bin scene", (4, *shape))
    if columns < shape[1]:
        means[:, :, columns:] = totals[:, :, columns:] = scene[:, :, columns:] = 0
    work = work_array("bin extremes", (2, BIN, values.shape[2]))
    binning.bin_residuals(values, weights, clipped.median, clipped.depth, work, means, totals, scene)
    binning.bin_scene(values, weights, clipped.median, clipped.depth, scene)
    flat, codes = (means.reshape(frames, -1), totals.reshape(frames, -1)), work_array("bin codes", means.shape, np.int8)
    binning.compare_bins(*flat, inverse_gains, scene[binning.LEVEL], _median(*flat, inverse_gains), codes)
    kept = Binned(np.empty((frames, rows, columns), np.int8), np.empty((4, rows, columns), np.float32))
    binning.keep_bins(codes, scene, unit, kept.codes, kept.scene)
    return kept
