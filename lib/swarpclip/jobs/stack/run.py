"""A whole run of swarp-clip."""

import math
import os
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from swarpclip.arrays import Box
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.outputs import Outputs, check_room
from swarpclip.formats.swarp import votable
from swarpclip.formats.swarp.config import Config, nearest_keyword
from swarpclip.formats.swarp.keywords import KEYWORDS
from swarpclip.formats.text import Name, expand_inputs
from swarpclip.frames.agreement import warn_of_departures, warn_of_emptied
from swarpclip.frames.provenance import check_masks
from swarpclip.frames.reader import FrameReader
from swarpclip.jobs.engine import Engine, open_engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration, Request, calibrate, place
from swarpclip.jobs.stack.calibrate.comparison import compare_frames
from swarpclip.jobs.stack.calibrate.layers import make_layers, screen
from swarpclip.jobs.stack.combine import tiling
from swarpclip.jobs.stack.combine.tiles import Recipe, stack_part
from swarpclip.jobs.stack.plan.planning import Plan, make_plan
from swarpclip.jobs.stack.write import headers
from swarpclip.jobs.stack.write.products import Products
from swarpclip.jobs.stack.write.report import RunFacts, xml_report
from swarpclip.jobs.stack.write.resampled import ResampledFiles
from swarpclip.reporting import collected_warnings, counted, log, progress, some


@dataclass(frozen=True, kw_only=True)
class StackResult:
    """What a run wrote and found. Names are None for files that were not written."""

    image: str | None = None
    weight: str | None = None
    count: str | None = None
    table: str | None = None
    log: str | None = None
    resampled: list[str] = field(default_factory=list)
    combine_type: str
    width: int
    height: int
    frames: int
    frames_used: int
    covered_fraction: float = 0.0  # Of the grid: where any frame has data.
    shallow_fraction: float = 0.0  # Of that area: under three frames deep, so that no median can outvote an artifact.
    values: int = 0
    rejected: int = 0
    listed: int = 0
    emptied_pixels: int = 0  # Where every frame was rejected.
    warnings: list[str] = field(default_factory=list)


def _requests(plan: Plan) -> list[Request]:
    return [Request(frame, plan.grid, plan.grid_name, plan.method) for frame in plan.frames]


def _calibrate(plan: Plan, engine: Engine) -> list[Calibration]:
    found = list(progress(engine.map(calibrate, _requests(plan)), len(plan.frames), "measuring"))
    if plan.config["COMBINE"] and not any(done.reader for done in found):
        names = some([frame.name for frame in plan.frames])
        if any(done.placement.resampling for done in found):
            raise SwarpClipError(f"{names}: no usable pixel on the output grid; check the weight maps and masks")
        cause = plan.grid_name if plan.grid_cards else "CENTER and IMAGE_SIZE"
        raise SwarpClipError(f"{names}: no frame falls on the output grid; check {cause}")
    for frame, done in zip(plan.frames, found, strict=True):
        facts = done.sky, done.sigma, done.map_factor, frame.flux_scale, frame.gain
        log.debug("%s: sky %.6g, noise %.6g, weight scale %.6g, flux scale %.6g, gain %.6g", frame.name, *facts)
    check_masks(
        [
            (frame.name, frame.mask_origin, done.measured.digest if done.measured else "", frame.flux_scale)
            for frame, done in zip(plan.frames, found, strict=True)
            if frame.mask_origin
        ]
    )
    found = screen(plan.frames, found)
    departures = compare_frames(plan, found)
    warn_of_departures([frame.name for frame in plan.frames], departures)
    return [replace(done, departure=departure) for done, departure in zip(found, departures, strict=True)]


def _write_header(plan: Plan, outputs: Outputs) -> list[Calibration]:
    placed = [(request.frame, place(request)) for request in _requests(plan)]
    guesses = [Calibration(where, FrameReader(frame.image) if where.resampling else None) for frame, where in placed]
    header = headers.stack_cards(plan, headers.depth_of(plan, guesses))
    with outputs.open(plan.config["IMAGEOUT_NAME"]) as file:
        file.write(image_header(plan.grid.shape[::-1], "i4" if plan.method.flags else "f4", header))
    return guesses


