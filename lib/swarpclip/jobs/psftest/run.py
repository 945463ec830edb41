"""The PSF test as one call."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace

from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import storage
from swarpclip.formats.outputs import Outputs
from swarpclip.formats.plots import plot_format
from swarpclip.formats.psfex import is_model
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.text import Name, expand_inputs
from swarpclip.jobs.box_filters import configured_filters
from swarpclip.jobs.psftest.assessment import Aim, assess
from swarpclip.jobs.psftest.models import survey_models
from swarpclip.jobs.psftest.plot import draw_curves
from swarpclip.jobs.psftest.report import as_config
from swarpclip.jobs.psftest.result import PsfTestResult
from swarpclip.jobs.psftest.survey import Numbers, Survey
from swarpclip.masking.thresholds import choose_filters
from swarpclip.psf.scenes import scenes_at
from swarpclip.psf.verdict import Settings
from swarpclip.reporting import collected_warnings, log, some

DEFAULT_RISK = 0.1


def _in_range(value: float, what: str, low: float, high: float) -> float:
    if not low <= value <= high:
        raise SwarpClipError(f"{what} must lie between {low:g} and {high:g}, not {value:g}")
    return float(value)


def _survey(
    names: Sequence[str], config: Config, gain: Numbers, sky_noise: Numbers, pixel_scale: Numbers, box: int
) -> Survey:
    if not names:
        raise SwarpClipError("no input; give PSFEx models or FITS frames")
    models = [name for name in names if is_model(name)]
    if len(models) == len(names):
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            log.warning("given more than once: %s", some(repeated))
        return survey_models(names, gain, sky_noise, pixel_scale)
    if models:
        other = next(name for name in names if name not in models)
        raise SwarpClipError(f"{models[0]} is a PSFEx model but {other} is not; give only models or only frames")
    if sky_noise is not None:
        raise SwarpClipError("the sky noise of frames is measured; --sky-noise is for PSFEx models")
    from swarpclip.jobs.psftest.frames import survey_frames

    return survey_frames(names, config, gain, pixel_scale, box)


def psfhomtest(
    inputs: Name | Iterable[Name],
    *,
    ampfrac: float | None = None,
    clip_sigma: float | None = None,
    flux: float | None = None,
    risk: float = DEFAULT_RISK,
    boxes: Sequence[int] | None = None,
    nsigma: Sequence[float] | None = None,
    counts: Sequence[int] | None = None,
    false_rate: float | None = None,
    gain: Numbers = None,
    sky_noise: Numbers = None,
    pixel_scale: Numbers = None,
    config: Name | Config | None = None,
    write_config: Name | None = None,
    plot: Name | None = None,
    paper: bool = False,
) -> PsfTestResult:
    """Test whether clipping and the box filters leave bright stars alone, from PSFEx models or from FITS frames.

    The keywords are the options of the `psfhomtest` command, with `ampfrac` for --A. What is left out comes from the
    configuration file `config`, or is the default. Bad input raises SwarpClipError.
    """
    with collected_warnings() as warnings:
        config = Config.of(config)
        settings = Settings(
            _in_range(config["CLIP_AMPFRAC"] if ampfrac is None else ampfrac, "A", 0, 1e6),
            _in_range(config["CLIP_SIGMA"] if clip_sigma is None else clip_sigma, "the clipping threshold", 0.1, 1e30),
            choose_filters(boxes, nsigma, counts, false_rate, defaults=configured_filters(config, boxes)),
        )
        _in_range(risk, "the risk", 1e-3, 1)
        flux = None if flux is None else _in_range(flux, "the flux", 1, 1e12)
        kind = "" if plot is None else plot_format(os.fspath(plot))
        names = expand_inputs(inputs)
        storage.retain()
        try:
            survey = _survey(names, config, gain, sky_noise, pixel_scale, settings.filters[-1].box)
        finally:
            storage.release()
        survey = replace(survey, flux=flux or survey.flux)
        scenes = scenes_at(survey.sites, survey.flux * survey.noise)
        with Outputs([*survey.files, *config.files]) as outputs:
            for name in (write_config, plot):
                if name is not None:
                    outputs.reserve(os.fspath(name))
            aim: Aim = "paper" if paper else "filtered" if config["COMBINE_TYPE"] == "FILTERED" else "any"
            result = assess(survey, scenes, settings, risk, aim)
            if write_config is not None:
                if result.recommended is None:
                    raise SwarpClipError(f"cannot write {write_config}: no thresholds are safe; use seeing bins")
                with outputs.open(os.fspath(write_config)) as file:
                    file.write(as_config(result.recommended, result.combine_type, config, paper=paper).encode())
            if plot is not None:
                with outputs.open(os.fspath(plot)) as file:
                    draw_curves(file, kind, scenes, settings, survey.flux)
    return replace(result, warnings=tuple(warnings))
