"""The work on one frame: a pure function, which reads that frame's part of the table."""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Integers
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.outlier_reader import TableFile
from swarpclip.formats.outliers import BLANK, FrameRecord, TableSettings
from swarpclip.formats.wcs import read_astrometry
from swarpclip.geometry.lattice import Exact
from swarpclip.kernels.binning import BIN
from swarpclip.masking import boxes
from swarpclip.masking.canvas import Outliers, blank_canvas, touched
from swarpclip.masking.method import Method
from swarpclip.masking.warp import Warp, make_warp

_STRAY_SHARE = 1e-3  # Of a frame's outliers that may lie off it.


@dataclass(frozen=True)
class Task:
    file: TableFile
    settings: TableSettings
    method: Method
    index: int
    record: FrameRecord
    span: range
    start: int


@dataclass(frozen=True)
class FrameMask:
    """`kept` has each row's bits packed; `lost` are the arguments of `Losses.add`."""

    kept: Array
    masked: int
    lost: tuple[Integers, Integers] | None = None
    tracks: int = 0
    diffuse: int = 0
    protected: int = 0


def _warp(task: Task) -> Warp:
    with blaming(task.file.name):
        grid, frame = read_astrometry(task.settings.grid_cards), read_astrometry(task.record.wcs)
        if bool(grid.system) != bool(frame.system):
            raise SwarpClipError(f"only one of its grid and {task.record.path} has a celestial WCS")
        return make_warp(Exact(grid, frame), task.record.footprint, task.record.shape)


def _outliers(task: Task, warp: Warp) -> Outliers:
    rows, (height, width), bins = task.file.rows(task.index, task.span), task.record.shape, task.record.bins
    column, row, count = rows["X"] - 1, rows["Y"] - 1, len(rows["X"])
    x, y = warp.at(column, row)
    margin = 1.5 + warp.scale
    on_frame = (x > -margin) & (x < width - 1 + margin) & (y > -margin) & (y < height - 1 + margin)
    if count - np.count_nonzero(on_frame) > 2 + _STRAY_SHARE * count:
        raise SwarpClipError(
            f"{task.file.name}: outliers of frame {task.index} fall outside {task.record.path}; "
            "the frames, their order and their .head files must be those of the stack"
        )
    across, down = (
        np.clip(column // BIN - bins.x0, 0, bins.width - 1),
        np.clip(row // BIN - bins.y0, 0, bins.height - 1),
    )
    with np.errstate(all="ignore"):
        median = rows.get("MEDIAN", np.zeros(count)) / np.float64(task.record.photometry.sigma or 1)
        outliers = Outliers(
            x=np.clip(np.rint(x), 0, width - 1).astype(np.int32),
            y=np.clip(np.rint(y), 0, height - 1).astype(np.int32),
            bin=down.astype(np.int64) * bins.width + across,
            nsigma=np.clip(rows["NSIGMA"], -1e9, 1e9),
            median=np.clip(np.nan_to_num(median), -1e9, 1e9).astype(np.float32),
            depth=rows.get("DEPTH", np.full(count, 3)),
        )
    doubtful = task.method.brighter_only & (outliers.depth == 2) & (outliers.nsigma < 0)
    return outliers[on_frame & ~doubtful]


def _lost(task: Task, canvas: Array, warp: Warp, codes: Array, depth: Array) -> tuple[Integers, Integers]:
    bins, grid = task.record.bins, Box.of_shape(task.settings.grid_shape).binned(BIN)
    rows, columns = np.nonzero((codes != BLANK) | (depth == 1))
    hit = np.flatnonzero(touched(canvas, warp.of_bins(columns, rows), task.settings.taps))
    rows, columns = rows[hit], columns[hit]
    return (rows + bins.y0) * grid.width + columns + bins.x0, depth[rows, columns].astype(np.int32)


def mask_frame(task: Task) -> FrameMask:
    record, method = task.record, task.method
    canvas, lost = blank_canvas(record.shape), None
    if record.footprint.area:
        warp = _warp(task)
        boxes.apply_filters(canvas, _outliers(task, warp), method.filters, warp.scale, independent=method.independent)
        if task.file.scene:
            codes, depth = task.file.codes(task.start, record.bins), task.file.scene_map("DEPTH", record.bins)
            lost = _lost(task, canvas, warp, codes, depth)
    return FrameMask(~np.packbits(canvas, axis=1), int(np.count_nonzero(canvas)), lost)
