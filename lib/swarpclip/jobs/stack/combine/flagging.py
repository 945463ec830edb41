"""A tile's flags."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Array, Box, Image
from swarpclip.formats.fits import pixels
from swarpclip.formats.fits.cards import Card
from swarpclip.frames.flags import BITS, FlagPlane
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.reporting import log, some
from swarpclip.stacking.flags import CHANGES_PSF, FIRST_INPUT_BIT, MEANINGS, SOUND, PixelFlag, resample_causes

_IF_USED = np.uint32(PixelFlag.SATURATED | PixelFlag.INTERPOLATED)
_STRIP_ROWS = 256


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
        made.append(Card(f"BIT{FIRST_INPUT_BIT + bit}", "INPUT_" + "_OR_".join(names), f"Bit {bit} of a frame's flags"))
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


def flag_image(box: Box, layers: Sequence[Layer], levels: Mapping[int, float], used: Mapping[int, Image]) -> Array:
    """As int64. `layers` are all that may reach the tile; `used` has the weights, by index, of those that did."""
    (ours, theirs), depth = np.zeros((2, *box.shape), np.uint32), np.zeros(box.shape, np.int32)
    covered = np.zeros(box.shape, bool)
    for layer in layers:
        part = layer.footprint.overlap(box).aligned(LANES)
        read, here = functools.partial(_read_causes, layer.reader, levels[layer.index]), part.within(box)
        causes, own = resample_causes(layer.resampling, read, part)
        in_use = used[layer.index][here] > 0 if layer.index in used else np.zeros(part.shape, bool)
        ours[here] |= np.where(in_use, causes, causes & ~_IF_USED)
        theirs[here] |= own
        covered[here] |= in_use
        depth[here] += in_use | (causes & np.uint32(SOUND) > 0)
    flags = (ours & ~np.uint32(SOUND)).astype(np.int64) | theirs.astype(np.int64) << FIRST_INPUT_BIT
    flags[~covered] |= PixelFlag.NO_DATA
    flags[(depth > 0) & (depth < 3)] |= PixelFlag.SHALLOW
    return flags


def finish_flags(flags: Array, clipped: Array | None) -> None:
    """Add the flag of the `clipped` pixels, and that which follows from the others."""
    if clipped is not None:
        flags[clipped] |= PixelFlag.CLIPPED
    flags[flags & int(CHANGES_PSF) > 0] |= PixelFlag.INEXACT_PSF
