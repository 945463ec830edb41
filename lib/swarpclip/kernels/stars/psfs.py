"""Loops that find a frame's bright stars and centre them for a PSF. Images have NaN for bad pixels."""

import math

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, Lanes, bits, fma, item, lane, load, splat, store, total, where

X, Y, VARIANCE, PLUS, CROSS, PEAK = range(6)  # The columns that `adapt` works on.
_WIDE = 0.15  # Of a peak, which its two neighbours along either axis must exceed together.
_STEPS = 25
_SETTLED = 1e-6  # Pixels, or shares of the variance: a step so small is the last.
# The least variance of the weight, in square pixels. A narrower one would close in on the peak pixel of a sharp star.
_NARROWEST_WEIGHT = 1.0


@kernel
def keep_usable(values: Image, weights: Image, first: int, out: Image) -> None:
    """Copy the rows from `first` on, with NaN where they have no weight. The inputs' rows may be longer."""
    height, width = out.shape
    for y in range(height):
        start, whole = (first + y) * values.shape[1], width - width % LANES
        for x in range(0, whole, LANES):
            usable = load(weights, start + x) > np.float32(0)
            store(out, y * width + x, where(usable, load(values, start + x), splat(np.float32(math.nan))))
        for x in range(whole, width):
            out[y, x] = item(values, start + x) if item(weights, start + x) > 0 else math.nan


@inline
def _pixel(image: Image, x: int, y: int) -> float:
    height, width = image.shape
    return float(item(image, y * width + x)) if 0 <= x < width and 0 <= y < height else math.nan


@inline
def _light(image: Image, x: int, y: int) -> float:
    value = _pixel(image, x, y)
    return 0.0 if math.isnan(value) else value


@inline
def _is_peak(image: Image, x: int, y: int) -> bool:
    top = _pixel(image, x, y)
    for reach in range(1, 3):
        for row in range(y - reach, y + reach + 1):
            for column in range(x - reach, x + reach + 1):
                if _pixel(image, column, row) > top:
                    return False
    across, along = _light(image, x - 1, y) + _light(image, x + 1, y), _light(image, x, y - 1) + _light(image, x, y + 1)
    return min(across, along) > _WIDE * top


