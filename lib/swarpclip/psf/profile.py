"""The width and the noise of one PSF image."""

import math

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.psf.model import render

# A least-squares parabola through seven samples. Along both axes it leaves a third of white noise.
_PARABOLA = np.array([-2, 3, 6, 7, 6, 3, -2]) / 21
_LEFT = 1 / 3
_WINDOW = np.full(5, 0.2)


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
