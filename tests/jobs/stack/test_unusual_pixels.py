"""Images that are not noisy sky: models, coverage maps, bit masks, coarse counts and wild values."""

import numpy as np
import pytest
from astropy.io import fits

from support.frames import tan_header, write_noise
from support.swarp import ours

SHAPE = (200, 260)


def write(name, image, dtype="f4", **cards):
    fits.writeto(name, np.asarray(image).astype(dtype), tan_header(SHAPE, **cards), overwrite=True)


@pytest.mark.parametrize("wild", [-1e30, 1e20, -3e38, 1e9])
@pytest.mark.parametrize("where", [(0, 0), (90, 100)])
def test_one_wild_pixel_leaves_the_sky_alone(wild, where):
    image = write_noise("a.fits", SHAPE)
    image[where] = wild
    write("a.fits", image)
    stack = ours("a.fits -RESAMPLE N")
    assert abs(np.median(stack.image[:100, :100])) < 0.3
    assert stack.weight.max() == pytest.approx(1 / 25, rel=0.06)
    assert stack.weight[where] == 0 or wild != -1e30


@pytest.mark.parametrize(("kind", "wild"), [("MAP_WEIGHT", 1e-20), ("MAP_VARIANCE", 1e20)])
def test_wild_map_values_leave_the_weight_scale_alone(kind, wild):
    write_noise("a.fits", SHAPE)
    write("a.weight.fits", np.where(np.random.default_rng(0).random(SHAPE) < 0.001, wild, 1))
    assert ours("a.fits -WEIGHT_TYPE", kind).weight.max() == pytest.approx(1 / 25, rel=0.06)


@pytest.mark.parametrize("sigma", [1, 2, 3, 4.5, 6, 9])
@pytest.mark.parametrize("options", ["", "-SUBTRACT_BACK N", "-COMBINE_TYPE SUM -BACK_SIZE 32"])
def test_a_star_without_noise_keeps_its_flux(sigma, options):
    y, x = np.indices(SHAPE)
    write("a.fits", 1e5 / (2 * np.pi * sigma**2) * np.exp(-((x - 120.3) ** 2 + (y - 99.6) ** 2) / (2 * sigma**2)))
    stack = ours("a.fits", options)
    assert (stack.weight > 0).sum() == pytest.approx(195 * 255, rel=0.01)
    assert stack.image.sum(dtype=float) == pytest.approx(1e5, rel=0.005)


@pytest.mark.parametrize("sigma", [0.7, 1.8, 2.5, 3, 4])
@pytest.mark.parametrize("sky", [1000.3, 1000.5])
def test_sky_of_a_few_whole_counts_is_not_tied_to_them(sky, sigma):
    write("a.fits", np.random.default_rng(0).normal(sky, sigma, SHAPE).round(), "u2")
    assert abs(ours("a.fits -RESAMPLE N").image.mean()) < 0.04 * sigma


def test_constant_coverage_maps_are_summed():
    write("a.fits", np.ones(SHAPE))
    write("b.fits", np.random.default_rng(0).random(SHAPE) < 0.6)
    assert ours(
        "a.fits b.fits -COMBINE_TYPE SUM -SUBTRACT_BACK N -RESAMPLING_TYPE NEAREST"
    ).image.max() == pytest.approx(2)


def test_weight_maps_do_not_hide_flags():
    flags = np.zeros(SHAPE)
    flags[10:15, 10:15] = 4
    write("a.fits", flags, "i4")
    write("a.weight.fits", flags == 0)
    assert ours("a.fits -COMBINE_TYPE OR -WEIGHT_TYPE MAP_WEIGHT").image.sum() == 100


def test_a_suffix_may_choose_an_hdu():
    image = np.random.default_rng(0).normal(0, 5, SHAPE)
    fits.HDUList([fits.PrimaryHDU(image, tan_header(SHAPE)), fits.ImageHDU(np.full(SHAPE, 2.0))]).writeto("a.fits")
    assert ours("a.fits[0] -WEIGHT_TYPE MAP_RMS -WEIGHT_SUFFIX .fits[1]").weight.max() == pytest.approx(0.25)


@pytest.mark.parametrize("cards", [{"PV2_1": 0.0, "PV2_2": 0.0}, {"RADESYS": "FK5 J2000"}, {"D2IMEXT": "N/A"}])
def test_harmless_wcs_cards_move_nothing(cards):
    extension = fits.ImageHDU(np.ones(SHAPE), tan_header(SHAPE, **cards))
    del extension.header["EQUINOX"]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"EQUINOX": 2014.3})), extension]).writeto("a.fits")
    assert ours("a.fits").header["CRVAL1"] == pytest.approx(150, abs=1e-6)
