"""A tile's true errors, and its noise image."""

import functools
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
from swarpclip.jobs.stack.combine.windows import FrameWindow, is_binary
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.kernels.combining import variances as kernels
from swarpclip.kernels.frames.weights import LONGEST_GAP, fill_gaps
from swarpclip.kernels.resampling.interpolation import RUN
from swarpclip.stacking.errors import aperture_excess, spread_noise, white_noise
from swarpclip.stacking.resample import coefficient_space, resample
from swarpclip.stacking.sky import middle
from swarpclip.workspace import work_array

_CLIPPED_SIGMA = 0.985  # What the sky meshes, which clip at 3 sigma, make of a normal distribution's sigma.
_AREA_NODES = 17


@dataclass(frozen=True)
class FrameNoise:
    """What a layer's errors need beyond the layer. Levels and variances are in its unit."""

    reader: FrameReader  # Its weights are the true inverse variances of the frame's own pixels.
    per_value: float  # The variance that a source adds to such a pixel, for each unit of its value.
    sky_left: float
    areas: Image
    excess: float
    seed: int

    @functools.cached_property
    def _weights(self) -> FrameReader:
        return replace(self.reader, interpolate=False, sky=None)

    def read_noise(self, box: Box) -> tuple[Image, Image, Box]:
        """As `FrameReader.read`, with noise for the values."""
        if self.reader.interpolate:
            box = box.grown(LONGEST_GAP + 2).overlap(Box.of_shape(self.reader.image.shape))
        noise, weight, _ = self._weights.read(box)
        white_noise(self.seed, box, weight, noise)
        if self.reader.interpolate:
            fill_gaps(noise.reshape(-1), weight.reshape(-1), noise.shape[1], box.width)
            if (mask := self.reader.read_mask(box, noise.shape)) is not None:
                weight *= mask > 0
        return noise, weight, box


def _sky_left(done: Calibration) -> float:
    """The typical sky, in counts, that stays in a frame. Its noise is in the weights already."""
    assert done.measured and done.reader  # noqa: PT018
    levels, (width, height), left = done.measured.levels, done.measured.mesh, []
    blank = np.argwhere(done.measured.blank)
    for row, column in blank[np.linspace(0, len(blank) - 1, min(len(blank), 25)).astype(int)].tolist():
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
            int.from_bytes(hashlib.sha256(f"{digest} {seen[digest]}".encode()).digest()[:8]) >> 1,
        )
    return noises


def unknown_error(unit: float) -> float:
    """What marks a pixel without data in a map of errors: the usual 1e30, unless real errors come near it."""
    return 1e30 if unit < 1e10 else math.inf


class TileErrors:
    """Gathers the variances of single pixels, and what each adds to an aperture's, in the layers' unit.

    `level` is the mean or else the sum of the layers, by the `weights`. `used` is a layer's plane of those.
    """

    def __init__(self, box: Box, noises: Sequence[FrameNoise], weights: Image, level: Array, *, mean: bool) -> None:
        self.box, self.sums = box, work_array("error sums", (4, *weights.shape[1:]))
        skies = np.array([noise.sky_left for noise in noises], float)
        kernels.start_sums(weights, skies, np.asarray(level, np.float32), mean, self.sums)

    def add_window(self, layer: Layer, noise: FrameNoise, used: Image, window: FrameWindow) -> None:
        """The window's weights are overwritten."""
        plan, patch, weights = layer.resampling, window.patch, window.weights
        if window.mask is not None and not is_binary(layer.reader.mask):
            weights *= window.mask
        across, down = plan.filter.offsets
        factor = layer.reader.weight_scale / noise.reader.weight_scale if noise.reader.weight_scale else 0
        kernels.add_variances(
            patch.x, patch.y, plan.limits, weights, (patch.window.x0, patch.window.y0), across, down,
            plan.filter.terms, noise.areas,
            np.array([factor, noise.per_value, noise.excess, plan.central_area or 0], np.float32),
            *coefficient_space(),
            work_array("error lines", (2, RUN)), used, self.sums, patch.first_in(self.box),
        )  # fmt: skip

    def add_layer(self, layer: Layer, noise: FrameNoise, used: Image, part: Box) -> None:
        """For a layer of any kind."""
        spread = spread_noise(layer.resampling, noise.reader.read, part, noise.areas, noise.excess)
        norm, source, in_pixel, in_aperture = self.sums[:, *part.within(self.box)]
        # The sign is kept, or noise would pass for source on blank sky.
        variance = np.maximum(
            spread.variance + source * noise.per_value / spread.scale, kernels.LEAST_SHARE * spread.variance
        )
        variance *= np.square(used[part.within(self.box)] * norm * spread.scale)
        in_pixel += variance * spread.in_pixel
        in_aperture += variance * spread.in_aperture

    def maps(self, wanted: Collection[str], unit: float) -> dict[str, Array]:
        """Those of rms and variance that are wanted, in the units of the stack."""
        made, kind = dict[str, Array](), np.float32 if 1e-10 < unit < 1e10 else np.float64
        if "variance" in wanted:
            made["variance"] = np.multiply(self.sums[kernels.IN_PIXEL], unit**2, dtype=kind)
        if "rms" in wanted:
            made["rms"] = np.multiply(np.sqrt(self.sums[kernels.IN_APERTURE]), unit, dtype=kind)
        for image in made.values():
            image[self.sums[kernels.NORM] == 0] = unknown_error(unit)
        return made

    def noise_image(self, layers: Sequence[Layer], noises: Mapping[int, FrameNoise], weights: Image) -> Array:
        total = np.zeros(weights.shape[1:])
        for layer, used in zip(layers, weights, strict=True):
            values, spare = work_array("resampled noise", (2, *used.shape))
            part = layer.footprint.overlap(self.box).aligned(LANES)
            if resample(layer.resampling, noises[layer.index].read_noise, part, self.box, values, spare):
                values *= np.multiply(used, self.sums[kernels.NORM], out=spare)
                total += values
        return total
