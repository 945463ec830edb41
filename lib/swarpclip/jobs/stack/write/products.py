"""The files of a stack, filled tile by tile: its images, outlier table and text log."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import blaming
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.compression import compress
from swarpclip.formats.fits.images import ImageWriter
from swarpclip.formats.outputs import Outputs, is_stream
from swarpclip.formats.suite.outliers import TableSettings, TableWriter
from swarpclip.formats.swarp import cliplog
from swarpclip.formats.swarp.config import Config
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.combine.tiles import Recipe, Tally, Tile
from swarpclip.jobs.stack.plan.extras import KEYWORDS, extra_names
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.jobs.stack.write.headers import without_photometry
from swarpclip.jobs.stack.write.origins import frame_records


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


class Products:
    """Making one reserves the names, so that a bad one fails before any work. `parts` are the files being written."""

    def __init__(self, names: ProductNames, outputs: Outputs) -> None:
        self.names, self.outputs, self.listed = names, outputs, 0
        wanted = [*names.images.values(), *(name for name in (names.table, names.log, names.psf) if name is not None)]
        self.parts = {name: outputs.reserve(name) for name in wanted}

    def _writers(self, plan: Plan, recipe: Recipe, header: Sequence[Card]) -> dict[str, ImageWriter]:
        height, width = plan.grid.shape
        axes = (width, height, *[1] * plan.frames[0].extra_axes[0])
        kinds = {"image": recipe.image_type, "weight": recipe.weight_type, "count": np.int32}
        kinds |= {"rms": np.float32, "noise": np.float32, "variance": recipe.weight_type}
        bare = without_photometry(header)
        headers = {key: header if key in ("image", "rms", "noise") else bare for key in self.names.images}
        if recipe.extras:
            kinds["flags"], headers["flags"] = recipe.extras.flag_type, [*bare, *recipe.extras.flag_cards]
        paths = self.parts | {name: self.outputs.scratch(name) for name in self.names.compressed}
        return {
            key: ImageWriter(name, paths[name], axes, kinds[key], headers[key])
            for key, name in self.names.images.items()
        }

    def _put(self, writers: dict[str, ImageWriter], tile: Tile, recipe: Recipe) -> None:
        for key, writer in writers.items():
            pixels = tile.extras.get(key) if key in KEYWORDS else getattr(tile, key)
            blank = recipe.empty if key == "image" else recipe.extras.blank(key) if recipe.extras else 0
            if pixels is not None or blank != 0:
                writer.put(tile.box, np.full(tile.box.shape, blank, writer.dtype) if pixels is None else pixels)

    def write(
        self,
        plan: Plan,
        tiles: Iterable[Tile],
        recipe: Recipe,
        header: Sequence[Card],
        calibrations: Sequence[Calibration],
    ) -> Tally:
        """Take the tiles, which come row by row."""
        tally, writers = Tally(), self._writers(plan, recipe, header)
        with contextlib.ExitStack() as stack:
            log = stack.enter_context(self.outputs.open(self.names.log)) if self.names.log else None
            table = None
            if self.names.table:
                with blaming(f"cannot write {self.names.table}"):
                    folder = None if is_stream(self.names.table) else os.path.dirname(self.parts[self.names.table])
                    spool = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                table = TableWriter(spool, len(plan.frames))
            band: list[Array] = []
            for tile in tiles:
                tally += tile.tally
                self._put(writers, tile, recipe)
                if tile.listing and table:
                    with blaming(f"cannot write {self.names.table}"):
                        table.add(tile.listing.rows)
                        table.add_maps(tile.listing.bins, tile.listing.frames, tile.listing.codes, tile.listing.scene)
                if tile.listing and log:
                    band.append(tile.listing.rows[np.abs(tile.listing.rows["NSIGMA"]) > np.float32(recipe.clip.nsigma)])
                if log and band and tile.box.x1 == plan.grid.shape[1]:
                    cliplog.write_lines(log, np.concatenate(band))
                    band.clear()
            if table and self.names.table:
                clip = recipe.clip
                settings = TableSettings(
                    clip.nsigma,
                    clip.ampfrac,
                    clip.listed,
                    plan.grid.shape,
                    plan.grid.astrometry.cards,
                    max(plan.method.taps),
                )
                records = frame_records(plan, calibrations)
                with self.outputs.open(self.names.table) as file:
                    self.listed = table.write(file, self.names.table, settings, records)
        for key, writer in writers.items():
            if writer.name in self.names.compressed:
                with blaming(f"cannot write {writer.name}"):
                    compress(writer.path, self.parts[writer.name], lossless=key != "image")
        return tally
