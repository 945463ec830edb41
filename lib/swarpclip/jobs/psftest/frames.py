"""The PSF test's input from FITS frames."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.finding import find_frames
from swarpclip.frames.frame import Frame
from swarpclip.geometry.astrometry import check_usable
from swarpclip.jobs.engine import open_engine
from swarpclip.jobs.psftest.measure import FEWEST_STARS, UNKNOWN_SATURATION, Detected, Measured, detect, measure
from swarpclip.jobs.psftest.placing import Sky, Spot, spots_by_chip
from swarpclip.jobs.psftest.survey import Numbers, Survey, per_file, relative_pixels
from swarpclip.psf.scenes import Recording, View
from swarpclip.reporting import log, progress, some


def _frames(names: Sequence[str], config: Config, gain: Numbers) -> list[Frame]:
    if config.is_default("SATLEV_DEFAULT"):
        # SWarp's guess would hide the brightest stars of any frame in other units.
        config = copy.deepcopy(config)
        config.set("SATLEV_DEFAULT", UNKNOWN_SATURATION)
    frames = find_frames(names, config)
    gains = per_file(gain, frames[-1].file_index + 1, "gain", zero=True)
    return [replace(frame, gain=gains[frame.file_index]) for frame in frames] if gains else frames


def _sky(frames: Sequence[Frame], pixel_scale: Numbers) -> Sky | None:
    if flat := [frame.name for frame in frames if frame.astrometry.system is None]:
        log.warning("no astrometry in %s, so the frames are taken to match in place, angle and flux", some(flat))
        return None
    if pixel_scale is not None:
        raise SwarpClipError(f"{frames[0].name}: its astrometry gives the pixel scale; leave out --pixel-scale")
    for frame in frames:
        with blaming(frame.name):
            check_usable(frame.astrometry, frame.shape)
    return Sky(frames[0])


def _measure_all(frames: Sequence[Frame], sky: Sky | None, threads: int) -> list[Measured]:
    with open_engine(threads, "") as engine:
        detected = progress(engine.map(detect, frames), len(frames), "finding stars")
        found: list[Detected] = [one for one in detected if one and len(one.sources)]
        confirmed = sky.confirmed(found) if sky and found else [np.ones(len(one.sources), bool) for one in found]
        tasks = [
            (one, seen, sky.turn(one.frame) if sky else np.eye(2)) for one, seen in zip(found, confirmed, strict=True)
        ]
        measured = progress(engine.map(lambda task: measure(*task), tasks), len(tasks), "fitting PSFs")
        chips = [chip for chip in measured if chip]
    done = {id(chip.frame) for chip in chips}
    poor = some([frame.name for frame in frames if id(frame) not in done])
    if len(chips) < min(len(frames), 2):
        raise SwarpClipError(f"{poor}: fewer than {FEWEST_STARS} bright, unsaturated stars; give PSFEx models instead")
    if poor:
        log.warning("not tested, since they have fewer than %d bright, unsaturated stars: %s", FEWEST_STARS, poor)
    return chips


def _view(spot: Spot, chip: Measured, pixel: float, angle: float) -> View:
    """`pixel` is the frame's pixel size in those of the stack, and `angle` that of the stack's in radians."""
    gain, offset = chip.frame.gain / abs(chip.frame.flux_scale), (spot.offset[0] / angle, spot.offset[1] / angle)
    exposure = Recording(chip.frame.file_index, chip.noise, gain, pixel, spot.brightness, offset)
    image = chip.model.image(np.clip(chip.model.scaled(spot.x, spot.y), -0.45, 0.45).tolist())
    if not image.sum() > 0:
        raise SwarpClipError(f"{chip.frame.name}: its stars give no usable PSF; give PSFEx models instead")
    return View.of(exposure, image, pixel)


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
    frames = _frames(names, config, gain)
    paths = tuple({frame.file_index: frame.file for frame in frames}.values())
    sky = _sky(frames, pixel_scale)
    given = per_file(pixel_scale, len(paths), "pixel scale") or [1.0] * len(paths)
    chips = _measure_all(frames, sky, config["NTHREADS"])
    scales = [sky.pixel(chip.frame) if sky else given[chip.frame.file_index] for chip in chips]
    pixels = relative_pixels(scales, [chip.frame.name for chip in chips])
    spots, unmatched = sky.spots(chips) if sky else (spots_by_chip(chips, frames), [])
    if unmatched:
        lone = some([frame.name for frame in unmatched])
        log.warning("the stars of %s are not found in the overlapping frames; check the astrometry", lone)
    if not spots and len(paths) == 1:
        spots = spots_by_chip(chips, frames)
    angle = scales[0] / pixels[0]
    sites = tuple(tuple(_view(spot, chips[spot.chip], pixels[spot.chip], angle) for spot in site) for site in spots)
    noise = float(np.median([chip.noise for chip in chips]))
    files = tuple(path for frame in frames for path in frame.paths)
    brightest = _brightest(chips, spots)
    crowded = any(_is_crowded(chip, box, brightest) for chip in chips)
    return Survey(paths, sites, noise, float(f"{brightest / noise:.3g}"), files, crowded)
