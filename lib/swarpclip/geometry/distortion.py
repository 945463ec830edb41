"""Polynomial distortions of a plane (SIP, TPV, TNX, ZPX), and their inverse."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from swarpclip.arrays import Doubles

Basis = Literal["power", "chebyshev", "legendre"]


def _basis(kind: Basis, t: Doubles, count: int) -> list[Doubles]:
    terms = [np.ones_like(t), t]
    for n in range(2, count):
        if kind == "power":
            terms.append(t * terms[-1])
        elif kind == "chebyshev":
            terms.append(2 * t * terms[-1] - terms[-2])
        else:
            terms.append(((2 * n - 1) * t * terms[-1] - (n - 1) * terms[-2]) / n)
    return terms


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

    def __call__(self, x: Doubles, y: Doubles) -> Doubles:
        count = 1 + max((max(i, j) for i, j, _ in self.terms), default=0)
        across = _basis(self.basis, (x - self.centre[0]) / self.reach[0], count)
        up = _basis(self.basis, (y - self.centre[1]) / self.reach[1], count)
        total = np.zeros_like(x)
        for i, j, coefficient in self.terms:
            total += coefficient * across[i] * up[j]
        for power, coefficient in self.radial:
            total += coefficient * np.hypot(x, y) ** power
        return total


@dataclass(frozen=True)
class Distortion:
    """(x, y) moves by (dx, dy). `pixel` is the size of a pixel in the plane's units."""

    dx: Polynomial
    dy: Polynomial
    pixel: float

    def apply(self, x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
        return x + self.dx(x, y), y + self.dy(x, y)

    def invert(self, x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
        """The points that `apply` takes to (x, y), by Newton's method; NaN where there is none.

        Each point stops by itself, so its result does not depend on the others in the call.
        """
        found = np.full((2, x.size), np.nan)
        active = np.flatnonzero(np.isfinite(x + y))
        goal_x, goal_y = x.ravel(), y.ravel()
        u, v, step = goal_x[active], goal_y[active], 0.01 * self.pixel
        for _ in range(40):
            if not active.size:
                break
            px, py = self.apply(np.array([u, u + step, u]), np.array([v, v, v + step]))
            (a, b), (c, d) = (px[1:] - px[0]) / step, (py[1:] - py[0]) / step
            miss_x, miss_y = goal_x[active] - px[0], goal_y[active] - py[0]
            du, dv = (d * miss_x - b * miss_y) / (a * d - b * c), (a * miss_y - c * miss_x) / (a * d - b * c)
            u, v, moved = u + du, v + dv, np.hypot(du, dv) / self.pixel
            done, going = moved < 1e-5, moved >= 1e-5
            found[:, active[done]] = u[done], v[done]
            active, u, v = active[going], u[going], v[going]
        return found[0].reshape(x.shape), found[1].reshape(x.shape)
