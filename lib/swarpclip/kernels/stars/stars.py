"""Loops that find and measure stars. Images are sky-subtracted, have NaN for bad pixels, and are 9 or more wide."""

import math

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import (
    LANES,
    Lanes,
    bits,
    convert,
    gather,
    item,
    lane,
    load,
    ramp,
    splat,
    sqrt,
    store,
    total,
    where,
)

X, Y, VARIANCE, PEDESTAL, SPREAD, PLUS, CROSS, PEAK, BAD, SETTLED = range(10)  # The columns that `settle` works on.
SECTORS = 8
RING_REACH, HELD_ROWS = 4, 16  # Rows: that a ring reaches, and the power of two that holds one.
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


@inline
def _down(image: Image, x: int, y: int) -> Lanes:
    a, b, c = _known(image, y - 2, x), _known(image, y - 1, x), _known(image, y, x)
    return _binomial(a, b, c, _known(image, y + 1, x), _known(image, y + 2, x))


@inline
def _across(line: Image, x: int) -> Lanes:
    return _binomial(load(line, x), load(line, x + 1), load(line, x + 2), load(line, x + 3), load(line, x + 4))


@kernel
def smooth_at(image: Image, xs: Integers, ys: Integers, line: Image, out: Image) -> None:
    """At these pixels, or the nearest on the image: its mean under the binomial kernel whose sigma is 1 pixel.

    Bad pixels count as 0. `line` is LANES + 4 zeros.
    """
    height, width = image.shape
    for k in range(xs.size):
        x, y = min(max(item(xs, k), 0), width - 1), min(max(item(ys, k), 0), height - 1)
        start = min(max(x - 2, 0), width - LANES)
        store(line, 2, _down(image, start, y))
        out[k] = lane(_across(line, 0), x - start)


@inline
def _held(rows: Image, height: int, x: int, y: int) -> float:
    width = rows.shape[1]
    return item(rows, (min(max(y, 0), height - 1) & (HELD_ROWS - 1)) * width + min(max(x, 0), width - 1))


@inline
def _contrast(rows: Image, height: int, x: int, y: int, ring: Integers) -> float:
    """Of a local maximum; of equals, the last is one. Otherwise NaN."""
    top, around = _held(rows, height, x, y), -math.inf
    for k in range(4):
        dx, dy = (k - 1, 1) if k < 3 else (1, 0)
        if not _held(rows, height, x - dx, y - dy) <= top > _held(rows, height, x + dx, y + dy):
            return math.nan
    # Against the highest pair of opposite points, columns, edges and tracks have no contrast.
    for k in range(4):
        dx, dy = ring[0, k], ring[1, k]
        around = max(around, _held(rows, height, x - dx, y - dy) + _held(rows, height, x + dx, y + dy))
    return top - around / 2


@kernel
def search_level(
    image: Image, threshold: float, ring: Integers, line: Image, rows: Image, found: Doubles, halved: Image
) -> int:
    """Smooth as `smooth_at` does, and list x, y and contrast of the maxima that stand `threshold` above their `ring`.

    They are counted, and listed as far as there is room. `halved` gets every second row and column of the smoothed
    image, of which only the last `rows` are held. `line` is width + 4 zeros.
    """
    height, width = image.shape
    count = 0
    for last in range(height + RING_REACH):
        row, y = (last & (HELD_ROWS - 1)) * width, last - RING_REACH
        if last < height:
            for start in range(0, width, LANES):
                store(line, min(start, width - LANES) + 2, _down(image, min(start, width - LANES), last))
            for start in range(0, width, LANES):
                store(rows, row + min(start, width - LANES), _across(line, min(start, width - LANES)))
            for x in range(0 if last & 1 else halved.shape[1]):
                halved[last >> 1, x] = item(rows, row + 2 * x)
        for start in range(1, width - 1 if 0 < y < height - 1 else 0, LANES):
            x = min(start, width - 1 - LANES)
            at = (y & (HELD_ROWS - 1)) * width + x
            top = load(rows, at)
            high = bits((top > np.float32(threshold / 2)) & (top >= load(rows, at - 1)) & (top > load(rows, at + 1)))
            while high:
                contrast = _contrast(rows, height, x, y, ring) if high & 1 and x >= start else math.nan
                if contrast > np.float32(threshold):
                    if count < found.shape[0]:
                        found[count, 0], found[count, 1], found[count, 2] = x, y, contrast
                    count += 1
                high, x = high >> 1, x + 1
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


@kernel
def nearest_points(places: Doubles, starts: Integers, points: Doubles, squares: Doubles, indices: Integers) -> None:
    """Bring each place's nearest points into its row of rising `squares` of distances, and of `indices`.

    Both are rows of x and y. The points are in order of x, and `starts` is where each place would stand among them.
    """
    last = squares.shape[1] - 1
    for k in range(places.shape[0]):
        for way in range(-1, 2, 2):
            at = starts[k] + min(way, 0)
            while 0 <= at < points.shape[0] and (points[at, 0] - places[k, 0]) ** 2 < squares[k, last]:
                square, rank = (points[at, 0] - places[k, 0]) ** 2 + (points[at, 1] - places[k, 1]) ** 2, last
                if square < squares[k, last]:
                    while rank and square < squares[k, rank - 1]:
                        squares[k, rank], indices[k, rank] = squares[k, rank - 1], indices[k, rank - 1]
                        rank -= 1
                    squares[k, rank], indices[k, rank] = square, at
                at += way


