"""Tell whether the relief of frames' sky meshes is light, such as a nebula's, by how it moves with the dithers.

The relief is what a quadratic leaves of the meshes. If it is light, another frame has it at the same places of the sky.
If it is the detector's, that frame has it at the same pixels; and a cloud's it does not have at all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.stacking.sky_bumps import quadratic_terms

NOTABLE = 0.12  # Sigmas of a pixel, rms. The crowded stars of the Galactic bulge give 0.07.
_FEWEST = 12  # Meshes, for the eight terms of the fit.
_SIGNIFICANCE = 4.0


class Share(NamedTuple):
    """Of a relief, that is fixed on the sky."""

    value: float = 0.0
    error: float = math.inf


def unexplained(design: Doubles, values: Doubles) -> Doubles:
    return np.asarray(values - design @ np.linalg.lstsq(design, values)[0])


def relief(places: Array, levels: Doubles) -> float:
    """The rms for meshes at these x + iy; 0 if they are too few to tell."""
    return (
        float(unexplained(quadratic_terms(places.ravel()).T, levels.ravel()).std()) if levels.size >= _FEWEST else 0.0
    )


def between_meshes(places: Array, levels: Doubles, wanted: Array) -> Doubles:
    """The levels of a grid of meshes, interpolated linearly and continued beyond the outermost."""

    def shares(centres: Doubles, at: Doubles) -> Doubles:
        low = (np.searchsorted(centres, at) - 1).clip(0, len(centres) - 2)
        part = ((at - centres[low]) / np.diff(centres)[low])[:, None]
        return np.asarray(np.eye(len(centres))[low] * (1 - part) + np.eye(len(centres))[low + 1] * part)

    return ((shares(places[:, 0].imag, wanted.imag) @ levels) * shares(places[0].real, wanted.real)).sum(axis=1)


def share_on_sky(places: Array, levels: Doubles, same_sky: Doubles, same_pixels: Doubles) -> Share:
    """The b of a fit of levels = quadratic + a same_pixels + b (same_sky - same_pixels), which needs a dither."""
    if levels.size < _FEWEST:
        return Share()
    rest = np.column_stack([*quadratic_terms(places), same_pixels])
    levels, moved = unexplained(rest, np.column_stack([levels, same_sky - same_pixels])).T
    if not (size := float(moved @ moved)):
        return Share()
    value = float(moved @ levels) / size
    return Share(value, math.sqrt(np.square(levels - value * moved).sum() / (levels.size - 8) / size))


def is_light(shares: Sequence[Share]) -> bool:
    """Whether over half is on the sky, beyond doubt."""
    values, errors = np.array(shares).T
    weights = np.maximum(errors, 0.1) ** -2  # Interpolation between meshes is no better.
    return bool(weights @ values > max(weights.sum() / 2, _SIGNIFICANCE * math.sqrt(weights.sum())))
