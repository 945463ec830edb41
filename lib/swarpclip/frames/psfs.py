"""A frame's PSF: its PSFEx model, or a model fitted to its stars. Both take the frame's 1-based pixels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.errors import SwarpClipError
from swarpclip.formats import names, psfex
from swarpclip.formats.fits.hdus import scan
from swarpclip.frames.frame import Frame
from swarpclip.frames.noise import Noise
from swarpclip.frames.selection import image_groups
from swarpclip.frames.sources import UNKNOWN_SATURATION, detect
from swarpclip.psf.fitting import MOST_STARS, fit_psf
from swarpclip.psf.model import PsfModel
from swarpclip.psf.moments import matched_to_stars
from swarpclip.psf.profile import FINE_STEP, UNDERSAMPLED, upsampled, without_pedestal
from swarpclip.reporting import counted
from swarpclip.stars.locus import on_locus

FEWEST_STARS = 3


def _chip(frame: Frame, count: int, path: str) -> int:
    """Source Extractor, and so PSFEx, has one chip for each image of a file."""
    hdus = scan(frame.file)
    for numbers in image_groups([hdus[frame.image.hdu]], hdus):
        if len(numbers) == count:
            return numbers.index(frame.image.hdu)
    if count == 1 and frame.selector:
        return 0
    raise SwarpClipError(f"{path} has {counted(count, 'model')}, which do not match the images of {frame.file}")


def given_models(frames: Sequence[Frame], suffix: str) -> list[PsfModel | None]:
    """None where PSFEx found no stars."""
    paths = [names.find_companion(frame.file, suffix) or names.stem(frame.file) + suffix for frame in frames]
    files, found = {path: psfex.read_models(path) for path in dict.fromkeys(paths)}, []
    for frame, path in zip(frames, paths, strict=True):
        alone = len(files[path]) == 1 == paths.count(path)
        model = files[path][0 if alone else _chip(frame, len(files[path]), path)]
        if model and not model.image((0, 0)).sum() > 0:
            raise SwarpClipError(f"{path}: the model has no positive flux; fit it again")
        found.append(model and psfex.in_pixels(model, path))
    return found


def fitted_model(frame: Frame, sky: Noise | None = None) -> PsfModel | None:
    """None for a frame with too few stars. Its `sky` is measured unless it is given."""
    detected = detect(frame if frame.saturation_known else replace(frame, saturation=UNKNOWN_SATURATION), sky)
    if detected is None:
        return None
    found, image = detected
    stars = found.sources[on_locus(found.sources, found.noise, frame.gain)][:MOST_STARS]
    if len(stars) < FEWEST_STARS:
        return None
    sharp = bool(np.median(stars.fwhm) < UNDERSAMPLED)
    fit = fit_psf(image, stars, found.noise, frame.gain, np.eye(2), undersampled=sharp)
    if not (fit.fluxes > 0).all():
        return None
    model = replace(fit.model, planes=without_pedestal(fit.model.planes))
    if fit.aliasing:
        planes = np.array([upsampled(plane) for plane in model.planes])
        planes[0] += fit.aliasing.detail
        model = replace(model, planes=planes, sampling=FINE_STEP)
    model = matched_to_stars(model, image, fit.stars, found.noise, frame.gain)
    variables = tuple(replace(v, name=f"{v.name.upper()}_IMAGE", middle=v.middle + 1) for v in model.variables)
    return replace(model, variables=variables)


def model_of(task: tuple[Frame, Noise | None]) -> PsfModel | None:
    """`fitted_model`, for an engine to map."""
    return fitted_model(*task)
