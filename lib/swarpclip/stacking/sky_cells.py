"""How the skies of frames differ, measured in square cells of the output grid.

All frames are sampled at the same points of the sky, and subtracted point by point. So light that is fixed on the sky
cancels, even in a cell that an edge or a mask cuts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Integers

_CLIP = 3.0  # Sigmas.
_PHOTONS = 2  # Kept beyond that, where the sky is so faint that a quarter of its pixels have the same count.
_QUARTILES = 1.349  # Sigmas from the lower one to the upper.
_FEWEST = 8  # Points that make a measurement.
_BETTER = 1.25  # A frame that has this many times the points of a cell's reference takes its place.

# Places are complex, x + iy, and counted in cells. A cell's `level` is that of its reference frame, without stars.
LEVEL = np.dtype([("frame", "i4"), ("place", "c16"), ("level", "f8"), ("error", "f8")])
# `step` is the frame less the reference, at the mean place of their common points.
STEP = np.dtype([("frame", "i4"), ("reference", "i4"), ("place", "c16"), ("step", "f8"), ("error", "f8")])


@dataclass(frozen=True)
class SkyCells:
    """Squares of `side` output pixels, laid from the grid's corner, each with `points` x `points` samples."""

    side: float
    points: int

    def pixels(self, places: Array) -> tuple[Doubles, Doubles]:
        return places.real * self.side - 0.5, places.imag * self.side - 0.5

    def places(self, x: Array, y: Array) -> Array:
        return (x + 0.5 + 1j * (y + 0.5)) / self.side

    def pattern(self) -> Array:
        """The points of a cell. Each row and column has its own phase, so that they favour no part of a pixel."""
        count = np.arange(self.points)
        phases = (count * (np.sqrt(5) - 1) / 2 + 0.25) % 1
        return (count + phases[:, None] + 1j * (count[:, None] + phases)).ravel() / self.points

    def interpolated(self, corners: Doubles) -> Image:
        """Values at the points, as (rows, columns, points), from those at the cells' corners."""
        u, v = self.pattern().real, self.pattern().imag
        weights = np.array([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v], np.float32)
        around = np.stack([corners[:-1, :-1], corners[:-1, 1:], corners[1:, :-1], corners[1:, 1:]], axis=-1)
        return np.einsum("yxc,cp->yxp", around.astype(np.float32), weights)


def lattice_of(box: Box) -> Array:
    """The place of each cell's first corner."""
    return np.arange(box.x0, box.x1) + 1j * np.arange(box.y0, box.y1)[:, None]


def _quanta(deviations: Image) -> Image:
    """In each row, the typical size of those that are not 0."""
    sizes = np.sort(np.where(deviations == 0, np.nan, np.abs(deviations)))
    return np.nan_to_num(np.take_along_axis(sizes, _count(sizes)[:, None] // 2, axis=1)[:, 0])


def clipped_means(values: Image, sigma: Doubles | float) -> tuple[Doubles, Doubles]:
    """The mean of each row without NaN and outliers, and its error. The values scatter by at least `sigma`."""
    ordered, count = np.sort(values), _count(values)
    low, median, high = np.take_along_axis(ordered, np.outer(count, [1, 2, 3]).astype(int) // 4, axis=1).T
    sigma = np.maximum((high - low) / _QUARTILES, sigma)
    ordered -= median[:, None]
    reach, counted = _CLIP * sigma, (low == median) | (median == high)
    reach[counted] += _PHOTONS * _quanta(ordered[counted])
    kept = np.abs(ordered) <= reach[:, None].astype(np.float32)
    count = np.count_nonzero(kept, axis=1)
    return median + np.where(kept, ordered, 0).sum(axis=1, dtype=float) / count, sigma / np.sqrt(count)


def _records(kind: np.dtype[np.void], *columns: Array | int) -> Array:
    records = np.empty(np.broadcast(*columns).shape, kind)
    for name, column in zip(kind.names or (), columns, strict=True):
        records[name] = column
    return records


class CellComparison:
    """Takes the frames of a block of cells one by one, and holds only each cell's reference: the first to cover it."""

    def __init__(self, block: Box, cells: SkyCells, sigmas: Sequence[float]) -> None:
        self._block, self._sigmas = block, np.asarray(sigmas)
        self._pattern = np.array([cells.pattern().real, cells.pattern().imag], np.float32)
        self._values = np.full((*block.shape, cells.points**2), np.nan, np.float32)
        self._frames, self._counts = np.zeros((2, *block.shape), int)
        self._steps = [np.empty(0, STEP)]

    def _centres(self, values: Image) -> Array:
        present = ~np.isnan(values)
        x, y = np.einsum("cp,ap->ac", present.astype(np.float32), self._pattern) / np.count_nonzero(present, axis=1)
        return x + 1j * y

    def add(self, frame: int, box: Box, values: Image) -> None:
        """`values` are those of the cells of `box` at their points, with NaN where the frame has none."""
        part = box.within(self._block)
        held, references, counts = self._values[part], self._frames[part], self._counts[part]
        differences = values - held
        shared = _count(differences) >= _FEWEST
        differences, others = differences[shared], references[shared]
        steps = clipped_means(differences, np.hypot(self._sigmas[frame], self._sigmas[others]))
        self._steps.append(_records(STEP, frame, others, lattice_of(box)[shared] + self._centres(differences), *steps))
        own = _count(values)
        better = own >= np.maximum(_BETTER * counts, _FEWEST)
        held[better], references[better], counts[better] = values[better], frame, own[better]

    def result(self) -> tuple[Array, Array]:
        """The LEVEL and the STEP records."""
        seen = self._counts > 0
        values, frames = self._values[seen], self._frames[seen]
        places = lattice_of(self._block)[seen] + self._centres(values)
        levels = _records(LEVEL, frames, places, *clipped_means(values, self._sigmas[frames]))
        return levels, np.concatenate(self._steps)


def _count(values: Image) -> Integers:
    return np.asarray(np.count_nonzero(~np.isnan(values), axis=-1))
