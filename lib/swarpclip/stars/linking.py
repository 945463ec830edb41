"""Which frames show the same stars.

Each frame is compared only with key frames, those that were the first to show their part of the sky. So the work
grows with the number of frames, and not with that of their pairs.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.stars.charts import Chart, Pose, fit_pose, shifted_pose
from swarpclip.stars.patterns import Pairs, Pattern, match_blind, match_shifted

SLACK = 1.0  # Radii of a frame by which two WCS may disagree: each is off by up to a quarter of the frame's side.
_DRIFT = 0.15  # Radii of a frame by which a chain of links may have misplaced it.
_NEW_SKY = 0.25  # The share of a frame that no key frame shows, from which it becomes one.
_MOST_LONERS = 12  # Frames in a row that match no other, after which the rest are not tried against each other.


@dataclass(eq=False)
class Group:
    """Frames, by their indices, that are joined by common stars.

    `links` are the pairs of stars that join two frames, and `turned` the frames whose pose took more than a shift.
    """

    poses: dict[int, Pose]
    keys: list[int]
    links: dict[tuple[int, int], Pairs] = field(default_factory=dict)
    turned: set[int] = field(default_factory=set)

    @property
    def on_sky(self) -> bool:
        return self.poses[self.keys[0]].on_sky


def match_nearby(chart: Chart, pose: Pose, directions: Doubles, slack: float, *, turned: bool = False) -> Pairs | None:
    """Pairs of a chart's stars and of others whose directions are right to within `slack` radii of the frame."""
    reach, points = slack * chart.radius, pose.from_sky(directions)
    near = np.flatnonzero(chart.holds(points, reach))
    other = Pattern(points[near], chart.pattern.tolerance)
    pairs = match_blind(chart.pattern, other) if turned else match_shifted(chart.pattern, other, reach)
    return pairs and Pairs(pairs.first, near[pairs.second])


def overlap(chart: Chart, pose: Pose, other: Chart, other_pose: Pose, slack: float = 0.0) -> bool:
    """Whether two frames lie within `slack` radii of each other."""
    sides = (chart, pose, other, other_pose), (other, other_pose, chart, pose)
    return any(a.holds(p.from_sky(q.to_sky(b.lattice)), slack * a.radius).any() for a, p, b, q in sides)


