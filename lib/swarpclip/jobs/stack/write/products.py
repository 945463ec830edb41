"""The files of a stack, filled tile by tile: its images, outlier table and text log."""

import collections
import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.errors import blaming
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.checksums import Summed, sums_agree
from swarpclip.formats.fits.compression import compress
from swarpclip.formats.fits.images import ImageWriter
from swarpclip.formats.outputs import Outputs, is_stream
from swarpclip.formats.suite.outlier_spool import Spooled
from swarpclip.formats.suite.outlier_writer import TableWriter
from swarpclip.formats.suite.outliers import TableSettings
from swarpclip.formats.swarp import cliplog
from swarpclip.formats.swarp.config import Config
from swarpclip.jobs.engine import Engine, Threads
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.combine import tiling
from swarpclip.jobs.stack.combine.tiles import Recipe, StackJob, Tally, Tile
from swarpclip.jobs.stack.plan.extras import KEYWORDS, extra_names
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.jobs.stack.write.delivery import Delivery, Receipt, deliver_table, deliver_tiles
from swarpclip.jobs.stack.write.headers import without_photometry
from swarpclip.jobs.stack.write.origins import frame_records
from swarpclip.reporting import log, progress


@dataclass(frozen=True)
class ProductNames:
    """`images` may have the keys image, weight, count and those of `plan.extras`; `compressed` names some of them."""

    images: dict[str, str] = field(default_factory=dict)
    compressed: tuple[str, ...] = ()
    table: str | None = None
    log: str | None = None
    psf: str | None = None

    @classmethod
    def of(cls, config: Config, *, clipped: bool) -> "ProductNames":
        images = {"image": config["IMAGEOUT_NAME"], "weight": config["WEIGHTOUT_NAME"]}
        images |= {"count": config["COUNTOUT_NAME"]} if config["COUNTOUT_NAME"] else {}
        images |= extra_names(config)
        psf = images.pop("psf", None)
        packed = {
            key: name.removesuffix(".fz") + ".fz"
            for key, name in images.items()
            if config["TILE_COMPRESS"] and not is_stream(name)
        }
        table = config["CLIP_NAME"] if clipped and config["CLIP_NAME"].upper() not in ("", "NONE") else None
        log = config["CLIP_LOGNAME"] if clipped and config["CLIP_WRITELOG"] else None
        return cls(images | packed, tuple(packed.values()), table, log, psf)

    @property
    def extras(self) -> frozenset[str]:
        return frozenset(self.images.keys() & KEYWORDS.keys() | ({"psf"} if self.psf else set()))


@dataclass(frozen=True)
class TileWork:
    """A stack that is ready to be made in tiles of this `size`. `passing` sees each tile once it is written."""

    plan: Plan
    calibrations: Sequence[Calibration]
    job: StackJob
    size: tuple[int, int]
    header: Sequence[Card]
    passing: Callable[[Iterator[Tile]], Iterator[Tile]] = iter


@dataclass
class _Totals:
    tally: Tally = field(default_factory=Tally)
    sums: collections.Counter[str] = field(default_factory=collections.Counter)
    pieces: list[Spooled] = field(default_factory=list)


