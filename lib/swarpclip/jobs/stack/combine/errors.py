"""A tile's true errors, and its noise image."""

import hashlib
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Box, Image
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.geometry.lattice import Exact
from swarpclip.jit.lanes import LANES
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.jobs.stack.calibrate.sky_weights import holds_source_noise
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.kernels.weights import LONGEST_GAP, fill_gaps
from swarpclip.stacking.errors import aperture_excess, spread_noise, white_noise
from swarpclip.stacking.resample import resample
from swarpclip.stacking.sky import middle
from swarpclip.workspace import work_array

_CLIPPED_SIGMA = 0.985  # What the sky meshes, which clip at 3 sigma, make of a normal distribution's sigma.
_AREA_NODES = 17
_LEAST_SHARE = 0.25  # Of the sky's variance. A value far below the sky takes no more than the rest away.


@dataclass(frozen=True)
class FrameNoise:
    """What a layer's errors need beyond the layer. Levels and variances are in its unit."""

    reader: FrameReader  # Its weights are the true inverse variances of the frame's own pixels.
    per_value: float  # The variance that a source adds to such a pixel, for each unit of its value.
    sky_left: float
    areas: Image
    excess: float
    seed: tuple[int, int]

    def read_noise(self, box: Box) -> tuple[Image, Image, Box]:
        """As `FrameReader.read`, with noise for the values."""
        if self.reader.interpolate:
            box = box.grown(LONGEST_GAP + 2).overlap(Box.of_shape(self.reader.image.shape))
        noise, weight, _ = replace(self.reader, interpolate=False).read(box)
        white_noise(self.seed, box, noise)
        noise *= np.divide(1, np.sqrt(weight), out=np.zeros_like(weight), where=weight > 0)
        if self.reader.interpolate:
            fill_gaps(noise.reshape(-1), weight.reshape(-1), noise.shape[1], box.width)
            if (mask := self.reader.read_mask(box, noise.shape)) is not None:
                weight *= mask > 0
        return noise, weight, box


