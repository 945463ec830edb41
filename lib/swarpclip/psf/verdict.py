"""The worst case over all scenes, for one choice of settings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.masking.thresholds import BoxFilter
from swarpclip.psf.criteria import THRESHOLDS, clip_rule, fullest_box, outlier_counts, ripple_chance, trigger_chance
from swarpclip.psf.scenes import TrialStar


@dataclass(frozen=True)
class Settings:
    """The allowance A, the clipping threshold and the box filters."""

    ampfrac: float
    clip_sigma: float
    filters: tuple[BoxFilter, ...]

    @property
    def rules(self) -> tuple[BoxFilter, ...]:
        return clip_rule(self.clip_sigma), *self.filters


@dataclass(frozen=True)
class WorstCase:
    """The largest values met. `counts` and `chances` are [rule, frame]; the clip's count is over the whole star.

    `peaks` is each frame's largest outlier, and `error` the noise of the noisiest PSF model, both in sigma.
    `ripple` is the chance that resampling errors alone are clipped, and `curve` a row of `curves`.
    """

    counts: Integers
    chances: Doubles
    peaks: Doubles
    error: float
    ripple: float
    curve: Integers


def _curve(significance: Array, thresholds: Sequence[float]) -> list[int]:
    highest = np.abs(significance).max(axis=(1, 2))
    return [outlier_counts(significance[highest > nsigma], nsigma).max(initial=0) for nsigma in thresholds]


def worst_case(scenes: Iterable[TrialStar], settings: Settings, frames: int) -> WorstCase:
    counts = np.zeros((len(settings.rules), frames), int)
    chances = np.zeros(counts.shape)
    peaks, error, ripple, curve = np.zeros(frames), 0.0, 0.0, np.zeros(len(THRESHOLDS), int)
    for scene in scenes:
        residuals = scene.residuals()
        present = list(residuals.frames)
        significance = residuals.significance(settings.ampfrac)
        for index, rule in enumerate(settings.rules):
            found = fullest_box(significance, rule) if index else outlier_counts(significance, rule.nsigma)
            np.maximum.at(counts[index], present, found)
            np.maximum.at(chances[index], present, trigger_chance(residuals, settings.ampfrac, rule))
        np.maximum.at(peaks, present, np.abs(significance).max(axis=(1, 2)))
        error = max(error, float(np.median(residuals.error, axis=(1, 2)).max()))
        ripple = max(ripple, float(ripple_chance(residuals, settings.ampfrac, settings.rules[0]).max()))
        np.maximum(curve, _curve(significance, THRESHOLDS), out=curve)
    return WorstCase(counts, chances, peaks, error, ripple, curve)


def curves(
    scenes: Iterable[TrialStar], ampfracs: Sequence[float], thresholds: Sequence[float] = THRESHOLDS
) -> Integers:
    """The paper's figure, as [A, threshold]: the largest count of same-sign outliers in any frame and scene."""
    counts = np.zeros((len(ampfracs), len(thresholds)), int)
    for scene in scenes:
        residuals = scene.residuals()
        for row, ampfrac in zip(counts, ampfracs, strict=True):
            np.maximum(row, _curve(residuals.significance(ampfrac), thresholds), out=row)
    return counts
