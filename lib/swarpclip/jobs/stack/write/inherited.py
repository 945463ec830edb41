"""The cards that an output takes from its frames: unit, zero points, epoch, and what all of them agree on."""

import math
import statistics
from collections.abc import Sequence

from swarpclip.formats import units
from swarpclip.formats.fits.cards import Card
from swarpclip.frames import descriptions, metadata, photometry
from swarpclip.frames.frame import Frame
from swarpclip.frames.metadata import lenient_number
from swarpclip.frames.photometry import NEGLIGIBLE, SCALED_ZERO_POINT
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import scaled_sigma
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.reporting import log
from swarpclip.stacking.combine import CHI, OF_WEIGHTS

Used = Sequence[tuple[Frame, Calibration]]

_ZERO_POINT = "MAGZERO"
_SAME_NUMBER = 1e-4  # Relative; programs write a beam with different numbers of digits.
_ARCSEC2 = math.degrees(3600) ** 2  # In a steradian.


def is_photometric(key: str) -> bool:
    """Whether a card says what the values of an image stand for."""
    return key == "BUNIT" or descriptions.is_zero_point(key)


def _holds_values(plan: Plan, *, scaled: bool) -> bool:
    return not plan.method.flags and not (scaled and plan.method.combine in (*CHI, *OF_WEIGHTS))


def _unit(used: Used) -> list[Card]:
    frames = [frame for frame, _ in used]
    found = {frame.unit for frame in frames} - {""}
    if found and all(map(units.is_counts, found)):
        unit = found.pop() if len(found) == 1 else "count"
    elif len(found) == 1 and not any(photometry.is_contradicted(f, done.placement.area_ratio) for f, done in used):
        unit = found.pop()
    else:
        return []
    return [Card("BUNIT", units.for_header(unit, str(frames[0].cards.get("BUNIT", "")).strip()), "Unit of the values")]


def _sum_factor(frame: Frame, done: Calibration) -> float:
    """By which resampling multiplies the sum of a source's pixels."""
    return 1 / done.placement.area_ratio if frame.area_correction == "NONE" else 1.0


def _shared(magnitudes: Sequence[float]) -> float | None:
    """Their mean, if that is within a negligible flux of each."""
    mean = statistics.fmean(magnitudes)
    return mean if max(abs(one - mean) for one in magnitudes) <= 2.5 * math.log10(1 + NEGLIGIBLE) else None


def _own_zero_point(used: Used) -> float | None:
    known = [f.zero_point + 2.5 * math.log10(_sum_factor(f, done)) for f, done in used if f.zero_point is not None]
    return _shared(known) if len(known) == len(used) else None


def _true_value(key: str, used: Used, *, scaled: bool) -> float | None:
    """What a card with a zero point must say in the output; None if the frames give no one value."""
    power, magnitudes = descriptions.FACTOR_KEYS.get(key), []
    for frame, done in used:
        value = lenient_number(frame.cards, key)
        if not value or (power and value < 0) or (key == SCALED_ZERO_POINT and frame.zero_point is None):
            return None
        scale = abs(frame.flux_scale) if scaled and key != SCALED_ZERO_POINT else 1.0
        own = 2.5 * power * math.log10(value) if power else frame.zero_point if key == SCALED_ZERO_POINT else value
        magnitudes.append((own or 0.0) + 2.5 * math.log10(scale * _sum_factor(frame, done)))
    mean = _shared(magnitudes)
    return None if mean is None else float(f"{10 ** (0.4 * power * mean) if power else mean:.10g}")


