"""A bright star as the co-adder sees it in every frame, less the median of the frames.

Lengths are in pixels of the stack. Fluxes are on the common flux scale, in any one unit.
"""

import functools
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.psf.model import interpolator
from swarpclip.psf.profile import UNDERSAMPLED, Aliasing, denoised, flux_within, fwhm, refined, upsampled

PHASES = ((0.0, 0.0), (0.5, 0.0), (0.0, 0.5), (0.5, 0.5))
# How far a frame's pixels lie from the stack's along x and y, in quarters of a pixel. Each goes with one phase.
SHIFTS = ((1, 1), (2, 2), (3, 3), (0, 0))
QUARTERS = 4
MAX_RADIUS = 150
_KEPT_BYTES = 1 << 27  # Of stamps, at most. The search for a safe A and for seeing bins asks for each many times.


@dataclass(frozen=True)
class Recording:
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
    """One frame's PSF at one place: unit flux per pixel of the stack, in samples `step` apart.

    `error` is its noise, and `doubt` what aliasing may have added to it.
    """

    exposure: Recording
    image: Array
    step: float
    error: Array
    doubt: Array
    fwhm: float

    @classmethod
    def of(
        cls, exposure: Recording, image: Doubles, step: float, aliasing: Aliasing | None = None, reach: float = math.inf
    ) -> "View":
        """From an image of positive flux, in any normalisation. Its flux is what lies within `reach` samples."""
        smooth, noise = denoised(image)
        smooth, finer = refined(smooth, aliasing)
        noise, doubt = (np.abs(upsampled(noise)), aliasing.doubt) if aliasing else (noise, np.zeros_like(noise))
        total = flux_within(*refined(image, aliasing), reach) * step**2
        psf, error, unsure = ((values / total).astype(np.float32) for values in (smooth, noise, doubt))
        return cls(exposure, psf, step * finer, error, unsure, fwhm(smooth) * step * finer)

    def _matrices(self, radius: int, phase: tuple[float, float]) -> list[Array]:
        own = self.exposure
        return [
            _routes(size, self.step, own.pixel, own.oversampling, radius, phase[axis] + own.offset[axis])
            for axis, size in enumerate(self.image.shape[::-1])
        ]

    def stamps(self, radius: int, phase: tuple[float, float], shift: Sequence[int]) -> Array:
        """The star around a pixel of the stack that it is `phase` away from, then its error and its doubt.

        The star comes three times: by the direct route, by the averaged one, and by that for this `shift`.
        """
        across, down = (routes[[0, 1, 2 + k]] for routes, k in zip(self._matrices(radius, phase), shift, strict=True))
        stars = self.exposure.brightness * down @ self.image @ across.swapaxes(1, 2)
        return np.array([*stars, *(down[0] @ size @ across[0].T for size in (self.error, self.doubt))])

    def resampled(self, radius: int, phase: tuple[float, float], shifts: Array) -> Array:
        """The third of the `stamps` alone, for each of the `shifts` [star, axis]."""
        across, down = (routes[2 + k] for routes, k in zip(self._matrices(radius, phase), shifts.T, strict=True))
        return self.exposure.brightness * down @ self.image @ across.swapaxes(1, 2)


@functools.lru_cache(maxsize=64)
def _resampling(pixel: float, oversampling: int, radius: int) -> tuple[Doubles, Doubles]:
    """For each shift, where a frame's pixels lie along one axis, and the co-adder's matrix from them to the stack's."""
    reach, starts = math.ceil(radius / pixel) + 4, pixel * np.arange(QUARTERS)[:, None] / QUARTERS
    matrices = interpolator(2 * reach + 1, pixel, (np.arange(-radius, radius + 1) - starts).ravel(), oversampling)
    return starts + pixel * np.arange(-reach, reach + 1), matrices.reshape(QUARTERS, 2 * radius + 1, -1)


