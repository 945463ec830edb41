"""The sky that matched frames still share: a plane or a quadratic through the blank parts of their scene.

Places are complex and counted in cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from swarpclip.arrays import Array, Doubles, Integers, Mask
from swarpclip.stacking.sky_bumps import quadratic_terms

PLANE, QUADRATIC = 3, 6  # Terms.
_NEIGHBOURS = 9  # A cell and those around it.
_OBJECT = 3.0  # Sigmas of the smoothed scene, from which a cell belongs to an object.
_STAR = 3.0  # Sigmas of one cell.
_SMOOTHED_NOISE = 0.3  # Of one cell's: what a median of 9 and then a mean of 9 leave of white noise.
# The darkest share of each quarter of the field counts as sky in any case, so that the fit does not rest on one side;
# but not where it is brighter than half of all cells.
_LEAST_SKY = 0.15
_HOLLOWS = 0.03  # The share of the cells that may lie far below the sky, as shadows and dark edges do.
_MEDIAN_DEVIATION = 0.6745  # Sigmas.
_ROUNDS = 15
_FEWEST_CURVED = 100  # Cells.
_FLATTER = 3  # Times. A quadratic does not make a nebula this much flatter than a plane does.
_STABLE = 0.25  # Of what a quadratic adds to the plane. One that rests on the wings of a disc changes by over 0.4.


@dataclass(frozen=True)
class SharedSky:
    centre: complex
    coefficients: Doubles

    def at(self, places: Array) -> Doubles:
        terms = quadratic_terms(places - self.centre, len(self.coefficients))
        return np.asarray(np.einsum("k,k...->...", self.coefficients, terms))


def sky_through(places: Array, values: Doubles, count: int = PLANE) -> SharedSky:
    """By least squares. Places that span less than a cell in some direction give next to no slope along it."""
    if not places.size:
        return SharedSky(0j, np.zeros(count))
    terms, damping = quadratic_terms(places - places.mean(), count), np.diag(np.arange(count) > 0)
    moments = np.einsum("in,jn->ij", terms, terms) + damping
    return SharedSky(places.mean(), np.linalg.solve(moments, np.einsum("in,n->i", terms, values)))


@dataclass(frozen=True)
class _MaskedFit:
    sky: SharedSky
    blank: Mask
    light: Doubles  # Above that sky, smoothed.


def _masked_fit(places: Array, scene: Doubles, around: Integers, count: int) -> _MaskedFit:
    """Masks and sky are found in turn, so the sky sinks until the faint wings of large objects are masked too."""
    blank, offsets = np.ones(len(scene), bool), places - places.mean()
    quarters = 2 * (offsets.real > 0) + (offsets.imag > 0) == np.arange(4)[:, None]
    for _ in range(_ROUNDS):
        light = scene - sky_through(places[blank], scene[blank], count).at(places)
        local = np.sort(light[around])[:, around.shape[1] // 2]
        smoothed = local[around].mean(axis=1)
        noise = np.median(np.abs(light - smoothed)[blank]) / _MEDIAN_DEVIATION
        nearby, before = smoothed[around].max(axis=1), blank
        darkest = np.array([np.quantile(nearby[own], _LEAST_SKY) if own.any() else 0 for own in quarters]) @ quarters
        dark = nearby <= np.maximum(_OBJECT * _SMOOTHED_NOISE * noise, np.minimum(darkest, np.median(nearby)))
        dark &= local >= min(-_STAR * noise, np.quantile(local, _HOLLOWS))
        blank = dark & (np.abs(light - local) <= max(_STAR * noise, np.median(np.abs(light - local)[dark])))
        if np.array_equal(blank, before):
            break
    return _MaskedFit(sky_through(places[blank], scene[blank], count), blank, smoothed)


def _is_curved(places: Array, scene: Doubles, flat: _MaskedFit, curved: _MaskedFit, flatter: float) -> bool:
    """Whether the quadratic is sky: it explains most of the field, and holds when fitted far from the light alone."""
    if not flatter * np.median(np.abs(curved.light)) < np.median(np.abs(flat.light)):
        return False
    light = np.maximum(curved.light, np.finfo(float).tiny)
    distance = np.abs(places - np.average(places, weights=light))
    far = curved.blank & (distance >= np.median(distance[curved.blank]))
    outer, whole, plane = (
        np.average(sky.at(places), weights=light)
        for sky in (sky_through(places[far], scene[far], QUADRATIC), curved.sky, flat.sky)
    )
    return bool(whole - outer < _STABLE * np.abs(curved.sky.at(places) - flat.sky.at(places)).mean() or whole < plane)


def blank_sky(places: Array, scene: Doubles, *, bent: bool = False) -> tuple[SharedSky, float]:
    """The sky under a scene, and the light that half of the scene has above it.

    If the frames' skies are known to be `bent`, a quadratic need only be flatter than a plane.
    """
    points = np.column_stack([places.real, places.imag])
    around = KDTree(points).query(points, range(1, min(_NEIGHBOURS, len(points)) + 1))[1]
    best = _masked_fit(places, scene, around, PLANE)
    if len(scene) >= _FEWEST_CURVED:
        curved = _masked_fit(places, scene, around, QUADRATIC)
        best = curved if _is_curved(places, scene, best, curved, 1 if bent else _FLATTER) else best
    return best.sky, float(np.median(best.light))
