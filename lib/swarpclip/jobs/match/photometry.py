"""The flux scales of matched frames, such that a star has one flux in the stack whichever frame it comes from."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Doubles, Mask
from swarpclip.errors import SwarpClipError
from swarpclip.geometry.astrometry import Astrometry, centre_of
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.match.astrometry import Goal, Outcome
from swarpclip.jobs.match.chips import Chip, FluxTask, photometer
from swarpclip.jobs.match.placed import Placed
from swarpclip.reporting import progress
from swarpclip.stars.apertures import Fluxes, Sightings
from swarpclip.stars.fluxes import credible, offset_to, solve_scales
from swarpclip.stars.positions import Solution

MAGNITUDES_PER_E = 2.5 / math.log(10)
_MOST_STARS = 200  # In each frame.
_USUAL_FWHM = 3.0  # Pixels, for a frame none of whose stars could be sized.


@dataclass(frozen=True)
class FluxScale:
    """`error` is relative, and NaN for a scale that could not be measured. The scatters are in magnitudes."""

    value: float
    error: float
    scatter: float = math.nan
    catalogue_scatter: float = math.nan


def _areas(astrometry: Astrometry, x: Doubles, y: Doubles) -> Doubles:
    here, right, above = (astrometry.to_sky(x + dx, y + dy) for dx, dy in ((0, 0), (1, 0), (0, 1)))
    return np.linalg.norm(np.cross(right - here, above - here, axis=0), axis=0)


def _as_stacked(fluxes: Fluxes, task: FluxTask, astrometry: Astrometry) -> Fluxes:
    """Resampling multiplies a star's counts by its pixels' area, which FSCALASTRO_TYPE undoes wholly or in part."""
    frame = task.chip.frame
    if frame.area_correction == "VARIABLE":
        return fluxes
    factor = _areas(astrometry, task.wanted.x, task.wanted.y)
    if frame.area_correction == "FIXED":
        factor *= frame.centre_share / _areas(astrometry, *np.array(centre_of(frame.shape))[:, None])
    return replace(fluxes, values=fluxes.values * factor, errors=fluxes.errors * factor)


def _merit(chips: Sequence[Chip], solution: Solution) -> Doubles:
    """Each star's mean significance."""
    sightings, significance = np.zeros((2, len(solution.stars)))
    for index, own in solution.agreements.items():
        sightings[own.stars] += 1
        significance[own.stars] += chips[index].blobs.significance[own.sources]
    return significance / np.maximum(sightings, 1)


def _tasks(
    chips: Sequence[Chip], solution: Solution, placed: Mapping[int, Placed], fwhm: Mapping[int, float], merit: Doubles
) -> Iterator[FluxTask]:
    """Stars are measured where all frames together put them, also in those that did not detect them."""
    order = np.argsort(solution.stars.real)
    stars = solution.stars[order]
    across = stars.real.copy()
    widest, directions = (
        max(fwhm[index] * one.pose.unit for index, one in solution.placings.items()),
        solution.directions,
    )
    for index, one in solution.placings.items():
        reach = 1.05 * one.radius
        strip = slice(*np.searchsorted(across, [one.centre.real - reach, one.centre.real + reach]))
        near = order[strip][np.abs(stars[strip] - one.centre) <= reach]
        near = near[np.lexsort((near, -merit[near]))]
        (x, y), (height, width) = placed[index].astrometry.from_sky(directions[:, near]), chips[index].frame.shape
        best = np.flatnonzero((x > 0) & (x < width - 1) & (y > 0) & (y < height - 1))[:_MOST_STARS]
        yield FluxTask(chips[index], Sightings(near[best], x[best], y[best]), (fwhm[index], widest / one.pose.unit))


@dataclass(frozen=True)
class FluxSolver:
    chips: Sequence[Chip]
    outcome: Outcome
    placed: Mapping[int, Placed]
    goal: Goal
    zero_point: float

    def _measure(self, solution: Solution, engine: Engine) -> list[Fluxes]:
        fwhm = {index: np.nan_to_num(self.outcome.shapes[index].fwhm, nan=_USUAL_FWHM) for index in solution.placings}
        tasks = list(_tasks(self.chips, solution, self.placed, fwhm, _merit(self.chips, solution)))
        measured = progress(engine.map(photometer, tasks), len(tasks), "measuring fluxes")
        return [
            _as_stacked(fluxes, task, self.placed[index].astrometry)
            for index, task, fluxes in zip(solution.placings, tasks, measured, strict=True)
        ]

    def _setting_the_mean(self, members: Sequence[int], known: Mask) -> Mask:
        """The frames whose scales keep their mean: the reference, or the exposures that all groups have."""
        if (reference := known & np.isin(members, self.goal.reference)).any():
            return reference
        groups = [{self.chips[index].frame.file for index in one.placings} for one in self.outcome.solutions]
        uses = Counter(file for files in groups for file in files)
        counts = known * np.array([uses[self.chips[index].frame.file] for index in members])
        return known & (counts == counts.max())

    def _group(self, solution: Solution, pointlike: Mask, engine: Engine) -> dict[int, FluxScale]:
        members, catalogue = list(solution.placings), self.goal.catalogue
        fluxes = self._measure(solution, engine)
        found = solve_scales(fluxes, pointlike)
        stated = np.log([abs(self.chips[index].frame.flux_scale) for index in members])
        scales, errors, known, against = found.scales, found.errors, np.isfinite(found.scales), math.nan
        if known.any():
            changes = scales - stated
            changes[known] = credible(changes[known], errors[known])
            scales = stated + changes - np.mean(changes[self._setting_the_mean(members, known)])
        scales = np.where(known, scales, stated)
        if catalogue and np.isfinite(catalogue.magnitudes).any():
            magnitudes = np.where((solution.entries >= 0) & pointlike, catalogue.magnitudes[solution.entries], np.nan)
            fit = offset_to((self.zero_point - magnitudes) / MAGNITUDES_PER_E, fluxes, scales)
            if fit is None:
                raise SwarpClipError(
                    f"{self.goal.catalogue_name}: fewer than 3 of its magnitudes are those of clear, unsaturated stars "
                    f"in {self.chips[members[0]].frame.name}; remove its column {catalogue.column}, or use --no-flux"
                )
            scales, against = scales + fit[0], fit[1]
            if len(members) == 1:
                errors = np.array([against / math.sqrt(np.isfinite(magnitudes).sum())])
        return {
            index: FluxScale(
                math.exp(scale), float(error), float(scatter) * MAGNITUDES_PER_E, against * MAGNITUDES_PER_E
            )
            for index, scale, error, scatter in zip(members, scales, errors, found.scatters, strict=True)
        }

    def solve(self, engine: Engine) -> dict[int, FluxScale]:
        groups = zip(self.outcome.solutions, self.outcome.pointlike, strict=True)
        return {index: one for own, single in groups for index, one in self._group(own, single, engine).items()}
