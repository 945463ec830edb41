"""A bright star as the co-adder sees it in every frame, less the median of the frames.

Lengths are in pixels of the stack. Fluxes are on the common flux scale, in any one unit.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.psf.model import render
from swarpclip.psf.profile import SMOOTHED_NOISE, denoised, fwhm

PHASES = ((0.0, 0.0), (0.5, 0.0), (0.0, 0.5), (0.5, 0.5))
MAX_RADIUS = 150


@dataclass(frozen=True)
class Exposure:
    """How one frame records a star.

    `pixel` is the side of its pixels; `noise` (of the sky) and `gain` (electrons per unit, 0 for no shot noise) refer
    to those pixels. `brightness` and `offset` are errors of its flux scale and astrometry.
    """

    frame: int
    noise: float = 1.0
    gain: float = 0.0
    pixel: float = 1.0
    brightness: float = 1.0
    offset: tuple[float, float] = (0.0, 0.0)

    @property
    def oversampling(self) -> int:
        return max(1, int(1 / self.pixel + 0.5))

    def sigma(self, median: Array) -> Array:
        """The noise that the co-adder assumes in a pixel of the stack that holds `median`."""
        area = self.pixel**-2
        sky = (self.noise * area) ** 2 / (area if self.oversampling > 1 else 1)
        return np.sqrt(sky + np.abs(median) * (area / self.gain if self.gain else 0.0))


@dataclass(frozen=True)
class View:
    """One frame's PSF at one place: unit flux per pixel of the stack, in samples `step` apart, good to `error`."""

    exposure: Exposure
    image: Array
    step: float
    error: float
    fwhm: float

    @classmethod
    def of(cls, exposure: Exposure, image: Doubles, step: float) -> "View":
        """From an image of positive flux, in any normalisation."""
        smooth, noise = denoised(image / (image.sum() * step**2))
        return cls(exposure, smooth.astype(np.float32), step, noise * SMOOTHED_NOISE, fwhm(smooth) * step)

    def stamp(self, x: Doubles, y: Doubles) -> Doubles:
        """The star at these offsets from its true position; NaN where the model ends."""
        x, y = x - self.exposure.offset[0], y - self.exposure.offset[1]
        stamp = self.exposure.brightness * render(self.image, self.step, x, y, self.exposure.oversampling)
        height, width = self.image.shape
        stamp[np.abs(y / self.step + height // 2 - (height - 1) / 2) > height / 2] = np.nan
        stamp[:, np.abs(x / self.step + width // 2 - (width - 1) / 2) > width / 2] = np.nan
        return stamp


@dataclass(frozen=True)
class Residuals:
    """Arrays [frame, y, x] in units of each pixel's noise: the deviation from the median, and the median's size.

    `error` is each frame's uncertainty of the deviation, from noise in the PSF model.
    """

    frames: tuple[int, ...]
    deviation: Array
    level: Array
    error: Array

    def significance(self, ampfrac: float) -> Array:
        """The paper's n, without noise."""
        return np.sign(self.deviation) * np.maximum(np.abs(self.deviation) - ampfrac * self.level, 0)


def _median(stamps: Doubles) -> Doubles:
    """Over the frames that are not NaN; much faster than numpy's nanmedian."""
    ordered = np.sort(stamps, axis=0)
    count = np.count_nonzero(~np.isnan(stamps), axis=0)[None]
    middle = np.take_along_axis(ordered, (count - 1) // 2, 0) + np.take_along_axis(ordered, count // 2, 0)
    return np.nan_to_num(middle[0] / 2)


@dataclass(frozen=True)
class Scene:
    """A star of this `flux`, at one place and sub-pixel `phase`, in two or more frames."""

    views: tuple[View, ...]
    flux: float
    phase: tuple[float, float]

    def residuals(self) -> Residuals:
        # Only one model reaches beyond the second largest, so nothing can be compared there.
        reach = sorted(max(view.image.shape) / 2 * view.step for view in self.views)[-2]
        radius = min(math.ceil(reach), MAX_RADIUS)
        pixels = np.arange(-radius, radius + 1.0)
        stamps = self.flux * np.array([v.stamp(pixels - self.phase[0], pixels - self.phase[1]) for v in self.views])
        median = _median(stamps)
        sigma = np.array([view.exposure.sigma(median) for view in self.views])
        deviation = np.nan_to_num(stamps - median)
        if len(self.views) == 2:
            # The two-frame rule compares the frames with each other.
            deviation, sigma = 2 * deviation, np.broadcast_to(np.hypot(*sigma), sigma.shape)
        errors = np.array([view.error for view in self.views])
        errors = np.hypot(errors, np.median(errors) / math.sqrt(len(errors) - 1))
        return Residuals(
            tuple(view.exposure.frame for view in self.views),
            (deviation / sigma).astype(np.float32),
            (np.abs(median) / sigma).astype(np.float32),
            self.flux * errors / sigma.min(axis=(1, 2)),
        )


def scenes_at(sites: Sequence[Sequence[View]], flux: float) -> list[Scene]:
    """Every phase at every site that two or more frames cover."""
    return [Scene(tuple(views), flux, phase) for phase in PHASES for views in sites if len(views) >= 2]


def restricted(scenes: Sequence[Scene], frames: Collection[int]) -> Iterator[Scene]:
    """The scenes as they are if only these frames are stacked."""
    for scene in scenes:
        views = tuple(view for view in scene.views if view.exposure.frame in frames)
        if len(views) >= 2:
            yield replace(scene, views=views)
