"""The width of a frame's stars and the level at which they saturate, from stamps of the brightest sources."""

import numpy as np

from swarpclip.arrays import Image, Integers
from swarpclip.masking.maps import middles, widen
from swarpclip.stars.finding import measure_sources

REACH = 12  # Of a stamp, in pixels.
USUAL_FWHM = 4.0  # Pixels, where no star shows it.
_PILE = 5  # Pixels of a star with the very same, highest value, one more than symmetry can give,
_LEVELS = 200  # among at least so many different ones, which sky of a few counts does not have.


def brightest_peaks(peak: Image, most: int) -> tuple[Integers, Integers]:
    """The columns and rows of the highest local maxima of a map."""
    rows, columns = np.divmod(np.flatnonzero((peak == widen(peak, 2)) & (peak > 0)), peak.shape[1])
    depths = -peak[rows, columns]
    order = np.flatnonzero(depths <= (np.partition(depths, most)[most] if depths.size > most else 0))
    order = order[np.argsort(depths[order], kind="stable")[:most]]
    return columns[order], rows[order]


@np.errstate(all="ignore")
def star_width(stamps: Image, ceiling: float, search: int) -> float:
    """The FWHM of the narrower sources, whose peaks are within `search` of the stamps' centres; 0 without any."""
    dy, dx = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1)
    flat = stamps.reshape(len(stamps), dx.size)
    light = flat - middles(flat)[:, None]
    top, each = (np.nan_to_num(light) * (np.maximum(abs(dx), abs(dy)) <= search)).argmax(axis=1), np.arange(len(flat))
    clear = (light[each, top] > 10 * middles(np.abs(np.diff(stamps, 2)))) & (flat[each, top] < ceiling)
    # Side by side, with room between them, the stamps are one image for the star finder.
    strip = np.pad(light.reshape(stamps.shape), ((0, 0), (0, 2 * REACH), (0, 0))).reshape(-1, 2 * REACH + 1)
    peaks = (REACH + dx[top])[clear], (each * (4 * REACH + 1) + REACH + dy[top])[clear]
    widths = np.sort(measure_sources(strip, peaks, np.inf).fwhm) if clear.any() else np.empty(0)
    return float(widths[widths.size // 3]) if widths.size else 0.0


def saturation_level(stamps: Image, stated: float) -> float:
    """A `stated` level, unless the stars go far beyond it; else infinite."""
    return np.inf if np.count_nonzero(stamps > 1.5 * stated) > 2 * _PILE else stated


def pile_level(stamps: Image) -> float:
    """The highest value, if pixels pile up at it; else infinite."""
    values = stamps[np.isfinite(stamps)]
    top = float(values.max(initial=-np.inf))
    piled = np.count_nonzero(stamps == top, axis=(1, 2)).max(initial=0) >= _PILE  # Stamps may overlap.
    return top if piled and np.unique(values).size >= _LEVELS else np.inf
