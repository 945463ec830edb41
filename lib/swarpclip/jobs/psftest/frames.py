"""The PSF test's input from FITS frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.arguments import exposures
from swarpclip.frames.finding import find_frames
from swarpclip.frames.frame import Frame
from swarpclip.frames.sources import Detected, detect, without_saturation_guess
from swarpclip.geometry.astrometry import check_usable
from swarpclip.jobs.engine import open_engine
from swarpclip.jobs.psftest.measure import FEWEST_STARS, Measured, measure, psf_stars
from swarpclip.jobs.psftest.placing import Sky, Spot, spots_by_chip
from swarpclip.jobs.psftest.survey import Numbers, Survey, per_file, relative_pixels
from swarpclip.psf.profile import UNDERSAMPLED, flux_within
from swarpclip.psf.scenes import Recording, View
from swarpclip.reporting import Remarks, log, progress, some


def _frames(
    names: Sequence[str], config: Config, gain: Numbers, pixel_scale: Numbers
) -> tuple[list[Frame], list[float]]:
    """The frames in use, their files numbered without gaps, and the pixel scale that was given for each file."""
    frames = find_frames(names, without_saturation_guess(config))
    numbers = {given: index for index, given in enumerate(dict.fromkeys(frame.file_index for frame in frames))}
    # A list has a value for each file that was named, also for those that USEFRAME leaves out.
    files = len(names) if gain is None and pixel_scale is None else len(exposures(names, config, Remarks()))
    gains, scales = per_file(gain, files, "gain", zero=True), per_file(pixel_scale, files, "pixel scale")
    frames = [replace(frame, gain=gains[frame.file_index]) for frame in frames] if gains else frames
    renumbered = [replace(frame, file_index=numbers[frame.file_index]) for frame in frames]
    return renumbered, [scales[given] if scales else 1.0 for given in numbers]


def _sky(frames: Sequence[Frame], pixel_scale: Numbers) -> Sky | None:
    """None unless all frames are on the sky, or text headers place all of them in one pixel system."""
    flat = [frame for frame in frames if frame.astrometry.system is None]
    if flat and not (len(flat) == len(frames) and all(frame.registered for frame in flat)):
        log.warning(
            "no astrometry in %s, so the frames are taken to match in place, angle and flux; run matchframes first",
            some([frame.name for frame in flat if not frame.registered] or [frame.name for frame in flat]),
        )
        return None
    if pixel_scale is not None:
        raise SwarpClipError(f"{frames[0].name}: its astrometry gives the pixel scale; leave out --pixel-scale")
    for frame in frames:
        with blaming(frame.name):
            check_usable(frame.astrometry, frame.shape)
    return Sky(frames[0])


def _sources(frame: Frame) -> Detected | None:
    found = detect(frame)
    return found[0] if found else None


def _measure_all(frames: Sequence[Frame], sky: Sky | None, threads: int) -> tuple[list[Measured], list[str]]:
    """The frames that give a PSF, and the names of the others."""
    with open_engine(threads, "") as engine:
        detected = progress(engine.map(_sources, frames), len(frames), "finding stars")
        found = [one for one in detected if one and len(one.sources)]
        unchecked = [np.ones(len(one.sources), bool) for one in found], [True] * len(found)
        confirmed, in_place = sky.confirmed(found) if sky and found else unchecked
        tasks = [
            (one, stars, sky.turn(one.frame) if sky else np.eye(2), placed)
            for one, stars, placed in zip(found, map(psf_stars, found, confirmed), in_place, strict=True)
            if stars is not None
        ]
        # All frames are fitted in one way, so that the method's errors do not pass for differences.
        sharp = any(np.median(stars.fwhm) < UNDERSAMPLED for _, stars, *_ in tasks)
        measured = engine.map(lambda task: measure(*task, undersampled=sharp), tasks)
        chips = [chip for chip in progress(measured, len(tasks), "fitting PSFs") if chip]
    done = {id(chip.frame) for chip in chips}
    poor = [frame.name for frame in frames if id(frame) not in done]
    few = f"fewer than {FEWEST_STARS} bright, unsaturated stars"
    if len(chips) < min(len(frames), 2):
        raise SwarpClipError(f"{some(poor)}: {few}; give PSFEx models, or use COMBINE_TYPE FILTERED")
    if poor:
        log.warning("not tested, since they have %s: %s", few, some(poor))
    return chips, poor


def _view(spot: Spot, chip: Measured, pixel: float, angle: float) -> View:
    """`pixel` is the frame's pixel size in those of the stack, and `angle` that of the stack's in the spot's unit."""
    gain, offset = chip.frame.gain / abs(chip.frame.flux_scale), (spot.offset[0] / angle, spot.offset[1] / angle)
    exposure = Recording(chip.frame.file_index, chip.noise, gain, pixel, spot.brightness, offset)
    image = chip.model.image(np.clip(chip.model.scaled(spot.x, spot.y), -0.45, 0.45).tolist())
    if not flux_within(image, 1, chip.reach) > 0:
        raise SwarpClipError(f"{chip.frame.name}: its stars give no usable PSF; give PSFEx models instead")
    return View.of(exposure, image, pixel, chip.aliasing, chip.reach)


