"""Where frames overlap, how they are turned, and how the same stars differ between them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.frames.frame import Frame
from swarpclip.geometry.astrometry import centre_of
from swarpclip.geometry.systems import convert
from swarpclip.jobs.psftest.measure import FEWEST_STARS, Detected, Measured
from swarpclip.jobs.psftest.survey import POSITIONS
from swarpclip.stars.finding import Sources
from swarpclip.stars.identifying import departures, distinct_sites, identify, shared

_NEAREST_STARS = 20


class Spot(NamedTuple):
    """A site in one frame: its pixel, and how bright and how displaced (in radians) the stars there are."""

    chip: int
    x: float
    y: float
    brightness: float = 1.0
    offset: tuple[float, float] = (0.0, 0.0)


def _test_pixels(frame: Frame) -> tuple[Doubles, Doubles]:
    u, v = np.array(POSITIONS).T * 0.9 + 0.5
    return u * frame.shape[1] - 0.5, v * frame.shape[0] - 0.5


def spots_by_chip(chips: Sequence[Measured], frames: Sequence[Frame]) -> list[list[Spot]]:
    """Without astrometry, the n-th image of each file is taken to see the same sky."""
    sites = defaultdict(list)
    for index, chip in enumerate(chips):
        order = sum(f.file_index == chip.frame.file_index and f.image.hdu < chip.frame.image.hdu for f in frames)
        for position, (x, y) in enumerate(zip(*_test_pixels(chip.frame), strict=True)):
            sites[order, position].append(Spot(index, x, y))
    return list(sites.values())


class Sky:
    """The frames on the sky, in the coordinate system and orientation of the first."""

    def __init__(self, first: Frame) -> None:
        self._system = first.astrometry.system
        _, self._steps = self._local(first)

    def directions(self, frame: Frame, x: Doubles, y: Doubles) -> Doubles:
        return frame.astrometry.to_sky(x, y, self._system).T

    def _pixels(self, frame: Frame, directions: Doubles) -> tuple[Doubles, Doubles]:
        assert self._system is not None
        assert frame.astrometry.system is not None
        return frame.astrometry.from_sky(convert(directions.T, self._system, frame.astrometry.system))

    def _local(self, frame: Frame) -> tuple[Doubles, Doubles]:
        """The direction of a frame's centre, and its change per pixel in x and in y."""
        x, y = centre_of(frame.shape)
        centre, *beside = self.directions(frame, x + np.array([0, 1, 0]), y + np.array([0, 0, 1]))
        return centre, np.array(beside) - centre

    def _axes(self, frame: Frame) -> Doubles:
        """Two unit vectors across the sky at this frame, as near to the first frame's axes as can be."""
        centre, _ = self._local(frame)
        left, _, right = np.linalg.svd(self._steps - np.outer(self._steps @ centre, centre), full_matrices=False)
        return left @ right

    def turn(self, frame: Frame) -> Doubles:
        """The matrix, of unit area, that takes offsets along the common axes to offsets in the frame."""
        matrix = np.linalg.inv(self._axes(frame) @ self._local(frame)[1].T)
        return matrix / math.sqrt(abs(np.linalg.det(matrix)))

    @staticmethod
    def pixel(frame: Frame) -> float:
        return math.radians(frame.astrometry.pixel_scale(*centre_of(frame.shape)))

    def _labelled(self, catalogues: Sequence[tuple[Frame, Sources]]) -> tuple[list[Doubles], list[Array]]:
        directions = [np.nan_to_num(self.directions(frame, found.x, found.y)) for frame, found in catalogues]
        widths = np.concatenate([found.fwhm * self.pixel(frame) for frame, found in catalogues])
        return directions, identify(directions, float(np.median(widths)))

    def confirmed(self, detections: Sequence[Detected]) -> list[Array]:
        """Which sources another frame has too, as no cosmic ray does."""
        return shared(self._labelled([(found.frame, found.sources) for found in detections])[1])

    def _comparisons(self, chips: Sequence[Measured]) -> list[Doubles]:
        """For each frame, a row for each star that others have: x, y, log flux ratio, and offset along both axes."""
        directions, labels = self._labelled([(chip.frame, chip.stars) for chip in chips])
        values = [np.column_stack([np.log(c.fluxes), at]) for c, at in zip(chips, directions, strict=True)]
        return [
            np.column_stack([c.stars.x, c.stars.y, change[:, 0], change[:, 1:] @ self._axes(c.frame).T])[common]
            for c, change, common in zip(chips, departures(labels, values), shared(labels), strict=True)
        ]

    def spots(self, chips: Sequence[Measured]) -> tuple[list[list[Spot]], list[Frame]]:
        """The sites worth testing, and the frames in them whose stars could not be compared with others'."""
        points = np.concatenate([self.directions(chip.frame, *_test_pixels(chip.frame)) for chip in chips])
        points = points[np.isfinite(points).all(axis=1)]
        covers: list[dict[int, tuple[float, float]]] = [{} for _ in points]
        for index, chip in enumerate(chips):
            x, y = self._pixels(chip.frame, points)
            height, width = chip.frame.shape
            for point in np.flatnonzero((x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)):
                covers[point][index] = x[point], y[point]
        spacing = 0.25 * float(np.median([min(chip.frame.shape) * self.pixel(chip.frame) for chip in chips]))
        kept = [covers[point] for point in distinct_sites(points, [frozenset(cover) for cover in covers], spacing)]
        tables = self._comparisons(chips)
        unmatched = sorted({index for cover in kept for index in cover if len(tables[index]) < FEWEST_STARS})
        sites = [[_spot(index, *pixel, tables[index]) for index, pixel in cover.items()] for cover in kept]
        return sites, [chips[index].frame for index in unmatched]


def _spot(chip: int, x: float, y: float, table: Doubles) -> Spot:
    if len(table) < FEWEST_STARS:
        return Spot(chip, x, y)
    nearest = np.argsort(np.hypot(table[:, 0] - x, table[:, 1] - y))[:_NEAREST_STARS]
    ratio, dx, dy = np.median(table[nearest, 2:], axis=0).tolist()
    return Spot(chip, x, y, math.exp(ratio), (dx, dy))
