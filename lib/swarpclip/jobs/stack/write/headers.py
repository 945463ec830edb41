"""The cards of the stack and of resampled frames."""

import math
import os
import re
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass

from swarpclip.arrays import Box
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Card, Header, as_cards
from swarpclip.formats.fits.hdus import STRUCTURE_KEYS
from swarpclip.formats.names import MASK_SUFFIX
from swarpclip.formats.wcs.reading import WCS_KEYS
from swarpclip.frames import metadata
from swarpclip.frames.frame import Frame
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import resampled_gain, scaled_saturation, scaled_sigma
from swarpclip.jobs.stack.combine.tiling import deepest_overlap
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.jobs.stack.write.inherited import inherited_cards, is_from_an_image, is_photometric
from swarpclip.jobs.stack.write.origins import origin_cards
from swarpclip.reporting import log, some
from swarpclip.stacking.combine import CHI, OF_WEIGHTS
from swarpclip.version import DATE, VERSION

# Cards that were true of an input's pixels and would be false, or harmful, for the output's.
_STALE_KEYS = re.compile(
    r"COMIN\d|FLXSCALE|FLASCALE|ORIG(FILE|PATH|ABS|HDU|NX|NY|WCS|EXPT|WGHT|SUM|FLAG|LAYR|SATL)|DATAM(IN|AX)"
    r"|LT[VM]\d.*"
)
# The output's text header is often that of an earlier stack, whose account of itself is not this one's.
_ACCOUNT_KEYS = re.compile(
    r"EXP(TIME|PIXEL)|GAIN|SATURATE|NCOMBINE|CLIP(SIG|AMP)|LISTSIG|MASKSUFF|MJD-(OBS|AVG)|SOFT(AUTH|INST)"
    r"|PIXFRAC|BACK(MEAN|SIG|SUBF)|(FILE|WGHT|WGTT|INTF|SUBF|BCKT|BCKS|BKFS)\d{4}"
)


@dataclass(frozen=True)
class Depth:
    """The stack where most frames overlap: their number, and its total exposure time, gain and saturation."""

    frames: int = 0
    exposure: float = 0.0
    gain: float = 0.0
    saturation: float = 0.0
    pixel_exposure: float = 0.0
    inherited: Sequence[Card] = ()  # What the frames that are used say of the stack.


def _effective_gain(kind: str, gains: list[float], weights: list[float]) -> float:
    """Electrons per count of the combination. Frames of gain 0 add no source noise."""
    known = [(gain, weight) for gain, weight in zip(gains, weights, strict=True) if gain]
    count = len(gains)
    if not known:
        return 0.0
    if kind in ("WEIGHTED", "CLIPPED"):
        return sum(weights) ** 2 / sum(weight**2 / gain for gain, weight in known)
    harmonic = count / sum(1 / gain for gain, _ in known)
    median = count * harmonic * (2 / math.pi if count > 2 else 1)
    return {"AVERAGE": count * harmonic, "SUM": harmonic, "MEDIAN": median}.get(kind, sum(gains) / count)


def _pixel_exposure(kind: str, times: list[float], weights: list[float]) -> float:
    """What the combination makes of a source of one count per second. `times` include the flux scales."""
    mean = statistics.fmean(times, weights if kind in ("WEIGHTED", "CLIPPED") else None)
    others = {"SUM": sum(times), "MEDIAN": statistics.median(times), "MIN": min(times), "MAX": max(times)}
    return float(f"{others.get(kind, mean):.12g}")


