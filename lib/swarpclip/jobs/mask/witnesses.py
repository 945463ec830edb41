"""Choose the frames that a frame is compared with, and read stamps of them on its pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers, Mask
from swarpclip.geometry.astrometry import Astrometry
from swarpclip.jobs.mask.looks import Look
from swarpclip.masking.pixels.prediction import SIDE
from swarpclip.masking.pixels.stamps import interpolated_stamps

_PROBES = np.mgrid[0.02:0.98:5j, 0.02:0.98:5j].reshape(2, -1, 1)  # Places on a frame's part of the grid.
_EACH = 4  # Frames that are chosen for each.
_MOST = 16
_BLURRED = 1.5  # A witness with wider stars counts as this much further off: sharpening raises its noise.
_NOISIER = 0.15  # The log ratio of widths that is as bad as e times the noise.
_HIGHER = 1.9  # Ratio of saturation levels, from which a frame is the better one even where it saturates too.


@dataclass(frozen=True)
class Company:
    """A frame, those whose stars are most like its own, and those least likely to saturate; the best come first."""

    own: Look
    alike: list[Look]
    fainter: list[Look]


class Roster:
    """All frames that may serve as witnesses."""

    def __init__(self, looks: Sequence[Look], excluded: set[int]) -> None:
        self._looks, self._boxes = looks, np.array([look.record.footprint for look in looks])
        self._boxes[sorted(excluded)] = 0
        widths = np.array([look.fwhm * look.pixel for look in looks])
        self._widths = np.log(np.where(widths > 0, widths, widths.max() or 1))
        sigmas, _, self._levels = np.array([look.record.photometry for look in looks]).T
        self._noises = np.log(sigmas + 1e-300)

    @property
    def coinciding_defects(self) -> int:
        """The bad pixels that their detector's frames all have at one place on the sky."""
        return sum({look.detector: look.defects.x.size for look in self._looks if look.defects.coincide}.values())

    def _best(self, index: int, costs: Doubles) -> list[int]:
        (x0, y0, x1, y1), own = self._boxes.T, self._looks[index].record.footprint
        near = np.flatnonzero((x0 < own.x1) & (x1 > own.x0) & (y0 < own.y1) & (y1 > own.y0))
        near = near[near != index]
        near = near[np.argsort(costs[near], kind="stable")]
        x, y = own.x0 + _PROBES[0] * own.width, own.y0 + _PROBES[1] * own.height
        inside = (x0[near] <= x) & (x < x1[near]) & (y0[near] <= y) & (y < y1[near])
        chosen = (inside & (inside.cumsum(axis=1) <= _EACH)).any(axis=0) | (near.size <= _MOST)
        return [int(each) for each in near[chosen][:_MOST]]

    def company(self, index: int) -> Company:
        wider, noisier = self._widths - self._widths[index], self._noises - self._noises[index]
        unlike = np.maximum(_BLURRED * wider, -wider) + _NOISIER * np.maximum(noisier, 0)
        own, level, fainter = self._looks[index], self._levels[index], []
        for other in self._best(index, -np.log(self._levels + 1e-300) - 2 * wider) if own.ceiling < math.inf else ():
            look = self._looks[other]
            if self._levels[other] > _HIGHER * level > 0:
                fainter.append(replace(look, ceiling=math.inf))
            elif own.stated:
                fainter.append(replace(look, ceiling=look.ceiling if look.ceiling < math.inf else own.ceiling))
        return Company(own, [self._looks[other] for other in self._best(index, unlike)], fainter)


@dataclass(frozen=True)
class FrameWitness:
    """A `comparison.Witness` for the frame with this `astrometry`."""

    astrometry: Astrometry
    look: Look

    def _at(self, x: Array, y: Array) -> Doubles:
        return np.array(self.astrometry.to_pixels_of(self.look.exact.target, x, y))

    def covers(self, x: Integers, y: Integers) -> Mask:
        (across, down), (height, width) = self._at(x + SIDE / 2, y + SIDE / 2), self.look.record.shape
        return (across > -4) & (across < width + 4) & (down > -4) & (down < height + 4)

    def stamps(self, x: Integers, y: Integers) -> Image:
        middle = (SIDE - 1) / 2
        centres, right, up = self._at(
            x + middle + np.array([[0], [1], [0]]), y + middle + np.array([[0], [0], [1]])
        ).swapaxes(0, 1)
        return interpolated_stamps(self.look.read, self.look.record.shape, centres, right - centres, up - centres)
