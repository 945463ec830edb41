"""A tile's flags."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image
from swarpclip.formats.fits import pixels
from swarpclip.formats.fits.cards import Card
from swarpclip.frames.flags import BITS, FlagPlane
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.jit.lanes import whole_lanes
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.jobs.stack.combine.windows import FrameWindow
from swarpclip.kernels.combining import flags as kernels
from swarpclip.reporting import log, some
from swarpclip.stacking.combine import Combined
from swarpclip.stacking.flags import MEANINGS, SOUND, PixelFlag, resample_causes
from swarpclip.workspace import work_array

_IF_USED = np.uint32(PixelFlag.SATURATED | PixelFlag.INTERPOLATED)
_STRIP_ROWS = 256
_NO_MASK, _NO_FLAGS = np.empty((0, 0), np.float32), np.empty((0, 0), np.int32)


def saturation_levels(frames: Sequence[Frame]) -> dict[int, float]:
    """By the frames' indices; SWarp's default level is no real one."""
    if unknown := [frame.name for frame in frames if not frame.saturation_known]:
        log.info("%s: no pixel is flagged as saturated without SATLEV_KEYWORD's card or SATLEV_DEFAULT", some(unknown))
    return {index: frame.saturation if frame.saturation_known else math.inf for index, frame in enumerate(frames)}


def bits_set(flags: FlagPlane) -> int:
    """Anywhere in the plane."""
    strips = Box.of_shape(flags.plane.shape).tiles(flags.plane.shape[1], _STRIP_ROWS)
    return int(np.bitwise_or.reduce([np.bitwise_or.reduce(flags.read(strip), axis=None) for strip in strips]))


def bit_cards(planes: Sequence[FlagPlane], present: int) -> list[Card]:
    """The names of our bits, and of those of the frames that are `present`."""
    made = [Card(f"BIT{flag.bit_length() - 1}", str(flag.name), meaning) for flag, meaning in MEANINGS.items()]
    for bit in (bit for bit in range(BITS) if present >> bit & 1):
        names = sorted({plane.names[bit] for plane in planes if bit in plane.names}) or [str(1 << bit)]
        made.append(
            Card(f"BIT{kernels.FIRST_INPUT_BIT + bit}", "INPUT_" + "_OR_".join(names), f"Bit {bit} of a frame's flags")
        )
    return made


def _read_causes(reader: FrameReader, saturation: float, box: Box) -> tuple[Array, Array | None]:
    def weighted(by: FrameReader) -> Array:
        _, weight, held = by.read(box)
        return weight[box.within(held)] > 0

    sound = weighted(replace(reader, mask=None, interpolate=False))
    filled = ~sound & weighted(reader) if reader.interpolate else np.zeros_like(sound)
    causes = ~(sound | filled) * np.uint32(PixelFlag.BAD) | filled * np.uint32(PixelFlag.INTERPOLATED)
    if (mask := reader.read_mask(box, (box.height, whole_lanes(box.width)))) is not None:
        causes |= (mask[:, : box.width] <= 0) * np.uint32(PixelFlag.MASKED)
    if saturation < math.inf:
        causes |= (pixels.read(reader.image, box) >= np.float32(saturation)) * np.uint32(PixelFlag.SATURATED)
    return causes, reader.flags.read(box) if reader.flags else None


class TileFlags:
    """Gathers the flags of the layers that may reach a tile. `used` is a layer's weight in the result."""

    def __init__(self, box: Box) -> None:
        self.box, self.planes = box, work_array("flag planes", (3, box.height, whole_lanes(box.width)), np.int32)
        self.planes.fill(0)

    def add_window(self, layer: Layer, level: float, used: Image, window: FrameWindow, boxes: Doubles) -> None:
        patch, own, (across, down) = window.patch, layer.reader.flags, layer.resampling.filter.offsets
        kernels.add_flags(
            patch.x, patch.y, boxes, window.values, window.weights, _NO_MASK if window.mask is None else window.mask,
            np.ascontiguousarray(own.read(patch.window)).view(np.int32) if own else _NO_FLAGS,
            float(np.float32(level)) * window.scale, (patch.window.x0, patch.window.y0),
            across, down, work_array("causes", window.values.shape, np.int32), used, self.planes,
            patch.first_in(self.box), patch.box.width,
        )  # fmt: skip

    def add_layer(self, layer: Layer, level: float, used: Image, part: Box) -> None:
        """For a layer of any kind."""
        causes, own = resample_causes(layer.resampling, functools.partial(_read_causes, layer.reader, level), part)
        (ours, theirs, depth), in_use = (
            self.planes.view(np.uint32)[:, *part.within(self.box)],
            used[part.within(self.box)] > 0,
        )
        ours |= np.where(in_use, causes | np.uint32(kernels.NO_DATA), causes & ~_IF_USED) & ~np.uint32(SOUND)
        theirs |= own
        depth += in_use | (causes & np.uint32(SOUND) > 0)

    def image(self, combined: Combined | None, kind: Any) -> Array:
        counts = (combined.used, combined.depth) if combined else np.zeros((2, *self.planes.shape[1:]), np.float32)
        flags = np.empty(self.box.shape, kind)
        kernels.finish_flags(self.planes, np.asarray(counts[0], np.float32), np.asarray(counts[1], np.float32), flags)
        return flags
