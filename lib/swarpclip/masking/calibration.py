"""Measure a frame's real noise, and correct the significance of its outliers for it."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from swarpclip.kernels.binning import BIN
from swarpclip.masking.canvas import STRONG, WEAK, Outliers
from swarpclip.masking.maps import Maps, middle, sample, scatter

_USUAL_NOISE = 0.92  # Of interpolated pixels, over the nominal noise; the default counts are safe up to this.
_USUAL_BINS = 1.15  # Bins noisier than this show correlated pixels.
_BLOCK = 16  # Bins along the side of the areas in which outliers are counted.


def bin_noise(maps: Maps) -> float:
    """The scatter of the binned residuals, from differences, to which large artifacts add little."""
    steps = sample(maps.residual[:, 2:] - maps.residual[:, :-2], maps.valid[:, 2:] & maps.valid[:, :-2])
    return max(scatter(steps) / math.sqrt(2), 0.9)


def clumping(noise: float, scale: float) -> float:
    """The factor for a box's count, since correlated noise makes outliers in clumps. `scale` is that of `Warp`."""
    return max(noise * min(scale, 1) / _USUAL_BINS, 1)


def _without_echoes(outliers: Outliers, maps: Maps) -> Outliers:
    """Among few frames, a bright artifact in one pulls the median so far that the others' noise turns into outliers."""
    shallow = np.flatnonzero((outliers.depth > 2) & (outliers.depth <= 6) & (np.abs(outliers.nsigma) < 2 * STRONG))
    rows, columns = np.divmod(outliers.bin[shallow], maps.residual.shape[1])
    opposed = np.fmax.reduce(-np.sign(outliers.nsigma[shallow]) * maps.rivals(rows, columns), axis=0, initial=0)
    nsigma = outliers.nsigma.copy()
    nsigma[shallow[opposed > 3 + np.abs(maps.residual[rows, columns])]] = 0
    return replace(outliers, nsigma=nsigma)


def _noise_excess(outliers: Outliers, maps: Maps, listed: float) -> float:
    """By how much the rate of outliers in a typical part of the frame shows its noise to exceed the usual."""
    (height, width), nsigma = maps.valid.shape, max(listed, WEAK)
    counts = np.bincount(outliers.bin[np.abs(outliers.nsigma) > nsigma], minlength=height * width)
    counts, areas = (
        np.add.reduceat(np.add.reduceat(each, range(0, width, _BLOCK), 1, int), range(0, height, _BLOCK), 0)
        for each in (counts.reshape(height, width), maps.valid)
    )
    usable = 2 * areas > _BLOCK**2
    rate = middle(counts[usable] / (2 * BIN**2 * areas[usable]))
    return max(nsigma / -NormalDist().inv_cdf(min(rate, 0.2)) / _USUAL_NOISE, 1) if rate else 1


def calibrated(outliers: Outliers, maps: Maps, listed: float) -> Outliers:
    """`listed` is the threshold of the list."""
    outliers = _without_echoes(outliers, maps)
    return replace(outliers, nsigma=outliers.nsigma / np.float32(_noise_excess(outliers, maps, listed)))
