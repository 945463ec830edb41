"""Reading and rendering PSFEx models, against GalSim, against PSFEx itself, and on damaged files."""

import subprocess
from pathlib import Path

import galsim
import galsim.des
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from support import program, real_data
from support.psfs import chip, drawn, gaussian, star_frame, star_grid, write_model
from swarpclip.errors import SwarpClipError
from swarpclip.formats.psfex import read_models
from swarpclip.jobs.psftest.run import psfhomtest
from swarpclip.psf.model import exponents, render

PIXELS = np.arange(-10, 11.0)


def stamp(model, x, y, phase=(0.0, 0.0)):
    image = render(model.image(model.scaled(x, y)), model.sampling, PIXELS - phase[0], PIXELS - phase[1])
    return image / image.sum()


def assert_like_galsim(path, x, y):
    profile = galsim.des.DES_PSFEx(str(path)).getPSF(galsim.PositionD(x, y))
    theirs = profile.drawImage(nx=21, ny=21, scale=1.0, method="no_pixel", offset=(0.3, -0.45)).array
    (model,) = read_models(str(path))
    assert np.abs(stamp(model, x, y, (0.3, -0.45)) - theirs / theirs.sum()).max() < 1e-3 * theirs.max()


@pytest.mark.parametrize("sampling", [0.5, 0.79, 1.0, 1.3])
def test_rendering_agrees_with_galsim(sampling):
    base = gaussian(4.0, 45, sampling)
    planes = [base, *(0.2 * np.roll(base, (k % 3 - 1, k // 3 - 1), (0, 1)) for k in range(9))]
    assert_like_galsim(write_model("a.psf", chip(planes, sampling, degree=3)), 130.0, 880.0)


@pytest.mark.parametrize("name", ["DECam_00154912_12_psfcat", "c4d_140818_002108_ooi_z_v1.ext27", "test_ztf_image"])
def test_real_models_agree_with_galsim(name):
    assert_like_galsim(real_data(f"psfex-models/misc/{name}.psf"), 300.0, 700.0)


def test_order_of_the_terms():
    assert exponents((0, 0), (2,), 99) == [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)]
    assert exponents((0, 1), (2, 1), 99) == [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)]
    assert len(exponents((0, 0, 1), (3, 2), 99)) == 10 * 3


@pytest.mark.slow
def test_model_fitted_by_psfex_gives_back_the_true_psf():
    """With y named first, in two groups and of even size, none of which GalSim reads."""

    def truth(x, y):
        return galsim.Gaussian(fwhm=3.8 + y / 500).shear(g1=x / 2500, g2=0.05)

    stars = star_grid(400, 32)
    frame = star_frame(truth, stars, np.full(len(stars), 2e4), 400, seed=1)
    frame.writeto("a.fits")
    Path("a.param").write_text(
        "VIGNET(31,31)\nX_IMAGE\nY_IMAGE\nFLUX_RADIUS\nFLUX_APER(1)\nFLUXERR_APER(1)\nELONGATION\nFLAGS\nSNR_WIN\n"
    )
    extract = "a.fits -CATALOG_NAME a.cat -CATALOG_TYPE FITS_LDAC -PARAMETERS_NAME a.param -FILTER N -DETECT_THRESH 9"
    fit = "a.cat -PSFVAR_KEYS Y_IMAGE,X_IMAGE -PSFVAR_GROUPS 1,2 -PSFVAR_DEGREES 2,1 -PSF_SIZE 36 -PSF_SAMPLING 0.7"
    quiet = "-SAMPLE_VARIABILITY 0.5 -CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE -NTHREADS 1"
    subprocess.run([program("source-extractor"), *extract.split(), "-PHOT_APERTURES", "20"], check=True)
    subprocess.run([program("psfex"), *fit.split(), *quiet.split()], check=True)
    (model,) = read_models("a.psf")
    for x, y in [(-140, 120), (130, -130)]:
        expected = drawn(truth(x, y), 21)
        found = stamp(model, frame.header["CRPIX1"] + x, frame.header["CRPIX2"] + y)
        assert np.abs(found - expected).max() < 0.02 * expected.max()


def test_reduced_header_reads_like_the_full_one():
    planes = [gaussian(width) for width in (3, 4, 5)]
    left_out = dict.fromkeys(["POLNAXIS", "POLNGRP", "POLGRP1", "POLGRP2", "ACCEPTED", "PSFAXIS1", "PSFAXIS2"])
    (full,) = read_models(write_model("full.psf", chip(planes, degree=1)))
    (reduced,) = read_models(write_model("reduced.psf", chip(planes, degree=1, **left_out)))
    assert np.array_equal(stamp(full, 100, 800), stamp(reduced, 100, 800))


def test_chip_without_stars_has_no_model():
    path = write_model("a.psf", chip(np.zeros((25, 25)), 0.0, ACCEPTED=0), chip(gaussian(4)))
    assert [model is None for model in read_models(path)] == [True, False]
    assert read_models("a.psf[1]") == [None]


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ({"PSF_SAMP": None}, "PSF_SAMP is missing"),
        ({"PSF_SAMP": -1.0}, "PSF_SAMP is -1"),
        ({"POLDEG1": 2}, "do not fit the 3 images"),
        ({"POLDEG1": 2_000_000_000}, "do not fit the 3 images"),
        ({"POLSCAL2": None}, "POLSCAL2 is missing"),
        ({"POLZERO1": "left"}, "POLZERO1 should be a number"),
    ],
)
def test_damaged_header_names_the_chip_and_the_card(cards, words):
    path = write_model("a.psf", chip(gaussian(4)), chip([gaussian(4)] * 3, degree=1, **cards))
    with pytest.raises(SwarpClipError, match=rf"^a\.psf\[2\]: .*{words}"):
        read_models(path)


VALUES = st.one_of(
    st.integers(-3, 40).map(str),
    st.sampled_from(["", "T", "1E300", "-1E-300", "0.011", "99.", "NAN", "9" * 19, "'X'", "'(0,0)'", "'9J'", "'"]),
)


@settings(max_examples=250)
@given(st.lists(st.tuples(st.integers(0, 31), VALUES), max_size=3), st.binary(max_size=6), st.integers(1, 9000))
def test_any_damage_gives_a_verdict_or_a_clear_error(edits, junk, place):
    if not Path("good.psf").exists():
        write_model("good.psf", chip([gaussian(3, 11), gaussian(4, 11) / 9, gaussian(2, 11) / 9], degree=1))
    data = bytearray(Path("good.psf").read_bytes())
    for card, value in edits:
        start = 2880 + 80 * card + 10
        data[start : start + 70] = value.rjust(20).ljust(70).encode()
    data[place : place + len(junk)] = junk
    Path("bad.psf").write_bytes(data if junk or edits else data[:place])
    try:
        (model,) = read_models("bad.psf")
        if model is not None and place % 8 == 0:
            assert len(psfhomtest(["good.psf", "bad.psf"], flux=10).curve) == 11
        assert model is None or np.isfinite(model.image((0.5, -0.5))).all()
    except SwarpClipError as error:
        message = str(error)
        assert "bad.psf" in message
        assert "\n" not in message


def test_other_tables_are_no_model():
    fits.BinTableHDU.from_columns([fits.Column("X", "E", array=[1.0])]).writeto("a.psf")
    with pytest.raises(SwarpClipError, match=r"a\.psf: not a PSFEx model"):
        read_models("a.psf")
