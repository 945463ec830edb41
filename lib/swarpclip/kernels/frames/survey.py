"""The first pass over a frame, band by band: the sky and the variance of each mesh, and its brightest sources."""

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, bits, lane, load, maximum, ramp, splat, store, where
from swarpclip.jit.system import shaped
from swarpclip.kernels.frames.peaks import gather_peaks
from swarpclip.kernels.frames.reading import FAILED, read_window
from swarpclip.kernels.frames.sky import measure_meshes

ASIDE = 16  # Pixels from a row's highest to where its surroundings are taken.
# In a frame of many large meshes, every fifth row gives the variance level; an even stride could alias a pattern.
_VARIANCE_ROWS, _MANY_ROWS, _LARGE = 5, 12, 64


@inline
def _highest(row: Image, width: int) -> int:
    """The first column with the greatest value."""
    tops = splat(np.float32(-np.inf))
    for x in range(0, width, LANES):
        tops = maximum(where(ramp() < width - x, load(row, x), -np.inf), tops)
    top, x = lane(tops, 0), 0
    for index in range(1, LANES):
        top = max(top, lane(tops, index))
    while x + LANES < width and not bits(load(row, x) == top):
        x += LANES
    while x + 1 < width and row[x] != top:
        x += 1
    return x


@inline
def _note_tops(image: Image, weight: Image, width: int, tops: Image) -> None:
    """For each row, the values and the weights at its highest pixel, on both sides, and ASIDE away; 0 near an edge."""
    for y in range(image.shape[0]):
        x = _highest(image[y], width)
        for index, step in enumerate((0, -1, 1, -ASIDE, ASIDE)):
            if ASIDE <= x < width - ASIDE:
                tops[y, 0, index], tops[y, 1, index] = image[y, x + step], weight[y, x + step]


@inline
def _invert(weight: Image, step: int, sample: Image, variance: Image) -> None:
    stride = weight.shape[1]
    for y in range(sample.shape[0]):
        for x in range(0, stride, LANES):
            value = load(weight, (step // 2 + y * step) * stride + x)
            store(sample, y * stride + x, value)
            store(variance, y * stride + x, 1 / value)


@kernel
def survey_band(
    image: Image,
    weight: Image,
    layout: tuple[int, int, int, int, int],
    samples: Image,
    values: Image,
    counts: Integers,
    sums: Integers,
    meshes: Doubles,
    tops: Image,
) -> None:
    """`layout` is the frame's width and height, a mesh's, and the band's first row.

    meshes[row, 0] gets what `measure_meshes` gives for the pixels. With a weight map, `tops` has a row for each of the
    frame's, and meshes[row, 1] gets the same for the variances. `samples` has room for two rows of meshes.
    """
    (width, height, mesh_width, mesh_height, first), stride = layout, image.shape[1]
    if tops.size:
        _note_tops(image, weight, width, tops[first:])
    for top in range(0, image.shape[0], mesh_height):
        rows, found = min(mesh_height, image.shape[0] - top), meshes[(first + top) // mesh_height]
        pixels, weights = shaped(image, top * stride, (rows, stride)), shaped(weight, top * stride, (rows, stride))
        measure_meshes(pixels, weights, (width, mesh_width), values, counts, sums, found[0])
        step = _VARIANCE_ROWS if rows >= _LARGE and height >= _MANY_ROWS * mesh_height else 1
        while tops.size:
            shape = (rows - step // 2 + step - 1) // step, stride
            sample, variance = shaped(samples, 0, shape), shaped(samples, shape[0] * stride + LANES, shape)
            _invert(weights, step, sample, variance)
            measure_meshes(variance, sample, (width, mesh_width), values, counts, sums, found[1])
            enough = True
            for mesh in range(found.shape[1]):
                enough &= found[1, mesh, 0] * 2 * step >= found[0, mesh, 0]
            if enough or step == 1:
                break
            step = 1


@kernel
def survey_frame(
    record: Doubles,
    layout: tuple[int, int, int, int],
    coarse: float,
    work: Array,
    band: Image,
    digest: Integers,
    zeros: Integers,
    samples: Image,
    values: Image,
    counts: Integers,
    sums: Integers,
    meshes: Doubles,
    tops: Image,
    window: Doubles,
    peaks: Doubles,
    state: Doubles,
) -> int:
    """Read each band into `band`, survey it, and gather its `peaks` unless those are empty. `zeros` has one count.

    Returns the first row not done. It stops at a band that cannot be read, and at one with a mesh where more than the
    share `coarse` of the pixels are equal.
    """
    (width, height, mesh_width, mesh_height), (_, most, stride) = layout, band.shape
    for top in range(0, height, most):
        shape = min(most, height - top), stride
        image, weight = shaped(band, 0, shape), shaped(band, most * stride, shape)
        found = read_window(record, (0, top, width), work, image, weight, digest[top:])
        if found == FAILED:
            return top
        survey_band(
            image, weight, (width, height, mesh_width, mesh_height, top), samples, values, counts, sums, meshes, tops
        )
        for row in range(top // mesh_height, (top + shape[0] - 1) // mesh_height + 1):
            for mesh in range(meshes.shape[2]):
                if meshes[row, 0, mesh, 3] > coarse:
                    return top
        if peaks.size:
            gather_peaks(
                image, weight, (width, top, mesh_width, mesh_height), meshes[top // mesh_height :], window, peaks, state
            )
        zeros[0] += found
    return height
