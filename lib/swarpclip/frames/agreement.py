"""Which departures of frames from each other matter, and what the user is told of them."""

import math
from collections.abc import Callable, Sequence

from swarpclip.reporting import log, some
from swarpclip.stars.departures import LEAST_SHARE, Departure

# Worth a warning. At these offsets (in FWHM) and flux ratios, the default clip begins to cut into bright stars.
_OFFSET, _SCATTER, FLUX_RATIO = 0.15, 0.25, 1.1
_LEAST_OFFSET = 0.25  # Pixels. The centres of undersampled stars are no better.
_FWHM_RATIO = 1.8  # Three sigmas of a night whose seeing scatters by 20%.
_SKY = 1.0  # Sigmas.
# Beyond these no mask can keep the stars whole; 1.3 is the default allowance of the clip.
_HARMFUL_OFFSET, _HARMFUL_FLUX_RATIO = 0.5, 1.3
# Beyond these a frame does not show the same stars as the others.
_FOREIGN_OFFSET, _FOREIGN_FLUX_RATIO = 1.0, 4.0
_MANY_EMPTIED = 0.03  # Of the covered area; cosmic rays cost two frames less.


def _beyond(ratio: float, limit: float) -> bool:
    return not 1 / limit <= ratio <= limit


def _departs(frame: Departure, offset: float, flux_ratio: float) -> bool:
    displaced = math.hypot(frame.offset, frame.scatter) > max(offset * frame.fwhm, _LEAST_OFFSET)
    return frame.found < LEAST_SHARE or displaced or _beyond(frame.flux_ratio, flux_ratio)


def disagreeing_majority(departures: Sequence[Departure]) -> list[int]:
    """The frames whose departures would ruin the stars, if they are at least half of those compared; else none."""
    harmful = [i for i, frame in enumerate(departures) if _departs(frame, _HARMFUL_OFFSET, _HARMFUL_FLUX_RATIO)]
    return harmful if 2 * len(harmful) >= sum(frame.fwhm > 0 for frame in departures) else []


def misfits(departures: Sequence[Departure]) -> list[int]:
    """The frames that plainly do not belong with the others, if those agree."""
    foreign = [i for i, frame in enumerate(departures) if _departs(frame, _FOREIGN_OFFSET, _FOREIGN_FLUX_RATIO)]
    return [] if disagreeing_majority(departures) else foreign


def _offset(frame: Departure) -> float | None:
    displaced = frame.offset > _OFFSET * frame.fwhm or frame.scatter > _SCATTER * frame.fwhm
    distance = math.hypot(frame.offset, frame.scatter)
    return distance if displaced and distance > _LEAST_OFFSET else None


# The figure of a frame that is worth a warning, or None; and the warning.
_WARNINGS: tuple[tuple[Callable[[Departure], float | None], str], ...] = (
    (
        lambda frame: 100 * frame.found if frame.found < LEAST_SHARE else None,
        "only {1}% of the other frames' bright stars are found in {0}; run matchframes first, or leave out what is "
        "clouded or misplaced",
    ),
    (_offset, "the stars of {0} lie {1} pixels from the other frames'; run matchframes first"),
    (
        lambda frame: frame.flux_ratio if _beyond(frame.flux_ratio, FLUX_RATIO) else None,
        "the stars of {0} are {1} times as bright as the other frames'; run matchframes first",
    ),
    (
        lambda frame: frame.fwhm_ratio if _beyond(frame.fwhm_ratio, _FWHM_RATIO) else None,
        "the stars of {0} are {1} times as wide as the other frames'; psfhomtest tells what that does to the stack",
    ),
    (
        lambda frame: abs(frame.sky) if abs(frame.sky) > _SKY else None,
        "the sky left in {0} is {1} sigma from the other frames'; subtract it with SUBTRACT_BACK Y and BACK_TYPE AUTO",
    ),
)


def span(figures: Sequence[float]) -> str:
    """A figure, or the range of several."""
    ends = (f"{figure:,.0f}" if figure >= 10 else f"{figure:.2g}" for figure in (min(figures), max(figures)))
    return " to ".join(dict.fromkeys(ends))


def warn_of_departures(names: Sequence[str], departures: Sequence[Departure]) -> None:
    for figure_of, text in _WARNINGS:
        found = {name: x for name, frame in zip(names, departures, strict=True) if (x := figure_of(frame)) is not None}
        if found:
            log.warning("%s", text.format(some(list(found), 10), span(list(found.values()))))


def warn_of_emptied(emptied: int, covered: int, by_defects: int = 0) -> None:
    """Areas of the stack: where all frames are rejected or masked, where any has data, and what bad pixels may take."""
    if emptied > _MANY_EMPTIED * covered:
        cause = (
            "the dithers are too small to cover the detector's bad pixels; write those with MASK_BADPIXELS, and stack "
            "again with that file as a MAP_WEIGHT and INTERPOLATE Y"
            if 2 * by_defects > emptied
            else "the frames disagree there; check their sky levels, flux scales and astrometry, or add frames"
        )
        log.warning("%.1f%% of the covered area loses every frame, since %s", 100 * emptied / covered, cause)
