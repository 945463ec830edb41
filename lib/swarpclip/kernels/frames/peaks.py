"""The brightest compact sources of a frame, gathered band by band while its sky is measured."""

import math

from swarpclip.arrays import Doubles, Image
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, bits, load

# The columns of a source. Fluxes are NaN where the source is saturated or cut by an edge or a bad pixel.
X, Y, PEAK, VARIANCE, STRETCH, CORE_FLUX, APERTURE_FLUX, COLUMNS = range(8)
COUNT, FLOOR, TRIES = range(3)  # Of the search: sources held, the peak that a new one must pass, attempts left.
FAINTEST = 8.0  # Sky sigmas at the peak.
REACH = 27  # Pixels: three sigmas of the widest window.
_VARIANCES = 0.5, 64.0  # Of the window: a FWHM of 1.7 to 19 pixels.
_APERTURE = 5.0  # Sigmas, or about two FWHM.
_FLAT_TOP = 0.9  # A sound star's peak is at least that of its best Gaussian.


@inline
def _is_peak(image: Image, width: int, x: int, y: int, level: float, least: float) -> bool:
    """Whether this is the top of something wider than a pixel, that falls by `least` on some side."""
    top, last = image[y, x], image.shape[0] - 1
    for row in range(max(y - 2, 0), min(y + 2, last) + 1):
        for column in range(max(x - 2, 0), min(x + 3, width)):
            if image[row, column] > top or (image[row, column] == top and row * width + column < y * width + x):
                return False
    across = image[y, max(x - 1, 0)] + image[y, min(x + 1, width - 1)]
    down = image[max(y - 1, 0), x] + image[min(y + 1, last), x]
    foot = min(image[y, max(x - 12, 0)], image[y, min(x + 12, width - 1)])
    foot = min(foot, image[max(y - 12, 0), x], image[min(y + 12, last), x])
    return bool(min(across, down) - 2 * level > 0.15 * (top - level) and top - foot > least)


@inline
def _moments(
    image: Image, weight: Image, width: int, x: float, y: float, variance: float, level: float, window: Doubles
) -> tuple[float, float, float, float, float, float]:
    """Sums of 1, u, v, uu, vv and uv over the light under a round Gaussian window at (x, y)."""
    reach = int(3 * math.sqrt(variance)) + 2
    x0, x1 = max(int(x) - reach + 1, 0), min(int(x) + reach + 1, width)
    for column in range(x0, x1):
        window[column - x0] = math.exp(-0.5 * (column - x) ** 2 / variance)
    m = mu = mv = muu = mvv = muv = 0.0
    for row in range(max(int(y) - reach + 1, 0), min(int(y) + reach + 1, image.shape[0])):
        s = su = suu = 0.0
        for column in range(x0, x1):
            u, light = column - x, window[column - x0] * (image[row, column] - level) * (weight[row, column] > 0)
            s, su, suu = s + light, su + light * u, suu + light * u * u
        v = row - y
        g = math.exp(-0.5 * v * v / variance)
        m, mu, mv = m + g * s, mu + g * su, mv + g * s * v
        muu, mvv, muv = muu + g * suu, mvv + g * s * v * v, muv + g * su * v
    return m, mu, mv, muu, mvv, muv


@inline
def _aperture(image: Image, weight: Image, width: int, x: float, y: float, variance: float, level: float) -> float:
    radius, total = _APERTURE * math.sqrt(variance), 0.0
    if not (radius < x < width - 1 - radius and radius < y < image.shape[0] - 1 - radius):
        return math.nan
    for row in range(int(y - radius), int(y + radius) + 2):
        for column in range(int(x - radius), int(x + radius) + 2):
            square = (column - x) ** 2 + (row - y) ** 2
            if weight[row, column] > 0:
                total += (image[row, column] - level) * (square <= radius * radius)
            elif square < 6 * variance:
                return math.nan
    return total


