"""Every keyword that affects pixels or the grid, against the SWarp binary, under our name and under SWarp's.

Keywords that are not here either change no pixel or are deliberately different; `test_every_keyword_is_compared`
names them, and test_swarp_faults.py has the right values for the second kind.
"""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from support import program
from support.frames import add_tpv, tan_header, write_field, write_noise
from support.swarp import assert_same_grid, call_ours, call_swarp, ours, read_stack, swarp
from swarpclip.formats.swarp.keywords import KEYWORDS, SECTIONS

BASE = "-WEIGHT_TYPE MAP_WEIGHT -COMBINE_TYPE WEIGHTED -SUBTRACT_BACK N"
SKY = "-SUBTRACT_BACK Y"
FRAMES = [f"f{index}.fits" for index in range(5)]


class Case(NamedTuple):
    """The tolerances. Unless `rms` is set, `share` of the pixels agree within 0.02 sigma + 0.1%."""

    options: str
    share: float = 0.999
    rms: float | None = None  # In sigmas of the stack.
    weights: float = 0.005  # Relative, for `share` of the pixels.


# SWarp repeats a frame's first row and column outside it (T18). And where a position is within SWarp's own error
# (up to 0.01 pixel) of a pixel's edge, the two may pick different pixels.
NEAREST = 0.97

