"""The optional outputs that show what was masked: contact sheet, regions and the table of artifacts."""

import contextlib
import heapq
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.outputs import Outputs
from swarpclip.formats.plots import plot_format
from swarpclip.formats.suite import artifacts, references
from swarpclip.formats.suite.outlier_reader import Table
from swarpclip.formats.wcs.reading import is_celestial
from swarpclip.jobs.mask.frame import FrameMask
from swarpclip.jobs.mask.result import MaskedFrame
from swarpclip.jobs.mask.views import Thumbnail

THUMBNAIL = 512  # Cells along the longer side.
_MOST_PANELS = 64


def _ending(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


@dataclass(frozen=True)
class ExhibitNames:
    plot: str | None = None
    regions: str | None = None
    artifacts: str | None = None

    def __post_init__(self) -> None:
        if self.plot is not None:
            plot_format(self.plot)
        if self.artifacts is not None and _ending(self.artifacts) not in ("fits", "fit", "csv"):
            raise SwarpClipError(f"cannot write {self.artifacts}: the name of the table must end in .fits or .csv")


class Exhibits:
    """Takes the frames one by one, and keeps only the thumbnails of the most masked."""

    def __init__(self, names: ExhibitNames, table: Table, files: dict[str, BinaryIO]) -> None:
        self._names, self._files, self._frame_count, self._count = names, files, len(table.frames), 0
        self._row = artifacts.row_type(max(len(references.encode(record.path)) for record in table.frames))
        self._csv = _ending(names.artifacts or "") == "csv"
        self._panels: list[tuple[float, int, MaskedFrame, Thumbnail]] = []
        with blaming(table.file.name):
            on_sky = is_celestial(table.settings.grid_cards)
        self._write(names.regions, artifacts.regions_start(on_sky=on_sky))
        self._write(
            names.artifacts, artifacts.csv_start(self._row) if self._csv else artifacts.fits_start(self._row, 0)
        )

    def _write(self, name: str | None, data: bytes) -> None:
        if name:
            with blaming(f"cannot write {name}"):
                self._files[name].write(data)

    def add(self, index: int, frame: MaskedFrame, made: FrameMask) -> None:
        if made.listed:
            rows = made.listed.rows.astype(self._row)
            self._write(self._names.regions, artifacts.region_lines(rows, made.listed.corners))
            self._write(self._names.artifacts, artifacts.csv_lines(rows) if self._csv else rows.tobytes())
            self._count += len(rows)
        if made.thumbnail:
            push = heapq.heappush if len(self._panels) < _MOST_PANELS else heapq.heappushpop
            push(self._panels, (frame.masked_fraction, index, frame, made.thumbnail))

    def finish(self) -> None:
        if self._names.artifacts and not self._csv:
            with blaming(f"cannot write {self._names.artifacts}"):
                artifacts.finish_fits(self._files[self._names.artifacts], self._row, self._count)
        if plot := self._names.plot:
            from swarpclip.jobs.mask.plot import draw

            panels = [panel[2:] for panel in sorted(self._panels, key=lambda panel: panel[1])]
            with blaming(f"cannot write {plot}"):
                draw(self._files[plot], _ending(plot), panels, self._frame_count)


@contextlib.contextmanager
def open_exhibits(names: ExhibitNames, table: Table, outputs: Outputs) -> Iterator[Exhibits]:
    wanted = [name for name in (names.plot, names.regions, names.artifacts) if name is not None]
    for name in wanted:
        outputs.reserve(name)
    with contextlib.ExitStack() as stack:
        exhibits = Exhibits(names, table, {name: stack.enter_context(outputs.open(name)) for name in wanted})
        yield exhibits
        exhibits.finish()
