"""The astrometric solution of one group of frames.

The posed frames are projected on one plane, whose unit is a typical pixel. There each frame gets a correction that is
a polynomial of the corrected position. A distortion that all frames share is then no part of the fit, and stays as
their headers have it.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.stars import corrections
from swarpclip.stars.charts import Chart, Pose
from swarpclip.stars.identifying import identify, joined
from swarpclip.stars.linking import Group
from swarpclip.stars.neighbours import as_rows, nearest
from swarpclip.stars.network import Network
from swarpclip.stars.patterns import Pairs

FIXED = -1
_LEAST_ERROR = 0.003  # Pixels: no position is taken to be better.
_PRIOR = 0.02  # Of a frame's radius: a distortion that the stars leave open stays well below this.
_ROUNDS = 6  # At most, of finding the common stars anew.
_MANY = 0.4  # The share of frames whose order all get.
_RARE = 0.4  # A star that is seen this much less often than its neighbours is a chance meeting of artifacts.


@dataclass(frozen=True)
class Placing:
    """From a chart to the sky: `pose` and `plane` lead to the common plane, and `final` from there to the sky."""

    pose: Pose
    plane: Pose
    final: Pose
    centre: complex
    radius: float
    order: int
    coefficients: Array

    def _correction(self, points: Array) -> Array:
        return corrections.terms((points - self.centre) / self.radius, self.order) @ self.coefficients

    def to_plane(self, points: Array) -> Array:
        start = corrected = self.plane.from_sky(self.pose.to_sky(points))
        for _ in range(40):
            before, corrected = corrected, start + self._correction(corrected)
            if not np.abs(corrected - before).max(initial=0) > 1e-7:
                break
        return corrected

    def to_sky(self, points: Array) -> Doubles:
        return self.final.to_sky(self.to_plane(points))


@dataclass(frozen=True)
class Anchors:
    """Part of a catalogue: directions, their places in the whole, and pairs of some frames' stars and these."""

    directions: Doubles
    entries: Integers
    pairs: Mapping[int, Pairs]


@dataclass(frozen=True)
class Agreement:
    """A frame's sources that others confirm, and the rms along x + iy of the best about the others, in its pixels."""

    sources: Integers
    stars: Integers
    scatter: complex


@dataclass(frozen=True)
class Solution:
    """`stars` are the common stars in the plane, and `entries` their places in the catalogue, or -1."""

    placings: dict[int, Placing]
    agreements: dict[int, Agreement]
    stars: Array
    entries: Integers
    catalogue_scatter: complex | None  # In the plane.

    @functools.cached_property
    def directions(self) -> Doubles:
        return next(iter(self.placings.values())).final.to_sky(self.stars)

    def laid(self, final: Pose) -> "Solution":
        return replace(self, placings={index: replace(one, final=final) for index, one in self.placings.items()})


def _rms(offsets: Array) -> complex:
    """Along each axis, without outliers."""
    if len(offsets) == 0:
        return complex(np.nan, np.nan)
    kept = offsets[np.abs(offsets) <= 3.5 * np.median(np.abs(offsets))]
    return complex(np.sqrt(np.mean(kept.real**2)), np.sqrt(np.mean(kept.imag**2)))


