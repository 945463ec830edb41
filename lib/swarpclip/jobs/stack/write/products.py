"""The files of a stack, filled tile by tile: image, weight map, frame counts, outlier table and text log."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Sequence

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import blaming
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.compression import compress
from swarpclip.formats.fits.images import ImageWriter
from swarpclip.formats.outputs import Outputs, is_stream
from swarpclip.formats.suite.outliers import TableSettings, TableWriter
from swarpclip.formats.swarp import cliplog
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.combine.tiles import Recipe, Tally, Tile
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.jobs.stack.write.origins import frame_records


class Products:
    """Making one reserves the names, so that a bad one fails before any work."""

    def __init__(self, plan: Plan, outputs: Outputs) -> None:
        self.plan, self.outputs, config = plan, outputs, plan.config
        keywords = {"image": "IMAGEOUT_NAME", "weight": "WEIGHTOUT_NAME"} | (
            {"count": "COUNTOUT_NAME"} if config["COUNTOUT_NAME"] else {}
        )
        self.images = {key: self._image_name(config[keyword]) for key, keyword in keywords.items()}
        clipped = plan.method.combine == "CLIPPED"
        self.table = config["CLIP_NAME"] if clipped and config["CLIP_NAME"].upper() not in ("", "NONE") else None
        self.log = config["CLIP_LOGNAME"] if clipped and config["CLIP_WRITELOG"] else None
        names = [*self.images.values(), *(name for name in (self.table, self.log) if name is not None)]
        self._parts = {name: outputs.reserve(name) for name in names}
        self.listed = 0

    def _compressed(self, name: str) -> bool:
        return bool(self.plan.config["TILE_COMPRESS"]) and not is_stream(name)

    def _image_name(self, name: str) -> str:
        return name.removesuffix(".fz") + ".fz" if self._compressed(name) else name

    def _writers(self, recipe: Recipe, header: Sequence[Card]) -> dict[str, ImageWriter]:
        height, width = self.plan.grid.shape
        axes = (width, height, *[1] * self.plan.frames[0].extra_axes[0])
        kinds = {"image": recipe.image_type, "weight": recipe.weight_type, "count": np.int32}
        return {
            key: ImageWriter(
                name,
                self.outputs.scratch(name) if self._compressed(name) else self._parts[name],
                axes,
                kinds[key],
                header,
            )
            for key, name in self.images.items()
        }

    def _put(self, writers: dict[str, ImageWriter], tile: Tile, recipe: Recipe) -> None:
        if tile.image is None and recipe.empty != 0:
            writers["image"].put(tile.box, np.full(tile.box.shape, recipe.empty, np.float32))
        for key, writer in writers.items():
            if (pixels := getattr(tile, key)) is not None:
                writer.put(tile.box, pixels)

    def write(
        self, tiles: Iterable[Tile], recipe: Recipe, header: Sequence[Card], calibrations: Sequence[Calibration]
    ) -> Tally:
        """Take the tiles, which come row by row."""
        plan, tally, writers = self.plan, Tally(), self._writers(recipe, header)
        with contextlib.ExitStack() as stack:
            log = stack.enter_context(self.outputs.open(self.log)) if self.log else None
            table = None
            if self.table:
                with blaming(f"cannot write {self.table}"):
                    folder = None if is_stream(self.table) else os.path.dirname(self._parts[self.table])
                    spool = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                table = TableWriter(spool, len(plan.frames))
            band: list[Array] = []
            for tile in tiles:
                tally += tile.tally
                self._put(writers, tile, recipe)
                if tile.listing and table:
                    with blaming(f"cannot write {self.table}"):
                        table.add(tile.listing.rows)
                        table.add_maps(tile.listing.bins, tile.listing.frames, tile.listing.codes, tile.listing.scene)
                if tile.listing and log:
                    band.append(tile.listing.rows[np.abs(tile.listing.rows["NSIGMA"]) > np.float32(recipe.clip.nsigma)])
                if log and band and tile.box.x1 == plan.grid.shape[1]:
                    cliplog.write_lines(log, np.concatenate(band))
                    band.clear()
            if table and self.table:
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
                with self.outputs.open(self.table) as file:
                    self.listed = table.write(file, self.table, settings, records)
        for key, writer in writers.items():
            if self._compressed(writer.name):
                with blaming(f"cannot write {writer.name}"):
                    compress(writer.path, self._parts[writer.name], lossless=key != "image")
        return tally
