"""The stars and the PSF of one frame, on the sky and noise that swarp-clip itself measures."""

import math
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Box, Doubles, Image, Mask
from swarpclip.frames import noise
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.psf.fitting import MOST_STARS, fit_psf
from swarpclip.psf.model import PsfModel
from swarpclip.stacking.sky import surface_through
from swarpclip.stars.finding import Sources, apparent_saturation, find_peaks, measure_sources, stellar

FEWEST_STARS = 3
UNKNOWN_SATURATION = 1e37


@dataclass(frozen=True)
class Detected:
    """A frame's unsaturated sources. `noise` and `ceiling`, the saturation level above the sky, are in its counts."""

    frame: Frame
    reader: FrameReader
    noise: float
    ceiling: float
    sources: Sources


@dataclass(frozen=True)
class Measured:
    """A frame's PSF, and its stars with their fluxes. `brightest` is the flux that would just saturate.

    Fluxes are on the common flux scale.
    """

    frame: Frame
    noise: float
    model: PsfModel
    stars: Sources
    fluxes: Doubles
    brightest: float


def _pixels(reader: FrameReader) -> Image:
    box = Box.of_shape(reader.image.shape)
    image = np.empty(box.shape, np.float32)
    for strip in box.tiles(box.width, 256):
        values, weights, _ = reader.read(strip)
        image[strip.within(box)] = np.where(weights > 0, values, np.nan)[:, : box.width]
    return image


def detect(frame: Frame) -> Detected | None:
    """None for a frame without noise or without sources."""
    reader = noise.raw_reader(frame)
    sky = noise.measure(reader, frame.options)
    if sky is None or not sky.sigma > 0:
        return None
    reader = replace(reader, sky=surface_through(sky.levels, sky.mesh))
    image = _pixels(reader)
    peaks, ceiling = find_peaks(image, sky.sigma), frame.saturation - sky.level
    sources = measure_sources(image, peaks, ceiling)
    if len(sources) == 0:
        return None
    # Headers often lack the saturation level, or state one that the detector never reaches.
    flat = apparent_saturation(image, peaks, float(np.median(sources.fwhm[stellar(sources, sky.sigma)])))
    ceiling = min(ceiling, flat)
    return Detected(frame, reader, sky.sigma, ceiling, sources[sources.peak < ceiling])


def measure(found: Detected, confirmed: Mask, turn: Doubles) -> Measured | None:
    """Fit the PSF, to sources `confirmed` by other frames if there are enough. None if the stars are too few."""
    for sources in (found.sources[confirmed], found.sources):
        stars = sources[stellar(sources, found.noise)][:MOST_STARS]
        if len(stars) >= FEWEST_STARS:
            break
    else:
        return None
    fit = fit_psf(_pixels(found.reader), stars, found.noise, found.frame.gain, turn)
    centre, scale = fit.model.image((0, 0)), abs(found.frame.flux_scale)
    if not (fit.fluxes > 0).all():
        return None
    brightest = found.ceiling * scale * centre.sum() / centre.max() if found.ceiling < 1e30 else math.inf
    return Measured(found.frame, found.noise * scale, fit.model, stars, fit.fluxes * scale, float(brightest))
