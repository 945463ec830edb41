"""The width of a frame's stars and the level at which they saturate, from stamps of the brightest sources."""

import numpy as np

from swarpclip.arrays import Image, Integers
from swarpclip.masking.maps import middles, widen

REACH = 12  # Of a stamp, in pixels.
USUAL_FWHM = 4.0  # Pixels, where no star shows it.
_RADII = (3, 6, REACH)
_NARROWEST = 1.3  # FWHM of a hot pixel by this measure, with a margin.
_PILE = 5  # Pixels of a star with the very same, highest value, one more than symmetry can give,
_LEVELS = 200  # among at least so many different ones, which sky of a few counts does not have.


def brightest_peaks(peak: Image, most: int) -> tuple[Integers, Integers]:
    """The columns and rows of the highest local maxima of a map."""
    rows, columns = np.divmod(np.flatnonzero((peak == widen(peak, 2)) & (peak > 0)), peak.shape[1])
    order = np.argsort(-peak[rows, columns], kind="stable")[:most]
    return columns[order], rows[order]


@np.errstate(all="ignore")
def star_width(stamps: Image, ceiling: float, search: int) -> float:
    """The FWHM of the narrower sources, whose peaks are within `search` of the stamps' centres; 0 without any."""
    dy, dx = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1)
    flat = stamps.reshape(len(stamps), dx.size)
    light = np.nan_to_num(flat - middles(flat)[:, None])
    top = (light * (np.maximum(abs(dx), abs(dy)) <= search)).argmax(axis=1)[:, None]
    peaks, distances = np.take_along_axis(light, top, 1), np.hypot(dx - dx[top], dy - dy[top])
    # The area above half the peak, with a soft edge, in the smallest circle that holds it.
    above, widths = (2 * light / peaks - 0.5).clip(0, 1), np.zeros(len(flat))
    for radius in _RADII[::-1]:
        found = 2 * np.sqrt((above * (distances <= radius)).sum(axis=1) / np.pi)
        widths = np.where((found < 1.1 * radius) | (radius == REACH), found, widths)
    clear = (peaks[:, 0] > 10 * middles(np.abs(np.diff(stamps, 2)))) & (
        np.take_along_axis(flat, top, 1)[:, 0] < ceiling
    )
    widths = np.sort(widths[clear & (widths > _NARROWEST)])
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
