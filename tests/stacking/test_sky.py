"""The sky kernels against slow versions; the recipe as a whole is compared with SWarp elsewhere."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.interpolate import CubicSpline

from swarpclip.arrays import Box
from swarpclip.stacking import sky


def clipped_mode(values):
    kept = values
    for _ in range(30):
        kept = values[np.abs(values - np.median(kept)) < 3 * kept.std()]
    return 2.5 * np.median(kept) - 1.5 * kept.mean(), kept.std()


@pytest.mark.parametrize(("level", "sigma", "stars"), [(1000, 10, 1e2), (0, 1e-20, 1e2), (3e4, 1, 1e2), (0, 1, 1e7)])
def test_meshes_give_the_clipped_mode(level, sigma, stars):
    rng = np.random.default_rng(0)
    image = rng.normal(size=(128, 304)) + stars * rng.random((128, 304)) ** 8 * (rng.random((128, 304)) < 0.05)
    image = (level + sigma * image).astype("f4")
    weight = (rng.random(image.shape) > 0.1).astype("f4")
    found = sky.measure_row(*(np.pad(array, ((0, 1), (0, 0)))[:-1] for array in (image, weight)), 301, 101)
    for mesh, (count, *measured, _) in enumerate(found):
        columns = np.s_[:, 101 * mesh : min(101 * mesh + 101, 301)]
        values = image[columns][weight[columns] > 0].astype(float)
        assert count == len(values)
        np.testing.assert_allclose(measured, clipped_mode(values), atol=0.02 * sigma, rtol=0)


def test_three_nodes_give_a_natural_spline():
    nodes = np.random.default_rng(0).normal(size=(3, 3))
    box = Box(5, 3, 53, 60)
    image = np.zeros(box.shape, "f4")
    sky.surface_through(nodes, (18, 20)).subtract_from(image, box)
    rows = CubicSpline(range(3), nodes, bc_type="natural")(np.arange(3, 60) / 20 - 0.5)
    expected = CubicSpline(range(3), rows, axis=1, bc_type="natural")((np.arange(5, 53) + 0.5) / 18 - 0.5)
    np.testing.assert_allclose(-image, expected, atol=2e-6)


def test_the_filter_leaves_corners_alone():
    maps = np.random.default_rng(0).normal(size=(2, 7, 8))
    filtered = sky.median_filter(maps, 3, 0)
    np.testing.assert_array_equal(filtered[1, 1:-1, 1:-1], ndimage.median_filter(maps[1], 3)[1:-1, 1:-1])
    ties = np.random.default_rng(0).integers(0, 5, (1, 20, 23)).astype(float)
    wide = sky.median_filter(ties, 7, 0)[0]
    np.testing.assert_array_equal(wide[3:-3, 3:-3], ndimage.median_filter(ties[0], 7)[3:-3, 3:-3])
    np.testing.assert_array_equal(filtered[0, 0, 1:-1], ndimage.median_filter(maps[0, 0], 3)[1:-1])
    assert filtered[0, 0, 0] == maps[0, 0, 0]


def test_gaps_take_the_mean_of_the_nearest_meshes():
    maps = np.array([[[1.0, 0, 0, 0, 5]]])
    assert sky.fill_gaps(maps, maps[0] > 0).tolist() == [[[1, 1, 3, 5, 5]]]
