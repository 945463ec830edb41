"""Measure a frame's real noise: its scatter, its tails and its correlation. Thresholds follow them."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from swarpclip.arrays import Array, Integers, Mask
from swarpclip.masking.canvas import STRONG, WEAK, Outliers
from swarpclip.masking.maps import Maps, middle, sample, scatter

_USUAL_NOISE = 0.92  # Of interpolated pixels, over the nominal noise; the default counts are safe up to this.
WHITE = 1.15  # Bins noisier than this show correlated pixels.
_USUAL_CLUMP = 1.3  # Outliers that such noise brings at a time.
_BLOCK = 16  # Bins along the side of the areas in which outliers are counted.
_TAIL_RATE = 3e-5  # The share of pixels that noise may take for hits, each of which costs about 36 in the stack.


def bin_noise(maps: Maps) -> float:
    """The scatter of the binned residuals, from differences, to which large artifacts add little."""
    both = maps.valid[:, 2:] & maps.valid[:, :-2]
    steps = sample(maps.residual[:, 2:], both) - sample(maps.residual[:, :-2], both)
    return scatter(steps) / math.sqrt(2)


def tail_factor(nsigma: Array, pixels: int, count: float) -> float:
    """By how much the threshold for a hit must rise, given the `nsigma` beyond WEAK among so many pixels of sky.

    It rises while the noise below it, continued as an exponential, would put too many pixels beyond it. Hits do not
    fall off like that: it stops where a quarter of what is beyond it is over twice as far. A sky of single counts,
    each `count` sigma, has the skew of Poisson's distribution, which the expansion of Cornish and Fisher allows for.
    """
    limit, ordered = STRONG + (STRONG**2 - 1) / 6 * count, np.sort(nsigma)
    while True:
        far, near, at, twice = ordered.size - np.searchsorted(ordered, limit * np.array([0.6, 0.8, 1, 2]))
        first, second = far - near, near - at
        if min(at, second**2 / max(first - second, 1)) <= max(_TAIL_RATE * pixels, 2) or 4 * twice > at:
            return limit / STRONG
        limit *= 1.05


def _without_echoes(outliers: Outliers, maps: Maps) -> Outliers:
    """Among few frames, a bright artifact in one pulls the median so far that the others' noise turns into outliers."""
    shallow = np.flatnonzero((outliers.depth > 2) & (outliers.depth <= 6) & (np.abs(outliers.nsigma) < 2 * STRONG))
    rows, columns = np.divmod(outliers.bin[shallow], maps.residual.shape[1])
    opposed = np.fmax.reduce(
        -np.sign(outliers.nsigma[shallow]) * maps.rivals(rows, columns).residuals, axis=0, initial=0
    )
    nsigma = outliers.nsigma.copy()
    nsigma[shallow[opposed > 3 + np.abs(maps.residual[rows, columns])]] = 0
    return replace(outliers, nsigma=nsigma)


def _ordinary(bins: Integers, valid: Mask) -> tuple[Mask, float]:
    """Which of some outliers lie where there are no more than usual, and the usual number in a bin."""
    side = min(max(math.isqrt(valid.size) // 6, 4), _BLOCK)  # One artifact must not reach most of them.
    strips = np.concatenate([valid, np.zeros((-len(valid) % side, valid.shape[1]), bool)]).view(np.uint8)
    strips = strips.reshape(-1, side, valid.shape[1]).sum(axis=1, dtype=np.uint8)
    areas = np.add.reduceat(strips, np.arange(0, valid.shape[1], side), 1, int)
    rows, columns = np.divmod(bins, valid.shape[1])
    blocks, areas = rows // side * areas.shape[1] + columns // side, areas.ravel()
    counts, usable = np.bincount(blocks, minlength=areas.size), 2 * areas > min(side**2, areas.max())
    usual = middle(counts[usable] / areas[usable])
    return (usable & (counts <= 2 * usual * areas + 3))[blocks], usual


def calibrated(outliers: Outliers, counted: Mask, maps: Maps, listed: float, pixels: float) -> Outliers:
    """Scale each sign's significances so that an ordinary part of the frame has no more outliers than is usual.

    `listed` is the threshold of the list. A bin has so many independent `pixels`, and the `counted` stand for them.
    """
    outliers, least = _without_echoes(outliers, maps), max(listed, WEAK)
    allowed, nsigma = pixels * NormalDist().cdf(-least / _USUAL_NOISE), outliers.nsigma
    for sign in (1, -1):
        chosen = np.flatnonzero((sign * nsigma > least) & counted)
        ordinary, usual = _ordinary(outliers.bin[chosen], maps.valid)
        if usual > allowed:
            sizes = np.sort(np.abs(nsigma[chosen[ordinary]]))
            # Such noise is not even: it has more outliers where interpolation happens to smooth it least.
            share = allowed / usual * max(allowed / usual / 1.5, 0.2)
            nsigma[sign * nsigma > 0] *= 0.999 * least / sizes[int(sizes.size * (1 - share) * 0.99999)]
    return outliers


def clumping(outliers: Outliers, maps: Maps) -> float:
    """The factor for a box's count, since noise that is correlated, or has heavy tails, makes outliers in clumps."""
    factors, width = [1.0], maps.valid.shape[1]
    for sign in (1, -1):
        bins = outliers.bin[sign * outliers.nsigma > WEAK]
        ordinary, usual = _ordinary(bins, maps.valid)
        rows, columns = np.divmod(bins[ordinary], width)
        sizes = np.unique(rows // 2 * width + columns // 2, return_counts=True)[1]
        factors.append((np.square(sizes).sum() / (sizes.sum() + 10) - 4 * usual) / _USUAL_CLUMP)
    return max(factors)
