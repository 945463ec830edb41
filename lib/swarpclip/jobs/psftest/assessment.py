"""From the PSFs of a survey to the verdict and the remedies."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.errors import SwarpClipError
from swarpclip.jobs.psftest.result import AssessedFrame, Check, PsfTestResult
from swarpclip.jobs.psftest.survey import Survey
from swarpclip.psf.criteria import THRESHOLDS
from swarpclip.psf.remedies import ADVISABLE_AMPFRAC, raised_thresholds, seeing_bins, smallest_ampfrac
from swarpclip.psf.scenes import TrialStar, View
from swarpclip.psf.verdict import Settings, WorstCase, curves, worst_case
from swarpclip.reporting import log, progress, some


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
        log.warning("stars this sharp and bright may be clipped for resampling errors alone, whatever the verdict")
    if survey.crowded and worst.peaks.max() > 1:
        log.warning("bright stars lie close together; tested one at a time, they may still trigger the largest box")
    if worst.error > 0.5 and not all(frame.safe for frame in frames):
        log.warning(
            "the PSFs' own noise reaches %.1f sigma at this flux, so the verdict may be too strict", worst.error
        )
    if off := [frame.path for frame in frames if abs(frame.flux_ratio - 1) > 0.1]:
        log.warning("stars in %s differ in flux from the other frames' by over 10%%; check FLXSCALE", some(off))
    if off := [frame.path for frame in frames if frame.offset > 0.06 * frame.fwhm]:
        log.warning("stars in %s are displaced from the other frames'; check the astrometry", some(off))


def assess(survey: Survey, scenes: Sequence[TrialStar], settings: Settings, risk: float) -> PsfTestResult:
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

    least = smallest_ampfrac(scenes, settings, risk, safe=safe)
    lenient = replace(settings, ampfrac=max(settings.ampfrac, ADVISABLE_AMPFRAC))
    recommended: Settings | None = settings
    bins: list[list[int]] = []
    if not safe and least is not None and least <= ADVISABLE_AMPFRAC:
        recommended = replace(settings, ampfrac=least)
    elif not safe:
        recommended = raised_thresholds(scenes, lenient, risk)
        bins = seeing_bins(scenes, sorted(frames, key=lambda index: frames[index].fwhm), lenient, risk)
    return PsfTestResult(
        safe=safe,
        settings=settings,
        flux=survey.flux,
        risk=risk,
        curve=tuple(zip(THRESHOLDS, curves(scenes, [settings.ampfrac])[0].tolist(), strict=True)),
        clip=clip,
        filters=tuple(filters),
        frames=tuple(frames.values()),
        untested=tuple(path for index, path in enumerate(survey.paths) if index not in views),
        min_ampfrac=least,
        recommended=recommended,
        seeing_bins=tuple(tuple(survey.paths[index] for index in members) for members in bins),
        bin_ampfrac=lenient.ampfrac,
        warnings=(),
    )
