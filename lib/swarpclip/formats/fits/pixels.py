"""Read any rectangle of any FITS image."""

from typing import Any

import numpy as np

from swarpclip.arrays import Array, Box, Mask
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits import tiled
from swarpclip.formats.fits.hdus import PIXEL_TYPES, Plane
from swarpclip.formats.fits.storage import CHANGED, opened
from swarpclip.formats.fits.tile_table import tile_table
from swarpclip.kernels.files.transfer import read_rows
from swarpclip.workspace import work_array


def _read_stored(plane: Plane, box: Box, out: Array) -> None:
    if box.overlap(Box.of_shape(plane.shape)) != box or out.shape[0] != box.height or out.shape[1] < box.width:
        raise ValueError(f"cannot read {box} of {plane.name} into an array of shape {out.shape}")
    with blaming(plane.name), opened(plane.path) as content:
        content.expect_size(plane.file_size)
        pitch = plane.shape[1] * out.itemsize
        source, offset = content, plane.offset + plane.layer * plane.shape[0] * pitch
        if plane.tiling is not None:
            table = tile_table(content, plane)
            if tiled.has_rice_rows(table, plane):
                tiled.read_rice(content, table, plane, box, out)
                return
            source, offset = tiled.unpack(content, table, plane), 0
        position = source.base + offset + box.y0 * pitch + box.x0 * out.itemsize
        rows = read_rows(source.descriptor, position, pitch, box.width, out.view(f"u{out.itemsize}"))
        if rows < box.height:
            source.read(position - source.base + rows * pitch, pitch)  # Raises the system's reason, if there is one.
            raise SwarpClipError(CHANGED)


def read_stored(plane: Plane, box: Box) -> Array:
    """The values as the file holds them, before BSCALE, BZERO and BLANK."""
    stored = np.empty(box.shape, PIXEL_TYPES[plane.bitpix])
    _read_stored(plane, box, stored)
    return stored


def read_into(plane: Plane, box: Box, out: Array, scale: float = 1.0) -> None:
    """Put the physical values times `scale` at the start of each row of a float array; BLANK becomes NaN."""
    kind = np.dtype(PIXEL_TYPES[plane.bitpix])
    stored = out if kind == out.dtype else work_array("stored pixels", out.shape, kind)
    _read_stored(plane, box, stored)
    slope, zero = plane.bscale * scale, plane.bzero * scale
    if stored is out and slope == 1 and zero == 0:
        return
    with np.errstate(all="ignore"):
        if slope == 1 and (zero == 0 or (kind.itemsize <= 2 and zero == round(zero))):
            np.copyto(out, stored, casting="unsafe")
            if zero:
                out += zero
        elif plane.bitpix == 64 and plane.bscale == 1 and plane.bzero == 2**63:
            out[:] = (stored.view(np.uint64) ^ np.uint64(2**63)) * scale
        else:
            out[:] = stored * np.float64(slope) + zero
    if plane.blank is not None:
        out[stored == plane.blank] = np.nan


def read(plane: Plane, box: Box | None = None, dtype: Any = np.float32) -> Array:
    """The physical values in a box, by default the whole image."""
    box = box or Box.of_shape(plane.shape)
    out = np.empty(box.shape, dtype)
    read_into(plane, box, out)
    return out


def read_flags(plane: Plane, box: Box) -> tuple[Array, Mask]:
    """The low 32 bits of each value as int32, and where there is a value."""
    if plane.bitpix == 64 and plane.bscale == 1:
        stored = read_stored(plane, box)
        return stored.astype(np.int32) + np.int64(int(plane.bzero) % 2**32).astype(np.int32), stored != plane.blank
    values = read(plane, box, np.float64)
    present = np.abs(values) < 2.0**63
    return np.rint(np.where(present, values, 0)).astype(np.int64).astype(np.int32), present
