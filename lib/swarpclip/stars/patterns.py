"""Which stars of two lists are the same. Positions are complex numbers in pixels, and the brightest come first.

Guesses at the map between the lists come from the offsets of pairs or from similar triangles. One is believed only if
stars strewn at random would hardly ever agree as well.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.stars import corrections
from swarpclip.stars.neighbours import as_rows, count_within, nearest, within

FEWEST_PAIRS = 3
_CHANCE = 1e-5  # The expected number of equally good matches between unrelated lists.
_GUESSES = 6  # Of each kind that are checked, where so few vote that the right one may not stand out.
_DEPTHS = (12, 36, 110, 330, 1000, 3000)  # Triangles are drawn among this many of the brightest stars.
_NEIGHBOURS = 6
_SEARCHES = (36, 0.015), (330, 0.006)  # A quick and a thorough one: the depth, and the tolerance in longest sides.
_MAP_TOLERANCE = 0.04  # Of the field's radius, within which the maps of two triangles count as one.
_OFFSETS = (40, 200)  # Stars of the first list whose offsets are counted, in a quick and a thorough try.
_LEAST_TOLERANCE = 2.0  # Pixels, for what a linear map leaves of the frames' differences.
_MOST_VOTES = 60_000
_CLOSEST = 0.1  # Pixels. No pair counts as closer, since positions that were rounded or copied can agree exactly.
_ECHO_LIGHT, _ECHO_REACH = 0.2, 100.0  # A second image has this share of the light, and lies within these pixels.
_CROWD = 6  # The neighbour whose distance gives the local density of stars.


class Guess(NamedTuple):
    """z -> factor z + shift, after mirroring. `fixed` stars suffice to define it."""

    factor: complex
    shift: complex
    mirrored: bool
    fixed: int


class Pairs(NamedTuple):
    """Indices into the two lists."""

    first: Integers
    second: Integers


def tolerance_for(fwhm: float) -> float:
    return float(np.fmax(_LEAST_TOLERANCE, fwhm / 2))


@dataclass(frozen=True, eq=False)
class Pattern:
    """`tolerance` is the distance within which a star of another list may be the same star."""

    points: Array
    tolerance: float
    _triangles: dict[tuple[int, ...], Array] = field(default_factory=dict, init=False, repr=False)

    @functools.cached_property
    def rows(self) -> Doubles:
        return as_rows(self.points)

    def _triangles_among(self, count: int) -> Array:
        near = nearest(self.rows[:count], self.rows[:count], min(_NEIGHBOURS + 1, count))[1]
        others = np.array(list(itertools.combinations(range(1, near.shape[1]), 2)))
        return np.sort(near[:, np.insert(others, 0, 0, axis=1)].reshape(-1, 3), axis=1)

    def triangles(self, deepest: float) -> Array:
        """[triangle, corner] among near neighbours: the ends of the longest side, the one nearer to the third first."""
        counts = tuple(sorted({min(depth, len(self.points)) for depth in _DEPTHS if depth <= deepest}))
        if counts not in self._triangles:
            indices = np.concatenate([self._triangles_among(count) for count in counts])
            corners = self.points[indices[np.unique(indices @ [1 << 40, 1 << 20, 1], return_index=True)[1]]]
            opposite = np.abs(np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1))
            ordered = np.take_along_axis(corners, np.argsort(opposite, axis=1)[:, [1, 0, 2]], axis=1)
            self._triangles[counts] = ordered[opposite.min(axis=1) > 2 * self.tolerance]
        return self._triangles[counts]


def _shapes(triangles: Array) -> Doubles:
    """Where the third corner lies if the longest side runs from 0 to 1."""
    return as_rows((triangles[:, 2] - triangles[:, 0]) / (triangles[:, 1] - triangles[:, 0]))


def _densest(votes: Doubles, radius: float) -> Iterator[Integers]:
    """The members of the largest clusters among the rows of `votes`. Of equal ones, the earlier come first."""
    votes = votes[:_MOST_VOTES]
    counts = count_within(votes, votes, radius) - 1
    for _ in range(_GUESSES if counts.max(initial=0) < _GUESSES else 2):
        if counts.max(initial=-1) < 0:
            return
        distance = np.linalg.norm(votes - votes[counts.argmax()], axis=1)
        yield np.flatnonzero(distance <= radius)
        counts[distance <= 2 * radius] = -1


def _middle(values: Array) -> complex:
    return complex(np.median(values.real), np.median(values.imag))


def _shifts(first: Pattern, second: Pattern, reach: float) -> Iterator[Guess]:
    for depth in _OFFSETS:
        share = max(len(second.points) / len(first.points), 1)
        offsets = (second.points[: int(depth * share), None] - first.points[:depth]).ravel()
        offsets = offsets[np.abs(offsets) < reach]
        for members in _densest(as_rows(offsets), first.tolerance):
            yield Guess(1, _middle(offsets[members]), False, 1)
        if len(first.points) <= depth:
            return


def _similarities(first: Pattern, second: Pattern, depth: int, shape_tolerance: float) -> Iterator[Guess]:
    # A longer list is deeper or wider, and the stars in common may lie that much further down.
    mine, theirs = (
        a.triangles(depth * max(len(a.points) / len(b.points), 1)) for a, b in ((first, second), (second, first))
    )
    if not (len(mine) and len(theirs)):
        return
    known, centre = _shapes(theirs), first.points.mean()
    radius = np.abs(first.points - centre).max()
    for mirrored in (False, True):
        own, middle = (mine.conj(), centre.conjugate()) if mirrored else (mine, centre)
        alike = within(_shapes(own), known, shape_tolerance)
        order = np.argsort(alike.distance, kind="stable")
        a, b = own[alike.place[order]], theirs[alike.point[order]]
        factors = (b[:, 1] - b[:, 0]) / (a[:, 1] - a[:, 0])
        images = b.mean(axis=1) + factors * (middle - a.mean(axis=1))
        size = np.abs(factors)
        place = (images - second.points.mean()) / (size * radius)
        votes = np.column_stack([np.log(size), as_rows(factors / size), as_rows(place)])
        for members in _densest(votes, _MAP_TOLERANCE):
            factor, shift = np.polyfit(a[members].ravel(), b[members].ravel(), 1)
            yield Guess(factor, shift, mirrored, 2)


def _nearest(moved: Array, second: Pattern, tolerance: float) -> tuple[Pairs, Doubles]:
    """Pairs within the tolerance, in which no star stands twice, and their distances in rising order."""
    distances, indices = nearest(as_rows(moved), second.rows, 1, tolerance)
    distance, index = distances[:, 0], indices[:, 0]
    close = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    close = close[np.sort(np.unique(index[close], return_index=True)[1])]
    return Pairs(close, index[close]), distance[close]


def _log_chance(moved: Array, second: Pattern, tolerance: float, fixed: int) -> float:
    """How often chance would bring as many stars as close, over all maps that `fixed` pairs could define."""
    pairs, distance = _nearest(moved, second, tolerance)
    if len(distance) < max(FEWEST_PAIRS, fixed + 2):
        return math.inf
    low, high, rows = second.rows.min(axis=0) - tolerance, second.rows.max(axis=0) + tolerance, as_rows(moved)
    inside = ((rows >= low) & (rows <= high)).all(axis=1).sum()
    crowd = nearest(rows[pairs.first], second.rows, _CROWD)[0][:, -1]
    density = np.maximum(len(second.points) / np.prod(high - low), (_CROWD - 2) / (math.pi * crowd**2))
    odds = np.sort(math.pi * np.maximum(distance, _CLOSEST) ** 2 * density)[fixed:]
    counts = np.arange(1, len(odds) + 1)
    ways = np.cumsum(np.log((inside - fixed - counts + 1) / counts))
    return fixed * math.log(len(moved) * len(second.points)) + float((ways + counts * np.log(odds)).min())


def _improved(start: Array, moved: Array, second: Pattern, tolerance: float, highest: int) -> tuple[Array, int]:
    """The stars at `start`, corrected by the pairs that they form at `moved`; and the correction's order."""
    pairs, distance = _nearest(moved, second, tolerance)
    if len(distance) < FEWEST_PAIRS:
        return moved, corrections.SHIFT
    centre = start[pairs.first].mean()
    places = (start - centre) / np.abs(start[pairs.first] - centre).max()
    own, offsets = places[pairs.first], second.points[pairs.second] - start[pairs.first]
    weights = corrections.trust((distance / max(np.median(distance), _CLOSEST)) ** 2)
    order = corrections.choose_order(own, offsets, weights, own, highest)
    return start + corrections.terms(places, order) @ corrections.fit(own, offsets, weights, order), order


