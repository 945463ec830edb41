"""Which of the PSF, the errors and the flags are asked for, and whether they have a meaning."""

from swarpclip.errors import SwarpClipError
from swarpclip.formats.names import find_companion, stem
from swarpclip.formats.swarp.config import Config
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.reporting import log, some

KEYWORDS = {
    "rms": "RMSOUT_NAME",
    "variance": "VAROUT_NAME",
    "noise": "NOISEOUT_NAME",
    "flags": "FLAGOUT_NAME",
    "psf": "PSFOUT_NAME",
}
_LINEAR = ("FILTERED", "CLIPPED", "WEIGHTED", "AVERAGE", "SUM")


def extra_names(config: Config) -> dict[str, str]:
    return {key: config[keyword] for key, keyword in KEYWORDS.items() if config[keyword]}


def model_files(plan: Plan) -> list[str]:
    """The frames' PSFEx files, if they will be read."""
    suffix, paths = plan.config["PSF_SUFFIX"], []
    for file in dict.fromkeys(frame.file for frame in plan.frames) if suffix and plan.config["PSFOUT_NAME"] else ():
        if (path := find_companion(file, suffix)) is None:
            raise SwarpClipError(f"{stem(file)}{suffix}: no such PSF model; without PSF_SUFFIX the stars are used")
        paths.append(path)
    return paths


def _obstacle(key: str, plan: Plan) -> str:
    if not plan.config["COMBINE"]:
        return "COMBINE N makes no stack to describe"
    if plan.method.flags:
        return "a stack of bit masks has no such product"
    if key != "flags" and plan.method.name not in _LINEAR:
        lack = "has no PSF: its stars change shape with brightness" if key == "psf" else "has no simple errors"
        return f"COMBINE_TYPE {plan.method.name} {lack}; use {', '.join(_LINEAR[:-1])} or {_LINEAR[-1]}"
    if resampled := [frame.name for frame in plan.frames if frame.resampled]:
        return f"{some(resampled)}: a resampled frame has lost its own pixels; stack the exposures in one run"
    return ""


def check_extras(plan: Plan) -> None:
    names = extra_names(plan.config)
    if plan.config["PSF_SUFFIX"] and "psf" not in names:
        log.warning("PSF_SUFFIX has no effect without PSFOUT_NAME")
    if plan.config["HEADER_ONLY"]:
        return
    for key in names:
        if obstacle := _obstacle(key, plan):
            raise SwarpClipError(f"{KEYWORDS[key]}: {obstacle}")
    if "rms" in names and (plan.method.pixfrac or 1) < 1:
        log.warning(
            "RMSOUT_NAME: where drops leave gaps it overstates the errors of apertures, by 9% for four frames at "
            "PIXFRAC 0.6; measure them on NOISEOUT_NAME's image, or use PIXFRAC 1"
        )
