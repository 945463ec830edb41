"""WEIGHT_SKYONLY: weight frames by the sky's part of maps that include source noise, or warn of those maps."""

from collections.abc import Sequence
from dataclasses import replace

from swarpclip.frames import noise
from swarpclip.frames.frame import Frame
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.plan.planning import Plan, StackMethod
from swarpclip.reporting import log, some
from swarpclip.stacking.combine import OF_WEIGHTS
from swarpclip.stacking.source_noise import Rise, SkyVariance


def _is_wanted(frame: Frame, method: StackMethod) -> bool:
    by_default = method.filtered or bool(frame.convention)
    return method.sky_weights == "Y" or (method.sky_weights == "AUTO" and by_default)


def with_sky_weights(done: Calibration, frame: Frame, method: StackMethod) -> Calibration:
    reader = done.reader
    if not (reader and reader.weight and reader.weight_scale and _is_wanted(frame, method)):
        return done
    if method.flags or method.combine in OF_WEIGHTS:
        return done
    # A second stage does not otherwise look at its frames.
    measured = done.measured or noise.measure(noise.raw_reader(frame), frame.options, zeros_count=True)
    if not (measured and measured.sigma > 0 and measured.variances.min() > 0):
        return done
    if not (measured.rise or frame.source_noise):
        return done
    rise = measured.rise or Rise.steepest(measured.sigma)
    sky = SkyVariance.of(measured.levels, measured.variances, measured.mesh, measured.sigma, rise)
    gain = 1 / (rise.per_count * done.weight_sigma**2) if measured.rise else 0.0
    return replace(done, reader=replace(reader, sky_variance=sky), map_gain=gain)


def holds_source_noise(frame: Frame, done: Calibration) -> bool:
    """Whether the weights that the frame is stacked with include its sources' noise."""
    found = frame.source_noise or bool(done.measured and done.measured.rise)
    return found and not (done.reader and done.reader.sky_variance)


def report_source_noise(plan: Plan, calibrations: Sequence[Calibration]) -> None:
    used = [(frame, done) for frame, done in zip(plan.frames, calibrations, strict=True) if done.reader]
    if restated := [frame.name for frame, done in used if done.reader and done.reader.sky_variance]:
        log.info("%s: the weight map includes the sources' own noise; weighting by the sky's part", some(restated))
    rises = {
        frame.name: done.measured.rise.highest
        for frame, done in used
        if done.measured and done.measured.rise and holds_source_noise(frame, done)
    }
    biased = plan.method.combine in ("WEIGHTED", "CLIPPED") and (len(used) > 1 or not plan.config["COMBINE"])
    if rises and biased and plan.method.sky_weights == "AUTO":
        log.warning(
            "%s: the weight map includes the stars' own noise (up to %s times the sky's variance), so bright stars "
            "lose flux and change shape in the stack; use WEIGHT_SKYONLY Y",
            some(list(rises)),
            f"{1 + max(rises.values()):,.1f}",
        )