CASES = [
    *(Case(f"-COMBINE_TYPE {kind}") for kind in ("CLIPPED", "WEIGHTED", "MEDIAN", "AVERAGE", "SUM")),
    *(Case(f"-COMBINE_TYPE {kind} {SKY}", rms=0.05) for kind in ("CLIPPED", "WEIGHTED", "MEDIAN")),
    *(Case(f"-COMBINE_TYPE {kind}") for kind in ("MIN", "MAX", "WEIGHTED_WEIGHT", "MEDIAN_WEIGHT")),
    # With no sky left to widen the 0.1%, SWarp's error of position shows on the slopes of stars.
    *(Case(f"-COMBINE_TYPE {kind} {SKY}", share=0.995) for kind in ("CHI_OLD", "CHI-MODE", "CHI-MEAN")),
    Case(f"-COMBINE_TYPE CLIPPED -CLIP_SIGMA 2.5 {SKY}", share=0.998),  # More values lie on a lower threshold.
    Case(f"-COMBINE_TYPE CLIPPED -CLIP_AMPFRAC 0 {SKY}"),
    Case(f"-COMBINE_TYPE CLIPPED -GAIN_KEYWORD NOSUCH -GAIN_DEFAULT 0.01,1,2,0.1,5 -CLIP_AMPFRAC 0 {SKY}"),
    Case("-WEIGHT_TYPE NONE"),
    Case("-WEIGHT_TYPE MAP_WEIGHT,NONE"),
    Case("-WEIGHT_TYPE MAP_VARIANCE -WEIGHT_SUFFIX .var.fits -WEIGHT_THRESH 1e30"),
    Case("-WEIGHT_TYPE MAP_VARIANCE -WEIGHT_SUFFIX .var.fits -WEIGHT_THRESH 20 -RESCALE_WEIGHTS N"),
    Case("-WEIGHT_TYPE MAP_RMS -WEIGHT_SUFFIX .rms.fits -WEIGHT_THRESH 1e15"),
    Case("-WEIGHT_TYPE MAP_RMS -WEIGHT_SUFFIX .rms.fits -WEIGHT_THRESH 4.6"),
    Case("-WEIGHT_THRESH 0.04"),
    Case("-WEIGHT_IMAGE f2.weight.fits"),
    Case("-RESCALE_WEIGHTS N,Y"),
    Case("-BLANK_BADPIXELS Y"),
    Case("-RESAMPLING_TYPE NEAREST", share=NEAREST),
    *(Case(f"-RESAMPLING_TYPE {kind}") for kind in ("BILINEAR", "LANCZOS2", "LANCZOS4", "LANCZOS4,BILINEAR")),
    Case("-OVERSAMPLING 2"),
    Case("-OVERSAMPLING 3,1"),
    Case("-PROJECTION_ERR 0"),
    Case("-PROJECTION_ERR 0.01"),
    Case("-FSCALE_KEYWORD OTHER -FSCALE_DEFAULT 1,2,0.5,3,1.5"),
    *(Case(f"-PIXELSCALE_TYPE MANUAL -PIXEL_SCALE {scale}") for scale in ("0.17", "0.35", "0.6", "0.2,0.3")),
    *(Case(f"-FSCALASTRO_TYPE {kind} -PIXELSCALE_TYPE MANUAL -PIXEL_SCALE 0.45") for kind in ("NONE", "VARIABLE")),
    *(Case(f"-PIXELSCALE_TYPE {kind}") for kind in ("MIN", "MAX", "FIT -IMAGE_SIZE 300,280")),
    Case("-CENTER_TYPE MOST"),
    Case("-CENTER_TYPE MANUAL -CENTER 10:00:00.4,+30:00:07"),
    Case("-CENTER_TYPE MANUAL,ALL -CENTER 150.003,0"),
    Case("-CENTER_TYPE MANUAL -CENTER 150.001,29.999 -IMAGE_SIZE 201,150"),
    Case("-IMAGE_SIZE 0,128"),
    Case("-CELESTIAL_TYPE EQUATORIAL"),
    # Off the sky, SWarp takes a rotated frame's pixels for smaller than they are, so their area is kept out of this.
    Case("-CELESTIAL_TYPE PIXEL -PIXELSCALE_TYPE MANUAL -PIXEL_SCALE 7e-5 -FSCALASTRO_TYPE NONE"),
    *(Case(f"-PROJECTION_TYPE {code}") for code in ("TPV", "SIN", "STG", "ARC", "ZEA", "CAR", "MER", "AIT", "PCO")),
    Case(f"{SKY} -BACK_SIZE 32", rms=0.05),
    Case(f"{SKY} -BACK_SIZE 50,64,300 -BACK_FILTERSIZE 1", rms=0.05),
    Case(f"{SKY} -BACK_SIZE 24 -BACK_FILTERSIZE 4", rms=0.05),
    Case(f"{SKY} -BACK_SIZE 32 -BACK_FILTTHRESH 1", rms=0.05),
    Case(f"{SKY} -BACK_TYPE MANUAL -BACK_DEFAULT 480,510"),
    Case("-SUBTRACT_BACK Y,N,Y", rms=0.05),
    Case("-HEADER_SUFFIX .ahead"),
    Case("-HEADER_NAME f0.ahead,f1.ahead,f2.ahead,f3.ahead,f4.ahead"),
    Case("-HEADEROUT_NAME turned.head"),
]


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    for index, name in enumerate(write_field(folder, flux=(2e3, 5e4)).names):
        weight = fits.getdata(name.replace(".fits", ".weight.fits"))
        variance = np.where(weight > 0, 1 / np.maximum(weight, 1e-9), 2e30).astype("f4")
        fits.writeto(name.replace(".fits", ".var.fits"), variance)
        fits.writeto(name.replace(".fits", ".rms.fits"), np.sqrt(variance))
        cards = [fits.Card("CRPIX1", 140.5 + 3.3 * index), fits.Card("FLXSCALE", 1.0 + index / 10), "END"]
        Path(name).with_suffix(".ahead").write_text("".join(f"{card}\n" for card in cards))
    turned = tan_header((240, 200), angle=33, scale=0.3 / 3600, NAXIS=2, NAXIS1=200, NAXIS2=240)
    (folder / "turned.head").write_text(turned.tostring("\n", padding=False) + "\n")
    return folder


