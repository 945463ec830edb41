"""Drizzle (Fruchter & Hook 2002): each pixel of a frame is a square drop, which output pixels share by area.

A frame's value is the mean of its good drops by area alone. Weights within a frame would cost stars flux wherever the
map includes their own noise. Its weight is the sum of the drops' weights, each by the share of it that fell there.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Box, Doubles, Image
from swarpclip.geometry.lattice import PixelMap, fill_positions
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.kernels.resampling import overlaps
from swarpclip.kernels.resampling.coordinates import extremes
from swarpclip.workspace import work_array

_ANYWHERE = np.array([-1e9, -1e9, 1e9, 1e9])


@dataclass(frozen=True)
class Drops:
    """`pixfrac` is the side of a drop, and `area_ratio` the area of an output pixel, in pixels of the frame."""

    pixfrac: float
    area_ratio: float

    @property
    def full(self) -> float:
        """The largest overlap of a drop. With this as its whole, a weight never claims less noise than there is."""
        return min(self.pixfrac**2, self.area_ratio)


def with_neighbours(box: Box) -> Box:
    """The output pixels whose positions give the shapes of those in a box, in whole lanes."""
    return Box(box.x0 - LANES, box.y0 - 1, box.x0 + whole_lanes(box.width) + LANES, box.y1 + 1)


def pieces(mapping: PixelMap, shape: tuple[int, int], box: Box, largest: int) -> Iterator[tuple[Box, Doubles, Box]]:
    """Parts of a box that a frame may reach, each with its positions and a window of at most `largest` pixels."""
    around, found = with_neighbours(box), np.empty(4)
    positions = work_array("positions", (2, *around.shape), np.float64)
    fill_positions(mapping, around, positions)
    positions[:, :, : LANES - 1] = positions[:, :, LANES + box.width + 1 :] = np.nan
    extremes(positions[0], positions[1], _ANYWHERE, found)
    if found[0] > found[2]:
        return
    window = Box(*np.floor(found).astype(int).tolist()).grown(2).overlap(Box.of_shape(shape))
    if window.area > largest and (box.width > LANES or box.height > 1):
        for part in box.tiles(whole_lanes(-(-box.width // 2)), -(-box.height // 2)):
            yield from pieces(mapping, shape, part, largest)
    elif window.area:
        yield box, positions, window


def drizzle(
    drops: Drops,
    positions: Doubles,
    pixels: tuple[Image, Image, Box],
    values: Image,
    weights: Image,
    first: int,
    *,
    squared: bool = False,
) -> None:
    """Fill the output pixels of a piece, from flat index `first`. `pixels` are values, weights and their box."""
    image, weight, held = pixels
    where, sizes = (held.x0, held.y0, held.width), (float(drops.pixfrac), float(drops.full))
    overlaps.drizzle(positions[0], positions[1], image, weight, where, *sizes, squared, values, weights, first)