def depth_of(plan: Plan, calibrations: Sequence[Calibration]) -> Depth:
    used = [(frame, done) for frame, done in zip(plan.frames, calibrations, strict=True) if done.reader]
    if not used:
        return Depth()
    overlap = deepest_overlap([done.placement.footprint for _, done in used])
    deepest = list({used[index][0].file_index: used[index] for index in overlap}.values())
    sigmas = [abs(frame.flux_scale) * done.placement.area_factor * done.sigma for frame, done in deepest]
    gains = [resampled_gain(frame, done) / abs(frame.flux_scale) for frame, done in deepest]
    gain = _effective_gain(plan.method.combine, gains, [(min(sigmas) / sigma) ** 2 for sigma in sigmas])
    saturation = min(scaled_saturation(*pair) for pair in used)
    times = [frame.exposure * abs(frame.flux_scale) for frame, _ in deepest]
    stated = [scaled_sigma(frame, done) for frame, done in deepest]
    pixel = _pixel_exposure(plan.method.combine, times, [(min(stated) / sigma) ** 2 for sigma in stated])
    exposure = sum(frame.exposure for frame, _ in deepest)
    return Depth(len(deepest), exposure, gain, saturation, pixel, inherited_cards(plan, used, scaled=True))


def _transferable(header: Header) -> Header:
    patterns = STRUCTURE_KEYS, WCS_KEYS, _STALE_KEYS
    return {key: value for key, value in header.items() if not any(pattern.fullmatch(key) for pattern in patterns)}


def _copied(plan: Plan, frame: Frame) -> list[Card]:
    """COPY_KEYWORDS, less those that `inherited_cards` gives where they are true."""
    wanted = metadata.cards_named(plan.config["COPY_KEYWORDS"], frame.cards)
    wanted = [key for key in wanted if not is_photometric(key) and key != plan.config["ZP_KEYWORD"].upper()]
    return as_cards(_transferable({key: value for key, value in frame.cards.items() if key in wanted}))


def warn_of_uncopied(plan: Plan) -> None:
    names, header = plan.config["COPY_KEYWORDS"], plan.frames[0].cards
    if refused := [key for key in metadata.cards_named(names, header) if not _transferable({key: 0})]:
        log.warning("COPY_KEYWORDS: %s would be wrong for the output, and is not copied", ", ".join(refused))
    if missing := [name for name in names if name.upper() != "OBJECT" and not metadata.cards_named([name], header)]:
        log.info("COPY_KEYWORDS: %s has no %s", plan.frames[0].name, some(missing))


def _common(plan: Plan, frames: Sequence[Frame], box: Box) -> list[Card]:
    """The WCS of a box of the grid, and how the file was made."""
    config, wcs = plan.config, dict(plan.grid.astrometry.cards)
    wcs |= {f"CRPIX{axis}": cards.number(wcs, f"CRPIX{axis}", 0) - start for axis, start in ((1, box.x0), (2, box.y0))}
    given = {key: value for key, value in _transferable(plan.grid_cards).items() if not _ACCOUNT_KEYS.fullmatch(key)}
    if is_from_an_image(plan):
        given = {key: value for key, value in given.items() if not is_photometric(key)}
    made = as_cards(wcs | frames[0].extra_axes[1] | given)
    if starts := [frame.start for frame in frames if frame.start is not None]:
        made.append(Card("MJD-OBS", min(starts), "Start of the earliest exposure"))
    made += [Card("SOFTNAME", "swarp-clip"), Card("SOFTVERS", VERSION), Card("SOFTDATE", DATE)]
    made.append(Card("DATE", time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime()), "When this file was written (UTC)"))
    made.append(Card("COMBINET", plan.method.name, "COMBINE_TYPE"))
    for key, name in (("RESAMPT", "RESAMPLING_TYPE"), ("CENTERT", "CENTER_TYPE"), ("PSCALET", "PIXELSCALE_TYPE")):
        values = ("FLAGS",) * 2 if plan.method.flags and key == "RESAMPT" else config.pair(name)
        made += [Card(f"{key}{axis}", value, name) for axis, value in enumerate(values, 1)]
    if plan.method.pixfrac:
        made.append(Card("PIXFRAC", plan.method.pixfrac, "Side of a drop, in pixels of a frame"))
    return made


