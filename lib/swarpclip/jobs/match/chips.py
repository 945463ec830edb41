"""What is measured on the pixels of one frame, and its stars as a chart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.errors import SwarpClipError
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.frames.sources import pixels, sky_subtracted
from swarpclip.geometry.astrometry import centre_of, check_usable
from swarpclip.geometry.projections import Gnomonic
from swarpclip.geometry.systems import System, convert
from swarpclip.reporting import Remarks
from swarpclip.stars.apertures import Fluxes, Sightings, measure_fluxes
from swarpclip.stars.blobs import LINEAR_SHARE, Blobs, find_blobs, fwhm_of, remove_spikes, saturation_level
from swarpclip.stars.charts import LATTICE, Chart, Pose
from swarpclip.stars.defects import fixed_sources
from swarpclip.stars.patterns import Pattern, tolerance_for

_BLEMISHED_ERROR = 0.1  # Of the FWHM: the error that saturation or a bad pixel adds to a position.
_FARTHEST_TANGENT = 0.5  # Radians from the frame, beyond which the WCS's reference point is no optical axis.


@dataclass(frozen=True)
class Chip:
    """A frame with its sources. `reader` is None if it has no noise. `ceiling` is the saturation above the sky.

    `stated` lays its chart on the sky as its WCS does, in the coordinates of `system`.
    """

    frame: Frame
    reader: FrameReader | None
    sky: float
    noise: float
    ceiling: float
    blobs: Blobs
    stated: Pose | None = None
    system: System | None = None

    def to_chart(self, x: Doubles, y: Doubles) -> Array:
        if self.stated:
            return self.stated.from_sky(self.frame.astrometry.to_sky(x, y, self.system))
        return x + 1j * y - complex(*centre_of(self.frame.shape))

    def lattice(self, side: int) -> Doubles:
        """Pixel coordinates [axis, point] from corner to corner."""
        x, y = (np.linspace(-0.5, length - 0.5, side) for length in self.frame.shape[::-1])
        return np.reshape(np.meshgrid(x, y), (2, -1))

    def chart(self) -> Chart:
        blobs, fwhm = self.blobs, fwhm_of(self.blobs)
        errors = np.hypot(blobs.error, blobs.blemished * _BLEMISHED_ERROR * np.nan_to_num(fwhm))
        return Chart(self.to_chart(blobs.x, blobs.y), errors, self.to_chart(*self.lattice(LATTICE)), fwhm, self.stated)


def inspect(frame: Frame) -> Chip:
    if (found := sky_subtracted(frame)) is None:
        return Chip(frame, None, np.nan, np.nan, np.inf, find_blobs(np.empty((0, 0), np.float32)))
    reader, sky = found
    image = pixels(reader)
    remove_spikes(image, sky.scatter)
    blobs = find_blobs(image)
    stated = frame.saturation - sky.level
    # A level that the sky or many stars lie far above was not meant for these counts.
    believed = stated > 0 and (blobs.peak > 2 * stated).sum() < 3
    ceiling = min(LINEAR_SHARE * stated if believed else np.inf, saturation_level(image, blobs))
    blobs = replace(blobs, blemished=blobs.blemished | (blobs.peak >= ceiling))
    return Chip(frame, reader, sky.level, sky.scatter, ceiling, blobs)


def without_defects(chips: Sequence[Chip]) -> list[Chip]:
    """Frames of one size and place in their files are taken to come from one detector."""
    detectors: dict[tuple[int, ...], list[int]] = {}
    for index, chip in enumerate(chips):
        detectors.setdefault((*chip.frame.shape, chip.frame.image.hdu), []).append(index)
    cleaned = list(chips)
    for members in detectors.values():
        lists = [chips[index].blobs for index in members]
        fixed = fixed_sources([Pattern(one.x + 1j * one.y, tolerance_for(fwhm_of(one))) for one in lists])
        for index, blobs, own in zip(members, lists, fixed, strict=True):
            cleaned[index] = replace(chips[index], blobs=blobs[~own])
    return cleaned


def on_system(chip: Chip, system: System | None, remarks: Remarks) -> Chip:
    """The chip with the pose that its WCS states, if it has a usable one."""
    astrometry, (x, y) = chip.frame.astrometry, centre_of(chip.frame.shape)
    if astrometry.system is None or system is None:
        return chip
    try:
        check_usable(astrometry, chip.frame.shape)
    except SwarpClipError as error:
        remarks.warn(chip.frame.name, f"taken to have no WCS, since {str(error).partition(';')[0]}")
        return chip
    touch = astrometry.to_sky(np.array(x), np.array(y))
    if isinstance(astrometry.projection, Gnomonic):
        axis = astrometry.projection.to_sky(np.array(0.0), np.array(0.0))
        touch = axis if np.linalg.norm(axis - touch) < _FARTHEST_TANGENT else touch
    pose = Pose.at(convert(touch, astrometry.system, system), on_sky=True)
    return replace(chip, stated=replace(pose, factor=astrometry.pixel_scale(x, y)), system=system)


@dataclass(frozen=True)
class FluxTask:
    """`fwhm` is the frame's own and the largest of all frames."""

    chip: Chip
    wanted: Sightings
    fwhm: tuple[float, float]


def photometer(task: FluxTask) -> Fluxes:
    chip = task.chip
    assert chip.reader is not None
    image = pixels(chip.reader)
    remove_spikes(image, chip.noise)
    return measure_fluxes(image, task.wanted, chip.blobs, task.fwhm, chip.noise, chip.ceiling)
