"""The work on one frame: a pure function, which reads that frame's part of the table."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Integers, Mask
from swarpclip.formats.fits import pixels
from swarpclip.formats.suite.masks import MaskBits
from swarpclip.jobs.mask import views
from swarpclip.jobs.mask.evidence import FrameTask, read_maps, read_outliers, read_pixels
from swarpclip.jobs.mask.placing import read_warp
from swarpclip.kernels.combining.binning import BIN, BLANK
from swarpclip.masking import boxes, catalogue
from swarpclip.masking.canvas import Kind, blank_canvas, touched
from swarpclip.masking.detect import Findings, detect
from swarpclip.masking.evidence import Evidence
from swarpclip.masking.keeping import spare
from swarpclip.masking.maps import widen
from swarpclip.masking.pixels.widths import USUAL_FWHM
from swarpclip.masking.warp import Warp

_STRETCH = 2.0  # Allows for a frame that is turned by 45 degrees, and for a scale that varies by 40%.


@dataclass(frozen=True)
class FrameMask:
    """`lost` are the arguments of `Losses.add`."""

    bits: MaskBits
    lost: tuple[Integers, Integers] | None = None
    tracks: int = 0
    diffuse: int = 0
    protected: int = 0
    listed: views.Listed | None = None
    thumbnail: views.Thumbnail | None = None
    starlike: views.Starlike | None = None


def _near_masks(bits: MaskBits, warp: Warp, taps: int) -> Mask:
    """The bins that may meet a masked pixel, found cheaply from blocks of 8 x 8 pixels."""
    blocks, near = bits.blocks(), np.zeros(warp.bin_shape, bool)
    rows, columns = np.divmod(np.flatnonzero(blocks), blocks.shape[1])
    x, y = np.minimum(8 * columns + 3.5, warp.shape[1] - 1), np.minimum(8 * rows + 3.5, warp.shape[0] - 1)
    near.reshape(-1)[warp.bins_of(x, y)] = True
    return widen(near, math.ceil(_STRETCH * (4 + taps / 2) / warp.side + 0.5))


def _lost(
    task: FrameTask, canvas: Array, bits: MaskBits, warp: Warp, codes: Array, depth: Array
) -> tuple[Integers, Integers]:
    bins, grid = task.record.bins, Box.of_shape(task.settings.grid_shape).binned(BIN)
    near = _near_masks(bits, warp, task.settings.taps)
    rows, columns = np.divmod(np.flatnonzero(near & ((codes != BLANK) | (depth == 1))), bins.width)
    hit = np.flatnonzero(touched(canvas, warp.of_bins(columns, rows), task.settings.taps))
    rows, columns = rows[hit], columns[hit]
    return (rows + bins.y0) * grid.width + columns + bins.x0, depth[rows, columns].astype(np.int32)


def mask_frame(task: FrameTask) -> FrameMask:
    record, method, settings = task.record, task.method, task.settings
    canvas, maps = blank_canvas(record.shape), None
    if not record.footprint.area:
        return FrameMask(MaskBits.of(canvas))
    warp = read_warp(task.file, settings, record)
    outliers = read_outliers(task, warp)
    if task.file.scene:
        codes, depth = task.file.codes(task.start, record.bins), task.file.scene_map("DEPTH", record.bins)
        maps = read_maps(task, codes, depth, warp) if method.additions or task.describe or task.thumbnail else None
    if task.foreign:
        canvas.fill(Kind.DIFFUSE)
        found = Findings(outliers)
    elif maps and method.additions:
        own = read_pixels(task.company, warp) if task.company else None
        found = detect(canvas, Evidence(outliers, maps, warp, settings.ampfrac, settings.listed, own), method)
    else:
        boxes.apply_filters(canvas, outliers, method.filters, warp.scale, independent=method.independent)
        found = Findings(outliers)
    for region in () if task.foreign else task.kept:
        spare(canvas, region, warp, (task.company and task.company.own.fwhm) or USUAL_FWHM, settings.taps)
    if record.zero_is_missing:  # The stack left them out, so they show no outliers; SWarp needs them masked.
        zeros = pixels.read(task.image) == 0
        enclosed = ~widen(~widen(zeros, 2), 2)  # Interpolation never reaches these, so they were not examined.
        canvas[(zeros | enclosed) & (canvas == 0)] = Kind.COMPACT
    bits = MaskBits.of(canvas)
    return FrameMask(
        bits=bits,
        lost=_lost(task, canvas, bits, warp.unjoined, codes, depth) if task.file.scene else None,
        tracks=len(found.tracks),
        diffuse=found.diffuse,
        protected=found.protected,
        starlike=views.starlike(found.starlike, canvas, warp),
        listed=views.on_sky(task, catalogue.describe(canvas, found, warp, maps), warp) if task.describe else None,
        thumbnail=views.thumbnail(task, canvas, outliers, warp, maps) if task.thumbnail else None,
    )
