"""A frame's binned maps, and the image operations that the detectors share."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.jit.lanes import LANES
from swarpclip.kernels.masking import maps as kernels

ECHO_DEPTH = 12  # Among more frames, one frame's artifact barely shows in the others.
DOUBT_STEP = 4
_SAMPLES = 30_000


class Rivals(NamedTuple):
    """The other frames' residuals in some bins, NaN where they have none, and each one's noise over this frame's."""

    residuals: Image
    noises: Image


@dataclass(frozen=True)
class Maps:
    """What the table knows about a frame, in bins. Brightness is in units of the frame's sky noise per pixel."""

    residual: Image  # From the other frames, in units of a bin's nominal noise.
    valid: Mask
    # Reads LEVEL or PEAK, the mean and the peak of the median stack, or SPREAD, the most that two frames differ from
    # it at one pixel. Each is needed only briefly.
    scene: Callable[[str], Image]
    depth: Array
    shot: float  # Variance that a unit of brightness adds.
    saturation: float  # The lowest of any frame here.
    rivals: Callable[[Integers, Integers], Rivals]  # At (rows, columns).


@dataclass(frozen=True)
class Field:
    """The residuals to search, with unit noise. `weight` is 0 to 1; it is lowered in place as artifacts are found."""

    residual: Image
    weight: Image
    allowance: Image  # How much of the residual real sources may account for.
    sky_doubt: Image  # And how much the sky models may, in squares of DOUBT_STEP bins.
    sigma: float  # A residual of 1, in units of the sky noise per pixel.

    def doubt_at(self, rows: Integers, columns: Integers) -> Image:
        return self.sky_doubt[rows // DOUBT_STEP, columns // DOUBT_STEP]


def no_doubt(shape: tuple[int, ...]) -> Image:
    """The `Field.sky_doubt` of a sky that is known."""
    return np.zeros([size // DOUBT_STEP + 1 for size in shape], np.float32)


@functools.lru_cache(maxsize=64)
def gaussian(sigma: float) -> Image:
    taps = np.exp(-0.5 * (np.arange(-math.ceil(2.5 * sigma), math.ceil(2.5 * sigma) + 1) / sigma) ** 2)
    return (taps / taps.sum()).astype(np.float32)


def smooth(image: Array, taps: Image) -> Image:
    height, width = image.shape
    if width < kernels.BLOCK:
        wider = np.zeros((height, kernels.BLOCK), np.float32)
        wider[:, :width] = image
        return smooth(wider, taps)[:, :width].copy()
    out = np.empty(image.shape, np.float32)
    kernels.smooth(np.ascontiguousarray(image, np.float32), taps, np.zeros(width + taps.size, np.float32), out)
    return out


def widen(image: Array, reach: int = 1, *, least: bool = False) -> Array:
    """The largest or `least` value within `reach` bins along each axis, of booleans or else as float32."""
    source = np.ascontiguousarray(image).view(np.uint8) if image.dtype == bool else np.ascontiguousarray(image, "f4")
    out = np.empty_like(source)
    if out.size:
        kernels.widen(source, reach, least, np.empty(image.shape[1] + 2 * reach, out.dtype), out)
    return out.view(bool) if image.dtype == bool else out


def turned(image: Image) -> Image:
    """The transpose, in rows of its own."""
    if min(image.shape) < LANES:
        return image.T.copy()
    out = np.empty(image.shape[::-1], np.float32)
    kernels.turn(image, out)
    return out


def sample_step(size: int) -> int:
    """Along each axis of an image of this size."""
    return int(math.sqrt(size / _SAMPLES)) | 1


def sample(image: Array, usable: Mask) -> Array:
    """An even selection of the usable values, enough for statistics."""
    step = sample_step(image.size)
    return image[::step, ::step][usable[::step, ::step]]


def middle(values: Array) -> float:
    """The median (the upper one of an even number); 0 of nothing."""
    return float(np.partition(values, values.size // 2)[values.size // 2]) if values.size else 0.0


def middles(values: Array) -> Array:
    """The same for each entry along the first axis, leaving out NaN."""
    ordered = np.sort(values.reshape(len(values), math.prod(values.shape[1:])), axis=1)
    return ordered[np.arange(len(values)), np.count_nonzero(ordered == ordered, axis=1) // 2]


def scatter(values: Array) -> float:
    """The standard deviation about 0 of the Gaussian bulk of some values."""
    sizes = np.abs(values)
    sigma = 1.4826 * middle(sizes)
    for _ in range(3):
        bulk = sizes[sizes <= 2.5 * sigma]
        sigma = math.sqrt(np.square(bulk).mean(dtype=float)) / 0.9546 if bulk.size else 0.0
    return sigma


def joined(maps: Maps, count: int) -> Maps:
    """The maps in bins of `count` x `count` of their own, whose noise is so correlated that a mean has as much."""

    def blocks(image: Array, pick: np.ufunc) -> Array:
        image = pick.reduceat(image, range(0, image.shape[1], count), axis=1)
        return pick.reduceat(image, range(0, image.shape[0], count), axis=0)

    def rivals(rows: Integers, columns: Integers) -> Rivals:
        return maps.rivals(rows * count + count // 2, columns * count + count // 2)

    def scene(name: str) -> Image:
        if name != "LEVEL":
            return blocks(maps.scene(name), np.maximum)
        covered = blocks((maps.depth > 0).astype(np.float32), np.add)
        return np.divide(blocks(maps.scene(name), np.add), np.maximum(covered, 1))

    if count == 1:
        return maps
    valid = blocks(maps.valid.astype(np.float32), np.add)
    residual: Array = blocks(maps.residual, np.add) / np.sqrt(np.maximum(valid, 1)) / count
    return Maps(residual, valid > 0, scene, blocks(maps.depth, np.maximum), maps.shot, maps.saturation, rivals)


def is_echo(maps: Maps, weight: Image, rows: Integers, columns: Integers) -> bool:
    """Whether most frames share the residual in these bins, so that it mirrors an artifact in yet another frame."""
    usable = np.flatnonzero(weight[rows, columns] >= 0.8 * middle(weight[rows, columns]))
    usable = usable[:: usable.size // 4000 + 1]
    rows, columns = rows[usable], columns[usable]
    if not 2 < middle(maps.depth[rows, columns]) <= ECHO_DEPTH:
        return False
    others = maps.rivals(rows, columns)
    noises = np.append(1, others.noises).clip(1e-6)
    residuals = np.vstack([maps.residual[rows, columns], others.residuals]).clip(-8, 8)
    seen = np.isfinite(residuals).sum(axis=1)
    means, weights = (each[2 * seen >= rows.size] for each in (np.nansum(residuals, axis=1) / seen.clip(1), noises**-2))
    # Short exposures cannot show an echo. No frame counts for more than the second deepest, so none decides alone.
    order = np.argsort(means)
    weights = np.minimum(weights, np.sort(weights)[-2:][0])[order]
    shared = np.interp(weights.sum() / 2, weights.cumsum() - weights / 2, means[order])
    return bool((means[0] - shared) * means[0] < 0.5 * means[0] ** 2)
