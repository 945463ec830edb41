"""Weight maps that include the sources' own noise: how to tell them, and the sky's part of them.

A weight that falls as the signal rises favours, at each pixel of a star, the frame in which the star is faintest there.
The stack then loses flux, and its PSF depends on brightness (section 5.1 of the paper).
"""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Box, Doubles, Image
from swarpclip.kernels.frames import source_noise as kernels
from swarpclip.stacking.sky import Surface, middle, surface_through
from swarpclip.workspace import work_array

_BRIGHT = 10  # Sigmas. Noise alone does not bring the highest pixel of a row so far above its surroundings.
_WIDE = 0.2  # Of a star's height, which its two neighbours in the row exceed together. A hot pixel's do not.
_BY_CHANCE = 1 / 3  # How often a variance that knows nothing of a star exceeds those on both sides of it.
_MOSTLY, _SURE = 0.75, 4  # The share of stars that must raise the variance, and its sigmas above chance.
_HARMLESS = 0.05  # A relative rise of the variance, on the brightest stars, that costs under 0.1% of their flux.
_FEWEST_ELECTRONS = 3  # In the sky's sigma; it bounds the rise of a map that has too few stars to show it.


@dataclass(frozen=True)
class Rise:
    """How a map's variance rises on stars, as a share of the sky's: for each count, and on the brightest."""

    per_count: float
    highest: float

    @classmethod
    def steepest(cls, sigma: float) -> "Rise":
        return cls(1 / (_FEWEST_ELECTRONS * sigma), 0.0)


def rise_on_stars(tops: Image, sigma: float) -> Rise | None:
    """Compare the weight of each row's highest pixel with those on both sides, as `kernels.frames.survey` notes them.

    None if the map does not follow the stars.
    """
    value, weight = tops.astype(float).swapaxes(0, 1)
    value = value - value[:, 3:].max(axis=1, keepdims=True)
    stars = (weight[:, [0, 3, 4]] > 0).all(axis=1) & (value[:, 1] + value[:, 2] > _WIDE * value[:, 0])
    heights, rises = value[stars, 0], weight[stars, 3:].min(axis=1) / weight[stars, 0] - 1
    bright = np.flatnonzero(heights > _BRIGHT * sigma)
    bright = bright[np.argsort(-heights[bright], kind="stable")]
    count, raised = len(bright), np.count_nonzero(rises[bright] > 0)
    chance = _BY_CHANCE * count + _SURE * math.sqrt(count * _BY_CHANCE * (1 - _BY_CHANCE))
    if not sigma > 0 or raised <= max(_MOSTLY * count, chance) or middle(rises[bright[:5]]) < _HARMLESS:
        return None
    return Rise(float(middle(rises[bright] / heights[bright])), float(middle(rises[bright[:5]])))


@dataclass(frozen=True)
class SkyVariance:
    """The sky's level, and the variance that a map states for it, through the frame's meshes."""

    level: Surface
    minus_variance: Surface
    lowest: float  # The surface may overshoot beside a step, but no variance is taken to be below this.
    sigma: float
    rise: float  # `Rise.per_count`.

    @classmethod
    def of(cls, levels: Doubles, variances: Doubles, mesh: tuple[int, int], sigma: float, rise: Rise) -> "SkyVariance":
        surfaces = surface_through(levels, mesh), surface_through(-variances, mesh)
        return cls(*surfaces, 0.5 * float(variances.min()), sigma, rise.per_count)

    def restate(self, image: Image, stated: Image, box: Box, kind: int, threshold: float) -> None:
        """Put the sky's variance into a map of one of `kernels.frames.weights`' kinds. `image` still has its sky."""
        source, variance = work_array("source and sky", (2, *image.shape))
        source[:] = image
        variance.fill(0)
        self.level.subtract_from(source, box)
        self.minus_variance.subtract_from(variance, box)
        kernels.restate(source, variance, stated, kind, threshold, self.lowest, self.rise, 1 / self.sigma)
