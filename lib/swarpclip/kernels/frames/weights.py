"""Weights of a frame's pixels. A pixel of weight 0 has value 0, so that it poisons nothing."""

import numpy as np

from swarpclip.arrays import Image
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, item, load, minimum, splat, store, where

CONSTANT, WEIGHT, VARIANCE, RMS = range(4)
LONGEST_GAP = 4
_LARGEST = 1e36
_SWARP_MISSING = -1e30


@kernel
def weigh(image: Image, weight: Image, kind: int, threshold: float, value_scale: float, weight_scale: float) -> None:
    """Turn a map of one of the four kinds into inverse variances, and scale both arrays. Sizes are whole lanes."""
    for index in range(0, image.size, LANES):
        stored, given = load(image, index), load(weight, index)
        value = stored * value_scale
        good = (abs(value) < _LARGEST) & ~(stored == _SWARP_MISSING)
        if kind == CONSTANT:
            inverse = splat(np.float32(weight_scale))
        elif kind == WEIGHT:
            inverse, good = given * weight_scale, good & (given > threshold)
        else:
            good = good & (given > 0) & (given < threshold)
            inverse = weight_scale / (given if kind == VARIANCE else given * given)
        good = good & (inverse > 1 / _LARGEST) & (inverse < _LARGEST)
        store(image, index, where(good, value, 0))
        store(weight, index, where(good, inverse, 0))


@kernel
def least_in_footprint(weight: Image, across: tuple[int, ...], down: tuple[int, ...]) -> None:
    """Replace each weight by the least in the rectangle of len(across) x len(down) pixels that starts at it."""
    stride = weight.shape[1]
    for y in range(weight.shape[0]):
        for index in range(y * stride, (y + 1) * stride, LANES):
            least = load(weight, index)
            for step in range(1, len(across)):
                least = minimum(least, load(weight, index + step))
            store(weight, index, least)
        first = (y - len(down) + 1) * stride
        for index in range(max(first, 0), first + stride, LANES):
            least = load(weight, index)
            for step in range(1, len(down)):
                least = minimum(least, load(weight, index + step * stride))
            store(weight, index, least)


@kernel
def average_blocks(
    samples: Image,
    sample_weights: Image,
    block: tuple[int, int],
    width: int,
    corner: tuple[int, int],
    values: Image,
    weights: Image,
) -> None:
    """From `corner` on, store the mean value and inverse mean variance of the samples with weight in each block."""
    for y in range(samples.shape[0] // block[1]):
        for x in range(width):
            count, total, variance = 0, 0.0, 0.0
            for row in range(y * block[1], (y + 1) * block[1]):
                first = row * samples.shape[1] + x * block[0]
                for index in range(first, first + block[0]):
                    weight = item(sample_weights, index)
                    if weight > 0:
                        count, total, variance = count + 1, total + item(samples, index), variance + 1 / weight
            if count:
                values[corner[1] + y, corner[0] + x] = total / count
                weights[corner[1] + y, corner[0] + x] = count / variance


@inline
def _bridge(values: Image, weights: Image, at: int, step: int, before: int, after: int) -> tuple[int, float, float]:
    """Interpolate across a gap along one axis, with `before` and `after` pixels of room: (span, value, weight)."""
    a, b = 1, 1
    while a <= min(before, LONGEST_GAP) and weights[at - a * step] <= 0:
        a += 1
    while b <= min(after, LONGEST_GAP) and weights[at + b * step] <= 0:
        b += 1
    if a > before or b > after or a + b > LONGEST_GAP + 1:
        return 99, 0.0, 0.0
    low, high = at - a * step, at + b * step
    value = (b * values[low] + a * values[high]) / (a + b)
    if a < before and b < after and weights[low - step] > 0 and weights[high + step] > 0:
        # The cubic through two pixels on each side follows a star's peak, which a line would cut off.
        span, slope = a + b, (values[high] - values[low]) / (a + b)
        bend_low = (slope - (values[low] - values[low - step])) / (span + 1)
        bend_high = (values[high + step] - values[high] - slope) / (span + 1)
        value -= a * b * (bend_low * (b + 1) + bend_high * (a + 1)) / (span + 2)
    return a + b, value, min(weights[low], weights[high])


@kernel
def fill_gaps(values: Image, weights: Image, stride: int, width: int) -> None:
    """Interpolate pixels without weight across the shorter of their gaps in x and y. The arrays are flat."""
    height = weights.size // stride
    for y in range(height):
        for x in range(width):
            at = y * stride + x
            if weights[at] == 0:
                span, value, weight = _bridge(values, weights, at, 1, x, width - 1 - x)
                other_span, other, other_weight = _bridge(values, weights, at, stride, y, height - 1 - y)
                if other_span < span:
                    value, weight = other, other_weight
                elif other_span == span:
                    value, weight = 0.5 * (value + other), min(weight, other_weight)
                values[at], weights[at] = value, -weight  # The sign keeps a filled pixel from filling others.
    for at in range(weights.size):
        weights[at] = abs(weights[at])