def _zero_points(plan: Plan, used: Used, *, scaled: bool) -> list[Card]:
    """Those that were asked for, corrected, and those that stay as they were."""
    first, made = used[0][0], []
    asked = metadata.cards_named(plan.config["COPY_KEYWORDS"], first.cards)
    named = plan.config["ZP_KEYWORD"].upper()
    # The scale of a sum changes with the number of frames.
    possible = _holds_values(plan, scaled=scaled) and not (scaled and plan.method.combine == "SUM" and len(used) > 1)
    # No card says whether it counts per second. One that does would mislead beside a total EXPTIME.
    in_counts = not first.unit or (units.is_counts(first.unit) and not units.is_rate(first.unit))
    misleading = in_counts and first.exposure > 0 and len({frame.file_index for frame, _ in used}) > 1
    for key in (key for key in first.cards if descriptions.is_zero_point(key) or key == named):
        value, stated = _true_value(key, used, scaled=scaled) if possible else None, lenient_number(first.cards, key)
        unchanged = value and stated and math.isclose(value, stated, rel_tol=1e-9) and not misleading
        if value is not None and (key in asked or (unchanged and not plan.method.as_swarp)):
            made.append(Card(key, value, "" if unchanged else "Corrected for the flux scale"))
        elif key in asked and not stated:  # It claims no zero point.
            made.append(Card(key, first.cards[key]))
        elif key in asked:
            log.warning("COPY_KEYWORDS: %s would be wrong for the output, and is not copied; see ZP_KEYWORD", key)
    own = _own_zero_point(used) if possible and (named or not plan.method.as_swarp) else None
    if own is not None:
        also = [] if named in (*descriptions.FACTOR_KEYS, "") else [named]
        keys = [_ZERO_POINT, *also] if scaled else [SCALED_ZERO_POINT]
        comment = "Magnitude of a flux of 1" + ("" if scaled else ", after FLXSCALE")
        made += [Card(key, round(own, 8), comment) for key in keys]
    elif named and scaled and _holds_values(plan, scaled=scaled):
        log.warning("the stack has no one zero point under this COMBINE_TYPE and FSCALASTRO_TYPE, and states none")
    return made


def _same(one: object, other: object) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_SAME_NUMBER)
    return one == other


def _agreed(frames: Sequence[Frame]) -> list[Card]:
    cards = ((key, value) for key, value in frames[0].cards.items() if descriptions.DESCRIPTIVE_KEYS.fullmatch(key))
    agreed = {key: value for key, value in cards if all(_same(value, frame.cards.get(key)) for frame in frames)}
    beam = "BMAJ", "BMIN", "BPA"
    whole = all(key in agreed for key in beam if key in frames[0].cards)
    return [Card(key, value) for key, value in agreed.items() if whole or key not in beam]


def _epoch(plan: Plan, used: Used) -> list[Card]:
    middles = [frame.middle for frame, _ in used if frame.middle is not None]
    if len(middles) < len(used):
        return []
    sigmas = [scaled_sigma(*pair) for pair in used]
    weights = [(min(sigmas) / sigma) ** 2 if plan.method.combine in ("WEIGHTED", "CLIPPED") else 1 for sigma in sigmas]
    return [Card("MJD-AVG", round(statistics.fmean(middles, weights), 8), "Weighted mean of the exposures' middles")]


def inherited_cards(plan: Plan, used: Used, *, scaled: bool) -> list[Card]:
    """For an image of these frames, whose flux scales are applied if `scaled`. Under SWarp's name, those asked for."""
    first, grid = used[0][0], plan.grid.astrometry
    made = _unit(used) if _holds_values(plan, scaled=scaled) else []
    if area := "PIXAR_SR" in first.cards and photometry.pixel_area(grid, *grid.origin):
        made += [Card("PIXAR_SR", area, "[sr] Area of a pixel"), Card("PIXAR_A2", area * _ARCSEC2, "[arcsec2]")]
    made += [card for card in _agreed([frame for frame, _ in used]) + _epoch(plan, used) if card.key not in _set(plan)]
    if plan.method.as_swarp:
        made = [card for card in made if card.key in metadata.cards_named(plan.config["COPY_KEYWORDS"], first.cards)]
    return made + _zero_points(plan, used, scaled=scaled)


def is_from_an_image(plan: Plan) -> bool:
    """Whether the output's text header is that of some image, and was not written for this one."""
    return any(key in plan.grid_cards for key in ("BITPIX", "COMBINET"))


def _set(plan: Plan) -> Sequence[str]:
    """The cards that the user has set for the output."""
    return () if is_from_an_image(plan) else list(plan.grid_cards)
