"""What a tile adds to the outlier table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Image
from swarpclip.formats.suite.outliers import ROW
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.kernels.binning import BIN, DEPTH
from swarpclip.masking.residuals import bin_layers
from swarpclip.stacking.combine import Clipped

_DEEPEST = 32767


@dataclass(frozen=True)
class Listing:
    """`rows` have the type `outliers.ROW`; the rest is what `TableWriter.add_maps` takes."""

    rows: Array
    bins: Box
    frames: list[int]
    codes: Array
    scene: Image


def list_tile(
    box: Box, layers: Sequence[Layer], values: Image, weights: Image, clipped: Clipped, unit: float
) -> Listing:
    """The arrays are work arrays of shape (layers, box.height, box.width padded); values count in `unit`."""
    order, frames = np.argsort(clipped.places), [each.index for each in layers]
    layer, pixel = np.divmod(clipped.places[order], values[0].size)
    y, x = np.divmod(pixel, values.shape[2])
    rows = np.empty(len(order), ROW)
    rows["FRAME"] = np.array(frames)[layer]
    rows["X"], rows["Y"], rows["NSIGMA"] = x + box.x0 + 1, y + box.y0 + 1, clipped.significances[order]
    rows["DEPTH"] = np.minimum(clipped.depth.take(pixel), _DEEPEST)
    binned = bin_layers(values, weights, np.array([each.inverse_gain for each in layers], "f4"), clipped, box.width)
    with np.errstate(over="ignore"):
        rows["MEDIAN"] = clipped.median.take(pixel) * np.float64(unit)
        binned.scene[:DEPTH] *= np.float64(unit)
    np.minimum(binned.scene[DEPTH], _DEEPEST, out=binned.scene[DEPTH])
    return Listing(rows, box.binned(BIN), frames, binned.codes, binned.scene)
