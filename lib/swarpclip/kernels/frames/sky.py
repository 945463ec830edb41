"""Sky level and noise in meshes, and the smooth surface through them."""

import math

import numpy as np

from swarpclip.arrays import Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, convert, fma, item, load, prefetch, ramp, splat, store, total, where

MOST_BINS = 4096
_AHEAD = 6  # Rows. The processor does not foresee the jump from one row of a mesh to the next.


@inline
def _collect(image: Image, weight: Image, x0: int, x1: int, values: Image) -> int:
    """Copy a mesh, with NaN for pixels without weight. Returns the length used."""
    size, stride = 0, image.shape[1]
    for y in range(image.shape[0]):
        for x in range(x0, x1, LANES):
            good = (load(weight, y * stride + x) > 0) & (ramp() < x1 - x)
            store(values, size, where(good, load(image, y * stride + x), np.nan))
            prefetch(image, (y + _AHEAD) * stride + x)
            prefetch(weight, (y + _AHEAD) * stride + x)
            size += LANES
    return size


@inline
def _moments(values: Image, size: int, pivot: float, low: float, high: float) -> tuple[float, float, float]:
    """Number, mean and standard deviation of the values from `low` to `high`; accurate if `pivot` is near them."""
    count, first, second = splat(0.0), splat(0.0), splat(0.0)
    for index in range(0, size, LANES):
        value = convert(load(values, index), np.float64)
        near = (value >= low) & (value <= high)
        offset = where(near, value - pivot, 0.0)
        count, first, second = where(near, count + 1.0, count), first + offset, fma(offset, offset, second)
    number = total(count)
    mean = total(first) / max(number, 1.0)
    return number, pivot + mean, math.sqrt(max(total(second) / max(number, 1.0) - mean * mean, 0.0))


@inline
def _cumulate(
    values: Image, size: int, centre: float, width: float, bins: int, counts: Integers, sums: Integers
) -> None:
    """Make sums[k] the count, and the first and second moments in bins, of all bins below k."""
    slots = counts[MOST_BINS + LANES :]
    counts[: MOST_BINS + LANES] = 0
    pivot, scale = np.float32(centre), np.float32(1 / width)
    shift = np.float32(0.5 * bins + 0.5 + (pivot - centre) / width)
    for index in range(0, size, LANES):
        place = (load(values, index) - pivot) * scale + shift
        inside = (place >= 0) & (place < bins)
        store(slots, index, convert(where(inside, place, convert(ramp(), np.float32) + MOST_BINS), np.int32))
    for index in range(size):
        counts[np.uint32(item(slots, index))] += 1
    number, first, second = 0, 0, 0
    for k in range(bins + 1):
        sums[k, 0], sums[k, 1], sums[k, 2] = number, first, second
        number, first, second = number + counts[k], first + counts[k] * k, second + counts[k] * k * k


@inline
def _median(sums: Integers, low: int, high: int) -> tuple[float, int]:
    """Where the counts of bins low <= k < high balance, and the count of the bin that holds this place."""
    half = 0.5 * (sums[low, 0] + sums[high, 0])
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if sums[middle, 0] < half else (low, middle)
    count = sums[high, 0] - sums[low, 0]
    return low - 0.5 + (half - sums[low, 0]) / max(count, 1), count


@inline
def _clipped(sums: Integers, bins: int) -> tuple[float, float, int]:
    """Level and sigma in bins after clipping at 3 sigma, and the count in the median's bin."""
    low, high, before = 0, bins, 0.0
    mean, median, sigma, peak = 0.0, 0.0, 0.0, 0
    for _ in range(100):
        number = sums[high, 0] - sums[low, 0]
        if number == 0:
            break
        mean = (sums[high, 1] - sums[low, 1]) / number
        sigma = math.sqrt(max((sums[high, 2] - sums[low, 2]) / number - mean * mean, 0.0))
        median, peak = _median(sums, low, high)
        if sigma < 0.1 or abs(sigma - before) < 1e-4 * before:
            break
        low, high = max(int(median - 3 * sigma + 0.5), 0), min(int(median + 3 * sigma + 0.5) + 1, bins)
        before = sigma
    if sigma == 0:
        return mean, sigma, peak
    return (2.5 * median - 1.5 * mean if abs(mean - median) < 0.3 * sigma else median), sigma, peak


