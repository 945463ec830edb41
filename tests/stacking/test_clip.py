"""The clipping kernel, through the public `clip`, against the paper's equations written out."""

import itertools

import numpy as np
import pytest
from astropy import units
from astropy.nddata import CCDData
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st

from swarpclip import SwarpClipError, clip
from swarpclip.stacking.combine import sorting_network


def significances(values, sigma, gain, ampfrac):
    """For the frames that have data at one pixel."""
    median = np.median(values)
    variance = sigma**2 + abs(median) / np.where(gain > 0, gain, np.inf)
    if len(values) == 2:
        return np.sign(values - median) * max(np.ptp(values) - ampfrac * abs(median), 0) / np.sqrt(variance.sum())
    return np.sign(values - median) * np.maximum(np.abs(values - median) - ampfrac * abs(median), 0) / np.sqrt(variance)


@given(st.integers(1, 40), st.integers(1, 300), st.floats(0, 5), st.floats(0, 1), st.integers(0, 99))
def test_clip_follows_the_equations(frames, pixels, nsigma, ampfrac, seed):
    rng = np.random.default_rng(seed)
    sigma, gain = rng.uniform(0.5, 2, (frames, pixels)), rng.choice([0, 0.5, 3], frames)
    values = rng.standard_t(2, sigma.shape) * sigma + rng.choice([0, 20, -20], pixels)
    values[rng.random(sigma.shape) < rng.random(pixels)] = np.nan
    found = clip(values, sigma, gain=gain, nsigma=nsigma, ampfrac=ampfrac)
    for pixel in rng.integers(pixels, size=12):
        present = np.isfinite(values[:, pixel])
        f, s = values[present, pixel], sigma[present, pixel]
        if present.any():
            assert found.median[pixel] == pytest.approx(np.median(f), abs=1e-4)
            expected = significances(f, s, gain[present], ampfrac)
            np.testing.assert_allclose(found.significance[present, pixel], expected, atol=1e-4, rtol=1e-4)
        weights = ~found.rejected[present, pixel] / s**2
        assert found.weight[pixel] == pytest.approx(weights.sum(), rel=1e-5)
        assert found.image[pixel] * weights.sum() == pytest.approx((weights * f).sum(), abs=1e-3, rel=1e-5)
    assert not found.significance[np.isnan(values)].any()


def test_a_value_on_the_limit_is_kept_and_four_frames_can_all_go():
    assert clip([[0.0], [0.0], [4.0]], 1, ampfrac=0).image == pytest.approx(4 / 3)
    found = clip([[-9.0], [-9.0], [9.0], [9.0]], 1)
    assert (found.rejected.all(), found.image[0], found.weight[0]) == (True, 0, 0)


def test_masked_arrays_lists_and_one_sigma_per_frame():
    images = [np.ma.masked_equal(np.full((3, 3), value), 7) for value in (1, 7, 3)]
    assert clip(images, [1, 1, 0.5]).image == pytest.approx(np.full((3, 3), 13 / 5))


@pytest.mark.parametrize("arguments", [([1, 2], 1), ([[1, 2], [3]], 1), (np.ones((2, 3, 3)), [1, 2, 3]), ("abc", 1)])
def test_bad_shapes_are_errors(arguments):
    with pytest.raises(SwarpClipError):
        clip(*arguments)


@pytest.mark.parametrize("count", range(1, 14))
def test_the_network_sorts_every_sequence_of_bits(count):
    rows = np.array(list(itertools.product((0, 1), repeat=count))).T
    for low, high in sorting_network(count):
        rows[[low, high]] = np.sort(rows[[low, high]], axis=0)
    assert (np.diff(rows, axis=0) >= 0).all()


def test_quantities_are_converted_to_the_unit_of_the_first_image():
    images = np.random.default_rng(0).normal(10, 2, (5, 6, 7))
    images[3, 4, 6] += 50
    hidden = images == images[1, 2, 3]
    expected = clip(np.ma.array(images, mask=hidden), 2.0, gain=3.0)
    assert expected.rejected[3, 4, 6]
    frames = [CCDData(image * 1000**n, unit=units.Jy / 1000**n, mask=hidden[n]) for n, image in enumerate(images)]
    for stack in (frames, Masked(images * units.Jy, hidden)):
        found = clip(stack, 2000 * units.mJy, gain=0.003 * units.electron / units.mJy)
        assert found.unit == units.Jy
        for name in ("image", "weight", "significance"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"sigma": None}, "sigma must be numbers"),
        ({"sigma": [1, None, 1]}, "sigma must be numbers"),
        ({"images": np.ones((3, 4)) * 1j}, "images must be numbers"),
        ({"gain": None}, "gain must be numbers"),
        ({"nsigma": None}, "nsigma and ampfrac must be numbers"),
        ({"sigma": 1 * units.mJy}, "the images have no unit"),
        ({"images": np.ones((3, 4)) * units.Jy, "sigma": 1 * units.m}, "no multiple of Jy"),
        ({"images": np.ones((3, 4)) * units.Jy, "sigma": 20 * units.ABmag}, "no multiple of Jy"),
        ({"images": [np.ones(4) * units.Jy, np.ones(4)]}, "some have none"),
    ],
)
def test_what_has_no_meaning_is_refused(changed, message):
    with pytest.raises(SwarpClipError, match=message):
        clip(**{"images": np.ones((3, 4)), "sigma": 1.0} | changed)