@inline
def _moments(image: Image, table: Doubles, k: int, window: Doubles) -> tuple[float, float, float]:
    """The mean of dx, dy and r^2 under a source's window. Its other columns are filled in on the way."""
    height, width = image.shape
    x, y, variance = table[k, X], table[k, Y], table[k, VARIANCE]
    reach = WINDOW_REACH * math.sqrt(variance) + 0.5
    left, right = math.ceil(x - reach), math.floor(x + reach) + 1
    for column in range(left, right):
        window[column - left] = math.exp(-0.5 * (column - x) ** 2 / variance)
    top, bottom, core = math.ceil(y - reach), math.floor(y + reach) + 1, 4 * variance + 1
    for row in range(top, bottom):
        window[right - left + row - top] = math.exp(-0.5 * (row - y) ** 2 / variance)
    m = mu = mv = muu = mvv = muv = splat(0.0)
    for start in range(max(left, 0), min(right, width), LANES):
        s, sv, svv, first = splat(0.0), splat(0.0), splat(0.0), min(start, width - LANES)
        for row in range(max(top, 0), min(bottom, height)):
            values, v = convert(load(image, row * width + first), np.float64), row - y
            light = where(abs(values) < 1e37, values - table[k, PEDESTAL], splat(0.0))
            light *= item(window, right - left + row - top)
            s, sv, svv = s + light, sv + light * v, svv + light * (v * v)
        columns = ramp() + first
        wanted = (columns >= start) & (columns < right)
        g = where(wanted, gather(window, where(wanted, columns - left, ramp() * 0)), splat(0.0))
        u = convert(columns, np.float64) - x
        m, mu, mv = m + g * s, mu + g * u * s, mv + g * sv
        muu, mvv, muv = muu + g * u * u * s, mvv + g * svv, muv + g * u * sv
    peak = bad = 0.0
    for row in range(math.ceil(y - math.sqrt(core)), math.floor(y + math.sqrt(core)) + 1):
        half = math.sqrt(max(core - (row - y) ** 2, 0.0))
        for column in range(math.ceil(x - half), math.floor(x + half) + 1):
            value = item(image, row * width + column) if 0 <= row < height and 0 <= column < width else math.nan
            peak, bad = (max(peak, value), bad) if abs(value) < 1e37 else (peak, bad + 1)
    flux, spread = total(m), total(muu + mvv)
    table[k, PLUS], table[k, CROSS] = total(muu - mvv) / spread, 2 * total(muv) / spread
    table[k, PEAK], table[k, BAD] = peak, bad
    return (total(mu) / flux, total(mv) / flux, spread / flux) if flux > 0 else (math.nan, math.nan, math.nan)


@kernel
def settle(image: Image, table: Doubles, growth: float, move: bool, window: Doubles) -> None:
    """Move a round Gaussian window until it is centred on each source, within two sigmas of where it began.

    With a `growth` above 1 its variance adapts to the source's too, up to that factor. Without `move`, the moments
    are taken where it stands. `window` has room for twice the widest.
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
    (height, width), last = image.shape, profile.size - 1
    for k in range(xs.size):
        x, y, reach = item(xs, k), item(ys, k), last * step
        for row in range(max(math.ceil(y - reach), 0), min(math.floor(y + reach) + 1, height)):
            half = math.sqrt(max(reach * reach - (row - y) ** 2, 0.0))
            for start in range(max(math.ceil(x - half), 0), min(math.floor(x + half) + 1, width), LANES):
                first = min(start, width - LANES)
                u, values = convert(ramp(), np.float32) + (first - x), load(image, row * width + first)
                r = sqrt(u * u + (row - y) ** 2) * (1 / step)
                ring = where(r < last, convert(r, np.int32), ramp() * 0)
                inner, outer = gather(profile, ring), gather(profile, ring + 1)
                light = inner + (outer - inner) * convert(r - convert(ring, np.float32), np.float64)
                rest = values - convert(light * item(heights, k), np.float32)
                store(image, row * width + first, where((r < last) & (ramp() >= start - first), rest, values))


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
                r = math.sqrt(u * u + v * v) * (1 / step)
                ring, sector = min(int(r), last - 1), 4 * (u > 0) + 2 * (v > 0) + (abs(u) > abs(v))
                value = item(image, row * width + column) if 0 <= row < height and 0 <= column < width else math.nan
                share = r - ring
                if abs(value) < 1e37:
                    value += item(heights, k) * _between(profile, ring, r)
                    sums[k, ring, sector, 0] += (1 - share) * value
                    sums[k, ring, sector, 1] += 1 - share
                    sums[k, ring + 1, sector, 0] += share * value
                    sums[k, ring + 1, sector, 1] += share
                else:
                    sums[k, ring, sector, 2] += 1
