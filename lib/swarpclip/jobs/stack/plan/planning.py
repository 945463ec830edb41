"""Step 1: read the headers, check everything, and fix the output grid."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import names
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.swarp import head
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.swarp.keywords import KERNEL_TAPS
from swarpclip.frames.companions import stacks_flags
from swarpclip.frames.consistency import check_headers, is_stack
from swarpclip.frames.finding import find_frames, is_flat
from swarpclip.frames.frame import Frame
from swarpclip.frames.photometry import check_units
from swarpclip.geometry.astrometry import check_usable
from swarpclip.geometry.grid import Grid
from swarpclip.jobs.stack.plan import aligned, gridding
from swarpclip.reporting import log, some
from swarpclip.stacking.combine import BITWISE, CHI, OF_WEIGHTS, ClipRule

_TAPS = KERNEL_TAPS | {"FLAGS": 1}
_SMALLEST_DROP = 0.01  # Pixels. The areas of smaller ones are lost in the rounding of float32.
_OF_ONE_SKY = ("CLIPPED", "WEIGHTED", "MEDIAN", "AVERAGE")

# A keyword that has no effect unless another has one of these values.
_NEEDS = (
    ("CENTER", "CENTER_TYPE", ("MANUAL",)),
    ("PIXEL_SCALE", "PIXELSCALE_TYPE", ("MANUAL",)),
    ("BACK_DEFAULT", "BACK_TYPE", ("MANUAL",)),
    ("WEIGHT_IMAGE", "WEIGHT_TYPE", ("MAP_WEIGHT", "MAP_RMS", "MAP_VARIANCE")),
    ("WEIGHT_SUFFIX", "WEIGHT_TYPE", ("MAP_WEIGHT", "MAP_RMS", "MAP_VARIANCE")),
    ("WEIGHT_THRESH", "WEIGHT_TYPE", ("MAP_WEIGHT", "MAP_RMS", "MAP_VARIANCE", "AUTO")),
    ("WEIGHT_SKYONLY", "WEIGHT_TYPE", ("MAP_WEIGHT", "MAP_RMS", "MAP_VARIANCE", "AUTO")),
    ("PIXFRAC", "RESAMPLING_TYPE", ("DRIZZLE",)),
    ("CLIP_WRITELOG", "COMBINE_TYPE", ("CLIPPED", "FILTERED")),
)


@dataclass(frozen=True)
class StackMethod:
    """What is done to every frame alike."""

    combine: str
    clip: ClipRule
    resample: bool
    taps: tuple[int, int]
    kaiser: tuple[bool, bool]
    oversampling: tuple[int, int]
    as_swarp: bool  # Whether it was called under SWarp's name.
    filtered: bool  # Whether this is a pass of COMBINE_TYPE FILTERED; `combine` is then that of the pass.
    compare: bool  # Whether the frames should show the same sky, and are checked for it.
    pixfrac: float | None  # The side of a drop, if the frames are drizzled.
    sky_weights: str  # WEIGHT_SKYONLY.

    @property
    def name(self) -> str:
        """The COMBINE_TYPE that the user asked for."""
        return "FILTERED" if self.filtered else self.combine

    @property
    def flags(self) -> bool:
        return self.combine in BITWISE


@dataclass(frozen=True)
class Plan:
    config: Config
    method: StackMethod
    frames: list[Frame]
    grid: Grid
    grid_name: str  # Where the grid came from, for messages.
    grid_cards: Header  # The output's text header, if any.
    inputs: list[str]  # Every file that is read.


def is_filtered(config: Config) -> bool:
    return config["COMBINE_TYPE"] == "FILTERED" and "FLAGS" not in config["RESAMPLING_TYPE"]


def _method(config: Config, frames: int) -> StackMethod:
    combine, kernels = config["COMBINE_TYPE"], config.pair("RESAMPLING_TYPE")
    if "FLAGS" in kernels and combine not in BITWISE:
        if "COMBINE_TYPE" in config.given and config["COMBINE"]:
            log.warning("RESAMPLING_TYPE FLAGS is combined by OR, not %s", combine)
        combine = "OR"
    if "DRIZZLE" in kernels and kernels[0] != kernels[1]:
        raise SwarpClipError("RESAMPLING_TYPE DRIZZLE takes both axes; give it alone")
    if config["PIXFRAC"] < _SMALLEST_DROP:
        raise SwarpClipError(f"PIXFRAC must be at least {_SMALLEST_DROP}")
    filtered = is_filtered(config)
    combine = "CLIPPED" if filtered else combine
    nearest = combine in BITWISE or not config["RESAMPLE"]
    return StackMethod(
        combine=combine,
        clip=ClipRule(
            config["CLIP_SIGMA"], config["CLIP_AMPFRAC"], min(config["CLIP_LISTSIGMA"], config["CLIP_SIGMA"])
        ),
        resample=config["RESAMPLE"],
        taps=(1, 1) if nearest else (_TAPS[kernels[0]], _TAPS[kernels[1]]),
        kaiser=(kernels[0] == "KAISER4", kernels[1] == "KAISER4"),
        oversampling=config.pair("OVERSAMPLING"),
        as_swarp=config.as_swarp,
        filtered=filtered,
        compare=combine in _OF_ONE_SKY and config["COMBINE"] and frames > 1,
        pixfrac=config["PIXFRAC"] if "DRIZZLE" in kernels and not nearest else None,
        sky_weights=config["WEIGHT_SKYONLY"],
    )


def _check_keywords(config: Config) -> None:
    if not (config["RESAMPLE"] or config["COMBINE"] or config["HEADER_ONLY"]):
        raise SwarpClipError("RESAMPLE N with COMBINE N leaves nothing to do")
    if stacks_flags(config) and not config.is_default("WEIGHT_TYPE"):
        log.info("WEIGHT_TYPE has no effect on bit masks")
    if stacks_flags(config) and config["FLAG_SUFFIX"]:
        log.info("FLAG_SUFFIX has no effect on bit masks")
    if "DRIZZLE" in config["RESAMPLING_TYPE"] and not config.is_default("OVERSAMPLING"):
        log.warning("OVERSAMPLING has no effect with DRIZZLE, whose areas are exact")
    for name, switch, values in _NEEDS:
        if not config.is_default(name) and not set(config.text(switch).split(",")) & set(values):
            log.warning("%s has no effect without %s %s", name, switch, " or ".join(values))


def _check_astrometry(frames: Sequence[Frame], config: Config) -> None:
    off_sky = [frame.name for frame in frames if frame.astrometry.system is None]
    unplaced = config["RESAMPLE"] and not all(frame.registered for frame in frames)
    if unplaced and config.as_swarp and len(off_sky) == len(frames) and not is_flat(config):
        log.warning("%s: no celestial WCS; stacking in pixel coordinates, as SWarp does", some(off_sky))
    elif off_sky and not is_flat(config) and (unplaced or len(off_sky) < len(frames)):
        raise SwarpClipError(
            f"{some(off_sky)}: no celestial WCS; run matchframes first, add a {config['HEADER_SUFFIX'] or '.head'} "
            "file, or use CELESTIAL_TYPE PIXEL to stack in pixel coordinates"
        )
    for frame in frames if config["RESAMPLE"] else ():
        with blaming(frame.name + (f" with {frame.head}" if frame.head else "")):
            check_usable(frame.astrometry, frame.shape)


def _grid_header(config: Config) -> tuple[str, Header] | None:
    suffix = config["HEADER_SUFFIX"]
    name = config["HEADEROUT_NAME"] or (names.find_companion(config["IMAGEOUT_NAME"], suffix) if suffix else None)
    if not name:
        return None
    block = head.read_grid_header(name)
    if not config["HEADEROUT_NAME"]:
        log.warning("%s sets the output grid; remove it for an automatic one", name)
    return name, block


def make_plan(arguments: Sequence[str], config: Config) -> Plan:
    _check_keywords(config)
    frames = find_frames(arguments, config)
    _check_astrometry(frames, config)
    method = _method(config, len(frames))
    check_headers(frames, one_sky=method.compare, as_sky=not method.flags)
    if config["COMBINE"] and method.combine not in (*BITWISE, *CHI, *OF_WEIGHTS):
        check_units(frames, refuse=not config.as_swarp)
    given = _grid_header(config)
    if config["RESAMPLE"]:
        automatic = gridding.automatic_header(frames, config, check=not (given and gridding.is_complete(given[1])))
    else:
        automatic = aligned.shared_header(frames, config)
    grid = gridding.final_grid(automatic, given, frames, config)
    resubtracted = [f.name for f in frames if is_stack(f) and f.options.subtract_sky and f.options.sky_type == "AUTO"]
    if resubtracted and not (method.flags or config["HEADER_ONLY"]):
        log.info(
            "%s: subtracting a sky from a finished stack; SUBTRACT_BACK N keeps its extended light", some(resubtracted)
        )
    bare = [frame.name for frame in frames if frame.resampled and not frame.weight]
    if bare and not stacks_flags(config):
        log.warning(
            "%s: without WEIGHT_TYPE MAP_WEIGHT the blank borders of resampled frames count as data", some(bare)
        )
    inputs = [path for frame in frames for path in frame.paths] + config.files + ([given[0]] if given else [])
    name, block = given or (frames[0].name, {})
    return Plan(config, method, frames, grid, name, block, [os.path.abspath(path) for path in dict.fromkeys(inputs)])
