"""Whether a star triggers a filter: without noise, as in the paper, and with it."""

import numpy as np
from scipy import special

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.masking.thresholds import BoxFilter, outlier_probability
from swarpclip.psf.scenes import Residuals

THRESHOLDS = tuple(half / 2 for half in range(2, 13))


def clip_rule(nsigma: float) -> BoxFilter:
    """Clipping is the filter of one pixel."""
    return BoxFilter(1, nsigma, 1)


def outlier_counts(significance: Array, nsigma: float) -> Integers:
    """For each frame, the number of outliers of the commoner sign."""
    return np.maximum((significance > nsigma).sum(axis=(1, 2)), (significance < -nsigma).sum(axis=(1, 2)))


def _box_sums(values: Array, box: int) -> Doubles:
    """Sums over each square that fits inside the last two axes; a larger box takes the whole stamp."""
    side = min(box, values.shape[-1])
    total = np.zeros((*values.shape[:-2], values.shape[-2] + 1, values.shape[-1] + 1))
    total[..., 1:, 1:] = values.cumsum(axis=-1, dtype=float).cumsum(axis=-2)
    return total[..., side:, side:] - total[..., side:, :-side] - total[..., :-side, side:] + total[..., :-side, :-side]


def fullest_box(significance: Array, rule: BoxFilter) -> Integers:
    """For each frame, the most outliers of one sign in any position of the box."""
    counts = np.zeros(len(significance), int)
    for outliers in (significance > rule.nsigma, significance < -rule.nsigma):
        hit = outliers.any(axis=(1, 2))
        if hit.any():
            counts[hit] = np.maximum(counts[hit], _box_sums(outliers[hit], rule.box).max(axis=(1, 2)))
    return counts


def _poisson_tail(count: int, mean: Doubles) -> Doubles:
    """The chance of at least `count` events, interpolated in a table, since there is a mean for every pixel."""
    roots = np.linspace(max(count**0.5 - 4, 0), count**0.5 + 4, 400)
    return np.interp(np.sqrt(np.maximum(mean, 0)), roots, special.gammainc(count, roots**2))


def trigger_chance(residuals: Residuals, ampfrac: float, rule: BoxFilter) -> Doubles:
    """For each frame, the chance that star and noise together trigger the filter, beyond that of blank sky.

    Each pixel is an outlier with the Gaussian probability of its distance from the threshold, and the number of
    outliers in a box is taken to be Poissonian.
    """
    # Differences that the PSF models cannot tell from their own noise are no evidence, but at most 1 sigma is excused.
    floor = np.minimum(2.5 * residuals.error, 1.0)[:, None, None]
    deviation = np.where(np.abs(residuals.deviation) > floor, residuals.deviation, 0)
    threshold = np.float32(rule.nsigma) + np.float32(ampfrac) * residuals.level
    blank = outlier_probability(rule.nsigma)
    spared = np.ones(len(deviation))
    for signed in (deviation, -deviation):
        raised = (signed - threshold).max(axis=(1, 2)) > 0.02 - rule.nsigma
        if not raised.any():
            continue
        excess = special.ndtr(signed[raised] - threshold[raised]) - np.float32(blank)
        if rule.count == 1:
            spared[raised] *= np.exp(-np.maximum(excess.sum(axis=(1, 2), dtype=float), 0))
            continue
        by_sky = np.array(blank * rule.box**2)
        chance = _poisson_tail(rule.count, by_sky + _box_sums(excess, rule.box)) - _poisson_tail(rule.count, by_sky)
        # A sliding box has several tries: about four in the area of one box, and at least the best one.
        tries = np.maximum(chance, 0).sum(axis=(1, 2)) * min(4 / rule.box**2, 1)
        spared[raised] *= np.minimum(np.exp(-tries), 1 - chance.max(axis=(1, 2)).clip(0, 1))
    return 1 - spared


def harmless(residuals: Residuals, ampfrac: float, rules: tuple[BoxFilter, ...], risk: float) -> bool:
    """Whether no rule is triggered without noise, nor with a chance above `risk` with it, in any frame."""
    significance = residuals.significance(ampfrac)
    if any(fullest_box(significance, rule).max() >= rule.count for rule in rules):
        return False
    return risk >= 1 or all(trigger_chance(residuals, ampfrac, rule).max() <= risk for rule in rules)
