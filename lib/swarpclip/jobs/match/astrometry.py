"""From the frames' sources to their places: group them, solve each group, and leave out what does not belong."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from swarpclip.arrays import Mask
from swarpclip.errors import SwarpClipError
from swarpclip.formats.star_catalogue import StarCatalogue
from swarpclip.geometry.astrometry import centre_of
from swarpclip.jobs.match import quality
from swarpclip.jobs.match.chips import Chip
from swarpclip.jobs.match.quality import StarShape
from swarpclip.reporting import counted, log, some
from swarpclip.stars.anchoring import carried, stated_pose, tie_to_catalogue
from swarpclip.stars.blobs import clean_stars, typical_stars
from swarpclip.stars.charts import Pose
from swarpclip.stars.linking import Group, Linker
from swarpclip.stars.patterns import FEWEST_PAIRS, echo
from swarpclip.stars.positions import Solution, solve_positions

_MOST_MISFIT = 0.5  # Of the FWHM: the rms by which a frame's best stars may miss the others'.


@dataclass(frozen=True)
class Goal:
    """What the solution follows: the chips of a `reference`, a catalogue, or else the frames' mean."""

    reference: Sequence[int]
    catalogue: StarCatalogue | None
    catalogue_name: str
    order: int | None


@dataclass
class Outcome:
    """Frames are given by their indices. `reasons` are those of the frames that are left out."""

    solutions: list[Solution] = field(default_factory=list)
    pointlike: list[Mask] = field(default_factory=list)  # Of each solution's stars.
    shapes: dict[int, StarShape] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)
    wrong_wcs: list[int] = field(default_factory=list)

    @functools.cached_property
    def solution_of(self) -> dict[int, Solution]:
        return {index: solution for solution in self.solutions for index in solution.placings}


class _Matching:
    def __init__(self, chips: Sequence[Chip], goal: Goal) -> None:
        self.chips, self.goal = chips, goal
        self.charts = [chip.chart() for chip in chips]
        self.echoes = [echo(chip.blobs.x + 1j * chip.blobs.y, chip.blobs.significance) for chip in chips]
        self.linker = Linker(self.charts)

    def names(self, indices: Sequence[int]) -> str:
        return some([self.chips[index].frame.name for index in sorted(indices)])

    def files(self, group: Group) -> set[str]:
        return {self.chips[index].frame.file for index in group.poses}

    def nothing_matches(self) -> SwarpClipError:
        counts, names = [len(chip.blobs) for chip in self.chips], self.names(range(len(self.chips)))
        if sum(count >= FEWEST_PAIRS for count in counts) < (1 if self.goal.catalogue else 2):
            found = f"{min(counts)} to {max(counts)}" if min(counts) < max(counts) else counts[0]
            return SwarpClipError(
                f"{names}: too few stars to match; they have {found} each, and {FEWEST_PAIRS} are needed"
            )
        if self.goal.catalogue:
            return SwarpClipError(
                f"{self.goal.catalogue_name}: its stars are not found in {names}; check that it covers the field"
            )
        return SwarpClipError(f"{names}: no two have enough stars in common; check that they overlap and show stars")

    def chosen(self, groups: Sequence[Group]) -> list[Group]:
        """The largest group or the reference's, and those that their WCS place on the same sky."""
        shared = [group for group in groups if len(group.poses) > 1]
        if not shared:
            raise self.nothing_matches()
        led = [group for group in shared if any(index in group.poses for index in self.goal.reference)]
        if self.goal.reference and not led:
            raise SwarpClipError(
                f"{self.names(self.goal.reference)}: the reference matches no other frame; choose another"
            )
        main = max(led or shared, key=lambda group: len(group.poses))
        kept = [group for group in shared if group is main or (group.on_sky and main.on_sky)]
        rivals = [group for group in shared if group not in kept and len(group.poses) >= len(main.poses)]
        if rivals and not led:
            raise SwarpClipError(
                f"{self.names(list(main.poses))} share no stars with {self.names(list(rivals[0].poses))}, and no WCS "
                "relates the two groups; match and stack each by itself"
            )
        return kept

    def _held(self, group: Group) -> dict[int, Pose]:
        """The frames that stay where they are: the reference, or the first of frames that have no sky."""
        held = [index for index in self.goal.reference if index in group.poses]
        if group.on_sky:
            return {index: pose for index in held if (pose := self.charts[index].stated)}
        first = min(held or group.poses)
        x, y = centre_of(self.chips[first].frame.shape)
        return {first: Pose.at(np.array([x + 1, y + 1, 0]), on_sky=False)}

    def solve(self, group: Group, everywhere: set[str], wrong_wcs: list[int]) -> Solution:
        if held := self._held(group):
            points = {index: self.charts[index].lattice for index in held}
            targets = np.concatenate([pose.to_sky(points[index]) for index, pose in held.items()], axis=1)
            group = carried(self.charts, group, points, targets, on_sky=group.on_sky)
            turned = group.turned | set(group.poses) if group.turned & set(held) else group.turned
            group = replace(group, poses=group.poses | held, turned=turned)
            return solve_positions(self.charts, group, list(held), self.goal.order, None)
        solution = solve_positions(self.charts, group, [], self.goal.order, None)
        # Chips that never overlap stay in step if each group keeps the mean of the same exposures.
        preferred = [index for index in group.poses if self.chips[index].frame.file in everywhere]
        pose, wrong = stated_pose(self.charts, solution, preferred)
        wrong_wcs += wrong
        return solution.laid(pose)

    def attempt(self, wanted: Sequence[int]) -> Outcome:
        outcome, catalogue = Outcome(), self.goal.catalogue
        groups = self.linker.groups(wanted, on_sky=any(self.charts[index].stated for index in wanted))
        if catalogue:
            tied = filter(None, (tie_to_catalogue(self.charts, group, catalogue.directions) for group in groups))
            outcome.solutions = [solve_positions(self.charts, group, [], self.goal.order, own) for group, own in tied]
            if not outcome.solutions:
                raise self.nothing_matches()
        else:
            kept = self.chosen(groups)
            uses = Counter(file for group in kept for file in self.files(group))
            for group in kept:
                most = max(uses[file] for file in self.files(group))
                everywhere = {file for file in self.files(group) if uses[file] == most}
                outcome.solutions.append(self.solve(group, everywhere, outcome.wrong_wcs))
        return outcome

    def judge(self, outcome: Outcome, wanted: Sequence[int]) -> dict[int, str]:
        """The reasons to leave out some of the wanted frames. Their shapes go into the outcome."""
        agreements = {index: one for solution in outcome.solutions for index, one in solution.agreements.items()}
        pixels = {index: one.pose.unit for solution in outcome.solutions for index, one in solution.placings.items()}
        blobs = {index: self.chips[index].blobs for index in wanted}
        outcome.shapes = {
            index: quality.shape_of(typical_stars(blobs[index]), blobs[index], self.echoes[index]) for index in wanted
        }
        for solution in outcome.solutions:  # Frames are best compared on the same stars.
            outcome.pointlike.append(single := quality.pointlike(blobs, solution))
            for index, one in solution.agreements.items():
                stars = clean_stars(blobs[index][one.sources[single[one.stars]]])
                outcome.shapes[index] = quality.shape_of(stars, blobs[index][one.sources], self.echoes[index])
        usual = quality.typical({index: outcome.shapes[index] for index in agreements}, pixels)
        reasons, pixel = {}, float(np.median(list(pixels.values())))
        for index in wanted:
            shape, own = outcome.shapes[index], agreements.get(index)
            if reason := quality.fault(shape, usual, pixels.get(index, pixel)):
                reasons[index] = reason
            elif own is None or len(own.sources) < FEWEST_PAIRS:
                among = "the catalogue" if self.goal.catalogue else "the other frames"
                reasons[index] = f"no match: {counted(len(self.chips[index].blobs), 'source')}, not in {among}"
            elif abs(own.scatter) > max(_MOST_MISFIT * shape.fwhm, 1):
                reasons[index] = f"no match: stars {abs(own.scatter):.1f} px from the others'"
        return reasons


