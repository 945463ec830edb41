"""The same stars in several frames. Directions are unit vectors, [star, 3]; angles are in radians."""

from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers, Mask
from swarpclip.stars.neighbours import within

_FIRST_BATCH = 1024  # Sources.


def _founders(points: Doubles, radius: float) -> Mask:
    """Which have no earlier founder within `radius`."""
    later, earlier, _ = within(points, points, radius)
    founds = [True] * len(points)
    for one, other in zip(later[earlier < later].tolist(), earlier[earlier < later].tolist(), strict=True):
        founds[one] &= not founds[other]
    return np.array(founds)


def identify(directions: Sequence[Doubles], radius: float) -> list[Integers]:
    """For each frame's sources a label, shared by the sources of other frames within `radius`."""
    everything = np.concatenate(directions)
    labels, left, size = np.full(len(everything), len(everything)), np.arange(len(everything)), _FIRST_BATCH
    # The first sources claim most of the others, so that a deep field's are never all compared with each other.
    while len(left):
        founders = left[:size][_founders(everything[left[:size]], radius)]
        near = within(everything[left], everything[founders], radius)
        np.minimum.at(labels, left[near.place], founders[near.point])
        left, size = left[size:][labels[left[size:]] == len(labels)], size + len(founders) // 2
    return np.split(labels, np.cumsum([len(part) for part in directions])[:-1])


def joined(count: int, pairs: Integers) -> Integers:
    """For each of so many sources, the first to which a chain of `pairs` [end, pair] leads."""
    labels = np.arange(count)
    while (labels[pairs[0]] != labels[pairs[1]]).any():
        np.minimum.at(labels, labels[pairs].max(axis=0), labels[pairs].min(axis=0))
        while (labels != labels[labels]).any():
            labels = labels[labels]
    return labels


def shared(labels: Sequence[Integers], least: int = 2) -> list[Array]:
    """For each frame, which of its sources at least this many frames have."""
    _, index, counts = np.unique(np.concatenate(labels), return_inverse=True, return_counts=True)
    return np.split(counts[index] >= least, np.cumsum([len(part) for part in labels])[:-1])


def departures(labels: Sequence[Integers], values: Sequence[Doubles]) -> list[Doubles]:
    """For each frame, its values [star, quantity] less each star's median over the frames."""
    _, index, counts = np.unique(np.concatenate(labels), return_inverse=True, return_counts=True)
    table, starts = np.concatenate(values), counts.cumsum() - counts
    ranked = np.column_stack([column[np.lexsort((column, index))] for column in table.T])
    medians = (ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2
    return np.split(table - medians[index], np.cumsum([len(part) for part in labels])[:-1])


def distinct_sites(directions: Doubles, covers: Sequence[frozenset[int]], spacing: float) -> list[int]:
    """The indices of sites worth testing: one is left out if another within `spacing` has all of its frames."""
    kept: list[int] = []
    for index in sorted(range(len(covers)), key=lambda index: -len(covers[index])):
        near = np.flatnonzero(np.linalg.norm(directions[kept] - directions[index], axis=1) < spacing)
        if len(covers[index]) >= 2 and not any(covers[index] <= covers[kept[other]] for other in near):
            kept.append(index)
    return kept
