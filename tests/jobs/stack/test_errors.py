"""RMSOUT_NAME, VAROUT_NAME and NOISEOUT_NAME, against the scatter of real stacks."""

import math
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support import error_of, science
from support.frames import draw_stars, star_grid, tan_header, write_field, write_noise
from swarpclip.arrays import Box
from swarpclip.stacking.errors import white_noise

NAMES = {"rmsout_name": "rms.fits", "varout_name": "var.fits", "noiseout_name": "noise.fits"}


def stacked(names, scale=1, side=256, **keywords):
    grid = {"pixelscale_type": "MANUAL", "pixel_scale": science.PIXEL * scale, "image_size": round(side / scale)}
    grid |= {"center_type": "MANUAL", "center": (150, 30), "subtract_back": False, "clip_name": "NONE"}
    result = swarpclip.stack(names, **grid | NAMES | keywords)
    return [fits.getdata(name).astype(float) for name in (result.image, result.rms, result.variance, result.noise)]


@pytest.mark.parametrize(
    ("scale", "keywords"),
    [
        (0.5, {}),
        (1, {"combine_type": "AVERAGE"}),
        (2, {"combine_type": "SUM", "fscalastro_type": "VARIABLE"}),
        (1, {"resampling_type": "NEAREST", "fscalastro_type": "NONE"}),
        (1, {"resampling_type": ["BILINEAR", "KAISER4"], "oversampling": 2}),
        (0.7, {"resampling_type": "DRIZZLE", "fscalastro_type": "VARIABLE"}),
    ],
)
def test_errors_are_the_real_scatter(scale, keywords):
    """The 4,000 independent apertures leave 1.1% of chance."""
    image, rms, variance, noise = stacked(science.write_noise_frames(480, 0), scale, 330, **keywords)
    stated = science.aperture_sums(rms**2, 4 / scale)
    for realisation in (image, noise):
        assert np.std(realisation / np.sqrt(variance)) == pytest.approx(1, abs=0.012)
        assert np.std(science.aperture_sums(realisation, 4 / scale) / np.sqrt(stated)) == pytest.approx(1, abs=0.04)
    neighbours = [np.mean(each[1:] * each[:-1]) / each.var() for each in (image, noise)]
    assert neighbours[0] == pytest.approx(neighbours[1], abs=0.02)
    assert abs(np.mean(image * noise)) < 0.03 * image.var()


@pytest.mark.parametrize("keywords", [{}, {"oversampling": [2, 3]}, {"resampling_type": "DRIZZLE", "pixfrac": 0.7}])
def test_a_pixels_variance_is_the_sum_over_the_impulses_that_reach_it(keywords):
    shape, rng = (40, 40), np.random.default_rng(1)
    variance = rng.uniform(1, 9, shape).astype("f4")
    fits.writeto("f.weight.fits", variance)
    options = {"weight_type": "MAP_VARIANCE", "rescale_weights": False, "combine_type": "WEIGHTED", "side": 16}
    # Impulses lie further apart than any output pixel reaches, and a batch of them gives one frame.
    impulses, expected = np.zeros((64, *shape), "f4"), 0
    for index, frame in enumerate(impulses):
        frame[index // 8 :: 8, index % 8 :: 8] = np.sqrt(variance[index // 8 :: 8, index % 8 :: 8])
    header = tan_header(shape, angle=25, shift=(0.3, 0.1))
    fits.writeto("f.fits", rng.normal(0, 2, shape).astype("f4"), header)
    stated = stacked(["f.fits"], **options | keywords)[2]
    for index, frame in enumerate(impulses):
        fits.writeto(f"i{index}.fits", frame, header)
    grid = {"center_type": "MANUAL", "center": (150, 30), "image_size": 16, "subtract_back": False}
    names = [f"i{index}.fits" for index in range(64)]
    for name in swarpclip.stack(names, combine=False, combine_type="SUM", **grid, **keywords).resampled:
        expected += fits.getdata(name).astype(float) ** 2
    assert stated == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("weights", ["none", "with source noise", "sky's part"])
def test_source_noise_counts_once_and_the_sky_is_no_source(weights):
    gain, sky, rng, names = 2.0, 400.0, np.random.default_rng(2), []
    truth = np.full((300, 300), sky)
    for x in (60, 190):
        truth += 4000 * np.exp(-0.5 * ((np.arange(300) - x) / 3) ** 2)
    for index in range(3):
        names.append(f"f{index}.fits")
        header = tan_header(truth.shape, shift=(0, 0.3 * index), GAIN=gain, FLXSCALE=0.5)
        fits.writeto(names[-1], (rng.poisson(truth * gain) / gain).astype("f4"), header)
        fits.writeto(f"f{index}.weight.fits", np.sqrt(truth / gain).astype("f4"))
    keywords = {} if weights == "none" else {"weight_type": "MAP_RMS", "weight_skyonly": weights == "sky's part"}
    image, _, variance, _ = stacked(names, side=280, combine_type="WEIGHTED", **keywords)
    pulls, level = (image - image.mean(axis=0)) / np.sqrt(variance), image.mean(axis=0)
    assert pulls[:, level > 1000].std() == pytest.approx(1, abs=0.04)
    assert pulls[:, level < 201].std() == pytest.approx(1, abs=0.03)


def test_a_clipped_frame_adds_no_noise_and_no_data_has_no_finite_error():
    names = [f"f{index}.fits" for index in range(4)]
    for index, name in enumerate(names):
        image = write_noise(name, (200, 200), seed=index, level=0)
    image[100, 100] = 1000
    fits.update(names[-1], image, fits.getheader(names[-1]))
    _, rms, variance, noise = stacked(names, side=400, tile_size=64)
    assert variance[200, 200] / variance[200, 210] == pytest.approx(4 / 3, rel=0.02)
    empty = fits.getdata("coadd.weight.fits") == 0
    assert empty[0, 0]
    assert np.array_equal(empty, rms > 1e29)
    assert np.array_equal(empty, variance > 1e29)
    assert np.array_equal(empty, noise == 0)


def test_other_frames_get_other_noise():
    first = stacked(science.write_noise_frames(100, 0), side=60)[3]
    assert abs(np.corrcoef(first.ravel(), stacked(science.write_noise_frames(100, 1), side=60)[3].ravel())[0, 1]) < 0.1


@pytest.mark.parametrize(
    "keywords", [{"interpolate": True}, {"resampling_type": "DRIZZLE", "combine_type": "FILTERED"}]
)
def test_every_product_is_the_same_on_any_tiles_and_leaves_the_stack_alone(keywords):
    names = write_field(Path("frames"), 3, (130, 150), flux=(2e4, 1e5), stars=25).names
    common = {"weight_type": "MAP_WEIGHT", "pixelscale_type": "MANUAL", "pixel_scale": 0.42} | keywords
    products, found = NAMES | {"flagout_name": "flags.fits", "psfout_name": "coadd.psf"}, []
    plain = fits.getdata(swarpclip.stack(names, **common).image)
    for tiling in ({"tile_size": (32, 64), "nthreads": 2}, {"nthreads": 1}):
        assert np.array_equal(fits.getdata(swarpclip.stack(names, **common | products | tiling).image), plain)
        found.append([])
        for name in products.values():
            with fits.open(name) as hdus:
                assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
                found[-1].append([hdu.header["DATASUM"] for hdu in hdus])
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"combine_type": "MEDIAN", "psfout_name": "p.psf"}, "PSFOUT_NAME: COMBINE_TYPE MEDIAN has no PSF"),
        ({"combine_type": "MAX", "varout_name": "v.fits"}, "VAROUT_NAME: COMBINE_TYPE MAX has no simple errors"),
        ({"combine_type": "OR", "flagout_name": "g.fits"}, "FLAGOUT_NAME: a stack of bit masks"),
        ({"combine": False, "noiseout_name": "n.fits"}, "NOISEOUT_NAME: COMBINE N"),
        ({"psfout_name": "p.psf"}, "f.fits: under 3 stars"),
        ({"psfout_name": "p.psf", "psf_suffix": ".psf"}, "f.psf: no such PSF model"),
        ({"rmsout_name": "f.fits"}, "one of the inputs"),
    ],
)
def test_what_has_no_meaning_is_refused(keywords, cause):
    write_noise("f.fits")
    with pytest.raises(swarpclip.SwarpClipError, match=cause):
        swarpclip.stack("f.fits", **keywords)
    assert [path.name for path in Path().iterdir()] == ["f.fits"]


