"""Loops that find and measure stars. Images are sky-subtracted, have NaN for bad pixels, and are 8 or more wide."""

import math

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, Lanes, bits, item, load, splat, store, where

X, Y, VARIANCE, PEDESTAL, SPREAD, PLUS, CROSS, PEAK, BAD, SETTLED = range(10)  # The columns that `settle` works on.
SECTORS = 8
WINDOW_REACH = 4.0  # Sigmas, at which the window has fallen to 0.03%.
_STEPS = 30
# Under a window narrower than a pixel, the centre would lean toward the middle of the brightest pixel.
_LEAST_VARIANCE = 1.0


@inline
def _fill(image: Image, x: int, y: int) -> None:
    across, along = image[y, x - 1] + image[y, x + 1], image[y - 1, x] + image[y + 1, x]
    image[y, x] = along / 2 if math.isnan(across) else across / 2 if math.isnan(along) else (across + along) / 4


@inline
def _remove_clump(image: Image, x: int, y: int, threshold: float, share: float) -> None:
    a, b, c, d = image[y, x], image[y, x + 1], image[y + 1, x], image[y + 1, x + 1]
    around = 0.0
    for k in range(2):
        around += image[y - 1, x + k] + image[y + 2, x + k] + image[y + k, x - 1] + image[y + k, x + 2]
    if min(a, b, c, d) > threshold and around < share * (a + b + c + d):
        image[y, x] = image[y, x + 1] = image[y + 1, x] = image[y + 1, x + 1] = around / 8


@kernel
def remove_spikes(image: Image, threshold: float, share: float, clump_share: float) -> None:
    """Replace each pixel beyond +-threshold whose two neighbours along an axis add up to less than `share` of it.

    So too each square of four whose eight neighbours add up to less than `clump_share` of it. A bad pixel
    between two good ones gets their mean.
    """
    height, width = image.shape
    for y in range(1, height - 1):
        for start in range(1, width - 1, LANES):
            found, x = bits(~(abs(load(image, y * width + start)) <= np.float32(threshold))), start
            while found and x < width - 1:
                if found & 1 and math.isnan(image[y, x]):
                    _fill(image, x, y)
                elif found & 1:
                    across = (image[y, x - 1] + image[y, x + 1]) / image[y, x]
                    along = (image[y - 1, x] + image[y + 1, x]) / image[y, x]
                    if min(across, along) < share:
                        image[y, x] *= min(across, along) / 2
                    elif x < width - 2 and y < height - 2:
                        _remove_clump(image, x, y, threshold, clump_share)
                found, x = found >> 1, x + 1


@inline
def _known(image: Image, row: int, x: int) -> Lanes:
    values = load(image, min(max(row, 0), image.shape[0] - 1) * image.shape[1] + x)
    return where(abs(values) < np.float32(1e37), values, splat(np.float32(0)))


@inline
def _binomial(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes) -> Lanes:
    return (a + e) * np.float32(1 / 16) + (b + d) * np.float32(4 / 16) + c * np.float32(6 / 16)


@kernel
def smooth(image: Image, line: Image, out: Image) -> None:
    """Convolve with the binomial kernel whose sigma is 1 pixel; bad pixels count as 0. `line` is width + 4 zeros."""
    height, width = image.shape
    for y in range(height):
        for start in range(0, width, LANES):
            x = min(start, width - LANES)
            a, b, c = _known(image, y - 2, x), _known(image, y - 1, x), _known(image, y, x)
            store(line, x + 2, _binomial(a, b, c, _known(image, y + 1, x), _known(image, y + 2, x)))
        for start in range(0, width, LANES):
            x = min(start, width - LANES)
            a, b, c = load(line, x), load(line, x + 1), load(line, x + 2)
            store(out, y * width + x, _binomial(a, b, c, load(line, x + 3), load(line, x + 4)))


@kernel
def maxima(image: Image, threshold: float, places: Integers) -> int:
    """List the flat indices of the local maxima above `threshold`, and count them. Of equals, the last is taken."""
    height, width = image.shape
    count = 0
    for y in range(1, height - 1):
        for start in range(1, width - 1, LANES):
            found, x = bits(load(image, y * width + start) > np.float32(threshold)), start
            while found and x < width - 1 and count < places.size:
                if found & 1:
                    before = max(image[y - 1, x - 1], image[y - 1, x], image[y - 1, x + 1], image[y, x - 1])
                    after = max(image[y + 1, x - 1], image[y + 1, x], image[y + 1, x + 1], image[y, x + 1])
                    if before <= image[y, x] > after:
                        places[count] = y * width + x
                        count += 1
                found, x = found >> 1, x + 1
    return count


@kernel
def unrivalled(xs: Doubles, ys: Doubles, reaches: Doubles, kept: Integers) -> int:
    """Of sources in order of merit, list and count those that have no better one within the reach of either."""
    count = 0
    for k in range(xs.size):
        free = count < kept.size
        for place in range(count if free else 0):
            other = kept[place]
            if (xs[k] - xs[other]) ** 2 + (ys[k] - ys[other]) ** 2 <= max(reaches[k], reaches[other]) ** 2:
                free = False
                break
        if free:
            kept[count] = k
            count += 1
    return count