@pytest.fixture
def frames(prepared):
    shutil.copytree(prepared, ".", dirs_exist_ok=True)
    return FRAMES


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.options)
def test_same_pixels_and_grid(frames, case):
    theirs = swarp(frames, BASE, case.options)
    assert_agreement(ours(frames, BASE, case.options), theirs, case)
    linked = ours(frames, BASE, case.options, as_swarp=True)
    assert_agreement(linked, theirs, case)
    if not re.search("CHI|_WEIGHT$", case.options):  # SWarp's leftovers there are on an arbitrary scale.
        holes = (theirs.weight == 0) & (linked.weight == 0)
        differ = np.abs(linked.image - theirs.image) > 1 + 0.01 * np.abs(theirs.image)
        assert differ[holes].sum() <= 0.03 * holes.sum()


def assert_agreement(mine, theirs, case):
    assert_same_grid(mine.header, theirs.header)
    both = (mine.weight > 0) & (theirs.weight > 0)
    assert both.sum() > min(case.share, 0.998) * ((mine.weight > 0) | (theirs.weight > 0)).sum() > 5000
    unit_weight = re.search("MIN$|MAX$", case.options) and "COMBINE" in case.options
    sigma = 10.0 if unit_weight else theirs.weight[both] ** -0.5
    difference = np.abs(mine.image - theirs.image)[both]
    if case.rms:
        assert np.sqrt(np.mean((difference / sigma) ** 2)) < case.rms
    else:
        assert np.mean(difference <= 0.02 * sigma + 1e-3 * np.abs(theirs.image[both])) >= case.share
    assert np.mean(np.abs(mine.weight[both] / theirs.weight[both] - 1) < case.weights) >= case.share


@pytest.mark.parametrize("system", ["GALACTIC", "ECLIPTIC"])
def test_stars_are_where_swarp_puts_them_in_other_systems(system):
    """SWarp's automatic grid crops these (T13), so it gets ours. Its rotations are rounded, hence 0.15 arcseconds.

    Its supergalactic longitudes are 127 degrees from the standard ones, so those are checked against astropy only.
    """
    field = write_field(Path(), 3, hits=0, flux=(1e6, 2e6))
    options = f"{BASE} {SKY} -CELESTIAL_TYPE {system}"
    mine = ours(field.names, options)
    size, centre = (",".join(str(mine.header[f"{key}{axis}"]) for axis in (1, 2)) for key in ("NAXIS", "CRVAL"))
    theirs = swarp(field.names, options, f"-CENTER_TYPE MANUAL -CENTER {centre} -IMAGE_SIZE {size}")
    assert mine.header["CTYPE1"] == theirs.header["CTYPE1"]
    centroids = [ndimage.center_of_mass(np.maximum(stack.image - 100, 0)) for stack in (mine, theirs)]
    moved = np.subtract(*centroids) - [mine.header[key] - theirs.header[key] for key in ("CRPIX2", "CRPIX1")]
    assert np.hypot(*moved) * 0.26 < 0.15


@pytest.mark.parametrize(
    "options",
    ["AND", "OR", "NAND", "NOR", "OR -RESAMPLING_TYPE NEAREST", "MEDIAN -RESAMPLING_TYPE FLAGS", "OR -OVERSAMPLING 2"],
)
def test_bit_masks_are_the_same(options):
    rng = np.random.default_rng(3)
    for index in range(3):
        bits = rng.integers(0, 1 << 30, (60, 70)) | rng.integers(0, 1 << 30, (60, 70))
        fits.writeto(
            FRAMES[index], bits.astype("i4"), tan_header(bits.shape, angle=9 * index, shift=(index * 2.3, 0.2))
        )
    theirs, mine = swarp(FRAMES[:3], "-COMBINE_TYPE", options), ours(FRAMES[:3], "-COMBINE_TYPE", options)
    assert np.array_equal(ours(FRAMES[:3], "-COMBINE_TYPE", options, as_swarp=True).image, mine.image)
    assert_same_grid(mine.header, theirs.header)
    assert mine.image.dtype == mine.weight.dtype == ">i4"
    # SWarp repeats each frame's first row and column outside it (T18), so only the common part is compared.
    deep = mine.weight == 3
    assert deep.sum() > 3000
    assert (theirs.weight[deep] == 3).all()
    assert np.mean(mine.image[deep] == theirs.image[deep]) > 0.995


