"""Describe a frame's files to `kernels.frames.reading`, which then reads them without the interpreter."""

import math
import os
from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.formats.fits.hdus import Plane
from swarpclip.kernels.frames.reading import IMAGE, MASK, NAME, PLANE, SKY, WEIGHT, WORK_BYTES
from swarpclip.stacking.sky import Surface
from swarpclip.workspace import work_array


def _is_direct(plane: Plane, *, mask: bool) -> bool:
    if plane.tiling is not None or plane.packed:
        return False
    if mask:
        return (plane.bitpix, plane.bscale, plane.bzero, plane.blank) == (8, 1, 0, None)
    return plane.bitpix in (16, 32) or (plane.bitpix == -32 and plane.blank is None)


def _fields(plane: Plane | None, scale: float) -> list[float]:
    if plane is None:
        return [0] * PLANE
    offset = plane.offset + plane.layer * math.prod(plane.shape) * abs(plane.bitpix) // 8
    scaling = plane.bscale * scale, plane.bzero * scale, math.nan if plane.blank is None else plane.blank
    return [0, plane.file_size, offset, plane.shape[1], plane.bitpix, *scaling]


def reading_record(
    planes: tuple[Plane, Plane | None, Plane | None], map_scale: float, settings: Sequence[float], sky: Surface | None
) -> Doubles | None:
    """For an image, weight map and mask, with the fields KIND to HIDE_ZEROS; None if the kernel cannot read them."""
    given = {at: plane for at, plane in zip((IMAGE, WEIGHT, MASK), planes, strict=True) if plane}
    if not all(_is_direct(plane, mask=at == MASK) for at, plane in given.items()):
        return None
    fields = [*_fields(planes[0], 1), *_fields(planes[1], map_scale), *_fields(planes[2], 1), *settings]
    fields += [*sky.mesh, *sky.nodes.shape[2:]] if sky else [0] * (SKY - len(fields))
    nodes, names = sky.nodes.ravel() if sky else np.empty(0), b""
    for at, plane in given.items():
        fields[at + NAME] = 8 * (SKY + nodes.size) + len(names)
        names += os.fsencode(plane.path) + b"\0"
    return np.concatenate([fields, nodes, np.frombuffer(names + bytes(-len(names) % 8))])


def row_space(width: int) -> Array:
    """The bytes in which the kernel holds stored rows of this many pixels."""
    return work_array("stored rows", (WORK_BYTES * width,), np.uint8)
