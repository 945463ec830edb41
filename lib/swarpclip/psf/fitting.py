"""A PSF model from the stars of one frame, robust against neighbours and cosmic rays."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from swarpclip.arrays import Doubles, Image
from swarpclip.psf.model import PsfModel, Variable, exponents
from swarpclip.psf.stars import Sources, cutouts

MOST_STARS = 150
_STARS_PER_TERM = 6
# Real stars differ from any model by a few per cent, which also keeps the brightest from deciding the core alone.
_MISMATCH = 0.03


@dataclass(frozen=True)
class Fit:
    """The model, in 0-based positions, and the flux of each star within it."""

    model: PsfModel
    fluxes: Doubles


def _centred(image: Image, stars: Sources, radius: int, turn: Doubles) -> Doubles:
    """Each star interpolated onto a grid centred on it, less the level of its surroundings; NaN near bad pixels."""
    steps = np.arange(-radius, radius + 1.0)
    u, v = np.meshgrid(steps, steps)
    dx, dy = turn[0, 0] * u + turn[0, 1] * v, turn[1, 0] * u + turn[1, 1] * v
    reach = math.ceil(max(np.abs(dx).max(), np.abs(dy).max())) + 4
    rim = np.hypot(u, v) > radius
    stamps = np.empty((len(stars), *u.shape))
    for stamp, square, x, y in zip(stamps, cutouts(image, stars.x, stars.y, reach), stars.x, stars.y, strict=True):
        where = [dy + reach + y - np.rint(y), dx + reach + x - np.rint(x)]
        stamp[:] = ndimage.map_coordinates(np.nan_to_num(square), where, order=5)
        if np.isnan(square).any():
            stamp[ndimage.map_coordinates(np.isnan(square).astype(float), where, order=1) > 0] = np.nan
        around = stamp[rim & ~np.isnan(stamp)]
        stamp[:] -= np.median(around) if around.size else 0.0
    return stamps


def _weights(stamps: Doubles, expected: Doubles, noise: float, gain: float) -> Doubles:
    """Inverse variances, zero on and around whatever is not the star."""
    variance = noise**2 + (np.abs(expected) / gain if gain else 0.0) + (_MISMATCH * expected) ** 2
    # The first guess is one PSF for the whole chip, so a star may differ from it by a good share.
    excess = np.nan_to_num((stamps - expected) / np.sqrt(variance + (0.2 * expected) ** 2))
    foreign = (np.abs(excess) > 5) | (np.abs(ndimage.uniform_filter(excess, (1, 3, 3))) > 1.5)
    return np.where(ndimage.maximum_filter(foreign, (1, 5, 5)) | np.isnan(stamps), 0.0, 1 / variance)


def _polynomial(profiles: Doubles, weights: Doubles, terms: Doubles, guess: Doubles) -> Doubles:
    """Least-squares planes for `terms` [star, term], kept constant wherever the stars show no variation."""
    total = weights.sum(axis=0)
    constant = np.divide((weights * profiles).sum(axis=0), total, out=guess.copy(), where=total > 0)
    stars, size = terms.shape
    if size == 1:
        return constant[None]
    normal = np.tensordot(weights, terms[:, :, None] * terms[:, None, :], (0, 0))
    normal += np.eye(size) * (1e-6 * total + 1e-30)[..., None, None]
    pull = np.tensordot(weights * (profiles - constant), terms, (0, 0))
    change = np.linalg.solve(normal, pull[..., None])[..., 0]
    explained = (change * pull).sum(axis=-1)
    left = ((weights * (profiles - constant) ** 2).sum(axis=0) - explained) / (stars - size)
    ratio = ndimage.uniform_filter(explained / (size - 1), 5) / np.maximum(ndimage.uniform_filter(left, 5), 1)
    planes = np.moveaxis(change, -1, 0) * np.clip(1 - (5 / np.maximum(ratio, 1)) ** 2, 0, 1)
    planes[0] += constant
    return planes


def _amplitudes(stamps: Doubles, shapes: Doubles, weights: Doubles, guess: Doubles) -> Doubles:
    norm = (weights * shapes**2).sum(axis=(1, 2))
    found = np.divide((weights * shapes * stamps).sum(axis=(1, 2)), norm, out=guess.copy(), where=norm > 0)
    return np.clip(found, guess / 2, guess * 2)


def fit_psf(image: Image, stars: Sources, noise: float, gain: float, turn: Doubles) -> Fit:
    """Fit at least three stars, the brightest first. `turn` takes offsets along the model's axes to the frame's."""
    width = float(np.median(stars.fwhm))
    radius = min(max(math.ceil(4 * width), 12), 80)
    stamps = _centred(image, stars, radius, turn)
    filled = np.nan_to_num(stamps)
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

    guess = np.median(filled[:15] / fluxes[:15, None, None], axis=0)
    shapes = np.broadcast_to(guess, stamps.shape)
    for _ in range(3):
        scale = fluxes[:, None, None]
        weights = _weights(stamps, scale * shapes, noise, gain)
        planes = _polynomial(filled / scale, weights * scale**2, terms, guess)
        shapes = np.tensordot(terms, planes, 1)
        fluxes = _amplitudes(filled, shapes, weights * core, fluxes)
    return Fit(PsfModel(planes, 1.0, variables, tuple(powers)), fluxes * shapes.sum(axis=(1, 2)))
