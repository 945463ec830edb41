"""Give a fitted PSF the size and ellipticity of its stars, all over the frame.

A fit pixel by pixel must hold back its variation, or noise would pass for it. Three numbers for each star need no such
care: by how much the model must be widened and sheared to match it.
"""

import math
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Doubles, Image, Mask
from swarpclip.psf.model import PsfModel, sinc_interpolator
from swarpclip.stars.finding import Sources, cutouts, known_median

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


def _drawing(model: PsfModel, places: Doubles, radius: int) -> Doubles:
    """[star, pixel, sample]: along one axis, from the model to the pixels around each star."""
    side, stride = model.planes.shape[-1], round(1 / model.sampling)
    # All pixels of a star lie alike between the samples, so that one row serves them all.
    rows = sinc_interpolator(side + 2 * radius * stride, model.sampling, np.rint(places) - places)
    return np.lib.stride_tricks.sliding_window_view(rows, side, 1)[:, ::-stride].copy()


def _compare(
    pixels: Doubles, drawn: Doubles, images: Doubles, core: Mask, noise: float, gain: float
) -> tuple[Mask, Doubles, Doubles]:
    """Which stars can be compared, the first three changes that each of those asks for, and their errors.

    `pixels` and the model `drawn` on them are [star, y, x]. `images` are the model and its `_changes` in the `core`, as
    [star, image, pixel].
    """
    used, inner = np.isfinite(pixels[:, core]), np.nan_to_num(pixels[:, core])[..., None]
    images = images * used[:, None]
    solver = np.linalg.pinv(images @ images.swapaxes(1, 2), hermitian=True) @ images
    level = known_median((pixels - solver[:, :1] @ inner * drawn).reshape(len(pixels), -1))
    found = (solver @ (inner - level[:, None, None]))[..., 0]
    good = (used.sum(axis=1) >= 0.9 * core.sum()) & (found[:, 0] > 0)
    flux, solver = found[good, :1], solver[good, 1:4]
    variance = noise**2 + flux * images[good, 0].clip(0) * (1 / gain if gain else 0)
    return good, found[good, 1:4] / flux, np.sqrt(solver**2 @ variance[..., None])[..., 0] / flux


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
    """The model is square, has a whole number of samples to a pixel, and takes the stars' 0-based positions."""
    radius, width = math.floor(model.planes.shape[-1] // 2 * model.sampling), float(np.median(stars.fwhm))
    steps, stamps = np.arange(-radius, radius + 1.0), cutouts(image, stars.x, stars.y, radius)
    core = np.hypot(steps, steps[:, None]) <= max(_CORE * width, 3)
    rows = np.flatnonzero(core.any(axis=0))
    inner = slice(rows[0], rows[-1] + 1)
    across, down = _drawing(model, stars.x, radius).swapaxes(1, 2).copy(), _drawing(model, stars.y, radius)
    terms = np.array([model.scaled(*at) for at in zip(stars.x.tolist(), stars.y.tolist(), strict=True)])
    terms = np.prod(terms[:, None] ** np.array(model.exponents), axis=2)
    for _ in range(2):
        changes, drawn = _changes(model.planes[0]), down @ np.tensordot(terms, model.planes, 1) @ across
        changed = (down[:, None, inner] @ changes @ across[:, None, :, inner])[..., core[inner, inner]]
        images = np.concatenate([drawn[:, None, core], changed], axis=1)
        good, values, errors = _compare(stamps, drawn, images, core, noise, gain)
        if good.sum() < 3 * len(model.exponents):
            break
        coefficients = _surface(terms[good], values, errors)
        model = replace(model, planes=model.planes + np.tensordot(coefficients, changes[:3], 1))
    return model
