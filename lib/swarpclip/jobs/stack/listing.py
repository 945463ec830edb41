"""What a tile adds to the outlier table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Image
from swarpclip.formats.outliers import ROW
from swarpclip.jobs.stack.layers import Layer
from swarpclip.stacking.combine import Clipped, ClipRule


@dataclass(frozen=True)
class Listing:
    """`rows` have the type `outliers.ROW`."""

    rows: Array


def list_tile(
    box: Box, layers: Sequence[Layer], values: Image, weights: Image, clipped: Clipped, rule: ClipRule
) -> Listing:
    """The arrays are work arrays of shape (layers, box.height, box.width padded), and must not be kept."""
    order = np.argsort(clipped.places)
    places = clipped.places[order]
    layer, pixel = np.divmod(places, values[0].size)
    y, x = np.divmod(pixel, values.shape[2])
    rows = np.empty(len(places), ROW)
    rows["FRAME"] = np.array([each.index for each in layers])[layer]
    rows["X"], rows["Y"], rows["NSIGMA"] = x + box.x0 + 1, y + box.y0 + 1, clipped.significances[order]
    return Listing(rows)
