"""The mildest changes that make settings safe: a larger A, higher thresholds, or seeing bins."""

import bisect
import itertools
import math
from collections.abc import Sequence

from swarpclip.masking.thresholds import BoxFilter
from swarpclip.psf.criteria import clip_rule, harmless
from swarpclip.psf.scenes import Residuals, TrialStar, restricted
from swarpclip.psf.verdict import Settings

MAX_AMPFRAC = 10.0
# Above this allowance the paper advises other remedies, since artifacts on top of objects would be missed.
ADVISABLE_AMPFRAC = 0.5

Rung = tuple[float, tuple[BoxFilter, ...]]


def _climb(residuals: Residuals, ladder: Sequence[Rung], start: int, risk: float) -> int:
    """The first safe rung from `start` on, or the ladder's length. Rungs grow more lenient, so bisection finds it."""
    if start == len(ladder) or harmless(residuals, *ladder[start], risk):
        return start
    return bisect.bisect_left(ladder, True, start + 1, key=lambda rung: harmless(residuals, rung[0], rung[1], risk))


def _first_safe(scenes: Sequence[TrialStar], ladders: Sequence[Sequence[Rung]], risk: float) -> list[Rung | None]:
    """For each ladder, the first rung that is safe in every scene, or None."""
    reached, tops = [0] * len(ladders), [len(ladder) for ladder in ladders]
    # With noise, a more lenient rung is not always safer, so every scene must have passed the rungs that are returned.
    passed, turns = 0, itertools.cycle(scenes)
    while passed < len(scenes) and reached != tops:
        residuals = next(turns).residuals()
        climbed = [_climb(residuals, ladder, start, risk) for ladder, start in zip(ladders, reached, strict=True)]
        passed, reached = passed + 1 if climbed == reached else 1, climbed
    return [ladder[index] if index < len(ladder) else None for ladder, index in zip(ladders, reached, strict=True)]


def smallest_ampfrac(scenes: Sequence[TrialStar], settings: Settings, risk: float, *, safe: bool) -> float | None:
    """The smallest safe A in steps of 0.01, or None if none up to MAX_AMPFRAC is; `settings` are `safe` or not."""
    steps = [step / 100 for step in range(round(100 * MAX_AMPFRAC) + 1)]
    ladder = [(step, settings.rules) for step in steps if (step <= settings.ampfrac) == safe]
    (rung,) = _first_safe(scenes, [ladder], risk)
    return rung[0] if rung else settings.ampfrac if safe else None


def _relaxations(rule: BoxFilter) -> list[BoxFilter]:
    """Ever more lenient versions of a filter.

    The count rises first, since that keeps faint artifacts in reach, but only to a third of the box, which a track
    still fills. A filter for single pixels keeps its count.
    """
    steps = [rule]
    most = rule.box**2 // 3 if rule.count > 1 else 1
    while (last := steps[-1]).count < most:
        steps.append(BoxFilter(rule.box, rule.nsigma, min(math.ceil(last.count * 1.05), most)))
    while (last := steps[-1]).nsigma < 1e6:
        steps.append(BoxFilter(rule.box, math.ceil(last.nsigma * 2.04) / 2, last.count))
    return steps


def raised_thresholds(scenes: Sequence[TrialStar], settings: Settings, risk: float) -> Settings | None:
    """The settings with the same A and each threshold or count raised just enough, or None if that fails."""
    rules = (clip_rule(settings.clip_sigma), *settings.filters)
    ladders = [[(settings.ampfrac, (step,)) for step in _relaxations(rule)] for rule in rules]
    found = [rung[1][0] for rung in _first_safe(scenes, ladders, risk) if rung is not None]
    return Settings(settings.ampfrac, found[0].nsigma, tuple(found[1:])) if len(found) == len(rules) else None


def seeing_bins(
    scenes: Sequence[TrialStar], by_seeing: Sequence[int], settings: Settings, risk: float
) -> list[list[int]]:
    """Split frames, given from the sharpest on, into runs that are each safe when stacked alone."""

    def safe(frames: Sequence[int]) -> bool:
        subset = restricted(scenes, set(frames))
        return all(harmless(scene.residuals(), settings.ampfrac, settings.rules, risk) for scene in subset)

    bins = []
    rest = list(by_seeing)
    while rest:
        # Safety is not quite monotonic in the size of a bin, so only a size that was tested is taken.
        good, bad = 1, len(rest) + 1
        while bad - good > 1:
            size = (good + bad + 1) // 2
            good, bad = (size, bad) if safe(rest[:size]) else (good, size)
        bins.append(rest[:good])
        rest = rest[good:]
    return bins