def test_tpv_with_latitude_first_is_read_as_scamp_writes_it():
    """astropy is no reference here: it transposes such a frame."""
    header = add_tpv(tan_header((200, 220), 30.0, 150.0, angle=10), (200, 220))
    header.update(CTYPE1="DEC--TPV", CTYPE2="RA---TPV")
    write_noise("a.fits", (200, 220), header=header)
    theirs, mine = swarp("a.fits"), ours("a.fits")
    assert_same_grid(mine.header, theirs.header)
    assert np.std((mine.image - theirs.image) * np.sqrt(np.minimum(mine.weight, theirs.weight))) < 0.01


def test_same_values_are_rejected():
    names = write_field(Path(), 6, (400, 420), hits=400).names
    options = "-WEIGHT_TYPE MAP_WEIGHT -COMBINE_TYPE CLIPPED -CLIP_WRITELOG Y -COUNTOUT_NAME depth.fits"
    call_ours(names, options, "-COMBINE_TYPE WEIGHTED -CLIP_WRITELOG N")
    depth = fits.getdata("depth.fits", memmap=False)
    call_swarp(names, options)
    call_ours(names, options)
    lines = [Path(name).read_text().splitlines() for name in ("clipped.log", "swarp.log")]
    assert all(re.fullmatch(r"[ \d]{4} [ \d]{6} [ \d]{6} [ +\-.\d]{10}", line) for line in lines[0])
    mine, theirs = ({tuple(map(int, line.split()[:3])): float(line.split()[3]) for line in found} for found in lines)
    assert list(mine) == sorted(mine, key=lambda key: key[::-1])
    # Where two frames overlap, SWarp logs an x that is one too large (T5).
    theirs = {(f, x - int(depth[y - 1, x - 2] == 2), y): n for (f, x, y), n in theirs.items()}
    common = mine.keys() & theirs.keys()
    assert len(common) > 0.98 * max(len(mine), len(theirs)) > 3000
    assert np.mean([abs(mine[key] / theirs[key] - 1) < 0.02 for key in common]) > 0.99


@pytest.mark.parametrize("kind", ["WEIGHTED", "CLIPPED", "AVERAGE", "SUM", "MAX"])
def test_same_header_values(frames, kind):
    options = f"{BASE} {SKY} -COMBINE_TYPE {kind} -WRITE_FILEINFO Y -COPY_KEYWORDS OBJECT -SATLEV_DEFAULT 9"
    theirs, mine = swarp(frames, options).header, ours(frames, options).header
    private = {"COMMENT", "SOFTAUTH", "SOFTINST", "AUTHOR", "ORIGIN", "SOFTNAME", "SOFTVERS", "SOFTDATE", "DATE"}
    for key in set(theirs) - private - {"MJD-OBS"}:
        assert mine[key] == (pytest.approx(theirs[key], rel=2e-3) if type(theirs[key]) is float else theirs[key]), key


def test_saturation_keywords_reach_the_header(frames):
    options = f"{BASE} {SKY} -SATLEV_KEYWORD NOSUCH -SATLEV_DEFAULT 9000,20000"
    assert ours(frames, options).header["SATURATE"] == pytest.approx(
        swarp(frames, options).header["SATURATE"], rel=1e-3
    )


def test_header_only_gives_the_same_header_and_no_pixels(frames):
    call_swarp(frames, "-HEADER_ONLY Y")
    call_ours(frames, "-HEADER_ONLY Y")
    assert_same_grid(*(fits.Header.fromfile(name) for name in ("coadd.fits", "swarp.fits")))
    assert Path("coadd.fits").stat().st_size <= 2 * 2880
    assert not Path("coadd.weight.fits").exists()