def _brightest(chips: Sequence[Measured], sites: Sequence[Sequence[Spot]]) -> float:
    """The flux of the brightest star, unless that would saturate in one of the frames at every site."""
    relative = {spot.chip: spot.brightness for site in sites for spot in site}
    seen = max(float(chip.fluxes.max()) / relative.get(index, 1.0) for index, chip in enumerate(chips))
    limits = [min(chips[spot.chip].brightest / spot.brightness for spot in site) for site in sites]
    return min(seen, max(limits, default=seen))


def _is_crowded(chip: Measured, box: int, brightest: float) -> bool:
    x, y = chip.stars.x, chip.stars.y
    across, up = x - x[:, None], np.abs(y - y[:, None])
    together = ((across >= 0) & (across < box) & (up < 0.75 * box)) @ np.minimum(chip.fluxes, brightest)
    return bool(together.max() > 1.9 * brightest)


def survey_frames(names: Sequence[str], config: Config, gain: Numbers, pixel_scale: Numbers, box: int) -> Survey:
    """Weights, gain, saturation, flux scale and astrometry are those that swarp-clip would use with `config`.

    `box` is the side of the largest filter.
    """
    frames, given = _frames(names, config, gain, pixel_scale)
    paths = tuple({frame.file_index: frame.file for frame in frames}.values())
    sky = _sky(frames, pixel_scale)
    chips, skipped = _measure_all(frames, sky, config["NTHREADS"])
    scales = [sky.pixel(chip.frame) if sky else given[chip.frame.file_index] for chip in chips]
    pixels = relative_pixels(scales, [chip.frame.name for chip in chips])
    spots, unmatched = sky.spots(chips) if sky else (spots_by_chip(chips, frames), [])
    if astray := [chip.frame.name for chip in unmatched if not chip.in_place]:
        log.warning("the stars of %s are not found in most overlapping frames; run matchframes first", some(astray))
    if sparse := [chip.frame.name for chip in unmatched if chip.in_place]:
        log.warning("not tested in position and flux, since they share too few stars with the others: %s", some(sparse))
    if not spots and len(paths) == 1:
        spots = spots_by_chip(chips, frames)
    compared = {spot.chip for site in spots for spot in site}
    if apart := [chip.frame.name for index, chip in enumerate(chips) if spots and index not in compared]:
        log.warning("not tested, since they overlap no other frame with stars: %s", some(apart))
    angle = scales[0] / pixels[0]
    sites = tuple(tuple(_view(spot, chips[spot.chip], pixels[spot.chip], angle) for spot in site) for site in spots)
    noise = float(np.median([chip.noise for chip in chips]))
    files = tuple(path for frame in frames for path in frame.paths)
    brightest = _brightest(chips, spots)
    crowded = any(_is_crowded(chip, box, brightest) for chip in chips)
    unplaced = tuple(dict.fromkeys(frame.file for frame in ([chip.frame for chip in unmatched] if sky else frames)))
    return Survey(paths, sites, noise, float(f"{brightest / noise:.3g}"), files, crowded, (*skipped, *apart), unplaced)
