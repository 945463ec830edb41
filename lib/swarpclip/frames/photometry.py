"""Bring the frames to one flux scale by their zero points or units, and say how each depends on a pixel's area."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from swarpclip.errors import SwarpClipError
from swarpclip.formats import units
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.frame import Frame
from swarpclip.frames.metadata import lenient_number
from swarpclip.geometry.astrometry import Astrometry, centre_of
from swarpclip.reporting import Remarks, log, some

SCALED_ZERO_POINT = "MAGZEROP"  # SCAMP's card for the zero point once the flux scale is applied.
PER_COUNT_RATE = "PHOTFLAM", "PHOTFNU"  # HST's cards for the flux of one count per second.
BEAM_KEYS = "BMAJ", "BMIN"
KEYS = SCALED_ZERO_POINT, *PER_COUNT_RATE, "PHOTPLAM", *BEAM_KEYS, "BUNIT"

_JANSKYS_AT_ZERO = 3631.0  # Of the AB scale.
_JANSKYS_PER_FLAM = 3.33564e4  # At one Angstrom; it goes as the square of the wavelength.
_NO_ZERO_POINT = 90  # Pipelines write 0 or +-99 where they found none.
_REFERENCE_PIXELS = 10  # Along each axis of HST's infrared detector; the pipeline trims them.
_WIDEST_DISTORTION = 1.25  # Of a pixel's area. Beyond it, IDCSCALE is not that of these pixels.
NEGLIGIBLE = 0.005  # Of a flux.


def centre_share(frame: Frame, header: Header, remarks: Remarks) -> float:
    """HST's flat fields leave each pixel with the counts of a square of side IDCSCALE, whatever its own area."""
    side = lenient_number(header, "IDCSCALE")
    if not (side and "A_ORDER" in header and frame.astrometry.system and cards.word(header, "TELESCOP") == "HST"):
        return 1.0
    share = (3600 * frame.astrometry.pixel_scale(*centre_of(frame.shape)) / side) ** 2
    if not 1 / _WIDEST_DISTORTION < share < _WIDEST_DISTORTION:
        return 1.0
    stated = (lenient_number(header, key) or 0 for key in ("SIZAXIS2", "SIZAXIS1"))
    if all(abs(size - own) <= _REFERENCE_PIXELS for size, own in zip(stated, frame.shape, strict=True)):
        return share
    if abs(share - 1) > NEGLIGIBLE:
        remarks.note(
            frame.name,
            "not of the size that HST's pipeline wrote (SIZAXIS), so its values are taken as counts in its own central "
            f"pixel; if they are still as flat-fielded, multiply its flux scale by {share:.3f}",
        )
    return 1.0


def _stated_zero_point(frame: Frame, key: str) -> float:
    """The magnitude of a value of 1, by a card."""
    value = lenient_number(frame.cards, key)
    if value and key in PER_COUNT_RATE:
        pivot = lenient_number(frame.cards, "PHOTPLAM") or 0.0
        janskys = value * _JANSKYS_PER_FLAM * pivot**2 if key == "PHOTFLAM" else value
        seconds = 1.0 if units.is_rate(frame.unit) else frame.exposure
        if not (janskys > 0 and seconds > 0):
            raise SwarpClipError(f"{frame.name}: {key} gives no zero point without PHOTPLAM and EXPTIME")
        return -2.5 * math.log10(janskys / seconds / _JANSKYS_AT_ZERO)
    if value and value > 0 and key == "FLUXMAG0":
        return 2.5 * math.log10(value)
    if not value or abs(value) > _NO_ZERO_POINT:
        fault = f"{key} = {frame.cards[key]!r} is no zero point" if key in frame.cards else f"it has no card {key}"
        raise SwarpClipError(f"{frame.name}: {fault}; check ZP_KEYWORD, add one in a text header, or leave it out")
    return value


