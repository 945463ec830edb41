"""Bring the positions that the user wants to keep onto the grid, and share them out among the frames."""

import math
from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Box
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.suite.kept import KeptRegion, read_kept
from swarpclip.formats.suite.outlier_reader import Table
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.astrometry import Astrometry, centre_of
from swarpclip.geometry.systems import convert, direction
from swarpclip.masking.keeping import Spared
from swarpclip.reporting import counted, log

_NEAR = 100  # Pixels of the grid beyond which no star reaches.


def _on_grid(region: KeptRegion, grid: Astrometry, scale: float) -> Spared:
    if region.system is None:
        return Spared(region.points - 1, region.radius)
    if grid.system is None:
        raise SwarpClipError("the stack is not on the sky; give DS9 regions in its image coordinates")
    return Spared(
        np.array(grid.from_sky(convert(direction(*region.points), region.system, grid.system))), region.radius / scale
    )


class KeptPlaces:
    """Nothing without a `path`."""

    def __init__(self, path: str, table: Table) -> None:
        regions = read_kept(path) if path else []
        with blaming(table.file.name):
            grid = read_astrometry(table.settings.grid_cards)
        scale = grid.pixel_scale(*centre_of(table.settings.grid_shape)) if regions else math.nan
        with blaming(path):
            self._regions = [_on_grid(region, grid, scale) for region in regions]
        self._limits = np.array(
            [[*each.points.min(axis=1), *each.points.max(axis=1)] for each in self._regions]
        ).reshape(-1, 4)
        self._limits += np.nan_to_num([each.radius for each in self._regions])[:, None] * np.array([-1, -1, 1, 1])
        if path and not self.near(Box.of_shape(table.settings.grid_shape), 0):
            log.warning(
                "%s: it has %s, and none lies on the stack; check their coordinates",
                path,
                counted(len(regions), "position"),
            )

    def near(self, box: Box, margin: int = _NEAR) -> Sequence[Spared]:
        wide = box.grown(margin)
        touching = ((self._limits[:, :2] < wide[2:]) & (self._limits[:, 2:] > wide[:2])).all(axis=1)
        return [self._regions[index] for index in np.flatnonzero(touching)]
