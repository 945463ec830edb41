"""One pass over a frame's pixels, for all that is measured on them before they are stacked."""

from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Box, Doubles, Image
from swarpclip.frames.digest import PixelDigest
from swarpclip.frames.reader import FrameReader
from swarpclip.frames.records import row_space
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.kernels.frames.survey import survey_band, survey_frame
from swarpclip.stacking import sky
from swarpclip.stars.peaks import PeakSearch
from swarpclip.workspace import work_array

_BAND_PIXELS = 1 << 19
_NO_SEARCH = np.empty(0), np.empty((0, 0)), np.empty(0)


@dataclass(frozen=True)
class FirstPass:
    """`maps` have each mesh's usable pixels, sky level, sigma, variance level and whether its pixels differ."""

    maps: Doubles
    areas: Doubles
    digest: PixelDigest
    search: PeakSearch | None
    tops: Image  # For `source_noise.rise_on_stars`; empty without a weight map.


def first_pass(reader: FrameReader, mesh: tuple[int, int], *, peaks: bool) -> FirstPass:
    """Plain files take one call of a kernel, as far as it gets. The same steps serve the rest, band by band."""
    (height, width), stride = reader.image.shape, whole_lanes(reader.image.shape[1])
    sides = [
        np.minimum(step, size - np.arange(0, size, step)) for step, size in zip(mesh, (width, height), strict=True)
    ]
    digest, search = PixelDigest(reader.image.shape), PeakSearch(mesh) if peaks else None
    meshes, tops = np.ones((len(sides[1]), 2, len(sides[0]), 4)), np.zeros((height if reader.weight else 0, 2, 5), "f4")
    samples = work_array("variance sample", (2 * mesh[1] * stride + LANES if reader.weight else 0,))
    arrays = samples, *sky.mesh_workspace(mesh[1], mesh[0]), meshes, tops
    rows, done = mesh[1] * max(_BAND_PIXELS // (mesh[1] * width), 1), 0
    if reader.record is not None:
        work, zeros = row_space(stride), np.zeros(1, np.int64)
        done = survey_frame(
            reader.record, (width, height, *mesh), sky.COARSE_SHARE, work,
            work_array("frame values", (2, min(rows, height), stride)), digest.rows, zeros, *arrays,
            *(search.arrays if search else _NO_SEARCH),
        )  # fmt: skip
        digest.zeros += int(zeros[0])
    for band in Box(0, done, width, height).tiles(width, rows):
        image, weights, _ = reader.read(band, digest)
        survey_band(image, weights, (width, height, *mesh, band.y0), *arrays)
        for strip in band.tiles(width, mesh[1]):
            within = strip.within(band)[0]
            sky.recount_coarse(image[within], weights[within], width, mesh[0], meshes[strip.y0 // mesh[1], 0])
        if search:
            search.add(band, image, weights, meshes[band.y0 // mesh[1] :])
    usable, levels, sigmas, shares = meshes[:, 0].transpose(2, 0, 1)
    maps = np.array([usable, levels, sigmas, meshes[:, 1, :, 1], shares > 0])
    return FirstPass(maps, np.outer(sides[1], sides[0]), digest, search, tops)
