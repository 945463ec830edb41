"""The bits that say what happened to a pixel of the stack, and how a frame's bits reach it."""

import enum
import functools
from collections.abc import Callable

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.kernels.combining import flags as kernels
from swarpclip.kernels.combining.footprints import join_bits
from swarpclip.stacking.footprints import drizzled, drop_patches, origin_of, patches
from swarpclip.stacking.resample import Filter, Resampling


class PixelFlag(enum.IntFlag):
    NO_DATA = kernels.NO_DATA
    SHALLOW = kernels.SHALLOW
    SATURATED = kernels.SATURATED
    CLIPPED = kernels.CLIPPED
    MASKED = kernels.MASKED
    BAD = kernels.BAD
    EDGE = kernels.EDGE
    INTERPOLATED = kernels.INTERPOLATED
    INEXACT_PSF = kernels.INEXACT_PSF


MEANINGS = {
    PixelFlag.NO_DATA: "No frame is used",
    PixelFlag.SHALLOW: "Under three frames deep: too shallow to clip",
    PixelFlag.SATURATED: "A frame that is used is saturated",
    PixelFlag.CLIPPED: "A frame's value was rejected by the clip",
    PixelFlag.MASKED: "A frame is masked",
    PixelFlag.BAD: "A frame has a pixel without weight or value",
    PixelFlag.EDGE: "A frame ends",
    PixelFlag.INTERPOLATED: "A frame that is used has a filled pixel",
    PixelFlag.INEXACT_PSF: "Any of bits 2 to 7: the PSF changes abruptly",
}
SOUND = 1 << (kernels.FIRST_INPUT_BIT - 1)  # Not written: the frame has data here, were it not for its mask.
_TOUCHED = 1e-4  # Of the area of the drops in an output pixel. Less is the rounding of float32.

# For a box of the frame, as uint32: the causes (`PixelFlag`) in each pixel, and the frame's own flags if it has any.
CauseReader = Callable[[Box], tuple[Array, Array | None]]


def _sound(causes: Array) -> Array:
    return (causes & np.uint32(PixelFlag.BAD) == 0) * np.uint32(SOUND)


def _under_kernel(bits: Array, taps: tuple[int, int]) -> Array:
    """The bits of each rectangle of this size, at its first pixel."""
    for count in taps:
        length = max(bits.shape[1] - count + 1, 0)
        bits = functools.reduce(np.bitwise_or, (bits[:, tap : tap + length] for tap in range(count))).T
    return np.ascontiguousarray(bits)


def _near_edge(window: Box, shape: tuple[int, int], taps: tuple[int, int]) -> Array:
    """EDGE on the frame's rim: the pixels that the kernel cannot be centred on, and the first that it can."""
    x, y = np.arange(window.x0, window.x1), np.arange(window.y0, window.y1)[:, None]
    rim = (np.minimum(x, shape[1] - 1 - x) <= taps[0] // 2) | (np.minimum(y, shape[0] - 1 - y) <= taps[1] // 2)
    return rim * np.uint32(PixelFlag.EDGE)


def _drizzle_causes(plan: Resampling, read: CauseReader, box: Box) -> tuple[Array, Array]:
    found = np.zeros((2, *box.shape), np.uint32)
    for patch in drop_patches(plan, box):
        causes, own = read(patch[2])
        causes |= _sound(causes) | _near_edge(patch[2], plan.shape, (0, 0))
        for plane, bits in enumerate([causes] if own is None else [causes, own]):
            present, out = int(np.bitwise_or.reduce(bits, axis=None)), found[plane][patch[0].within(box)]
            for bit in (np.uint32(1 << n) for n in range(present.bit_length()) if present >> n & 1):
                out |= (drizzled(plan, patch, bits & bit > 0, np.True_)[0] > _TOUCHED) * bit
    return found[0], found[1]


def resample_causes(plan: Resampling, read: CauseReader, box: Box) -> tuple[Array, Array]:
    """For a box of output pixels: the causes under the kernel, and the own flags of the nearest pixel or drops."""
    if plan.drops:
        return _drizzle_causes(plan, read, box)
    nearest = Resampling(plan.mapping, plan.shape, Filter((1, 1)), plan.oversampling)
    found = np.zeros((2, *box.shape), np.uint32)
    for patch in patches(plan, box, nearest.limits):
        causes, own = read(patch.window)
        causes = _under_kernel(causes, plan.filter.taps)
        causes |= _sound(causes)
        out = np.zeros((2, *patch.box.shape), np.uint32)
        edges = _near_edge(patch.window, plan.shape, plan.filter.taps)
        for way, bits, target in ((plan, causes, out[0]), (nearest, edges, out[0]), (nearest, own, out[1])):
            if bits is not None and bits.size:
                where = way.limits, origin_of(way.filter), (patch.window.x0, patch.window.y0), plan.oversampling
                join_bits(patch.x, patch.y, *where, np.ascontiguousarray(bits), target)
        found[:, *patch.box.within(box)] = out
    return found[0], found[1]