class Linker:
    """It remembers every comparison, so that grouping again without some frames costs little."""

    def __init__(self, charts: Sequence[Chart]) -> None:
        self.charts = charts
        self._tried: dict[tuple[str, int, int], Pairs | None] = {}
        self._laid = np.zeros((len(charts), 4))  # The centre and radius of each frame in its group.
        self._centres = np.array([self._centre(chart) for chart in charts])
        self._radii = np.array([chart.radius * chart.stated.unit if chart.stated else np.nan for chart in charts])

    @staticmethod
    def _centre(chart: Chart) -> Doubles:
        return chart.stated.to_sky(np.array(chart.centre)) if chart.stated else np.full(3, np.nan)

    def _near(self, key: int, others: Iterable[int]) -> list[int]:
        """Those whose WCS put them near enough to overlap."""
        index = np.fromiter(others, int)
        apart = np.linalg.norm(self._centres[index] - self._centres[key], axis=1)
        return index[apart < (1 + SLACK / 2) * (self._radii[index] + self._radii[key])].tolist()

    def _by_wcs(self, index: int, key: int) -> Pairs | None:
        if ("wcs", index, key) not in self._tried:
            chart, other = self.charts[index], self.charts[key]
            assert chart.stated
            assert other.stated
            self._tried["wcs", index, key] = match_nearby(chart, chart.stated, other.stated.to_sky(other.stars), SLACK)
        return self._tried["wcs", index, key]

    def _blind(self, index: int, key: int) -> Pairs | None:
        if ("blind", index, key) not in self._tried:
            own, other = self.charts[index].pattern, self.charts[key].pattern
            self._tried["blind", index, key] = match_blind(own, other) or match_shifted(own, other, np.inf)
        return self._tried["blind", index, key]

    def _touching(self, index: int, keys: Sequence[int]) -> list[int]:
        """The keys that may overlap a frame, as they are posed in its group."""
        own, others = self._laid[index], self._laid[list(keys)]
        return list(itertools.compress(keys, np.linalg.norm(others[:, :3] - own[:3], axis=1) < others[:, 3] + own[3]))

    def _place(self, group: Group, index: int, key: int, pairs: Pairs) -> None:
        chart, directions = self.charts[index], group.poses[key].to_sky(self.charts[key].stars[pairs.second])
        points = chart.stars[pairs.first]
        pose, weights = fit_pose(points, chart.errors[pairs.first], directions, on_sky=group.on_sky)
        like = chart.stated if chart.stated and group.on_sky else group.poses[key]
        unturned = shifted_pose(Pose(pose.projection, like.factor, like.mirrored), points, weights, directions)
        # A small rotation is left to the global solution, so that its errors do not add up along a mosaic.
        if np.median(np.abs(unturned.from_sky(directions) - points)) > chart.pattern.tolerance / 2:
            group.turned.add(index)
        group.poses[index], group.links[index, key] = pose if index in group.turned else unturned, pairs
        lattice = group.poses[index].to_sky(chart.lattice * 0.9 + chart.centre * 0.1)
        shown = np.zeros(lattice.shape[1], bool)
        self._laid[index] = *lattice.mean(axis=1), chart.radius * group.poses[index].unit
        for other in self._touching(index, group.keys):
            shown |= self.charts[other].holds(group.poses[other].from_sky(lattice))
        if (~shown).mean() >= _NEW_SKY:
            group.keys.append(index)

    def _grow(
        self,
        group: Group,
        pending: list[int],
        candidates: Callable[[int, Iterable[int]], list[int]],
        match: Callable[[int, int], Pairs | None],
    ) -> None:
        """Move to the group the pending frames that match one of its keys.

        A new key is tried first on the frames given next to it, which in a mosaic are the likeliest to overlap.
        """
        followed = 0
        unswept: list[int] = []
        while pending and (unswept or followed < len(group.keys)):
            if followed < len(group.keys):
                key, followed = group.keys[followed], followed + 1
                wanted = [index for index in (key - 1, key + 1) if index in pending]
                unswept.append(key)
            else:
                key, wanted = unswept.pop(), pending
            for index in candidates(key, wanted):
                if pairs := match(index, key):
                    self._place(group, index, key, pairs)
            pending[:] = [index for index in pending if index not in group.poses]

    def _close_loops(self, group: Group) -> None:
        """Link the key frames that overlap, so that errors cannot add up around a mosaic."""
        for place, index in enumerate(group.keys):
            for key in self._touching(index, group.keys[:place]):
                if (index, key) not in group.links:
                    stars = group.poses[key].to_sky(self.charts[key].stars)
                    if pairs := match_nearby(self.charts[index], group.poses[index], stars, _DRIFT):
                        group.links[index, key] = pairs

    def _seed(self, index: int, on_sky: bool) -> Group:
        chart = self.charts[index]
        pose = chart.stated if chart.stated and on_sky else Pose.at(np.zeros(3), on_sky=False)
        self._laid[index] = *pose.to_sky(np.array(chart.centre)), chart.radius * pose.unit
        return Group({index: pose}, [index])

    def groups(self, wanted: Sequence[int], *, on_sky: bool) -> list[Group]:
        """Groups grow from the earliest of the wanted frames: by their WCS first, and then by their patterns alone."""
        pending, groups = [index for index in wanted if on_sky and self.charts[index].stated], []
        while pending:
            groups.append(self._seed(pending.pop(0), on_sky))
            self._grow(groups[-1], pending, self._near, self._by_wcs)
        # A small group may be one of frames whose WCS is wrong in the same way, as after a meridian flip.
        groups.sort(key=lambda group: -len(group.poses))
        groups += [self._seed(index, on_sky) for index in wanted if not (on_sky and self.charts[index].stated)]
        done: list[Group] = []
        loners = 0
        while groups:
            group = groups.pop(0)
            if loners < _MOST_LONERS:
                groups = self._absorb(group, groups)
            loners = loners + 1 if len(group.poses) == 1 else 0
            self._close_loops(group)
            done.append(group)
        return done

    def _absorb(self, group: Group, others: list[Group]) -> list[Group]:
        """Take in the other groups that match this one in spite of their WCS, and return the rest."""
        owner = {key: other for other in others for key in other.keys}

        def candidates(key: int, pending: Iterable[int]) -> list[int]:
            waiting = list(pending)
            near = set(self._near(key, waiting))
            return [index for index in waiting if index in near or len(owner[index].poses) == 1]

        while True:
            self._grow(group, [key for other in others for key in other.keys], candidates, self._blind)
            joined = [other for other in others if any(key in group.poses for key in other.keys)]
            others = [other for other in others if not any(key in group.poses for key in other.keys)]
            if all(index in group.poses for other in joined for index in other.poses):
                return others
            for other in joined:
                self._follow(group, other)

    def _follow(self, group: Group, other: Group) -> None:
        """Bring over the frames of another group, by their links to those that have come already."""
        while waiting := [ends for ends in other.links if (ends[0] in group.poses) != (ends[1] in group.poses)]:
            for index, key in waiting:
                pairs = other.links[index, key]
                if index not in group.poses:
                    self._place(group, index, key, pairs)
                elif key not in group.poses:
                    self._place(group, key, index, Pairs(pairs.second, pairs.first))
