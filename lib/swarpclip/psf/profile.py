"""The width, the noise and the sampling of one PSF image."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.psf.model import interpolator, render

# A least-squares parabola through seven samples. Along both axes it leaves a third of white noise.
_PARABOLA = np.array([-2, 3, 6, 7, 6, 3, -2]) / 21
_LEFT = 1 / 3
_WINDOW = np.full(5, 0.2)
# Below this FWHM in pixels, what interpolation makes of a bright star depends on its phase by more than its noise.
UNDERSAMPLED = 3.0
# The step, in pixels, at which an undersampled PSF is held.
FINE_STEP = 0.5
# Keeps 1 - sin^4(pi f): it takes out the frequencies above 0.3 per pixel, on which the aliases of a sharp star fall.
_LOW_PASS = np.array([-1, 4, 10, 4, -1]) / 16


def robust_sigma(values: Array) -> float:
    """The standard deviation of values around zero, from their median size."""
    return 1.4826 * float(np.median(np.abs(values)))


def fwhm(image: Array) -> float:
    """The diameter, in samples, of a circle as large as the area above half the peak."""
    reach = min(math.sqrt(np.count_nonzero(image > image.max() / 2)) * 1.5 + 2, max(image.shape) / 2)
    offsets, step = np.linspace(-reach, reach, 121, retstep=True)
    row, column = np.unravel_index(np.argmax(image), image.shape)
    fine = render(image, 1.0, offsets + column - image.shape[1] // 2, offsets + row - image.shape[0] // 2)
    return 2 * float(step) * math.sqrt(np.count_nonzero(fine > fine.max() / 2) / math.pi)


def fine_offsets(size: int) -> Doubles:
    """From the central one of `size` pixels, in steps of FINE_STEP."""
    return np.arange(-(size // 2), size // 2 + FINE_STEP / 2, FINE_STEP)


def upsampled(image: Doubles) -> Doubles:
    """A square image at its `fine_offsets`."""
    matrix = interpolator(len(image), 1.0, fine_offsets(len(image)))
    return matrix @ image @ matrix.T


@dataclass(frozen=True)
class Aliasing:
    """What an undersampled PSF has between its pixels beyond their interpolation, at `fine_offsets`.

    `detail` is the part that is known, and `doubt` the size of the rest.
    """

    detail: Doubles
    doubt: Doubles

    @classmethod
    def of(cls, image: Doubles, coarse: Doubles, fine: Doubles) -> "Aliasing":
        """From a profile like the `image`, at its pixels and between them. Sharp departures from it may be aliases."""
        rest = image - coarse
        sharp = np.pad(np.abs(rest - _filtered(rest, _LOW_PASS)), 1)
        nearby = np.lib.stride_tricks.sliding_window_view(sharp, (3, 3)).max(axis=(2, 3))
        # Noise is accounted for elsewhere. The largest of nine values lies near 2 sigma.
        nearby = np.sqrt(np.maximum(nearby**2 - (2 * robust_sigma(sharp[1:-1, 1:-1])) ** 2, 0))
        return cls(fine - upsampled(coarse), np.abs(upsampled(nearby)))


def refined(image: Doubles, aliasing: Aliasing | None) -> tuple[Doubles, float]:
    """A PSF with the detail between its pixels, if it has any; and its step in pixels."""
    return (upsampled(image) + aliasing.detail, FINE_STEP) if aliasing else (image, 1.0)


def flux_within(image: Doubles, step: float, reach: float) -> float:
    """The flux within `reach` of the middle along both axes, of samples that are `step` apart."""
    rows, columns = (np.abs(np.arange(size) - size // 2) * step <= reach for size in image.shape)
    return float(image[np.ix_(rows, columns)].sum()) * step**2


def without_pedestal(planes: Doubles) -> Doubles:
    """Square images less their level outside the circle that touches their sides, where they become 0.

    In a crowded field the level around each star includes neighbours, which a fit to many stars rejects. That leaves
    the fit on a negative pedestal, which can hold a fifth of its flux.
    """
    steps = np.linspace(-1, 1, planes.shape[-1])
    rim = np.hypot(steps, steps[:, None]) > 1
    return np.where(rim, 0, planes - np.median(planes[:, rim], axis=1)[:, None, None])


def _filtered(image: Doubles, kernel: Doubles) -> Doubles:
    padded = np.pad(image, len(kernel) // 2, mode="reflect")
    for axis in (0, 1):
        padded = np.lib.stride_tricks.sliding_window_view(padded, len(kernel), axis) @ kernel
    return padded


def denoised(image: Doubles) -> tuple[Doubles, Doubles]:
    """The image, smoothed wherever its detail is no more than noise, and the noise that is left in each sample.

    A PSF fitted to stars carries their noise, which a bright star's flux would turn into false outliers. This is a
    local Wiener filter: it leaves a model without noise, and the core of any model, as they are.
    """
    detail = image - _filtered(image, _PARABOLA)
    faint = np.abs(_filtered(image, _WINDOW)) < 0.01 * image.max()
    # PSFEx fades its models out towards a circle that touches their edges, and their noise with them.
    y, x = (np.linspace(-1, 1, size) for size in image.shape)
    wings = faint & (image != 0) & (np.hypot(x, y[:, None]) < 0.75)
    noise = robust_sigma(detail[wings]) if np.count_nonzero(wings) >= 30 else 0.0
    if noise <= 1e-9 * image.max():
        return image, np.zeros(image.shape)
    # Twice the variance, so that chance excesses in a window of 25 samples do not pass for structure.
    share = 2 * noise**2 / np.maximum(_filtered(detail**2, _WINDOW), 2 * noise**2)
    return image - share * detail, noise * np.hypot(1 - share, _LEFT / math.sqrt(1 - _LEFT**2))
