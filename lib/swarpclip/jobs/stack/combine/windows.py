"""The pixels of a frame under a tile, read once for both its errors and its flags."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Box, Doubles, Image
from swarpclip.formats.fits.hdus import Plane
from swarpclip.frames.reader import FrameReader
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.stacking.footprints import Patch, patches
from swarpclip.stacking.resample import Filter, Resampling


def is_binary(mask: Plane | None) -> bool:
    """Such a mask changes no weight that is used."""
    return mask is None or (mask.bitpix > 0 and (mask.bscale, mask.bzero) == (1, 0))


class FrameWindow(NamedTuple):
    """Work arrays: the values are the frame's own times `scale`, and the weights are the layer's before its mask."""

    patch: Patch
    values: Image
    weights: Image
    mask: Image | None
    scale: float


@dataclass(frozen=True)
class WindowReader:
    """For the usual layer, of which an output pixel is one sample of pixels as they are stored."""

    reader: FrameReader
    masked: FrameReader | None
    boxes: Doubles  # As `kernels.combining.flags.add_flags` takes them.

    @classmethod
    def of(cls, layer: Layer, *, flags: bool) -> "WindowReader | None":
        plan, reader = layer.resampling, layer.reader
        if plan.drops or plan.oversampling != (1, 1) or reader.interpolate:
            return None
        nearest = Resampling(plan.mapping, plan.shape, Filter((1, 1)))
        rim = np.array(plan.filter.taps) // 2 + 1
        clear = np.concatenate([rim, plan.shape[::-1] - rim]) - nearest.filter.shifts[0]
        # A power of two leaves a pixel on its side of the saturation level.
        scale = math.ldexp(0.5, math.frexp(reader.value_scale)[1])
        masked = reader if flags or not is_binary(reader.mask) else None
        bare = replace(reader, mask=None, sky=None, value_scale=scale)
        return cls(bare, masked, np.array([nearest.limits, plan.limits, clear]))

    def windows(self, plan: Resampling, box: Box) -> Iterator[FrameWindow]:
        for patch in patches(plan, box, self.boxes[0]):
            values, weights, _ = self.reader.read(patch.window)
            mask = self.masked.read_mask(patch.window, values.shape) if self.masked else None
            yield FrameWindow(patch, values, weights, mask, self.reader.value_scale)
