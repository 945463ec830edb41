"""A quick list of a frame's brightest sources, which costs a stack next to nothing.

It tells whether frames agree. For PSFs and precise positions, `finding` does better.
"""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Box, Doubles, Image, Mask
from swarpclip.kernels.frames import peaks as kernels

_MOST_PEAKS = 100
_MOST_TRIES = 3000  # Bounds the time spent on a frame full of nebulosity.
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# A cosmic ray is seldom as wide as this, in pixels, and as round.
_STARLIKE_FWHM, _STARLIKE_STRETCH = 2.0, 0.2


@dataclass(frozen=True)
class Peaks:
    """Every compact source that rises above `faintest`. Positions are x + iy.

    `fluxes` has two columns, under a matched Gaussian and in an aperture; they are NaN for damaged sources.
    """

    places: Doubles
    heights: Doubles
    fwhm: Doubles
    fluxes: Doubles
    starlike: Mask
    faintest: float


class PeakSearch:
    """Takes a frame in bands of whole rows of sky meshes."""

    def __init__(self, mesh: tuple[int, int]) -> None:
        self._mesh = mesh
        self._found, self._state = np.zeros((_MOST_PEAKS + 1, kernels.COLUMNS)), np.array([0.0, 0.0, _MOST_TRIES])
        self.arrays = np.empty(2 * kernels.REACH), self._found, self._state  # The last arguments of the kernel.

    def add(self, band: Box, image: Image, weight: Image, meshes: Doubles) -> None:
        """`meshes` are those of `kernels.frames.survey`, from the band's first row on."""
        kernels.gather_peaks(image, weight, (band.width, band.y0, *self._mesh), meshes, *self.arrays)

    def result(self, sigma: float) -> Peaks:
        """The sources, brightest first, in a frame whose noisiest part has this sigma."""
        found, state = self._found[: int(self._state[kernels.COUNT])], self._state
        found = found[np.argsort(-found[:, kernels.PEAK], kind="stable")].T
        fwhm = _FWHM_PER_SIGMA * np.sqrt(found[kernels.VARIANCE])
        complete = state[kernels.TRIES] > 0 and sigma > 0
        return Peaks(
            places=found[kernels.X] + 1j * found[kernels.Y],
            heights=found[kernels.PEAK],
            fwhm=fwhm,
            fluxes=found[kernels.CORE_FLUX :].T,
            starlike=(fwhm > _STARLIKE_FWHM) & (found[kernels.STRETCH] < _STARLIKE_STRETCH),
            faintest=max(float(state[kernels.FLOOR]), kernels.FAINTEST * sigma) if complete else math.inf,
        )
