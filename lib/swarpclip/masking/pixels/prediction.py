"""Predict cells of a frame from another frame, a witness, through the kernel that gives it this frame's PSF.

The kernel also takes up a difference of flux scale and a small offset. Brightness is in units of the frame's noise.
"""

import functools
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.kernels.masking import pictures as kernels
from swarpclip.masking.maps import gaussian, middle, middles, smooth, widen
from swarpclip.masking.variance import fit_variance

CELL = 16  # Pixels along a side.
MARGIN = 8  # Around a cell, in a witness's stamp of it.
SIDE = CELL + 2 * MARGIN
_REACH = 7  # Of the kernel.
_INNER = np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
_FIT_PIXELS = 1000
_FEWEST_PIXELS = 300
_UNCHANGED = 4  # The kernel of the basis that is a single pixel.
_LIKELY_CHANGE = 0.3  # Of the factor of each, unless stars say otherwise.
_UNSURE = 1.2  # The errors are themselves measured on a few stars, and a wrong mask there costs more than on the sky.
_BRIGHT = 20.0
_BRIGHTEST = 1e8  # Keeps squares within float32.
# The error that each round of the fit expects, as a share of the light nearby. What is far beyond it loses its say.
_EXPECTED = (0.5, 0.15, 0.05, 0.03)
_START = np.square((1.2, 0.5, 0.1, 0.1, 0.1, 0.05, 0.02, 0.3))  # For the terms of `_error_terms`.


@dataclass(frozen=True)
class Cells:
    """Cells of a frame, each CELL x CELL, NaN where bad. `doubt` is what the binned maps let sources do there."""

    light: Image
    noise: Image
    doubt: Image

    def __getitem__(self, chosen: Array) -> "Cells":
        return Cells(self.light[chosen], self.noise[chosen], self.doubt[chosen])


@functools.cache
def _basis() -> Image:
    """27 kernels in rows: 3 x 3 pixels, and as many blurred spots that are 2 and 4 pixels apart."""
    offsets, rows = np.arange(-_REACH, _REACH + 1), []
    for step in (1, 2, 4):
        tents = [np.maximum(step - np.abs(offsets - centre), 0) / step**2 for centre in (-step, 0, step)]
        rows += [np.outer(down, across).ravel() for down in tents for across in tents]
    return np.array(rows, np.float32)


def _blurred(stamps: Image, sigma: float) -> Image:
    return smooth(stamps.reshape(-1, SIDE), gaussian(sigma)).reshape(stamps.shape)[_INNER]


def _convolved(stamps: Image, taps: Image) -> Image:
    out = np.empty((len(stamps), CELL, CELL), np.float32)
    kernels.convolve(stamps, taps.reshape(2 * _REACH + 1, -1), out)
    return out


def _levelled(residuals: Image) -> Image:
    """The frames' skies differ by a constant in each cell."""
    return residuals - middles(residuals)[:, None, None]


