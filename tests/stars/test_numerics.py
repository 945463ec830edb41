"""The searches and interpolations behind the star measurers, against SciPy and slow, obvious versions."""

import numpy as np
import pytest
from scipy import ndimage, sparse, special
from scipy.spatial import KDTree

from swarpclip.psf import criteria, splines
from swarpclip.psf.model import interpolator, sinc_interpolator
from swarpclip.psf.moffat import Moffat
from swarpclip.stars import blobs, neighbours
from swarpclip.stars.finding import find_peaks
from swarpclip.stars.identifying import identify, joined


def strewn(count, axes=2, seed=0):
    """A field, a dense clump, and a point far from both."""
    points = np.random.default_rng(seed).normal(size=(count, axes))
    points[::3] *= 0.01
    points[1] = 1e9
    return points


@pytest.mark.parametrize(("count", "axes"), [(2, 2), (1800, 2), (400, 5)])
def test_pairs_are_those_of_a_tree(count, axes):
    places, points = strewn(count, axes), strewn(count + 1, axes, seed=1)
    expected, near = KDTree(points).query_ball_point(places, 0.3), neighbours.within(places, points, 0.3)
    flat = np.concatenate([place * len(points) + np.array(own, int) for place, own in enumerate(expected)])
    np.testing.assert_array_equal(np.sort(near.place * len(points) + near.point), np.sort(flat))
    assert neighbours.count_within(places, points, 0.3).tolist() == list(map(len, expected))


@pytest.mark.parametrize(("count", "radius"), [(3, np.inf), (200, np.inf), (200, 0.3)])
def test_nearest_points_are_those_of_a_tree(count, radius):
    places, points = strewn(50), strewn(count, seed=1)
    distances, indices = neighbours.nearest(places, points, 6, radius)
    np.testing.assert_allclose(distances, KDTree(points).query(places, 6, distance_upper_bound=radius)[0])
    apart = np.linalg.norm(points[indices] - places[:, None], axis=2)
    np.testing.assert_allclose(distances, np.where(indices < 0, np.inf, apart))


def test_each_source_takes_the_label_of_the_first_free_one_near_it():
    points = np.random.default_rng(0).uniform(size=(3000, 2))
    labels = np.full(len(points), -1)
    for index, near in enumerate(KDTree(points).query_ball_point(points, 0.02)):
        if labels[index] < 0:
            labels[[other for other in near if labels[other] < 0]] = index
    np.testing.assert_array_equal(np.concatenate(identify(np.split(points, 3), 0.02)), labels)


def test_chains_of_pairs_are_connected_components():
    pairs = np.random.default_rng(0).integers(500, size=(2, 300))
    graph = sparse.coo_array((np.ones(300), tuple(pairs)), shape=(500, 500))
    found = np.unique(joined(500, pairs), return_inverse=True)[1]
    np.testing.assert_array_equal(found, sparse.csgraph.connected_components(graph, directed=False)[1])


def test_splines_are_those_of_scipy_and_stop_at_bad_pixels():
    rng = np.random.default_rng(0)
    squares, shifts, (dx, dy) = (
        rng.normal(size=(3, 21, 21)),
        rng.uniform(-0.5, 0.5, (2, 3)),
        rng.uniform(-6, 6, (2, 99)),
    )
    squares[1, 9:12, 8] = np.nan
    for square, (x, y), found in zip(squares, shifts.T, splines.sampled(squares, shifts, dx, dy), strict=True):
        where = [10 + y + dy, 10 + x + dx]
        expected = ndimage.map_coordinates(np.nan_to_num(square), where, order=5)
        expected[ndimage.map_coordinates(np.isnan(square) * 1.0, where, order=1) > 0] = np.nan
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_sinc_matrices_follow_their_formulas():
    offsets = np.append(np.random.default_rng(0).uniform(-20, 20, 40), [0, 3, -1e-15, 1e-15, 2 - 1e-9, 0.5])
    distance = np.arange(-50, 51) - offsets[:, None]
    lanczos = np.sinc(distance / 3) * (np.abs(distance) < 3)
    kaiser = np.exp(9 * np.sqrt(np.maximum(1 - (distance / 8) ** 2, 0))) * (np.abs(distance) < 8)
    for function, taper in ((interpolator, lanczos), (sinc_interpolator, kaiser)):
        weights = np.sinc(distance) * taper
        expected = (weights / weights.sum(axis=1, keepdims=True))[:, 40:61]
        np.testing.assert_allclose(function(21, 1.0, offsets), expected, atol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 40, 800])
def test_tabulated_chances_are_those_of_scipy(count):
    means, margins = np.linspace(0, 2 * count + 9, 500), np.linspace(-9, 9, 500)
    np.testing.assert_allclose(criteria._poisson_tail(count, means), special.gammainc(count, means), atol=5e-4)
    np.testing.assert_allclose(criteria._normal(margins), special.ndtr(margins), atol=2e-4)


@pytest.mark.parametrize("tail", [0.02, 0.4])
def test_the_slopes_of_a_moffat_profile_are_its_differences(tail):
    shape, dx, dy = np.array([-0.2, 0.1, -0.2, tail]), np.arange(-4, 5.0)[None, None] + 0.3, np.arange(-4, 5.0)[:, None]
    slopes = Moffat(shape).with_slopes(dx, dy)[0]
    for slope, nudge in zip(slopes[1:], 0.005 * np.eye(6), strict=True):
        ahead, behind = (Moffat(shape + n[2:]).at(dx - n[0], dy - n[1])[0] for n in (nudge, -nudge))
        np.testing.assert_allclose(slope, (ahead - behind) / 0.01, atol=1e-4)


def test_all_peaks_are_found_however_many_there_are():
    image = np.random.default_rng(0).uniform(10, 20, (37, 45)).astype("f4")
    x, y = find_peaks(image, 1.0)
    assert len(x) > image.size // 64
    assert set(zip(y, x, strict=True)) == set(zip(*np.nonzero(image == ndimage.maximum_filter(image, 5)), strict=True))


def test_a_level_is_searched_as_if_it_were_smoothed_whole():
    image = np.random.default_rng(0).normal(size=(43, 37)).astype("f4")
    image[20, 5] = np.nan
    taps = np.array([1, 4, 6, 4, 1]) / 16
    smooth = ndimage.convolve1d(
        ndimage.convolve1d(np.nan_to_num(image), taps, 0, mode="nearest"), taps, mode="constant"
    )
    found, halved = blobs._search(image, 0.01)
    np.testing.assert_allclose(halved, smooth[::2, ::2], atol=1e-6)
    y, x = np.indices(image.shape)
    np.testing.assert_allclose(blobs._smoothed(image, x, y), smooth, atol=1e-6)
    ring = np.array([smooth[(y + dy).clip(0, 42), (x + dx).clip(0, 36)] for dx, dy in blobs._RING.T])
    contrast = smooth - (ring[:4] + ring[4:]).max(axis=0) / 2
    tops = (smooth == ndimage.maximum_filter(smooth, 3, mode="constant", cval=9)) & (smooth > 0.005) & (contrast > 0.01)
    np.testing.assert_allclose(found[:, 2], -np.sort(-contrast[tops]), atol=1e-6)
