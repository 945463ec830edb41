"""Read part of a frame as values and inverse variances."""

import functools
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Mask
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits.hdus import Plane
from swarpclip.formats.fits.pixels import read_flags, read_into
from swarpclip.frames.digest import PixelDigest
from swarpclip.frames.flags import FlagPlane
from swarpclip.frames.records import reading_record, row_space
from swarpclip.jit.lanes import whole_lanes
from swarpclip.kernels.frames import reading
from swarpclip.kernels.frames import weights as kernels
from swarpclip.stacking.sky import Surface
from swarpclip.stacking.source_noise import SkyVariance
from swarpclip.workspace import work_array

_KINDS = {"NONE": kernels.CONSTANT, "MAP_WEIGHT": kernels.WEIGHT, "MAP_VARIANCE": kernels.VARIANCE}
_KINDS |= {"MAP_RMS": kernels.RMS, "BACKGROUND": kernels.RMS}
NO_DIGEST = np.empty(0, np.uint32)


@dataclass(frozen=True)
class FrameReader:
    """A value is (pixel - sky) x value_scale. A weight is weight_scale x mask x the inverse variance by the map.

    The map is multiplied by `map_scale` as it is read, which keeps any file's numbers within float32; `threshold`
    is on that scale too. Without a map, `minus_rms` may give the negative of an RMS surface.
    """

    image: Plane
    weight: Plane | None = None
    mask: Plane | None = None
    weight_type: str = "NONE"
    map_scale: float = 1.0
    threshold: float = 0.0
    typical_weight: float = 1.0  # By the map alone.
    sky: Surface | None = None
    minus_rms: Surface | None = None
    value_scale: float = 1.0
    weight_scale: float = 1.0
    interpolate: bool = False
    zero_is_missing: bool = False
    flags: FlagPlane | None = None  # Pixels with a bad one have no weight.
    sky_variance: SkyVariance | None = None  # Stands in for a map that includes the sources' own noise.

    def read_mask(self, box: Box, shape: tuple[int, int]) -> Image | None:
        if self.mask is None:
            return None
        mask = work_array("frame mask", shape)
        read_into(self.mask, box, mask)
        mask[:, box.width :] = 0
        return np.fmax(mask, 0, out=mask) if self.mask.bitpix < 0 or self.mask.blank is not None else mask

    @functools.cached_property
    def record(self) -> Doubles | None:
        """What `kernels.frames.reading` needs to do all of `read`; None for the frames that it cannot serve."""
        if self.interpolate or self.flags or self.sky_variance or self.minus_rms:
            return None
        settings = _KINDS[self.weight_type], self.threshold, self.value_scale, self.weight_scale, self.zero_is_missing
        return reading_record((self.image, self.weight, self.mask), self.map_scale, settings, self.sky)

    def _read_directly(self, box: Box, digest: PixelDigest | None, image: Image, weight: Image) -> bool:
        height, width = self.image.shape
        if self.record is None or not (0 <= box.x0 < box.x1 <= width and 0 <= box.y0 < box.y1 <= height):
            return False
        work = row_space(image.shape[1])
        sums = digest.rows[box.y0 : box.y1] if digest else NO_DIGEST
        zeros = reading.read_window(self.record, (box.x0, box.y0, box.width), work, image, weight, sums)
        if digest and zeros > 0:
            digest.zeros += zeros
        return zeros != reading.FAILED

    def read(self, box: Box, digest: PixelDigest | None = None) -> tuple[Image, Image, Box]:
        """Work arrays of values and weights, with rows padded to whole lanes, and the box that they hold.

        The pass that takes a digest is the first over the frame, so it also checks the mask.
        """
        if self.interpolate:
            box = box.grown(kernels.LONGEST_GAP + 2).overlap(Box.of_shape(self.image.shape))
        shape = box.height, whole_lanes(box.width)
        image, weight = work_array("frame values", shape), work_array("frame weights", shape)
        if self._read_directly(box, digest, image, weight):
            return image, weight, box
        read_into(self.image, box, image)
        if digest:
            digest.add(box, image)
        if self.zero_is_missing:
            np.copyto(image, np.nan, where=image == 0)
        if self.flags:
            np.copyto(image[:, : box.width], np.nan, where=self.flags.flagged(box))
        if self.weight:
            read_into(self.weight, box, weight, self.map_scale)
            if self.sky_variance:
                self.sky_variance.restate(image, weight, box, _KINDS[self.weight_type], float(self.threshold))
        elif self.minus_rms:
            weight.fill(0)
            self.minus_rms.subtract_from(weight, box)
        if self.sky:
            self.sky.subtract_from(image, box)
        scales = float(self.threshold), float(self.value_scale), float(self.weight_scale)
        kernels.weigh(image, weight, _KINDS[self.weight_type], *scales)
        if (mask := self.read_mask(box, shape)) is not None:
            if digest and self.mask and (mask.max() > 1 or mask.min() < 0):
                raise SwarpClipError(f"{self.mask.name}: a mask holds 1 to keep and 0 to mask, not other values")
            weight *= mask
        if self.interpolate:
            kernels.fill_gaps(image.reshape(-1), weight.reshape(-1), shape[1], box.width)
            if mask is not None:
                weight *= mask > 0
        return image, weight, box

    def read_flags(self, box: Box) -> tuple[Array, Mask]:
        flags, present = read_flags(self.image, box)
        if self.mask:
            _, weight, held = self.read(box)
            present &= weight[box.within(held)] > 0
        return flags, present