@functools.lru_cache(maxsize=1024)
def _routes(size: int, step: float, pixel: float, oversampling: int, radius: int, centre: float) -> Array:
    """Matrices from a model's samples along one axis to the stack's pixels; NaN where the model ends.

    The first goes directly. The co-adder goes by way of the frame's own pixels, with Lanczos-3: the second is that
    route averaged over the shifts between the two grids, and the rest are that route for each shift.
    """
    offsets = np.arange(-radius, radius + 1) - centre
    places, resampling = _resampling(pixel, oversampling, radius)
    # The frame's pixels sample the true PSF, so that step must add no error of its own.
    routes = resampling @ interpolator(size, step, (places - centre).ravel(), order=10).reshape(*places.shape, size)
    matrices = np.array([interpolator(size, step, offsets, oversampling), routes.mean(axis=0), *routes], np.float32)
    matrices[:, np.abs(offsets / step + size // 2 - (size - 1) / 2) > size / 2] = np.nan
    return matrices


@dataclass(frozen=True)
class Residuals:
    """Arrays [frame, y, x] in units of each pixel's noise: the `deviation` from the median, and the median's `level`.

    `ripple` is what resampling adds to the deviation, and `error` its uncertainty from noise in the PSF models.
    """

    frames: tuple[int, ...]
    deviation: Array
    level: Array
    ripple: Array
    error: Array
    undersampled: bool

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
class TrialStar:
    """A star of this `flux`, at one place and sub-pixel `phase`, in two or more frames.

    If there is room, `kept` holds the stamps that were last drawn of each view, by its identity.
    """

    views: tuple[View, ...]
    flux: float
    phase: tuple[float, float]
    shift: tuple[int, int]
    site: int
    kept: dict[int, Array] | None = None

    @property
    def radius(self) -> int:
        # Only one model reaches beyond the second largest, so nothing can be compared there.
        reach = sorted(max(view.image.shape) / 2 * view.step for view in self.views)[-2]
        return min(math.ceil(reach), MAX_RADIUS)

    def _stamps(self, view: View, radius: int) -> Array:
        if self.kept is None:
            return view.stamps(radius, self.phase, self.shift)
        if id(view) not in self.kept or self.kept[id(view)].shape[-1] != 2 * radius + 1:
            self.kept[id(view)] = view.stamps(radius, self.phase, self.shift)
        return self.kept[id(view)]

    def residuals(self) -> Residuals:
        radius = self.radius
        stamps = np.array([self._stamps(view, radius) for view in self.views], float)
        direct, averaged, shifted, error, doubt = self.flux * stamps.swapaxes(0, 1)
        median = _median(direct)
        sigma = np.array([view.exposure.sigma(median) for view in self.views])
        deviation, doubt = np.nan_to_num(direct - median), np.abs(np.nan_to_num(doubt))
        # What aliasing can explain, in this frame and in the median, is no difference of the PSFs.
        doubt += doubt.mean(axis=0)
        deviation -= deviation.clip(-doubt, doubt)
        if len(self.views) == 2:
            # The two-frame rule compares the frames with each other.
            deviation, sigma = 2 * deviation, np.broadcast_to(np.hypot(*sigma), sigma.shape)
        variance = np.nan_to_num(error) ** 2
        variance += variance.mean(axis=0) / (len(self.views) - 1)
        return Residuals(
            frames=tuple(view.exposure.frame for view in self.views),
            deviation=(deviation / sigma).astype(np.float32),
            level=(np.abs(median) / sigma).astype(np.float32),
            ripple=(np.nan_to_num(shifted - averaged) / sigma).astype(np.float32),
            error=(np.sqrt(variance) / sigma).astype(np.float32),
            undersampled=any(view.fwhm < UNDERSAMPLED * view.exposure.pixel for view in self.views),
        )


def scenes_at(sites: Sequence[Sequence[View]], flux: float) -> list[TrialStar]:
    """Every phase at every site that two or more frames cover."""
    shared = [tuple(views) for views in sites if len(views) >= 2]
    scenes = [
        TrialStar(views, flux, phase, shift, site)
        for phase, shift in zip(PHASES, SHIFTS, strict=True)
        for site, views in enumerate(shared)
    ]
    # A view has five stamps, in single precision.
    sizes = itertools.accumulate(20 * len(scene.views) * (2 * scene.radius + 1) ** 2 for scene in scenes)
    return [replace(scene, kept={}) if size < _KEPT_BYTES else scene for scene, size in zip(scenes, sizes, strict=True)]


def restricted(scenes: Sequence[TrialStar], frames: Collection[int]) -> Iterator[TrialStar]:
    """The scenes as they are if only these frames are stacked."""
    for scene in scenes:
        views = tuple(view for view in scene.views if view.exposure.frame in frames)
        if len(views) >= 2:
            yield replace(scene, views=views)
