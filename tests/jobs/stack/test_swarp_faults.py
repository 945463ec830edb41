"""The right value where SWarp gives a wrong one. docs/coming-from-swarp.md lists these differences.

Faults of astrometry are in test_injected_truth.py, of parsing in tests/formats, and of limits in test_bad_input.py.
"""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import Table
from astropy.time import Time

from support.frames import SCALE, draw_stars, measure_stars, star_grid, tan_header, write_noise
from support.swarp import assert_same_stack, assert_valid_fits, call_ours, ours
from swarpclip import SwarpClipError

NAMES = ["a.fits", "b.fits", "c.fits"]
SHAPE = (64, 72)


def three_frames(**options):
    return [write_noise(name, seed=seed, **options) for seed, name in enumerate(NAMES)]


def change(name, where, value):
    with fits.open(name, "update") as file:
        file[0].data[where] = value


def maps(suffix, value):
    for name in NAMES:
        fits.writeto(name.replace(".fits", suffix), np.full(SHAPE, value, "f4"), overwrite=True)


@pytest.mark.parametrize("options", ["", "-RESAMPLE N", "-WEIGHT_TYPE BACKGROUND"])
def test_a_hit_is_clipped_without_a_gain(options):
    three_frames(sigma=30)
    change("b.fits", (30, 40), 9000)
    result = call_ours(NAMES, options)
    assert np.abs(fits.getdata("coadd.fits")).max() < 150
    assert 0 < result.rejected < 45


def test_a_median_of_exactly_zero_rejects_nothing():
    for name, level in zip(NAMES, (-0.5, 0, 0.5), strict=True):
        write_noise(name, level=level, sigma=0)
    assert call_ours(NAMES, "-SUBTRACT_BACK N").rejected == 0


@pytest.mark.parametrize(("kind", "value"), [("MAP_RMS", 5), ("MAP_VARIANCE", 25), ("BACKGROUND", 0)])
def test_every_kind_of_weight_is_an_inverse_variance(kind, value):
    three_frames()
    maps(".weight.fits", value)
    weight = ours(NAMES, "-COMBINE_TYPE WEIGHTED -WEIGHT_TYPE", kind).weight
    assert np.median(weight[weight > 0]) == pytest.approx(3 / 25, rel=0.06)


@pytest.mark.parametrize("options", ["-WEIGHT_TYPE MAP_WEIGHT", "-WEIGHT_TYPE BACKGROUND", "-RESAMPLE N"])
@pytest.mark.parametrize("missing", [np.nan, np.inf, -np.inf])
def test_missing_pixels_have_no_weight(options, missing):
    three_frames(sigma=0)
    maps(".weight.fits", 1)
    change("a.fits", (30, 40), missing)
    stack = ours(NAMES, "-COMBINE_TYPE WEIGHTED -SUBTRACT_BACK N", options)
    np.testing.assert_allclose(stack.image[stack.weight > 0], 100, rtol=1e-5)
    assert np.isclose(stack.weight, 2, rtol=1e-5).sum() == (1 if "RESAMPLE" in options else 36)


@pytest.mark.parametrize("kind", ["MAP_RMS", "MAP_VARIANCE", "MAP_WEIGHT"])
@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf])
def test_impossible_map_values_mark_bad_pixels(kind, bad):
    three_frames()
    maps(".weight.fits", 5)
    change("a.weight.fits", (30, 40), bad)
    weight = ours("a.fits -RESAMPLE N -WEIGHT_TYPE", kind).weight
    assert np.argwhere(weight == 0).tolist() == [[30, 40]]
    assert weight.max() == pytest.approx({"MAP_RMS": 1 / 25, "MAP_VARIANCE": 1 / 5, "MAP_WEIGHT": 5}[kind])


def test_two_frames_are_both_rejected_and_logged_at_the_true_pixel():
    three_frames()
    change("b.fits", (30, 71), 900)
    result = call_ours(NAMES[:2], "-RESAMPLE N -CLIP_SIGMA 6 -CLIP_WRITELOG Y")
    rows = np.loadtxt("clipped.log")
    assert rows[:, :3].tolist() == [[0, 72, 31], [1, 72, 31]]
    assert rows[0, 3] == -rows[1, 3] < -6
    assert (result.emptied_pixels, result.shallow_fraction) == (1, 1)