def test_tile_compression_loses_no_more_than_swarps(frames):
    plain = ours(frames, BASE, SKY)
    call_swarp(frames, BASE, SKY, "-TILE_COMPRESS Y")
    packed = ours(frames, BASE, SKY, "-TILE_COMPRESS Y")
    theirs = fits.getdata("swarp.fits.fz")
    assert_same_grid(packed.header, fits.getheader("swarp.fits.fz", 1))
    assert Path("coadd.fits.fz").stat().st_size < 0.4 * Path("coadd.fits").stat().st_size
    assert np.array_equal(packed.weight, plain.weight)
    assert not packed.image[plain.weight == 0].any()
    errors = [np.std((image - plain.image) * np.sqrt(plain.weight)) for image in (packed.image, theirs)]
    assert errors[0] < min(0.03, errors[1] * 1.05)


@pytest.mark.parametrize(
    "options",
    [
        "",
        "-CENTER_TYPE MOST",
        *(f"-IMAGE_SIZE {size}" for size in ("60,51", "61,50", "140,131", "141,130")),
        *(f"-CENTER_TYPE MANUAL -CENTER 150.0006,29.9996 -IMAGE_SIZE {size}" for size in ("60,51", "131,140")),
    ],
)
def test_same_grid_without_resampling(options):
    rng = np.random.default_rng(0)
    for name, shift in zip(FRAMES, ((0, 0), (7, -3), (-4, 9)), strict=False):
        fits.writeto(name, rng.normal(9, 1, (80, 100)).astype("f4"), tan_header((80, 100), shift=shift, FLXSCALE=2.0))
    options = f"-RESAMPLE N -SUBTRACT_BACK N -COMBINE_TYPE WEIGHTED {options}"
    theirs, mine = swarp(FRAMES[:3], options), ours(FRAMES[:3], options, as_swarp=True)
    assert_same_grid(mine.header, theirs.header)
    np.testing.assert_allclose(mine.image, theirs.image, rtol=1e-6)
    np.testing.assert_allclose(mine.weight, theirs.weight, rtol=1e-6)


def test_resampled_files_are_the_same(frames):
    Path("theirs").mkdir()
    options = f"{BASE} {SKY} -COMBINE N -RESAMPLE_SUFFIX _r.fits -PIXELSCALE_TYPE MANUAL -PIXEL_SCALE 0.3"
    call_swarp(frames, options, "-RESAMPLE_DIR theirs")
    call_ours(frames, options)
    assert {path.name for path in Path().glob("*_r.*")} == {path.name for path in Path("theirs").iterdir()}
    for name in (frame.replace(".fits", "_r.fits") for frame in frames):
        mine, theirs = read_stack(name), read_stack(f"theirs/{name}")
        assert_same_grid(mine.header, theirs.header)
        for key in ("COMIN1", "COMIN2", "FLXSCALE", "FLASCALE", "GAIN", "SATURATE", "BACKMEAN", "BACKSIG", "BACKSUBF"):
            assert mine.header[key] == pytest.approx(theirs.header[key], rel=1e-3), key
        assert np.std((mine.image - theirs.image) * np.sqrt(np.minimum(mine.weight, theirs.weight))) < 0.02


def test_every_keyword_is_compared():
    compared = set(re.findall(r"-([A-Z_]{4,})", Path(__file__).read_text()))
    unused = {keyword.name for keyword in SECTIONS["Without effect"]}
    no_pixels = {"IMAGEOUT_NAME", "WEIGHTOUT_NAME", "CLIP_LOGNAME", "WRITE_XML", "XML_NAME", "XSL_URL", "VERBOSE_TYPE"}
    no_pixels |= {"NTHREADS", "COMBINE_BUFSIZE", "DELETE_TMPFILES"}
    different = {"INTERPOLATE"}  # It does nothing in SWarp.
    printed = subprocess.run([program("SWarp"), "-dd"], capture_output=True, text=True, check=True).stdout
    theirs = set(re.findall(r"^[A-Z_]+", printed, re.MULTILINE))
    assert theirs <= set(KEYWORDS)
    assert theirs - compared - unused - no_pixels == different
