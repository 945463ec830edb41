"""COMBINE_TYPE FILTERED: the clipped pass and the masks that come before the weighted mean."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import names
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.outputs import Outputs, is_stream, make_folder_for
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.agreement import disagreeing_majority
from swarpclip.frames.frame import Frame
from swarpclip.jobs.box_filters import configured_filters
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.mask.result import MaskResult
from swarpclip.jobs.mask.run import mask_fresh_table
from swarpclip.jobs.stack.calibrate.survey import calibrate_frames
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.jobs.stack.result import StackResult
from swarpclip.jobs.stack.run import blank_result, combine_frames
from swarpclip.jobs.stack.write.products import ProductNames, Products
from swarpclip.reporting import counted, some


def _reserve_masks(plan: Plan, outputs: Outputs) -> dict[str, tuple[str, str]]:
    """For each file, by its absolute path, the name in MASK_DIR and the file to write; none without MASK_DIR."""
    folder, suffix = plan.config["MASK_DIR"], plan.config["MASK_SUFFIX"] or names.MASK_SUFFIX
    paths = list(dict.fromkeys(os.path.abspath(frame.file) for frame in plan.frames)) if folder else []
    kept = {}
    for path, name in zip(paths, names.companion_paths(paths, suffix, folder), strict=True):
        make_folder_for(name)
        kept[path] = name, outputs.reserve(name)
    return kept


def _clip(plan: Plan, products: Products, engine: Engine) -> StackResult:
    lowest = min(rule.nsigma for rule in configured_filters(plan.config))
    rule = replace(plan.method.clip, listed=min(plan.method.clip.listed, lowest))
    plan = replace(plan, method=replace(plan.method, clip=rule))
    calibrations = calibrate_frames(plan, engine)
    if harmful := disagreeing_majority([done.departure for done in calibrations]):
        raise SwarpClipError(
            f"{some([plan.frames[index].name for index in harmful])}: the stars of {len(harmful)} of "
            f"{counted(len(plan.frames), 'frame')} disagree in place or flux, and filtering would erase them; run "
            "matchframes first"
        )
    return combine_frames(plan, calibrations, products, engine, blank_result(plan))


def _with_masks(frames: Sequence[Frame], masks: MaskResult) -> list[Frame]:
    units = {name: scan(name) for name in {made.mask for made in masks.frames}}
    masked = []
    for frame, made in zip(frames, masks.frames, strict=True):
        hdu = units[made.mask][made.hdu]
        assert hdu.plane is not None
        plane = replace(hdu.plane, layer=frame.image.layer if len(hdu.axes) > 2 else 0)
        masked.append(replace(frame, mask=plane, mask_origin=None))
    return masked


def _scratch_folder(config: Config, outputs: Outputs) -> str:
    """Beside the stack, where the workers of a cluster see it too."""
    beside = (name for name in (config["IMAGEOUT_NAME"], config["WEIGHTOUT_NAME"], "stack") if not is_stream(name))
    return outputs.scratch_folder(next(beside))


def mask_outliers(plan: Plan, engine: Engine, outputs: Outputs) -> tuple[Plan, StackResult]:
    """Clip and mask; returns the plan of the weighted mean. Only what the user has named is kept."""
    config, scratch = plan.config, _scratch_folder(plan.config, outputs)
    asked = ProductNames.of(config, clipped=True)
    kept_table = asked.table if "CLIP_NAME" in config.given and asked.table and not is_stream(asked.table) else None
    table = kept_table or os.path.join(scratch, "clipped.tab")
    products, kept = Products(ProductNames(table=table, log=asked.log), outputs), _reserve_masks(plan, outputs)
    copies = []
    bad_pixels = config["MASK_BADPIXELS"] and os.path.join(scratch, "bad-pixels.fits")
    if bad_pixels:
        copies.append((bad_pixels, config["MASK_BADPIXELS"], outputs.reserve(config["MASK_BADPIXELS"])))
    first = _clip(plan, products, engine)
    engine.rest()
    masks = mask_fresh_table(products.parts[table], config, engine, folder=scratch, bad_pixels=bad_pixels)
    engine.rest()
    frames = _with_masks(plan.frames, masks)
    made = {os.path.abspath(frame.file): frame.mask.path for frame in frames if frame.mask}
    for source, name, part in [*copies, *((made[path], *target) for path, target in kept.items())]:
        with blaming(f"cannot write {name}"):
            shutil.copyfile(source, part)
    final = replace(plan, frames=frames, method=replace(plan.method, combine="WEIGHTED", compare=False))
    return final, replace(
        first,
        table=kept_table,
        listed=first.listed if kept_table else 0,
        masks=[name for name, _ in kept.values()],
        masked_fraction=masks.masked_fraction,
    )
