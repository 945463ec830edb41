"""How much of the stack is two frames deep, and how much of it the masks leave with no frame at all."""

from collections import defaultdict

import numpy as np

from swarpclip.arrays import Array, Integers
from swarpclip.formats.fits import pixels
from swarpclip.formats.suite.outlier_reader import Table
from swarpclip.kernels.combining.binning import BIN

_BLOCK = 1 << 16  # Bins.


def depth_areas(table: Table) -> tuple[int, int]:
    """The output pixels that have any frame, and those that have two."""
    bins, covered, paired = table.file.layout.whole, 0, 0
    for strip in bins.tiles(bins.width, max((1 << 20) // bins.width, 1)):
        depth = pixels.read(table.file.scene["DEPTH"], strip)
        covered, paired = covered + int(np.count_nonzero(depth)), paired + int(np.count_nonzero(depth == 2))
    return BIN**2 * covered, BIN**2 * paired


class Losses:
    """Counts the frames that are masked in each bin, in blocks that exist only where something is."""

    def __init__(self) -> None:
        self._blocks = defaultdict[int, Array](lambda: np.zeros(_BLOCK, np.uint16))
        self.emptied_pixels = 0

    def add(self, bins: Integers, depths: Integers) -> None:
        """One frame's masked bins, by their rising flat index in the binned grid, and the frames with data in each."""
        starts = np.flatnonzero(np.diff(bins // _BLOCK, prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], len(bins)], strict=False):
            counts = self._blocks[int(bins[start]) // _BLOCK]
            places = bins[start:end] % _BLOCK
            counts[places] += 1
            self.emptied_pixels += BIN**2 * int(np.count_nonzero(counts[places] == depths[start:end]))
