"""Errors and flags from the planes of archives' files."""

import functools
import glob
import logging

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support import archives, real_data
from support.archives import BAD, HARMLESS, SHAPE, SIGMA, SKY, SPIKE, write_space
from support.frames import tan_header, write_noise
from support.swarp import read_stack
from swarpclip import SwarpClipError
from swarpclip.formats.suite.outlier_reader import read_table

IN_PLACE = {"resample": False, "subtract_back": False, "combine_type": "WEIGHTED"}
WRITERS = {
    "HST": write_space,
    "JWST": functools.partial(write_space, telescope="JWST", bad=2**31 + 1, harmless=2**31 + 6, dtype="u4"),
    "Rubin": archives.write_rubin,
    "BANZAI": archives.write_banzai,
    "CCDData": archives.write_ccddata,
    "CCDData:variance": functools.partial(archives.write_ccddata, power=2),
    "CCDData:inverse": functools.partial(archives.write_ccddata, power=-2),
    "the community pipeline": archives.write_pipeline,
}


def lost(*arguments, **keywords):
    """The pixels without weight."""
    assert not swarpclip.stack(*arguments, **IN_PLACE, **keywords).warnings
    return [tuple(place) for place in np.argwhere(read_stack().weight == 0).tolist()]


@pytest.mark.parametrize("kind", WRITERS)
def test_auto_takes_each_archives_errors_and_flags_and_says_so(kind, caplog):
    caplog.set_level(logging.INFO, "swarpclip")
    name = WRITERS[kind]("c4d_1_ooi_g.fits")
    assert lost(sorted(glob.glob("c4d*")), weight_type="AUTO") == [BAD]
    stack = read_stack()
    assert (stack.image[HARMLESS], stack.weight[HARMLESS]) == pytest.approx((SKY + SPIKE, SIGMA**-2))
    assert f"read as from {kind.partition(':')[0]}: MAP_" in caplog.text
    assert "bad flags: " in caplog.text
    swarpclip.stack(name)
    assert "WEIGHT_TYPE AUTO uses them" in caplog.text


@pytest.mark.parametrize(
    ("bits", "expected"),
    [("", [BAD]), ("WARM", [HARMLESS]), ("64,0x1000", [BAD, HARMLESS]), ("4160", [BAD, HARMLESS]),
     ("~warm+hot", [BAD]), ("~4096", [HARMLESS]), ("0", [])],
)  # fmt: skip
def test_flags_by_hand(bits, expected):
    options = {"weight_type": "MAP_RMS", "weight_suffix": ".fits[ERR]", "flag_suffix": ".fits[DQ]"}
    assert lost(write_space("a.fits.gz"), flag_bits=bits, **options) == expected


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "i8", "f4"])
def test_a_file_of_flags_in_any_type_with_names_in_its_header(dtype):
    write_noise("a.fits", SHAPE)
    flags = archives.planes(2**15, 2, "i8")[2].astype(dtype)
    fits.writeto("a.flag.fits", flags, fits.Header({"MP_TOP": 15, "BIT1": "low gain"}))
    options = {"flag_suffix": ".flag.fits"}
    assert lost(["a.fits", "a.flag.fits"], **options) == [BAD, HARMLESS]
    assert lost("a.fits", flag_bits="TOP", **options) == [BAD]
    assert (
        lost("a.fits", flag_bits="~32768", **options) == lost("a.fits", flag_bits="LOW_GAIN", **options) == [HARMLESS]
    )


