"""Radial profiles of the residuals around stars, as shares of each star's peak. Distances are in bins."""

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers

_MEASURED = 12
_RINGS = np.arange(48)
_DY, _DX = (offsets.ravel() for offsets in np.mgrid[-_MEASURED : _MEASURED + 1, -_MEASURED : _MEASURED + 1])
RING_OF = np.rint(np.hypot(_DX, _DY)).astype(int)  # For each place in a stamp.
_MEMBERS = [np.flatnonzero(ring == RING_OF) for ring in range(_MEASURED + 1)]


def stamps(image: Array, rows: Integers, columns: Integers) -> Array:
    """The bins around each of some points, flat."""
    y, x = np.clip(rows[:, None] + _DY, 0, image.shape[0] - 1), np.clip(columns[:, None] + _DX, 0, image.shape[1] - 1)
    return image.take(y * image.shape[1] + x)


def ceiling(fwhm: float) -> Doubles:
    """The most that a change of PSF can do at each distance."""
    return 1.5 * (1 + (np.maximum(_RINGS - 1, 0) / (1.3 * fwhm)) ** 2) ** -2


def completed(profiles: Doubles, limit: Doubles, power: int) -> Image:
    """Measured profiles made to fall outward, no faster than this power of the distance, and within a limit."""
    whole = np.zeros((len(profiles), _RINGS.size))
    whole[:, : profiles.shape[1]] = np.minimum(profiles, limit[: profiles.shape[1]])
    steep = (_RINGS + 1.0) ** power
    whole = np.minimum(np.maximum.accumulate(whole * steep, axis=1) / steep, limit)
    return np.ascontiguousarray(np.maximum.accumulate(whole[:, ::-1], axis=1)[:, ::-1], np.float32)


def ring_quantiles(shares: Array, quantile: float) -> Doubles:
    """From stamps to (stars, rings)."""
    return np.array([np.sort(shares[:, ring], axis=1)[:, round(quantile * (ring.size - 1))] for ring in _MEMBERS]).T


def typical(profiles: Doubles, heights: Image, quantile: float) -> Doubles:
    """One profile, in a row, from several stars'. Bright stars count more, but none of three decides alone."""
    order = np.argsort(profiles, axis=0, kind="stable")
    votes = np.sqrt(heights)[order].cumsum(axis=0)
    chosen = (votes >= quantile * votes[-1]).argmax(axis=0).clip(0, max(len(heights) - 2, 1))
    return np.take_along_axis(np.take_along_axis(profiles, order, axis=0), chosen[None], axis=0)


def symmetric(shares: Array, limit: Doubles) -> Doubles:
    """What most of each ring has in common, which a hit or a track cannot raise; nothing unless it peaks inward."""
    common = ring_quantiles(shares, 0.4)
    common[:, 0] = 0
    contrast = np.maximum(common[:, 1:4] - 1.5 * common[:, 3:8:2], 0).max(axis=1, keepdims=True)
    core = shares[:, RING_OF <= 1].max(axis=1, keepdims=True)
    return np.minimum(np.minimum(common, contrast), 2 * core * limit[: common.shape[1]])
