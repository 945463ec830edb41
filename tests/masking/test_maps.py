"""The kernels behind the detectors, against SciPy and slow, obvious versions."""

import numpy as np
import pytest
from scipy import ndimage

from support.frames import add_tpv, tan_header, wcs_of
from swarpclip.arrays import Box
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.lattice import Exact
from swarpclip.kernels.combining.binning import BLANK, DEPTH, LEVEL, PEAK, SPREAD
from swarpclip.masking import lines
from swarpclip.masking.canvas import Kind, blank_canvas, label, paint_discs, touched
from swarpclip.masking.maps import gaussian, smooth, turned, widen
from swarpclip.masking.residuals import bin_layers, decode
from swarpclip.masking.warp import make_warp
from swarpclip.stacking.combine import ClipRule, clipped_mean


@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (9, 13), (45, 33), (64, 64)])
def test_smoothing_and_widening_match_scipy(shape):
    image, taps = np.random.default_rng(0).normal(size=shape).astype("f4"), gaussian(2.5)
    expected = ndimage.convolve(image, np.outer(taps, taps), mode="constant")
    np.testing.assert_allclose(smooth(image, taps), expected, atol=1e-6)
    for reach in (1, 2, 5):
        assert np.array_equal(widen(image, reach), ndimage.maximum_filter(image, 2 * reach + 1, mode="nearest"))
        assert np.array_equal(widen(image > -2, reach, least=True), ndimage.minimum_filter(image > -2, 2 * reach + 1))
    assert np.array_equal(turned(image), image.T)


@pytest.mark.parametrize("width", [1, 2, 3, 75])
def test_labels_match_scipy(width):
    kinds = np.random.default_rng(0).choice(np.int8([0, 1, -1]), (60, width))
    expected, found = ndimage.label(kinds == 1, np.ones((3, 3))), label(kinds == 1)
    assert found[1] == expected[1]
    assert np.array_equal(found[0], expected[0])
    assert label(kinds)[1] == expected[1] + ndimage.label(kinds == -1, np.ones((3, 3)))[1]


def test_discs_and_the_reach_of_interpolation():
    canvas, (y, x) = blank_canvas((40, 50)), np.indices((40, 50))
    paint_discs(canvas, np.array([[20.3, -1, np.nan], [15.8, 39, 5]]), 4.5, Kind.TRACK)
    assert np.array_equal(canvas > 0, (np.hypot(x - 20.3, y - 15.8) <= 4.5) | (np.hypot(x + 1, y - 39) <= 4.5))
    points = np.random.default_rng(0).uniform(3, 36, (2, 500))
    expected = [canvas[(abs(x - a) < 3) & (abs(y - b) < 3)].any() for a, b in points.T]
    assert touched(canvas, points, 6).tolist() == expected


def test_outliers_go_back_through_the_distortion():
    shape = 900, 700
    frame, grid = add_tpv(tan_header(shape, angle=33), shape, 0.03), tan_header((700, 700), scale=1.3e-4)
    exact = Exact(read_astrometry(dict(grid)), read_astrometry(dict(frame)))
    warp, true = make_warp(exact, Box(0, 0, 700, 700), shape), np.random.default_rng(0).uniform(0, 699, (2, 300))
    found = warp.at(*wcs_of(grid).world_to_pixel(wcs_of(frame).pixel_to_world(*true)))
    assert warp.mapping is not exact
    assert np.abs(found - true).max() < 0.01
    assert warp.scale == pytest.approx(1.8, rel=0.01)


@pytest.mark.parametrize("slope", [-0.9, -0.3, 0.0, 0.5, 1.0])
def test_a_line_far_below_the_noise_is_found_with_its_ends(slope):
    (y, x), offset = np.indices((700, 600)), 300 - 350 * slope
    image = np.random.default_rng(1).normal(size=y.shape)
    image = (image + 0.9 * np.exp(-((x - offset - slope * y) ** 2) / 2) * (y > 150) * (y < 550)).astype("f4")
    line = lines.fit(image, np.ones_like(image), max(lines.candidates(image), key=lambda each: each[0])[1])
    assert line.sign == 1
    assert abs(line.offset + line.slope * 350 - 300) < 0.3
    assert abs(line.slope - slope) < 0.004
    assert max(abs(line.first - 150), abs(line.end - 550)) < 15


def binned(values, weights):
    gains = np.zeros(len(values), "f4")
    values = np.where(weights > 0, values, 0).astype("f4")
    return bin_layers(values, weights, gains, clipped_mean(values, weights, gains, ClipRule(4, 0.3, 4)), 38)


def test_binned_maps_follow_their_definition():
    rng = np.random.default_rng(0)
    weights = (rng.uniform(0.5, 2, (5, 1, 1)) * (rng.random((5, 22, 40)) > 0.1)).astype("f4")
    weights[0, :4, :4] = 0
    values = (rng.normal(0, 0.3, weights.shape) + rng.uniform(0, 50, (22, 40))).astype("f4")
    found = binned(values, weights)
    present = np.where(weights > 0, values, np.nan)
    median = np.nanmedian(present, axis=0)
    assert found.codes[0, 0, 0] == BLANK
    for row, column in ((1, 2), (3, 8), (5, 0)):
        cut = np.s_[..., 4 * row : 4 * row + 4, 4 * column : 4 * column + 4]
        totals = weights[cut].sum(axis=(1, 2))
        means = (weights * (values - median))[cut].sum(axis=(1, 2)) / totals
        others = totals.sum() - totals
        expected = (means - ((means * totals).sum() - means * totals) / others) / np.sqrt(1 / totals + 1 / others)
        np.testing.assert_allclose(decode(found.codes[:, row, column]), expected, atol=0.07)
        second = np.sort(np.nan_to_num(np.abs(present - median)), axis=0)[-2][cut].max()
        expected = median[cut].mean(), median[cut].max(), second, 5
        np.testing.assert_allclose(found.scene[[LEVEL, PEAK, SPREAD, DEPTH], row, column], expected, rtol=1e-4)


@pytest.mark.parametrize("level", [-300.0, 5.0, 3000.0])
def test_a_bright_artifact_leaves_no_echo_in_the_other_frames(level):
    values = np.random.default_rng(0).normal(size=(3, 64, 40))
    values[0] += level
    residuals = decode(binned(values, np.ones(values.shape, "f4")).codes).mean(axis=(1, 2))
    assert residuals[0] == pytest.approx(4 * level / np.sqrt(1.5), rel=0.07)
    assert np.abs(residuals[1:]).max() < 0.25