def _combine(
    plan: Plan, calibrations: Sequence[Calibration], products: Products, engine: Engine, result: StackResult
) -> StackResult:
    config, method, area = plan.config, plan.method, Box.of_shape(plan.grid.shape)
    layers, unit = make_layers(plan.frames, calibrations, method)
    if config["EMPTY_VALUE"] == "NAN" and method.flags:
        log.warning("EMPTY_VALUE NAN has no effect on bit masks, which are integers")
    recipe = Recipe(
        combine=method.combine,
        clip=method.clip,
        unit=unit,
        empty=math.nan if config["EMPTY_VALUE"] == "NAN" and not method.flags else 0.0,
        counts="count" in products.images,
        outliers=bool(products.table or products.log),
    )
    buffer = tiling.buffer_size(config["COMBINE_BUFSIZE"], 1 if config["SCHEDULER"] else engine.threads)
    size = tiling.tile_size(area, layers, config.pair("TILE_SIZE"), buffer, engine.threads)
    covered = min(sum(layer.footprint.area for layer in layers), area.area)
    check_room(products.images["image"], 4 * covered)
    tiles = engine.map(engine.bind(stack_part, (layers, recipe)), tiling.parts(area, size, layers))
    header = headers.stack_cards(plan, headers.depth_of(plan, calibrations))
    tally = products.write(progress(tiles, tiling.tile_count(area, size), "stacking"), recipe, header, calibrations)
    if not tally.covered:
        log.warning("the stack is empty: no frame has a usable pixel on the output grid")
    warn_of_emptied(tally.emptied, tally.covered)
    return replace(
        result,
        image=products.images["image"],
        weight=products.images["weight"],
        count=products.images.get("count"),
        table=products.table,
        log=products.log,
        covered_fraction=tally.covered / area.area,
        shallow_fraction=tally.shallow / max(tally.covered, 1),
        values=tally.values,
        rejected=tally.rejected,
        listed=products.listed,
        emptied_pixels=tally.emptied,
    )


def _execute(plan: Plan, engine: Engine, outputs: Outputs) -> tuple[StackResult, list[Calibration]]:
    config, (height, width) = plan.config, plan.grid.shape
    count = len(plan.frames)
    result = StackResult(combine_type=plan.method.combine, width=width, height=height, frames=count, frames_used=0)
    if config["HEADER_ONLY"]:
        return replace(result, image=config["IMAGEOUT_NAME"]), _write_header(plan, outputs)
    products = Products(plan, outputs) if config["COMBINE"] else None
    keep = config["RESAMPLE"] and not (config["COMBINE"] and config["DELETE_TMPFILES"])
    resampled = ResampledFiles.reserve(plan, outputs) if keep else None
    log.info("%s onto %d x %d pixels", counted(count, "frame"), width, height)
    calibrations = _calibrate(plan, engine)
    result = replace(result, frames_used=sum(done.reader is not None for done in calibrations))
    if resampled:
        resampled.write(plan, calibrations, engine)
        result = replace(result, resampled=resampled.images)
    return (_combine(plan, calibrations, products, engine, result) if products else result), calibrations


def run(arguments: Sequence[str], config: Config, command: str = "") -> StackResult:
    """Do what the configuration asks with these input files, whose @lists are expanded already."""
    started, xml_name = time.time(), config["XML_NAME"] if config["WRITE_XML"] else None
    with collected_warnings() as warnings, open_engine(config["NTHREADS"], config["SCHEDULER"]) as engine:
        plan = make_plan(arguments, config)
        headers.warn_of_uncopied(plan)
        with Outputs(plan.inputs) as outputs:
            if xml_name not in (None, "STDOUT"):
                outputs.check(xml_name)
            result, calibrations = _execute(plan, engine, outputs)
            if xml_name is not None:
                facts = RunFacts(command, engine.threads, started, warnings)
                report = xml_report(plan, calibrations, headers.depth_of(plan, calibrations), facts)
                document = votable.document(report, config["XSL_URL"])
                if xml_name == "STDOUT":
                    sys.stdout.buffer.write(document)
                else:
                    with outputs.open(xml_name) as file:
                        file.write(document)
    return replace(result, warnings=warnings)


def stack(images: Name | Iterable[Name], *, config: Name | None = None, **keywords: object) -> StackResult:
    """Do what swarp-clip does. Keywords are its own, in either case, and outrank the configuration file `config`."""
    settings = Config()
    if config is not None:
        settings.read(os.fspath(config))
    for name, value in keywords.items():
        if name.upper() not in KEYWORDS:
            raise SwarpClipError(f"unknown keyword {name}{nearest_keyword(name)}")
        settings.set(name, value)
    return run(expand_inputs(images), settings)
