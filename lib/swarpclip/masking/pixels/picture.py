"""A frame's own pixels, less their sky, with the noise of each."""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Integers
from swarpclip.kernels import pictures as kernels
from swarpclip.masking.maps import middle
from swarpclip.stacking import sky

AROUND = np.array([[1, 1, 0, -1, -1, -1, 0, 1], [0, 1, 1, 1, 0, -1, -1, -1]])[..., None]  # The neighbours' dx and dy,
BESIDE = AROUND[:, ::2]  # and those of the four nearest.
_MESH = 64  # Pixels.
_ROW_STEP = 5  # A mesh is measured in every fifth row; an even step could alias a pattern.
_SAMPLES = 200_000
_COUNTED = 0.3  # The share of equal pixels from which a sky is taken to consist of single counts.


@dataclass(frozen=True)
class Picture:
    """The arrays have rows in whole lanes, and the weight 0 at bad pixels. `sigmas` is value x sqrt(weight) by mesh.

    What the methods return is in multiples of `unit`, the typical noise in counts, and so is `count`: the step of a
    sky that consists of single counts, or else 0.
    """

    values: Image
    weights: Image
    shape: tuple[int, int]
    sigmas: Image
    unit: float
    count: float

    @np.errstate(all="ignore")
    def at(self, x: Integers, y: Integers) -> tuple[Image, Image]:
        """The light and the noise of any pixels; NaN for bad ones, and off the frame."""
        column, row = x.clip(0, self.shape[1] - 1), y.clip(0, self.shape[0] - 1)
        places, scale = row * self.values.shape[1] + column, np.float32(1 / self.unit)
        weights = self.weights.take(places)
        lost = np.where((weights > 0) & (column == x) & (row == y), scale, np.float32(np.nan))
        return self.values.take(places) * lost, self.sigmas[row // _MESH, column // _MESH] * lost / np.sqrt(weights)

    def roughness(self, x: Integers, y: Integers) -> Image:
        """What is left of pixels by a filter that passes a hit whole, and next to nothing of a well-sampled star."""
        out = np.empty(len(x), np.float32)
        kernels.roughness(self.values, self.shape[1], np.ascontiguousarray(x), np.ascontiguousarray(y), out)
        return out / np.float32(self.unit)

    def excess_noise(self, x: Integers, y: Integers) -> Image:
        """The factor, at least 1, by which pixels are noisier than their weights and the rest of the frame suggest."""
        return np.maximum(self.sigmas / np.float32(1.05 * middle(self.sigmas.ravel())), 1)[y // _MESH, x // _MESH]

    def some_rows(self) -> tuple[Integers, Image]:
        """Enough rows to show the tails of the noise, and their pixels in sigma."""
        rows = np.arange(0, self.shape[0], self.values.size // _SAMPLES | 1)
        sigmas = self.sigmas[rows // _MESH].repeat(_MESH, axis=1)[:, : self.shape[1]]
        return rows, (self.values[rows] * np.sqrt(self.weights[rows]))[:, : self.shape[1]] / sigmas

    def beyond(self, above: float, below: float) -> tuple[Integers, Integers]:
        """The x and y of the pixels that are further than so many sigma from the sky."""
        places, limits = np.empty(self.values.size // 64, np.int64), (float(above), -float(below))
        while (
            found := kernels.exceeding(self.values, self.weights, self.sigmas, _MESH, *limits, places)
        ) > places.size:
            places = np.empty(found, np.int64)
        y, x = np.divmod(places[:found], self.values.shape[1])
        return x[x < self.shape[1]], y[x < self.shape[1]]


def spikes(centre: Array, beside: Array) -> Array:
    """How far pixels stand above the mean of their two neighbours along each axis, from the four BESIDE them."""
    return centre - (beside[:2] + beside[2:]) / 2


def _meshes(values: Image, weights: Image, width: int, step: int) -> Doubles:
    """The sky level, and the scatter of (value - level) x sqrt(weight), filtered against large objects."""
    rows = []
    for top in range(0, len(values), _MESH):
        some, weighed = (np.ascontiguousarray(each[top : top + _MESH : step]) for each in (values, weights))
        found = sky.measure_row(some, weighed, width, _MESH)
        totals = np.add.reduceat(weighed[:, :width].sum(axis=0), range(0, width, _MESH))
        rows.append([found[:, 0], found[:, 1], found[:, 2] * np.sqrt(totals / np.maximum(found[:, 0], 1))])
    usable, *maps = np.array(rows).swapaxes(0, 1)
    return sky.median_filter(sky.fill_gaps(np.array(maps), usable >= 0.3 * usable.max()), 3, 0.0)


def _count(values: Array) -> float:
    level = middle(values)
    return middle(values[values > level] - level) if np.count_nonzero(values == level) > _COUNTED * values.size else 0


def flatten(values: Image, weights: Image, width: int) -> Picture | None:
    """Take the sky from a frame's values, in place. The weights may have any scale. None if hardly any is above 0."""
    step = _ROW_STEP if values.size > 1 << 19 else 1
    if not any(weights[top : top + _MESH : step].any() for top in range(0, len(weights), _MESH)):
        return None
    levels, sigmas = _meshes(values, weights, width, step)
    some = np.s_[:: len(values) // 64 | 1, : width : width // 256 | 1]
    usable = weights[some] > 0
    typical, count = middle(weights[some][usable]) ** 0.5 or 1.0, _count(values[some][usable])
    noisy = sigmas[sigmas > 0]
    usual = max(middle(noisy), 0.1 * count * typical) or typical
    sky.surface_through(levels, (_MESH, _MESH)).subtract_from(values, Box(0, 0, width, len(values)))
    # A mesh that is far quieter than the rest is mostly filled with one value.
    sigmas = np.where(sigmas > 0.3 * usual, sigmas, usual).astype(np.float32)
    return Picture(values, weights, (len(values), width), sigmas, usual / typical, count * typical / usual)
