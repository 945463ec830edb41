"""Calibrated frames, brought to one flux scale and ready to be resampled."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

from swarpclip.arrays import Box
from swarpclip.errors import SwarpClipError
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.plan.planning import StackMethod
from swarpclip.reporting import Remarks
from swarpclip.stacking.combine import OF_WEIGHTS, unit_near
from swarpclip.stacking.resample import Resampling

_WILD = 10  # Times the usual noise or weight scale.
_WIDEST = 1e12  # Ratio of a frame's noise to the usual one, beyond which its weights would leave float32.


@dataclass(frozen=True)
class Layer:
    """A frame whose reader gives values in multiples of a common unit near the noise, so that float32 holds any."""

    index: int
    reader: FrameReader
    resampling: Resampling
    footprint: Box
    inverse_gain: float  # Source variance per unit of value.


def resampled_gain(frame: Frame, calibration: Calibration) -> float:
    """Electrons per count of a resampled pixel, before the flux scale."""
    return (frame.gain or calibration.map_gain) * calibration.placement.area_ratio / calibration.placement.area_factor


def scaled_sigma(frame: Frame, calibration: Calibration) -> float:
    """The noise that the frame's weights stand for, on the common flux scale."""
    return calibration.weight_sigma * abs(frame.flux_scale) * calibration.placement.area_factor


def scaled_saturation(frame: Frame, calibration: Calibration) -> float:
    """The level at which the frame saturates, in the values of the stack."""
    subtracted = frame.cards.get("BACKSUBF") is True if frame.resampled else False
    sky = calibration.sky if subtracted or (calibration.reader and calibration.reader.sky) else 0.0
    return (frame.saturation - sky) * abs(frame.flux_scale) * calibration.placement.area_factor


def make_layer(index: int, frame: Frame, calibration: Calibration, method: StackMethod, unit: float) -> Layer:
    reader, placement = calibration.reader, calibration.placement
    assert reader is not None and placement.resampling is not None  # noqa: PT018
    if method.flags:
        return Layer(index, reader, placement.resampling, placement.footprint, 0.0)
    if reader.weight_scale and not 1 / _WIDEST < scaled_sigma(frame, calibration) / unit < _WIDEST:
        raise SwarpClipError(f"{frame.name}: its noise is out of all proportion to the others'; check its flux scale")
    scale = placement.area_factor * frame.flux_scale / unit
    binned = max(placement.area_ratio, 1) if placement.resampling.oversampling != (1, 1) else 1
    value_scale = placement.area_factor / frame.flux_scale**2 if method.combine in OF_WEIGHTS else scale
    reader = replace(reader, value_scale=value_scale, weight_scale=reader.weight_scale * binned / scale**2)
    gain = resampled_gain(frame, calibration) / abs(frame.flux_scale)
    return Layer(index, reader, placement.resampling, placement.footprint, 1 / (gain * unit) if gain else 0.0)


def screen(frames: Sequence[Frame], calibrations: Sequence[Calibration]) -> list[Calibration]:
    """Report what calibration found, and drop blank frames, which would be taken for noiseless sky."""
    remarks, some_noisy = Remarks(), any(calibration.noisy for calibration in calibrations)
    screened = [
        replace(done, reader=None, remarks=["not used, since all its pixels are equal"])
        if done.blank and some_noisy
        else done
        for done in calibrations
    ]
    used = [(frame, done) for frame, done in zip(frames, screened, strict=True) if done.reader and done.noisy]
    factors: dict[int, list[float]] = {}
    for frame, done in used:
        factors.setdefault(frame.file_index, []).append(done.map_factor)
    usual = statistics.median([scaled_sigma(*pair) for pair in used] or [0.0])
    for frame, done in used:
        if not 1 / _WILD < done.map_factor / statistics.median_low(factors[frame.file_index]) < _WILD:
            remarks.warn(
                frame.name, "its weight scale is far from that of the file's other chips; check its weight map"
            )
        elif scaled_sigma(frame, done) * _WILD < usual:
            remarks.warn(frame.name, "its weight is over 100 times the usual one; check its flux scale and weight map")
    for frame, done in zip(frames, screened, strict=True):
        if done.reader and done.reader.zero_is_missing:
            remarks.note(frame.name, "pixels of exactly 0, far below the sky, are taken for missing data")
        for remark in done.remarks:
            remarks.warn(frame.name, remark)
        for name, message in done.damage:
            remarks.warn(name, message)
    remarks.report()
    return screened


def make_layers(
    frames: Sequence[Frame], calibrations: Sequence[Calibration], method: StackMethod
) -> tuple[list[Layer], float]:
    """The frames that are used, and their common unit."""
    used = [(index, *pair) for index, pair in enumerate(zip(frames, calibrations, strict=True)) if pair[1].reader]
    sigmas = [scaled_sigma(frame, done) for _, frame, done in used if done.reader and done.reader.weight_scale]
    unit = unit_near(statistics.median_low(sigmas)) if sigmas and not method.flags else 1.0
    return [make_layer(index, frame, done, method, unit) for index, frame, done in used], unit
