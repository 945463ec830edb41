"""What follows the PSFEx model in a stack's PSF file, and gives the exact PSF: docs/science.md has the layout."""

import bisect
import functools
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from swarpclip.arrays import Array, Box, Doubles
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import psfex
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.bintable import columns, padding, row_type, table_header
from swarpclip.formats.fits.cards import Card, as_cards, format_card
from swarpclip.formats.fits.hdus import Hdu, scan
from swarpclip.formats.fits.storage import Extent, opened
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.lattice import Exact
from swarpclip.kernels.combining.cells import CELL
from swarpclip.limits import MAX_OVERSAMPLING
from swarpclip.psf.stacked import FramePsf
from swarpclip.stacking.resample import Filter
from swarpclip.stacking.weight_cells import CELL_ROW, cell_weights

VERSION = 1
_WEIGHTS, _GAPS, _FRAME = "STACK_WEIGHTS", "STACK_GAPS", "FRAME_PSF"
_KEPT = [name for name in CELL_ROW.names or () if name != "USED"]
_ROW = np.dtype([*((name, CELL_ROW[name]) for name in _KEPT), ("GAPS", ">i8")])
_GAP_ROW = np.dtype([("USED", CELL_ROW["USED"])])
_NOTES = {
    "ROW": f"Of a cell of {CELL} x {CELL} pixels, from 0",
    "FRAME": "As the card FRAME of its model",
    "WEIGHT": "The highest of any part",
    "PARTS": "Weight of each part, in 255ths of that",
    "GAPS": f"Row of {_GAPS}, from 0; -1 if all is used",
    "USED": "A bit for each pixel, row by row",
}
_MOST_RADIUS = 1024


def _wcs_text(header: Mapping[str, cards.Value]) -> bytes:
    return "".join(map(format_card, as_cards(header))).encode()


def _frame_table(index: int, name: str, psf: FramePsf) -> bytes:
    facts = [Card("EXTVER", index + 1), Card("FRAME", index, "Place among the frames, from 0"), Card("FILE", name)]
    for axis in (0, 1):
        facts.append(Card(f"LENGTH{axis + 1}", psf.shape[1 - axis]))
        facts += [Card(f"TAPS{axis + 1}", psf.filter.taps[axis]), Card(f"OVERSAM{axis + 1}", psf.oversampling[axis])]
        facts.append(Card(f"KAISER{axis + 1}", psf.filter.kaiser[axis]))
    facts += [Card("PIXFRAC", psf.pixfrac)] if psf.pixfrac else []
    texts = {"FRAME_WCS": _wcs_text(psf.exact.target.cards), "STACK_WCS": _wcs_text(psf.exact.source.cards)}
    return psfex.model_table(psf.model, facts, name=_FRAME, column=_FRAME, texts=texts)


