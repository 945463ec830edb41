"""The noise of a resampled frame.

A resampled value is the sum of k_j f_j over the frame's pixels, so its variance is the sum of k_j^2 s_j^2. Neighbours
share pixels, so the variance of a sum over an aperture is not the sum of theirs: it is that of the frame's own pixels
in the aperture.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Box, Doubles, Image
from swarpclip.geometry.lattice import fill_areas
from swarpclip.jit.lanes import whole_lanes
from swarpclip.kernels.combining import footprints as kernels
from swarpclip.kernels.combining.white_noise import STRIPS, draw_noise
from swarpclip.kernels.frames.weights import least_in_footprint
from swarpclip.stacking.footprints import coefficients, drizzled, drop_patches, kernel_shape, origin_of, patches
from swarpclip.stacking.resample import Filter, Reader, Resampling
from swarpclip.stacking.sky import middle

_LAG_STEPS = 32  # To a pixel, in the kernel's autocorrelation.
_DENSE = 0.25  # Pixels between samples, below which closer ones change nothing.
_APERTURE = 8  # Frame pixels, or half output pixels if those are larger: the radius whose error is exact.
_TAIL = 3.6541528853610088  # Sigma. From here 256 strips of equal area just cover the normal density.


@functools.cache
def _autocorrelation(kernel: Filter, axis: int) -> tuple[Doubles, Doubles]:
    """Lags in pixels, and the covariance at them of interpolated white noise, as a mean over phases."""
    shape = kernel_shape(kernel, axis, _LAG_STEPS)[1]
    return np.arange(-len(shape), len(shape) + 1) / _LAG_STEPS, np.pad(
        np.correlate(shape, shape, "full"), 1
    ) * _LAG_STEPS


def _drop_covariances(pixfrac: float, steps: Doubles) -> tuple[Doubles, Doubles]:
    """Lags between output pixels, and how often two points of one drop lie that far apart."""
    line = np.linspace(-1, 1, 33)
    apart = np.linalg.solve(steps, pixfrac * np.reshape(np.meshgrid(line, line), (2, -1)))
    lags = np.floor(apart)[:, None] + np.array([[0, 1, 0, 1], [0, 0, 1, 1]])[..., None]
    odds = (1 - np.abs(lags - apart[:, None])).prod(axis=0) * np.outer(1 - np.abs(line), 1 - np.abs(line)).ravel()
    return steps @ lags.reshape(2, -1), odds.ravel() / odds.sum()


def _kernel_covariances(kernel: Filter, steps: Doubles) -> tuple[Doubles, Doubles]:
    """Lags between samples, and their covariances times a sample's area."""
    steps = steps * max(_DENSE / np.linalg.norm(steps, 2), 1)
    reach = min(int(1.5 * max(kernel.taps) / np.linalg.norm(steps, -2)) + 1, 200)
    dx, dy = lags = steps @ np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    covariances = np.interp(dx, *_autocorrelation(kernel, 0)) * np.interp(dy, *_autocorrelation(kernel, 1))
    return lags, covariances * abs(np.linalg.det(steps))


def aperture_excess(plan: Resampling, steps: Doubles) -> float:
    """The variance of a typical aperture over that of the frame's pixels in it; `steps` takes samples to those pixels.

    It is the sum of a sample's covariances, each by the chance that the other sample is in the aperture too. It rises
    where some pixels count more often than others, and falls as the kernel spreads noise over the aperture's rim.
    """
    lags, covariances = (
        _drop_covariances(plan.drops.pixfrac, steps) if plan.drops else _kernel_covariances(plan.filter, steps)
    )
    radius = _APERTURE * max(np.linalg.norm(steps, 2) * max(plan.oversampling) / 2, 1)
    return float(covariances @ (1 - 2 * np.hypot(*lags) / (np.pi * radius)))


@dataclass(frozen=True)
class SpreadNoise:
    """How a frame's noise reaches output pixels. All are 0 where it has no data.

    `variance` is that of the frame's own pixels there. Times `in_pixel` it is that of one output pixel, and times
    `in_aperture` what that pixel adds to the variance of an aperture. `scale` is the variable correction for area.
    """

    variance: Image
    in_pixel: Image
    in_aperture: Image
    scale: Image | float


