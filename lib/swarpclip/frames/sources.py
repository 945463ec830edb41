"""A frame's sky-subtracted pixels and its sources, on the sky and noise that swarp-clip itself measures."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Box, Image
from swarpclip.formats.swarp.config import Config
from swarpclip.frames import noise
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.kernels.stars.psfs import keep_usable
from swarpclip.stacking.sky import surface_through
from swarpclip.stars.finding import (
    Sources,
    apparent_saturation,
    find_peaks,
    measure_sources,
    stellar,
    swollen_saturation,
)

UNKNOWN_SATURATION = 1e37
_STRIP_PIXELS = 1 << 18


@dataclass(frozen=True)
class Detected:
    """A frame's unsaturated sources. `noise` and `ceiling`, the saturation level above the sky, are in its counts."""

    frame: Frame
    reader: FrameReader
    noise: float
    ceiling: float
    sources: Sources


def without_saturation_guess(config: Config) -> Config:
    """SWarp's default saturation level would hide the brightest stars of any frame in other units."""
    if config.is_default("SATLEV_DEFAULT"):
        config = copy.deepcopy(config)
        config.set("SATLEV_DEFAULT", UNKNOWN_SATURATION)
    return config


def sky_subtracted(frame: Frame, sky: noise.Noise | None = None) -> tuple[FrameReader, noise.Noise] | None:
    """A reader that takes the sky away, and that sky, measured unless given. None for a frame without noise."""
    reader = noise.raw_reader(frame)
    sky = sky or noise.measure(reader, frame.options)
    if sky is None or not sky.scatter > 0:
        return None
    return replace(reader, sky=surface_through(sky.levels, sky.mesh), zero_is_missing=sky.zeros > 0), sky


def pixels(reader: FrameReader) -> Image:
    """The whole frame, with NaN for bad pixels."""
    box = Box.of_shape(reader.image.shape)
    image = np.empty(box.shape, np.float32)
    for strip in box.tiles(box.width, max(_STRIP_PIXELS // box.width, 32)):
        values, weights, held = reader.read(strip)
        keep_usable(values, weights, strip.y0 - held.y0, image[strip.y0 : strip.y1])
    return image


def detect(frame: Frame, measured: noise.Noise | None = None) -> tuple[Detected, Image] | None:
    """With the frame's `pixels`. None for a frame without noise or without sources."""
    if (found := sky_subtracted(frame, measured)) is None:
        return None
    reader, sky = found
    image = pixels(reader)
    peaks, ceiling = find_peaks(image, sky.scatter), frame.saturation - sky.level
    sources = measure_sources(image, peaks, ceiling)
    if len(sources) == 0:
        return None
    # Headers often lack the saturation level, or state one that the detector never reaches.
    flat = apparent_saturation(image, peaks, float(np.median(sources.fwhm[stellar(sources, sky.scatter)])))
    ceiling = min(ceiling, flat, swollen_saturation(sources))
    return Detected(frame, reader, sky.scatter, ceiling, sources[sources.peak < ceiling]), image
