"""PSFOUT_NAME and the public readers of PSFs, against GalSim's stars."""

import contextlib
import shutil
import subprocess
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support import psfs, real_data, science
from support.frames import tan_header, write_noise

COMMON = {"combine_type": "WEIGHTED", "back_type": "MANUAL", "back_default": 100, "psfout_name": "coadd.psf"}


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stars")
    with contextlib.chdir(folder):
        names, stars = science.write_star_frames(210, 3, 0)
    return [str(folder / name) for name in names], stars


def assert_close(errors, size, ellipticity):
    assert np.abs(errors[:, 0]).max() < size
    assert np.abs(errors[:, 1:]).max() < ellipticity


@pytest.mark.parametrize(
    ("scale", "keywords"),
    [
        (1, {"resampling_type": ["LANCZOS3", "KAISER4"]}),
        (1.6, {"psf_suffix": ".psf", "combine_type": "AVERAGE", "resampling_type": "BILINEAR"}),
        (0.7, {"psf_suffix": ".psf", "resampling_type": "DRIZZLE", "pixfrac": 0.8}),
    ],
)
@pytest.mark.slow
def test_each_star_of_the_stack_has_the_exact_psf_and_deep_ones_the_polynomial(field, scale, keywords):
    grid = {"pixelscale_type": "MANUAL", "pixel_scale": science.PIXEL * scale, "countout_name": "count.fits"}
    result = swarpclip.stack(field[0], **COMMON | grid | keywords)
    stamps, count = (
        list(science.star_stamps(result.image, field[1], 2 * round(11 / scale) + 1)),
        fits.getdata("count.fits"),
    )
    least = np.array([count[round(y) - 9 : round(y) + 8, round(x) - 9 : round(x) + 8].min() for x, y, _ in stamps])
    assert (least < 3).any()
    exact, gaps = swarpclip.read_stack_psf(result.psf), 4 if "pixfrac" in keywords else 1
    assert_close(science.shape_errors(stamps, exact.at), 0.001, 0.0003)
    deep = [stamp for stamp, depth in zip(stamps, least, strict=True) if depth == 3]
    assert len(deep) >= 3
    for at in (science.galsim_stamps(result.psf), swarpclip.read_psfex(result.psf).at):
        # A polynomial cannot follow the phases, which move each of these few stars by 0.1% in size, or more with gaps.
        assert_close(science.shape_errors(deep, at).mean(axis=0, keepdims=True), 0.002 * gaps, 0.001 * gaps)
    x, y, star = deep[0]
    assert exact.at(x, y).sum() == pytest.approx(1, abs=0.003 * gaps)
    own = exact.at(x, y, len(star))
    assert np.abs(own / own.sum() - star / star.sum()).max() < 0.002 * gaps * own.max()


def test_a_mask_across_a_star_and_each_frames_own_position_show_in_the_exact_psf():
    """Without resampling, the PSF is a mean of the models themselves."""
    side, widths = 96, (3.0, 5.0)
    for index, width in enumerate(widths):
        write_noise(f"f{index}.fits", (side, side), seed=index, shift=(-10 * index, 0))
        fits.writeto(f"f{index}.weight.fits", np.full((side, side), 1 + 2 * index, "f4"))
        planes = [psfs.gaussian(width), psfs.gaussian(width + 1) - psfs.gaussian(width), np.zeros((41, 41))]
        psfs.write_model(f"f{index}.psf", psfs.chip(planes, degree=1, POLZERO1=0.0, POLSCAL1=100.0))
        mask = np.ones((side, side), "u1")
        mask[50:] = index == 0
        fits.writeto(f"f{index}.mask.fits", mask)
    keywords = {"weight_type": "MAP_WEIGHT", "rescale_weights": False, "mask_suffix": ".mask.fits", "resample": False}
    swarpclip.stack(["f0.fits", "f1.fits"], psf_suffix=".psf", **COMMON | keywords)
    first, second = (
        (1 - t) * psfs.gaussian(width) + t * psfs.gaussian(width + 1)
        for width, t in zip(widths, (0.6, 0.5), strict=True)
    )
    expected = np.vstack([(first + 3 * second)[:21] / 4, first[21:]])
    assert swarpclip.read_stack_psf("coadd.psf").at(60, 50) == pytest.approx(expected, abs=1e-6)


def test_chips_get_their_own_models_and_one_without_stars_is_named():
    rng, shape = np.random.default_rng(0), (64, 64)
    chips = [
        fits.ImageHDU(rng.normal(100, 5, shape).astype("f4"), tan_header(shape, shift=(-80 * n, 0))) for n in range(3)
    ]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("m.fits")
    psfs.write_model("m.psf", psfs.chip(psfs.gaussian(3)), psfs.chip(psfs.gaussian(5)), psfs.chip(np.zeros((41, 41))))
    result = swarpclip.stack("m.fits", psf_suffix=".psf", **COMMON)
    assert ["m.fits[3]: PSFEx found no stars" in warning for warning in result.warnings] == [True]
    if verifier := shutil.which("fitsverify"):
        subprocess.run([verifier, "-q", result.psf], capture_output=True, check=True)
    exact = swarpclip.read_stack_psf(result.psf)
    sizes = [science.shape_of(exact.at(x, 32))[0] for x in (32, 112)]
    assert sizes == pytest.approx([2 * (width / 2.35482) ** 2 for width in (3, 5)], rel=0.015)
    with pytest.raises(swarpclip.SwarpClipError, match="no data at"):
        exact.at(72, 32)
    swarpclip.stack("m.fits[2]", psf_suffix=".psf", **COMMON)
    assert science.shape_of(swarpclip.read_stack_psf("coadd.psf").at(32, 32))[0] == pytest.approx(sizes[1], rel=0.015)
    with pytest.raises(swarpclip.SwarpClipError, match="one of the inputs"):
        swarpclip.stack("m.fits", psf_suffix=".psf", psfout_name="m.psf")
    for read, cause in ((swarpclip.read_psfex, "choose one"), (swarpclip.read_stack_psf, "PSFOUT_NAME")):
        with pytest.raises(swarpclip.SwarpClipError, match=cause):
            read("m.psf")
    with pytest.raises(swarpclip.SwarpClipError, match="must be odd"):
        swarpclip.read_psfex("m.psf[1]").at(1, 1, 8)


