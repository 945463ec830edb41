"""Tell hits from stars by their shape: light that came through a telescope is smooth."""

import numpy as np

from swarpclip.arrays import Array, Integers, Mask
from swarpclip.masking.pixels.picture import AROUND, Picture

_REACH = 3
_LEAST = 0.4  # The sharpness of a Gaussian star of FWHM 2.3 pixels.
_OVER_STARS = 1.6
_NSIGMA = 8
_BRIGHT = 50.0  # Sigma.
_RESOLVED = 1.8  # FWHM, below which a hit may look like a star.
_SHAPE_ERROR = 0.17  # Share of the peak by which a star may differ from a Gaussian at half its height.


def _at(picture: Picture, x: Array, y: Array) -> Array:
    """NaN for a bad pixel; the edges repeat."""
    return picture.at(x.clip(0, picture.shape[1] - 1), y.clip(0, picture.shape[0] - 1))[0].astype(float)


def _spike(picture: Picture, x: Integers, y: Integers) -> Array:
    """How far pixels stand above both neighbours along one axis."""
    value, spikes = _at(picture, x, y), []
    for dx, dy in ((1, 0), (0, 1)):
        before, after = value - _at(picture, x - dx, y - dy), value - _at(picture, x + dx, y + dy)
        spikes.append(np.minimum((before + after) / 2, 4 * np.minimum(before, after)))
        # The outermost pixels have one neighbour. Unlike a hit, a star beyond the edge goes on falling inward.
        place, last = (x, picture.shape[1] - 1) if dx else (y, picture.shape[0] - 1)
        inward = (place == 0).astype(int) - (place == last)
        first, second = (_at(picture, x + k * inward * dx, y + k * inward * dy) for k in (1, 2))
        spikes.append((value - first) * (value - first > 5 * np.abs(first - second)))
    return np.fmax.reduce(spikes, axis=0)


def _height(picture: Picture, x: Integers, y: Integers) -> Array:
    around = [_at(picture, x + dx, y + dy) for dx in (-_REACH, 0, _REACH) for dy in (-_REACH, 0, _REACH)]
    return _at(picture, x, y) - np.fmin.reduce(around, axis=0)


def border(shape: tuple[int, int], rim: int) -> Integers:
    """The x and y of the pixels within `rim` of a frame's edges."""
    (height, width), strips = shape, []
    for rows in (np.s_[:rim], np.s_[max(height - rim, 0) : height]):
        strips.append(np.mgrid[rows, :width].reshape(2, -1))
    for columns in (np.s_[:rim], np.s_[max(width - rim, 0) : width]):
        strips.append(np.mgrid[:height, columns].reshape(2, -1))
    return np.concatenate(strips, axis=1)[::-1]


def is_sharp(picture: Picture, x: Integers, y: Integers, fwhm: float, tail: float = 1.0) -> Mask:
    """The stars' FWHM is 0 if unknown; the noise's `tail` exceeds a Gaussian's by that factor."""
    light, noise = picture.at(x, y)
    high = light > _NSIGMA / 2 * noise
    x, y, noise = x[high], y[high], noise[high]
    spike, limit = _spike(picture, x, y), max(_LEAST, _OVER_STARS * (1 - 0.5 ** (4 / fwhm**2)) if fwhm else 0)
    high[high] = (spike > _NSIGMA * tail * noise) & (spike > limit * _height(picture, x, y))
    return high


def sharper_than_stars(picture: Picture, pixels: Integers, fwhm: float, tail: float) -> Integers:
    """Those of some pixels."""
    return pixels[:, is_sharp(picture, pixels[0], pixels[1], fwhm, tail)]


def shaped_like_stars(picture: Picture, x: Integers, y: Integers, fwhm: float) -> Array:
    """Rows x, y and height of those pixels that are the bright peaks of something as round and wide as a star."""
    light, _ = picture.at(x, y)
    bright = light > (_BRIGHT if fwhm >= _RESOLVED else np.inf)
    x, y, light, step = x[bright], y[bright], light[bright], max(round(fwhm / 2), 1)
    near, far = (picture.at(x + k * AROUND[0], y + k * AROUND[1])[0] / light for k in (1, step))
    expected = 0.5 ** (4 * step**2 * np.square(AROUND[:, :4]).sum(axis=0) / max(fwhm, _RESOLVED) ** 2)
    alike = (np.abs((far[:4] + far[4:]) / 2 - expected) < _SHAPE_ERROR).all(axis=0) & (near < 1).all(axis=0)
    return np.array([x, y, light])[:, alike]
