"""The noise of a frame in which a nebula or a galaxy adds to the scatter of the meshes, from the bends of its rows."""

import math

import numpy as np

from swarpclip.arrays import Doubles, Image, Mask

_LAG = 3  # Pixels, over which resampled noise is no longer correlated.
_STEEP = 0.5  # Sigmas from one mesh to the next. That slope adds 1% to a mesh's scatter.
_INFLATED = 1.03  # A mesh's scatter over that of its bends, beyond their errors.
_BLANK = 0.25  # The darkest share of the meshes, which stands for the sky.


def is_steep(levels: Doubles, sigma: float) -> bool:
    return any(np.abs(np.diff(levels, axis=axis)).max(initial=0) > _STEEP * sigma > 0 for axis in (0, 1))


def bends(values: Image, weights: Image, width: int) -> tuple[Image, Image]:
    """Second differences along the rows, with the noise of one pixel, and their weights. Smooth light cancels."""
    bent, least = np.zeros((2, *values.shape), np.float32)
    if width > 2 * _LAG:
        left, own, right = (np.s_[:, k * _LAG : width - (2 - k) * _LAG] for k in range(3))
        least[own] = weights[own] * ((weights[left] > 0) & (weights[right] > 0))
        with np.errstate(all="ignore"):
            bent[own] = np.where(least[own] > 0, values[own] - values[left] / 2 - values[right] / 2, 0) / math.sqrt(1.5)
    return bent, least


def without_light(sigmas: Doubles, of_bends: Doubles) -> Doubles:
    """The meshes' scatter, or that of their bends where light has raised it."""
    return np.where((of_bends > 0) & (sigmas > _INFLATED * of_bends), of_bends, sigmas)


def darkest(levels: Doubles) -> Mask:
    return levels <= np.quantile(levels, _BLANK)
