"""Matching frames as one call."""

import math
import os
import shlex
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import replace

from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.outputs import Outputs
from swarpclip.formats.plots import plot_format
from swarpclip.formats.star_catalogue import read_catalogue
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.text import Name, expand_inputs, split_selector
from swarpclip.frames.frame import Frame
from swarpclip.frames.sources import without_saturation_guess
from swarpclip.geometry.systems import ICRS, System
from swarpclip.jobs.engine import Engine, open_engine
from swarpclip.jobs.match import files
from swarpclip.jobs.match.astrometry import Goal, match_positions
from swarpclip.jobs.match.chips import inspect, on_system, without_defects
from swarpclip.jobs.match.files import HeadFile, Wishes
from swarpclip.jobs.match.photometry import FluxScale, FluxSolver
from swarpclip.jobs.match.placed import place_all, with_exposure
from swarpclip.jobs.match.plot import draw_frames
from swarpclip.jobs.match.report import Matched
from swarpclip.jobs.match.result import MatchResult
from swarpclip.reporting import Remarks, collected_warnings, log, progress
from swarpclip.stars.corrections import MOST_DEGREE, order_of_degree

ZERO_POINT = 30.0  # Of a stack that follows a catalogue's magnitudes, unless ZP_OUT gives one.


def _reference(name: Name | None, frames: Sequence[Frame]) -> list[int]:
    if name is None:
        return []
    path, selector = split_selector(os.fspath(name))
    chips = [
        index
        for index, frame in enumerate(frames)
        if os.path.realpath(frame.file) == os.path.realpath(path)
        and selector in ("", frame.selector, str(frame.image.hdu))
    ]
    if not chips:
        raise SwarpClipError(f"{os.fspath(name)}: the reference must be one of the frames")
    return chips


def _system(frames: Sequence[Frame], goal: Goal) -> System | None:
    """The coordinates of the solution; None for those of the pixels."""
    if goal.catalogue:
        return ICRS
    leaders = [frames[index] for index in goal.reference] or frames
    return next(filter(None, (frame.astrometry.system for frame in leaders)), None)


def _with_idle_chips(found: Matched) -> Matched:
    """Chips that had nothing to be matched with follow the other chips of their exposure."""
    chips, placed, scales, remarks = found.chips, dict(found.placed), dict(found.scales), Remarks()
    for index, reason in found.outcome.reasons.items():
        siblings = {k: own for k, own in found.placed.items() if chips[k].frame.file == chips[index].frame.file}
        if reason.startswith(("starless", "no match")) and (
            own := with_exposure(chips, index, siblings, found.outcome)
        ):
            placed[index] = own
            remarks.note(
                found.name(index), "too few stars in common with other frames; follows the rest of its exposure"
            )
            if found.scales:
                factor = statistics.median(found.scales[k].value / chips[k].frame.flux_scale for k in siblings)
                scales[index] = FluxScale(factor * chips[index].frame.flux_scale, math.nan)
    remarks.report()
    return replace(found, placed=dict(sorted(placed.items())), scales=scales)


def _match(
    frames: Sequence[Frame], heads: dict[str, HeadFile], goal: Goal, config: Config, engine: Engine, *, flux: bool
) -> Matched:
    system, remarks = _system(frames, goal), Remarks()
    inspected = list(progress(engine.map(inspect, frames), len(frames), "finding stars"))
    chips = [on_system(chip, system, remarks) for chip in without_defects(inspected)]
    remarks.report()
    marked = [index for index, frame in enumerate(frames) if frame.image.hdu in heads[frame.file].marked]
    outcome = match_positions(chips, goal, marked)
    placed, scales, zero_point = place_all(chips, outcome, system), {}, None
    if flux:
        wanted = ZERO_POINT if config.is_default("ZP_OUT") else float(config["ZP_OUT"])
        scales = FluxSolver(chips, outcome, placed, goal, wanted).solve(engine)
        if goal.catalogue and any(scale.catalogue_scatter >= 0 for scale in scales.values()):
            zero_point = wanted
            log.info("%s: the magnitudes are those of its column %s", goal.catalogue_name, goal.catalogue.column)
    return _with_idle_chips(Matched(chips, heads, outcome, placed, scales, zero_point))