@kernel
def measure_meshes(
    image: Image, weight: Image, span: tuple[int, int], values: Image, counts: Integers, sums: Integers, out: Doubles
) -> None:
    """For a row of meshes, with `span` = (image width, mesh width): usable pixels, level, sigma, and the share of
    pixels that have the median's value, or -1 if all have.

    `values` holds a mesh padded to whole lanes, `counts` that and MOST_BINS + LANES, `sums` MOST_BINS + 1 rows.
    """
    for mesh in range(out.shape[0]):
        size = _collect(image, weight, mesh * span[1], min((mesh + 1) * span[1], span[0]), values)
        pivot = 0.0
        for index in range(size):
            if values[index] == values[index]:
                pivot = float(values[index])
                break
        usable, level, sigma = _moments(values, size, pivot, -np.inf, np.inf)
        number = peak = usable
        low, high = level - 2 * sigma, level + 2 * sigma
        for _ in range(5 if sigma > 0 else 0):
            # One wild pixel can put the mean so far off that the others cancel in the sums; then come closer.
            pivot = level
            number, level, sigma = _moments(values, size, pivot, low, high)
            if abs(level - pivot) <= 1e4 * sigma:
                break
        if sigma > 1e-7 * abs(level) and sigma > 1e-34:
            bins = min(MOST_BINS, int(0.99736 * number) + 1)
            centre, width = level, 10 * sigma / bins
            for zoom in range(8):
                _cumulate(values, size, centre, width, bins, counts, sums)
                place, spread, count = _clipped(sums, bins)
                centre += (place - 0.5 * bins) * width
                resolved = spread >= 3 or bins < 100
                if zoom == 0 or (resolved and 5 * count < number):
                    level, sigma, peak = centre, (spread * width if resolved else 0.0), float(count)
                # Very bright stars can make a bin wider than the noise; then look again, at the middle 20 bins.
                # If no bin is ever fine enough, the image has no noise.
                width *= 20 / bins
                if resolved or width < 1e-37:
                    break
        else:
            sigma, peak = 0.0, (number if number < usable else -usable)
        out[mesh, 0], out[mesh, 1], out[mesh, 2], out[mesh, 3] = usable, level, sigma, peak / max(usable, 1.0)


@inline
def _piece(position: float, nodes: int) -> tuple[int, float, float, float]:
    """The spline piece that holds a position, and the weights of its end value and of its two curvatures."""
    index = min(max(int(position), 0), nodes - 2)
    t = position - index
    u = 1 - t
    return index, t, (u * u * u - u) / 6, (t * t * t - t) / 6


@inline
def _along_x(nodes: Doubles, row: int, x0: int, mesh_width: int, lines: Image) -> None:
    """The surface and its curvature in y along two neighbouring rows of nodes."""
    rows, columns = nodes.shape[2:]
    for x in range(lines.shape[1]):
        i, t, near, far = _piece((x0 + x + 0.5) / mesh_width - 0.5, columns)
        for line in range(4):
            at = ((line >> 1) * 2 * rows + row + (line & 1)) * columns + i
            start, end, bend = item(nodes, at), item(nodes, at + 1), at + rows * columns
            lines[line, x] = start + t * (end - start) + near * item(nodes, bend) + far * item(nodes, bend + 1)


@inline
def subtract_rows(
    nodes: Doubles, mesh: tuple[int, int], corner: tuple[int, int], lines: Image, image: Image, current: int
) -> int:
    """`subtract_surface`, where `lines` still serve the row of nodes `current`. Returns the one they then serve."""
    width = image.shape[1]
    for y in range(image.shape[0]):
        row, t, near, far = _piece((corner[1] + y) / mesh[1] - 0.5, nodes.shape[2])
        if row != current:
            _along_x(nodes, row, corner[0], mesh[0], lines)
            current = row
        for x in range(0, width, LANES):
            start = load(lines, x)
            rise = fma(load(lines, 2 * width + x), near, load(lines, 3 * width + x) * far)
            rise = fma(load(lines, width + x) - start, t, rise)
            store(image, y * width + x, load(image, y * width + x) - start - rise)
    return current


@kernel
def subtract_surface(
    nodes: Doubles, mesh: tuple[int, int], corner: tuple[int, int], lines: Image, image: Image
) -> None:
    """Take a spline surface from an image whose first pixel is `corner`.

    nodes[a, b] is the surface differentiated twice in y if a, and in x if b. `lines` is work space of four rows.
    """
    subtract_rows(nodes, mesh, corner, lines, image, -1)
