"""A frame's mask while it is being made, and the outliers on it."""

import enum
import mmap
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers, Mask
from swarpclip.jit.lanes import LANES
from swarpclip.kernels.masking import masks as kernels
from swarpclip.workspace import work_array

STRONG = 4.5  # Significance beyond which one outlier is an artifact,
WEAK = 2.5  # and beyond which it may belong to one.
_LARGE = 20_000_000  # Pixels.


class Kind(enum.IntEnum):
    """Why a pixel is masked. Where there are several reasons, the highest counts."""

    CLUSTER = 1
    COMPACT = 2
    DIFFUSE = 3
    TRACK = 4


@dataclass(frozen=True)
class Outliers:
    """(x, y) is the nearest pixel of the frame and `bin` the flat index in its binned maps, if it has any."""

    x: Integers
    y: Integers
    bin: Integers
    nsigma: Image
    median: Image  # In units of the frame's sky noise.
    depth: Integers
    offset: Array  # Of the true position from (x, y), as a complex number.

    def __getitem__(self, chosen: Array) -> Self:
        index = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return type(self)(*(getattr(self, field.name).take(index) for field in fields(self)))

    def joined(self, more: Self) -> Self:
        return type(self)(*(np.append(getattr(self, field.name), getattr(more, field.name)) for field in fields(self)))


def blank_canvas(shape: tuple[int, int]) -> Array:
    """The Kind of each masked pixel, and 0 elsewhere. It may be a work array."""
    if (size := shape[0] * shape[1]) > _LARGE:
        pages = mmap.mmap(-1, size + LANES, mmap.MAP_PRIVATE)  # They take memory only once they are painted.
        return np.frombuffer(pages, np.uint8, size).reshape(shape)
    canvas = work_array("canvas", shape, np.uint8)
    canvas.fill(0)
    return canvas


def covered(canvas: Array, outliers: Outliers) -> Mask:
    return canvas.take(outliers.y.astype(int) * canvas.shape[1] + outliers.x) > 0


def paint_discs(canvas: Array, points: Array, radius: float, kind: Kind) -> None:
    """`points` has the rows x and y."""
    x, y = np.ascontiguousarray(points, float)
    kernels.paint_discs(x, y, float(radius), kind, canvas)


def touched(canvas: Array, points: Doubles, taps: int) -> Mask:
    """Where interpolating the frame with a kernel of this width needs a masked pixel."""
    out = np.empty(points.shape[1], bool)
    kernels.touches(points[0], points[1], taps, canvas, out)
    return out


def groups(places: Integers, width: int, kinds: Array | None = None) -> Integers:
    """Number from 1 the groups of points that touch at a side or a corner, and are of one kind if they have `kinds`.

    `places` are their rising flat indices in rows of this width.
    """
    kinds = np.zeros(places.size, np.uint8) if kinds is None else kinds.view(np.uint8)
    numbers = np.empty(places.size, np.int32)
    kernels.link(places, kinds, width, numbers)
    return numbers


def label(kinds: Array) -> tuple[Integers, int]:
    """The `groups` of an image of bytes, with 0 where it is 0; and how many there are."""
    places, labels = np.flatnonzero(kinds != 0), np.zeros(kinds.shape, np.int32)
    labels.reshape(-1)[places] = numbers = groups(places, kinds.shape[1], kinds.take(places))
    return labels, int(numbers.max(initial=0))
