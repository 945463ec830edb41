"""Finding the stars of one frame. Positions are array indices; images are sky-subtracted, with NaN for bad pixels."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Mask
from swarpclip.jit.lanes import whole_lanes
from swarpclip.kernels.stars import psfs as kernels
from swarpclip.stars.neighbours import within

FAINTEST_PEAK = 8.0
MOST_SOURCES = 1000
FWHM_PER_SIGMA = 2.3548
# Narrower than this, in pixels, along any direction, is a cosmic ray or a hot pixel.
_LEAST_SIGMA = 0.4
_VOTE_WIDTH = 0.02  # In the logarithm of the width, and in ellipticity.
_PILE_SPREAD = 1.25  # Between the quartiles of saturated peaks, which a flat field has moved apart.
_SWOLLEN = 1.08  # Times the width of the other stars. Unsaturated bright stars are wider by 2% at most.
TYPICAL = 40  # Of the brightest sources, among which the stars' width is sought.
_SURE_PILE = 6  # Sources. Fewer can be alike in peak and wide by chance.
_BELOW_SATURATION = 0.9


@dataclass(frozen=True)
class Sources:
    """Centres, peak values and Gaussian-weighted shapes. `stretch` is the complex ellipticity."""

    x: Doubles
    y: Doubles
    peak: Doubles
    fwhm: Doubles
    stretch: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))


def cutouts(image: Image, x: Array, y: Array, radius: int) -> Doubles:
    """Squares around the nearest pixels, as [source, y, x]; NaN beyond the image."""
    side, (height, width) = 2 * radius + 1, image.shape
    left, top = (np.rint(at).astype(int) - radius for at in (x, y))
    whole = (left >= 0) & (left + side <= width) & (top >= 0) & (top + side <= height)
    squares = np.empty((len(left), side, side))
    if whole.any():
        squares[whole] = np.lib.stride_tricks.sliding_window_view(image, (side, side))[top[whole], left[whole]]
    rows, columns = top[~whole, None, None] + np.arange(side)[:, None], left[~whole, None, None] + np.arange(side)
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    squares[~whole] = np.where(inside, image[rows.clip(0, height - 1), columns.clip(0, width - 1)], np.nan)
    return squares


def known_median(values: Doubles) -> Doubles:
    """Along the last axis and without NaN; 0 if all are."""
    ordered, count = np.sort(values), np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1)[..., 0] for at in ((count - 1) // 2, count // 2))
    return np.nan_to_num((low + high) / 2)


def find_peaks(image: Image, noise: float) -> tuple[Array, Array]:
    """The x and y of local maxima that are wider than one pixel both ways, the highest first."""
    places = np.empty(image.size // 64, np.int64)
    while (count := kernels.wide_peaks(image, float(FAINTEST_PEAK * noise), places)) > len(places):
        places = np.empty(count, np.int64)
    y, x = np.divmod(places[np.argsort(-image.ravel()[places[:count]], kind="stable")], image.shape[1])
    return x, y


def _shapes(image: Image, x: Array, y: Array, radius: int) -> Sources:
    """Moments under a round Gaussian that adapts to each source; those that do not settle are dropped."""
    table, side = np.zeros((len(x), kernels.PEAK + 1)), 2 * radius + 1
    table[:, kernels.X], table[:, kernels.Y] = x, y
    stamp, windows = (np.zeros((rows, whole_lanes(side))) for rows in (side, 6))
    kernels.adapt(np.ascontiguousarray(image, np.float32), table, stamp, windows)
    x, y, variance, plus, cross, peak = table[np.isfinite(table).all(axis=1)].T
    good = variance * (1 - np.hypot(plus, cross)) > _LEAST_SIGMA**2
    return Sources(x, y, peak, FWHM_PER_SIGMA * np.sqrt(variance), plus + 1j * cross)[good]


def measure_sources(image: Image, peaks: tuple[Array, Array], ceiling: float) -> Sources:
    """The brightest compact sources whose peaks stay below `ceiling`, the brightest first."""
    x, y = peaks
    below = image[y, x] < ceiling
    x, y = x[below][:MOST_SOURCES], y[below][:MOST_SOURCES]
    for radius in (12, 24, 48):
        sources = _shapes(image, x, y, radius)
        if len(sources) and np.median(sources.fwhm[:50]) < 0.6 * radius:
            break
    # Noise gives a broad star several peaks, which all lead to one centre.
    places, repeated = np.column_stack([sources.x, sources.y]), np.zeros(len(sources), bool)
    later, earlier, apart = within(places, places, sources.fwhm.max(initial=0) / 2)
    repeated[later[(earlier < later) & (apart < sources.fwhm[later] / 2)]] = True
    return sources[~repeated & (sources.peak < ceiling)]


def _votes(points: Doubles, weights: Doubles) -> Doubles:
    """For each point, the weights of all under a Gaussian of unit width about it."""
    # -|a - b|^2 / 2 is a product of two matrices. Its exponential is slow where it underflows.
    half, one = -0.5 * (points**2).sum(axis=1), np.ones(len(points))
    left, right = np.column_stack([points, half, one]), np.vstack([points.T, one, half])
    blocks = (np.maximum(left[start : start + 64] @ right, -50) for start in range(0, len(points), 64))
    return np.concatenate([np.exp(block, out=block) @ weights for block in blocks])


def stellar(sources: Sources, noise: float) -> Mask:
    """Which sources are single stars: those near the commonest size and shape, with bright ones counting more."""
    if len(sources) == 0:
        return np.zeros(0, bool)
    size = np.log(sources.fwhm)
    points = np.column_stack([size, sources.stretch.real, sources.stretch.imag])
    votes = _votes(points / _VOTE_WIDTH, np.log(np.maximum(sources.peak / noise, 2)))
    # Galaxies and blends are larger than stars, so of two clumps of similar weight the smaller is taken.
    likely = np.flatnonzero(votes >= 0.6 * votes.max())
    clump = likely[size[likely] < size[likely].min() + 0.1]
    distance = np.linalg.norm(points - points[clump[np.argmax(votes[clump])]], axis=1)
    near = distance < 0.18
    # For the same reason the smaller side shows how far stars alone scatter.
    middle = np.median(size[distance < 0.04])
    spread = np.median(middle - size[near & (size <= middle)])
    return near & (size < middle + max(0.07, 6 * spread))


def apparent_saturation(image: Image, peaks: tuple[Array, Array], fwhm: float) -> float:
    """Nine tenths of the level at which the highest sources are too flat for stars of this width; inf if none is."""
    x, y = (values[:50] for values in peaks)
    ranked = -np.sort(-np.nan_to_num(cutouts(image, x, y, 2)).reshape(len(x), 25), axis=1)
    # The sixth-highest pixel of a Gaussian lies at least this far below the highest, at any phase.
    drop = 1 - np.exp(-0.5 * (FWHM_PER_SIGMA / fwhm) ** 2)
    flat = (ranked[:, 5] > ranked[:, 0] * (1 - drop / 2)) & (ranked[:, 0] > 0.7 * ranked.max(initial=0))
    # A broad star in noise can look flat too, but its top is not even to 2%.
    flat &= ranked[:, 2] > 0.98 * ranked[:, 0]
    return _BELOW_SATURATION * float(ranked[flat, 0].min(initial=np.inf))


def commonest(widths: Doubles) -> Mask:
    """Which lie near the narrowest range that holds a third of them. Galaxies and blends scatter, and stars do not."""
    if len(widths) == 0:
        return np.zeros(0, bool)
    sizes, count = np.sort(np.log(widths)), max(len(widths) // 3, min(len(widths), 3))
    spans = sizes[count - 1 :] - sizes[: len(sizes) - count + 1]
    return np.abs(np.log(widths) - sizes[spans.argmin() + (count - 1) // 2]) <= max(1.5 * spans.min(), 0.03)


def piled_up(highest: Sources) -> Sources:
    """Of sources in order of their peaks: the first, if they gather at one level and are wider than the next."""
    sized = highest[np.isfinite(highest.fwhm)]
    for count in np.unique(np.geomspace(3, max(len(sized) - 3, 3), 20).astype(int))[::-1]:
        top, below = sized[:count], sized.fwhm[count : count + TYPICAL]
        if len(below) < 3 or top.peak[count // 4] > _PILE_SPREAD * top.peak[3 * count // 4]:
            continue
        if np.median(top.fwhm) > _SWOLLEN * np.median(below[commonest(below)]):
            return top
    return sized[:0]


def pile_level(pile: Sources) -> float:
    """The lower quartile of the peaks that `piled_up` gives; inf without any."""
    return float(pile.peak[3 * len(pile) // 4]) if len(pile) else np.inf


def swollen_saturation(sources: Sources) -> float:
    """Nine tenths of the level at which peaks stop rising while widths go on growing; inf if there is none.

    That shows where a flat field has left no top flat. Sound stars of one brightness pile up too, but have one width.
    """
    pile = piled_up(sources[np.argsort(-sources.peak, kind="stable")])
    widths = np.sort(pile.fwhm)
    if len(pile) < _SURE_PILE or widths[3 * len(pile) // 4] < _SWOLLEN * widths[len(pile) // 4]:
        return np.inf
    return _BELOW_SATURATION * pile_level(pile)
