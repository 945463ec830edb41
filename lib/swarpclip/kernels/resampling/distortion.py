"""Polynomial distortions, point by point.

A polynomial is a table of floats. Its first row is (basis, highest power, centre x, centre y, reach x, reach y), and
each other row starts with (i, j, coefficient), where j = RADIAL stands for a term in the radius to the power i.
"""

import math

from swarpclip.arrays import Doubles
from swarpclip.jit.kernel import inline, kernel

POWER, CHEBYSHEV, LEGENDRE = range(3)
RADIAL = -1


@inline
def _fill_basis(basis: float, t: float, count: int, terms: Doubles) -> None:
    terms[0], terms[1] = 1.0, t
    for n in range(2, count):
        if basis == POWER:
            terms[n] = t * terms[n - 1]
        elif basis == CHEBYSHEV:
            terms[n] = 2 * t * terms[n - 1] - terms[n - 2]
        else:
            terms[n] = ((2 * n - 1) * t * terms[n - 1] - (n - 1) * terms[n - 2]) / n


@inline
def _value(table: Doubles, x: float, y: float, work: Doubles) -> float:
    _fill_basis(table[0, 0], (x - table[0, 2]) / table[0, 4], int(table[0, 1]) + 1, work[0])
    _fill_basis(table[0, 0], (y - table[0, 3]) / table[0, 5], int(table[0, 1]) + 1, work[1])
    total = 0.0
    for row in range(1, table.shape[0]):
        i, j = int(table[row, 0]), int(table[row, 1])
        total += table[row, 2] * (math.sqrt(x * x + y * y) ** table[row, 0] if j == RADIAL else work[0, i] * work[1, j])
    return total


@inline
def _moved(dx: Doubles, dy: Doubles, x: float, y: float, work: Doubles) -> tuple[float, float]:
    return x + _value(dx, x, y, work), y + _value(dy, x, y, work)


@inline
def _origin(dx: Doubles, dy: Doubles, x: float, y: float, pixel: float, work: Doubles) -> tuple[float, float]:
    """The point that is moved to (x, y), by Newton's method."""
    u, v, step = x, y, 0.01 * pixel
    for _ in range(40):
        here, right, up = (
            _moved(dx, dy, u, v, work),
            _moved(dx, dy, u + step, v, work),
            _moved(dx, dy, u, v + step, work),
        )
        a, b, c, d = right[0] - here[0], up[0] - here[0], right[1] - here[1], up[1] - here[1]
        scale, miss_x, miss_y = step / (a * d - b * c), x - here[0], y - here[1]
        du, dv = scale * (d * miss_x - b * miss_y), scale * (a * miss_y - c * miss_x)
        u, v, change = u + du, v + dv, abs(du) + abs(dv)
        if change < 1e-5 * pixel:
            return u, v
        if math.isnan(change):
            break
    return math.nan, math.nan


@kernel
def distort(dx: Doubles, dy: Doubles, inverse: bool, pixel: float, work: Doubles, points: Doubles) -> None:
    """Move the (2, n) points by the polynomials, or back. `work` has two rows longer than the highest power."""
    for index in range(points.shape[1]):
        x, y = points[0, index], points[1, index]
        x, y = _origin(dx, dy, x, y, pixel, work) if inverse else _moved(dx, dy, x, y, work)
        points[0, index], points[1, index] = x, y
