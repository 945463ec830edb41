"""The files that people really have give the same stack as clean ones."""

import gzip
import resource
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import BIN, run
from support.frames import tan_header, write_field, write_noise
from support.swarp import assert_same_grid, assert_same_stack, assert_valid_fits, call_ours, ours, read_stack
from swarpclip import SwarpClipError

SHAPE = (90, 100)
WEIGHTED = "-WEIGHT_TYPE MAP_WEIGHT"


@pytest.fixture
def field():
    """Frames of whole numbers, which every format stores exactly; their pixels, headers and weights; their stack."""
    names = write_field(Path("clean"), 3, SHAPE, flux=(1e3, 1e4)).names
    parts = []
    for name in names:
        image, header = fits.getdata(name, header=True, memmap=False)
        weight = (fits.getdata(name.replace(".fits", ".weight.fits")) * 1e4).round()
        fits.writeto(name, image.round(), header, overwrite=True)
        fits.writeto(name.replace(".fits", ".weight.fits"), weight, overwrite=True)
        parts.append((image.round(), header, weight))
    return parts, ours(names, WEIGHTED)


def write_as(name, data, header=None, dtype="f4"):
    data = data.astype(dtype)
    if name.endswith(".fz"):
        kind = {"compression_type": "GZIP_2", "quantize_level": 0} if data.dtype.kind == "f" else {}
        fits.CompImageHDU(data, header, **kind).writeto(name)
    else:
        fits.writeto(name, data, header)
    return name


@pytest.mark.parametrize(
    ("ending", "weight_ending", "dtype"),
    [
        (".fits.fz", ".weight.fits", "i4"),
        (".fits", ".weight.fits.fz", "i4"),
        (".fits.fz", ".fits.weight.fits", "u2"),
        (".fits.fz", ".weight.fits.fz", "f4"),
        (".fits.gz", ".weight.fits.gz", "f8"),
        (".FIT", ".weight.fits", "u2"),
        (".fts", ".weight.fits", "i8"),
    ],
)
def test_any_container_and_pixel_type(field, ending, weight_ending, dtype):
    parts, expected = field
    for n, (image, header, weight) in enumerate(parts):
        write_as(f"né {n}{ending}", image, header, dtype)
        write_as(f"né {n}{weight_ending}", weight, None, dtype)
    assert_same_stack(ours([f"né {n}{ending}" for n in range(3)], WEIGHTED), expected)


def test_axes_of_length_one_are_an_image(field):
    parts, expected = field
    for n, (image, header, weight) in enumerate(parts):
        write_as(f"{n}.fits", image[None, None], header)
        write_as(f"{n}.weight.fits", weight)
    assert_same_stack(ours("0.fits,1.fits 2.fits", WEIGHTED), expected)


def test_blank_marks_missing_pixels(field):
    parts, expected = field
    for n, (image, header, weight) in enumerate(parts):
        write_as(f"{n}.fits", np.where(weight > 0, image, -99), header, "i2")
        fits.setval(f"{n}.fits", "BLANK", value=-99)
        write_as(f"{n}.weight.fits", np.where(weight > 0, weight, 500))
    assert_same_stack(ours("0.fits 1.fits 2.fits", WEIGHTED), expected)


def test_planes_of_one_file_are_chosen_by_name_or_number(field, caplog):
    parts, expected = field
    for n, (image, header, weight) in enumerate(parts):
        primary = fits.PrimaryHDU(header=fits.Header({key: header.pop(key) for key in ("GAIN", "EXPTIME", "FLXSCALE")}))
        planes = [("SCI", image), ("MASK", (weight == 0).astype("i2")), ("WHT", weight)]
        fits.HDUList([primary, *(fits.ImageHDU(data, header, name=name) for name, data in planes)]).writeto(f"{n}.fits")
    for image, weight in (("[SCI]", "[WHT]"), ("[1]", "[3]"), ("[sci,1]", "[wht]"), ("", "[WHT]")):
        maps = ",".join(f"{n}.fits{weight}" for n in range(3))
        stack = ours([f"{n}.fits{image}" for n in range(3)], WEIGHTED, "-WEIGHT_IMAGE", maps)
        assert_same_stack(stack, expected)
        assert (stack.header["GAIN"], stack.header["EXPTIME"]) == (pytest.approx(expected.header["GAIN"]), 180)
    assert "leaving out the planes MASK, WHT" in caplog.text


