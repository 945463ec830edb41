"""A frame's sky, noise and weight scale, from one pass over its pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Box, Doubles, Mask
from swarpclip.frames.first_pass import first_pass
from swarpclip.frames.frame import FileOptions, Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.frames.weight_maps import WEIGHT_POWERS, bad_threshold, typical_value
from swarpclip.stacking import fine_noise, sky
from swarpclip.stacking.source_noise import Rise, rise_on_stars
from swarpclip.stars.peaks import Peaks

_FAR_ABOVE_ZERO = 5  # Sigmas. Noise takes one pixel in millions so far below the sky.
_LOWER_SIDE = 0.02  # Noise has 16% of its values a sigma below the sky.
_MINUTE = 1e5  # Sigmas to the highest pixel. Sparse photons have no lower side either, but never such a range.
_INTACT = 0.7  # Of a mesh's pixels.


@dataclass(frozen=True)
class Noise:
    """Filtered mesh maps in the frame's counts. `map_error` is the measured sigma over that of the weight map."""

    levels: Doubles
    sigmas: Doubles
    mesh: tuple[int, int]
    map_error: float | None
    constant: bool  # Whether all usable pixels are equal.
    crowded_out: bool  # Whether no mesh was half usable.
    intact: Mask  # The meshes that have noise and most of their pixels.
    digest: str  # Of the pixels.
    zeros: int  # Pixels of exactly 0 that were left out as missing; a reader then needs `zero_is_missing`.
    peaks: Peaks | None  # If they were asked for.
    unfiltered: Doubles  # The levels before the median filter.
    variances: Doubles  # By the raw reader's map.
    rise: Rise | None  # Of the map on stars, if it includes their noise.
    blank: Mask  # The meshes that stand for the sky: all, unless large objects are kept.
    scatter: float  # Of a typical mesh, with what a nebula adds: a source must stand out from that.

    @property
    def level(self) -> float:
        return float(sky.middle(self.levels[self.blank]))

    @property
    def sigma(self) -> float:
        return float(sky.middle(self.sigmas[self.blank]))


def raw_reader(frame: Frame) -> FrameReader:
    """The frame as it is stored, with the weights of its map on an arbitrary scale."""
    if frame.weight is None:
        return FrameReader(frame.image, mask=frame.mask, flags=frame.flags)
    kind = frame.options.weight_type
    typical = typical_value(frame.weight, kind)
    if not typical:
        return FrameReader(frame.image, frame.weight, frame.mask, kind, typical_weight=0.0)
    scale = 1.0 if 1e-8 < typical < 1e8 else 2.0 ** -round(math.log2(max(typical, 1e-300)))
    threshold = bad_threshold(kind, typical, frame.options.weight_threshold)
    weight = (typical * scale) ** WEIGHT_POWERS[kind]
    threshold = min(threshold * scale, 3e38)
    return FrameReader(frame.image, frame.weight, frame.mask, kind, scale, threshold, weight, flags=frame.flags)


def map_weight_unit(reader: FrameReader) -> float:
    """What turns the weights of a raw reader into those that its map states."""
    return reader.map_scale ** -WEIGHT_POWERS[reader.weight_type]


def _valid_meshes(usable: Doubles, sigmas: Doubles, varied: Mask, areas: Doubles) -> tuple[Mask, bool]:
    valid = usable >= 0.5 * areas
    crowded_out = not valid.any()
    if crowded_out:
        valid = usable >= 0.5 * usable.max()
    # Most of a frame may be filled with one value, and must not be taken for sky without noise.
    noisy = valid & (sigmas > 0)
    mostly_filled = valid.sum() / 8 < noisy.sum() <= (valid & ~varied).sum()
    return (noisy if mostly_filled else valid), crowded_out


def _is_a_model(reader: FrameReader, level: float, sigma: float) -> bool:
    """Whether what passed for noise is the far wings of stars on a blank sky: it has no lower side, and is minute."""
    if not sigma > abs(level) / _FAR_ABOVE_ZERO:
        return False
    (height, width), top = reader.image.shape, 0.0
    for strip in Box(0, 0, width, height).tiles(width, 32):
        image, weight, _ = replace(reader, interpolate=False).read(strip)
        values = image[:, :width][weight[:, :width] > 0] - level
        if np.count_nonzero(values < -sigma) > _LOWER_SIDE * values.size:
            return False
        top = max(top, float(values.max(initial=0)))
    return top > _MINUTE * sigma


