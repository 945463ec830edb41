"""A whole run of swarp-clip."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from swarpclip.arrays import Box
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.outputs import Outputs, check_room
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.agreement import warn_of_emptied
from swarpclip.frames.reader import FrameReader
from swarpclip.jobs.engine import Engine, open_engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration, place
from swarpclip.jobs.stack.calibrate.layers import make_layers
from swarpclip.jobs.stack.calibrate.survey import calibrate_frames, requests
from swarpclip.jobs.stack.combine import tiling
from swarpclip.jobs.stack.combine.direct import LayerRecords
from swarpclip.jobs.stack.combine.tiles import Recipe, StackJob
from swarpclip.jobs.stack.plan.extras import check_extras, model_files
from swarpclip.jobs.stack.plan.planning import Plan, make_plan
from swarpclip.jobs.stack.result import StackResult, after_filtering
from swarpclip.jobs.stack.write import headers
from swarpclip.jobs.stack.write.products import ProductNames, Products, TileWork
from swarpclip.jobs.stack.write.report import RunFacts, write_report, xml_report
from swarpclip.jobs.stack.write.resampled import ResampledFiles
from swarpclip.reporting import counted, log

_OF_VALUES = ("CLIPPED", "WEIGHTED", "MEDIAN", "AVERAGE", "MIN", "MAX")
# A pass before the stack: it gives the plan to carry out instead, and its own result.
Refinement = Callable[[Plan, Engine, Outputs], tuple[Plan, StackResult]]


def _write_header(plan: Plan, outputs: Outputs) -> list[Calibration]:
    placed = [(request.frame, place(request)) for request in requests(plan)]
    guesses = [Calibration(where, FrameReader(frame.image) if where.resampling else None) for frame, where in placed]
    header = headers.stack_cards(plan, headers.depth_of(plan, guesses))
    with outputs.open(plan.config["IMAGEOUT_NAME"]) as file:
        file.write(image_header(plan.grid.shape[::-1], "i4" if plan.method.flags else "f4", header))
    return guesses


def combine_frames(
    plan: Plan, calibrations: Sequence[Calibration], products: Products, engine: Engine, result: StackResult
) -> StackResult:
    config, method, area = plan.config, plan.method, Box.of_shape(plan.grid.shape)
    names = products.names
    layers, unit = make_layers(plan.frames, calibrations, method)
    if config["EMPTY_VALUE"] == "NAN" and method.flags:
        log.warning("EMPTY_VALUE NAN has no effect on bit masks, which are integers")
    recipe = Recipe(
        combine=method.combine,
        clip=method.clip,
        unit=unit,
        empty=math.nan if config["EMPTY_VALUE"] == "NAN" and not method.flags else 0.0,
        counts="count" in names.images,
        outliers=bool(names.table or names.log),
        unblanked=method.as_swarp
        and method.combine in _OF_VALUES
        and not config["BLANK_BADPIXELS"]
        and config["EMPTY_VALUE"] == "ZERO",
    )
    if names.extras:
        from swarpclip.jobs.stack.combine.extras import Extras

        recipe = replace(recipe, extras=Extras.of(names.extras, plan, calibrations, (layers, unit), engine))
    buffer = tiling.buffer_size(config["COMBINE_BUFSIZE"], 1 if config["SCHEDULER"] else engine.threads)
    size = tiling.tile_size(area, layers, config.pair("TILE_SIZE"), buffer, engine.threads)
    covered = min(sum(layer.footprint.area for layer in layers), area.area)
    if names.images:
        check_room(names.images["image"], 4 * covered)
    header = headers.stack_cards(plan, headers.depth_of(plan, calibrations))
    work = TileWork(plan, calibrations, StackJob(layers, recipe, LayerRecords.of(layers)), size, header)
    if names.psf:
        from swarpclip.jobs.stack.write.psf import PsfWriter

        psf, part = PsfWriter(plan, layers, engine, calibrations), products.parts[names.psf]
        work = replace(
            work, passing=functools.partial(psf.passing, name=names.psf, part=part, outputs=products.outputs)
        )
    tally = products.write(work, engine)
    if not tally.covered:
        log.warning("the stack is empty: no frame has a usable pixel on the output grid")
    if names.images:
        warn_of_emptied(tally.emptied, tally.covered)
    return replace(
        result,
        image=names.images.get("image"),
        weight=names.images.get("weight"),
        count=names.images.get("count"),
        rms=names.images.get("rms"),
        variance=names.images.get("variance"),
        noise=names.images.get("noise"),
        flags=names.images.get("flags"),
        psf=names.psf,
        table=names.table,
        log=names.log,
        covered_fraction=tally.covered / area.area,
        shallow_fraction=tally.shallow / max(tally.covered, 1),
        values=tally.values,
        rejected=tally.rejected,
        listed=products.listed,
        emptied_pixels=tally.emptied,
    )


def blank_result(plan: Plan) -> StackResult:
    (height, width), count = plan.grid.shape, len(plan.frames)
    return StackResult(combine_type=plan.method.name, width=width, height=height, frames=count, frames_used=0)


def _execute(
    plan: Plan, engine: Engine, outputs: Outputs, refine: Refinement | None
) -> tuple[StackResult, list[Calibration]]:
    config, result = plan.config, blank_result(plan)
    if config["HEADER_ONLY"]:
        return replace(result, image=config["IMAGEOUT_NAME"]), _write_header(plan, outputs)
    products = (
        Products(ProductNames.of(config, clipped=plan.method.name == "CLIPPED"), outputs) if config["COMBINE"] else None
    )
    keep = config["RESAMPLE"] and not (config["COMBINE"] and config["DELETE_TMPFILES"])
    resampled = ResampledFiles.reserve(plan, outputs) if keep else None
    log.info("%s onto %d x %d pixels", counted(result.frames, "frame"), result.width, result.height)
    plan, first = refine(plan, engine, outputs) if refine and products else (plan, None)
    calibrations = calibrate_frames(plan, engine)
    result = replace(result, frames_used=sum(done.reader is not None for done in calibrations))
    if resampled:
        resampled.write(plan, calibrations, engine)
        result = replace(result, resampled=resampled.images)
    if products:
        result = combine_frames(plan, calibrations, products, engine, result)
    return after_filtering(result, first) if first else result, calibrations


def run(
    arguments: Sequence[str], config: Config, command: str, warnings: Sequence[str], refine: Refinement | None = None
) -> StackResult:
    """Stack these files, whose @lists are expanded already. `warnings` gains every warning, for the report."""
    started, xml_name = time.time(), config["XML_NAME"] if config["WRITE_XML"] else None
    with open_engine(config["NTHREADS"], config["SCHEDULER"]) as engine:
        plan = make_plan(arguments, config)
        headers.warn_of_uncopied(plan)
        check_extras(plan)
        with Outputs([*plan.inputs, *model_files(plan)]) as outputs:
            if xml_name not in (None, "STDOUT"):
                outputs.check(xml_name)
            result, calibrations = _execute(plan, engine, outputs, refine)
            if xml_name is not None:
                depth, facts = (
                    headers.depth_of(plan, calibrations),
                    RunFacts(command, engine.threads, started, warnings),
                )
                write_report(xml_report(plan, calibrations, depth, facts), config, outputs)
    return replace(result, warnings=list(warnings))
