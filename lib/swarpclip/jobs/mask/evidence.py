"""Gather what the table holds about one frame, in that frame's pixels and in units of its noise."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Integers
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits.hdus import Plane
from swarpclip.formats.suite.outlier_reader import TableFile
from swarpclip.formats.suite.outliers import FrameRecord, TableSettings
from swarpclip.jobs.mask.witnesses import Company, FrameWitness
from swarpclip.kernels.combining.binning import BIN, BLANK
from swarpclip.masking.canvas import Outliers
from swarpclip.masking.evidence import OwnPixels
from swarpclip.masking.keeping import Spared
from swarpclip.masking.maps import Maps, Rivals, joined
from swarpclip.masking.method import MaskMethod
from swarpclip.masking.pixels.picture import flatten
from swarpclip.masking.pixels.stores import store_for
from swarpclip.masking.residuals import decode
from swarpclip.masking.warp import Warp

_STRAY_SHARE = 1e-3  # Of a frame's outliers that may lie off it.
_BRIGHTEST = 1e9  # Sigma; keeps products within float32.


@dataclass(frozen=True)
class Neighbours:
    """The frames that overlap one: the Box and the start of each residual map, their noise and least saturation."""

    bins: Integers
    starts: Integers
    sigmas: Doubles
    saturation: float


@dataclass(frozen=True)
class FrameTask:
    """`describe` asks for a list of the artifacts, and `thumbnail` for a picture of at most this side."""

    file: TableFile
    settings: TableSettings
    method: MaskMethod
    index: int
    record: FrameRecord
    image: Plane
    span: range
    start: int
    neighbours: Neighbours
    describe: bool = False
    thumbnail: int = 0
    company: Company | None = None  # Unless no detector reads the frames.
    kept: Sequence[Spared] = ()
    foreign: bool = False  # Whether it does not belong with the others, and is masked whole.


@np.errstate(all="ignore")
def _in_sigma(values: Image, task: FrameTask) -> Image:
    """In place."""
    values *= np.float32(min(1 / (task.record.photometry.sigma or 1), 1e38))
    if not -_BRIGHTEST <= values.min(initial=0) <= values.max(initial=0) <= _BRIGHTEST:
        np.fmin(np.fmax(values, -_BRIGHTEST, out=values), _BRIGHTEST, out=values)
    return values


def read_outliers(task: FrameTask, warp: Warp) -> Outliers:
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
    across = np.clip(column // BIN - bins.x0, 0, bins.width - 1) // warp.joined
    down = np.clip(row // BIN - bins.y0, 0, bins.height - 1) // warp.joined
    nearest_x, nearest_y = np.clip(np.rint(x), 0, width - 1), np.clip(np.rint(y), 0, height - 1)
    with np.errstate(invalid="ignore"):
        outliers = Outliers(
            x=nearest_x.astype(np.int32),
            y=nearest_y.astype(np.int32),
            offset=(x - nearest_x + 1j * (y - nearest_y)).astype(np.complex64),
            bin=down.astype(np.int64) * warp.bin_shape[1] + across,
            nsigma=np.clip(rows["NSIGMA"], -_BRIGHTEST, _BRIGHTEST),
            median=_in_sigma(rows.get("MEDIAN", np.zeros(count, np.float32)), task),
            depth=rows.get("DEPTH", np.full(count, 3)),
        )
    doubtful = task.method.brighter_only & (outliers.depth == 2) & (outliers.nsigma < 0)
    return outliers[on_frame & ~doubtful]


def _rivals(task: FrameTask, rows: Integers, columns: Integers) -> Rivals:
    y, x, others = rows + task.record.bins.y0, columns + task.record.bins.x0, task.neighbours
    found, ratios = [], []
    x0, y0, x1, y1 = others.bins.T
    near = np.flatnonzero((x0 <= x.max()) & (x1 > x.min()) & (y0 <= y.max()) & (y1 > y.min())) if y.size else y
    for edges, start, sigma in zip(
        *(each[near].tolist() for each in (others.bins, others.starts, others.sigmas)), strict=True
    ):
        box = Box(*edges)
        inside = np.flatnonzero((x >= box.x0) & (x < box.x1) & (y >= box.y0) & (y < box.y1))
        if inside.size:
            part = box._replace(y0=int(y[inside].min()), y1=int(y[inside].max()) + 1)
            codes = task.file.codes(start + (part.y0 - box.y0) * box.width, part)[
                y[inside] - part.y0, x[inside] - box.x0
            ]
            found.append(np.full(y.size, np.nan, np.float32))
            ratios.append(min(sigma / (task.record.photometry.sigma or 1), _BRIGHTEST))
            found[-1][inside] = np.where(codes == BLANK, np.nan, decode(codes) * np.float32(ratios[-1]))
    return Rivals(np.array(found, np.float32).reshape(len(found), y.size), np.array(ratios, np.float32))


def read_maps(task: FrameTask, codes: Array, depth: Array, warp: Warp) -> Maps:
    sigma, gain, _ = task.record.photometry
    maps = Maps(
        residual=decode(codes),
        valid=codes != BLANK,
        scene=lambda name: _in_sigma(task.file.scene_map(name, task.record.bins), task),
        depth=depth,
        shot=min(1 / (gain * sigma), _BRIGHTEST) if gain * sigma else 0.0,
        saturation=min(task.neighbours.saturation / sigma if sigma else math.inf, 2 * _BRIGHTEST),
        rivals=functools.partial(_rivals, task),
    )
    return joined(maps, warp.joined)


def read_pixels(company: Company, warp: Warp) -> OwnPixels | None:
    """None for a frame without a usable pixel."""
    own = company.own
    if (picture := flatten(store_for(lambda box: own.reader.read(box)[:2], own.record.shape), own.ceiling)) is None:
        return None
    alike, fainter = (
        [FrameWitness(warp.exact.target, look) for look in each] for each in (company.alike, company.fainter)
    )
    widths = (look.fwhm * look.pixel / own.pixel for look in (own, *company.alike) if look.fwhm)
    return OwnPixels(picture, own.fwhm, own.defects, alike, fainter, min(widths, default=0.0))