@inline
def _is_pointed(image: Image, x: float, y: float, variance: float, level: float) -> bool:
    """Whether the middle pixel stands at least half as far above its neighbours as that of a Gaussian does."""
    column, row = int(x + 0.5), int(y + 0.5)
    around = image[row, column - 1] + image[row, column + 1] + image[row - 1, column] + image[row + 1, column]
    return bool(image[row, column] - around / 4 > 0.25 * (1 - math.exp(-1 / variance)) * (image[row, column] - level))


@inline
def _measure(
    image: Image, weight: Image, width: int, column: int, row: int, level: float, window: Doubles, out: Doubles
) -> bool:
    """Adapt the window to a source. False if it does not settle near the peak."""
    x, y, variance = float(column), float(row), 2.0
    for _ in range(30):
        m, mu, mv, muu, mvv, muv = _moments(image, weight, width, x, y, variance, level, window)
        if not m > 0:
            return False
        x, y, size = x + 1.5 * mu / m, y + 1.5 * mv / m, (muu + mvv) / m
        if not (0 < size < _VARIANCES[1] and (x - column) ** 2 + (y - row) ** 2 < 8 * variance):
            return False
        before, variance = variance, max(size, _VARIANCES[0])
        if abs(variance / before - 1) < 0.005 and mu * mu + mv * mv < 1e-4 * m * m:
            peak, flux = image[row, column] - level, _aperture(image, weight, width, x, y, variance, level)
            model = m / (math.pi * variance) * math.exp(-0.5 * ((x - column) ** 2 + (y - row) ** 2) / variance)
            sound = flux > 0 and peak > _FLAT_TOP * model and _is_pointed(image, x, y, variance, level)
            out[X], out[Y], out[PEAK], out[VARIANCE] = x, y, peak, size
            out[STRETCH] = math.sqrt((muu - mvv) ** 2 + 4 * muv * muv) / (muu + mvv)
            out[CORE_FLUX], out[APERTURE_FLUX] = (2 * m, flux) if sound else (math.nan, math.nan)
            return True
    return False


@inline
def _keep(found: Doubles, state: Doubles) -> None:
    """Take the source in the last row of `found`, in place of the faintest if the other rows are full."""
    count, room, faintest = int(state[COUNT]), found.shape[0] - 1, 0
    for other in range(count):
        if (found[other, X] - found[room, X]) ** 2 + (found[other, Y] - found[room, Y]) ** 2 < found[room, VARIANCE]:
            return
        faintest = other if found[other, PEAK] < found[faintest, PEAK] else faintest
    if count == room:
        state[FLOOR] = max(state[FLOOR], min(found[faintest, PEAK], found[room, PEAK]))
        if found[room, PEAK] <= found[faintest, PEAK]:
            return
    place, state[COUNT] = (faintest if count == room else count), min(count + 1, room)
    for column in range(COLUMNS):
        found[place, column] = found[room, column]


@kernel
def gather_peaks(
    image: Image, weight: Image, layout: tuple[int, int, int, int], sky: Doubles, window: Doubles, found: Doubles,
    state: Doubles,
) -> None:  # fmt: skip
    """Search a band. `layout` is its width and first row, and a mesh's width and height; `sky[row, 0, mesh]` is as
    `measure_meshes` gives it. `window` has room for 2 REACH values, and `found` one row more than the sources wanted.
    """
    width, first_row, mesh_width, mesh_height = layout
    new = found[found.shape[0] - 1]
    for y in range(image.shape[0]):
        for mesh in range(sky.shape[2]):
            level, sigma = sky[y // mesh_height, 0, mesh, 1], sky[y // mesh_height, 0, mesh, 2]
            end, threshold = min((mesh + 1) * mesh_width, width), level + max(FAINTEST * sigma, state[FLOOR])
            for start in range(mesh * mesh_width, end if sigma > 0 else 0, LANES):
                above, x = bits(load(image, y * image.shape[1] + start) > threshold), start
                while above and x < end and state[TRIES] > 0:
                    if above & 1 and weight[y, x] > 0 and _is_peak(image, width, x, y, level, FAINTEST * sigma):
                        state[TRIES] -= 1
                        if _measure(image, weight, width, x, y, level, window, new):
                            new[Y] += first_row
                            _keep(found, state)
                    above, x = above >> 1, x + 1
