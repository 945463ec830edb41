"""A frame's sky, noise and weight scale, from one pass over its pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Box, Doubles, Image, Mask
from swarpclip.errors import SwarpClipError
from swarpclip.frames.digest import PixelDigest
from swarpclip.frames.frame import FileOptions, Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.frames.weight_maps import WEIGHT_POWERS, bad_threshold, typical_value
from swarpclip.stacking import sky
from swarpclip.stacking.source_noise import Rise, RiseSearch
from swarpclip.stars.peaks import Peaks, PeakSearch
from swarpclip.workspace import work_array

_BAND_PIXELS = 1 << 19
# In a frame of many large meshes, every fifth row gives the variance level; an even stride could alias a pattern.
_VARIANCE_ROWS, _MANY_ROWS = 5, 12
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

    @property
    def level(self) -> float:
        return float(sky.middle(self.levels.ravel()))

    @property
    def sigma(self) -> float:
        return float(sky.middle(self.sigmas.ravel()))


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


def _check_mask(reader: FrameReader, box: Box, shape: tuple[int, int]) -> None:
    mask = reader.read_mask(box, shape)
    if reader.mask and mask is not None and (mask.max() > 1 or mask.min() < 0):
        raise SwarpClipError(f"{reader.mask.name}: a mask holds 1 to keep and 0 to mask, not other values")


def _variance_levels(weight: Image, width: int, mesh_width: int, usable: Doubles, sparse: bool) -> Doubles:
    for step in (_VARIANCE_ROWS, 1) if sparse else (1,):
        rows = weight[step // 2 :: step]
        sample, variance = work_array("variance sample", (2, *rows.shape))
        sample[:] = rows
        with np.errstate(all="ignore"):
            np.reciprocal(sample, out=variance)
        counts, levels = sky.measure_row(variance, sample, width, mesh_width, counts=False).T[:2]
        if (counts * 2 * step >= usable).all():
            break
    return levels


def _measure_meshes(
    reader: FrameReader, mesh: tuple[int, int], digest: PixelDigest, search: PeakSearch | None, rises: RiseSearch | None
) -> tuple[Doubles, Doubles]:
    """Maps of usable pixels, sky level, sigma, variance level and whether pixels differ; and each mesh's area."""
    (height, width), areas = reader.image.shape, []
    rows: list[list[Doubles]] = []
    # Several rows of meshes are read at once, to spend less time in Python.
    for band in Box(0, 0, width, height).tiles(width, mesh[1] * max(_BAND_PIXELS // (mesh[1] * width), 1)):
        image, weights, _ = reader.read(band, digest)
        _check_mask(reader, band, weights.shape)
        if rises:
            rises.add(image, weights, width)
        first = len(rows)
        for strip in band.tiles(width, mesh[1]):
            weight = weights[strip.within(band)[0]]
            row = sky.measure_row(image[strip.within(band)[0]], weight, width, mesh[0])
            sparse = strip.height >= 64 and height >= _MANY_ROWS * mesh[1]
            variances = (
                _variance_levels(weight, width, mesh[0], row[:, 0], sparse) if reader.weight else np.ones(len(row))
            )
            rows.append([*row.T[:3], variances, row[:, 3]])
            areas.append(strip.height * np.minimum(mesh[0], width - mesh[0] * np.arange(len(row))))
        if search:
            search.add(band, image, weights, np.array(rows[first:])[:, 1:3].swapaxes(1, 2))
    return np.array(rows).swapaxes(0, 1), np.array(areas)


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


def _measure(reader: FrameReader, options: FileOptions, *, peaks: bool) -> tuple[Noise | None, bool]:
    """With whether the frame has exact zeros, and sky far above them."""
    height, width = reader.image.shape
    mesh = min(options.mesh_size, width), min(options.mesh_size, height)
    digest, search = PixelDigest(reader.image.shape), PeakSearch(mesh) if peaks else None
    rises = RiseSearch() if reader.weight else None
    maps, areas = _measure_meshes(replace(reader, interpolate=False), mesh, digest, search, rises)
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
    comparable = (sigmas > 0) & (variances > 0)
    errors = sigmas[comparable] / np.sqrt(variances[comparable])
    map_error = float(sky.middle(errors)) if reader.weight and 2 * errors.size > sigmas.size else None
    intact = (maps[0] >= _INTACT * areas) & (maps[2] > 0)
    stars = search.result(float(sigmas.max())) if search else None
    zeros = digest.zeros if reader.zero_is_missing else 0
    # Zeros that fill much of a mesh inflate its sigma to no more than its level.
    suspect = digest.zeros > 0 and bool(((maps[1] > 0.5 * maps[2]) & (maps[2] > 0)).any() or (sigmas == 0).all())
    rise = rises.result(float(sky.middle(sigmas.ravel()))) if rises else None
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
