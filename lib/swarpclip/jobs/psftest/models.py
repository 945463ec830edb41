"""The PSF test's input from PSFEx models."""

from collections.abc import Sequence

import numpy as np

from swarpclip.errors import SwarpClipError
from swarpclip.formats.psfex import read_models
from swarpclip.formats.text import split_selector
from swarpclip.jobs.psftest.survey import POSITIONS, Numbers, Survey, per_file, relative_pixels
from swarpclip.psf.model import PsfModel, Variable
from swarpclip.psf.scenes import Recording, View
from swarpclip.reporting import log, some


def _scaled(variables: Sequence[Variable | None], share: float) -> list[float]:
    """One place along an axis, as each model scales it.

    Models whose stars span much the same pixels are compared at the same pixel. Others belong to cut-outs or other
    cameras, and are compared at the same share of their range.
    """
    known = [variable for variable in variables if variable is not None]
    if not known:
        return [0.0] * len(variables)
    middle, span = np.median([(variable.middle, abs(variable.span)) for variable in known], axis=0)
    return [
        share
        if own is None or abs(own.middle - middle) > 0.3 * span or not 0.6 < abs(own.span) / span < 1.6
        else float(np.clip((middle + share * span - own.middle) / own.span, -0.5, 0.5))
        for own in variables
    ]


def _chip_sites(chips: Sequence[tuple[str, Recording, PsfModel]]) -> list[tuple[View, ...]]:
    varies = any(model.variable(axis) for _, _, model in chips for axis in (0, 1))
    sites = []
    for position in POSITIONS if varies else POSITIONS[:1]:
        us, vs = (_scaled([model.variable(axis) for _, _, model in chips], position[axis]) for axis in (0, 1))
        views = []
        for (name, exposure, model), u, v in zip(chips, us, vs, strict=True):
            image = model.image((u, v))
            if not image.sum() > 1e-3 * np.abs(image).sum():
                raise SwarpClipError(f"{name}: the model has no positive flux in part of the chip; fit it again")
            views.append(View.of(exposure, image, model.sampling * exposure.pixel))
        sites.append(tuple(views))
    return sites


def _warn(paths: Sequence[str], files: Sequence[Sequence[PsfModel | None]], empty: Sequence[str]) -> None:
    if empty:
        log.warning("not tested, since PSFEx found no stars there: %s", some(empty))
    if len({len(models) for models in files}) > 1:
        log.warning("the files hold different numbers of chips; each is compared with those in the same place")
    for path, models in zip(paths, files, strict=True):
        others = {v.name for model in models if model for v in model.variables if v.axis is None}
        if others:
            log.warning("%s: tested only at the middle of the range of %s", path, ", ".join(sorted(others)))


def survey_models(paths: Sequence[str], gain: Numbers, sky_noise: Numbers, pixel_scale: Numbers) -> Survey:
    """The n-th chip of each file is taken to see the same sky as the n-th chip of the others."""
    gains = per_file(gain, len(paths), "gain", zero=True) or [0.0] * len(paths)
    if any(gains) and sky_noise is None:
        raise SwarpClipError("a gain needs the sky noise in counts too; give --sky-noise")
    noises = per_file(sky_noise, len(paths), "sky noise") or [1.0] * len(paths)
    pixels = relative_pixels(per_file(pixel_scale, len(paths), "pixel scale") or [1.0] * len(paths), paths)
    files = [read_models(path) for path in paths]
    sites: list[tuple[View, ...]] = []
    empty = []
    for chip in range(max(map(len, files))):
        chips = []
        for index, (path, models) in enumerate(zip(paths, files, strict=True)):
            name = f"{path}[{chip + 1}]" if len(models) > 1 else path
            if chip < len(models) and (model := models[chip]) is not None:
                chips.append((name, Recording(index, noises[index], gains[index], pixels[index]), model))
            elif chip < len(models):
                empty.append(name)
        sites += _chip_sites(chips) if chips else []
    _warn(paths, files, empty)
    read = tuple(split_selector(path)[0] for path in paths)
    return Survey(tuple(paths), tuple(sites), float(np.median(noises)), files=read, skipped=tuple(empty))