def _with_zero_point(frame: Frame, config: Config, remarks: Remarks) -> Frame:
    key, known = config["ZP_KEYWORD"].upper(), lenient_number(frame.cards, SCALED_ZERO_POINT)
    if known and (key == SCALED_ZERO_POINT or (frame.scaled and (frame.resampled or not key))):
        return replace(frame, zero_point=known)
    if not key:
        return frame
    if frame.flux_scale != 1:
        remarks.note(frame.name, f"its flux scale comes from {key} alone, not from {config['FSCALE_KEYWORD']} too")
    return replace(frame, flux_scale=1.0, zero_point=_stated_zero_point(frame, key))


def _by_zero_points(frames: Sequence[Frame], wanted: float | str) -> list[Frame]:
    points = [frame.zero_point or 0.0 for frame in frames]
    target = statistics.median_low(points) if isinstance(wanted, str) else wanted
    scales = [frame.flux_scale * 10 ** (0.4 * (target - point)) for frame, point in zip(frames, points, strict=True)]
    # A unit with a scale of its own, such as nJy, is true no more on another zero point.
    unit, same = frames[0].unit, len({frame.unit for frame in frames}) == 1
    stays = not unit or units.is_counts(unit) or abs(statistics.median(scales) - 1) < NEGLIGIBLE
    unit = unit if same and stays and not units.is_per_area(unit) else "count"
    return [
        replace(frame, flux_scale=scale, zero_point=target, scaled=True, unit=unit)
        for frame, scale in zip(frames, scales, strict=True)
    ]


def beam_area(header: Header) -> float:
    """In steradians; 0 if unknown."""
    major, minor = (math.radians(lenient_number(header, key) or 0.0) for key in BEAM_KEYS)
    return abs(math.pi * major * minor / (4 * math.log(2)))


def pixel_area(astrometry: Astrometry, x: float, y: float) -> float:
    """In steradians; 0 without a celestial WCS."""
    return math.radians(astrometry.pixel_scale(x, y)) ** 2 if astrometry.system else 0.0


def _factor(frame: Frame, target: Frame) -> float | None:
    if frame.unit in ("", target.unit):
        return 1.0
    pixel = pixel_area(frame.astrometry, *centre_of(frame.shape)) / frame.centre_share
    beam = beam_area((target if "beam" in target.unit else frame).cards)
    return units.conversion(frame.unit, target.unit, pixel=pixel, beam=beam, exposure=frame.exposure)


def _decades(scale: float) -> float:
    return abs(math.log10(abs(scale)))


def _converted(frame: Frame, factor: float, target: Frame, remarks: Remarks) -> Frame:
    """A flux scale that was measured on the pixels, as by matchframes, holds the factor already."""
    ratio = frame.flux_scale / target.flux_scale
    # Clouds could pass for a small factor, so there any given scale is trusted.
    held = frame.flux_scale != 1 and (_decades(factor) < 1 or _decades(ratio / factor) < _decades(ratio))
    if factor != 1 and held:
        remarks.note(frame.name, f"its flux scale is taken to bring it from {frame.unit} to {target.unit}")
    elif factor != 1:
        remarks.note(frame.name, f"converted from {frame.unit} to {target.unit}")
        frame = replace(frame, flux_scale=frame.flux_scale * factor, scaled=True, zero_point=None)
    elif not frame.unit and not units.is_counts(target.unit) and frame.flux_scale == 1:
        remarks.warn(frame.name, f"has no BUNIT, and is taken to be in {target.unit} like the others; check that")
    return replace(frame, unit=target.unit)


def _by_units(frames: Sequence[Frame], remarks: Remarks) -> list[Frame]:
    """In the first unit that all convert to, of those that their flux scales leave alone. Else as they are."""
    targets: dict[str, Frame] = {}
    for frame in sorted(frames, key=lambda frame: round(_decades(frame.flux_scale))):
        targets.setdefault(frame.unit, frame)
    for target in (frame for frame in targets.values() if frame.unit):
        factors = [factor for frame in frames if (factor := _factor(frame, target))]
        if len(factors) == len(frames):
            return [_converted(frame, factor, target, remarks) for frame, factor in zip(frames, factors, strict=True)]
    return list(frames)


