"""Distortions given as tables, as HST's are. astropy interpolates them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.geometry.distortion import Distortion

_ROUNDS = 3  # A table changes by under 0.01 pixels per pixel, so each round gains two digits or more.


@dataclass(frozen=True)
class LookupTable:
    """Shifts in pixels along one axis, as float32 bytes. The other fields are the cards of the table's extension."""

    values: bytes
    shape: tuple[int, int]
    crpix: tuple[float, float]
    crval: tuple[float, float]
    cdelt: tuple[float, float]


TablePair = tuple[LookupTable | None, LookupTable | None]


@functools.lru_cache(maxsize=256)
def _interpolator(tables: TablePair) -> Any:
    from astropy.wcs import WCS, DistortionLookupTable

    wcs = WCS(naxis=2)
    for name, table in zip(("cpdis1", "cpdis2"), tables, strict=True):
        if table:
            values = np.frombuffer(table.values, np.float32).reshape(table.shape).copy()
            setattr(wcs, name, DistortionLookupTable(values, table.crpix, table.crval, table.cdelt))
    return wcs


def _shifts(tables: TablePair, points: Doubles) -> Doubles:
    if not any(tables) or not points.size:
        return np.zeros_like(points)
    known = np.where(np.abs(points) < 1e9, points, 0).reshape(2, -1).T
    return (_interpolator(tables).p4_pix2foc(known, 0) - known).T.reshape(points.shape)


@dataclass(frozen=True)
class Lookups:
    """`detector` (D2IMARR) moves a pixel first. `residual` (WCSDVARR) is then added to what the SIP terms give."""

    detector: TablePair
    residual: TablePair

    def apply(
        self, x: Doubles, y: Doubles, origin: tuple[float, float], sip: Distortion | None
    ) -> tuple[Doubles, Doubles]:
        """Pixels as undistorted offsets from `origin`."""
        points = np.array(np.broadcast_arrays(x, y), float)
        points += _shifts(self.detector, points)
        u, v = points[0] - origin[0], points[1] - origin[1]
        u, v = sip.apply(u, v) if sip else (u, v)
        du, dv = _shifts(self.residual, points)
        return u + du, v + dv

    def invert(
        self, u: Doubles, v: Doubles, origin: tuple[float, float], sip: Distortion | None
    ) -> tuple[Doubles, Doubles]:
        """The pixels that `apply` takes to (u, v)."""
        target = np.array([u, v], float)
        shifts = np.zeros_like(target)
        for _ in range(_ROUNDS):
            x, y = sip.invert(*(target - shifts)) if sip else target - shifts
            moved = np.array([x + origin[0], y + origin[1]])
            shifts = _shifts(self.residual, moved)
        points = moved
        for _ in range(_ROUNDS):
            points = moved - _shifts(self.detector, points)
        return points[0], points[1]
