"""Units, zero points and the cards that a stack takes from its frames."""

import glob
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData

import swarpclip
from support import BIN
from support.frames import SCALE, draw_stars, measure_stars, star_grid, tan_header, write_noise
from swarpclip import SwarpClipError
from swarpclip.formats import units

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

SHAPE = 150, 150
STARS = star_grid(tan_header(SHAPE), SHAPE, spacing=25, margin=25)
FLUXES = np.random.default_rng(0).permutation(np.geomspace(1e4, 3e5, len(STARS)))
COARSE = {"pixelscale_type": "MANUAL", "pixel_scale": 2 * SCALE * 3600, "subtract_back": False}
BEAM = {"BMAJ": [3 * SCALE] * 3, "BMIN": [3 * SCALE] * 3}
PIXEL = math.radians(SCALE) ** 2


def write_stars(sizes, **cards):
    """Frames whose values are `sizes` times those of the truth. Each card has one value for each frame."""
    for n, size in enumerate(sizes):
        header = tan_header(SHAPE, shift=(0.3 * n, -0.4 * n), **{key: values[n] for key, values in cards.items()})
        image = draw_stars(header, SHAPE, STARS, FLUXES, 3.5)
        fits.writeto(f"f{n}.fits", size * (image + np.random.default_rng(n).normal(0, 2, SHAPE)), header)
    return [f"f{n}.fits" for n in range(len(sizes))]


def stacked_size(*arguments, **keywords):
    assert not swarpclip.stack(*arguments, **keywords).warnings
    return np.median(measure_stars("coadd.fits", STARS)[0] / FLUXES)


def level():
    image = fits.getdata("coadd.fits")
    return np.median(image[image != 0])


@pytest.mark.parametrize(
    ("text", "meaning", "per_area"),
    [
        ("ADU", "adu", False), ("COUNTS", "ct", False), ("ELECTRONS/S", "electron/s", False), ("nJy", "nJy", False),
        ("e-/sec", "electron/s", False), ("DN/s", "DN/s", False), ("nanomaggies", "nmgy", False),
        ("Jy/pixel", "Jy/pix", False), ("1e-17 erg/(s cm2)", "1e-17 erg/(s cm2)", False), ("MJY/SR", "MJy/sr", True),
        ("JY/BEAM", "Jy/beam", True), ("mJy beam-1", "mJy/beam", True), ("K km/s", "K km/s", True), ("R", "R", True),
        ("erg/(s cm2 arcsec2)", "erg/(s cm2 arcsec2)", True), ("W m-2 sr**-1", "W/(m2 sr)", True),
    ],
)  # fmt: skip
def test_units_as_they_are_found_in_headers(text, meaning, per_area):
    assert (u.Unit(units.standard(text)), units.is_per_area(units.standard(text))) == (u.Unit(meaning), per_area)


@pytest.mark.parametrize(("unit", "expected"), [("MJy/sr", 100), ("JY/BEAM", 100), ("ELECTRONS", 400), ("counts", 400)])
def test_a_surface_brightness_stays_one_and_ccddata_reads_the_stack(unit, expected):
    write_noise("a.fits", BUNIT=unit)
    assert not swarpclip.stack("a.fits", **COARSE).warnings
    assert level() == pytest.approx(expected, rel=0.01)
    assert CCDData.read("coadd.fits").unit == u.Unit(units.standard(unit))


@pytest.mark.parametrize(("unit", "kind", "expected"), [("MJy/sr", "FIXED", 400), ("Jy/pixel", "NONE", 100)])
def test_an_area_correction_against_the_unit_is_obeyed_with_a_warning(unit, kind, expected):
    write_noise("a.fits", BUNIT=unit)
    (warning,) = swarpclip.stack("a.fits", fscalastro_type=kind, copy_keywords="BUNIT", **COARSE).warnings
    assert f"a.fits: {unit} is" in warning
    assert level() == pytest.approx(expected, rel=0.01)
    assert "BUNIT" not in fits.getheader("coadd.fits")