@pytest.mark.parametrize("cards", [{"ra": 151.0}, {"shift": (0.4, 0)}, {"angle": 1}, {"scale": SCALE * 1.01}])
def test_frames_off_the_grid_are_refused_without_resampling(cards):
    three_frames()
    write_noise("c.fits", **cards)
    with pytest.raises(SwarpClipError, match=r"c\.fits is off the grid of a\.fits.*RESAMPLE Y"):
        call_ours(NAMES, "-RESAMPLE N")


def test_the_sky_is_subtracted_without_resampling_too():
    three_frames()
    assert abs(ours(NAMES, "-RESAMPLE N").image.mean()) < 0.3


def test_the_flux_scale_applies_to_physical_values():
    fits.writeto("a.fits", np.full(SHAPE, 100, "u2"), tan_header(SHAPE, FLXSCALE=2.0))
    assert (ours("a.fits -RESAMPLE N -SUBTRACT_BACK N").image == 200).all()


def test_averaging_pixels_multiplies_the_gain():
    three_frames(GAIN=2.0)
    header = ours("a.fits -FSCALASTRO_TYPE NONE -PIXELSCALE_TYPE MANUAL -PIXEL_SCALE 0.78").header
    assert header["GAIN"] == pytest.approx(2 * 9, rel=1e-4)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("factor", [1e-20, 1e-12, 1e10, 1e16])
def test_any_flux_unit_gives_the_same_stack(factor, count):
    stacks = []
    for unit in (1, factor):
        for seed, name in enumerate(NAMES):
            image = np.random.default_rng(seed).normal(100, 5, SHAPE)
            image[20 + 9 * seed, 30] = 900
            fits.writeto(name, (image * unit).astype("f4"), tan_header(SHAPE, GAIN=2 / unit), overwrite=True)
        stack = ours(NAMES[:count])
        stacks.append(stack._replace(image=stack.image / np.float64(unit), weight=stack.weight * np.float64(unit) ** 2))
    assert_same_stack(*stacks, sigmas=0.01)


@pytest.mark.parametrize(("kind", "power"), [("MAP_WEIGHT", -2), ("MAP_VARIANCE", 2)])
@pytest.mark.parametrize(("factor", "dtype"), [(1e30, "f4"), (1e-30, "f4"), (1e-60, "f8"), (1e60, "f8")])
def test_any_weight_unit_gives_the_same_stack(kind, power, factor, dtype):
    three_frames()
    stacks = []
    for unit in (1, factor):
        values = np.linspace(3, 6, SHAPE[1]) ** power * np.ones(SHAPE) * unit
        fits.writeto("map.fits", values.astype(dtype), overwrite=True)
        stacks.append(ours(NAMES, "-WEIGHT_IMAGE map.fits -WEIGHT_TYPE", kind))
    assert_same_stack(*stacks, sigmas=0.01)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("-COMBINE_TYP MEDIAN", "unknown keyword COMBINE_TYP ignored; did you mean COMBINE_TYPE?"),
        ("-CENTER 1,2", "CENTER has no effect without CENTER_TYPE MANUAL"),
        ("-PIXEL_SCALE 1", "PIXEL_SCALE has no effect without PIXELSCALE_TYPE MANUAL"),
        ("-WEIGHT_IMAGE w.fits", "WEIGHT_IMAGE has no effect without WEIGHT_TYPE"),
        ("-BACK_DEFAULT 3", "BACK_DEFAULT has no effect without BACK_TYPE MANUAL"),
        ("-IMAGEOUT_NAME left.fits", "left.head sets the output grid"),
        ("-FSCALE_DEFAULT 1,2", "FSCALE_DEFAULT has 2 values for 3 input files"),
    ],
)
def test_likely_mistakes_are_pointed_out(options, warning, caplog):
    three_frames()
    Path("left.head").write_text("NAXIS1  = 40\nEND\n")
    call_ours(NAMES, options)
    assert warning in caplog.text


