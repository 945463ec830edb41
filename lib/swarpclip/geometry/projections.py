"""From the projection plane, in degrees along longitude and latitude, to directions on the sky and back."""

import functools
import math
import os
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.errors import SwarpClipError
from swarpclip.geometry.systems import angles, direction

_wcslib_lock = threading.Lock()
# A child forked while another thread held the lock would wait for it for ever.
os.register_at_fork(
    before=_wcslib_lock.acquire, after_in_parent=_wcslib_lock.release, after_in_child=_wcslib_lock.release
)


@dataclass(frozen=True)
class Gnomonic:
    """TAN, which nearly every frame uses; it is done here so that those need not wait for wcslib's import."""

    longitude: float
    latitude: float
    lonpole: float

    @functools.cached_property
    def _axes(self) -> tuple[Doubles, Doubles, Doubles]:
        centre, east = direction(self.longitude, self.latitude), direction(self.longitude + 90, 0.0)
        north, turn = direction(self.longitude, self.latitude + 90), math.radians(self.lonpole - 180)
        return centre, east * math.cos(turn) - north * math.sin(turn), north * math.cos(turn) + east * math.sin(turn)

    def to_sky(self, xi: Doubles, eta: Doubles) -> Doubles:
        x, y = np.radians(xi), np.radians(eta)
        return np.array([c + e * x + n * y for c, e, n in zip(*self._axes, strict=True)]) / np.sqrt(1 + x * x + y * y)

    def to_plane(self, vectors: Doubles) -> tuple[Doubles, Doubles]:
        depth, x, y = (a[0] * vectors[0] + a[1] * vectors[1] + a[2] * vectors[2] for a in self._axes)
        depth = np.where(depth > 1e-6, depth, np.nan)
        return np.degrees(x / depth), np.degrees(y / depth)


@functools.lru_cache(maxsize=256)
def _wcslib(parameters: tuple[tuple[str, str | float], ...]) -> Any:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(Header(list(parameters)))
            wcs.wcs.set()
    except (ValueError, MemoryError) as error:  # Some of wcslib's complaints arrive as MemoryError.
        reason = str(error).strip().splitlines()[-1].rstrip(".")
        raise SwarpClipError(f"the projection {dict(parameters)['CTYPE1']} is not usable: {reason}") from None
    return wcs


@dataclass(frozen=True)
class Wcslib:
    """Any other projection, given by the cards of a header whose pixels are the plane's degrees."""

    parameters: tuple[tuple[str, str | float], ...]

    def _transform(self, method: str, a: Doubles, b: Doubles) -> tuple[Doubles, Doubles]:
        result = np.full((2, *a.shape), np.nan)
        given = np.isfinite(a + b)
        with _wcslib_lock:
            wcs = _wcslib(self.parameters)
            if given.any():
                result[:, given] = getattr(wcs, method)(a[given], b[given], 1)
        return result[0], result[1]

    def to_sky(self, xi: Doubles, eta: Doubles) -> Doubles:
        return direction(*self._transform("wcs_pix2world", xi, eta))

    def to_plane(self, vectors: Doubles) -> tuple[Doubles, Doubles]:
        return self._transform("wcs_world2pix", *angles(vectors))


@dataclass(frozen=True)
class Flat:
    """No sky: world coordinates are the plane's, moved to this origin."""

    x: float
    y: float

    def to_sky(self, xi: Doubles, eta: Doubles) -> Doubles:
        return np.array([xi + self.x, eta + self.y, np.zeros_like(xi)])

    def to_plane(self, vectors: Doubles) -> tuple[Doubles, Doubles]:
        return vectors[0] - self.x, vectors[1] - self.y


Projection = Gnomonic | Wcslib | Flat
