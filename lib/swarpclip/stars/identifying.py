"""The same stars in several frames. Directions are unit vectors, [star, 3]; angles are in radians."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from swarpclip.arrays import Array, Doubles, Integers


def identify(directions: Sequence[Doubles], radius: float) -> list[Integers]:
    """For each frame's sources a label, shared by the sources of other frames within `radius`."""
    everything = np.concatenate(directions)
    tree = KDTree(everything)
    labels = np.full(len(everything), -1)
    for index, direction in enumerate(everything):
        if labels[index] < 0:
            near = np.array(tree.query_ball_point(direction, radius), int)
            labels[near[labels[near] < 0]] = index
    return np.split(labels, np.cumsum([len(part) for part in directions])[:-1])


def shared(labels: Sequence[Integers], least: int = 2) -> list[Array]:
    """For each frame, which of its sources at least this many frames have."""
    _, index, counts = np.unique(np.concatenate(labels), return_inverse=True, return_counts=True)
    return np.split(counts[index] >= least, np.cumsum([len(part) for part in labels])[:-1])


def departures(labels: Sequence[Integers], values: Sequence[Doubles]) -> list[Doubles]:
    """For each frame, its values [star, quantity] less each star's median over the frames."""
    names, index = np.unique(np.concatenate(labels), return_inverse=True)
    table = np.concatenate(values)
    medians = np.stack([ndimage.median(column, index, np.arange(len(names))) for column in table.T], axis=1)
    return np.split(table - medians[index], np.cumsum([len(part) for part in labels])[:-1])


def distinct_sites(directions: Doubles, covers: Sequence[frozenset[int]], spacing: float) -> list[int]:
    """The indices of sites worth testing: one is left out if another within `spacing` has all of its frames."""
    kept: list[int] = []
    for index in sorted(range(len(covers)), key=lambda index: -len(covers[index])):
        near = np.flatnonzero(np.linalg.norm(directions[kept] - directions[index], axis=1) < spacing)
        if len(covers[index]) >= 2 and not any(covers[index] <= covers[kept[other]] for other in near):
            kept.append(index)
    return kept