def _checked(first: Pattern, second: Pattern, guess: Guess) -> Pairs | None:
    start = guess.factor * (first.points.conj() if guess.mirrored else first.points) + guess.shift
    tolerance = max(first.tolerance * abs(guess.factor), second.tolerance)
    moved, order = _improved(start, start, second, tolerance, corrections.SIMILARITY)
    if _log_chance(moved, second, tolerance, max(guess.fixed, order + 1)) > math.log(_CHANCE):
        return None
    # Where the frames are distorted, the pairs spread outward from the patch in which the guess holds.
    pairs = _nearest(moved, second, tolerance)[0]
    while True:
        moved = _improved(start, moved, second, tolerance, corrections.order_of_degree(3))[0]
        more = _nearest(moved, second, tolerance)[0]
        if len(more.first) <= 1.02 * len(pairs.first):
            return max(more, pairs, key=lambda found: len(found.first))
        pairs = more


def _first_believed(first: Pattern, second: Pattern, guesses: Iterable[Guess]) -> Pairs | None:
    if min(len(first.points), len(second.points)) < FEWEST_PAIRS:
        return None
    return next(filter(None, (_checked(first, second, guess) for guess in guesses)), None)


def match_shifted(first: Pattern, second: Pattern, reach: float) -> Pairs | None:
    """For lists that differ by a shift of less than `reach`, and by little else."""
    return _first_believed(first, second, _shifts(first, second, reach))


def echo(points: Array, brightness: Doubles) -> float:
    """The share of the brightest stars that appear a second time at one offset, as after a jump of the mount."""
    bright = min(len(points), _OFFSETS[0])
    offsets = (points - points[:bright, None])[brightness > _ECHO_LIGHT * brightness[:bright, None]]
    offsets = offsets[(offsets != 0) & (np.abs(offsets) < _ECHO_REACH)]
    members = next(_densest(as_rows(offsets), 1.0), np.zeros(0, int))
    return len(members) / bright if len(members) > FEWEST_PAIRS else 0.0


def match_blind(first: Pattern, second: Pattern) -> Pairs | None:
    """For lists that differ by any shift, rotation, scale and mirror."""
    return _first_believed(first, second, (guess for how in _SEARCHES for guess in _similarities(first, second, *how)))