def _file_cards(plan: Plan) -> list[Card]:
    made = []
    for index, frame in {frame.file_index: frame for frame in plan.frames}.items():
        options = frame.options
        facts: Header = {"FILE": os.path.basename(frame.file)}
        if frame.weight:
            facts |= {"WGHT": os.path.basename(frame.weight.path), "WGTT": options.weight_type}
        facts |= {"INTF": options.interpolate, "SUBF": options.subtract_sky, "BCKT": options.sky_type}
        facts |= {"BCKS": options.mesh_size, "BKFS": options.filter_size}
        made += [Card(f"{key}{index + 1:04d}", value) for key, value in facts.items()]
    return made


def stack_cards(plan: Plan, depth: Depth) -> list[Card]:
    config, clip = plan.config, plan.method.clip
    made = _common(plan, plan.frames, Box.of_shape(plan.grid.shape))
    made += [
        Card("NCOMBINE", depth.frames, "Frames where most overlap"),
        Card("EXPTIME", depth.exposure, "[s] Their total exposure time"),
        Card("GAIN", depth.gain, "Electrons per count there; 0 if unknown"),
        Card("SATURATE", depth.saturation, "Lowest saturation level of any frame"),
    ]
    if not plan.method.flags and plan.method.combine not in (*CHI, *OF_WEIGHTS):
        made.append(Card("EXPPIXEL", depth.pixel_exposure, "[s] The time that a pixel value stands for"))
    if plan.method.name in ("CLIPPED", "FILTERED"):
        made += [Card("CLIPSIG", clip.nsigma, "CLIP_SIGMA"), Card("CLIPAMP", clip.ampfrac, "CLIP_AMPFRAC")]
        made.append(Card("LISTSIG", clip.listed, "Threshold of the outlier table"))
    if plan.frames[0].mask and not plan.method.filtered:
        made.append(Card("MASKSUFF", config["MASK_SUFFIX"] or MASK_SUFFIX, "The frames' masks were applied"))
    made += [*_copied(plan, plan.frames[0]), *depth.inherited]
    return made + (_file_cards(plan) if config["WRITE_FILEINFO"] else [])


def without_photometry(header: Sequence[Card]) -> list[Card]:
    """The cards of an image, for a map that goes with it and has other units."""
    return [card for card in header if not is_photometric(card.key)]


def resampled_cards(plan: Plan, frame: Frame, done: Calibration, box: Box, name: str) -> list[Card]:
    factor, options = done.placement.area_factor, frame.options
    photometry = {
        "FSCALE_KEYWORD": Card("FLXSCALE", frame.flux_scale, "Flux scale, still to be applied"),
        "GAIN_KEYWORD": Card("GAIN", resampled_gain(frame, done), "Electrons per count"),
        "SATLEV_KEYWORD": Card("SATURATE", frame.saturation * factor, "Saturation level, with the sky"),
    }
    # The second stage may share this one's configuration, and look for them under other names.
    renamed = [card._replace(key=plan.config[keyword].upper()) for keyword, card in photometry.items()]
    return [
        *_common(plan, [frame], box),
        *_copied(plan, frame),
        *inherited_cards(plan, [(frame, done)], scaled=False),
        Card("COMIN1", box.x0 + 1, "Column of the output grid that is first here"),
        Card("COMIN2", box.y0 + 1, "Row of the output grid that is first here"),
        *photometry.values(),
        *(card for card in renamed if card.key and _transferable({card.key: 0})),
        Card("FLASCALE", factor, "Correction for pixel area, applied"),
        Card("BACKMEAN", done.sky * factor, "Sky level"),
        Card("BACKSIG", done.sigma * factor, "Sky noise"),
        Card("INTERPF", options.interpolate, "INTERPOLATE"),
        Card("BACKSUBF", options.subtract_sky or options.sky_type == "MATCH", "SUBTRACT_BACK"),
        Card("BACKTYPE", options.sky_type, "BACK_TYPE"),
        Card("BACKSIZE", options.mesh_size, "BACK_SIZE"),
        Card("BACKFSIZ", options.filter_size, "BACK_FILTERSIZE"),
        *origin_cards(frame, done, name),
    ]
