"""Which points lie near which. Points are finite rows of two or more coordinates.

Pairs are sought in cells along the two longest axes. Importing SciPy's trees would take longer than all searches.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.kernels.stars.stars import nearest_points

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


def nearest(places: Doubles, points: Doubles, count: int, radius: float = np.inf) -> tuple[Doubles, Integers]:
    """In a plane: distances and indices [place, rank] of the nearest points within `radius`; else inf and -1."""
    order = np.argsort(points[:, 0], kind="stable")
    places, points = np.ascontiguousarray(places, float), np.ascontiguousarray(points[order], float)
    squares, indices = np.full((len(places), count), float(radius) ** 2), np.full((len(places), count), -1)
    nearest_points(places, np.searchsorted(points[:, 0], places[:, 0]), points, squares, indices)
    return np.where(indices < 0, np.inf, np.sqrt(squares)), np.append(order, -1)[indices]
