"""Array types, and rectangles of pixels."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Image = NDArray[np.float32]
Doubles = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # `map`, or that of an engine.


class Box(NamedTuple):
    """The pixels x0 <= x < x1, y0 <= y < y1, counted from 0 like array indices."""

    x0: int
    y0: int
    x1: int
    y1: int

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> "Box":
        return cls(0, 0, shape[1], shape[0])

    @property
    def width(self) -> int:
        return max(self.x1 - self.x0, 0)

    @property
    def height(self) -> int:
        return max(self.y1 - self.y0, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def area(self) -> int:
        return self.height * self.width

    def overlap(self, other: "Box") -> "Box":
        """The common pixels; the area is 0 if there are none."""
        x0, y0 = max(self.x0, other.x0), max(self.y0, other.y0)
        return Box(x0, y0, max(min(self.x1, other.x1), x0), max(min(self.y1, other.y1), y0))

    def grown(self, margin: int) -> "Box":
        return Box(self.x0 - margin, self.y0 - margin, self.x1 + margin, self.y1 + margin)

    def aligned(self, step: int) -> "Box":
        """Widened to the left, so that it starts at a multiple of `step`."""
        return self._replace(x0=self.x0 - self.x0 % step)

    def binned(self, side: int) -> "Box":
        """The bins of side x side pixels, laid from pixel 0, that hold any of this box."""
        return Box(self.x0 // side, self.y0 // side, -(-self.x1 // side), -(-self.y1 // side))

    def divided(self, across: int, down: int) -> "Box":
        """The same area, counted in pixels that are this many times smaller."""
        return Box(self.x0 * across, self.y0 * down, self.x1 * across, self.y1 * down)

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """The index of this box in an array that holds `outer`."""
        return slice(self.y0 - outer.y0, self.y1 - outer.y0), slice(self.x0 - outer.x0, self.x1 - outer.x0)

    def tiles(self, width: int, height: int) -> Iterator["Box"]:
        """Pieces of at most this size that cover the box, row by row."""
        for y in range(self.y0, self.y1, height):
            for x in range(self.x0, self.x1, width):
                yield Box(x, y, min(x + width, self.x1), min(y + height, self.y1))
