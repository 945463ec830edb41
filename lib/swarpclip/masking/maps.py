"""A frame's binned maps, and the image operations that the detectors share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.kernels import maps as kernels
from swarpclip.workspace import work_array

ECHO_DEPTH = 12  # Among more frames, one frame's artifact barely shows in the others.
_SAMPLES = 30_000


@dataclass(frozen=True)
class Maps:
    """What the table knows about a frame, in bins. Brightness is in units of the frame's sky noise per pixel."""

    residual: Image  # From the other frames, in units of a bin's nominal noise.
    valid: Mask
    level: Image  # The mean and the peak of the median stack.
    peak: Image
    spread: Image  # The most that two frames differ from it at one pixel.
    depth: Array
    shot: float  # Variance that a unit of brightness adds.
    saturation: float  # The lowest of any frame here.
    rivals: Callable[[Integers, Integers], Image]  # The other frames' residuals at (rows, columns); NaN for none.


@dataclass(frozen=True)
class Field:
    """The residuals to search, with unit noise. `weight` is 0 to 1; it is lowered in place as artifacts are found."""

    residual: Image
    weight: Image
    allowance: Image  # How much of the residual real sources may account for.
    sky_doubt: Image  # And how much the sky models may.
    sigma: float  # A residual of 1, in units of the sky noise per pixel.


def gaussian(sigma: float) -> Image:
    taps = np.exp(-0.5 * (np.arange(-math.ceil(2.5 * sigma), math.ceil(2.5 * sigma) + 1) / sigma) ** 2)
    return (taps / taps.sum()).astype(np.float32)


def smooth(image: Array, taps: Image) -> Image:
    source, out = work_array("to smooth", image.shape), np.empty(image.size + kernels.BLOCK, np.float32)
    source[:], smoothed = image, out[: image.size].reshape(image.shape)
    kernels.smooth(source, taps, np.zeros(image.shape[1] + taps.size + kernels.BLOCK, np.float32), smoothed)
    return smoothed


def widen(image: Array, reach: int = 1, pick: np.ufunc = np.maximum) -> Array:
    """The largest value within `reach` bins along each axis, or whichever `pick` prefers."""
    done = 0
    while done < reach:
        step = min(done + 1, reach - done)
        for later, earlier in ((np.s_[step:], np.s_[:-step]), (np.s_[:, step:], np.s_[:, :-step])):
            wider = image.copy()
            pick(wider[later], image[earlier], out=wider[later])
            pick(wider[earlier], image[later], out=wider[earlier])
            image = wider
        done += step
    return image


def sample(image: Array, usable: Mask) -> Array:
    """An even selection of the usable values, enough for statistics."""
    step = int(math.sqrt(image.size / _SAMPLES)) | 1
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

    def rivals(rows: Integers, columns: Integers) -> Image:
        return maps.rivals(rows * count + count // 2, columns * count + count // 2)

    if count == 1:
        return maps
    valid, covered = (blocks(each.astype(np.float32), np.add) for each in (maps.valid, maps.depth > 0))
    residual: Array = blocks(maps.residual, np.add) / np.sqrt(np.maximum(valid, 1)) / count
    level: Array = blocks(maps.level, np.add) / np.maximum(covered, 1)
    peak, spread, depth = (blocks(each, np.maximum) for each in (maps.peak, maps.spread, maps.depth))
    return Maps(residual, valid > 0, level, peak, spread, depth, maps.shot, maps.saturation, rivals)


def is_echo(maps: Maps, weight: Image, rows: Integers, columns: Integers) -> bool:
    """Whether most frames share the residual in these bins, so that it mirrors an artifact in yet another frame."""
    usable = np.flatnonzero(weight[rows, columns] >= 0.8 * middle(weight[rows, columns]))
    usable = usable[:: usable.size // 4000 + 1]
    rows, columns = rows[usable], columns[usable]
    if not 2 < middle(maps.depth[rows, columns]) <= ECHO_DEPTH:
        return False
    residuals = np.clip(np.vstack([maps.residual[rows, columns], maps.rivals(rows, columns)]), -8, 8)
    seen = np.isfinite(residuals).sum(axis=1)
    means = (np.nansum(residuals, axis=1) / np.maximum(seen, 1))[2 * seen >= rows.size]
    ordered = np.sort(means)
    shared = (ordered[(means.size - 1) // 2] + ordered[means.size // 2]) / 2
    return bool((means[0] - shared) * means[0] < 0.5 * means[0] ** 2)
