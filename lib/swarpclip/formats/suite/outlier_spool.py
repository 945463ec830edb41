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
    """A file that holds the rows of all its frames, their maps, and the scene."""

    name: str
    frames: Integers
    ends: Integers
    bins: Box

    @property
    def maps_at(self) -> int:
        return int(self.ends[-1]) * ROW.itemsize


def spool(folder: str, listing: Listing) -> Spooled:
    """The name is a new one each time, since a task may run twice."""
    name = os.urandom(8).hex()
    with open(f"{folder}/{name}", "xb") as file:
        for array in (listing.rows, listing.codes, listing.scene):
            file.write(np.ascontiguousarray(array).data)
    return Spooled(name, listing.frames, listing.ends, listing.bins)


def fetch(path: str, *parts: tuple[int, Array]) -> None:
    """Fill arrays from their positions in a file."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if any(os.preadv(descriptor, [array.data], position) != array.nbytes for position, array in parts):
            raise SwarpClipError("a temporary file has lost its end")
    finally:
        os.close(descriptor)
