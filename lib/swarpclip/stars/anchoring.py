"""Where on the sky a solved group belongs: where its frames' headers put it on average, or where a catalogue does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.stars.charts import Chart, Pose, fit_pose, settle_pose
from swarpclip.stars.linking import SLACK, Group, match_nearby
from swarpclip.stars.patterns import Pairs, Pattern, match_blind
from swarpclip.stars.positions import Anchors, Solution

_DEPTH = 3000  # Of a catalogue's stars, the most that one frame is compared with.
_MOST_TURN = 0.2  # Radians of rotation, or the share of scale, beyond which a WCS is wrong and not just rough.
_MOST_JUDGES = 200


def _mean_map(planes: Array, targets: Array) -> tuple[complex, complex]:
    """The mean of the factors that take each frame's lattice [frame, point] to its target, and the mean shift."""
    own, wanted = (points - points.mean(axis=1, keepdims=True) for points in (planes, targets))
    factors = (own.conj() * wanted).sum(axis=1) / (np.abs(own) ** 2).sum(axis=1)
    factor = factors[0] * np.exp(np.log(factors / factors[0]).mean())
    return factor, targets.mean() - factor * planes.mean()


def _pose_for(planes: Array, directions: Doubles) -> Pose:
    """`directions` are [axis, frame, point]."""
    first = fit_pose(planes[0], np.ones(planes.shape[1]), directions[:, 0], on_sky=True)[0]
    return settle_pose(first, lambda pose: _mean_map(planes, pose.from_sky(directions)))


def stated_pose(charts: Sequence[Chart], solution: Solution, preferred: Sequence[int]) -> tuple[Pose, list[int]]:
    """The pose of the plane that keeps the frames' mean position, and the frames whose WCS is too wrong to count.

    If some of the `preferred` frames count, the mean is theirs alone.
    """
    stated = {index: pose for index in solution.placings if (pose := charts[index].stated)}
    planes = np.array([solution.placings[index].to_plane(charts[index].lattice) for index in stated])
    directions = np.stack([pose.to_sky(charts[index].lattice) for index, pose in stated.items()], axis=1)
    radii, sound = np.abs(planes - planes.mean(axis=1, keepdims=True)).max(axis=1), np.zeros(len(stated), bool)
    for judge in np.unique(np.linspace(0, len(stated) - 1, _MOST_JUDGES).astype(int)):
        misses = _pose_for(planes[[judge]], directions[:, [judge]]).from_sky(directions) - planes
        shifts = misses.mean(axis=1, keepdims=True)
        far = np.abs(planes - planes[judge].mean()).max(axis=1)
        agree = np.abs(shifts[:, 0]) < SLACK * radii + _MOST_TURN * (far - radii)
        agree &= np.abs(misses - shifts).max(axis=1) < _MOST_TURN * radii
        sound = max(sound, agree, key=np.sum)
        if sound.mean() > 0.5:
            break
    chosen = sound & np.isin(list(stated), preferred)
    chosen = chosen if chosen.any() else sound
    wrong = [index for index, counts in zip(stated, sound, strict=True) if not counts]
    return _pose_for(planes[chosen], directions[:, chosen]), wrong


def _in_catalogue(chart: Chart, pose: Pose, directions: Doubles) -> Pairs | None:
    if pose.on_sky:
        near = np.flatnonzero(chart.holds(pose.from_sky(directions), SLACK * chart.radius))[:_DEPTH]
        for turned in (False, True):
            if pairs := match_nearby(chart, pose, directions[:, near], SLACK, turned=turned):
                return Pairs(pairs.first, near[pairs.second])
    return None


def _pattern_of(directions: Doubles) -> Pattern:
    """A catalogue's brightest stars, in a unit that is 1/10,000 of their spread, for frames of unknown pixel size."""
    bright = directions[:, :_DEPTH]
    points = Pose.at(bright.mean(axis=1), on_sky=True).from_sky(bright)
    return Pattern(np.nan_to_num(points * 1e4 / (np.nanstd(points) + 1e-9), nan=1e9), 0.0)


def carried(
    charts: Sequence[Chart], group: Group, points: Mapping[int, Array], targets: Doubles, *, on_sky: bool
) -> Group:
    """The group, moved as a whole to bring these points of its frames to their targets."""
    own = np.concatenate([group.poses[index].to_sky(part) for index, part in points.items()], axis=1)
    plane = Pose.at(own.mean(axis=1), on_sky=group.on_sky)
    plane = replace(plane, factor=abs(group.poses[group.keys[0]].factor))
    final = fit_pose(plane.from_sky(own), np.zeros(own.shape[1]), targets, on_sky=on_sky)[0]
    poses = {}
    for index, pose in group.poses.items():
        lattice = charts[index].lattice
        moved = final.to_sky(plane.from_sky(pose.to_sky(lattice)))
        poses[index] = fit_pose(lattice, np.ones(len(lattice)), moved, on_sky=on_sky)[0]
    return replace(group, poses=poses)


def tie_to_catalogue(charts: Sequence[Chart], group: Group, directions: Doubles) -> tuple[Group, Anchors] | None:
    """The group, posed on a catalogue whose brightest stars come first; None if its stars are not found there."""
    pairs = {key: found for key in group.keys if (found := _in_catalogue(charts[key], group.poses[key], directions))}
    if not pairs:
        pattern = _pattern_of(directions)
        tries = ((key, match_blind(charts[key].pattern, pattern)) for key in group.keys)
        pairs = next(({key: found} for key, found in tries if found), {})
    if not pairs:
        return None
    points = {key: charts[key].stars[found.first] for key, found in pairs.items()}
    matched = np.concatenate([found.second for found in pairs.values()])
    group = carried(charts, group, points, directions[:, matched], on_sky=True)
    near = np.zeros(directions.shape[1], bool)
    for key in group.keys:
        near |= charts[key].holds(group.poses[key].from_sky(directions), SLACK * charts[key].radius)
    near[matched] = True
    place = np.cumsum(near) - 1
    pairs = {key: Pairs(found.first, place[found.second]) for key, found in pairs.items()}
    return group, Anchors(directions[:, near], np.flatnonzero(near), pairs)
