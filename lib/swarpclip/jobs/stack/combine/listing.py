"""What a tile adds to the outlier table."""

from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Box, Image
from swarpclip.formats.suite.outlier_spool import Listing
from swarpclip.formats.suite.outliers import ROW
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.kernels.combining.binning import BIN
from swarpclip.kernels.combining.listing import HALVES, list_rows
from swarpclip.masking.residuals import bin_layers
from swarpclip.stacking.combine import Clipped


def list_tile(
    box: Box, layers: Sequence[Layer], values: Image, weights: Image, clipped: Clipped, unit: float
) -> Listing:
    """The arrays are work arrays of shape (layers, box.height, box.width padded); values count in `unit`."""
    frames, rows = np.array([each.index for each in layers]), np.empty((len(clipped.places), HALVES), np.uint16)
    ends, pair = np.zeros_like(frames), np.empty(2, np.float32)
    list_rows(
        clipped.places, clipped.significances, clipped.median, clipped.depth, frames, box[:2], unit, ends, pair, rows
    )
    binned = bin_layers(
        values, weights, np.array([each.inverse_gain for each in layers], "f4"), clipped, box.width, unit
    )
    return Listing(rows.view(ROW)[:, 0], frames, ends, box.binned(BIN), binned.codes, binned.scene)