def test_the_same_hdu_twice_gets_two_resampled_files():
    extensions = [fits.CompImageHDU(np.full(SHAPE, n, "i4"), tan_header(SHAPE)) for n in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto("m.fits.fz")
    names = call_ours("m.fits.fz[2] m.fits.fz[2] m.fits.fz[1] -COMBINE N -SUBTRACT_BACK N").resampled
    assert names == ["m.0002.resamp.fits", "m_v2.0002.resamp.fits", "m.0001.resamp.fits"]
    assert [round(float(fits.getdata(name).max())) for name in names] == [2, 2, 1]


def test_nearest_stays_inside_the_frame():
    write_noise("a.fits", angle=0.01, shift=(0.3, 0.2))
    assert (
        ours("a.fits -RESAMPLING_TYPE NEAREST -IMAGE_SIZE 80 -CENTER_TYPE MANUAL -CENTER 150,30").weight > 0
    ).sum() == 64 * 72


def test_the_medians_gain_and_exposure_agree_with_its_pixels():
    three_frames(GAIN=2.0, EXPTIME=60.0)
    header = ours(NAMES, "-COMBINE_TYPE MEDIAN").header
    assert header["GAIN"] == pytest.approx(3 * 2 * 2 / np.pi, rel=1e-4)
    assert (header["EXPTIME"], header["EXPPIXEL"], header["NCOMBINE"]) == (180, 60, 3)
    assert ours(NAMES, "-COMBINE_TYPE SUM").header["EXPPIXEL"] == 180


@pytest.mark.parametrize(
    "date", ["2000-02-29T23:59:59.5", "2013-06-27", "2021-11-12T03:45:50.610", "1999-03-01T12:00:00"]
)
def test_dates_follow_the_calendar(date):
    write_noise("a.fits", **{"DATE-OBS": date})
    assert ours("a.fits").header["MJD-OBS"] == pytest.approx(Time(date).mjd, abs=1e-6)


def test_the_sky_comes_from_what_is_left_of_heavily_masked_meshes(caplog):
    write_noise("a.fits", (256, 256))
    weight = np.ones((256, 256), "f4")
    weight[np.arange(256) % 64 > 20] = 0
    fits.writeto("a.weight.fits", weight)
    stack = ours("a.fits -WEIGHT_TYPE MAP_WEIGHT")
    assert abs(stack.image[stack.weight > 0].mean()) < 0.2
    assert stack.weight.max() == pytest.approx(1 / 25, rel=0.06)
    assert "over half masked" in caplog.text


@pytest.mark.parametrize("mean", [0.005, 0.05, 0.5, 2.5])
def test_sparse_counts_leave_no_sky(mean):
    counts = np.random.default_rng(0).poisson(mean, (512, 512))
    fits.writeto("a.fits", counts.astype("i2"), tan_header(counts.shape))
    stack = ours("a.fits -RESAMPLE N -BACK_FILTERSIZE 1")
    assert abs(stack.image.mean()) < 0.004 * mean**0.5
    assert stack.weight.max() == pytest.approx(1 / mean, rel=0.1)


def test_interpolate_fills_a_bad_column_through_a_star():
    header = tan_header((90, 90), angle=10)
    positions = star_grid(header, (90, 90), margin=45)
    image = draw_stars(header, (90, 90), positions, [1e6], 4.5) + np.random.default_rng(0).normal(0, 1, (90, 90))
    image[:, int(image.max(axis=0).argmax())] = image[10, 10] = image[60:80, 60:80] = np.nan
    fits.writeto("a.fits", image.astype("f4"), header)
    without, filled = ours("a.fits"), ours("a.fits -INTERPOLATE Y")
    assert measure_stars("coadd.fits", positions)[0][0] == pytest.approx(1e6, rel=0.01)
    assert (filled.weight > 0).sum() - (without.weight > 0).sum() == pytest.approx(85 * 6 + 36, rel=0.05)


def test_pixels_without_weight_hold_the_empty_value():
    three_frames()
    change("a.fits", np.s_[20:30, 20:30], np.nan)
    zero = ours("a.fits -IMAGE_SIZE 200 -TILE_SIZE 32")
    nan = ours("a.fits -IMAGE_SIZE 200 -TILE_SIZE 32 -EMPTY_VALUE NAN")
    assert not zero.image[zero.weight == 0].any()
    assert np.array_equal(np.isnan(nan.image), zero.weight == 0)
    assert np.array_equal(np.nan_to_num(nan.image), zero.image)


def test_the_report_is_a_valid_votable_whatever_the_names_hold():
    name = "é <&'\"> b.fits"
    write_noise(name, OBJECT="a<b & 'c'", GAIN=2.0)
    call_ours([name], "-CENTER 1,1 -WRITE_FILEINFO Y -XSL_URL", ['x"?><y.xsl'])
    report = votable.parse("swarp.xml", verify="exception")
    (row,) = report.get_table_by_id("Input_Image_Data").to_table()
    assert (row["Image_Name"], row["Image_Ident"], row["Gain"]) == (name, "a<b & 'c'", 2)
    assert row["Background_Mean"] == pytest.approx(100, abs=0.5)
    assert "CENTER has no effect" in report.get_table_by_id("Warnings").to_table()["Msg"][0]
    params = {param.name: param.value for param in report.iter_fields_and_params() if hasattr(param, "value")}
    assert (params["Combine_Type"], params["ImageOut_Name"], params["NOverlap_Max"]) == ("CLIPPED", "coadd.fits", 1)
    header = fits.getheader("coadd.fits")
    assert (header["OBJECT"], header["FILE0001"]) == ("a<b & 'c'", name.replace("é", r"\xe9"))
    assert not {"AUTHOR", "ORIGIN"} & set(header)
    assert (header["CLIPSIG"], header["CLIPAMP"]) == (4, 0.3)
    assert_valid_fits("coadd.fits", "coadd.weight.fits", "clipped.tab")


def test_one_chip_with_a_wild_weight_scale_is_pointed_out(caplog):
    rng = np.random.default_rng(0)
    chips = [fits.ImageHDU(rng.normal(0, 5, SHAPE), tan_header(SHAPE, shift=(80 * n, 0))) for n in range(3)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("m.fits")
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(np.full(SHAPE, w)) for w in (1.0, 1e6, 1.0))]).writeto(
        "m.weight.fits"
    )
    call_ours("m.fits -WEIGHT_TYPE MAP_WEIGHT")
    assert "m.fits[2]: its weight scale is far from" in caplog.text


