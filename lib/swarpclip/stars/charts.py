"""A frame's stars in its own tangent plane, and the ways to lay that plane on the sky.

Points of a plane are complex numbers. Directions are vectors along the first axis: unit vectors on the sky, and
(x, y, 0) for frames that are matched in pixel coordinates.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.geometry.projections import Flat, Gnomonic
from swarpclip.geometry.systems import angles
from swarpclip.stars import corrections
from swarpclip.stars.patterns import Pattern, tolerance_for

LATTICE = 5  # Points along each side of a chart's lattice; an odd number, so that one is the centre.


@dataclass(frozen=True)
class Pose:
    """A plane that is mirrored or not, turned and scaled by `factor`, and laid where `projection` touches the sky."""

    projection: Gnomonic | Flat
    factor: complex = 1
    mirrored: bool = False

    @classmethod
    def at(cls, direction: Doubles, *, on_sky: bool) -> "Pose":
        if not on_sky:
            return cls(Flat(float(direction[0]), float(direction[1])))
        longitude, latitude = angles(direction)
        return cls(Gnomonic(float(longitude), float(latitude), 180.0))

    @property
    def on_sky(self) -> bool:
        return isinstance(self.projection, Gnomonic)

    @property
    def unit(self) -> float:
        """The distance between directions that lie 1 apart in the plane."""
        return abs(self.factor) * (math.pi / 180 if self.on_sky else 1)

    def to_sky(self, points: Array) -> Doubles:
        turned = self.factor * (np.conj(points) if self.mirrored else np.asarray(points))
        return self.projection.to_sky(turned.real, turned.imag)

    @np.errstate(invalid="ignore")
    def from_sky(self, directions: Doubles) -> Array:
        xi, eta = self.projection.to_plane(directions)
        points = (xi + 1j * eta) / self.factor
        return points.conj() if self.mirrored else points


@dataclass(frozen=True, eq=False)
class Chart:
    """Stars, the brightest first, and a lattice over the frame. The unit is a pixel; known distortion is taken out.

    `stated` is the pose that the frame's WCS gives, if it has one. `errors` are along one axis.
    """

    stars: Array
    errors: Doubles
    lattice: Array
    fwhm: float
    stated: Pose | None

    @property
    def centre(self) -> complex:
        return complex(self.lattice[len(self.lattice) // 2])

    @functools.cached_property
    def radius(self) -> float:
        return float(np.abs(self.lattice - self.centre).max())

    @functools.cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.stars, tolerance_for(self.fwhm))

    def holds(self, points: Array, margin: float = 0.0) -> Array:
        """Which points lie within the frame's corners, or within `margin` beyond them."""
        corner = self.lattice[0]
        inside = np.ones(len(points), bool)
        for side in (self.lattice[LATTICE - 1] - corner, self.lattice[-LATTICE] - corner):
            along = ((points - corner) * abs(side) / side).real
            inside &= (along >= -margin) & (along <= abs(side) + margin)
        return inside


def settle_pose(start: Pose, fit: Callable[[Pose], tuple[complex, complex]]) -> Pose:
    """Move and turn a pose until `fit`, the factor and shift that the points of its plane need, asks for no more.

    The plane is carried along the sphere and not slid along itself, which keeps wide fields undistorted.
    """
    pose = start
    for _ in range(4):
        factor, shift = fit(pose)
        moved = Pose.at(pose.to_sky(np.array(shift)), on_sky=pose.on_sky)
        pose = replace(
            moved, factor=pose.factor * (np.conj(factor) if pose.mirrored else factor), mirrored=pose.mirrored
        )
    return pose


def _line(points: Array, targets: Array, weights: Doubles) -> tuple[complex, complex]:
    """The factor and shift that take points to their targets."""
    centre, middle = np.average(points, weights=weights), np.average(targets, weights=weights)
    offsets = (points - centre).conj() * weights
    factor = (offsets @ (targets - middle)) / (offsets @ (points - centre))
    return factor, middle - factor * centre


def fit_pose(points: Array, errors: Doubles, directions: Doubles, *, on_sky: bool) -> tuple[Pose, Doubles]:
    """The pose that takes points to these directions, and the robust weights that they had."""
    start = Pose.at(directions.mean(axis=1), on_sky=on_sky)
    targets, weights = start.from_sky(directions), np.ones(len(points))

    def misses(own: Array) -> Doubles:
        factor, shift = _line(own, targets, weights)
        return np.abs(targets - shift - factor * own) ** 2 * own.var() / targets.var()

    mirrored = bool(misses(points.conj()).sum() < misses(points).sum() / 4)
    own = points.conj() if mirrored else points
    for _ in range(3):
        squares = misses(own)
        variance = 2 * errors**2 + np.median(squares) + 1e-6
        weights = corrections.trust(squares / variance) / variance
    start = replace(start, mirrored=mirrored)
    return settle_pose(start, lambda pose: _line(points, pose.from_sky(directions), weights)), weights


def shifted_pose(start: Pose, points: Array, weights: Doubles, directions: Doubles) -> Pose:
    """`start`, moved to take points to these directions, but not turned."""
    return settle_pose(start, lambda pose: (1, np.average(pose.from_sky(directions) - points, weights=weights)))
