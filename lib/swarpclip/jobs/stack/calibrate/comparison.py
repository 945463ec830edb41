"""Compare the calibrated frames with each other: their stars on the grid, and the skies that stay in them."""

import functools
import itertools
import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Mask
from swarpclip.frames.frame import Frame
from swarpclip.jobs.engine import Engine, Threads
from swarpclip.jobs.stack.calibrate.calibration import Calibration, Placement
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.reporting import log, some
from swarpclip.stars.departures import Departure, Pairs, Sighting, departures, link_pairs, partners
from swarpclip.stars.peaks import Peaks

_SAME_FIELD = 0.7  # The overlap from which two frames' typical skies should be equal, even on a nebula.
_PAIRS_AT_ONCE = 500
_EDGE = 5  # Pixels, within which a star may go unseen.
# FWHM x PIXFRAC x the output pixel's side, all in pixels of a frame. Below it, five simulated frames with stars of FWHM
# 1.3 to 4 lose 1 to 7% of their flux to the clip; above it, under 0.7%.
_FINEST_DRIZZLE = 1.2


def _covers(placement: Placement, intact: Mask, mesh: tuple[int, int], places: Array) -> Mask:
    assert placement.resampling is not None
    (across, down), (height, width) = placement.resampling.oversampling, placement.resampling.shape
    box, x, y = placement.footprint, places.real, places.imag
    near = (x >= box.x0) & (x < box.x1) & (y >= box.y0) & (y < box.y1)
    x, y = placement.resampling.mapping.at((x + 0.5) * across - 0.5, (y + 0.5) * down - 0.5)
    near &= (x > _EDGE) & (x < width - _EDGE) & (y > _EDGE) & (y < height - _EDGE)
    near[near] = intact[y[near].astype(int) // mesh[1], x[near].astype(int) // mesh[0]]
    return near


def _sighting(frame: Frame, done: Calibration, plan: Plan) -> Sighting:
    assert done.measured is not None
    assert done.measured.peaks is not None
    peaks, where = done.measured.peaks, done.placement
    x, y = frame.astrometry.to_pixels_of(plan.grid.astrometry, peaks.places.real, peaks.places.imag)
    scale, placed = abs(frame.flux_scale) * where.area_factor, np.isfinite(x + y)
    ceiling = frame.saturation - done.sky
    # A level that stars far exceed is not where the detector saturates.
    saturated = (peaks.heights > 0.9 * ceiling) & (peaks.heights.max(initial=0) < 1.5 * ceiling)
    on_grid = Peaks(
        places=(x + 1j * y)[placed],
        heights=peaks.heights[placed] * scale,
        fwhm=peaks.fwhm[placed] / math.sqrt(where.area_ratio),
        fluxes=np.where(saturated[:, None], np.nan, peaks.fluxes)[placed] * scale / where.area_ratio,
        starlike=peaks.starlike[placed],
        faintest=peaks.faintest * scale,
    )
    return Sighting(
        on_grid, where.footprint, functools.partial(_covers, where, done.measured.intact, done.measured.mesh)
    )


def _sky_offsets(used: Sequence[tuple[Frame, Calibration]]) -> list[float]:
    """How far the sky that stays in each frame lies from the median of its partners', in sigmas."""
    skies, sigmas = [], []
    for frame, done in used:
        assert done.measured is not None
        scale, subtracted = frame.flux_scale * done.placement.area_factor, done.reader and done.reader.sky
        left = done.measured.level - (done.sky if subtracted else 0)
        skies.append(0.0 if frame.options.sky_type == "MATCH" else left * scale)
        sigmas.append(done.measured.sigma * abs(scale))
    offsets = []
    for index, others in enumerate(partners([done.placement.footprint for _, done in used], _SAME_FIELD)):
        group = [index, *others] if len(others) != 1 else others
        sigma = max(sigmas[index], statistics.median(sigmas[member] for member in group))
        offsets.append((skies[index] - statistics.median(skies[member] for member in group)) / (sigma or math.inf))
    return offsets


def _link_on(engine: Engine, sightings: Sequence[Sighting], pairs: Pairs) -> Iterable[Any]:
    """The work holds the interpreter's lock, so only other processes can share it."""
    if isinstance(engine, Threads) or len(pairs) <= _PAIRS_AT_ONCE:
        return link_pairs(sightings, pairs)
    groups = (pairs[start : start + _PAIRS_AT_ONCE] for start in range(0, len(pairs), _PAIRS_AT_ONCE))
    return itertools.chain.from_iterable(engine.map(engine.bind(link_pairs, sightings), groups))


def compare_frames(plan: Plan, calibrations: Sequence[Calibration], engine: Engine) -> list[Departure]:
    """One for each frame of the plan; frames that were not searched for stars do not depart."""
    places = [i for i, done in enumerate(calibrations) if done.reader and done.measured and done.measured.peaks]
    used, found = [(plan.frames[i], calibrations[i]) for i in places], [Departure()] * len(calibrations)
    stars = departures([_sighting(frame, done, plan) for frame, done in used], functools.partial(_link_on, engine))
    # A mean of unequal skies is still a mean; a median, or a clip around one, is not.
    skies = _sky_offsets(used) if plan.method.combine in ("CLIPPED", "MEDIAN") else [0.0] * len(used)
    for place, departure, sky in zip(places, stars, skies, strict=True):
        found[place] = departure._replace(sky=sky)
    return found


def warn_of_clipped_drops(plan: Plan, calibrations: Sequence[Calibration], found: Sequence[Departure]) -> None:
    """Small drops on small pixels show each frame's own pixels, which differ from frame to frame on a sharp star."""
    method, widths = plan.method, {}
    if not method.pixfrac or method.name != "CLIPPED":
        return
    for frame, done, departure in zip(plan.frames, calibrations, found, strict=True):
        side = math.sqrt(done.placement.area_ratio)
        if 0 < departure.fwhm * side * method.pixfrac * min(side, 1) < _FINEST_DRIZZLE:
            widths[frame.name] = departure.fwhm * side
    if widths:
        log.warning(
            "%s: drizzled this finely, stars of FWHM %.1f pixels lose 1%% of their flux or more to the clip; use "
            "COMBINE_TYPE FILTERED",
            some(list(widths)), statistics.median(widths.values()),
        )  # fmt: skip