@kernel
def wide_peaks(image: Image, threshold: float, places: Integers) -> int:
    """Count the pixels above `threshold` that are the highest of 5x5 and no spikes; list as many as fit."""
    count, width = 0, image.shape[1]
    for start in range(0, image.size, LANES):
        if start + LANES > image.size or bits(load(image, start) > np.float32(threshold)):
            for place in range(start, min(start + LANES, image.size)):
                if item(image, place) > np.float32(threshold) and _is_peak(image, place % width, place // width):
                    if count < places.size:
                        places[count] = place
                    count += 1
    return count


@inline
def _windows(windows: Doubles, row: int, side: int, centre: float, variance: float) -> None:
    """Three rows: a Gaussian about `centre`, and its products with the offset and its square."""
    nearest = int(min(max(centre + 0.5, 0.0), side - 1.0))
    top, bend = math.exp(-0.5 * (nearest - centre) ** 2 / variance), math.exp(-1 / variance)
    for way in range(-1, 2, 2):
        # From one sample to the next a Gaussian falls by a ratio that itself falls evenly.
        value, ratio, at = top, math.exp((way * (centre - nearest) - 0.5) / variance), nearest
        while 0 <= at < side:
            u = at - centre
            windows[row, at], windows[row + 1, at], windows[row + 2, at] = value, value * u, value * u * u
            value, ratio, at = value * ratio if value > 1e-100 else 0.0, ratio * bend, at + way


@inline
def _moments(stamp: Doubles, windows: Doubles) -> tuple[float, float, float, float, float]:
    """The weighted means of u, v, uu, vv and uv."""
    side, pitch = stamp.shape
    m = mu = mv = muu = mvv = muv = splat(0.0)
    for x in range(0, pitch, LANES):
        s = sv = svv = splat(0.0)
        for y in range(side):
            light = load(stamp, y * pitch + x)
            s = fma(light, item(windows, 3 * pitch + y), s)
            sv, svv = fma(light, item(windows, 4 * pitch + y), sv), fma(light, item(windows, 5 * pitch + y), svv)
        g, gu, guu = load(windows, x), load(windows, pitch + x), load(windows, 2 * pitch + x)
        m, mu, mv = m + s * g, mu + s * gu, mv + sv * g
        muu, mvv, muv = muu + s * guu, mvv + svv * g, muv + sv * gu
    flux = total(m)
    return total(mu) / flux, total(mv) / flux, total(muu) / flux, total(mvv) / flux, total(muv) / flux


@kernel
def adapt(image: Image, table: Doubles, stamp: Doubles, windows: Doubles) -> None:
    """Take moments under a round Gaussian that adapts to each source, from its peak pixel at X and Y on.

    PEAK becomes NaN where that does not settle, strays, or has bad pixels in its core. `stamp` and `windows` are zeros,
    in rows of whole lanes: the first has as many as the square that is measured, and the second six.
    """
    side = stamp.shape[0]
    radius = side // 2
    for k in range(table.shape[0]):
        left, top = int(table[k, X]) - radius, int(table[k, Y]) - radius
        for row in range(side):
            for column in range(side):
                stamp[row, column] = _light(image, left + column, top + row)
        x = y = float(radius)
        variance, change, u, v, spread = (radius / 8) ** 2, 0.0, 0.0, 0.0, 0.0
        for _ in range(_STEPS):
            for axis in range(2):
                _windows(windows, 3 * axis, side, y if axis else x, max(variance, _NARROWEST_WEIGHT))
            u, v, uu, vv, uv = _moments(stamp, windows)
            x, y, spread = x + 1.5 * u, y + 1.5 * v, uu + vv
            table[k, PLUS], table[k, CROSS] = (uu - vv) / spread, 2 * uv / spread
            # Under a weight that is wider than it, a Gaussian has 2 / spread = 1 / variance + 1 / weight.
            own = spread / (2 - spread / _NARROWEST_WEIGHT) if spread < _NARROWEST_WEIGHT else spread
            own = min(max(own, 0.1), (radius / 2) ** 2)
            change, variance = abs(own / variance - 1), own
            if not _SETTLED < change + abs(u) + abs(v) < math.inf:
                break
        peak = 0.0 if change < 0.02 and (x - radius) ** 2 + (y - radius) ** 2 < 2 * variance + 0.5 else math.nan
        for row in range(side):
            for column in range(side):
                if (column - x + 1.5 * u) ** 2 + (row - y + 1.5 * v) ** 2 <= 4 * variance + 1:
                    value = _pixel(image, left + column, top + row)
                    peak = value if math.isnan(value) or value > peak else peak
        table[k, X], table[k, Y], table[k, VARIANCE], table[k, PEAK] = left + x, top + y, variance, peak


@inline
def _taps(pieces: Doubles, share: float) -> Lanes:
    taps = load(pieces, 0)
    for power in range(1, 6):
        taps = fma(taps, share, load(pieces, power * LANES))
    return taps


@kernel
def sample_splines(splines: Doubles, centres: Doubles, offsets: Doubles, pieces: Doubles, out: Doubles) -> None:
    """out[star, point] is the quintic spline [star, y, x] at centres[axis, star] + offsets[axis, point].

    pieces[k] holds the six taps' coefficients of the power 5 - k, and then zeros. All points lie 3.5 inside the edges.
    """
    side, points = splines.shape[2], offsets.shape[1]
    for star in range(splines.shape[0]):
        for point in range(points):
            x, y = centres[0, star] + item(offsets, point), centres[1, star] + item(offsets, points + point)
            corner, down, sums = (star * side + int(y) - 2) * side + int(x) - 2, _taps(pieces, y - int(y)), splat(0.0)
            for row in range(6):
                sums = fma(load(splines, corner + row * side), lane(down, row), sums)
            out[star, point] = total(sums * _taps(pieces, x - int(x)))
