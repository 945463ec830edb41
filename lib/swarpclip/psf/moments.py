"""Give a fitted PSF the size and ellipticity of its stars, all over the frame.

A fit pixel by pixel must hold back its variation, or noise would pass for it. Three numbers for each star need no such
care: by how much the model must be widened and sheared to match it.
"""

import math
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Doubles, Image, Mask
from swarpclip.psf.model import PsfModel, sinc_interpolator
from swarpclip.stars.finding import Sources, cutouts

_CORE = 1.5  # FWHM. The radius within which a star is compared with the model.
_FLOOR = 0.001  # Of a star's width; no star counts as if it were measured better.
_OUTLYING = 4.0  # Sigmas.
_NUDGE = 0.01  # Samples.


def _changes(image: Doubles) -> Doubles:
    """How an image changes as it is widened, sheared in two ways, and moved along x and y; its flux stays."""
    steps = np.arange(len(image), dtype=float) - len(image) // 2
    ahead, behind = (sinc_interpolator(len(image), 1.0, steps + nudge) for nudge in (_NUDGE, -_NUDGE))
    slope = (behind - ahead) / (2 * _NUDGE)
    x, y, dx, dy = steps, steps[:, None], image @ slope.T, slope @ image
    return np.array([x * dx + y * dy - 2 * image, x * dx - y * dy, y * dx + x * dy, dx, dy])


def _compare(pixels: Doubles, images: Doubles, core: Mask, noise: float, gain: float) -> tuple[Doubles, Doubles] | None:
    """The first three changes that a star asks for, and their errors. `images` are the model and its `_changes`."""
    good = np.isfinite(pixels)
    used = good & core
    if used.sum() < 0.9 * core.sum():
        return None
    solver = np.linalg.pinv(images[:, used].T)
    level = np.median((pixels - solver[0] @ pixels[used] * images[0])[good])
    found = solver @ (pixels[used] - level)
    variance = noise**2 + (found[0] * images[0][used].clip(0) / gain if gain else 0)
    return (
        (found[1:4] / found[0], np.sqrt((solver[1:4] ** 2 * variance).sum(axis=1)) / found[0]) if found[0] > 0 else None
    )


def _surface(terms: Doubles, values: Doubles, errors: Doubles) -> Doubles:
    """Coefficients [term, change], by least squares without the stars that lie out in any change."""
    errors, fitted = np.hypot(errors, _FLOOR), np.median(values, axis=0)
    for _ in range(4):
        pulls = np.abs(values - fitted) / errors
        scatter = np.maximum(1.4826 * np.median(pulls, axis=0), 1)
        kept = (pulls < _OUTLYING * scatter).all(axis=1)
        weights = kept / errors[:, 0]
        coefficients = np.linalg.lstsq(terms * weights[:, None], values * weights[:, None], 1e-3)[0]
        fitted = terms @ coefficients
    return coefficients.astype(float)


def matched_to_stars(model: PsfModel, image: Image, stars: Sources, noise: float, gain: float) -> PsfModel:
    """The model is square, and takes the stars' 0-based positions."""
    side, width = model.planes.shape[-1], float(np.median(stars.fwhm))
    radius = math.floor(side // 2 * model.sampling)
    steps, stamps = np.arange(-radius, radius + 1.0), cutouts(image, stars.x, stars.y, radius)
    core = np.hypot(steps, steps[:, None]) <= max(_CORE * width, 3)
    for _ in range(2):
        changes, terms, found = _changes(model.planes[0]), [], []
        for x, y, stamp in zip(stars.x.tolist(), stars.y.tolist(), stamps, strict=True):
            across, down = (sinc_interpolator(side, model.sampling, steps + round(at) - at) for at in (x, y))
            if own := _compare(stamp, down @ np.array([model.at(x, y), *changes]) @ across.T, core, noise, gain):
                terms.append(np.prod(np.power(model.scaled(x, y), model.exponents), axis=1))
                found.append(own)
        if len(found) < 3 * len(model.exponents):
            break
        coefficients = _surface(np.array(terms), *np.swapaxes(found, 0, 1))
        model = replace(model, planes=model.planes + np.tensordot(coefficients, changes[:3], 1))
    return model