def _sky_left(done: Calibration) -> float:
    """The typical sky, in counts, that stays in a frame. Its noise is in the weights already."""
    assert done.measured and done.reader  # noqa: PT018
    levels, (width, height), left = done.measured.levels, done.measured.mesh, []
    rows, columns = (range(0, count, -(-count // 5)) for count in levels.shape)
    for row, column in ((row, column) for row in rows for column in columns):
        x, y = column * width + width // 2, row * height + height // 2
        level = np.full((1, LANES), levels[row, column], np.float32)
        if done.reader.sky:
            x, y = min(x, done.reader.image.shape[1] - 1), min(y, done.reader.image.shape[0] - 1)
            done.reader.sky.subtract_from(level, Box(x, y, x + 1, y + 1))
        left.append(level[0, 0])
    return float(middle(np.array(left, float)))


def _sampling(plan: Plan, frame: Frame, done: Calibration, layer: Layer) -> tuple[Image, float]:
    """The last two arguments of `spread_noise`."""
    if not plan.method.resample:
        return np.ones((1, 1), np.float32), 1.0
    exact, (height, width) = Exact(plan.grid.astrometry, frame.astrometry), frame.shape
    x, y = exact.back(*np.meshgrid(np.linspace(0, width - 1, _AREA_NODES), np.linspace(0, height - 1, _AREA_NODES)))
    areas, node = exact.area(x, y), (_AREA_NODES // 2,) * 2
    areas = np.where(np.isfinite(areas) & (areas > 0), areas, done.placement.area_ratio)
    steps = exact.jacobian(x[node], y[node]) / layer.resampling.oversampling
    excess = aperture_excess(layer.resampling, steps) if np.isfinite(steps).all() else 1.0
    return areas.astype(np.float32), excess


def _true_weights(frame: Frame, done: Calibration, layer: Layer) -> FrameReader:
    assert done.reader is not None
    scale = done.reader.weight_scale / layer.reader.value_scale**2
    if not done.reader.weight:
        scale *= (done.weight_sigma / done.sigma) ** 2
    if done.map_factor != 1 or not frame.weight:
        scale *= _CLIPPED_SIGMA**2
    return replace(layer.reader, weight_scale=scale)


def frame_noises(plan: Plan, calibrations: Sequence[Calibration], layers: Sequence[Layer]) -> dict[int, FrameNoise]:
    """By the layers' indices. A frame's seed comes from its pixels, so that stacks of other frames have other noise."""
    noises, seen = {}, Counter[str]()
    for layer in layers:
        frame, done = plan.frames[layer.index], calibrations[layer.index]
        digest = done.measured.digest if done.measured else ""
        seen[digest] += 1
        noises[layer.index] = FrameNoise(
            _true_weights(frame, done, layer),
            0.0 if holds_source_noise(frame, done) else layer.inverse_gain * done.placement.area_ratio,
            _sky_left(done) * layer.reader.value_scale if done.measured else 0.0,
            *_sampling(plan, frame, done, layer),
            (int.from_bytes(hashlib.sha256(digest.encode()).digest()[:8]), seen[digest]),
        )
    return noises


def unknown_error(unit: float) -> float:
    """What marks a pixel without data in a map of errors: the usual 1e30, unless real errors come near it."""
    return 1e30 if unit < 1e10 else math.inf


def variances(
    box: Box, layers: Sequence[Layer], noises: Mapping[int, FrameNoise], shares: Image, level: Array
) -> tuple[Array, Array]:
    """Of single pixels, and what each adds to an aperture's. `level` is the mean of the layers, in their unit."""
    own, sky_left = np.zeros((2, *shares.shape[1:])), np.zeros(shares.shape[1:])
    for layer, share in zip(layers, shares, strict=True):
        sky_left += share * noises[layer.index].sky_left
    total = shares.sum(axis=0, dtype=float)
    source = np.divide(level - sky_left, total, out=np.zeros_like(total), where=total > 0)
    for layer, share in zip(layers, shares, strict=True):
        part, noise = layer.footprint.overlap(box).aligned(LANES), noises[layer.index]
        spread, here = (
            spread_noise(layer.resampling, noise.reader.read, part, noise.areas, noise.excess),
            part.within(box),
        )
        # The sign is kept, or noise would pass for source on blank sky.
        variance = np.maximum(
            spread.variance + source[here] * noise.per_value / spread.scale, _LEAST_SHARE * spread.variance
        )
        variance *= np.square(share[here] * spread.scale)
        own[0][here] += variance * spread.in_pixel
        own[1][here] += variance * spread.in_aperture
    return own[0], own[1]


def noise_image(box: Box, layers: Sequence[Layer], noises: Mapping[int, FrameNoise], shares: Image) -> Array:
    total = np.zeros(shares.shape[1:])
    for layer, share in zip(layers, shares, strict=True):
        values, weights = work_array("resampled noise", (2, *share.shape))
        part = layer.footprint.overlap(box).aligned(LANES)
        if resample(layer.resampling, noises[layer.index].read_noise, part, box, values, weights):
            total += values * share
    return total


def error_images(
    wanted: Collection[str],
    box: Box,
    layers: Sequence[Layer],
    noises: Mapping[int, FrameNoise],
    shares: Image,
    level: Array,
    unit: float,
) -> dict[str, Array]:
    """Those of rms, variance and noise that are wanted, in the units of the stack."""
    made, empty = dict[str, Array](), ~shares.any(axis=0)
    if "rms" in wanted or "variance" in wanted:
        pixel, aperture = variances(box, layers, noises, shares, level)
        made |= {"variance": pixel * unit**2, "rms": np.sqrt(aperture) * unit}
        for image in made.values():
            image[empty] = unknown_error(unit)
    if "noise" in wanted:
        made["noise"] = noise_image(box, layers, noises, shares) * unit
    return {key: image for key, image in made.items() if key in wanted}