def test_extensions_pair_with_their_weights_and_head_blocks(field):
    parts, expected = field
    images = [fits.ImageHDU(image, name=f"CCD{n}") for n, (image, _, _) in enumerate(parts)]
    weights = [fits.ImageHDU(weight, name=f"CCD{n}") for n, (_, _, weight) in enumerate(parts)]
    table = fits.BinTableHDU.from_columns([fits.Column("A", "J", array=[1])])
    fits.HDUList([fits.PrimaryHDU(), images[0], table, *images[1:]]).writeto("m.fits")
    fits.HDUList([fits.PrimaryHDU(), *weights[::-1]]).writeto("m.weight.fits")
    Path("m.head").write_text("".join(header.tostring("\n", padding=False) + "\n" for _, header, _ in parts))
    assert_same_stack(ours("m.fits", WEIGHTED), expected)
    assert_same_stack(ours("m.fits[4] m.fits[CCD0] m.fits[3]", WEIGHTED), expected)


@pytest.mark.parametrize("kind", ["zeros", "nan", "no weight"])
def test_a_blank_chip_is_skipped(field, kind, caplog):
    parts, expected = field
    image, header, weight = parts[0]
    write_as("blank.fits", {"zeros": image * 0, "nan": image * np.nan}.get(kind, image), header)
    write_as("blank.weight.fits", weight * (kind != "no weight"))
    shutil.copy("coadd.fits", "grid.fits")
    assert_same_stack(
        ours("blank.fits", sorted(Path("clean").iterdir()), WEIGHTED, "-HEADEROUT_NAME grid.fits"), expected
    )
    assert "blank.fits: not used" in caplog.text


@pytest.mark.parametrize("how", ["weight", "nan", "zeros"])
def test_sky_and_noise_come_from_the_valid_half(how):
    image = write_noise("a.fits", (256, 640))
    weight = np.ones_like(image)
    image[:, :384] = {"weight": 5000, "nan": np.nan, "zeros": 0}[how]
    weight[:, :384] = how != "weight"
    fits.writeto("a.fits", image, tan_header(image.shape), overwrite=True)
    write_as("a.weight.fits", weight)
    stack = ours("a.fits", WEIGHTED)
    assert abs(stack.image[20:-20, 430:630].mean()) < 0.2
    assert stack.weight.max() == pytest.approx(1 / 25, rel=0.06)


def test_a_glob_may_catch_weights_and_masks(field, caplog):
    caplog.set_level("INFO", "swarpclip")
    write_as("clean/f1.mask.fits", np.ones(SHAPE), dtype="u1")
    write_as("clean/hot.weight.fits", np.ones(SHAPE))
    assert_same_stack(ours(sorted(Path("clean").glob("*.fits")), WEIGHTED), field[1])
    assert "leaving out 5 weight map or mask files" in caplog.text


@pytest.mark.parametrize("folder", ["", "masks"])
@pytest.mark.parametrize("weights", [WEIGHTED, ""])
def test_masks_multiply_the_weights(field, folder, weights):
    Path("masks").mkdir()
    names = sorted(Path("clean").glob("f?.fits"))
    for n, (_, _, weight) in enumerate(field[0]):
        mask = np.ones(SHAPE)
        mask[20 * n : 20 * n + 25, 30:50] = 0
        write_as(f"{folder or 'clean'}/f{n}.mask.fits", mask, dtype="u1")
        write_as(f"clean/f{n}.both.fits", mask * (weight if weights else 1))
    masked = ours(names, weights, "-MASK_SUFFIX .mask.fits -MASK_DIR", [folder])
    assert_same_stack(masked, ours(names, WEIGHTED, "-WEIGHT_SUFFIX .both.fits"))
    assert (masked.weight != field[1].weight).any()


