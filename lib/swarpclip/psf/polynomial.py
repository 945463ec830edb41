"""The PSF of a stack as a polynomial of images, fitted at places all over it. Positions count from 0."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.psf.model import Variable, exponents, sinc_interpolator
from swarpclip.psf.stacked import FramePsf

# Readers of PSFEx models interpolate with Lanczos-3, which at this many samples to the FWHM costs 0.04% in size.
_STORED_PER_FWHM = 14
_DRAWN_PER_FWHM = 6  # Enough to interpolate the rest, even for a mixture of sharp and wide frames.
_MOST_SAMPLES, _MOST_PER_PIXEL = 511, 7  # Along a side.
_NODES = 4  # A side. Over one frame its resampled PSF is smooth, and is interpolated between so many.
_DEGREE = 4
_PLACES_PER_TERM = 20
# Cauchy weights, which halve at so many times the median miss in size, but at no less than the second figure.
_OUTLYING, _SMOOTH, _ROUNDS = 3.5, 0.001, 8
_STEADY = 0.5  # Pixels. If the phase of the grid on a frame drifts by less, a polynomial can follow it.


@dataclass(frozen=True)
class StampLayout:
    """The frames' typical FWHM and the radius that holds their models, in output pixels."""

    width: float
    radius: int

    @classmethod
    def of(cls, extents: Sequence[tuple[float, float]]) -> "StampLayout":
        widths, radii = np.transpose(extents)
        return cls(float(np.median(widths)), min(max(math.ceil(radii.max() - 0.01), 3), _MOST_SAMPLES // 2))

    def _count(self, per_fwhm: int) -> int:
        return min(math.ceil(per_fwhm / self.width), _MOST_PER_PIXEL, _MOST_SAMPLES // (2 * self.radius))

    @property
    def drawn(self) -> int:
        """The samples to a pixel at which frames are drawn."""
        return self._count(_DRAWN_PER_FWHM)

    def stored(self, planes: Doubles) -> tuple[Doubles, float]:
        """Drawn images at the finer step that readers need, and that step."""
        count = self._count(_STORED_PER_FWHM)
        steps = np.arange(-self.radius * count, self.radius * count + 1) / count
        matrix = sinc_interpolator(planes.shape[-1], 1 / self.drawn, steps)
        return matrix @ planes @ matrix.T, 1 / count

    def probes(self) -> Doubles:
        """Two images whose products with a drawn one are its second moment and its flux, under a Gaussian weight."""
        steps = np.arange(-self.radius * self.drawn, self.radius * self.drawn + 1) / self.drawn
        squares = steps**2 + steps[:, None] ** 2
        return np.array([squares, np.ones_like(squares)]) * 0.5 ** (4 * squares / self.width**2)


@dataclass(frozen=True)
class PolynomialFit:
    """Least squares over places of the stack: `planes = solver @ images`, and `terms @ planes` fits the images."""

    variables: tuple[Variable, ...]
    exponents: tuple[tuple[int, ...], ...]
    terms: Doubles
    solver: Doubles

    @classmethod
    def over(cls, x: Doubles, y: Doubles, weights: Doubles, sizes: Doubles) -> "PolynomialFit":
        """Places count less where the PSF's rough `sizes` jump, so that an edge does not bend the model elsewhere."""
        variables = tuple(
            Variable(name, axis, float(at.max() + at.min()) / 2 + 1, max(float(np.ptp(at)), 1.0))
            for axis, (name, at) in enumerate((("X_IMAGE", x), ("Y_IMAGE", y)))
        )
        u, v = ((at + 1 - own.middle) / own.span for at, own in zip((x, y), variables, strict=True))
        degree = sum(len(x) >= _PLACES_PER_TERM * (d + 1) * (d + 2) / 2 for d in range(1, _DEGREE + 1))
        powers = exponents((0, 0), (degree,), 99)
        terms, weights = np.stack([u**i * v**j for i, j in powers], axis=1), weights / weights.max()
        roots = np.sqrt(weights)
        for _ in range(_ROUNDS):
            solver = np.linalg.pinv(terms * roots[:, None], 1e-5) * roots
            misses = np.abs(terms @ (solver @ sizes) / sizes - 1)
            roots = np.sqrt(weights / (1 + (misses / max(_OUTLYING * float(np.median(misses)), _SMOOTH)) ** 2))
        return cls(variables, tuple(powers), terms, solver)


def _lagrange(at: Doubles) -> tuple[Doubles, Doubles]:
    """Chebyshev nodes over the range of these values, and the weight of each node at each value."""
    nodes, half = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES), max(float(np.ptp(at)), 1.0) / 2
    centre = (at.max() + at.min()) / 2
    return centre + half * nodes, np.vander((at - centre) / half, _NODES) @ np.linalg.inv(np.vander(nodes))


def frame_terms(task: tuple[FramePsf, Doubles, Doubles, Doubles, StampLayout]) -> tuple[Doubles, Doubles]:
    """For a frame's images at places x, y of the stack: `solver` times all of them, and the probes times each."""
    psf, x, y, solver, layout = task
    (xs, across), (ys, down) = map(_lagrange, psf.exact.at(x, y))
    nodes = np.rint(psf.exact.back(*np.meshgrid(xs, ys))).reshape(2, -1)
    # A corner of the frame may lie beyond the edge of the projection.
    nodes = np.where(np.isfinite(nodes).all(axis=0), nodes, [x[:1], y[:1]]).astype(int)
    drift = psf.exact.at(*nodes) - np.rint(psf.exact.jacobian(*nodes[:, 0])) @ nodes
    # Output pixels far wider than the PSF leave too few samples to turn it, and make its phase matter little.
    steady = np.ptp(drift, axis=1).max() < _STEADY or layout.drawn * layout.width < _DRAWN_PER_FWHM / 2
    images = (psf.at_its_phase if steady else psf.over_phases)(nodes.T.tolist(), layout.radius, layout.drawn)
    shares = (down[:, :, None] * across[:, None, :]).reshape(len(x), -1)
    return np.tensordot(solver @ shares, images, 1), shares @ np.tensordot(images, layout.probes(), ((1, 2), (1, 2)))
