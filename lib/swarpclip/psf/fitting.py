"""A PSF model from the stars of one frame, robust against neighbours and cosmic rays."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Mask
from swarpclip.psf import splines
from swarpclip.psf.model import PsfModel, Variable, exponents
from swarpclip.psf.moffat import Moffat, fit_moffat, pixel_offsets
from swarpclip.psf.profile import FINE_STEP, Aliasing, fine_offsets, flux_within
from swarpclip.stars.finding import Sources, cutouts, known_median

MOST_STARS = 150
_STARS_PER_TERM = 6
# Real stars differ from any model by a few per cent, which also keeps the brightest from deciding the core alone.
_MISMATCH = 0.03


@dataclass(frozen=True)
class Fit:
    """The model, in 0-based positions, and the stars with the flux of each within `reach` pixels."""

    model: PsfModel
    stars: Sources
    fluxes: Doubles
    reach: int
    aliasing: Aliasing | None


def _turned(steps: Doubles, turn: Doubles) -> tuple[Doubles, Doubles]:
    """The offsets in the frame of a square grid along the model's axes."""
    u, v = np.meshgrid(steps, steps)
    return turn[0, 0] * u + turn[0, 1] * v, turn[1, 0] * u + turn[1, 1] * v


def _centred(
    image: Image, stars: Sources, radius: int, turn: Doubles, moffat: Moffat | None, heights: Doubles
) -> Doubles:
    """Each star interpolated onto a grid centred on it, less the level of its surroundings; NaN near bad pixels.

    Given a `moffat` profile and the stars' `heights`, only the difference from it is interpolated.
    """
    steps = np.arange(-radius, radius + 1.0)
    dx, dy = _turned(steps, turn)
    reach = math.ceil(max(np.abs(dx).max(), np.abs(dy).max())) + splines.MARGIN
    rim = np.hypot(steps, steps[:, None]) > radius
    squares = cutouts(image, stars.x, stars.y, reach)
    if moffat:
        squares -= heights[:, None, None] * moffat.at(*pixel_offsets(stars, reach))
    stamps = splines.sampled(squares, np.array([at - np.rint(at) for at in (stars.x, stars.y)]), dx, dy)
    if moffat:
        stamps += heights[:, None, None] * moffat.at(dx, dy)
    return stamps - known_median(stamps[:, rim])[:, None, None]


