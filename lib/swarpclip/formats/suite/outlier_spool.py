"""Pieces of an outlier table, each in a file of its own until all are known and can be put in order."""

import os
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Image, Integers
from swarpclip.errors import SwarpClipError
from swarpclip.formats.suite.outliers import ROW


@dataclass(frozen=True)
class Listing:
    """Rows of the type ROW, in order within each of `frames`, whose rows end at `ends`.

    For the `bins` of a tile, `codes` has each frame's residual map and `scene` the planes of SCENE.
    """

    rows: Array
    frames: Integers
    ends: Integers
    bins: Box
    codes: Array
    scene: Image

    @classmethod
    def without_maps(cls, rows: Array) -> "Listing":
        rows = rows[np.lexsort((rows["X"], rows["Y"], rows["FRAME"]))]
        frames, counts = np.unique(rows["FRAME"], return_counts=True)
        return cls(rows, frames, counts.cumsum(), Box(0, 0, 0, 0), np.empty((len(frames), 0), "i1"), np.empty(0, "f4"))


@dataclass(frozen=True)
class Spooled:
    """A file that holds the rows and the map of each frame in turn, and then the scene."""

    name: str
    frames: Integers
    counts: Integers
    bins: Box

    @property
    def ends(self) -> Integers:
        """Of each frame's part, in bytes."""
        return (self.counts * ROW.itemsize + self.bins.area).cumsum()


def spool(folder: str, listing: Listing) -> Spooled:
    """The name is a new one each time, since a task may run twice."""
    name, ends, rows = os.urandom(8).hex(), [0, *listing.ends.tolist()], listing.rows.view(np.uint8).data
    codes, area = listing.codes.tobytes(), listing.bins.area
    with open(os.path.join(folder, name), "xb", buffering=1 << 20) as file:
        for layer in range(len(listing.frames)):
            file.write(rows[ends[layer] * ROW.itemsize : ends[layer + 1] * ROW.itemsize])
            file.write(codes[layer * area : (layer + 1) * area])
        file.write(listing.scene.tobytes())
    return Spooled(name, listing.frames, listing.ends - ends[:-1], listing.bins)


def fetch(folder: str, name: str, position: int, size: int) -> bytes:
    descriptor = os.open(f"{folder}/{name}", os.O_RDONLY)
    try:
        data = os.pread(descriptor, size, position)
    finally:
        os.close(descriptor)
    if len(data) != size:
        raise SwarpClipError("a temporary file has lost its end")
    return data