def on_one_scale(frames: Sequence[Frame], config: Config, remarks: Remarks) -> list[Frame]:
    """Frames whose units cannot be converted keep them, since matchframes can still measure their scales."""
    frames = [_with_zero_point(frame, config, remarks) for frame in frames]
    points, asked = {frame.zero_point for frame in frames}, config["ZP_KEYWORD"] or config["ZP_OUT"] != ""
    if None not in points and (
        asked or (len(points) > 1 and all("ORIGWCS" in f.cards and f.resampled for f in frames))
    ):
        return _by_zero_points(frames, config["ZP_OUT"])
    if asked:
        log.warning("ZP_OUT has no effect without ZP_KEYWORD")
    if config.as_swarp:
        return frames
    frames = _by_units(frames, remarks)
    if "FSCALASTRO_TYPE" in config.given:
        return frames
    return [replace(frame, area_correction="NONE") if units.is_per_area(frame.unit) else frame for frame in frames]


def check_units(frames: Sequence[Frame], *, refuse: bool) -> None:
    """For frames whose values are to be combined."""
    first = next((frame for frame in frames if frame.unit), frames[0])
    odd = [frame for frame in frames if frame.unit not in ("", first.unit)]
    unscaled = [frame for frame in odd if frame.flux_scale == first.flux_scale]
    if unscaled:
        names, others = some([frame.name for frame in unscaled]), some(list({f.unit: 0 for f in unscaled}))
        message = f"{names}: BUNIT is {others} against {first.unit} in {first.name}"
        if refuse:
            advice = "run matchframes first, give ZP_KEYWORD or FLXSCALE, or correct BUNIT in a text header"
            raise SwarpClipError(f"{message}, and there is no conversion; {advice}")
        log.warning("%s; as in SWarp nothing is converted, so give FLXSCALE", message)
    beams = [beam_area(frame.cards) for frame in frames]
    if "beam" in first.unit and min(beams) > 0 and max(beams) > (1 + 4 * NEGLIGIBLE) * min(beams):
        log.warning(
            "%s: its beam has %.3g times the area of that of %s, so the stack's %s holds for point sources only; "
            "smooth the frames to one beam",
            frames[beams.index(max(beams))].name, max(beams) / min(beams), frames[beams.index(min(beams))].name,
            first.unit,
        )  # fmt: skip


def is_contradicted(frame: Frame, area_ratio: float) -> bool:
    """Whether FSCALASTRO_TYPE makes its unit untrue, on output pixels of `area_ratio` times the area."""
    against = bool(frame.unit) and units.is_per_area(frame.unit) != (frame.area_correction == "NONE")
    return against and abs(area_ratio - 1) > NEGLIGIBLE


def warn_of_contradictions(frames: Sequence[Frame], area_ratios: Sequence[float]) -> None:
    found: dict[tuple[str, str], dict[str, float]] = {}
    for frame, ratio in zip(frames, area_ratios, strict=True):
        if is_contradicted(frame, ratio):
            found.setdefault((frame.unit, frame.area_correction), {})[frame.name] = ratio
    for (unit, kind), ratios in found.items():
        if kind == "NONE":
            what, factors, cure = "a flux per pixel, whose sums", [1 / ratio for ratio in ratios.values()], "FIXED"
        else:
            what, factors, cure = "a surface brightness, which", list(ratios.values()), "NONE"
        figures = " to ".join(dict.fromkeys(f"{factor:.3g}" for factor in (min(factors), max(factors))))
        log.warning(
            "%s: %s is %s FSCALASTRO_TYPE %s multiplies by %s; use %s",
            some(list(ratios)), unit, what, kind, figures, cure,
        )  # fmt: skip