@functools.lru_cache(maxsize=16)
def _running_mean(side: int, length: int) -> Doubles:
    mirrored = np.pad(np.eye(side), ((length // 2,) * 2, (0, 0)), "symmetric")
    return np.lib.stride_tricks.sliding_window_view(mirrored, length, 0).mean(axis=2)


def _blurred(images: Array, length: int) -> Array:
    """The means over squares of this side, with each image mirrored at its edges."""
    matrix = _running_mean(images.shape[-1], length).astype(images.dtype)
    return matrix @ (images.reshape(-1, len(matrix)) @ matrix.T).reshape(images.shape)


def _first_guess(profiles: Doubles, fluxes: Doubles) -> tuple[Doubles, float]:
    """The median profile, with weights by flux but no star deciding alone, and the flux of a star as noisy as it."""
    weights = np.minimum(fluxes, np.sort(fluxes)[-min(len(fluxes), 8) // 2 - 1])
    order = np.argsort(profiles, axis=0)
    below = np.count_nonzero(weights[order].cumsum(axis=0) < weights.sum() / 2, axis=0)
    guess = np.take_along_axis(profiles, np.take_along_axis(order, below[None], 0), 0)[0]
    return guess, float((weights * fluxes).sum() / np.sqrt((weights**2).sum()) / 1.25)


def _own_pixels(residual: Array, expected: Array, variance: Array, fwhm: float) -> Mask:
    """False on and around whatever is not the star. Values are in units of the sky noise."""
    # The first guess is one PSF for the whole chip, so a star may differ from it by a good share.
    leeway = 0.2 * expected
    excess = residual / np.sqrt(variance + leeway**2)
    foreign = (np.abs(excess) > 5) | (np.abs(_blurred(excess, 3)) > 1.7)
    # Such differences are as smooth as the star, and a cosmic ray on it is not.
    detail = residual - _blurred(residual, 5)
    foreign |= detail > 5 * np.sqrt(variance + (leeway * (4 / fwhm) ** 2) ** 2)
    return _blurred(foreign.astype(np.float32), 5) == 0


def _mean(profiles: Doubles, weights: Doubles, full: Doubles) -> Doubles:
    """The weighted mean. Where little of the `full` weight is left, the mean at that radius stands in for it."""
    total, sums = weights.sum(axis=0), np.einsum("kij,kij->ij", weights, profiles)
    steps = np.arange(len(total)) - len(total) // 2
    radius = np.hypot(steps, steps[:, None])
    rings = np.rint(radius).astype(int).ravel()
    heft, ring_sums, radii = (np.bincount(rings, values.ravel()) for values in (total, sums, total * radius))
    seen = heft > 0
    around = np.interp(radius, radii[seen] / heft[seen], ring_sums[seen] / heft[seen]) if seen.any() else 0.0
    trusted = np.maximum(total, 0.4 * full)
    return (sums + (trusted - total) * around) / trusted


def _polynomial(profiles: Doubles, weights: Doubles, terms: Doubles, constant: Doubles) -> Doubles:
    """Least-squares planes for `terms` [star, term], kept at `constant` wherever the stars show no variation."""
    total = weights.sum(axis=0)
    stars, size = terms.shape
    if size == 1:
        return constant[None]
    normal = np.tensordot(weights, terms[:, :, None] * terms[:, None, :], (0, 0))
    normal += np.eye(size) * (1e-6 * total + 1e-30)[..., None, None]
    misses = profiles - constant
    weighted = weights * misses
    pull = np.tensordot(weighted, terms, (0, 0))
    change = np.linalg.solve(normal, pull[..., None])[..., 0]
    explained = (change * pull).sum(axis=-1)
    left = (np.einsum("kij,kij->ij", weighted, misses) - explained) / (stars - size)
    ratio = _blurred(explained / (size - 1), 5) / np.maximum(_blurred(left, 5), 1)
    planes = np.moveaxis(change, -1, 0) * np.clip(1 - (5 / np.maximum(ratio, 1)) ** 2, 0, 1)
    planes[0] += constant
    return planes


def _amplitudes(stamps: Doubles, shapes: Doubles, weights: Doubles, guess: Doubles) -> Doubles:
    norm = (weights * shapes**2).sum(axis=1)
    found = np.divide((weights * shapes * stamps).sum(axis=1), norm, out=guess.copy(), where=norm > 0)
    return np.clip(found, guess / 2, guess * 2)


def fit_psf(image: Image, stars: Sources, noise: float, gain: float, turn: Doubles, *, undersampled: bool) -> Fit:
    """Fit at least three stars, the brightest first. `turn` takes offsets along the model's axes to the frame's."""
    width = float(np.median(stars.fwhm))
    # Further out a sharp star adds more noise and neighbours than light to its flux.
    reach = math.ceil(4 * width)
    radius = min(max(reach, 12), 80)
    moffat, stars, heights = fit_moffat(image, stars, noise) if undersampled else (None, stars, np.zeros(len(stars)))
    stamps = _centred(image, stars, radius, turn, moffat, heights)
    known = ~np.isnan(stamps)
    filled = np.where(known, stamps, 0)
    steps = np.arange(-radius, radius + 1.0)
    core = np.hypot(steps, steps[:, None]) <= width
    fluxes = np.maximum(filled[:, core].sum(axis=1), stars.peak)

    degree = sum(len(stars) >= _STARS_PER_TERM * count for count in (3, 6))
    powers = exponents((0, 0), (degree,), 6)
    variables = tuple(
        Variable(name, axis, float(at.max() + at.min()) / 2, max(float(np.ptp(at)), 1.0))
        for axis, (name, at) in enumerate((("x", stars.x), ("y", stars.y)))
    )
    u, v = ((at - variable.middle) / variable.span for at, variable in zip((stars.x, stars.y), variables, strict=True))
    terms = np.stack([u**i * v**j for i, j in powers], axis=1)

    guess, worth = _first_guess(filled / fluxes[:, None, None], fluxes)
    shapes, light = guess, (filled / noise).astype(np.float32)
    for _ in range(3):
        scale = fluxes[:, None, None]
        # In units of the sky noise, single precision is enough for the weights.
        expected = np.multiply(scale / noise, shapes, dtype=np.float32)
        random = 1 + np.abs(expected) * (1 / max(float(gain * noise), 1e-25) if gain else 0.0)
        full = (scale / noise) ** 2 / (random + (_MISMATCH * expected) ** 2)
        # The model's own noise must not make the brightest star look foreign.
        random += ((scale / worth) ** 2).astype(np.float32)
        weights = full * (known & _own_pixels((light - expected) * known, expected, random, width))
        profiles = filled / scale
        constant = _mean(profiles, weights, full.sum(axis=0))
        planes = _polynomial(profiles, weights, terms, constant)
        shapes = np.tensordot(terms, planes, 1)
        fluxes = _amplitudes(filled[:, core], shapes[:, core], weights[:, core], fluxes)
    totals, aliasing = terms @ [flux_within(plane, 1, reach) for plane in planes], None
    if moffat:
        height, grids = np.median(heights / fluxes), (steps, fine_offsets(len(steps)))
        aliasing = Aliasing.of(constant, *(height * moffat.at(*_turned(offsets, turn)) for offsets in grids))
        totals += flux_within(aliasing.detail, FINE_STEP, reach)
    return Fit(PsfModel(planes, 1.0, variables, tuple(powers)), stars, fluxes * totals, reach, aliasing)