class Products:
    """Making one reserves the names, so that a bad one fails before any work. `parts` are the files being written."""

    def __init__(self, names: ProductNames, outputs: Outputs) -> None:
        self.names, self.outputs, self.listed = names, outputs, 0
        wanted = [*names.images.values(), *(name for name in (names.table, names.log, names.psf) if name is not None)]
        self.parts = {name: outputs.reserve(name) for name in wanted}
        self._plain = {name: outputs.scratch(name) for name in names.compressed}

    def _writers(self, plan: Plan, recipe: Recipe, header: Sequence[Card]) -> dict[str, ImageWriter]:
        height, width = plan.grid.shape
        axes = (width, height, *[1] * plan.frames[0].extra_axes[0])
        kinds = {"image": recipe.image_type, "weight": recipe.weight_type, "count": np.int32}
        kinds |= {"rms": np.float32, "noise": np.float32, "variance": recipe.weight_type}
        bare = without_photometry(header)
        headers = {key: header if key in ("image", "rms", "noise") else bare for key in self.names.images}
        if recipe.extras:
            kinds["flags"], headers["flags"] = recipe.extras.flag_type, [*bare, *recipe.extras.flag_cards]
        paths = self.parts | self._plain
        return {
            key: ImageWriter(name, paths[name], axes, kinds[key], headers[key])
            for key, name in self.names.images.items()
        }

    def _table_path(self) -> str:
        """A pipe or device gets a copy of the finished table."""
        assert self.names.table
        elsewhere = os.path.join(tempfile.gettempdir(), "outliers.tab")
        return self.outputs.scratch(elsewhere) if is_stream(self.names.table) else self.parts[self.names.table]

    def _received(self, receipts: Iterable[Receipt], width: int, totals: _Totals) -> Iterator[Tile]:
        """Add up the tiles, which come row by row, and write the text log."""
        with self.outputs.open(self.names.log) if self.names.log else contextlib.nullcontext() as file:
            band: list[Array] = []
            for receipt in receipts:
                totals.tally += receipt.tile.tally
                totals.sums.update(receipt.sums)
                totals.pieces += [receipt.spooled] if receipt.spooled else []
                band += [] if receipt.rejected is None else [receipt.rejected]
                if file and band and receipt.tile.box.x1 == width:
                    cliplog.write_lines(file, np.concatenate(band))
                    band.clear()
                yield receipt.tile

    def _fill(self, work: TileWork, table_path: str, engine: Engine, *, by_workers: bool) -> tuple[Tally, list[Summed]]:
        names, totals, area = self.names, _Totals(), Box.of_shape(work.plan.grid.shape)
        writers = self._writers(work.plan, work.job.recipe, work.header)
        folder = self.outputs.scratch_folder(names.table, beside=table_path) if names.table else ""
        delivery = Delivery(work.job, writers, names.table, folder, bool(names.log), by_workers)
        receipts = deliver_tiles(delivery, tiling.parts(area, work.size, work.job.layers), engine)
        tiles = self._received(progress(receipts, tiling.tile_count(area, work.size), "stacking"), area.width, totals)
        collections.deque(work.passing(tiles), maxlen=0)
        written = [summed for key, writer in writers.items() for summed in writer.seal(totals.sums[key])]
        if names.table:
            clip, grid = work.job.recipe.clip, work.plan.grid
            taps, records = max(work.plan.method.taps), frame_records(work.plan, work.calibrations)
            settings = TableSettings(clip.nsigma, clip.ampfrac, clip.listed, grid.shape, grid.astrometry.cards, taps)
            table = TableWriter(names.table, table_path, folder, totals.pieces, settings, records)
            written += deliver_table(table, engine if by_workers else Threads(1))
            self.listed = table.listed
            self.outputs.discard(folder)
        return totals.tally, written

    def write(self, work: TileWork, engine: Engine) -> Tally:
        names, table_path = self.names, self._table_path() if self.names.table else ""
        tally, written = self._fill(work, table_path, engine, by_workers=True)
        # Machines that share a file can undo each other's writes.
        if not isinstance(engine, Threads) and not sums_agree(written, engine.map):
            log.warning(
                "%s: the file system lost part of what the workers wrote side by side; stacking again, and writing "
                "from here. An output folder on this machine's own disk avoids the loss of time",
                names.images.get("image", names.table),
            )
            tally, _ = self._fill(work, table_path, engine, by_workers=False)
        if names.table and is_stream(names.table):
            with self.outputs.open(names.table) as target, open(table_path, "rb") as source:
                shutil.copyfileobj(source, target)
        for key, name in names.images.items():
            if name in names.compressed:
                with blaming(f"cannot write {name}"):
                    compress(self._plain[name], self.parts[name], lossless=key != "image")
        return tally
