"""Write the outlier table (man/swarp-clip-table.5)."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.formats import references
from swarpclip.formats.bintable import padding, table_header
from swarpclip.formats.cards import Card, Header, as_cards, format_card
from swarpclip.formats.images import image_header
from swarpclip.version import VERSION

FORMAT_NAME = "swarp-clip outliers"
FORMAT_VERSION = 1

ROW = np.dtype([("FRAME", ">i4"), ("X", ">i4"), ("Y", ">i4"), ("NSIGMA", ">f4")])
_NOTES = {
    "FRAME": "Row of FRAMES, from 0",
    "X": "Column of the output grid, from 1",
    "Y": "Row of the output grid, from 1",
    "NSIGMA": "Signed significance",
    "PATH": "Relative to this file; %XX escapes",
    "ABSPATH": "When this file was written",
    "WCS": "The astrometry used, as header cards",
    "FIRSTROW": "Of the frame in OUTLIERS, from 0",
}


@dataclass(frozen=True)
class TableSettings:
    nsigma: float
    ampfrac: float
    listed: float
    grid_shape: tuple[int, int]
    grid_cards: Header


@dataclass(frozen=True)
class FrameRecord:
    """A frame on which masks are to be made. `footprint` is its part of the grid, empty if it was not used."""

    path: str
    hdu: int
    shape: tuple[int, int]
    wcs: Header
    footprint: Box
    weight_path: str = ""
    weight_hdu: int = 0
    weight_type: str = "NONE"
    weight_threshold: float | None = None


def _primary(settings: TableSettings) -> bytes:
    described = [
        Card("FMTNAME", FORMAT_NAME, "See swarp-clip-table(5)"),
        Card("FMTVERS", FORMAT_VERSION, "Version of the format"),
        Card("SOFTVERS", VERSION, "Version of swarp-clip"),
        Card("CLIPSIG", settings.nsigma, "Values beyond this were rejected"),
        Card("CLIPAMP", settings.ampfrac, "Allowance, as a share of the median"),
        Card("LISTSIG", settings.listed, "Values beyond this are listed"),
        Card("GRIDNX", settings.grid_shape[1], "Width of the output grid"),
        Card("GRIDNY", settings.grid_shape[0], "Height of the output grid"),
        Card("WCSAXES", 2),
    ]
    return image_header((), np.uint8, [*described, *as_cards(settings.grid_cards)])


def _frame_rows(name: str, frames: Sequence[FrameRecord], counts: Sequence[int]) -> Array:
    paths = [references.refer(frame.path, name) for frame in frames]
    weights = [references.refer(frame.weight_path, name) if frame.weight_path else ("", "") for frame in frames]
    columns = {
        "PATH": np.array([relative for relative, _ in paths], "S"),
        "ABSPATH": np.array([absolute for _, absolute in paths], "S"),
        "HDU": np.array([frame.hdu for frame in frames], ">i4"),
        "NAXIS1": np.array([frame.shape[1] for frame in frames], ">i4"),
        "NAXIS2": np.array([frame.shape[0] for frame in frames], ">i4"),
        "FIRSTROW": np.cumsum([0, *counts[:-1]]).astype(">i8"),
        "NROWS": np.array(counts, ">i8"),
        "XMIN": np.array([frame.footprint.x0 + 1 for frame in frames], ">i4"),
        "XMAX": np.array([frame.footprint.x1 for frame in frames], ">i4"),
        "YMIN": np.array([frame.footprint.y0 + 1 for frame in frames], ">i4"),
        "YMAX": np.array([frame.footprint.y1 for frame in frames], ">i4"),
        "WPATH": np.array([relative for relative, _ in weights], "S"),
        "WABSPATH": np.array([absolute for _, absolute in weights], "S"),
        "WHDU": np.array([frame.weight_hdu for frame in frames], ">i4"),
        "WTYPE": np.array([frame.weight_type for frame in frames], "S"),
        "WTHRESH": np.array([frame.weight_threshold for frame in frames], float).astype(">f8"),
        "WCS": np.array(["".join(map(format_card, as_cards(frame.wcs))) for frame in frames], "S"),
    }
    rows = np.empty(len(frames), [(column, values.dtype) for column, values in columns.items()])
    for column, values in columns.items():
        rows[column] = values
    return rows


class TableWriter:
    """Takes outliers tile by tile into the file `spool`, and writes them sorted by frame, row and column."""

    def __init__(self, spool: BinaryIO, frame_count: int) -> None:
        self._spool = spool
        self._pieces: list[list[tuple[int, int]]] = [[] for _ in range(frame_count)]  # (position, rows)

    def add(self, rows: Array) -> None:
        """Rows of the type ROW, sorted by frame."""
        position = self._spool.tell()
        self._spool.write(rows.tobytes())
        starts = np.flatnonzero(np.diff(rows["FRAME"], prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
            self._pieces[rows["FRAME"][start]].append((position + start * ROW.itemsize, end - start))

    def _rows_of(self, frame: int) -> Array:
        pieces = (os.pread(self._spool.fileno(), count * ROW.itemsize, at) for at, count in self._pieces[frame])
        data = b"".join(pieces)
        rows = np.frombuffer(data, ROW)
        order = np.argsort((rows["Y"].astype(np.int64) << 32) + rows["X"])
        return np.frombuffer(data, f"V{ROW.itemsize}")[order]

    def write(self, file: BinaryIO, name: str, settings: TableSettings, frames: Sequence[FrameRecord]) -> int:
        """Write the table that will be called `name`, and return its number of outliers."""
        self._spool.flush()
        counts = [sum(count for _, count in pieces) for pieces in self._pieces]
        file.write(_primary(settings) + table_header("OUTLIERS", ROW, sum(counts), _NOTES))
        for frame in range(len(frames)):
            file.write(self._rows_of(frame).tobytes())
        rows = _frame_rows(name, frames, counts)
        file.write(padding(sum(counts) * ROW.itemsize) + table_header("FRAMES", rows.dtype, len(rows), _NOTES))
        file.write(rows.tobytes() + padding(rows.nbytes))
        return sum(counts)
