"""Gather the frames of each detector, and find the defects that they share."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Box, Image, Integers
from swarpclip.formats.suite.outlier_reader import TableFile
from swarpclip.geometry.astrometry import centre_of
from swarpclip.jit.lanes import whole_lanes
from swarpclip.jobs.mask.looks import Look
from swarpclip.kernels.binning import BIN
from swarpclip.masking.maps import middle, sample, scatter, widen
from swarpclip.masking.pixels.defects import NO_DEFECTS, Defects, find_defects
from swarpclip.masking.pixels.picture import flatten
from swarpclip.masking.residuals import decode
from swarpclip.masking.warp import Warp, make_warp
from swarpclip.stacking import combine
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


def _median(looks: Sequence[Look]) -> tuple[Image, Image]:
    """Of the frames on their own pixels, in units of their noise; and its weight, which is 0 where few have data.

    A missing pixel counts as sky, or else two frames' stars could make a spike there.
    """
    whole, scales = Box.of_shape(looks[0].record.shape), [_scale(look) for look in looks]
    median, weight = work_array("whole frame", (2, whole.height, whole_lanes(whole.width)))
    for strip in whole.tiles(whole.width, max(_STRIP // whole.width, 1)):
        values, ones = work_array("detector layers", (2, len(looks), strip.height, median.shape[1]))
        present = np.zeros(values.shape[1:], np.float32)
        for layer, look, (level, noise) in zip(values, looks, scales, strict=True):
            pixels, usable, _ = replace(look.reader, weight=None, weight_type="NONE", mask=None, flags=None).read(strip)
            present += usable
            usable *= np.float32(1 / noise)
            np.multiply(np.subtract(pixels, np.float32(level), out=pixels), usable, out=layer)
        ones.fill(1)
        median[strip.y0 : strip.y1], weight[strip.y0 : strip.y1] = combine.median(values, ones).image, present >= FEWEST
    median[:, whole.width :] = weight[:, whole.width :] = 0
    return median, weight


def _in_table(
    file: TableFile, looks: Sequence[Look], warps: Sequence[Warp], x: Integers, y: Integers
) -> tuple[Image, Image]:
    light, excess = np.empty((2, x.size, len(looks)), np.float32)
    for column, (look, warp) in enumerate(zip(looks, warps, strict=True)) if x.size else ():
        (sigma, gain, _), bins = look.record.photometry, warp.unjoined.bins_of(x, y)
        peak, level = (file.scene_map(name, look.record.bins) for name in ("PEAK", "LEVEL"))
        peak, level = (
            (a.take(bins) - middle(sample(b, b != 0))) / (sigma or 1) for a, b in ((widen(peak), peak), (level, level))
        )
        level = np.maximum(level, 0)
        noise = np.sqrt(1 + (level / (gain * sigma) if gain * sigma else 0)) / (BIN * max(warp.scale, 1))
        light[:, column] = np.maximum(peak, 0) * max(warp.scale / 1.5, 1) ** 2
        excess[:, column] = decode(file.codes(look.start, look.record.bins).take(bins)) * noise - _WING_ERROR * level
    few = (len(looks) - 1) // 4
    return np.sort(light, axis=1)[:, -1 - few], np.sort(excess, axis=1)[:, few]


def detector_defects(file: TableFile, looks: Sequence[Look]) -> Defects:
    """Of some frames of one detector."""
    shape, warps = (
        looks[0].record.shape,
        [make_warp(look.exact, look.record.footprint, look.record.shape) for look in looks],
    )
    x, y = np.array(centre_of(shape))[:, None]
    places = np.hstack([warps[0].exact.at(*warp.exact.back(x, y)) for warp in warps])
    fwhm = middle(np.array([look.fwhm for look in looks]))
    in_table = functools.partial(_in_table, file, looks, warps)
    median = flatten(*_median(looks), shape[1])
    return find_defects(median, np.nan_to_num(places, nan=1e9), fwhm, in_table) if median else NO_DEFECTS