def test_the_public_reader_draws_real_models_as_galsim_does():
    name = str(sorted(Path(real_data("saao-bulge-seeing")).glob("*.psf"))[0])
    ours, theirs = swarpclip.read_psfex(name).at(100.3, 380.8, 21), science.galsim_stamps(name)(100.3, 380.8, 21)
    assert np.abs(ours / ours.sum() - theirs / theirs.sum()).max() < 1e-4 * ours.max()


def test_the_kaiser_kernel_keeps_a_stars_size():
    star, changes = galsim.Moffat(3.5, fwhm=3), {}
    frame = star.drawImage(nx=64, ny=64, scale=1.0, offset=(0.5, 0.4)).array
    fits.writeto("star.fits", frame, tan_header(frame.shape, shift=(0.5, 0.4)))
    truth = science.shape_of(star.drawImage(nx=40, ny=40, scale=1.0).array)[0]
    for kernel in ("LANCZOS3", "KAISER4"):
        grid = {"center_type": "MANUAL", "center": (150, 30), "image_size": 40}
        result = swarpclip.stack("star.fits", resampling_type=kernel, subtract_back=False, **grid)
        changes[kernel] = abs(science.shape_of(fits.getdata(result.image))[0] / truth - 1)
    assert changes["KAISER4"] < 0.003 < 0.01 < changes["LANCZOS3"]


@pytest.mark.parametrize(
    ("stars", "galaxies", "faint", "size", "flux"), [(90, 120, 0, 0.005, 0.01), (90, 0, 4000, 0.015, 0.04)]
)
def test_a_fit_to_stars_follows_their_size_among_galaxies_and_in_a_crowd(stars, galaxies, faint, size, flux):
    side, rng, steps = 500, np.random.default_rng(0), np.arange(-20, 21)

    def source(x, y, extent=0.0):
        square = (3.5 * (1 + 0.06 * x / side)) ** 2 + extent**2
        radii = (steps + round(x) - x) ** 2 + (steps[:, None] + round(y) - y) ** 2
        return (1 + 0.757 * radii / square) ** -4 * 3 * 0.757 / (np.pi * square)

    image = np.full((side + 41, side + 41), 100.0)
    extents = np.concatenate([np.zeros(stars + faint), rng.uniform(1, 4, galaxies)])
    for index, ((x, y), extent) in enumerate(zip(rng.uniform(0, side, (len(extents), 2)), extents, strict=True)):
        own = rng.uniform(200, 2000) if stars <= index < stars + faint else rng.uniform(3e4, 3e5)
        image[round(y) : round(y) + 41, round(x) : round(x) + 41] += own * source(x, y, extent)
    fits.writeto("f.fits", rng.poisson(image[20:-21, 20:-21]).astype("f4"), tan_header((side, side), GAIN=1.0))
    fitted = swarpclip.read_stack_psf(swarpclip.stack("f.fits", resample=False, psfout_name="f.psf").psf)
    for x in (120, 380):
        found, truth = fitted.at(x + 1, 251, 41), source(x, 250)
        assert science.shape_of(found)[0] == pytest.approx(science.shape_of(truth)[0], rel=size)
        assert found.max() == pytest.approx(truth.max(), rel=flux)


@pytest.mark.parametrize(
    ("angle", "scale", "kernel", "tolerance"),
    [(20, 0.5, "DRIZZLE", 0.02), (20, 2, "LANCZOS3", 0.004), (0, 1, "BILINEAR", 1e-3)],
)
def test_the_polynomial_is_the_mean_over_the_phases_that_the_frame_has(angle, scale, kernel, tolerance):
    write_noise("f.fits", (200, 200), angle=angle, shift=(0.1, 0.2))
    psfs.write_model("f.psf", psfs.chip(psfs.gaussian(2, 25, 0.5), 0.5))
    grid = {
        "pixelscale_type": "MANUAL",
        "pixel_scale": science.PIXEL * scale,
        "center_type": "MANUAL",
        "image_size": 60,
    }
    swarpclip.stack("f.fits", psf_suffix=".psf", resampling_type=kernel, center=(150, 30), **grid | COMMON)
    exact = swarpclip.read_stack_psf("coadd.psf")
    mean = np.mean([exact.at(x, y, 7) for x in range(25, 37) for y in range(25, 36)], axis=0)
    assert np.abs(swarpclip.read_psfex("coadd.psf").at(30, 30, 7) - mean).max() < tolerance * mean.max()
