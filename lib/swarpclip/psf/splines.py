"""Quintic spline interpolation of square stamps."""

import functools
import math

import numpy as np

from swarpclip.arrays import Array, Doubles, Mask
from swarpclip.jit.lanes import LANES
from swarpclip.kernels.stars.psfs import sample_splines

MARGIN = 4  # Pixels that a stamp needs beyond the largest offset.


@functools.cache
def _pieces() -> Doubles:
    """The six taps as polynomials of a point's share of the step, [5 - power, tap].

    The B-spline is the sum of (-1)^k C(6, k) max(x + 3 - k, 0)^5 / 5! over k, and tap j lies at x = share + 2 - j.
    """
    pieces = np.zeros((6, LANES))
    for tap in range(6):
        for k in range(6 - tap):
            pieces[:, tap] += (-1) ** k * math.comb(6, k) * np.poly([tap + k - 5] * 5)
    return pieces / 120


@functools.lru_cache(maxsize=16)
def _prefilter(side: int) -> Array:
    """The matrix from values to a spline's coefficients, with both mirrored about the ends."""
    mirrored = np.pad(np.eye(side), ((2, 2), (0, 0)), "reflect")
    return np.linalg.inv(np.lib.stride_tricks.sliding_window_view(mirrored, 5, 0) @ _pieces()[5, :5])


def _beside(bad: Mask, centres: Doubles, offsets: Doubles) -> Mask:
    """Whether any of the four pixels around each point is bad."""
    (x, y), first = centres[:, :, None] + offsets[:, None], np.arange(len(bad))[:, None] * bad.shape[1]
    columns, rows = ([np.floor(at).astype(int), np.ceil(at).astype(int)] for at in (x, y))
    return np.any([bad.take((first + row) * bad.shape[2] + column) for row in rows for column in columns], axis=0)


def sampled(squares: Doubles, shifts: Doubles, dx: Doubles, dy: Doubles) -> Doubles:
    """Each square at the offsets `dx`, `dy` from a point that is shifts[axis, square] from its middle; NaN beside NaN.

    No shift exceeds half a pixel.
    """
    side, bad, offsets = squares.shape[-1], np.isnan(squares), np.array([dx.ravel(), dy.ravel()])
    if not (np.abs(offsets).max() + MARGIN <= side // 2 and np.abs(shifts).max() <= 0.5):
        raise ValueError("points lie outside the stamps")
    centres, out = np.ascontiguousarray(side // 2 + shifts), np.empty((len(squares), dx.size))
    splines = _prefilter(side) @ np.where(bad, 0, squares) @ _prefilter(side).T
    sample_splines(splines, centres, offsets, _pieces(), out)
    flawed = bad.any(axis=(1, 2))
    out[flawed] = np.where(_beside(bad[flawed], centres[:, flawed], offsets), np.nan, out[flawed])
    return out.reshape(len(squares), *dx.shape)