def test_the_community_pipelines_codes_are_not_taken_for_bits():
    coded = archives.write_pipeline("a_ooi_g.fits", bad=3, harmless=7)
    assert lost(coded, weight_type="AUTO", flag_bits="3") == lost(coded, weight_type="AUTO", flag_bits="~TRANSIENT")
    assert lost(coded, weight_type="AUTO", flag_bits="SATURATED") == [BAD]
    early = archives.write_pipeline("b_ooi_g.fits", "V3.1.2", bad=3, harmless=128)
    assert lost(early, weight_type="AUTO", flag_bits="SATURATED") == [BAD]


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("plain.fits", {"weight_type": "AUTO"}, r"plain.fits: WEIGHT_TYPE AUTO knows .* follows none"),
        ("plain.fits", {"flag_suffix": ".flag.fits"}, "plain.flag.fits: no such plane of flags"),
        ("a.fits", {"weight_type": "AUTO", "flag_bits": "COLD"}, "no flag called COLD; it has DECODING"),
        ("a_ooi_g.fits", {"weight_type": "AUTO"}, "a_oow_g.fits: no such file"),
    ],
)
def test_what_is_missing_is_named(name, keywords, message):
    write_noise("plain.fits")
    write_noise("a_ooi_g.fits", PLVER="V4")
    write_space("a.fits")
    with pytest.raises(SwarpClipError, match=message):
        swarpclip.stack(name, **keywords)


def test_flags_that_cost_much_of_a_frame_are_told_of():
    write_noise("a.fits", SHAPE)
    fits.writeto("a.flag.fits", (np.indices(SHAPE) % 8 == 0).all(axis=0).astype("u1"))
    (warning,) = swarpclip.stack("a.fits", flag_suffix=".flag.fits").warnings
    assert "about 60%" in warning  # 36 of each 64 pixels.
    assert not swarpclip.stack("a.fits", flag_suffix=".flag.fits", interpolate=True).warnings


def test_each_chip_has_the_planes_of_its_own_version():
    hdus = [fits.PrimaryHDU(header=fits.Header({"TELESCOP": "HST"}))]
    for name in ("DQ", "SCI", "ERR"):
        for version in (1, 2) if name == "SCI" else (2, 1):
            image, errors, flags = archives.planes(4 * (version - 1))
            data = {"SCI": image, "ERR": errors * version, "DQ": flags}[name]
            hdus.append(fits.ImageHDU(data, tan_header(SHAPE), name, ver=version))
    fits.HDUList(hdus).writeto("a.fits")
    assert lost("a.fits[SCI,1]", weight_type="AUTO") == []
    assert lost("a.fits[SCI,2]", weight_type="AUTO") == [BAD]
    assert read_stack().weight.max() == pytest.approx((2 * SIGMA) ** -2)


@pytest.mark.parametrize(
    ("name", "bad"),
    [("cutout_calexp-0941420_23.fits", 0b1110011111), ("decam-cp-ooi-oow-ood/c4d_150110_053718_ooi_z_ls9.S4.fits", 15)],
)
def test_real_files_lose_just_their_flagged_pixels(name, bad):
    path = str(real_data("wcs-samples") / name)
    flags = fits.getdata(path.replace("_ooi", "_ood"), 2 if "calexp" in name else 1)
    swarpclip.stack(path, weight_type="AUTO", **IN_PLACE)
    assert np.array_equal(read_stack().weight == 0, flags & bad != 0)


@pytest.mark.parametrize("stages", [1, 2])
def test_maskmaps_weights_are_zero_on_flagged_pixels(stages):
    names = [write_space(f"f{n}.fits", seed=n) for n in range(3)]
    swarpclip.stack(names, weight_type="AUTO", delete_tmpfiles=False)
    if stages == 2:
        swarpclip.stack(sorted(glob.glob("*.resamp.fits")), weight_type="AUTO", flag_bits="4096", resample=False)
    swarpclip.maskmap("clipped.tab", weights=True)
    weights = fits.getdata("f1.masked.weight.fits", "SCI")
    assert (weights[BAD], np.median(weights)) == (0, SIGMA**-2)


@pytest.mark.parametrize("stages", [1, 2])
def test_the_table_has_a_saturation_level_only_where_one_was_stated(stages):
    write_noise("a.fits", SATURATE=4000.0)
    write_noise("b.fits", seed=1)
    made = swarpclip.stack(["a.fits", "b.fits"], delete_tmpfiles=False)
    if stages == 2:
        swarpclip.stack(made.resampled, resample=False, weight_type="AUTO")
    assert [record.saturation_level for record in read_table("clipped.tab").frames] == [4000, 0]
