"""Tell a hit on a star from the star, on the frame's own pixels: light that came through the telescope is smooth."""

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.masking.maps import scatter

_REACH = 3
_LEAST = 0.4  # The sharpness of a Gaussian star of FWHM 2.3 pixels.
_OVER_STARS = 1.6
_NSIGMA = 8


def _at(image: Image, x: Array, y: Array) -> Array:
    return image[np.clip(y, 0, image.shape[0] - 1), np.clip(x, 0, image.shape[1] - 1)].astype(float)


def _spike(image: Image, x: Integers, y: Integers) -> tuple[Array, Array]:
    """How far pixels stand above both neighbours along one axis, and above the darkest pixel nearby."""
    value = _at(image, x, y)
    spikes = []
    for dx, dy in ((1, 0), (0, 1)):
        before, after = value - _at(image, x - dx, y - dy), value - _at(image, x + dx, y + dy)
        spikes.append(np.minimum((before + after) / 2, 4 * np.minimum(before, after)))
    around = [(dx, dy) for dx in (-_REACH, 0, _REACH) for dy in (-_REACH, 0, _REACH)]
    return np.maximum(*spikes), value - np.min([_at(image, x + dx, y + dy) for dx, dy in around], axis=0)


@np.errstate(all="ignore")
def too_sharp(image: Image, x: Integers, y: Integers, stars: tuple[Integers, Integers], search: int) -> Mask:
    """Which pixels are sharper than any star. The peaks of some stars lie within `search` pixels of `stars` (x, y)."""
    dy, dx = (offsets.ravel() for offsets in np.mgrid[-search : search + 1, -search : search + 1])
    brightest = np.nan_to_num(_at(image, stars[0][:, None] + dx, stars[1][:, None] + dy)).argmax(axis=1)
    known = np.sort(np.nan_to_num(np.divide(*_spike(image, stars[0] + dx[brightest], stars[1] + dy[brightest]))))
    limit = max(_LEAST, _OVER_STARS * known[known.size * 2 // 3]) if known.size else _LEAST
    steps = np.diff(image[:: max(len(image) // 16, 1)].astype(float), axis=1)
    noise = scatter(steps[np.isfinite(steps) & (steps != 0)]) / np.sqrt(2)
    spike, height = _spike(image, x, y)
    return (spike > limit * height) & (spike > _NSIGMA * noise)
