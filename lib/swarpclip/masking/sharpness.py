"""Find hits in a frame's own pixels, where other frames cannot tell: light that came through a telescope is smooth."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.masking.maps import scatter

_REACH = 3
_LEAST = 0.4  # The sharpness of a Gaussian star of FWHM 2.3 pixels.
_OVER_STARS = 1.6
_NSIGMA = 8


def _at(image: Image, x: Array, y: Array) -> Array:
    return image[y.clip(0, image.shape[0] - 1), x.clip(0, image.shape[1] - 1)].astype(float)


def _spike(image: Image, x: Integers, y: Integers) -> Array:
    """How far pixels stand above both neighbours along one axis."""
    value, spikes = _at(image, x, y), []
    for dx, dy in ((1, 0), (0, 1)):
        before, after = value - _at(image, x - dx, y - dy), value - _at(image, x + dx, y + dy)
        spikes.append(np.minimum((before + after) / 2, 4 * np.minimum(before, after)))
        # The outermost pixels have one neighbour. Unlike a hit, a star beyond the edge goes on falling inward.
        place, last = (x, image.shape[1] - 1) if dx else (y, image.shape[0] - 1)
        inward = (place == 0).astype(int) - (place == last)
        first, second = (_at(image, x + k * inward * dx, y + k * inward * dy) for k in (1, 2))
        spikes.append((value - first) * (value - first > 5 * np.abs(first - second)))
    return np.max(spikes, axis=0)


def _height(image: Image, x: Integers, y: Integers) -> Array:
    around = [_at(image, x + dx, y + dy) for dx in (-_REACH, 0, _REACH) for dy in (-_REACH, 0, _REACH)]
    return _at(image, x, y) - np.min(around, axis=0)


@dataclass(frozen=True)
class Sharpness:
    """A hit stands above its neighbours by more than `limit` of its height, and by many times the `noise`."""

    image: Image
    limit: float
    noise: float

    @np.errstate(all="ignore")
    def is_hit(self, x: Integers, y: Integers) -> Mask:
        spike = _spike(self.image, x, y)
        found = spike > _NSIGMA * self.noise
        found[found] = spike[found] > self.limit * _height(self.image, x[found], y[found])
        return found

    @np.errstate(all="ignore")
    def is_hole(self, x: Integers, y: Integers) -> Mask:
        """Whether pixels lack most of the light that all four neighbours have, unlike a gap between two stars."""
        rim = np.min([_at(self.image, x + dx, y + dy) for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1))], axis=0)
        dip = rim - _at(self.image, x, y)
        return (dip > _NSIGMA * self.noise) & (dip > _height(self.image, x, y))

    def border_hits(self, rim: int) -> Integers:
        """The x and y of the hits within `rim` pixels of the frame's edges."""
        (height, width), strips = self.image.shape, []
        for rows in (np.s_[:rim], np.s_[max(height - rim, 0) : height]):
            strips.append(np.mgrid[rows, :width].reshape(2, -1))
        for columns in (np.s_[:rim], np.s_[max(width - rim, 0) : width]):
            strips.append(np.mgrid[:height, columns].reshape(2, -1))
        y, x = np.concatenate(strips, axis=1)
        return np.array([x, y])[:, self.is_hit(x, y)]


@np.errstate(all="ignore")
def measure_sharpness(image: Image, stars: Integers, search: int) -> Sharpness:
    """The peaks of some stars lie within `search` pixels of the x and y in `stars`."""
    dy, dx = np.mgrid[-search : search + 1, -search : search + 1].reshape(2, -1)
    brightest = np.nan_to_num(_at(image, stars[0][:, None] + dx, stars[1][:, None] + dy)).argmax(axis=1)
    x, y = stars[0] + dx[brightest], stars[1] + dy[brightest]
    known = np.sort(np.nan_to_num(_spike(image, x, y) / _height(image, x, y)))
    steps = np.diff(image[:: max(len(image) // 16, 1)].astype(float), axis=1)
    steps = steps[np.isfinite(steps) & (steps != 0)]
    limit = max(_LEAST, _OVER_STARS * known[known.size * 2 // 3]) if known.size else _LEAST
    return Sharpness(image, limit, scatter(steps) / math.sqrt(2) if steps.size else math.inf)
