"""A frame's PSF on the grid of a stack. The stack's PSF is the weighted mean of these.

That holds where the weights do not depend on the signal (section 5.1 of the paper). Positions count from 0.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Box, Doubles, Image
from swarpclip.geometry.lattice import Exact, Lattice, shift_map
from swarpclip.jit.lanes import whole_lanes
from swarpclip.psf.model import PsfModel, sinc_interpolator
from swarpclip.psf.profile import fwhm
from swarpclip.stacking.drizzle import Drops, with_neighbours
from swarpclip.stacking.footprints import kernel_shape
from swarpclip.stacking.resample import Filter, Resampling, resample
from swarpclip.workspace import work_array

_KAISER = Filter((8, 8), (True, True))
_MARGIN = 6  # Pixels around a model, for the kernels that it goes through.
_FINE = 0.5  # Pixels. The step at which a model is turned.
_PHASES = 16
_ACROSS, _SHARES = (values / 2 for values in np.polynomial.legendre.leggauss(4))  # Quadrature over a unit pixel.

# Values and weights of a small frame, from its columns and rows.
Painter = Callable[[Doubles, Doubles], tuple[Doubles, Doubles | float]]


def _affine(side: int, counts: tuple[int, int], steps: Doubles, centre: Doubles) -> Lattice:
    """The map that takes the middle of a square stamp, with `counts` samples to a pixel, to `centre`."""
    lattice = shift_map(with_neighbours(Box(0, 0, side, side).divided(*counts)), 0, 0)
    offsets = (lattice.nodes + 0.5) / np.reshape(counts, (2, 1, 1)) - side / 2
    return replace(lattice, nodes=np.tensordot(steps, offsets, 1) + centre[:, None, None])


def _resampled(plan: Resampling, side: int, paint: Painter) -> Doubles:
    """The values and weights of a square stamp."""

    def read(window: Box) -> tuple[Image, Image, Box]:
        values, weights = work_array("model pixels", (2, window.height, whole_lanes(window.width)))
        values[:], weights[:] = paint(
            window.x0 + np.arange(values.shape[1], dtype=float), np.arange(window.y0, window.y1, dtype=float)
        )
        return values, weights, window

    box, out = Box(0, 0, side, side), np.zeros((2, side, whole_lanes(side)), np.float32)
    resample(plan, read, box, box, out[0], out[1])
    return out[:, :, :side].astype(float)


def _blur(size: int, step: float, places: Doubles, kernel: tuple[Doubles, Doubles]) -> Doubles:
    """The matrix that takes samples, `step` apart, to their means at the `kernel`'s offsets from these places."""
    return np.sum([share * sinc_interpolator(size, step, places + at) for at, share in zip(*kernel, strict=True)], 0)