def test_masked_pixels_are_not_interpolated_over():
    write_noise("a.fits")
    mask = np.ones((64, 72))
    mask[30, 30] = 0
    write_as("a.mask.fits", mask, dtype="u1")
    assert np.argwhere(ours("a.fits -RESAMPLE N -INTERPOLATE Y -MASK_SUFFIX .mask.fits").weight == 0).tolist() == [
        [30, 30]
    ]


def test_the_count_map_and_summary_give_the_depth():
    for n, shift in enumerate((0, 0, 20, 200)):
        write_noise(f"{n}.fits", seed=n, shift=(-shift, 0))
    with fits.open("0.fits", "update") as file:
        file[0].data[5, 30] = 900
    result = call_ours("0.fits 1.fits 2.fits 3.fits -RESAMPLE N -CLIP_SIGMA 7 -COUNTOUT_NAME n.fits")
    expected = np.tile(np.repeat([2, 3, 1, 0, 1], [20, 52, 20, 108, 72]), (64, 1))
    expected[5, 30] = 2
    assert np.array_equal(fits.getdata("n.fits"), expected)
    assert (result.shallow_fraction, result.covered_fraction) == pytest.approx((112 / 164, 164 / 272))


def test_the_same_name_in_two_folders_and_the_same_file_twice(caplog):
    for seed, folder in enumerate(("one", "two")):
        Path(folder).mkdir()
        write_noise(f"{folder}/a.fits", seed=seed)
    result = call_ours("one/a.fits two/a.fits ./one/a.fits -DELETE_TMPFILES N")
    assert result.resampled == ["a.resamp.fits", "a_v2.resamp.fits", "a_v3.resamp.fits"]
    assert "one/a.fits, ./one/a.fits: listed more than once" in caplog.text


def test_copied_cards_cannot_spoil_the_wcs(caplog):
    write_noise("a.fits", angle=30, FILTER="r", FLXSCALE=2.0, **{"HIERARCH ESO DET ID": "x" * 90})
    plain = ours("a.fits").header
    copied = ours("a.fits -COPY_KEYWORDS CRPIX1,CD1_2,filter,NAXIS1,FLXSCALE,NOSUCH").header
    assert_same_grid(copied, plain)
    assert copied["FILTER"] == "r"
    assert not {"MJD-OBS", "FLXSCALE"} & set(copied)
    assert "CRPIX1, CD1_2, NAXIS1, FLXSCALE would be wrong" in caplog.text


def test_a_stack_serves_as_input_and_as_grid(field):
    for name in ("coadd.fits", "coadd.weight.fits"):
        Path(name).rename(name.replace("coadd", "first"))
    again = ours("first.fits -HEADEROUT_NAME first.fits -SUBTRACT_BACK N -RESCALE_WEIGHTS N", WEIGHTED)
    assert_same_grid(again.header, field[1].header)
    assert np.array_equal(again.image[again.weight > 0], field[1].image[again.weight > 0])
    assert_valid_fits("coadd.fits")


@pytest.mark.parametrize("form", ["whole header", "cdelt", "header only", "no size"])
def test_an_output_head_fixes_the_grid(form):
    write_noise("a.fits")
    grid = tan_header((50, 40), scale=1e-4, shift=(2, 3))
    cards = fits.PrimaryHDU(np.zeros((50, 40), "u2"), grid).header
    cards.update(TELESCOP="Big", FLXSCALE=3.0)
    if form == "cdelt":
        del cards["CD?_?"]
        cards.update(CDELT1=-1e-4, CDELT2=1e-4)
    if form == "no size":
        del cards["NAXIS*"]
    Path("coadd.head").write_text(cards.tostring("" if form == "header only" else "\n"))
    header = ours("a.fits", "-IMAGE_SIZE 40,50" if form == "no size" else "-IMAGE_SIZE 7").header
    assert_same_grid(header, dict(grid, NAXIS1=40, NAXIS2=50))
    assert header["TELESCOP"] == "Big"
    assert not {"BZERO", "FLXSCALE"} & set(header)
    assert_valid_fits("coadd.fits")


