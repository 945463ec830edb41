"""Interpolate many small squares of a frame, each through its own linear map."""

import itertools
from collections.abc import Callable

import numpy as np

from swarpclip.arrays import Box, Doubles, Image, Integers
from swarpclip.jit.lanes import LANES
from swarpclip.kernels.resampling import interpolation
from swarpclip.masking.pixels.prediction import SIDE
from swarpclip.stacking.resample import Filter, coefficient_space

_LANCZOS = Filter((6, 6))
_STEPS = np.vstack([np.ones(SIDE**2), np.indices((SIDE, SIDE)).reshape(2, -1) - (SIDE - 1) / 2])  # 1, up and right.
_BAND = 96  # Rows of the frame whose stamps are read together,
_GAP = 256  # unless they are this many columns apart.


def _grouped(centres: Doubles, placed: Integers) -> tuple[Integers, Integers]:
    """The stamps with these numbers in the order of their reading, and the first of each group in that order."""
    bands = centres[1, placed] // _BAND
    order = np.lexsort((centres[0, placed], bands))
    breaks = (np.diff(bands[order]) > 0) | (np.diff(centres[0, placed[order]]) > _GAP)
    return placed[order], np.flatnonzero(np.append(True, breaks))


def interpolated_stamps(
    read: Callable[[Box], Image], shape: tuple[int, int], centres: Doubles, right: Doubles, up: Doubles
) -> Image:
    """The x and y of each stamp's centre, and their steps from one of its pixels to the next, are on the frame.

    A stamp is NaN where the kernel meets NaN, or leaves the frame.
    """
    out = np.full((centres.shape[1], SIDE, SIDE), np.nan, np.float32)
    reach = (np.abs(right) + np.abs(up)) * SIDE / 2 + 4
    if not (placed := np.flatnonzero(np.isfinite(reach).all(axis=0))).size:
        return out
    (order, starts), size = _grouped(centres, placed), np.array(shape[::-1])[:, None]
    low = np.minimum.reduceat(np.floor(centres - reach)[:, order], starts, axis=1).clip(0, size)
    high = np.maximum.reduceat(np.ceil(centres + reach)[:, order], starts, axis=1).clip(0, size)
    edges, (x, y) = np.vstack([low, high]).T, np.stack([centres, up, right], axis=-1)[:, order] @ _STEPS
    values, weights = np.zeros((2, *x.shape), np.float32)
    ones = np.ones(int(((high[0] - low[0] + LANES) * (high[1] - low[1])).max()), np.float32)
    work = coefficient_space()
    spans, (across, down) = itertools.pairwise([*starts.tolist(), order.size]), _LANCZOS.offsets
    limits = np.ascontiguousarray(np.add(edges, (2, 2, -3.001, -3.001)))
    for (first, end), corners, inside in zip(spans, edges.astype(int).tolist(), limits, strict=True):
        if (box := Box(*corners)).area:
            image = read(box)
            interpolation.interpolate(
                x[first:end], y[first:end], inside, image, ones[: image.size].reshape(image.shape), (box.x0, box.y0),
                across, down, _LANCZOS.terms, *work, values, weights, first * SIDE**2,
            )  # fmt: skip
    values[weights == 0] = np.nan
    out[order] = values.reshape(-1, SIDE, SIDE)
    return out