@dataclass
class CellWriter:
    """Collects the tiles' rows of `weight_cells` in two temporary files, in an order that no tiling changes."""

    rows: BinaryIO
    gaps: BinaryIO

    def add_band(self, cells: Array) -> None:
        """Take all that lie in some rows of cells, after those of the rows before."""
        cells = cells[np.lexsort([cells[name] for name in ("FRAME", "COLUMN", "ROW")])]
        rows, partial = np.empty(len(cells), _ROW), (cells["USED"] != 255).any(axis=1)
        for name in _KEPT:
            rows[name] = cells[name]
        rows["GAPS"] = np.where(partial, self.gaps.tell() // _GAP_ROW.itemsize + partial.cumsum() - 1, -1)
        self.rows.write(rows.tobytes())
        self.gaps.write(cells["USED"][partial].tobytes())

    def write(self, file: BinaryIO, frames: Mapping[int, tuple[str, FramePsf]], radius: int) -> None:
        """Append the extensions. `radius` is that of a stamp that holds every frame's model."""
        facts = [Card("VERSION", VERSION, "Of this layout"), Card("RADIUS", radius, "[pixel] Of a whole stamp")]
        for name, row, spool, extra in ((_WEIGHTS, _ROW, self.rows, facts), (_GAPS, _GAP_ROW, self.gaps, [])):
            size = spool.tell()
            file.write(table_header(name, row, size // row.itemsize, _NOTES, extra))
            spool.seek(0)
            shutil.copyfileobj(spool, file)
            file.write(padding(size))
        for index, (name, psf) in frames.items():
            file.write(_frame_table(index, name, psf))


def _rows(content: Extent, table: Hdu, row: np.dtype, first: int, count: int) -> Array:
    data = content.read(table.offset + first * row.itemsize, count * row.itemsize)
    if first + count > table.axes[1] or len(data) < count * row.itemsize:
        raise SwarpClipError(f"its table {table.name} is damaged")
    return np.frombuffer(data, row)


class StackPsfFile:
    """Reads only the cells and the frames that are asked for."""

    def __init__(self, path: str) -> None:
        hdus = scan(path)
        tables = {hdu.name: hdu for hdu in hdus}
        if not {_WEIGHTS, _GAPS, _FRAME} <= tables.keys():
            raise SwarpClipError(f"{path}: not a whole PSF file from swarp-clip's PSFOUT_NAME")
        self.path, self._weights, self._gaps = path, tables[_WEIGHTS], tables[_GAPS]
        with blaming(path):
            if cards.integer(self._weights.header, "VERSION") != VERSION:
                raise SwarpClipError("it is from a later version of swarp-clip")
            self.radius = cards.integer(self._weights.header, "RADIUS")
            sizes = row_type(self._weights).itemsize, row_type(self._gaps).itemsize
            if sizes != (_ROW.itemsize, _GAP_ROW.itemsize) or not 0 < self.radius <= _MOST_RADIUS:
                raise SwarpClipError(f"its table {_WEIGHTS} is damaged")
            self._frames = {cards.integer(hdu.header, "FRAME"): hdu for hdu in hdus if hdu.name == _FRAME}
        self.count = self._weights.axes[1]
        self.frame = functools.lru_cache(256)(self._read_frame)
        self.cell_of = functools.lru_cache(1 << 16)(self._read_cell_of)

    def _read_frame(self, index: int) -> FramePsf:
        hdu = self._frames[index]
        with blaming(self.path):
            row = psfex.row_of(self.path, hdu)
            model = psfex.model_in(hdu.header, row, _FRAME)
            texts = {c.name: row[c.start : c.start + c.size].decode("latin-1") for c in columns(hdu.header)}
            taps, counts = ([cards.integer(hdu.header, f"{key}{n}") for n in (1, 2)] for key in ("TAPS", "OVERSAM"))
            kaiser = hdu.header.get("KAISER1") is True, hdu.header.get("KAISER2") is True
            kernel, (across, down) = Filter((taps[0], taps[1]), kaiser), counts
            shape = cards.integer(hdu.header, "LENGTH2"), cards.integer(hdu.header, "LENGTH1")
            pixfrac = cards.optional_number(hdu.header, "PIXFRAC")
            sound = (
                set(kernel.taps) <= {1, 2, 4, 6, 8} and 0 < min(across, down) <= max(across, down) <= MAX_OVERSAMPLING
            )
            sound &= pixfrac is None or 0 < pixfrac <= 1
            if model is None or not sound or not {"STACK_WCS", "FRAME_WCS"} <= texts.keys():
                raise SwarpClipError(f"HDU {hdu.number} is damaged")
            grid, own = (
                read_astrometry(cards.parse_cards(cards.split_cards(texts[key]))) for key in ("STACK_WCS", "FRAME_WCS")
            )
        return FramePsf(model, Exact(grid, own), shape, kernel, (across, down), pixfrac)

    def _read_cell_of(self, number: int) -> tuple[int, int]:
        """The row and column of the cell that a row of the table is about."""
        with opened(self.path) as content:
            row, column = np.frombuffer(content.read(self._weights.offset + number * _ROW.itemsize, 8).ljust(8), ">i4")
        return int(row), int(column)

    def _whole(self, content: Extent, stored: Array) -> Array:
        """As `CELL_ROW`, those of a cell's stored rows whose frames have a model."""
        stored = stored[[frame in self._frames for frame in stored["FRAME"].tolist()]] if len(stored) else stored
        rows = np.empty(len(stored), CELL_ROW)
        for name in _KEPT:
            rows[name] = stored[name]
        rows["USED"], gaps = 255, stored["GAPS"][stored["GAPS"] >= 0]
        if len(gaps):
            used = _rows(content, self._gaps, _GAP_ROW, int(gaps.min()), int(np.ptp(gaps)) + 1)["USED"]
            rows["USED"][stored["GAPS"] >= 0] = used[gaps - gaps.min()]
        return rows

    def cell(self, place: tuple[int, int]) -> tuple[list[int], Doubles]:
        """The frames with a model that have weight in a cell, and those weights as [frame, y, x]."""
        first = bisect.bisect_left(range(self.count), place, key=self.cell_of)
        last = bisect.bisect_right(range(self.count), place, first, key=self.cell_of)
        with blaming(self.path), opened(self.path) as content:
            rows = self._whole(content, _rows(content, self._weights, _ROW, first, last - first))
        return rows["FRAME"].tolist(), cell_weights(rows)

    def cells_at(self, numbers: Iterable[int], deepest: int) -> dict[tuple[int, int], Array]:
        """The cells that these rows of the table are about, as `CELL_ROW`. None has over `deepest` rows."""
        found = {}
        with blaming(self.path), opened(self.path) as content:
            for number in numbers:
                first, last = max(number - deepest, 0), min(number + deepest, self.count)
                near = _rows(content, self._weights, _ROW, first, last - first)
                row, column = place = near[number - first].item()[:2]
                if place not in found:
                    found[place] = self._whole(content, near[(near["ROW"] == row) & (near["COLUMN"] == column)])
        return found

    def weights(self, box: Box) -> dict[int, Doubles]:
        """By frame, in a box of the stack."""
        found: dict[int, Doubles] = {}
        for cell in box.binned(CELL).divided(CELL, CELL).tiles(CELL, CELL):
            part = cell.overlap(box)
            for frame, weight in zip(*self.cell((cell.y0 // CELL, cell.x0 // CELL)), strict=True):
                found.setdefault(frame, np.zeros(box.shape))[part.within(box)] = weight[part.within(cell)]
        return found