def _used(found: Matched) -> tuple[str, ...]:
    """A file by its plain name if all its images are used, and else those that are."""
    frames = [chip.frame for chip in found.chips]
    parted = {frame.file for index, frame in enumerate(frames) if index not in found.placed or frame.selector}
    return tuple(dict.fromkeys(found.name(k) if frames[k].file in parted else frames[k].file for k in found.placed))


def _write_heads(outputs: Outputs, found: Matched, wishes: Wishes) -> None:
    solved: dict[str, dict[int, list[Card]]] = {path: {} for path in found.files}
    for index, chip in enumerate(found.chips):
        solved[chip.frame.file][chip.frame.image.hdu] = found.cards(index, wishes)
    for path, file in found.files.items():
        files.write(outputs, file, solved[path], wishes)


def _say_how_to_stack(wishes: Wishes, config: Config) -> None:
    given = {"HEADER_DIR": wishes.folder, "HEADER_SUFFIX": wishes.suffix}
    if words := [word for name, value in given.items() if value != config[name] for word in (f"-{name}", value)]:
        log.info("to use these text headers, stack with %s", shlex.join(words))


def matchframes(
    frames: Name | Iterable[Name],
    *,
    reference: Name | None = None,
    catalog: Name | None = None,
    degree: int | None = None,
    astrometry: bool = True,
    flux: bool = True,
    suffix: str | None = None,
    output_dir: Name | None = None,
    force: bool = False,
    list_file: Name | None = None,
    plot: Name | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    config: Config | Name | None = None,
) -> MatchResult:
    """Put frames on one astrometric and photometric system by their own stars, and write a text header for each file.

    The options are those of the command; see matchframes(1). Bad input raises SwarpClipError, and nothing is written.
    """
    if degree is not None and degree not in range(MOST_DEGREE + 1):
        raise SwarpClipError(f"the degree must be a whole number from 0 to {MOST_DEGREE}, not {degree}")
    if reference is not None and catalog is not None:
        raise SwarpClipError("the solution can follow --reference or --catalog, but not both")
    if suffix is not None and (not suffix or os.sep in suffix):
        raise SwarpClipError(f"--suffix {suffix!r} is not the end of a file name, such as .head")
    kind = "" if plot is None else plot_format(os.fspath(plot))
    with collected_warnings() as warnings:
        settings = without_saturation_guess(Config.of(config))
        folder = settings["HEADER_DIR"] if output_dir is None else os.fspath(output_dir)
        ending = suffix or settings["HEADER_SUFFIX"] or ".head"
        wishes = Wishes(folder, ending, force, astrometry, flux, settings["FSCALE_KEYWORD"].upper() or "FLXSCALE")
        workers = settings["NTHREADS"] if threads is None else threads, scheduler or settings["SCHEDULER"]
        with open_engine(*workers) as engine:
            images, heads = files.find_inputs(expand_inputs(frames), settings, wishes)
            if len(images) == 1 and catalog is None:
                raise SwarpClipError(
                    f"{images[0].name}: one frame has nothing to be matched with; give more, or --catalog"
                )
            stars = "" if catalog is None else os.fspath(catalog)
            order = None if degree is None else order_of_degree(int(degree))
            goal = Goal(_reference(reference, images), None if catalog is None else read_catalogue(stars), stars, order)
            with Outputs([*(path for image in images for path in image.paths), stars, *settings.files]) as outputs:
                files.reserve(outputs, heads)
                for name in (name for name in (list_file, plot) if name is not None):
                    outputs.reserve(os.fspath(name))
                found = _match(images, heads, goal, settings, engine, flux=flux)
                found.warn(wishes, listed=list_file is not None)
                rows, used = tuple(map(found.row, range(len(images)))), _used(found)
                _write_heads(outputs, found, wishes)
                if list_file is not None:
                    with outputs.open(os.fspath(list_file)) as file:
                        file.writelines(os.fsencode(name) + b"\n" for name in used)
                if plot is not None:
                    with outputs.open(os.fspath(plot)) as file:
                        draw_frames(file, kind, rows)
    _say_how_to_stack(wishes, settings)
    on_sky = any(placed.astrometry.system for placed in found.placed.values())
    return MatchResult(rows, used, on_sky, found.zero_point, tuple(warnings))