@inline
def _moments(image: Image, table: Doubles, k: int, window: Doubles) -> tuple[float, float, float]:
    """The mean of dx, dy and r^2 under a source's window. Its other columns are filled in on the way."""
    height, width = image.shape
    x, y, variance = table[k, X], table[k, Y], table[k, VARIANCE]
    reach = WINDOW_REACH * math.sqrt(variance) + 0.5
    left, right = math.ceil(x - reach), math.floor(x + reach) + 1
    for column in range(left, right):
        window[column - left] = math.exp(-0.5 * (column - x) ** 2 / variance)
    total = su = sv = suu = svv = suv = peak = bad = 0.0
    for row in range(math.ceil(y - reach), math.floor(y + reach) + 1):
        v = row - y
        weight, r0, r1, r2 = math.exp(-0.5 * v * v / variance), 0.0, 0.0, 0.0
        for column in range(left, right):
            u = column - x
            value = item(image, row * width + column) if 0 <= row < height and 0 <= column < width else math.nan
            in_core = u * u + v * v <= 4 * variance + 1
            if abs(value) < 1e37:
                light = (value - table[k, PEDESTAL]) * item(window, column - left)
                r0, r1, r2 = r0 + light, r1 + light * u, r2 + light * u * u
                peak = max(peak, value) if in_core else peak
            elif in_core:
                bad += 1
        total, su, sv = total + weight * r0, su + weight * r1, sv + weight * r0 * v
        suu, svv, suv = suu + weight * r2, svv + weight * r0 * v * v, suv + weight * r1 * v
    table[k, PLUS], table[k, CROSS] = (suu - svv) / (suu + svv), 2 * suv / (suu + svv)
    table[k, PEAK], table[k, BAD] = peak, bad
    return (su / total, sv / total, (suu + svv) / total) if total > 0 else (math.nan, math.nan, math.nan)


@kernel
def settle(image: Image, table: Doubles, growth: float, move: bool, window: Doubles) -> None:
    """Move a round Gaussian window until it is centred on each source, within two sigmas of where it began.

    With a `growth` above 1 its variance adapts to the source's too, up to that factor. Without `move`, the moments
    are taken where it stands. `window` has room for the widest.
    """
    for k in range(table.shape[0]):
        x, y, start = table[k, X], table[k, Y], table[k, VARIANCE]
        table[k, SETTLED] = 0
        for _ in range(_STEPS):
            dx, dy, spread = _moments(image, table, k, window)
            if not move:
                break
            table[k, SPREAD], variance = spread, max(spread, _LEAST_VARIANCE) if growth > 1 else start
            # A window as wide as the source sees half of the offset; a longer step could overshoot narrow ones.
            table[k, X], table[k, Y] = table[k, X] + 1.5 * dx, table[k, Y] + 1.5 * dy
            if not ((table[k, X] - x) ** 2 + (table[k, Y] - y) ** 2 < 4 * start and variance <= growth * start):
                break
            change, table[k, VARIANCE] = abs(variance / table[k, VARIANCE] - 1), variance
            if dx * dx + dy * dy < 1e-8 * variance and change < 2e-3:
                table[k, SETTLED] = 1
                break


@inline
def _between(profile: Doubles, ring: int, r: float) -> float:
    return item(profile, ring) * (ring + 1 - r) + item(profile, ring + 1) * (r - ring)


@kernel
def subtract_stars(image: Image, xs: Doubles, ys: Doubles, step: float, profile: Doubles, heights: Doubles) -> None:
    """Take away round stars, whose `profile` is given at every `step` of radius."""
    last = profile.size - 1
    for k in range(xs.size):
        x, y, reach = item(xs, k), item(ys, k), last * step
        for row in range(max(math.ceil(y - reach), 0), min(math.floor(y + reach) + 1, image.shape[0])):
            for column in range(max(math.ceil(x - reach), 0), min(math.floor(x + reach) + 1, image.shape[1])):
                r = math.sqrt((column - x) ** 2 + (row - y) ** 2) / step
                if r < last:
                    image[row, column] -= heights[k] * _between(profile, int(r), r)


@kernel
def sum_rings(
    image: Image, xs: Doubles, ys: Doubles, step: float, profile: Doubles, heights: Doubles, sums: Doubles
) -> None:
    """Add to sums[star, ring, sector] the light, the area of good pixels, and that of bad ones.

    Ring k has the radius k `step`, and a pixel is shared between the two rings beside it. The last ring is incomplete.
    Each star counts with what `subtract_stars` took from it, and without its neighbours.
    """
    height, width = image.shape
    last = sums.shape[1] - 1
    for k in range(xs.size):
        x, y, reach = item(xs, k), item(ys, k), last * step
        for row in range(math.ceil(y - reach), math.floor(y + reach) + 1):
            v = row - y
            half = math.sqrt(max(reach * reach - v * v, 0.0))
            for column in range(math.ceil(x - half), math.floor(x + half) + 1):
                u = column - x
                r = math.sqrt(u * u + v * v) / step
                ring, sector = min(int(r), last - 1), 4 * (u > 0) + 2 * (v > 0) + (abs(u) > abs(v))
                value = item(image, row * width + column) if 0 <= row < height and 0 <= column < width else math.nan
                if abs(value) < 1e37:
                    value += heights[k] * _between(profile, ring, r)
                    sums[k, ring, sector, 0] += (ring + 1 - r) * value
                    sums[k, ring, sector, 1] += ring + 1 - r
                    sums[k, ring + 1, sector, 0] += (r - ring) * value
                    sums[k, ring + 1, sector, 1] += r - ring
                else:
                    sums[k, ring, sector, 2] += 1