def _warn_of_groups(chips: Sequence[Chip], solutions: Sequence[Solution]) -> None:
    """Groups that are chips of the same exposures are in step; others have nothing in common."""
    fields: list[set[str]] = []
    for solution in solutions:
        files = {chips[index].frame.file for index in solution.placings}
        fields = [other for other in fields if not other & files] + [files.union(*(f for f in fields if f & files))]
    if len(fields) > 1:
        log.warning(
            "the frames form %d groups that share no stars (%s); each is matched by itself, and keeps its own mean "
            "position and flux scale; --catalog would tie them together",
            len(fields),
            some([some(sorted(files), 1) for files in sorted(fields, key=min)]),
        )


def match_positions(chips: Sequence[Chip], goal: Goal, marked: Sequence[int]) -> Outcome:
    matching = _Matching(chips, goal)
    reasons = {
        index: f"starless: {counted(len(chip.blobs), 'source')} found" if chip.reader else "starless: no sky noise"
        for index, chip in enumerate(chips)
        if len(chip.blobs) < FEWEST_PAIRS
    }
    reasons |= dict.fromkeys(marked, "marked: USEFRAME = F in its own header")
    # The others are compared with the first. That is a rich frame, but not the richest, whose stars may be doubled.
    richness = {
        index: np.log(chip.blobs.significance).sum() for index, chip in enumerate(chips) if index not in reasons
    }
    ranked = sorted(richness, key=lambda index: -richness[index])
    ranked = ranked[len(ranked) // 3 :] + ranked[: len(ranked) // 3]
    shapes: dict[int, StarShape] = {}
    while True:
        wanted = [index for index in ranked if index not in reasons]
        if goal.reference and all(index in reasons for index in goal.reference):
            reason = reasons[goal.reference[0]]
            raise SwarpClipError(
                f"{matching.names(goal.reference)}: cannot be the reference ({reason}); choose another"
            )
        if reasons and len(wanted) == 1 and not goal.catalogue:
            index, reason = min(reasons.items())
            raise SwarpClipError(
                f"{chips[index].frame.name} ({reason}): too few stars to match, since only "
                f"{chips[wanted[0]].frame.name} is usable"
            )
        outcome = matching.attempt(wanted)
        faults = matching.judge(outcome, wanted)
        shapes |= outcome.shapes
        # Without a bad frame among them, those that found no match get another chance.
        if not (spoilers := {index: reason for index, reason in faults.items() if index in outcome.solution_of}):
            break
        reasons |= spoilers
    if not goal.catalogue:
        _warn_of_groups(chips, outcome.solutions)
    return replace(outcome, shapes=shapes, reasons=reasons | faults)