def test_a_second_stage_is_refused():
    write_noise("f.fits")
    (name,) = swarpclip.stack("f.fits", combine=False).resampled
    line = error_of("swarp-clip", name, "-RESAMPLE", "N", "-WEIGHT_TYPE", "MAP_WEIGHT", "-RMSOUT_NAME", "rms.fits")
    assert "f.resamp.fits: a resampled frame" in line


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("none", None),
        ("smoothed", "correlated by 0.2"),
        ("vignetted", "noise varies by"),
        ("map", "times what the map says"),
        ("gain", "0.05 electrons"),
    ],
)
def test_noise_that_is_not_as_assumed_is_reported(fault, words):
    noise = np.random.default_rng(0).normal(0, 5, (256, 513))
    noise = noise[:, 1:] + (fault == "smoothed") * noise[:, :-1]
    noise *= np.linspace(1, 1.5 if fault == "vignetted" else 1, 512)
    header = tan_header(noise.shape, GAIN=0.01 if fault == "gain" else 2.0)
    stars = draw_stars(header, noise.shape, places := star_grid(header, noise.shape), [1e4] * len(places), 4)
    fits.writeto("f.fits", np.rint(noise + stars + 100).astype("f4"), header)
    fits.writeto("f.weight.fits", np.full(noise.shape, 4, "f4"))
    result = swarpclip.stack("f.fits", rmsout_name="rms.fits", weight_type="MAP_RMS" if fault == "map" else "NONE")
    assert [words in warning for warning in result.warnings] == [True] * bool(words), result.warnings


def test_white_noise_is_normal_independent_and_tied_to_the_pixel():
    noise, other, part = np.empty((3, 1024, 2048), np.float32)
    weights = np.full_like(noise, 4)
    white_noise(1, Box(0, 0, 2048, 1024), weights, noise)
    white_noise(2, Box(0, 0, 2048, 1024), weights, other)
    white_noise(1, Box(5, 3, 2053, 1027), weights, part)
    assert np.array_equal(part[:-3, :-5], noise[3:, 5:])
    edges = np.array([-9, *np.linspace(-4.2, 4.2, 85), 9])
    expected = np.diff([math.erf(edge / math.sqrt(2)) / 2 for edge in edges]) * noise.size
    assert np.sum((np.histogram(2 * noise, edges)[0] - expected) ** 2 / expected) < 140  # For 85 degrees of freedom.
    for a, b in ((noise, other), (noise[1:], noise[:-1]), (noise[:, 1:], noise[:, :-1])):
        assert abs(4 * np.mean(a * b)) < 4 / math.sqrt(a.size)
