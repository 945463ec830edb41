"""Calibrate all frames, and report what is wrong with each and how they disagree."""

from dataclasses import replace

from swarpclip.errors import SwarpClipError
from swarpclip.frames.agreement import warn_of_departures
from swarpclip.frames.photometry import warn_of_contradictions
from swarpclip.frames.provenance import check_masks
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration, Request, calibrate
from swarpclip.jobs.stack.calibrate.comparison import compare_frames, warn_of_clipped_drops
from swarpclip.jobs.stack.calibrate.layers import screen
from swarpclip.jobs.stack.calibrate.skies import settle_skies
from swarpclip.jobs.stack.calibrate.sky_weights import report_source_noise, with_sky_weights
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.reporting import log, progress, some


def requests(plan: Plan) -> list[Request]:
    return [Request(frame, plan.grid, plan.grid_name, plan.method) for frame in plan.frames]


def _refuse_empty(plan: Plan, found: list[Calibration]) -> None:
    names = some([frame.name for frame in plan.frames])
    if any(done.placement.resampling for done in found):
        raise SwarpClipError(f"{names}: no usable pixel on the output grid; check the weight maps and masks")
    cause = plan.grid_name if plan.grid_cards else "CENTER and IMAGE_SIZE"
    raise SwarpClipError(f"{names}: no frame falls on the output grid; check {cause}")


def _calibrated(request: Request) -> Calibration:
    return with_sky_weights(calibrate(request), request.frame, request.method)


def calibrate_frames(plan: Plan, engine: Engine) -> list[Calibration]:
    found = list(progress(engine.map(_calibrated, requests(plan)), len(plan.frames), "measuring"))
    if plan.config["COMBINE"] and not plan.method.as_swarp and not any(done.reader for done in found):
        _refuse_empty(plan, found)
    masked = []
    for frame, done in zip(plan.frames, found, strict=True):
        facts = done.sky, done.sigma, done.map_factor, frame.flux_scale, frame.gain
        log.debug("%s: sky %.6g, noise %.6g, weight scale %.6g, flux scale %.6g, gain %.6g", frame.name, *facts)
        if frame.mask_origin:
            digest = done.measured.digest if done.measured else ""
            masked.append((frame.name, frame.mask_origin, digest, frame.flux_scale))
    check_masks(masked)
    if not plan.method.flags:
        warn_of_contradictions(plan.frames, [done.placement.area_ratio for done in found])
    found = screen(plan.frames, found)
    report_source_noise(plan, found)
    departures = compare_frames(plan, found, engine)
    warn_of_departures([frame.name for frame in plan.frames], departures)
    warn_of_clipped_drops(plan, found, departures)
    found = settle_skies(plan, found, engine)
    return [replace(done, departure=departure) for done, departure in zip(found, departures, strict=True)]