def test_pixel_coordinates_need_no_wcs():
    image = write_noise("a.fits", header=fits.Header())
    write_noise("b.fits", header=fits.Header({"CRPIX1": 6.0}))
    assert np.array_equal(ours("a.fits -RESAMPLE N -SUBTRACT_BACK N").image, image)
    for option in ("-CELESTIAL_TYPE PIXEL", "-PROJECTION_TYPE NONE"):
        assert (ours("a.fits b.fits -RESAMPLING_TYPE NEAREST -COMBINE_TYPE SUM", option).weight > 0).sum() == 64 * 77
    with pytest.raises(SwarpClipError, match=r"a\.fits, b\.fits: no celestial WCS"):
        call_ours("a.fits b.fits")


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "i8", "f4"])
def test_bit_masks_keep_every_bit(dtype):
    top = 1 << 20 if dtype == "f4" else 1 << min(8 * np.dtype(dtype).itemsize - 1 - ("i" in dtype), 31)
    for name, value in (("a.fits", top | 1), ("b.fits", top | 2)):
        write_as(name, np.full(SHAPE, value), tan_header(SHAPE), dtype)
    for kind, expected in (("OR", top | 3), ("AND", top)):
        stack = ours("a.fits b.fits -COMBINE_TYPE", kind)
        assert set(stack.image[stack.weight == 2].astype("u4")) == {expected}


@pytest.mark.slow
def test_a_thousand_frames_with_few_open_files():
    write_noise("a.fits", (24, 24))
    start = Path("a.fits").read_bytes()[:2880]
    for n, image in enumerate(np.random.default_rng(0).normal(100, 5, (1000, 24, 24)).astype(">f4")):
        packed = n % 2
        Path(f"f{n}.fits{'.gz' * packed}").write_bytes((gzip.compress if packed else bytes)(start + image.tobytes()))
    Path("list").write_text("\n".join(map(str, Path().glob("f*"))))
    run(
        "swarp-clip",
        "@list",
        "-DELETE_TMPFILES",
        "N",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
    )
    assert read_stack().weight.max() == pytest.approx(1000 / 25, rel=0.08)


def test_two_runs_share_a_folder(field):
    names = sorted(map(str, Path("clean").glob("f?.fits")))
    commands = [[BIN / "swarp-clip", "-q", *names, *WEIGHTED.split(), "-IMAGEOUT_NAME", f"{n}.fits"] for n in range(2)]
    assert [process.wait() for process in [subprocess.Popen(command) for command in commands]] == [0, 0]
    for n in range(2):
        assert_same_stack(read_stack(f"{n}.fits", "coadd.weight.fits"), field[1], sigmas=0)
    assert not list(Path().glob(".*"))


def test_an_output_over_four_gibibytes():
    """Empty tiles are never written, so the file is sparse and this is quick."""
    image = write_noise("a.fits")
    grid = tan_header((64, 72), shift=(32928, 32936), NAXIS=2, NAXIS1=33000, NAXIS2=33000)
    Path("coadd.head").write_text(grid.tostring("\n"))
    call_ours("a.fits -SUBTRACT_BACK N -RESAMPLING_TYPE NEAREST -CLIP_NAME NONE -WEIGHTOUT_NAME /dev/null")
    assert Path("coadd.fits").stat().st_size > 4 << 30
    with fits.open("coadd.fits") as file:
        assert np.array_equal(file[0].section[-64:, -72:], image)
    Path("coadd.fits").unlink()
