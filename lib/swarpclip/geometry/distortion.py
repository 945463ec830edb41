"""Polynomial distortions of a plane (SIP, TPV, TNX, ZPX), and their inverse."""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.kernels.resampling import distortion as kernels

Basis = Literal["power", "chebyshev", "legendre"]

_BASES = {"power": kernels.POWER, "chebyshev": kernels.CHEBYSHEV, "legendre": kernels.LEGENDRE}


@dataclass(frozen=True)
class Polynomial:
    """The sum of c B_i(u) B_j(v) over terms (i, j, c) and of c r^n over radial terms (n, c).

    (u, v) is (x, y) less `centre`, in units of `reach`; r is the distance from the origin.
    """

    terms: tuple[tuple[int, int, float], ...] = ()
    radial: tuple[tuple[int, float], ...] = ()
    basis: Basis = "power"
    centre: tuple[float, float] = (0.0, 0.0)
    reach: tuple[float, float] = (1.0, 1.0)

    @functools.cached_property
    def highest(self) -> int:
        return max((max(i, j) for i, j, _ in self.terms), default=0)

    @functools.cached_property
    def table(self) -> Doubles:
        """As the kernel takes it."""
        terms = [*self.terms, *((power, kernels.RADIAL, value) for power, value in self.radial)]
        first = _BASES[self.basis], self.highest, *self.centre, *self.reach
        return np.array([first, *((*term, 0, 0, 0) for term in terms)], float)


@dataclass(frozen=True)
class Distortion:
    """(x, y) moves by (dx, dy). `pixel` is the size of a pixel in the plane's units."""

    dx: Polynomial
    dy: Polynomial
    pixel: float

    def _move(self, x: Doubles, y: Doubles, *, inverse: bool) -> tuple[Doubles, Doubles]:
        points, work = np.array([x, y], float, order="C"), np.empty((2, max(self.dx.highest, self.dy.highest) + 2))
        kernels.distort(self.dx.table, self.dy.table, inverse, float(self.pixel), work, points.reshape(2, -1))
        return points[0], points[1]

    def apply(self, x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
        return self._move(x, y, inverse=False)

    def invert(self, x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
        """The points that `apply` takes to (x, y); NaN where there is none."""
        return self._move(x, y, inverse=True)
