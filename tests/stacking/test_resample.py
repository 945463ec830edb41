"""The vector kernels against the definition, one pixel at a time."""

import numpy as np
import pytest

from support.frames import tan_header
from swarpclip.arrays import Box
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.lattice import Exact
from swarpclip.jit.lanes import whole_lanes
from swarpclip.stacking import resample as resampling
from swarpclip.stacking.resample import Filter, Resampling, resample

SHAPE, TILE = (33, 45), Box(0, 0, 56, 40)


def coefficients(position, taps):
    if taps == 1:
        return np.array([round(position)]), np.ones(1)
    pixels = np.arange(1 - taps // 2, taps // 2 + 1) + int(np.floor(position))
    u = position - pixels
    kernel = 1 - np.abs(u) if taps == 2 else np.sinc(u) * np.sinc(u / (taps // 2))
    return pixels, kernel / kernel.sum()


def slowly(image, weight, x, y, taps):
    (columns, across), (rows, down) = coefficients(x, taps[0]), coefficients(y, taps[1])
    if min(columns[0], rows[0]) < 0 or columns[-1] >= SHAPE[1] or rows[-1] >= SHAPE[0]:
        return 0, 0
    least = weight[np.ix_(rows, columns)].min()
    return (down @ image[np.ix_(rows, columns)] @ across if least else 0), least


@pytest.mark.parametrize("taps", [(1, 1), (2, 2), (4, 4), (6, 6), (8, 8), (8, 2)])
@pytest.mark.parametrize(("angle", "largest_window"), [(0.3, 1 << 20), (35, 1 << 20), (181, 300)])
def test_values_and_weights_follow_the_definition(taps, angle, largest_window, monkeypatch):
    monkeypatch.setattr(resampling, "LARGEST_WINDOW", largest_window)
    rng = np.random.default_rng(1)
    image = rng.normal(size=SHAPE)
    weight = rng.uniform(1, 2, SHAPE) * (rng.random(SHAPE) > 0.004)

    def read(box):
        padding = (0, 0), (0, whole_lanes(box.width) - box.width)
        parts = (np.pad(a[box.within(Box.of_shape(SHAPE))], padding, constant_values=np.nan) for a in (image, weight))
        return *(np.append(part, np.zeros(64)).astype("f4")[: part.size].reshape(part.shape) for part in parts), box

    headers = tan_header(TILE.shape), tan_header(SHAPE, angle=angle, shift=(0.31, 0.17))
    mapping = Exact(*(read_astrometry(dict(header)) for header in headers))
    found = np.full((2, *TILE.shape), np.nan, "f4")
    assert resample(Resampling(mapping, SHAPE, Filter(taps)), read, TILE, TILE, *found)
    positions = mapping.at(*np.indices(TILE.shape, float)[::-1]).reshape(2, -1).T
    expected = np.array([slowly(image, weight, x, y, taps) for x, y in positions]).T
    np.testing.assert_allclose(found.reshape(2, -1), expected, atol=1e-5)
