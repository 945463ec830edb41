"""Which points lie near which. Points are finite rows of two or more coordinates.

They are sorted into cells along their two longest axes. Importing SciPy's trees would take longer than all searches.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers

_CELLS = 1 << 30  # Along an axis, so that two numbers of cells make one integer. Points beyond share the last.
_MOST_CANDIDATES = 1 << 18  # Pairs that are examined at once.


class Near(NamedTuple):
    """Pairs of a place and a point, by their indices and in the order of the places."""

    place: Integers
    point: Integers
    distance: Doubles


def as_rows(points: Array) -> Doubles:
    """Of complex positions."""
    return np.stack([points.real, points.imag], axis=1)


def _batches(places: Doubles, points: Doubles, radius: float) -> Iterator[Near]:
    if len(places) == 0 or len(points) == 0:
        return
    places, points = np.ascontiguousarray(places.T), np.ascontiguousarray(points.T)
    axes = np.argsort(-np.ptp(points, axis=1), kind="stable")[:2]
    side = 1.001 * radius or 1.0
    wanted, held = (
        np.array([2 * _CELLS, 1])
        @ np.floor(np.clip((at[axes] - points[axes, :1]) / side, 2 - _CELLS, _CELLS - 2)).astype(int)
        for at in (places, points)
    )
    order = np.argsort(held, kind="stable")
    held, points, middles = held[order], points[:, order], wanted[:, None] + 2 * _CELLS * np.arange(-1, 2)
    starts = np.searchsorted(held, middles - 1)
    counts = np.searchsorted(held, middles + 2) - starts
    each = counts.sum(axis=1)
    cuts = (np.flatnonzero(np.diff(each.cumsum() // _MOST_CANDIDATES)) + 1).tolist()
    for first, last in zip([0, *cuts], [*cuts, len(each)], strict=True):
        runs, place = counts[first:last].ravel(), np.repeat(np.arange(first, last), each[first:last])
        point = np.arange(len(place)) + np.repeat(starts[first:last].ravel() - runs.cumsum() + runs, runs)
        squares = np.zeros(len(place))
        for own, other in zip(places, points, strict=True):
            squares += (own[place] - other[point]) ** 2
        close = np.flatnonzero(squares <= radius**2)
        yield Near(place[close], order[point[close]], np.sqrt(squares[close]))


def within(places: Doubles, points: Doubles, radius: float) -> Near:
    """All pairs that are at most `radius` apart."""
    nothing = Near(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    return Near(*map(np.concatenate, zip(nothing, *_batches(places, points, radius), strict=True)))


def count_within(places: Doubles, points: Doubles, radius: float) -> Integers:
    counts = np.zeros(len(places), int)
    for near in _batches(places, points, radius):
        counts += np.bincount(near.place, minlength=len(places))
    return counts


def nearest_within(places: Doubles, points: Doubles, radius: float, count: int = 1) -> tuple[Doubles, Integers]:
    """Distances and indices [place, rank] of the nearest points within `radius`; inf and -1 where there are none."""
    distances, indices = np.full((len(places), count), np.inf), np.full((len(places), count), -1)
    for place, point, distance in _batches(places, points, radius):
        rank = np.arange(len(place)) - np.searchsorted(place, place)
        kept = rank < count
        order, slots = np.lexsort((distance, place))[kept], (place[kept], rank[kept])
        distances[slots], indices[slots] = distance[order], point[order]
    return distances, indices


def nearest(places: Doubles, points: Doubles, count: int) -> tuple[Doubles, Integers]:
    """The same at any distance, in a plane. There is at least one point."""
    distances, indices = np.full((len(places), count), np.inf), np.full((len(places), count), -1)
    # Half of evenly strewn points lie between the quartiles.
    radius = float(np.ptp(np.sort(points, axis=0)[[len(points) // 4, 3 * len(points) // 4]], axis=0).max()) or 1.0
    radius, left = radius * (count / len(points)) ** 0.5, np.arange(len(places))
    while len(left) and radius < 1e150:
        distances[left], indices[left] = nearest_within(places[left], points, radius, count)
        radius, left = 2 * radius, left[indices[left, min(count, len(points)) - 1] < 0]
    return distances, indices
