"""Find where a frame's sky meshes have risen onto a large object.

Gradients and vignetting are close to a quadratic, which the meshes around a place continue into it. An object's middle
stands far above that continuation, and unlike a star it lifts several meshes.
"""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Mask
from swarpclip.stacking.sky import middle

_LOWEST = 0.08  # Sigmas of a pixel: six times the noise of a mesh of the default size.
_SIGNIFICANCE = 3.0  # Over the scatter of the meshes around.
_LIFTED = 3  # Meshes, at least.
# The excess over the quadratic, as a share of the rise over a plane. It is up to 0.3 for a Gaussian vignette that takes
# most of the corners' light, 0.5 for a cone, and about 1 for a disc.
_PEAKED = 0.6
_SUMMIT = 3.0  # That rise, over the most that the meshes around leave the plane. The steps between amplifiers give 1.5.
_RADII = 1.25, 1.6, 2.5, 4.0, 6.5  # Meshes.
_RING = 1.9  # The outer radius of the meshes around, over the inner.
_MOST_TRIED = 3  # Summits in a frame.
_FEWEST_AROUND = 9  # Meshes, for the six terms of a quadratic.


@dataclass(frozen=True)
class Bump:
    """`place` is x + iy in meshes; `height` is what the subtracted sky gains there, in sigmas of a pixel."""

    place: complex
    radius: float
    height: float


def quadratic_terms(offsets: Array, count: int = 6) -> Doubles:
    """Along a new first axis; the first three make a plane."""
    x, y = offsets.real, offsets.imag
    return np.array([np.ones(x.shape), x, y, x * x, x * y, y * y][:count])


def _fit(offsets: Array, levels: Doubles, used: Mask, terms: int) -> Doubles:
    """A plane (3 terms) or a quadratic (6) through the meshes that are used, for all."""
    design = quadratic_terms(offsets, terms).T
    return np.asarray(design @ np.linalg.lstsq(design[used], levels[used])[0])


def _bump_at(centre: complex, radius: float, places: Array, levels: Doubles, filtered: Doubles) -> Bump | None:
    near = np.abs(places - centre) <= _RING * radius
    offsets, levels, filtered = places[near] - centre, levels[near], filtered[near]
    core = np.abs(offsets) < radius
    sides = offsets.real[~core], offsets.imag[~core]
    if (
        sides[0].size < _FEWEST_AROUND
        or core.sum() < _LIFTED
        or min(min(s.max(), -s.min()) for s in sides) < radius / 2
    ):
        return None
    around = ~core
    if around.sum() > _FEWEST_AROUND:  # Spare one for a star.
        around[np.where(core, -np.inf, levels - _fit(offsets, levels, around, 6)).argmax()] = False
    plane, excess = _fit(offsets, levels, around, 3), levels - _fit(offsets, levels, around, 6)
    top = np.flatnonzero(core)[np.argsort(excess[core])[-_LIFTED:]]
    rise, height = (levels - plane)[top].mean(), (filtered - plane)[top].max()
    scatter = np.sqrt(np.square(excess[around]).sum() / (around.sum() - 6))
    lifted = excess[top].min() > max(_LOWEST, _SIGNIFICANCE * scatter) and height > _LOWEST
    summit = rise > _SUMMIT * np.abs(levels - plane)[around].max() and excess[top].mean() > _PEAKED * rise
    if not (lifted and summit):
        return None
    return Bump(centre + np.average(offsets[core], weights=excess[core].clip(0)), radius, height)


def find_bumps(places: Array, levels: Doubles, filtered: Doubles) -> list[Bump]:
    """From the meshes' centres, and their levels before and after the median filter, in sigmas of a pixel."""
    if levels.size < _FEWEST_AROUND + _LIFTED:
        return []
    places, (levels, filtered) = places.ravel(), np.array([levels.ravel(), filtered.ravel()]) - middle(levels.ravel())
    above, bumps = levels - _fit(places, levels, np.ones(levels.size, bool), 6), []
    for _ in range(_MOST_TRIED):
        if above.max() < _LOWEST:
            break
        beside = np.abs(places - places[above.argmax()]) < 1.5
        centre = np.average(places[beside], weights=above[beside].clip(0))
        found = [bump for radius in _RADII if (bump := _bump_at(centre, radius, places, levels, filtered))]
        if best := max(found, key=lambda bump: bump.height, default=None):
            bumps.append(best)
        above[beside | (np.abs(places - centre) < (best.radius if best else 0))] = 0
    return bumps
