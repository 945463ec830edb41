"""Whoever makes a tile writes it, so that the calling process need not. It does where a worker may not write."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits.checksums import Summed
from swarpclip.formats.fits.images import ImageWriter
from swarpclip.formats.suite.outlier_parts import FramePart, ScenePart, TableSite, write_part
from swarpclip.formats.suite.outlier_spool import Spooled, spool
from swarpclip.formats.suite.outlier_writer import TableWriter
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.combine.tiles import StackJob, Tile, stack_part
from swarpclip.jobs.stack.plan.extras import KEYWORDS


@dataclass(frozen=True)
class Receipt:
    """What is left of a tile once it is written: its tally and the PSF's cells, and what the caller must finish."""

    tile: Tile
    sums: dict[str, int] = field(default_factory=dict)  # What it added to each image.
    spooled: Spooled | None = None
    rejected: Array | None = None  # Rows for the text log.


@dataclass(frozen=True)
class Delivery:
    """The tiles of a job, and where they go. `table` is the name of the table whose pieces go to `folder`."""

    job: StackJob
    writers: dict[str, ImageWriter]
    table: str | None
    folder: str
    logged: bool
    by_workers: bool

    def _put(self, tile: Tile) -> Iterator[tuple[str, int]]:
        recipe = self.job.recipe
        for key, writer in self.writers.items():
            pixels = tile.extras.get(key) if key in KEYWORDS else getattr(tile, key)
            blank = recipe.empty if key == "image" else recipe.extras.blank(key) if recipe.extras else 0
            if pixels is not None or blank != 0:
                yield (
                    key,
                    writer.put(tile.box, np.full(tile.box.shape, blank, writer.dtype) if pixels is None else pixels),
                )

    def write(self, tile: Tile) -> Receipt:
        sums, listing, spooled, rejected = dict(self._put(tile)), tile.listing, None, None
        if listing and self.table:
            with blaming(f"cannot write {self.table}"):
                spooled = spool(self.folder, listing)
        if listing and self.logged:
            rejected = listing.rows[np.abs(listing.rows["NSIGMA"]) > np.float32(self.job.recipe.clip.nsigma)]
        unwritten = {key: value for key, value in tile.extras.items() if key not in self.writers}
        return Receipt(Tile(tile.box, tally=tile.tally, extras=unwritten), sums, spooled, rejected)


def _make_tile(delivery: Delivery, part: tuple[Box, list[int]]) -> Receipt | Tile:
    tile = stack_part(delivery.job, part)
    with contextlib.suppress(SwarpClipError):
        if delivery.by_workers:
            return delivery.write(tile)
    return tile


def deliver_tiles(delivery: Delivery, parts: Iterator[tuple[Box, list[int]]], engine: Engine) -> Iterator[Receipt]:
    for made in engine.map(engine.bind(_make_tile, delivery), parts):
        yield delivery.write(made) if isinstance(made, Tile) else made


def _try_part(site: TableSite, part: FramePart | ScenePart) -> list[int] | None:
    with contextlib.suppress(SwarpClipError):
        return write_part(site, part)
    return None


def deliver_table(writer: TableWriter, engine: Engine) -> list[Summed]:
    results = zip(writer.parts, engine.map(engine.bind(_try_part, writer.site), writer.parts), strict=True)
    return writer.finish(write_part(writer.site, part) if sums is None else sums for part, sums in results)