def _of_bends(reader: FrameReader, mesh: tuple[int, int]) -> Doubles:
    """The scatter of each mesh's `fine_noise.bends`."""
    (height, width), rows = reader.image.shape, []
    for strip in Box(0, 0, width, height).tiles(width, mesh[1]):
        values, weights, _ = replace(reader, interpolate=False).read(strip)
        rows.append(sky.measure_row(*fine_noise.bends(values[::2], weights[::2], width), width, mesh[0]))
    usable, _, sigmas, _ = np.moveaxis(np.array(rows), -1, 0)
    return sky.mended(sigmas[None], usable)[0]


def _measure(reader: FrameReader, options: FileOptions, *, peaks: bool) -> tuple[Noise | None, bool]:
    """With whether the frame has exact zeros, and sky far above them."""
    height, width = reader.image.shape
    mesh = min(options.mesh_size, width), min(options.mesh_size, height)
    found = first_pass(replace(reader, interpolate=False), mesh, peaks=peaks)
    maps, areas, digest, search = found.maps, found.areas, found.digest, found.search
    if not maps[0].any():
        return None, False
    seen = maps[0] > 0
    constant = not maps[4].any() and np.ptp(maps[1][seen]) == 0
    valid, crowded_out = _valid_meshes(maps[0], maps[2], maps[4] > 0, areas)
    filled = sky.fill_gaps(maps[1:4], valid)
    levels, sigmas = sky.median_filter(filled[:2], options.filter_size, options.filter_threshold)
    (variances,) = sky.median_filter(filled[2:], options.filter_size, 0.0)
    if _is_a_model(reader, float(sky.middle(levels.ravel())), float(sky.middle(sigmas.ravel()))):
        sigmas = np.zeros_like(sigmas)
    scatter, blank = float(sky.middle(sigmas.ravel())), np.ones(levels.shape, bool)
    stars = search.result(float(sigmas.max())) if search else None
    if options.sky_type == "MATCH" and fine_noise.is_steep(filled[0], scatter):
        sigmas = fine_noise.without_light(sigmas, _of_bends(reader, mesh))
        blank = fine_noise.darkest(levels) if fine_noise.is_steep(levels, scatter) else blank
    comparable = (sigmas > 0) & (variances > 0)
    errors = sigmas[comparable] / np.sqrt(variances[comparable])
    map_error = float(sky.middle(errors)) if reader.weight and 2 * errors.size > sigmas.size else None
    intact = (maps[0] >= _INTACT * areas) & (maps[2] > 0)
    zeros = digest.zeros if reader.zero_is_missing else 0
    # Zeros that fill much of a mesh inflate its sigma to no more than its level.
    suspect = digest.zeros > 0 and bool(((maps[1] > 0.5 * maps[2]) & (maps[2] > 0)).any() or (sigmas == 0).all())
    rise = rise_on_stars(found.tops, scatter) if reader.weight else None
    return Noise(
        levels,
        sigmas,
        mesh,
        map_error,
        bool(constant),
        crowded_out,
        intact,
        digest.text,
        zeros,
        stars,
        filled[0],
        variances,
        rise,
        blank,
        scatter,
    ), suspect


def measure(
    reader: FrameReader, options: FileOptions, *, peaks: bool = False, zeros_count: bool = False
) -> Noise | None:
    """None if the frame has no usable pixel. Zeros far below the sky are taken for missing, unless they count."""
    found, suspect = _measure(reader, options, peaks=peaks)
    if suspect and not zeros_count:
        without, _ = _measure(replace(reader, zero_is_missing=True), options, peaks=peaks)
        # Where few pixels have any photon, those that do also lie far above 0.
        if without and not without.crowded_out and without.level > _FAR_ABOVE_ZERO * without.sigma > 0:
            return without
    return found