class _Adjustment:
    """All sources of the group in one list, frame by frame. A catalogue is a last frame, which is held fixed."""

    def __init__(self, charts: Sequence[Chart], group: Group, anchors: Anchors | None) -> None:
        self.members, self.group, self.anchors = sorted(group.poses), group, anchors
        self.charts, poses = [charts[index] for index in self.members], [group.poses[index] for index in self.members]
        lattices = [pose.to_sky(chart.lattice) for chart, pose in zip(self.charts, poses, strict=True)]
        middle = Pose.at(np.mean(lattices, axis=(0, 2)), on_sky=group.on_sky)
        self.plane = plane = replace(middle, factor=float(np.median([abs(pose.factor) for pose in poses])))
        self.lattices = [plane.from_sky(lattice) for lattice in lattices]
        self.scales = [pose.unit / plane.unit for pose in poses]
        self.placings = [
            Placing(pose, plane, plane, lattice.mean(), chart.radius * scale, FIXED, np.zeros(0))
            for chart, pose, lattice, scale in zip(self.charts, poses, self.lattices, self.scales, strict=True)
        ]
        starts = [placing.to_plane(chart.stars) for chart, placing in zip(self.charts, self.placings, strict=True)]
        errors = [chart.errors * scale for chart, scale in zip(self.charts, self.scales, strict=True)]
        if anchors:
            starts.append(np.nan_to_num(plane.from_sky(anchors.directions), nan=1e9))
            errors.append(np.zeros(len(starts[-1])))
        self.frames, self.ends = len(starts), np.cumsum([0, *map(len, starts)])
        self.start, self.variance = np.concatenate(starts), 2 * np.concatenate(errors) ** 2
        self.frame = np.repeat(np.arange(self.frames), np.diff(self.ends))
        self.reach = float(np.median([c.pattern.tolerance * s for c, s in zip(self.charts, self.scales, strict=True)]))

    def linked_labels(self) -> Integers:
        first = dict(zip(self.members, self.ends, strict=False))
        joins = [(first[a] + pairs.first, first[b] + pairs.second) for (a, b), pairs in self.group.links.items()]
        if self.anchors:
            joins += [(first[a] + pairs.first, self.ends[-2] + pairs.second) for a, pairs in self.anchors.pairs.items()]
        return joined(len(self.start), np.concatenate(joins, axis=1))

    def corrected(self) -> Array:
        own = [placing.to_plane(chart.stars) for chart, placing in zip(self.charts, self.placings, strict=True)]
        return np.nan_to_num(np.concatenate([*own, self.start[self.ends[len(own)] :]]), nan=1e9)

    def nearby_labels(self) -> Integers:
        points = self.corrected()
        order = np.argsort(np.where(self.frame < len(self.members), self.variance, np.inf), kind="stable")
        labels = np.empty(len(points), int)
        labels[order] = identify([as_rows(points[order])], self.reach)[0]
        _, first, star, counts = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
        shared = np.flatnonzero(counts > 1)
        if len(shared) > 8:
            rows = as_rows(points[first[shared]])
            usual = counts[shared][nearest(rows, rows, 8)[1]].max(axis=1)
            rare = np.isin(star, shared[counts[shared] < _RARE * usual])
            labels[rare] = len(labels) + np.flatnonzero(rare)
        return labels

    def sightings(self, labels: Integers) -> tuple[Integers, Network]:
        """The sources whose star other frames have too. Two of one frame with one label are a blend elsewhere."""
        _, index, counts = np.unique(labels * self.frames + self.frame, return_inverse=True, return_counts=True)
        single = np.flatnonzero(counts[index] == 1)
        chosen = single[np.bincount(labels[single])[labels[single]] > 1]
        star = np.unique(labels[chosen], return_inverse=True)[1]
        return chosen, Network(self.frames, self.frame[chosen], star, self.variance[chosen])

    def _scaled(self, frame: int, points: Array) -> Array:
        return (points - self.placings[frame].centre) / self.placings[frame].radius

    def orders(self, network: Network, start: Array, targets: Array, weights: Doubles) -> list[int]:
        """For each frame, the order that takes its stars to their targets; those of weight 0 have none."""
        orders = []
        for frame, lattice in enumerate(self.lattices):
            part = network.parts[frame].start + np.flatnonzero(weights[network.parts[frame]])
            places, offsets = self._scaled(frame, targets[part]), targets[part] - start[part]
            orders.append(corrections.choose_order(places, offsets, weights[part], self._scaled(frame, lattice)))
        return orders

    def catalogue_order(self, network: Network, start: Array, weights: Doubles) -> int:
        """The order that the catalogue asks of most frames. Among themselves they cannot see what they share."""
        listed = network.frame == len(self.members)
        targets, known = network.star_sums(start * listed), network.star_sums(weights * listed)
        orders = self.orders(network, start, targets, known * weights / (known + weights))
        return max(int(np.median(orders)), corrections.SIMILARITY)

    def needed(self, network: Network, start: Array, values: Array, weights: Doubles, ceiling: int) -> list[int]:
        """Each frame's order. What many frames need, all get: one that lacked it would bend its neighbours."""
        targets, share = network.others(values, weights)
        own = self.orders(network, start, targets, weights * share)
        own = [max(order, int(index in self.group.turned)) for order, index in zip(own, self.members, strict=True)]
        least = sorted(own)[int(len(own) * (1 - _MANY))]
        least = max(least, self.catalogue_order(network, start, weights)) if self.anchors else least
        return [min(max(order, least), ceiling) for order in own]

    def adjust(self, network: Network, start: Array, values: Array, weights: Doubles, orders: Sequence[int]) -> Array:
        """Solve for corrections of these orders, and return the corrected sightings."""
        places = network.means(values, weights)
        terms = np.zeros((len(start), corrections.term_count(max(*orders, corrections.SHIFT))), complex)
        for frame, order in enumerate(orders):
            part = network.parts[frame]
            terms[part, : corrections.term_count(order)] = corrections.terms(self._scaled(frame, places[part]), order)
        prior = np.full(terms.shape[1], np.median([placing.radius for placing in self.placings]))
        prior[corrections.term_count(corrections.SIMILARITY) :] *= _PRIOR
        coefficients = network.solve(start, terms, weights, prior)
        self.placings = [
            replace(placing, order=order, coefficients=own[: corrections.term_count(order)])
            for placing, order, own in zip(self.placings, orders, coefficients, strict=False)
        ]
        return start + network.corrections(terms, coefficients)

    def solution(self, chosen: Integers, network: Network, values: Array, weights: Doubles) -> Solution:
        count, listed = len(self.members), network.frame == len(self.members)
        # The frames' agreement with each other is not to be blurred by a catalogue that is less precise.
        misses = values - network.others(values, np.where(listed, 1e-6, 1) * weights)[0]
        agreements = {}
        for frame, index in enumerate(self.members):
            part, scatter = network.parts[frame], _rms(misses[network.best[frame]]) / self.scales[frame]
            agreements[index] = Agreement(chosen[part] - self.ends[frame], network.star[part], scatter)
        stars, entries = np.zeros(network.star.max() + 1, complex), np.full(network.star.max() + 1, -1)
        stars[network.star] = network.means(values, weights)
        if self.anchors:
            entries[network.star[listed]] = self.anchors.entries[chosen[listed] - self.ends[count]]
        against = _rms(misses[listed]) if self.anchors else None
        return Solution(dict(zip(self.members, self.placings, strict=True)), agreements, stars, entries, against)