def test_a_radio_images_extra_axes_are_kept():
    header = tan_header(SHAPE, CTYPE3="FREQ", CRVAL3=1.4e9, CDELT3=1e6, CRPIX3=1.0, CUNIT3="Hz", CTYPE4="STOKES")
    image = write_noise("flat.fits")
    fits.writeto("radio.fits", image[None, None], header)
    flat, radio = ours("flat.fits"), ours("radio.fits")
    assert np.array_equal(radio.image, flat.image[None, None])
    assert (radio.header["CTYPE3"], radio.header["CRVAL3"], radio.header["CD3_3"]) == ("FREQ", 1.4e9, 1e6)
    assert_valid_fits("coadd.fits")


def test_a_flat_field_stays_flat_at_every_phase():
    write_noise("a.fits", (200, 200), level=1000, sigma=0, angle=3)
    stack = ours("a.fits -SUBTRACT_BACK N -FSCALASTRO_TYPE NONE")
    np.testing.assert_allclose(stack.image[stack.weight > 0], 1000, rtol=1e-6)


def test_only_the_card_named_gives_the_gain():
    write_noise("a.fits", GAINA=9.0, GAINCOR=7.0, GAIN="1.10", FLXSCALE=0.0, CUNIT1="degrees", CUNIT2="Degree")
    assert ours("a.fits").header["GAIN"] == pytest.approx(1.1)
    assert ours("a.fits -GAIN_KEYWORD GAI").header["GAIN"] == 0


def test_the_outlier_table_lists_more_than_is_rejected():
    images = np.array(three_frames(shape=(200, 200)), float)
    maps = np.full((200, 200), 1 / 25, "f4")
    fits.writeto("w.fits", maps)
    result = call_ours(
        NAMES, "-RESAMPLE N -WEIGHT_TYPE MAP_WEIGHT -WEIGHT_IMAGE w.fits -SUBTRACT_BACK N -CLIP_AMPFRAC 0"
    )
    n = (images - np.median(images, axis=0)) / 5
    table = Table.read("clipped.tab", hdu="OUTLIERS", format="fits")
    assert np.array_equal(np.array([table["FRAME"], table["Y"] - 1, table["X"] - 1]).T, np.argwhere(np.abs(n) > 2.5))
    np.testing.assert_allclose(table["NSIGMA"], n[np.abs(n) > 2.5], rtol=1e-4)
    assert (result.listed, result.rejected) == (len(table), (np.abs(n) > 4).sum())