@dataclass(frozen=True)
class FramePsf:
    """A frame's model, in its own 1-based pixels, and the way of those pixels to the grid."""

    model: PsfModel
    exact: Exact  # From the grid to the frame.
    shape: tuple[int, int]
    filter: Filter
    oversampling: tuple[int, int]
    pixfrac: float | None = None  # If it is drizzled.

    def _local(self, x: int, y: int) -> tuple[Doubles, Doubles, Doubles]:
        """An output pixel's place on the frame, its Jacobian, and the model there as flux per output pixel."""
        place, steps = self.exact.at(np.array(float(x)), np.array(float(y))), self.exact.jacobian(x, y)
        image = self.model.at(*place + 1)
        return place, steps, image * abs(np.linalg.det(steps)) / (image.sum() * self.model.sampling**2)

    def extent(self, x: int, y: int) -> tuple[float, float]:
        """Its least FWHM and the largest radius of its model near an output pixel, in output pixels."""
        _, steps, image = self._local(x, y)
        longest, shortest = np.linalg.svd(steps / self.model.sampling, compute_uv=False).tolist()
        return fwhm(image) / longest, (max(image.shape) // 2) / shortest

    def stamp(self, x: int, y: int, radius: int, offset: Sequence[float], *, edges: bool = True) -> Doubles:
        """The output pixels around (x, y) for a star of unit flux at an offset from it, and their relative weights.

        The star is drawn on the frame's pixels, and those are resampled as the frame was.
        """
        (place, steps, image), side = self._local(x, y), 2 * radius + 1
        half = math.ceil(np.abs(steps).sum(axis=1).max() * (radius + 2)) + 2 * _MARGIN
        corner, star = np.floor(place) - half, place + steps @ offset

        def paint(columns: Doubles, rows: Doubles) -> tuple[Doubles, Doubles | float]:
            columns, rows = columns + corner[0], rows + corner[1]
            across = sinc_interpolator(image.shape[1], self.model.sampling, columns - star[0])
            down = sinc_interpolator(image.shape[0], self.model.sampling, rows - star[1])
            inside = np.outer((rows >= 0) & (rows < self.shape[0]), (columns >= 0) & (columns < self.shape[1]))
            return down @ image @ across.T, inside.astype(float) if edges else 1.0

        mapping = _affine(side, self.oversampling, steps, place - corner)
        drops = Drops(self.pixfrac, abs(np.linalg.det(steps))) if self.pixfrac else None
        plan = Resampling(mapping, (2 * half + 2, 2 * half + 2), self.filter, self.oversampling, None, drops)
        return _resampled(plan, side, paint)

    def at_its_phase(self, places: Sequence[Sequence[int]], radius: int, count: int) -> Doubles:
        """At each output pixel, an image with `count` samples to a pixel: the star moves, and the pixels stay."""
        offsets, side = [(-i / count, -j / count) for j in range(count) for i in range(count)], 2 * radius + 1
        stamps = [[self.stamp(x, y, radius, offset, edges=False)[0] for offset in offsets] for x, y in places]
        woven = np.reshape(stamps, (-1, count, count, side, side)).transpose(0, 3, 1, 4, 2)
        return woven.reshape(-1, side * count, side * count)[:, : 2 * radius * count + 1, : 2 * radius * count + 1]

    def over_phases(self, places: Sequence[Sequence[int]], radius: int, count: int) -> Doubles:
        """The mean of those images over all phases: the model under the kernel, then under an output pixel."""
        step, (height, width) = min(self.model.sampling, _FINE), self.model.planes.shape[1:]
        half = math.ceil((self.model.sampling * max(height, width) / 2 + _MARGIN) / step)
        fine, samples = np.arange(-half, half + 1) * step, np.arange(-radius * count, radius * count + 1) / count
        before, after, axes = (
            [],
            [],
            list(zip((width, height), self.oversampling, self.filter.taps, self.filter.kaiser, strict=True)),
        )
        for axis, (size, parts, *_) in enumerate(axes[:1] if axes[0] == axes[1] else axes):
            kernel = (_ACROSS * self.pixfrac, _SHARES) if self.pixfrac else kernel_shape(self.filter, axis, _PHASES)
            pixel = (
                (_ACROSS, _SHARES) if self.pixfrac else ((np.arange(parts) + 0.5) / parts - 0.5, np.ones(parts) / parts)
            )
            before.append(_blur(size, self.model.sampling, fine, kernel))
            after.append(_blur(len(samples), 1 / count, samples, pixel))

        def paint(image: Doubles, columns: Doubles, rows: Doubles) -> tuple[Doubles, float]:
            return image.take(rows.astype(int), 0).take(columns.astype(int), 1, mode="clip"), 1.0

        images = []
        for x, y in places:
            _, steps, image = self._local(x, y)
            mapping = _affine(len(samples), (1, 1), steps / (step * count), np.array([half, half], float))
            blurred = functools.partial(paint, before[-1] @ image @ before[0].T)
            turned = _resampled(Resampling(mapping, (len(fine), len(fine)), _KAISER), len(samples), blurred)[0]
            images.append(after[-1] @ turned @ after[0].T)
        return np.array(images)
