"""Where frames overlap, how they are turned, and how the same stars differ between them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Doubles, Mask
from swarpclip.frames.frame import Frame
from swarpclip.frames.sources import Detected
from swarpclip.geometry.astrometry import centre_of
from swarpclip.geometry.systems import convert
from swarpclip.jobs.psftest.measure import FEWEST_STARS, Measured
from swarpclip.jobs.psftest.survey import POSITIONS
from swarpclip.psf.profile import robust_sigma
from swarpclip.stars.finding import Sources
from swarpclip.stars.identifying import departures, distinct_sites, identify, shared

_NEAREST_STARS = 20
# An error of flux or position counts from this many standard errors on.
_SIGNIFICANT = 3.0
# A frame is in place if its matches exceed those by chance by this many sigma.
_BEYOND_CHANCE = 4.0


class Spot(NamedTuple):
    """A site in one frame: its pixel, and how bright and how displaced (as in `Sky.pixel`) the stars there are."""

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
    """The frames on the sky, or in their common pixel system, with the coordinates and orientation of the first."""

    def __init__(self, first: Frame) -> None:
        self._system = first.astrometry.system
        _, self._steps = self._local(first)

    def directions(self, frame: Frame, x: Doubles, y: Doubles) -> Doubles:
        return frame.astrometry.to_sky(x, y, self._system).T

    def _pixels(self, frame: Frame, directions: Doubles) -> tuple[Doubles, Doubles]:
        own, vectors = frame.astrometry.system, directions.T
        return frame.astrometry.from_sky(convert(vectors, self._system, own) if self._system and own else vectors)

    def _local(self, frame: Frame) -> tuple[Doubles, Doubles]:
        """The direction of a frame's centre, and its change per pixel in x and in y."""
        x, y = centre_of(frame.shape)
        centre, *beside = self.directions(frame, x + np.array([0, 1, 0]), y + np.array([0, 0, 1]))
        return centre, np.array(beside) - centre

    def _axes(self, frame: Frame) -> Doubles:
        """Two unit vectors across the sky at this frame, as near to the first frame's axes as can be."""
        normal = self._local(frame)[0] if self._system else np.zeros(3)
        left, _, right = np.linalg.svd(self._steps - np.outer(self._steps @ normal, normal), full_matrices=False)
        return left @ right

    def turn(self, frame: Frame) -> Doubles:
        """The matrix, of unit area, that takes offsets along the common axes to offsets in the frame."""
        matrix = np.linalg.inv(self._axes(frame) @ self._local(frame)[1].T)
        return matrix / math.sqrt(abs(np.linalg.det(matrix)))

    @staticmethod
    def pixel(frame: Frame) -> float:
        """The side of its pixels: in radians, or in the unit of the pixel system."""
        side = frame.astrometry.pixel_scale(*centre_of(frame.shape))
        return math.radians(side) if frame.astrometry.system else side

    def _labelled(self, catalogues: Sequence[tuple[Frame, Sources]]) -> tuple[list[Doubles], list[Array], float]:
        """Each frame's directions and their labels, and the radius within which sources share one."""
        directions = [np.nan_to_num(self.directions(frame, found.x, found.y)) for frame, found in catalogues]
        radius = float(np.median(np.concatenate([found.fwhm * self.pixel(frame) for frame, found in catalogues])))
        return directions, identify(directions, radius), radius

    def _inside(self, frame: Frame, directions: Doubles) -> tuple[Doubles, Doubles, Mask]:
        """The pixels of these directions, and which lie on the frame."""
        (x, y), (height, width) = self._pixels(frame, directions), frame.shape
        return x, y, (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)

    def confirmed(self, detections: Sequence[Detected]) -> tuple[list[Mask], list[bool]]:
        """Which sources another frame has too, as no cosmic ray does; and which frames are in place.

        The field's sources are those that at least half of the other frames over them have too. A frame is in place if
        it has more of them than chance would give it.
        """
        frames = [found.frame for found in detections]
        directions, labels, radius = self._labelled([(found.frame, found.sources) for found in detections])
        names, first, counts = np.unique(np.concatenate(labels), return_index=True, return_counts=True)
        names, places, counts = names[counts > 1], np.concatenate(directions)[first[counts > 1]], counts[counts > 1]
        covers = np.array([self._inside(frame, places)[2] for frame in frames])
        agreed = 2 * (counts - 1) >= covers.sum(axis=0) - 1
        in_place = []
        for frame, own, cover in zip(frames, labels, covers, strict=True):
            share = math.pi * (radius / self.pixel(frame)) ** 2 / math.prod(frame.shape)
            chance = len(own) * -math.expm1(-share * np.count_nonzero(agreed & cover))
            matches = int(np.isin(own, names[agreed]).sum())
            in_place.append(matches >= max(FEWEST_STARS, chance + _BEYOND_CHANCE * math.sqrt(chance)))
        return shared(labels), in_place

    def _comparisons(self, chips: Sequence[Measured]) -> list[Doubles]:
        """For each frame in place, a row for each shared star: x, y, log flux ratio, and offset along both axes."""
        directions, labels, _ = self._labelled([(chip.frame, chip.stars) for chip in chips])
        values = [np.column_stack([np.log(c.fluxes), at]) for c, at in zip(chips, directions, strict=True)]
        return [
            np.column_stack([c.stars.x, c.stars.y, change[:, 0], change[:, 1:] @ self._axes(c.frame).T])[
                common & c.in_place
            ]
            for c, change, common in zip(chips, departures(labels, values), shared(labels), strict=True)
        ]

    def spots(self, chips: Sequence[Measured]) -> tuple[list[list[Spot]], list[Measured]]:
        """The sites worth testing, and the frames in them whose stars could not be compared with others'."""
        points = np.concatenate([self.directions(chip.frame, *_test_pixels(chip.frame)) for chip in chips])
        points = points[np.isfinite(points).all(axis=1)]
        covers: list[dict[int, tuple[float, float]]] = [{} for _ in points]
        for index, chip in enumerate(chips):
            x, y, inside = self._inside(chip.frame, points)
            for point in np.flatnonzero(inside):
                covers[point][index] = x[point], y[point]
        spacing = 0.25 * float(np.median([min(chip.frame.shape) * self.pixel(chip.frame) for chip in chips]))
        kept = [covers[point] for point in distinct_sites(points, [frozenset(cover) for cover in covers], spacing)]
        tables = self._comparisons(chips)
        unmatched = sorted({index for cover in kept for index in cover if len(tables[index]) < FEWEST_STARS})
        sites = [[_spot(index, *pixel, tables[index]) for index, pixel in cover.items()] for cover in kept]
        return sites, [chips[index] for index in unmatched]


def _significant(values: Doubles) -> list[float]:
    """The median of these vectors [star, component], or zero if their scatter explains it."""
    median = np.median(values, axis=0)
    # The median of n values is uncertain by sqrt(pi / 2 / n) of their scatter.
    error = robust_sigma(values - median) * math.sqrt(math.pi / 2 / (len(values) - 1))
    return median.tolist() if np.linalg.norm(median) > _SIGNIFICANT * error else [0.0] * len(median)


def _spot(chip: int, x: float, y: float, table: Doubles) -> Spot:
    if len(table) < FEWEST_STARS:
        return Spot(chip, x, y)
    nearest = table[np.argsort(np.hypot(table[:, 0] - x, table[:, 1] - y))[:_NEAREST_STARS]]
    (ratio,), (dx, dy) = _significant(nearest[:, 2:3]), _significant(nearest[:, 3:])
    return Spot(chip, x, y, math.exp(ratio), (dx, dy))