def test_under_swarps_name_a_unit_changes_nothing():
    write_noise("a.fits", BUNIT="MJy/sr", FILTER="r")
    options = [word for key, value in COARSE.items() for word in (f"-{key.upper()}", str(value))]
    os.symlink(BIN / "swarp-clip", "swarp")
    assert (
        b"surface brightness" in subprocess.run(["./swarp", "a.fits", *options], capture_output=True, check=True).stderr
    )
    assert level() == pytest.approx(400, rel=0.01)
    assert not {"BUNIT", "FILTER"} & set(fits.getheader("coadd.fits"))


@pytest.mark.parametrize(
    ("names", "sizes", "more"),
    [
        (["Jy", "mJy", "uJy/pixel"], [1, 1e3, 1e6], {}),
        (["Jy", "mJy", "mJy"], [1, 1e3, 1e3 / 1.2], {"FLXSCALE": [1.0, 1e-3, 1.2]}),
        (["Jy/pixel", "MJy/sr", "MJy/sr"], [1, 1e-6 / PIXEL, 1e-6 / PIXEL], {}),
        (["Jy/beam", "Jy/sr", "Jy/beam"], [1, 1 / (1.1331 * 9 * PIXEL), 1], BEAM),
        (["ELECTRONS", "ELECTRONS/S", "electron"], [30, 1, 500], {"EXPTIME": [30.0, 100.0, 500.0]}),
        (["adu", "COUNTS", "DN"], [1, 1, 1], {}),
    ],
)  # fmt: skip
def test_units_are_converted_once(names, sizes, more):
    assert stacked_size(write_stars(sizes, BUNIT=names, **more)) == pytest.approx(1, rel=0.003)
    assert CCDData.read("coadd.fits").unit == u.Unit(units.standard(names[sizes.index(1)]))


def test_units_without_a_conversion_are_refused_until_matchframes_has_scaled_them():
    frames = write_stars([1, 1, 5], BUNIT=["adu", "adu", "electron"])
    with pytest.raises(SwarpClipError, match=r"f2.fits: BUNIT is electron against adu in f0.fits"):
        swarpclip.stack(frames)
    swarpclip.matchframes(frames, reference="f0.fits")
    assert stacked_size(frames) == pytest.approx(1, rel=0.003)


def test_matchframes_and_a_conversion_are_not_both_applied():
    frames = write_stars([1, 0.8, 900], BUNIT=["Jy", "Jy", "mJy"])
    swarpclip.matchframes(frames, reference="f0.fits")
    assert stacked_size(frames[::-1]) == pytest.approx(1, rel=0.003)
    assert fits.getval("coadd.fits", "BUNIT") == "Jy"


def test_the_usual_stack_of_frames_with_a_unit_imports_no_astropy():
    write_noise("a.fits", BUNIT="MJy/sr", MAGZERO=25.0)
    code = "import sys, swarpclip; swarpclip.stack(['a.fits']); sys.exit('astropy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("route", ["CLIPPED", "FILTERED", "two stages", "one frame at a time"])
def test_zero_points_give_the_scales_and_the_stack_states_its_own(route):
    points = [25.0, 26.0, 27.5]
    cards = {"ZP": points, "EXPTIME": [10, 30, 100], "FLXSCALE": [3.0, 1.0, 0.1], "BUNIT": ["adu"] * 3}
    frames, options = write_stars([10 ** (0.4 * (point - 25)) for point in points], **cards), {"zp_keyword": "ZP"}
    if route == "two stages":
        swarpclip.stack(frames, combine=False, zp_out=30, **options)
        options = {}
    elif route == "one frame at a time":
        tan_header(SHAPE, NAXIS=2, NAXIS1=150, NAXIS2=150).totextfile("grid.txt", endcard=True)
        for frame in frames:
            swarpclip.stack(frame, combine=False, headerout_name="grid.txt", **options)
    else:
        options["combine_type"] = route
    if resampled := sorted(glob.glob("*.resamp.fits")):
        frames, options = resampled, options | {"resample": False, "weight_type": "AUTO"}
    size, header = stacked_size(frames, **options), fits.getheader("coadd.fits")
    assert (header["MAGZERO"], header["BUNIT"]) == (30 if route == "two stages" else 26, "adu")
    assert header["MAGZERO"] - 2.5 * math.log10(size) == pytest.approx(25, abs=0.003)


