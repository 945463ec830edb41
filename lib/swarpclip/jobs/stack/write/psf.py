"""The file of the stack's PSF: a PSFEx model, and after it what the exact PSF needs."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import psfex
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.checksums import seal
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.outputs import Outputs, is_stream
from swarpclip.formats.suite.stack_psf import CellWriter, StackPsfFile
from swarpclip.formats.wcs.reading import flat_astrometry
from swarpclip.frames import psfs
from swarpclip.geometry.astrometry import centre_of
from swarpclip.geometry.lattice import Exact
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.jobs.stack.combine.tiles import Tile
from swarpclip.jobs.stack.plan.aligned import corner_on
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.kernels.combining.cells import CELL
from swarpclip.psf.model import PsfModel
from swarpclip.psf.polynomial import PolynomialFit, StampLayout, frame_terms
from swarpclip.psf.profile import fwhm
from swarpclip.psf.stacked import FramePsf
from swarpclip.reporting import log, progress, some
from swarpclip.stacking.weight_cells import CELL_ROW, weights_at
from swarpclip.version import VERSION

_CELLS, _PLACES = 400, 4000  # At most, and in all, at which the polynomial is fitted.
_USE = np.dtype([("frame", "i4"), ("place", "i4"), ("share", "f4")])
_NOTABLE = 0.004  # Of a PSF's size: what weak lensing with Hyper Suprime-Cam allows.


def _way_to(plan: Plan, layer: Layer) -> Exact:
    frame = plan.frames[layer.index]
    if plan.method.resample:
        return Exact(plan.grid.astrometry, frame.astrometry)
    x, y = corner_on(frame, plan.grid, plan.grid_name)
    return Exact(flat_astrometry({"CRPIX1": x, "CRPIX2": y}), flat_astrometry({"CRPIX1": 0, "CRPIX2": 0}))


def _frame_psf(plan: Plan, layer: Layer, model: PsfModel) -> FramePsf:
    way = layer.resampling
    return FramePsf(model, _way_to(plan, layer), way.shape, way.filter, way.oversampling, plan.method.pixfrac)


def frame_psfs(
    plan: Plan, calibrations: Sequence[Calibration], layers: Sequence[Layer], engine: Engine
) -> dict[int, FramePsf]:
    """By the layers' indices, less those that have none."""
    frames, suffix = [plan.frames[layer.index] for layer in layers], plan.config["PSF_SUFFIX"]
    if suffix:
        models, cause = psfs.given_models(frames, suffix), "PSFEx found no stars for its model"
    else:
        tasks = [(plan.frames[layer.index], calibrations[layer.index].measured) for layer in layers]
        models = list(progress(engine.map(psfs.model_of, tasks), len(frames), "fitting stars"))
        cause = f"under {psfs.FEWEST_STARS} stars to fit a PSF to"
    lacking = [frame.name for frame, model in zip(frames, models, strict=True) if model is None]
    if 2 * len(lacking) >= len(frames):
        raise SwarpClipError(f"PSFOUT_NAME: {some(lacking) or 'every frame'}: {cause}; give models with PSF_SUFFIX")
    if lacking:
        log.warning(
            "%s: %s, so the stack's PSF is that of the other %d frames; give models with PSF_SUFFIX, or leave such "
            "frames out", some(lacking), cause, len(frames) - len(lacking),
        )  # fmt: skip
    return {layer.index: _frame_psf(plan, layer, model) for layer, model in zip(layers, models, strict=True) if model}


