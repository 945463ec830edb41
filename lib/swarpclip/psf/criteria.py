"""Whether a star triggers a filter: without noise, as in the paper, and with it."""

import functools

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.masking.thresholds import BoxFilter, outlier_probability
from swarpclip.psf.scenes import Residuals

THRESHOLDS = tuple(half / 2 for half in range(2, 13))
# The share of a pixel's variance that Lanczos-3 resampling leaves, averaged over the shifts.
RESAMPLED_VARIANCE = 0.85
# The resampling errors of undersampled stars count as noise up to this many sigma. Larger ones reach the threshold by
# themselves, where the least difference between equal PSFs would tip the balance; `ripple_chance` reports those.
_MOST_RIPPLE = 1.0
_REACH, _STEPS = 7, 1 << 14


def clip_rule(nsigma: float) -> BoxFilter:
    """Clipping is the filter of one pixel."""
    return BoxFilter(1, nsigma, 1)


def outlier_counts(significance: Array, nsigma: float) -> Integers:
    """For each frame, the number of outliers of the commoner sign."""
    return np.maximum((significance > nsigma).sum(axis=(1, 2)), (significance < -nsigma).sum(axis=(1, 2)))


@functools.lru_cache(maxsize=64)
def _runs(size: int, length: int) -> Array:
    """Rows that sum each run of `length` among `size` values."""
    places = np.arange(size) - np.arange(size - length + 1)[:, None]
    return ((places >= 0) & (places < length)).astype(np.float32)


def _box_sums(values: Array, box: int) -> Array:
    """Sums over each square that fits inside the last two axes; a larger box takes the whole stamp."""
    runs = _runs(values.shape[-1], min(box, values.shape[-1]))
    return runs @ values @ runs.T


def fullest_box(significance: Array, rule: BoxFilter) -> Integers:
    """For each frame, the most outliers of one sign in any position of the box."""
    counts = np.zeros(len(significance), int)
    for outliers in (significance > rule.nsigma, significance < -rule.nsigma):
        hit = outliers.any(axis=(1, 2))
        if hit.any():
            counts[hit] = np.maximum(counts[hit], _box_sums(outliers[hit], rule.box).max(axis=(1, 2)))
    return counts


@functools.lru_cache(maxsize=256)
def _table(count: int) -> Array:
    """For `_normal` (count 0) or `_poisson_tail`: the integral of its slope, which is good to 1e-6."""
    step = 2 * _REACH / _STEPS
    middles = step * (np.arange(_STEPS) + 0.5) - _REACH
    # The tail at a mean of r^2 is the incomplete gamma function, whose slope in r is as r^(2 count - 1) exp(-r^2).
    roots = np.maximum(count**0.5 + middles, 1e-300)
    logs = (2 * count - 1) * np.log(roots) - roots**2 if count else -0.5 * middles**2
    sums = np.append(0, np.exp(logs - logs.max()).cumsum())
    return (sums / sums[-1]).astype(np.float32)


def _looked_up(count: int, places: Array) -> Array:
    """There is a value for every pixel of every frame and scene, and a table is five times faster than the function."""
    index = np.clip((places + _REACH) * (_STEPS / _REACH / 2) + 0.5, 0, _STEPS)
    return _table(count).take(index.astype(np.int32))


def _normal(margin: Array) -> Array:
    """The chance that unit Gaussian noise stays below `margin`."""
    return _looked_up(0, margin)


def _poisson_tail(count: int, mean: Array) -> Array:
    """The chance of at least `count` events."""
    return _looked_up(count, np.sqrt(np.maximum(mean, 0)) - count**0.5)


def _scatter(frames: int) -> float:
    """The noise of a value less the median, in units of the sigma that the co-adder assumes.

    Resampling smooths the noise, but on a star's slope the median of a few frames adds more than that takes away.
    """
    return 1.0 if frames == 2 else min(max((RESAMPLED_VARIANCE * (1 + 2.5 / frames)) ** 0.5, 1.0), 1.1)


def _added_chance(before: Array, after: Array, error: Array, threshold: Array, rule: BoxFilter) -> Doubles:
    """How much likelier each frame is to trigger the filter with the values `after` than with those `before`.

    Each pixel is an outlier with the Gaussian probability of its distance from the threshold, and the number of
    outliers in a box is taken to be Poissonian. `after` carries a noise of `error` already, so less is added to it.
    """
    spared, scatter = np.ones(len(after)), _scatter(len(after))
    rest = np.sqrt(scatter**2 - np.minimum(error, 0.9 * scatter) ** 2)
    by_sky, in_stamp = rule.box**2 * outlier_probability(rule.nsigma), outlier_probability(rule.nsigma / scatter)
    for sign in (1, -1):
        margin = sign * after - threshold
        raised = ((margin > 0.02 - rule.nsigma) & (after != before)).any(axis=(1, 2))
        if not raised.any():
            continue
        now = _normal(margin[raised] / rest[raised])
        then = _normal((sign * before[raised] - threshold[raised]) / scatter)
        if rule.count == 1:
            # Over the many pixels of a broad star, the models' noise makes this sum uncertain by a tenth of the sky's.
            then += 0.1 * in_stamp * (error[raised] > 0.05)
            spared[raised] *= np.exp(-np.maximum((now - then).sum(axis=(1, 2), dtype=float), 0))
            continue
        now, then = (_poisson_tail(rule.count, by_sky + _box_sums(p - in_stamp, rule.box)) for p in (now, then))
        chance = np.maximum(now - then, 0)
        # A sliding box has several tries: about four in the area of one box, and at least the best one.
        tries = chance.sum(axis=(1, 2)) * min(4 / rule.box**2, 1)
        spared[raised] *= np.minimum(np.exp(-tries), 1 - chance.max(axis=(1, 2)))
    return 1 - spared


def trigger_chance(residuals: Residuals, ampfrac: float, rule: BoxFilter) -> Doubles:
    """For each frame, the chance that a star in noise triggers the filter, beyond that with equal PSFs."""
    ripple = residuals.ripple.clip(-_MOST_RIPPLE, _MOST_RIPPLE) if residuals.undersampled else residuals.ripple
    threshold = rule.nsigma + ampfrac * residuals.level
    return _added_chance(ripple, ripple + residuals.deviation, residuals.error, threshold, rule)


def ripple_chance(residuals: Residuals, ampfrac: float, rule: BoxFilter) -> Doubles:
    """For each frame, the chance that resampling errors trigger the filter even if the PSFs are equal."""
    zero = np.zeros_like(residuals.ripple)
    return _added_chance(zero, residuals.ripple, zero, rule.nsigma + ampfrac * residuals.level, rule)


def harmless(residuals: Residuals, ampfrac: float, rules: tuple[BoxFilter, ...], risk: float) -> bool:
    """Whether no rule is triggered without noise, nor with a chance above `risk` with it, in any frame."""
    significance = residuals.significance(ampfrac)
    if any(fullest_box(significance, rule).max() >= rule.count for rule in rules):
        return False
    return risk >= 1 or all(trigger_chance(residuals, ampfrac, rule).max() <= risk for rule in rules)
