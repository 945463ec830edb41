"""RESAMPLE N: frames that already share a grid, and differ from it only by whole pixels."""

import math
from collections.abc import Sequence

import numpy as np

from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.frame import Frame
from swarpclip.geometry.grid import Grid, busiest_interval
from swarpclip.geometry.systems import direction
from swarpclip.jobs.stack.plan.gridding import manual_centre

_TOLERANCE = 0.02  # Pixels.


def corner_on(frame: Frame, grid: Grid, grid_name: str) -> tuple[int, int]:
    """The pixel of the grid on which a frame's first pixel lies."""
    x, y = np.meshgrid(np.linspace(0, frame.shape[1] - 1, 3), np.linspace(0, frame.shape[0] - 1, 3))
    own, other = frame.astrometry, grid.astrometry
    # SWarp calls its resampled files ICRS whatever they are, so within J2000 the label is not compared.
    j2000 = all(a.system and a.system.longitude == "RA" and a.system.equinox == 2000 for a in (own, other))
    shifts = np.array(other.from_sky(own.to_sky(x, y, None if j2000 else other.system))) - [x, y]
    shifts = shifts[:, np.isfinite(shifts[0])]
    whole = np.round(shifts[:, :1])
    miss = float(np.abs(shifts - whole).max()) if shifts.size else math.inf
    if miss > _TOLERANCE:
        by = f" by {miss:.2g} pixels" if math.isfinite(miss) else ""
        raise SwarpClipError(f"{frame.name} is off the grid of {grid_name}{by}; it needs RESAMPLE Y")
    return int(whole[0, 0]), int(whole[1, 0])


def _centre_pixel(first: Frame, config: Config) -> Sequence[float]:
    """CENTER in the first frame's pixels, counted from 1."""
    astrometry = first.astrometry
    if astrometry.system is None:
        world = np.array([manual_centre(config, axis, hours=False) for axis in (0, 1)])
    else:
        lon = int(not cards.word(astrometry.cards, "CTYPE1").startswith(astrometry.system.longitude))
        world = direction(manual_centre(config, lon, hours=True), manual_centre(config, 1 - lon, hours=False))
    pixel = np.array(astrometry.from_sky(world[:, None]))[:, 0] + 1
    if not np.isfinite(pixel).all():
        raise SwarpClipError(f"CENTER is far from {first.name}")
    return pixel.tolist()


def shared_header(frames: Sequence[Frame], config: Config) -> Header:
    """The first frame's WCS, moved by whole pixels to hold what CENTER_TYPE and IMAGE_SIZE ask for."""
    first = frames[0]
    corners = np.array([corner_on(frame, first.grid, first.name) for frame in frames])
    header = dict(first.astrometry.cards)
    for axis in (0, 1):
        ranges = np.column_stack([corners[:, axis], corners[:, axis] + [frame.shape[1 - axis] for frame in frames]])
        kind, size = config.nth("CENTER_TYPE", axis), config.nth("IMAGE_SIZE", axis)
        low, high = busiest_interval(ranges) if kind == "MOST" else (ranges.min(), ranges.max())
        if kind == "MANUAL":
            size = size or first.shape[1 - axis]
            start = int(round(_centre_pixel(first, config)[axis], 6) - size // 2 - 1)
        else:
            size = size or int(high - low)
            start = int(low) + int((high - low - size) / 2)
        header[f"NAXIS{axis + 1}"] = size
        header[f"CRPIX{axis + 1}"] = cards.number(header, f"CRPIX{axis + 1}", 1) - start
    return header
