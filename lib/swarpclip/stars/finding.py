"""Finding the stars of one frame. Positions are array indices; images are sky-subtracted, with NaN for bad pixels."""

import itertools
import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Mask

FAINTEST_PEAK = 8.0
MOST_SOURCES = 1000
FWHM_PER_SIGMA = 2.3548
# Narrower than this, in pixels, along any direction, is a cosmic ray or a hot pixel.
_LEAST_SIGMA = 0.4
# The least variance of the weight, in square pixels. A narrower one would close in on the peak pixel of a sharp star.
_NARROWEST_WEIGHT = 1.0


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
    steps = np.arange(-radius, radius + 1)
    rows = np.rint(y).astype(int)[:, None, None] + steps[:, None]
    columns = np.rint(x).astype(int)[:, None, None] + steps
    inside = (rows >= 0) & (rows < image.shape[0]) & (columns >= 0) & (columns < image.shape[1])
    values = image[rows.clip(0, image.shape[0] - 1), columns.clip(0, image.shape[1] - 1)]
    return np.where(inside, values.astype(float), np.nan)


def find_peaks(image: Image, noise: float) -> tuple[Array, Array]:
    """The x and y of local maxima that are wider than one pixel both ways, the highest first."""
    y, x = np.nonzero(image > FAINTEST_PEAK * noise)
    for dy, dx in sorted(itertools.product(range(-2, 3), repeat=2), key=lambda step: math.hypot(*step))[1:]:
        neighbour = image[(y + dy).clip(0, image.shape[0] - 1), (x + dx).clip(0, image.shape[1] - 1)]
        highest = ~(neighbour > image[y, x])
        x, y = x[highest], y[highest]
    near = np.nan_to_num(cutouts(image, x, y, 1))
    peak = near[:, 1, 1]
    wide = np.minimum(near[:, 0, 1] + near[:, 2, 1], near[:, 1, 0] + near[:, 1, 2]) > 0.15 * peak
    order = np.argsort(-peak[wide], kind="stable")
    return x[wide][order], y[wide][order]


def _shapes(image: Image, x: Array, y: Array, radius: int) -> Sources:
    """Moments under a round Gaussian that adapts to each source; those that do not settle are dropped."""
    stamps = cutouts(image, x, y, radius)
    bad, stamps = np.isnan(stamps), np.nan_to_num(stamps)
    steps = np.arange(-radius, radius + 1.0)
    dx, dy, variance = np.zeros(len(x)), np.zeros(len(x)), np.full(len(x), (radius / 8) ** 2)
    with np.errstate(all="ignore"):
        for _ in range(25):
            u, v = steps - dx[:, None], steps - dy[:, None]
            weight = np.maximum(variance, _NARROWEST_WEIGHT)
            gx, gy = np.exp(-0.5 * u**2 / weight[:, None]), np.exp(-0.5 * v**2 / weight[:, None])
            # moment[k, j, i] is the weighted mean of v^j u^i.
            moment = np.stack([gy, gy * v, gy * v * v], 1) @ stamps @ np.stack([gx, gx * u, gx * u * u], 2)
            moment /= moment[:, :1, :1].copy()
            dx, dy = dx + 1.5 * moment[:, 0, 1], dy + 1.5 * moment[:, 1, 0]
            spread = moment[:, 0, 2] + moment[:, 2, 0]
            # Under a weight that is wider than it, a Gaussian has 2 / spread = 1 / variance + 1 / weight.
            own = np.where(spread < _NARROWEST_WEIGHT, spread / (2 - spread / _NARROWEST_WEIGHT), spread)
            previous, variance = variance, np.clip(own, 0.1, (radius / 2) ** 2)
        stretch = (moment[:, 0, 2] - moment[:, 2, 0] + 2j * moment[:, 1, 1]) / spread
        core = u[:, None, :] ** 2 + v[:, :, None] ** 2 <= 4 * variance[:, None, None] + 1
        good = (np.abs(variance / previous - 1) < 0.02) & (dx**2 + dy**2 < 2 * variance + 0.5)
        good &= (variance * (1 - np.abs(stretch)) > _LEAST_SIGMA**2) & ~(bad & core).any(axis=(1, 2))
    peak = np.where(core, stamps, 0).max(axis=(1, 2))
    return Sources(x + dx, y + dy, peak, FWHM_PER_SIGMA * np.sqrt(variance), stretch)[good]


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
    apart = np.hypot(sources.x[:, None] - sources.x, sources.y[:, None] - sources.y)
    repeated = np.tril(apart < sources.fwhm / 2, -1).any(axis=1)
    return sources[~repeated & (sources.peak < ceiling)]


def stellar(sources: Sources, noise: float) -> Mask:
    """Which sources are single stars: those near the commonest size and shape, with bright ones counting more."""
    if len(sources) == 0:
        return np.zeros(0, bool)
    size = np.log(sources.fwhm)
    distance = np.hypot(size[:, None] - size, np.abs(sources.stretch[:, None] - sources.stretch))
    votes = np.exp(-0.5 * (distance / 0.02) ** 2) @ np.log(np.maximum(sources.peak / noise, 2))
    # Galaxies and blends are larger than stars, so of two clumps of similar weight the smaller is taken.
    likely = np.flatnonzero(votes >= 0.6 * votes.max())
    clump = likely[size[likely] < size[likely].min() + 0.1]
    centre = clump[np.argmax(votes[clump])]
    near = distance[centre] < 0.18
    # For the same reason the smaller side shows how far stars alone scatter.
    middle = np.median(size[distance[centre] < 0.04])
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
    return 0.9 * float(ranked[flat, 0].min(initial=np.inf))
