"""Where an image's pixels are on the sky. Pixel coordinates count from 0 at the centre of the first pixel."""

import math
from dataclasses import dataclass, field

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.errors import SwarpClipError
from swarpclip.geometry.distortion import Distortion
from swarpclip.geometry.lookups import Lookups
from swarpclip.geometry.projections import Projection
from swarpclip.geometry.systems import System, angles, convert

SAMPLES = 32


@dataclass(frozen=True)
class Astrometry:
    """The steps from pixel to sky, in order. `system` is None for an image that is not on the sky."""

    origin: tuple[float, float]
    pixel_distortion: Distortion | None
    matrix: tuple[float, float, float, float]  # Rows along longitude, then latitude.
    plane_distortion: Distortion | None
    projection: Projection
    system: System | None
    cards: dict[str, str | int | float | bool] = field(compare=False)  # The same, as standard header cards.
    lookups: Lookups | None = None  # Tables that come with `pixel_distortion`.

    @np.errstate(all="ignore")
    def to_sky(self, x: Doubles, y: Doubles, system: System | None = None) -> Doubles:
        """Unit vectors, in this image's system or the one given; NaN off the projection."""
        u, v = np.asarray(x, float) - self.origin[0], np.asarray(y, float) - self.origin[1]
        if self.lookups:
            u, v = self.lookups.apply(x, y, self.origin, self.pixel_distortion)
        elif self.pixel_distortion:
            u, v = self.pixel_distortion.apply(u, v)
        a, b, c, d = self.matrix
        xi, eta = a * u + b * v, c * u + d * v
        if self.plane_distortion:
            xi, eta = self.plane_distortion.apply(xi, eta)
        vectors = self.projection.to_sky(xi, eta)
        return convert(vectors, self.system, system) if self.system and system else vectors

    @np.errstate(all="ignore")
    def from_sky(self, vectors: Doubles) -> tuple[Doubles, Doubles]:
        xi, eta = self.projection.to_plane(vectors)
        if self.plane_distortion:
            xi, eta = self.plane_distortion.invert(xi, eta)
        a, b, c, d = self.matrix
        u, v = (d * xi - b * eta) / (a * d - b * c), (a * eta - c * xi) / (a * d - b * c)
        if self.lookups:
            return self.lookups.invert(u, v, self.origin, self.pixel_distortion)
        if self.pixel_distortion:
            u, v = self.pixel_distortion.invert(u, v)
        return u + self.origin[0], v + self.origin[1]

    def to_world(self, x: Doubles, y: Doubles, system: System | None = None) -> tuple[Doubles, Doubles]:
        """Longitude and latitude in degrees, or the linear coordinates of an image that is not on the sky."""
        vectors = self.to_sky(x, y, system)
        return angles(vectors) if self.system else (vectors[0], vectors[1])

    def to_pixels_of(self, other: "Astrometry", x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
        """Where these pixels fall in another image; NaN where they have no place."""
        return other.from_sky(self.to_sky(x, y, other.system))

    def pixel_scale(self, x: float, y: float) -> float:
        """The square root of a pixel's area, in degrees on the sky. Steps go forward, which gives SWarp's value."""
        corners = self.to_sky(x + np.array([0, 1, 0]), y + np.array([0, 0, 1])).T
        side = math.sqrt(np.linalg.norm(np.cross(corners[1] - corners[0], corners[2] - corners[0])))
        return math.degrees(side) if self.system else side


def centre_of(shape: tuple[int, int]) -> tuple[float, float]:
    return (shape[1] - 1) / 2, (shape[0] - 1) / 2


def sample_points(shape: tuple[int, int]) -> tuple[Doubles, Doubles]:
    """A square lattice over an image, out to the outer edges of its pixels."""
    x, y = np.meshgrid(np.linspace(-0.5, shape[1] - 0.5, SAMPLES), np.linspace(-0.5, shape[0] - 0.5, SAMPLES))
    return x, y


def check_usable(astrometry: Astrometry, shape: tuple[int, int]) -> None:
    """Refuse astrometry that does not give each pixel a place of its own."""
    x, y = sample_points(shape)
    vectors = astrometry.to_sky(x, y)
    placed = np.isfinite(vectors[0])
    if not placed.any() or not astrometry.pixel_scale(*centre_of(shape)) > 0:
        raise SwarpClipError("its WCS gives the centre of the image no place on the sky; check the WCS cards")
    if astrometry.pixel_distortion or astrometry.plane_distortion or astrometry.lookups:
        back_x, back_y = astrometry.from_sky(vectors)
        normals = np.cross(np.diff(vectors, axis=2)[:, 1:], np.diff(vectors, axis=1)[:, :, 1:], axis=0)
        handedness = (normals * vectors[:, 1:, 1:]).sum(axis=0)
        flips = (handedness > 0).any() and (handedness < 0).any()
        if flips or not (np.hypot(back_x - x, back_y - y)[placed] < 0.01).all():
            raise SwarpClipError("its distortion terms fold the image over itself; fit the astrometry again")