def test_hsts_inverse_sensitivity_gives_ab_magnitudes():
    cards = {
        "PHOTFLAM": [1.5318e-20] * 2,
        "PHOTPLAM": [11534.459] * 2,
        "EXPTIME": [100, 400],
        "BUNIT": ["ELECTRONS"] * 2,
    }
    size = stacked_size(write_stars([100, 400], **cards), zp_keyword="PHOTFLAM")
    flux = (1.5318e-20 * u.erg / u.s / u.cm**2 / u.AA).to_value(u.ABmag, u.spectral_density(11534.459 * u.AA))
    assert fits.getval("coadd.fits", "MAGZERO") - 2.5 * math.log10(size) == pytest.approx(flux, abs=0.003)


@pytest.mark.parametrize(("cards", "message"), [({}, "it has no card ZP"), ({"ZP": -99.0}, "ZP = -99.0 is no zero")])
def test_a_missing_zero_point_is_an_error(cards, message):
    write_noise("a.fits", **cards)
    with pytest.raises(SwarpClipError, match=f"a.fits: {message}"):
        swarpclip.stack("a.fits", zp_keyword="ZP")


@pytest.mark.parametrize(
    ("scales", "points", "keywords", "expected"),
    [
        ((1, 1), (25, 25), {}, 25),
        ((10, 1), (25, 27.5), {}, 27.5),
        ((1, 1), (25, 25), {"fscalastro_type": "NONE", **COARSE}, 25 - 2.5 * math.log10(4)),
        ((1, 1), (25, 25.05), {}, None),
        ((1, 1), (25, 25), {"combine_type": "SUM"}, None),
    ],
)
def test_a_copied_zero_point_is_true_or_absent(scales, points, keywords, expected):
    for n in range(2):
        write_noise(f"f{n}.fits", seed=n, FLXSCALE=scales[n], MAGZPT=points[n])
    warnings = swarpclip.stack(["f0.fits", "f1.fits"], copy_keywords="MAGZPT", **keywords).warnings
    assert fits.getheader("coadd.fits").get("MAGZPT") == (expected and pytest.approx(expected, abs=1e-4))
    assert any("MAGZPT would be wrong" in warning for warning in warnings) == (expected is None)


def test_the_header_of_an_earlier_stack_gives_its_grid_and_not_its_zero_point():
    write_noise("a.fits", ZP=25.0)
    swarpclip.stack("a.fits", zp_keyword="ZP", zp_out=30)
    fits.getheader("coadd.fits").totextfile("grid.txt", endcard=True)
    swarpclip.stack("a.fits", headerout_name="grid.txt")
    header = fits.getheader("coadd.fits")
    assert (header["ZP"], header.get("MAGZERO")) == (25, None)


def test_cards_that_all_frames_share_are_carried_with_the_weighted_epoch():
    shared = {"FILTER": "r", "INSTRUME": "cam", "BMAJ": 1e-3, "BMIN": 5e-4, "BPA": 10.0, "EXPTIME": 8640.0}
    for n, sigma in enumerate((5, 10)):
        write_noise(f"f{n}.fits", seed=n, sigma=sigma, DETECTOR=str(n), AIRMASS=1.2, **shared, **{"MJD-OBS": 6e4 + n})
    swarpclip.stack(["f0.fits", "f1.fits"])
    header = fits.getheader("coadd.fits")
    assert {key: header[key] for key in shared} == shared | {"EXPTIME": 2 * 8640}
    assert not {"DETECTOR", "AIRMASS"} & set(header)
    assert header["MJD-AVG"] - 6e4 == pytest.approx(0.05 + 1 / 5, abs=0.015)
