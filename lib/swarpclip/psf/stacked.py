"""The PSF of a stack: the weighted mean of the frames' PSFs, each resampled as the frame itself was.

That holds where the weights do not depend on the signal (section 5.1 of the paper). Positions count from 0.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Box, Doubles, Image
from swarpclip.geometry.lattice import Exact, shift_map
from swarpclip.jit.lanes import whole_lanes
from swarpclip.psf.model import PsfModel, Variable, exponents, sinc_interpolator
from swarpclip.psf.profile import fwhm
from swarpclip.stacking.drizzle import Drops, with_neighbours
from swarpclip.stacking.resample import Filter, Resampling, resample
from swarpclip.workspace import work_array

# Readers of PSFEx models interpolate with Lanczos-3, which at this many samples to the FWHM costs 0.04% in size.
_SAMPLES_PER_FWHM = 14
_MOST_SAMPLES = 511  # A side.
_NODES = 4  # A side. Over one frame its resampled PSF is smooth, and is interpolated between so many.
_DEGREE = 4
_PLACES_PER_TERM = 20
# Cauchy weights, which halve at so many times the median miss in size, but at no less than the second figure.
_OUTLYING, _SMOOTH, _ROUNDS = 3.5, 0.001, 8
_FINEST_DROP = 0.2  # Pixels. Smaller drops would change a PSF by under 0.2% more, and take long.


@dataclass(frozen=True)
class FramePsf:
    """A frame's model, in its own 1-based pixels, and the way of those pixels to the grid."""

    model: PsfModel
    exact: Exact  # From the grid to the frame.
    shape: tuple[int, int] | None  # None for a frame without edges.
    filter: Filter
    oversampling: tuple[int, int]
    pixfrac: float | None = None  # If it is drizzled.

    def _local(self, x: int, y: int) -> tuple[Doubles, Doubles]:
        return self.exact.at(np.array(float(x)), np.array(float(y))), self.exact.jacobian(x, y)

    def extent(self, x: int, y: int) -> tuple[float, float]:
        """Its FWHM and the radius of its model near an output pixel, in output pixels."""
        place, steps = self._local(x, y)
        step = self.model.sampling / math.sqrt(abs(np.linalg.det(steps)))
        return step * fwhm(self.model.at(*place + 1)), step * (max(self.model.planes.shape[1:]) // 2)

    def _patch(self, phase: Doubles, steps: Doubles, radius: int) -> tuple[Resampling, Doubles]:
        """A small frame under a stamp, whose middle has this phase on it; and where that middle lies."""
        half = math.ceil(np.abs(steps).sum(axis=1).max() * (radius + 2)) + max(self.filter.taps) + 2
        box, counts = Box(0, 0, 2 * radius + 1, 2 * radius + 1), np.reshape(self.oversampling, (2, 1, 1))
        lattice = shift_map(with_neighbours(box.divided(*self.oversampling)), 0, 0)
        nodes = np.tensordot(steps, (lattice.nodes + 0.5) / counts - 0.5 - radius, 1) + (half + phase)[:, None, None]
        drops = Drops(self.pixfrac, abs(np.linalg.det(steps))) if self.pixfrac else None
        shape = 2 * half + 2, 2 * half + 2
        return Resampling(
            replace(lattice, nodes=nodes), shape, self.filter, self.oversampling, None, drops
        ), half + phase

    def stamps(
        self, x: int, y: int, radius: int, offsets: Sequence[tuple[float, float]], pixel: float = 1.0
    ) -> tuple[Doubles, Doubles]:
        """The output pixels around (x, y) for stars of unit flux at these offsets from it; and their relative weights,
        which vary where drops leave gaps. The frame's pixels are taken to lie `pixel` apart.
        """
        (place, steps), side = self._local(x, y), 2 * radius + 1
        image, box = self.model.at(*place + 1), Box(0, 0, side, side)
        image *= abs(np.linalg.det(steps)) / (image.sum() * self.model.sampling**2)
        plan, centre = self._patch(place % 1, steps / pixel, radius)
        left, bottom = np.rint(centre - place).astype(int).tolist()

        def read(star: Doubles, window: Box) -> tuple[Image, Image, Box]:
            columns, rows = window.x0 + np.arange(whole_lanes(window.width)), np.arange(window.y0, window.y1)
            across = sinc_interpolator(image.shape[1], self.model.sampling / pixel, columns - star[0])
            down = sinc_interpolator(image.shape[0], self.model.sampling / pixel, rows - star[1])
            values, weights = work_array("model pixels", (2, len(down), len(across)))
            values[:], weights[:] = down @ image @ across.T, 1
            if self.shape:
                weights[(rows < bottom) | (rows >= bottom + self.shape[0])] = 0
                weights[:, (columns < left) | (columns >= left + self.shape[1])] = 0
            return values, weights, window

        stamps, (values, weights) = [], work_array("model stamp", (2, side, whole_lanes(side)))
        for offset in offsets:
            resample(plan, functools.partial(read, centre + steps @ offset / pixel), box, box, values, weights)
            stamps.append(values[:, :side].astype(float))
        return np.array(stamps), weights[:, :side].astype(float)

    def fine(self, x: int, y: int, radius: int, count: int) -> Doubles:
        """The same as one image, with `count` samples to an output pixel: the stars move, and the pixels stay."""
        offsets = [(-i / count, -j / count) for j in range(count) for i in range(count)]
        # Drops that lie edge to edge give the mean, over all phases, of drops with gaps.
        endless = replace(self, shape=None, pixfrac=1.0 if self.pixfrac else None)
        stamps, _ = endless.stamps(x, y, radius, offsets, max(self.pixfrac or 1.0, _FINEST_DROP))
        side = (2 * radius + 1) * count
        woven = stamps.reshape(count, count, *stamps.shape[1:]).transpose(2, 0, 3, 1).reshape(side, side)
        return woven[: side - count + 1, : side - count + 1]


def stamp_layout(extents: Sequence[tuple[float, float]]) -> tuple[int, int]:
    """The radius in output pixels that holds the frames' models, and the samples to a pixel that follow them."""
    widths, radii = np.transpose(extents)
    radius = min(max(math.ceil(radii.max() - 0.01), 3), _MOST_SAMPLES // 2)
    return radius, min(math.ceil(_SAMPLES_PER_FWHM / max(np.median(widths), 2)), _MOST_SAMPLES // (2 * radius))


@dataclass(frozen=True)
class PolynomialFit:
    """Least squares over places of the stack: `planes = solver @ images`, and `terms @ planes` fits the images."""

    variables: tuple[Variable, ...]
    exponents: tuple[tuple[int, ...], ...]
    terms: Doubles
    solver: Doubles

    @classmethod
    def over(cls, x: Doubles, y: Doubles, weights: Doubles, sizes: Doubles) -> "PolynomialFit":
        """Places count less where the PSF's rough `sizes` jump, so that an edge does not bend the model elsewhere."""
        variables = tuple(
            Variable(name, axis, float(at.max() + at.min()) / 2 + 1, max(float(np.ptp(at)), 1.0))
            for axis, (name, at) in enumerate((("X_IMAGE", x), ("Y_IMAGE", y)))
        )
        u, v = ((at + 1 - own.middle) / own.span for at, own in zip((x, y), variables, strict=True))
        degree = sum(len(x) >= _PLACES_PER_TERM * (d + 1) * (d + 2) / 2 for d in range(1, _DEGREE + 1))
        powers = exponents((0, 0), (degree,), 99)
        terms, weights = np.stack([u**i * v**j for i, j in powers], axis=1), weights / weights.max()
        roots = np.sqrt(weights)
        for _ in range(_ROUNDS):
            solver = np.linalg.pinv(terms * roots[:, None], 1e-5) * roots
            misses = np.abs(terms @ (solver @ sizes) / sizes - 1)
            roots = np.sqrt(weights / (1 + (misses / max(_OUTLYING * float(np.median(misses)), _SMOOTH)) ** 2))
        return cls(variables, tuple(powers), terms, solver)


def _lagrange(at: Doubles) -> tuple[Doubles, Doubles]:
    """Chebyshev nodes over the range of these values, and the weight of each node at each value."""
    nodes, half = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES), max(float(np.ptp(at)), 1.0) / 2
    centre = (at.max() + at.min()) / 2
    return centre + half * nodes, np.vander((at - centre) / half, _NODES) @ np.linalg.inv(np.vander(nodes))


def frame_terms(
    psf: FramePsf, x: Doubles, y: Doubles, solver: Doubles, layout: tuple[int, int], probes: Doubles
) -> tuple[Doubles, Doubles]:
    """`solver` times the frame's fine images at these places of the stack, and `probes` times each of those images."""
    (xs, across), (ys, down) = map(_lagrange, psf.exact.at(x, y))
    nodes = np.rint(psf.exact.back(*np.meshgrid(xs, ys))).reshape(2, -1)
    # A corner of the frame may lie beyond the edge of the projection.
    nodes = np.where(np.isfinite(nodes).all(axis=0), nodes, [x[:1], y[:1]]).astype(int)
    images = np.array([psf.fine(column, row, *layout) for column, row in nodes.T.tolist()])
    shares = (down[:, :, None] * across[:, None, :]).reshape(len(x), -1)
    return np.tensordot(solver @ shares, images, 1), shares @ np.tensordot(images, probes, ((1, 2), (1, 2)))


def size_probes(width: float, radius: int, count: int) -> Doubles:
    """Two images whose products with a fine one are its second moment and its flux, under a Gaussian of this FWHM."""
    steps = np.arange(-radius * count, radius * count + 1) / count
    squares = steps**2 + steps[:, None] ** 2
    return np.array([squares, np.ones_like(squares)]) * 0.5 ** (4 * squares / width**2)
