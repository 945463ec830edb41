"""The parts of an outlier table that can be written side by side: a frame's rows and map, a band of the scene."""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.errors import blaming
from swarpclip.formats.fits.checksums import write_summed
from swarpclip.formats.suite.outlier_spool import fetch
from swarpclip.formats.suite.outliers import ROW, SCENE
from swarpclip.kernels.combining.binning import BLANK


@dataclass(frozen=True)
class TableSite:
    """The table called `name` is written at `path`. Its pieces are the `files`, each for some bins."""

    name: str
    path: str
    files: list[tuple[str, Box]]
    columns: Array  # Which bins of the grid the scene keeps.
    rows: Array


@dataclass(frozen=True)
class FramePart:
    """`pieces` are (file, first row, rows, position of the map). Its rows and its map go to two `positions`."""

    pieces: Array
    bins: Box
    positions: tuple[int, int]

    def contents(self, site: TableSite) -> list[Array]:
        codes, row = np.full(self.bins.shape, BLANK, np.int8), 0
        data = np.empty((self.pieces[:, 2].sum(), ROW.itemsize), np.uint8)
        for file, first, count, map_at in self.pieces.tolist():
            path, bins = site.files[file]
            own, common = np.empty(bins.shape, np.int8), bins.overlap(self.bins)
            fetch(path, (first * ROW.itemsize, data[row : row + count]), (map_at, own))
            codes[common.within(self.bins)], row = own[common.within(bins)], row + count
        rows = data.view(ROW)[:, 0]
        # Each piece is in order, and they come from left to right.
        order = np.argsort(rows["Y"].astype(np.int32), kind="stable")
        return [rows.view(f"V{ROW.itemsize}").take(order), codes.view(np.uint8) ^ 128]


@dataclass(frozen=True)
class ScenePart:
    """`pieces` are (file, position) for tiles within the rows `span`. Each plane of SCENE goes to a position."""

    pieces: list[tuple[int, int]]
    span: tuple[int, int]
    positions: tuple[int, ...]

    def contents(self, site: TableSite) -> list[Array]:
        whole = Box(0, self.span[0], len(site.columns), self.span[1])
        band = np.zeros((len(SCENE), *whole.shape), np.float32)
        for file, position in self.pieces:
            path, bins = site.files[file]
            fetch(path, (position, own := np.empty((len(SCENE), *bins.shape), np.float32)))
            band[:, *bins.within(whole)] = own
        if not ((rows := site.rows[slice(*self.span)]).all() and site.columns.all()):
            band = band[:, rows][:, :, site.columns]
        return [plane.astype(dtype, order="C") for plane, dtype in zip(band, SCENE.values(), strict=True)]


def write_part(site: TableSite, part: FramePart | ScenePart) -> list[int]:
    """Returns what each of its contents adds to the sum of its HDU."""
    with blaming(f"cannot write {site.name}"):
        return write_summed(site.path, list(zip(part.positions, part.contents(site), strict=True)))
