"""From the PSFs of a survey to the verdict and the remedies."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from swarpclip.errors import SwarpClipError
from swarpclip.formats.text import split_selector
from swarpclip.jobs.psftest.result import AssessedFrame, Check, PsfTestResult
from swarpclip.jobs.psftest.survey import Survey
from swarpclip.psf.change import star_changes
from swarpclip.psf.criteria import THRESHOLDS
from swarpclip.psf.remedies import ADVISABLE_AMPFRAC, raised_thresholds, seeing_bins, smallest_ampfrac
from swarpclip.psf.scenes import TrialStar, View
from swarpclip.psf.verdict import Settings, WorstCase, worst_case
from swarpclip.reporting import log, progress, some

# From these on a frame is sent to matchframes. Either takes about a third of the default A: the flux as a share of
# itself, and the offset, in FWHM, on a star's flank.
_FLUX_ERROR, _OFFSET = 0.1, 0.06

# The stack that the advice is for: whichever suits the frames, the FILTERED one, or those of the paper's method.
Aim = Literal["any", "filtered", "paper"]


def _frame_result(path: str, views: Sequence[View], safe: bool, outliers: int, peak: float) -> AssessedFrame:
    return AssessedFrame(
        path,
        safe,
        float(np.median([view.fwhm for view in views])),
        outliers,
        peak,
        float(np.median([view.exposure.brightness for view in views])),
        float(np.median([math.hypot(*view.exposure.offset) for view in views])),
    )


def _views_by_frame(survey: Survey) -> dict[int, list[View]]:
    """The frames that can be compared with another; a lone file stands for itself."""
    views = defaultdict(list)
    for site in survey.sites:
        for view in site if len(site) >= 2 or len(survey.paths) == 1 else ():
            views[view.exposure.frame].append(view)
    if not views:
        cause = "no two overlapping frames have a PSF" if len(survey.paths) > 1 else "there is no PSF"
        raise SwarpClipError(f"{some(survey.paths)}: {cause}, so nothing can be tested")
    return dict(views)


def _warn(survey: Survey, frames: Sequence[AssessedFrame], worst: WorstCase) -> None:
    if all(len(site) < 2 for site in survey.sites):
        log.warning("one exposure has nothing to be compared with; give all the frames of the stack")
    if worst.ripple > 0.5:
        log.warning(
            "stars this sharp and bright may be clipped for resampling errors alone, whatever the verdict; "
            "COMBINE_TYPE FILTERED spares them"
        )
    if survey.crowded and worst.peaks.max() > 1:
        log.warning("bright stars lie close together; tested one at a time, they may still trigger the largest box")
    if worst.error > 0.5 and not all(frame.safe for frame in frames):
        log.warning(
            "the PSFs' own noise reaches %.1f sigma at this flux, so the verdict may be too strict", worst.error
        )


def _mismatched(frames: Sequence[AssessedFrame]) -> tuple[str, ...]:
    """The files whose stars differ from the others' in flux or position, with a warning for each kind."""
    scaled = {f.path: abs(f.flux_ratio - 1) for f in frames if abs(f.flux_ratio - 1) > _FLUX_ERROR}
    moved = {f.path: f.offset for f in frames if f.offset > _OFFSET * f.fwhm}
    if scaled:
        log.warning(
            "the stars of %s differ in flux from the other frames' by up to %.0f%%; run matchframes to set FLXSCALE",
            some(list(scaled)),
            100 * max(scaled.values()),
        )
    if moved:
        log.warning(
            "the stars of %s lie off the other frames', the worst by %.2f pixels or more; run matchframes first",
            some(list(moved)),
            max(moved.values()),
        )
    return tuple(scaled | moved)


def assess(survey: Survey, scenes: Sequence[TrialStar], settings: Settings, risk: float, aim: Aim) -> PsfTestResult:
    views = _views_by_frame(survey)
    worst = worst_case(progress(scenes, len(scenes), "comparing"), settings, len(survey.paths))
    certain = worst.counts >= np.array([rule.count for rule in settings.rules])[:, None]
    failed = certain | (worst.chances > risk)
    safe = not failed.any()
    order = sorted(views, key=lambda i: (not failed[:, i].any(), -worst.counts[0, i], -worst.peaks[i]))
    clip, *filters = (
        Check(
            rule,
            "unsafe" if certain[row].any() else "marginal" if failed[row].any() else "safe",
            int(worst.counts[row].max()),
            float(worst.chances[row].max()),
            tuple(survey.paths[index] for index in order if failed[row, index]),
        )
        for row, rule in enumerate(settings.rules)
    )
    frames = {
        i: _frame_result(
            survey.paths[i], views[i], not failed[:, i].any(), int(worst.counts[0, i]), float(worst.peaks[i])
        )
        for i in order
    }
    _warn(survey, list(frames.values()), worst)
    untested = tuple(path for index, path in enumerate(survey.paths) if index not in views)

    least = smallest_ampfrac(scenes, settings, risk, safe=safe)
    moderate = safe or (least is not None and least <= ADVISABLE_AMPFRAC)
    lenient = replace(settings, ampfrac=max(settings.ampfrac, ADVISABLE_AMPFRAC))
    bins = [] if moderate else seeing_bins(scenes, sorted(frames, key=lambda i: frames[i].fwhm), lenient, risk)
    # The masks spare stars by themselves, and more lenient settings could only hide artifacts from them.
    filtered = aim == "filtered" or (aim == "any" and not moderate)
    recommended: Settings | None = settings
    if not (safe or filtered):
        recommended = (
            replace(settings, ampfrac=least) if moderate and least else raised_thresholds(scenes, lenient, risk)
        )
    return PsfTestResult(
        safe=safe,
        settings=settings,
        flux=survey.flux,
        risk=risk,
        curve=tuple(zip(THRESHOLDS, worst.curve.tolist(), strict=True)),
        clip=clip,
        filters=tuple(filters),
        frames=tuple(frames.values()),
        untested=untested,
        min_ampfrac=least,
        recommended=recommended,
        seeing_bins=tuple(tuple(survey.paths[index] for index in members) for members in bins),
        bin_ampfrac=lenient.ampfrac,
        warnings=(),
        combine_type="FILTERED" if filtered else "CLIPPED",
        star_changes=star_changes(scenes, settings, survey.flux),
        skipped=tuple(name for name in survey.skipped if not {name, split_selector(name)[0]} & set(untested)),
        unplaced=tuple(path for path in survey.unplaced if path not in untested),
        mismatched=_mismatched(list(frames.values())),
    )