def _places(file: StackPsfFile, frames: int) -> tuple[Doubles, dict[int, tuple[Integers, Image]]]:
    """Pixels all over the stack as (x, y, weight); and by frame, the numbers of those it is used in, and its shares."""
    spread = (np.arange(1, _CELLS + 1) * (5**0.5 - 1) / 2 % 1 * file.count).astype(int).tolist()
    cells = file.cells_at(spread if file.count > _CELLS else range(file.count), frames)
    places, uses, count = [np.empty((3, 0))], [np.empty(0, _USE)], 0
    for (row, column), rows in sorted(cells.items()):
        x, y = np.random.default_rng((row, column)).integers(CELL, size=(2, _PLACES // len(cells)))
        weights = weights_at(rows, x, y)
        seen = weights.any(axis=0)
        x, y, weights = x[seen], y[seen], weights[:, seen]
        places.append(np.array([column * CELL + x, row * CELL + y, weights.sum(axis=0)]))
        layer, place = np.nonzero(weights)
        uses.append(np.empty(len(place), _USE))
        uses[-1]["frame"], uses[-1]["place"] = rows["FRAME"][layer], count + place
        uses[-1]["share"], count = weights[layer, place] / places[-1][2, place], count + len(x)
    joined = np.concatenate(uses)
    joined = joined[np.argsort(joined["frame"], kind="stable")]
    groups = np.split(joined, np.flatnonzero(np.diff(joined["frame"])) + 1) if count else []
    return np.hstack(places), {int(own["frame"][0]): (own["place"], own["share"]) for own in groups}


class PsfWriter:
    """Making one finds the frames' PSFs, so that a lack of them ends the run before it stacks."""

    def __init__(
        self, plan: Plan, layers: Sequence[Layer], engine: Engine, calibrations: Sequence[Calibration]
    ) -> None:
        self.plan, self.engine, self.psfs = plan, engine, frame_psfs(plan, calibrations, layers, engine)
        extents = {layer.index: self._extent(layer) for layer in layers if layer.index in self.psfs}
        self.widths = {index: width for index, (width, _) in extents.items()}
        self.layout = StampLayout.of(list(extents.values()))

    def _extent(self, layer: Layer) -> tuple[float, float]:
        psf, box = self.psfs[layer.index], layer.footprint
        centre = psf.exact.back(*np.array(centre_of(layer.resampling.shape)))
        x, y = np.nan_to_num(centre, nan=0).clip(box[:2], box[2:]).astype(int).tolist()
        return psf.extent(x, y)

    def _polynomial(self, file: StackPsfFile) -> tuple[PsfModel, float]:
        """The model, and the rms by which its size differs from that of the exact PSF."""
        places, shares = _places(file, len(self.plan.frames))
        if not shares:
            raise SwarpClipError("no frame with a PSF has a usable pixel on the output grid")
        x, y, weight = places
        sizes = np.zeros(len(x))
        for frame, (at, share) in shares.items():
            sizes[at] += self.widths[frame] ** 2 * share
        # The deep parts of a stack are where its PSF is needed most.
        fit = PolynomialFit.over(x, y, weight**2, sizes)
        tasks = (
            (self.psfs[frame], x[at], y[at], fit.solver[:, at] * share, self.layout)
            for frame, (at, share) in shares.items()
        )
        planes, moments = np.zeros(1), np.zeros((len(x), 2))
        results = progress(self.engine.map(frame_terms, tasks), len(shares), "stacking PSFs")
        for (at, share), (own_planes, own_moments) in zip(shares.values(), results, strict=True):
            planes = planes + own_planes
            moments[at] += own_moments * share[:, None]
        fitted = fit.terms @ (fit.solver @ moments)
        misses = fitted[:, 0] / fitted[:, 1] / (moments[:, 0] / moments[:, 1]) - 1
        model = PsfModel(*self.layout.stored(planes), fit.variables, fit.exponents)
        return model, float(np.sqrt(np.mean(misses**2)))

    def _model_table(self, file: StackPsfFile, name: str) -> bytes:
        model, miss = self._polynomial(file)
        if miss > _NOTABLE:
            log.info(
                "%s: the polynomial misses the PSF's size by %.1f%% rms, since the PSF jumps where frames end; "
                "swarpclip.read_stack_psf gives the exact one", name, 100 * miss,
            )  # fmt: skip
        centre = model.image((0, 0))
        facts = [Card("LOADED", len(self.psfs), "Frames"), Card("ACCEPTED", len(self.psfs), "Frames")]
        facts += [Card("CHI2", 1.0, "Not measured"), Card("PSF_FWHM", round(fwhm(centre) * model.sampling, 4))]
        facts.append(Card("SIZERMS", round(miss, 6), "Relative rms of its size about the exact PSF's"))
        return psfex.model_table(model, facts)

    def passing(self, tiles: Iterable[Tile], name: str, part: str, outputs: Outputs) -> Iterator[Tile]:
        """The same tiles. After the last one, the file `name` is written."""
        folder, primary = None if is_stream(name) else os.path.dirname(part), self._primary()
        with contextlib.ExitStack() as stack:
            with blaming(f"cannot write {name}"):
                rows, gaps = (stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in range(2))
            cells, band = CellWriter(rows, gaps), [np.empty(0, CELL_ROW)]
            for tile in tiles:
                band += [tile.extras["psf"]] if "psf" in tile.extras else []
                if tile.box.x1 == self.plan.grid.shape[1]:
                    with blaming(f"cannot write {name}"):
                        cells.add_band(np.concatenate(band, dtype=CELL_ROW))
                    del band[1:]
                yield tile
            with blaming(f"cannot write {name}"):
                path = outputs.scratch(name if folder else os.path.join(tempfile.gettempdir(), "psf"))
                with open(path, "w+b") as exact:
                    exact.write(primary)
                    frames = {index: (self.plan.frames[index].name, psf) for index, psf in self.psfs.items()}
                    cells.write(exact, frames, self.layout.radius)
                    exact.flush()
                    table = self._model_table(StackPsfFile(path), name)
                    exact.seek(len(primary))
                    with outputs.open(name) as file:
                        file.write(primary + table)
                        shutil.copyfileobj(exact, file)
                        seal(file)

    def _primary(self) -> bytes:
        made = [Card("SOFTNAME", "swarp-clip"), Card("SOFTVERS", VERSION), Card("COMBINET", self.plan.method.name)]
        return image_header((), np.uint8, made)
