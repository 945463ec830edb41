"""Which frames do not belong in a stack, and why."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Mask
from swarpclip.stars.blobs import Blobs, fwhm_of
from swarpclip.stars.finding import TYPICAL
from swarpclip.stars.positions import Solution

# Against the median frame. Seeing that scatters by 20% passes the first once in 50,000 frames.
MOST_WIDTH = 2.2
MOST_ELONGATION = 1.5
_DOUBLED = 0.3  # Of the stars. With two equal images, half of the bright sources have an echo on one side.
_LONGER = 1.2  # Times the usual length, below which a star is not called trailed.
_POINTLIKE = 0.1  # The share by which a single star may be wider than its frame's usual one, beside noise.
_SIZED = 100.0  # The significance beyond which a width is no better known.


class StarShape(NamedTuple):
    """The FWHM of a frame's stars in its pixels (NaN without any), and the ratio of their axes, in core or wings."""

    fwhm: float
    elongation: float
    echo: float = 0.0  # The share of them that appear a second time.


def _shared_stretch(stretch: Array) -> float:
    """Neighbours and noise stretch a star too, but each in its own direction: only what exceeds the error counts."""
    if len(stretch) < 3:
        return 0.0
    middle = complex(np.median(stretch.real), np.median(stretch.imag))
    error = 1.5 * np.median(np.abs(stretch - middle)) / math.sqrt(len(stretch))
    return min(max(abs(middle) - 2 * error, 0), 0.95)


def shape_of(stars: Blobs, sources: Blobs, echo: float) -> StarShape:
    """The wings of all bright `sources` count too, since a long trail has no width by which to be a star."""
    core = _shared_stretch(stars.stretch)
    wings = max(
        _shared_stretch(own.outer_stretch[:most]) for own in (stars, sources) for most in (TYPICAL // 3, TYPICAL)
    )
    # Moments under a window as wide as the star show the root of the ratio that they show under a far wider one.
    ratio = max((1 + core) / (1 - core), math.sqrt((1 + wings) / (1 - wings)))
    return StarShape(float(np.median(stars.fwhm)) if len(stars) else math.nan, ratio, echo)


def pointlike(seen: Mapping[int, Blobs], solution: Solution) -> Mask:
    """Which of the common stars are, in all frames together, as narrow as single stars are."""
    weight, excess = np.zeros((2, len(solution.stars)))
    for index, own in solution.agreements.items():
        blobs = seen[index][own.sources]
        ratio = blobs.fwhm / fwhm_of(blobs)
        sized = np.isfinite(ratio) * np.minimum(blobs.significance, _SIZED) ** 2
        weight[own.stars] += sized
        excess[own.stars] += sized * np.nan_to_num(ratio - 1)
    return excess < _POINTLIKE * weight + 4 * np.sqrt(weight)


def typical(shapes: Mapping[int, StarShape], pixels: Mapping[int, float]) -> StarShape:
    """The median shape, or the better of the two in the middle; its FWHM is in the unit of `pixels`."""
    table = np.array([(shape.fwhm * pixels[index], shape.elongation, shape.echo) for index, shape in shapes.items()])
    table = np.sort(table[np.isfinite(table[:, 0])], axis=0)
    return StarShape(*table[(len(table) - 1) // 2]) if len(table) else StarShape(math.nan, math.nan)


def fault(shape: StarShape, usual: StarShape, pixel: float) -> str | None:
    """The reason to leave out a frame whose pixels have this size."""
    # In a night of trailed frames, that of the best seeing has the most elongated stars, but not the longest.
    short = shape.fwhm * pixel * math.sqrt(shape.elongation) < usual.fwhm * math.sqrt(usual.elongation) * _LONGER
    if shape.elongation > MOST_ELONGATION * usual.elongation and not short:
        return f"trailed: stars {shape.elongation:.1f} times as long as wide"
    if shape.fwhm * pixel > MOST_WIDTH * usual.fwhm:
        return f"out of focus: FWHM {shape.fwhm:.1f} px, usually {usual.fwhm / pixel:.1f}"
    if shape.echo > _DOUBLED + usual.echo:
        return "trailed: every star is doubled"
    return None
