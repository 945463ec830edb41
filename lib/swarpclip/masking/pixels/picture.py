"""A frame's own pixels, less their sky, with the noise of each."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.kernels.masking import pictures as kernels
from swarpclip.kernels.masking.pictures import MESH
from swarpclip.masking.maps import middle
from swarpclip.masking.pixels.stores import NEAR, BlockStore
from swarpclip.stacking import fine_noise, sky
from swarpclip.workspace import work_array

AROUND = np.array([[1, 1, 0, -1, -1, -1, 0, 1], [0, 1, 1, 1, 0, -1, -1, -1]])[..., None]  # The neighbours' dx and dy,
BESIDE = AROUND[:, ::2]  # and those of the four nearest.
_ROW_STEP = 5  # A mesh is measured in every fifth row; an even step could alias a pattern.
_SAMPLES = 200_000
_COUNTED = 0.3  # The share of equal pixels from which a sky is taken to consist of single counts.


@dataclass(frozen=True)
class Picture:
    """`sigmas` is value x sqrt(weight) by mesh, and `saturated` the x and y of the pixels at the frame's ceiling.

    What the methods return is in multiples of `unit`, the typical noise in counts, and so is `count`: the step of a
    sky that consists of single counts, or else 0.
    """

    store: BlockStore
    sigmas: Image
    unit: float
    count: float
    saturated: Integers

    @property
    def shape(self) -> tuple[int, int]:
        return self.store.shape

    def at(self, x: Integers, y: Integers, unit: float = 0.0) -> tuple[Image, Image]:
        """The light and the noise of any pixels, in another `unit` if given; NaN for bad ones, and off the frame."""
        store, points = self.store, np.empty((2, *np.broadcast(x, y).shape), np.int64)
        points[0], points[1], out = x, y, np.empty(points.shape, np.float32)
        store.fetch(x, y)
        kernels.pick(
            store.values, store.weights, store.blocks, (*store.shape, store.pitch), self.sigmas,
            1 / (unit or self.unit), points.reshape(2, -1), out.reshape(2, -1),
        )  # fmt: skip
        return out[0], out[1]

    def roughness(self, x: Integers, y: Integers) -> Image:
        """What is left of pixels by a filter that passes a hit whole, and next to nothing of a well-sampled star."""
        store, out = self.store, np.empty(len(x), np.float32)
        store.fetch(x, y, NEAR)
        kernels.roughness(store.values, store.blocks, (*store.shape, store.pitch), np.array([x, y], np.int64), out)
        return out / np.float32(self.unit)

    def excess_noise(self, x: Integers, y: Integers) -> Image:
        """The factor, at least 1, by which pixels are noisier than their weights and the rest of the frame suggest."""
        factors = np.maximum(self.sigmas / np.float32(1.05 * middle(self.sigmas.ravel())), 1)
        return factors.take(y // MESH * factors.shape[1] + x // MESH)

    def some_rows(self) -> tuple[Integers, Image]:
        """Enough rows to show the tails of the noise, and their pixels in sigma."""
        rows = np.arange(0, self.shape[0], self.store.size // _SAMPLES | 1)
        values, weights = self.store.chosen_rows(rows)
        sigmas = self.sigmas[rows // MESH].repeat(MESH, axis=1)[:, : self.shape[1]]
        return rows, (values * np.sqrt(weights))[:, : self.shape[1]] / sigmas

    def beyond(self, above: float, below: float) -> tuple[Integers, Integers]:
        """The x and y of the pixels that are further than so many sigma from the sky."""
        found = []
        for box in self.store.strips():
            values, weights = self.store.rows(box.y0, box.y1)
            places = work_array("exceeding", (values.size,), np.int64)
            count = kernels.exceeding(
                values, weights, self.sigmas[box.y0 // MESH :], float(above), -float(below), places
            )
            found.append(places[:count] + box.y0 * values.shape[1])
        y, x = np.divmod(np.concatenate(found), values.shape[1])
        self.store.fetch(x, y)
        return x, y


def spikes(centre: Array, beside: Array) -> Array:
    """How far pixels stand above the mean of their two neighbours along each axis, from the four BESIDE them."""
    return centre - (beside[:2] + beside[2:]) / 2


def _meshes(values: Image, weights: Image, width: int, step: int) -> Doubles:
    """Maps of the usable pixels, the sky level, and the scatter of (value - level) x sqrt(weight)."""
    count, pitch = -(-len(values) // MESH), -(-width // MESH) * MESH
    side_by_side = np.zeros((2, -(-MESH // step), count, pitch), np.float32)  # One row of meshes takes one call.
    for number in range(count):
        for plane, source in zip(side_by_side, (values, weights), strict=True):
            rows = source[number * MESH : (number + 1) * MESH : step, :width]
            plane[: len(rows), number, :width] = rows
    some, weighed = side_by_side.reshape(2, -1, count * pitch)
    usable, level, sigma, _ = sky.measure_row(some, weighed, count * pitch, MESH).T
    totals = weighed.sum(axis=0).reshape(-1, MESH).sum(axis=1)
    return np.reshape([usable, level, sigma * np.sqrt(totals / np.maximum(usable, 1))], (3, count, -1))


def _of_bends(store: BlockStore, step: int) -> Doubles:
    """The scatter of each mesh's `fine_noise.bends`."""
    width = store.shape[1]
    bent = (fine_noise.bends(*store.rows(box.y0, box.y1), width) for box in store.strips())
    usable, _, sigmas = np.concatenate([_meshes(*planes, width, step) for planes in bent], axis=1)
    return sky.mended(sigmas[None], usable)[0]


def _count(values: Array) -> float:
    level = middle(values)
    return middle(values[values > level] - level) if np.count_nonzero(values == level) > _COUNTED * values.size else 0


def flatten(store: BlockStore, ceiling: float = math.inf) -> Picture | None:
    """Take the sky from a frame's values. The weights may have any scale. None if hardly any is above 0."""
    (height, width), step = store.shape, _ROW_STEP if store.size > 1 << 19 else 1
    meshes, samples, saturated, stride = [], [], [np.empty((2, 0), int)], height // 64 | 1
    for top, values, weights in store.scan():
        meshes.append(_meshes(values, weights, width, step))
        some = np.s_[-top % stride :: stride, : width : width // 256 | 1]
        samples.append(np.array([values[some], weights[some]]))
        if ceiling < math.inf and values.max() >= ceiling:
            y, x = np.divmod(np.flatnonzero(values[:, :width] >= ceiling), width)
            saturated.append(np.array([x, y + top]))
    usable, *maps = np.concatenate(meshes, axis=1)
    if not usable.any():
        return None
    levels, sigmas = sky.mended(np.array(maps), usable)
    values, weights = np.concatenate(samples, axis=1)
    typical, count = middle(weights[weights > 0]) ** 0.5 or 1.0, _count(values[weights > 0])
    if fine_noise.is_steep(levels, middle(sigmas.ravel()) / typical):
        sigmas = fine_noise.without_light(sigmas, _of_bends(store, step))
    usual = max(middle(sigmas[sigmas > 0]), 0.1 * count * typical) or typical
    store.subtract(sky.surface_through(levels, (MESH, MESH)))
    # A mesh that is far quieter than the rest is mostly filled with one value.
    sigmas = np.where(sigmas > 0.3 * usual, sigmas, usual).astype(np.float32)
    return Picture(store, sigmas, usual / typical, count * typical / usual, np.hstack(saturated))
