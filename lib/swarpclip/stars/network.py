"""Least squares over all frames at once, for positions and for magnitudes alike.

Each sighting of a star in a frame has a value, which that frame's terms correct. The corrected values of one star
should agree. The stars' true values are eliminated, and the rest is solved by conjugate gradients, so that time and
memory grow with the number of sightings.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.stars.corrections import trust

_PRECISION = 1e-8  # Of the first gradient, at which the iteration ends.
_MOST_STEPS = 2000
_BEST = 30  # Sightings of a frame, the most precise, which show the scatter that noise does not explain.


@dataclass(frozen=True, eq=False)
class Network:
    """The sightings, in order of their frames. A variance is the mean squared modulus of the value's noise."""

    frames: int
    frame: Integers
    star: Integers
    variance: Doubles

    @functools.cached_property
    def parts(self) -> list[slice]:
        """The sightings of each frame."""
        ends = np.searchsorted(self.frame, np.arange(self.frames + 1)).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @functools.cached_property
    def best(self) -> list[Integers]:
        """Each frame's most precise sightings: the better half, within limits."""
        ranked = [part.start + np.argsort(self.variance[part], kind="stable") for part in self.parts]
        return [order[: min(max(len(order) // 2, 5), _BEST)] for order in ranked]

    def star_sums(self, values: Array) -> Array:
        """For each sighting, the sum over all those of its star."""
        sums = np.bincount(self.star, values.real)
        return (sums + 1j * np.bincount(self.star, values.imag) if np.iscomplexobj(values) else sums)[self.star]

    def means(self, values: Array, weights: Doubles) -> Array:
        return self.star_sums(weights * values) / self.star_sums(weights)

    def others(self, values: Array, weights: Doubles) -> tuple[Array, Doubles]:
        """For each sighting, the mean of its star's other sightings, and that mean's share of the star's weight."""
        total = self.star_sums(weights)
        rest = np.maximum(total - weights, 1e-12 * total)
        return values + self.star_sums(weights * values) / rest - values * total / rest, rest / total

    def corrections(self, terms: Array, coefficients: Array) -> Array:
        return np.einsum("ij,ij->i", terms, coefficients[self.frame])

    def solve(self, values: Array, terms: Array, weights: Doubles, prior: Doubles) -> Array:
        """The coefficients [frame, term] of terms [sighting, term]. None is far above its `prior`.

        What all frames could change alike is left as it is on average.
        """
        filled = np.flatnonzero([part.stop > part.start for part in self.parts])
        starts, adjoint = [self.parts[frame].start for frame in filled], terms.conj() * weights[:, None]

        def gradient(changes: Array) -> Array:
            sums = np.zeros((self.frames, terms.shape[1]), terms.dtype)
            sums[filled] = np.add.reduceat(adjoint * (changes - self.means(changes, weights))[:, None], starts)
            return sums

        free = terms * (1 - weights / self.star_sums(weights))[:, None]
        blocks = np.array([adjoint[part].T @ free[part] for part in self.parts])
        inverse = np.linalg.inv(blocks + np.eye(terms.shape[1]) / prior**2)
        residual = -gradient(values)
        coefficients, direction, size, first = np.zeros_like(residual), np.zeros_like(residual), math.inf, 0.0
        for _ in range(_MOST_STEPS):
            step = np.einsum("fij,fj->fi", inverse, residual)
            before, size = size, np.vdot(residual, step).real
            first = first or size
            if size <= max(_PRECISION**2 * first, 1e-12):
                break
            direction = step + size / before * direction
            change = gradient(self.corrections(terms, direction)) + direction / prior**2
            length = size / np.vdot(direction, change).real
            coefficients, residual = coefficients + length * direction, residual - length * change
        return coefficients

    def reweigh(self, values: Array, weights: Doubles, least: float) -> tuple[Doubles, Doubles]:
        """Weights that distrust outliers among these corrected values, and the variances behind them.

        Each frame's variances gain the floor that its best sightings show, and at least `least` squared.
        """
        mean, share = self.others(values, weights)
        squares = np.abs(values - mean) ** 2 * share  # Its expectation is the sighting's own variance.
        typical = math.log(2) if np.iscomplexobj(values) else 0.455  # The median of such squares, over their mean.
        excess = squares / typical - self.variance
        floors = np.array([max(np.median(excess[best]), least**2) if len(best) else 0 for best in self.best])
        variance = self.variance + floors[self.frame]
        return trust(squares / variance) / variance, variance
