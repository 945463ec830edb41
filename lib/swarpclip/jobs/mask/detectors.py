"""Gather the frames of each detector, and find the defects that they share."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Box, Image, Integers, Mask, Spread
from swarpclip.formats.suite.outlier_reader import TableFile
from swarpclip.frames.reader import FrameReader
from swarpclip.geometry.astrometry import centre_of
from swarpclip.jit.lanes import whole_lanes
from swarpclip.jobs.mask.looks import Look
from swarpclip.kernels.combining.binning import BIN
from swarpclip.kernels.masking import pictures as kernels
from swarpclip.masking.maps import middle, sample, scatter, widen
from swarpclip.masking.pixels.defects import NO_DEFECTS, Defects, find_defects
from swarpclip.masking.pixels.picture import Picture, flatten
from swarpclip.masking.pixels.stores import BlockStore
from swarpclip.masking.residuals import decode
from swarpclip.masking.warp import Warp, make_warp
from swarpclip.workspace import work_array

FEWEST = 3  # Frames of a detector.
_ENOUGH, _MOST = 7, 15  # That enter its median, spread evenly over all: the more, the smaller the frames are,
_PIXELS = 60e6  # to make about so many pixels.
_WING_ERROR = 0.5  # The share of a star's light by which the middle frame may exceed the others.
_STRIP = 1 << 18  # Pixels.


def by_detector(looks: Sequence[Look]) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for index, look in enumerate(looks):
        if look.record.footprint.area:
            groups.setdefault(look.detector, []).append(index)
    return list(groups.values())


def spread_evenly(looks: Sequence[Look]) -> list[Look]:
    count = min(len(looks), _MOST, max(int(_PIXELS / math.prod(looks[0].record.shape)), _ENOUGH))
    return [looks[k * len(looks) // count] for k in range(count)]


def _scale(look: Look) -> tuple[float, float]:
    """A frame's sky level and noise, roughly, from a few rows."""
    height, width = look.record.shape
    rows = np.array(
        [look.read(Box(0, y, width, y + 1))[0, :width].copy() for y in range(height // 16, height, height // 8 + 1)]
    )
    steps = (rows[:, 2:] - rows[:, :-2]).astype(float)
    steps = steps[np.isfinite(steps) & (steps != 0)]
    return middle(rows[np.isfinite(rows)]), scatter(steps) / 2**0.5 or 1.0


def _median_of(layers: Sequence[tuple[FrameReader, float, float]], strip: Box) -> tuple[Image, Mask]:
    """Of frames with these levels and noises, in units of the noise; and where enough of them have data.

    A missing pixel counts as sky, or else two frames' stars could make a spike there.
    """
    shape, upper = (strip.height, whole_lanes(strip.width)), len(layers) // 2
    lowest, present = work_array("detector layers", (upper + 1, *shape)), work_array("detector depth", shape)
    for count, (reader, level, noise) in enumerate(layers):
        kernels.insert(*reader.read(strip)[:2], float(level), 1 / noise, count, lowest, present)
    return lowest[upper].copy() if len(layers) % 2 else 0.5 * (lowest[upper - 1] + lowest[upper]), present >= FEWEST


def _median(looks: Sequence[Look], spread: Spread) -> Picture | None:
    """Of the frames on their own pixels."""
    whole = Box.of_shape(looks[0].record.shape)
    readers = (replace(look.reader, weight=None, weight_type="NONE", mask=None, flags=None) for look in looks)
    layers = [(reader, level, noise) for reader, (level, noise) in zip(readers, spread(_scale, looks), strict=True)]
    median = np.empty((whole.height, whole_lanes(whole.width)), np.float32)
    valid, strips = np.empty(median.shape, bool), list(whole.tiles(whole.width, max(_STRIP // whole.width, 1)))
    for strip, made in zip(strips, spread(functools.partial(_median_of, layers), strips), strict=True):
        median[strip.y0 : strip.y1], valid[strip.y0 : strip.y1] = made

    def read(box: Box) -> tuple[Image, Image]:
        values, weights = work_array("detector median", (2, box.height, whole_lanes(box.width)))
        part = np.s_[box.y0 : box.y1, box.x0 : box.x0 + values.shape[1]]
        values[:], weights[:] = median[part], valid[part]
        return values, weights

    return flatten(BlockStore(read, whole.shape))


def _in_maps(file: TableFile, x: Integers, y: Integers, frame: tuple[Look, Warp]) -> Image:
    """One frame's share of what `defects.InTable` gives."""
    look, warp = frame
    (sigma, gain, _), bins = look.record.photometry, warp.unjoined.bins_of(x, y)
    peak, level = (file.scene_map(name, look.record.bins) for name in ("PEAK", "LEVEL"))
    peak, level = (
        (a.take(bins) - middle(sample(b, b != 0))) / (sigma or 1) for a, b in ((widen(peak), peak), (level, level))
    )
    level = np.maximum(level, 0)
    noise = np.sqrt(1 + (level / (gain * sigma) if gain * sigma else 0)) / (BIN * max(warp.scale, 1))
    excess = decode(file.codes(look.start, look.record.bins).take(bins)) * noise - _WING_ERROR * level
    return np.array([np.maximum(peak, 0) * max(warp.scale / 1.5, 1) ** 2, excess], np.float32)


def detector_defects(file: TableFile, looks: Sequence[Look], spread: Spread = map) -> Defects:
    """Of some frames of one detector. `spread` may share out the work on strips and on frames."""
    shape, few = looks[0].record.shape, (len(looks) - 1) // 4
    warps = [make_warp(look.exact, look.record.footprint, shape) for look in looks]

    def in_table(x: Integers, y: Integers) -> tuple[Image, Image]:
        if not x.size:
            return np.empty(0, np.float32), np.empty(0, np.float32)
        found = np.sort(list(spread(functools.partial(_in_maps, file, x, y), zip(looks, warps, strict=True))), axis=0)
        return found[-1 - few, 0], found[few, 1]

    x, y = np.array(centre_of(shape))[:, None]
    places = np.hstack([warps[0].exact.at(*warp.exact.back(x, y)) for warp in warps])
    fwhm, median = middle(np.array([look.fwhm for look in looks])), _median(looks, spread)
    return find_defects(median, np.nan_to_num(places, nan=1e9), fwhm, in_table) if median else NO_DEFECTS