def _spread_by_drops(plan: Resampling, read: Reader, box: Box, excess: float) -> SpreadNoise:
    """A drop lies whole in an aperture, so each output pixel bears the share of its variance that it holds of it."""
    assert plan.drops is not None
    variance, in_pixel, in_aperture = np.zeros((3, *box.shape), np.float32)
    for patch in drop_patches(plan, box):
        _, weight, held = read(patch[2])
        weight, here = weight[patch[2].within(held)], patch[0].within(box)
        good = weight > 0
        own = np.divide(1, weight, out=np.zeros_like(weight), where=good)
        (weighted, area), (squares, _) = (drizzled(plan, patch, image, good, squared=True) for image in (own, good))
        seen = (area > 0) & (squares > 0)
        np.divide(weighted, squares, out=variance[here], where=seen)
        np.divide(squares, area, out=in_pixel[here], where=seen)
        np.divide(excess * plan.drops.pixfrac**2, area, out=in_aperture[here], where=seen)
    if not plan.central_area:
        return SpreadNoise(variance, in_pixel, in_aperture, 1.0)
    areas = np.empty((box.height, whole_lanes(box.width)))
    fill_areas(plan.mapping, box, areas)
    scale = (areas[:, : box.width] / plan.central_area).astype(np.float32)
    return SpreadNoise(variance, in_pixel, in_aperture, np.where(scale > 0, scale, 1))


def spread_noise(plan: Resampling, read: Reader, box: Box, areas: Image, excess: float) -> SpreadNoise:
    """For a box of output pixels. `areas` is a coarse map, over the frame, of an output pixel's area in its pixels."""
    if plan.drops:
        return _spread_by_drops(plan, read, box, excess)
    sums, samples = np.zeros((4, *box.shape), np.float32), plan.oversampling[0] * plan.oversampling[1]
    for patch in patches(plan, box, plan.limits):
        _, weight, held = read(patch.window)
        variance, shares = np.zeros((2, len(weight) + 1, weight.shape[1]), np.float32)
        np.divide(1, weight, out=variance[:-1], where=weight > 0)
        least_in_footprint(weight, *plan.filter.offsets)
        out = np.zeros((4, *patch.box.shape), np.float32)
        kernels.sum_variances(
            patch.x, patch.y, plan.limits, origin_of(plan.filter), (held.x0, held.y0), plan.oversampling,
            plan.filter.taps[1], coefficients(plan.filter), variance, weight, areas, shares,
            np.empty(samples, np.int64), out,
        )  # fmt: skip
        sums[:, *patch.box.within(box)] = out
    weighted, squares, area, count = sums
    seen = count > 0
    # A pixel that lacks some of its samples still stands for its whole area.
    in_aperture = np.divide(excess * samples, area * count, out=np.zeros_like(area), where=seen)
    scale = np.where(seen, area / (plan.central_area * samples), 1) if plan.central_area else 1.0
    return SpreadNoise(np.divide(weighted, squares, out=weighted, where=seen), squares, in_aperture, scale)


@functools.cache
def _strip_edges() -> Doubles:
    """The lowest strip is widened so that it has the tail's area too."""
    density = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * density + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / density, _TAIL]
    while len(edges) < STRIPS:
        density += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(density)))
    return np.array([*edges, 0])


def white_noise(seed: int, box: Box, weights: Image, out: Image) -> None:
    """Normal noise for a box with these weights. In units of its sigma it depends on the seed and the pixel alone."""
    draw_noise(seed, (box.x0, box.y0), _strip_edges(), weights, out)


def _without_slopes(steps: Doubles) -> Doubles:
    """Flat, and less the median of each square of 16 x 16, which is the slope of a nebula."""
    rows, columns = (count // 16 for count in steps.shape)
    if not rows * columns:
        return steps.ravel()
    squares = steps[: 16 * rows, : 16 * columns].reshape(rows, 16, columns, 16).swapaxes(1, 2).reshape(-1, 256)
    return (squares - middle(np.nan_to_num(squares))[:, None]).ravel()


def neighbour_correlation(values: Image, weights: Image) -> float:
    """Of the noise in adjacent pixels, less what chance allows; 0 for too few pixels.

    It compares differences over one pixel with those over three, to which a sky and wide sources add little.
    """
    scaled, spreads = np.where(weights > 0, values.astype(float), np.nan), []
    for lag in (1, 3):
        turns = (scaled, weights), (scaled.T, weights.T)
        steps = np.concatenate([_without_slopes((a[lag:] - a[:-lag]) * np.sqrt(w[lag:])) for a, w in turns])
        squares = np.square(steps[np.isfinite(steps)])
        for _ in range(6):
            squares = squares[squares <= 9 * squares.mean()] if squares.size else squares
        if not squares.any():
            return 0.0
        spreads.append(float(squares.mean()))
    return 1 - spreads[0] / spreads[1] - 6 / math.sqrt(squares.size)