def solve_positions(
    charts: Sequence[Chart], group: Group, held: Sequence[int], order: int | None, anchors: Anchors | None
) -> Solution:
    """The `held` frames keep their poses. The others get corrections of this order, or of the one that they need."""
    work = _Adjustment(charts, group, anchors)
    labels, before = work.linked_labels(), (0, [FIXED])
    for round_ in range(_ROUNDS):
        chosen, network = work.sightings(labels)
        start, values = work.start[chosen], work.corrected()[chosen]
        weights = 1 / (network.variance + (work.reach / 10) ** 2)
        for _ in range(2):
            weights = network.reweigh(values, weights, _LEAST_ERROR)[0]
        for step in range(2 if round_ else 4):
            # Until the rotations have settled, they would pass for distortion in a mosaic.
            ceiling = corrections.HIGHEST_ORDER if round_ or step == 3 else corrections.SIMILARITY
            wanted = work.needed(network, start, values, weights, ceiling) if order is None else itertools.repeat(order)
            orders = [
                FIXED if index in held else min(own, corrections.highest_order(part.stop - part.start))
                for index, own, part in zip(work.members, wanted, network.parts, strict=False)
            ]
            values = work.adjust(network, start, values, weights, orders)
            weights = network.reweigh(values, weights, _LEAST_ERROR)[0]
        if round_ == _ROUNDS - 1 or (round_ and len(chosen) < 1.01 * before[0] and max(orders) <= max(before[1])):
            break
        labels, before = work.nearby_labels(), (len(chosen), orders)
    return work.solution(chosen, network, work.adjust(network, start, values, weights, orders), weights)
