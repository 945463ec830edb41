"""The Moffat profile that best fits a frame's stars. It says what undersampled stars do between their pixels."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Doubles, Image
from swarpclip.stars.finding import FWHM_PER_SIGMA, Sources, cutouts

# Three-point Gauss quadrature over a pixel, along each axis: offsets and their weights.
_NODES = ((-(0.15**0.5), 5 / 18), (0.0, 8 / 18), (0.15**0.5, 5 / 18))
# The share of its peak by which a real star may differ from any Moffat profile.
_MISMATCH = 0.02
# Bounds of `Moffat.shape`: widths of 0.15 to 50 pixels, axis ratios up to 4, and from a Gaussian to beta = 1.25.
_LOWEST, _HIGHEST = (math.log(0.15), -0.6, -0.6, 1e-3), (math.log(50), 0.6, 0.6, 0.8)
_ROUNDS = 6
_FAINTEST = -40.0  # The logarithm of the least height. Arithmetic is slow on numbers that underflow.


@dataclass(frozen=True)
class Moffat:
    """`shape` is the logarithm of the core's sigma in pixels, two components of ellipticity, and 1 / beta."""

    shape: Doubles

    @property
    def _curvature(self) -> float:
        return 0.5 * math.exp(-2 * self.shape[0])

    def _nodes(self, dx: Doubles, dy: Doubles) -> Iterator[tuple[Array, ...]]:
        """For each node of the pixels: u, v, the squared radius q, log(1 + tail q), and the weighted height.

        Single precision is good to a millionth of the peak.
        """
        (_, plus, cross, tail), c = self.shape.tolist(), self._curvature
        for (across, wide), (up, high) in itertools.product(_NODES, repeat=2):
            u, v = (dx + across).astype(np.float32), (dy + up).astype(np.float32)
            q = (c * (1 - plus) * u - 2 * c * cross * v) * u + c * (1 + plus) * v * v
            log = np.log1p(tail * q)
            yield u, v, q, log, wide * high * np.exp(np.maximum(log * (-1 / tail), _FAINTEST))

    def at(self, dx: Doubles, dy: Doubles) -> Doubles:
        """The mean over pixels at these offsets from the star, whose centre has a height of 1."""
        return np.asarray(sum(node[-1] for node in self._nodes(dx, dy)), float)

    def with_slopes(self, dx: Doubles, dy: Doubles) -> Doubles:
        """`at`, and along a new second axis its derivatives by the star's x and y and by each number of `shape`."""
        (_, plus, cross, tail), c = self.shape.tolist(), self._curvature
        sums = np.zeros((8, *np.broadcast_shapes(dx.shape, dy.shape)), np.float32)
        for u, v, q, log, height in self._nodes(dx, dy):
            fall = height / (1 + tail * q)  # Minus the derivative by q.
            fu, fv, fq = fall * u, fall * v, fall * q
            for row, term in enumerate((height, fu, fv, fu * u, fv * v, fu * v, fq, height * log / tail - fq)):
                sums[row] += term
        height, fu, fv, fuu, fvv, fuv, fq, by_tail = sums
        moving = 2 * c * ((1 - plus) * fu - cross * fv), 2 * c * ((1 + plus) * fv - cross * fu)
        return np.stack([height, *moving, 2 * fq, c * (fuu - fvv), 2 * c * fuv, by_tail / tail], axis=1, dtype=float)


def pixel_offsets(stars: Sources, radius: int) -> tuple[Doubles, Doubles]:
    """From each star to the pixels of its cut-out, as [star, 1, x] and [star, y, 1]."""
    steps = np.arange(-radius, radius + 1.0)
    dx, dy = (steps + (np.rint(at) - at)[:, None] for at in (stars.x, stars.y))
    return dx[:, None, :], dy[:, :, None]


def _step(slopes: Doubles, weights: Doubles, residuals: Doubles) -> tuple[Doubles, Doubles]:
    """Gauss-Newton for `slopes` [star, parameter, pixel]: three parameters of each star's own, and the rest shared."""
    weighted = slopes * weights[:, None]
    normal, pull = weighted @ slopes.swapaxes(1, 2), weighted @ residuals[..., None]
    normal += 1e-3 * normal * np.eye(slopes.shape[1]) + 1e-12 * np.eye(slopes.shape[1])
    inverse = np.linalg.inv(normal[:, :3, :3])
    passed = normal[:, 3:, :3] @ inverse
    shared = np.linalg.solve(
        (normal[:, 3:, 3:] - passed @ normal[:, :3, 3:]).sum(axis=0), (pull[:, 3:] - passed @ pull[:, :3]).sum(axis=0)
    )
    return (inverse @ (pull[:, :3] - normal[:, :3, 3:] @ shared))[..., 0], shared[:, 0]


def fit_moffat(image: Image, stars: Sources, noise: float) -> tuple[Moffat, Sources, Doubles]:
    """The profile, the stars at their fitted centres, and their heights.

    Unlike moments, these centres do not depend on where in its pixel a star falls.
    """
    width = float(np.median(stars.fwhm))
    radius = math.ceil(1.5 * width)
    values = cutouts(image, stars.x, stars.y, radius).reshape(len(stars), -1) / noise
    good, values = np.isfinite(values), np.nan_to_num(values)
    dx, dy = pixel_offsets(stars, radius)
    shape = np.array([math.log(0.85 * width / FWHM_PER_SIGMA), 0.0, 0.0, 0.15])
    moved = np.zeros((len(stars), 2))
    heights = stars.peak / noise / Moffat(shape).at(dx, dy).max(axis=(1, 2))
    variance = 1 + (_MISMATCH * stars.peak[:, None] / noise) ** 2
    for _ in range(_ROUNDS):
        x, y = moved.T[:, :, None, None]
        slopes = Moffat(shape).with_slopes(dx - x, dy - y).reshape(len(stars), 7, -1)
        residuals = values - heights[:, None] * slopes[:, 0]
        # Cauchy weights, which halve at 3 sigma, keep neighbours and hits out.
        own, shared = _step(slopes * heights[:, None, None], good / (variance + (residuals / 3) ** 2), residuals)
        heights = heights * (1 + own[:, 0].clip(-0.5, 0.5))
        moved = (moved + own[:, 1:]).clip(-0.5, 0.5)
        shape = np.clip(shape + shared.clip(-0.2, 0.2), _LOWEST, _HIGHEST)
    return Moffat(shape), replace(stars, x=stars.x + moved[:, 0], y=stars.y + moved[:, 1]), heights * noise