def _spread_over(chosen: Mask, most: int) -> Integers:
    places = np.flatnonzero(chosen)
    return places[:: places.size // most + 1]


def _fit_kernel(cells: Cells, stamps: Image, nearby: Image, wide: Image) -> Image:
    """By least squares with Cauchy weights, and a sky level for each cell. `nearby` and `wide` are the light around."""
    usable = np.isfinite(cells.light)
    # Pixels far from any star would bend the kernel toward smoothing the witness's noise.
    bright = np.sort(nearby[usable])[-_FEWEST_PIXELS:][:1].min(initial=_BRIGHT)
    parts = nearby >= bright, (nearby < bright) & (wide >= bright / 2)
    places = np.sort(np.concatenate([_spread_over(usable & part, _FIT_PIXELS) for part in parts]))
    if not places.size:
        return _basis()[_UNCHANGED]
    cell, y, x = np.unravel_index(places, usable.shape)
    windows = np.lib.stride_tricks.sliding_window_view(stamps, (2 * _REACH + 1,) * 2, (1, 2))
    design = (windows[cell, y + MARGIN - _REACH, x + MARGIN - _REACH].reshape(places.size, -1) @ _basis().T).astype(
        float
    )
    target = cells.light.take(places) - design[:, _UNCHANGED]
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    sizes, noise, light = np.diff(starts, append=cell.size), cells.noise.take(places), nearby.take(places)
    residuals, light = target, light + 0.05 * wide.take(places)
    for expected in _EXPECTED:
        weights = 1 / (2 * noise**2 + 0.2 * light + (expected * light) ** 2 + residuals**2 / 6)
        weighted, totals = design * weights[:, None], np.add.reduceat(weights, starts)
        sums, levels = np.add.reduceat(weighted, starts), np.add.reduceat(weights * target, starts) / totals
        normal = weighted.T @ design - (sums.T / totals) @ sums
        change = np.linalg.solve(
            normal + np.eye(len(normal)) / _LIKELY_CHANGE**2, weighted.T @ target - sums.T @ levels
        )
        residuals = target - design @ change - np.repeat(levels - sums @ change / totals, sizes)
    return change.astype(np.float32) @ _basis() + _basis()[_UNCHANGED]


def _error_terms(cells: Cells, stamps: Image, predicted: Image, nearby: Image, wide: Image) -> Image:
    """Sky noise, shot noise, and the squares of what a wrong flux, PSF or interpolation goes with."""
    flat, curvature = stamps.reshape(-1), np.zeros_like(stamps)
    around = flat[: -2 * SIDE] + flat[2 * SIDE :] + flat[SIDE - 1 : -SIDE - 1] + flat[SIDE + 1 : 1 - SIDE]
    curvature.reshape(-1)[SIDE:-SIDE] = np.square(flat[SIDE:-SIDE] - around / 4)
    rough = _blurred(curvature, 0.8), _blurred(curvature, 1.7)
    return np.array(
        [cells.noise**2, np.maximum(predicted, 0), predicted**2, nearby**2, *rough, wide**2, cells.doubt**2]
    )


def _flux_ratio(cells: Cells, stamps: Image, fitted: Integers) -> float:
    """Roughly, from the brighter half of the cells."""
    own, other = _levelled(cells.light[fitted]), _levelled(stamps[fitted][_INNER])
    both = np.isfinite(own + other)
    own, other = (np.where(both, each, 0).sum(axis=(1, 2), dtype=float) for each in (own, other))
    bright = (own >= middle(own)) & (own > 0) & (other > 0)
    return middle(own[bright] / other[bright])


@np.errstate(all="ignore")
def predict(cells: Cells, stamps: Image, fitted: Integers) -> tuple[Image, Image, Image]:
    """The predicted light, the residual and its error at each pixel; NaN where the witness cannot tell.

    `stamps` are the witness's on the frame's pixels, in any unit. The kernel and the errors are measured in the cells
    with the numbers `fitted`.
    """
    stamps = stamps - middles(stamps[:, ::2, ::2])[:, None, None]
    stamps *= np.float32(_flux_ratio(cells, stamps, fitted) or np.nan)
    unknown = ~(np.abs(stamps) < _BRIGHTEST)
    stamps[unknown], gaps = 0, np.flatnonzero(unknown.any(axis=(1, 2)))
    blind = np.zeros(cells.light.shape, bool)
    blind[gaps] = widen(unknown[gaps].reshape(-1, SIDE), 1).reshape(-1, SIDE, SIDE)[_INNER]
    cells = Cells(np.where(blind, np.nan, cells.light.clip(-_BRIGHTEST, _BRIGHTEST)), cells.noise, cells.doubt)
    squares = np.square(stamps)
    nearby, wide = np.sqrt(_blurred(squares, 0.8)), np.sqrt(_blurred(squares, 2.8))
    predicted = _convolved(stamps, _fit_kernel(cells[fitted], stamps[fitted], nearby[fitted], wide[fitted]))
    residuals, terms = _levelled(cells.light - predicted), _error_terms(cells, stamps, predicted, nearby, wide)
    known, lit = np.isfinite(residuals[fitted]), nearby[fitted] > _BRIGHT
    places = np.concatenate([_spread_over(known & part, _FIT_PIXELS) for part in (lit, ~lit)])
    measured = terms[:, fitted].reshape(len(terms), -1)[:, places]
    errors = np.sqrt(np.tensordot(fit_variance(residuals[fitted].take(places), measured, _START), terms, 1))
    errors = np.maximum(errors * np.float32(_UNSURE), cells.noise / 2)
    # What the witness lacks may be as bright as its rim, and the kernel would have spread it.
    rims = widen(np.abs(stamps[gaps]).reshape(-1, SIDE), 3).reshape(-1, SIDE, SIDE)
    errors[gaps] = np.hypot(errors[gaps], _blurred(rims * unknown[gaps], 2.8)) if gaps.size else 0
    errors *= np.maximum(1.48 * middles(np.abs(residuals) / errors), 1)[:, None, None]
    return predicted, residuals, errors
