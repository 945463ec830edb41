"""The PSF test on frames, whose stars are drawn by GalSim."""

from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits

from support import error_of, real_data, run
from support.psfs import PIXEL, chip, drawn, star_frame, star_grid, write_model
from swarpclip.jobs.psftest.report import as_text
from swarpclip.jobs.psftest.run import psfhomtest

SIDE = 240
STARS = star_grid(SIDE, 34)
FLUXES = np.random.default_rng(1).permutation(np.geomspace(500, 5000, len(STARS)))
ROUND = galsim.Moffat(beta=3, fwhm=4)


def frame(seed, profile=ROUND, fluxes=FLUXES, **options):
    return star_frame(profile, STARS, fluxes, SIDE, seed, **options)


def saved(hdus):
    for index, hdu in enumerate(hdus):
        hdu.writeto(f"f{index}.fits", overwrite=True)
    return [f"f{index}.fits" for index in range(len(hdus))]


def test_frames_give_what_their_true_psfs_give():
    profiles = [galsim.Moffat(beta=3, fwhm=width) for width in (3.8, 4.0, 4.1, 5.2)]
    measured = psfhomtest(saved([frame(i, profile, gain=3.0) for i, profile in enumerate(profiles)]))
    models = [write_model(f"f{i}.psf", chip(drawn(profile))) for i, profile in enumerate(profiles)]
    true = psfhomtest(models, flux=5000, gain=3, sky_noise=1)
    assert measured.flux == pytest.approx(5000, rel=0.06)
    assert measured.responsible[0] == "f3.fits"
    assert sorted(f.fwhm for f in measured.frames) == pytest.approx(sorted(f.fwhm for f in true.frames), rel=0.02)
    assert np.array(measured.curve[3:]) == pytest.approx(np.array(true.curve[3:]), rel=0.2, abs=4)


def test_saturation_is_found_where_a_flat_field_has_left_no_top_flat():
    sharp, fluxes = galsim.Moffat(beta=3, fwhm=2.2), FLUXES.copy()
    fluxes[FLUXES > 2500] = np.geomspace(8e3, 1e5, np.count_nonzero(FLUXES > 2500))
    hdus = [frame(0, sharp, fluxes), frame(1, ROUND, fluxes)]
    for hdu in hdus:
        sky = np.median(hdu.data)
        level = 500 * np.random.default_rng(0).uniform(0.8, 1.2, hdu.data.shape)
        level[:, :50] *= np.linspace(4, 1, 50)  # Vignetting.
        hdu.data = np.minimum(hdu.data, sky + level).astype("f4")
    assert psfhomtest(saved(hdus)).flux == pytest.approx(fluxes[FLUXES <= 2500].max(), rel=0.1)


def test_stars_of_one_brightness_above_narrower_hits_are_not_saturated():
    hdus = [frame(seed, fluxes=np.full(len(STARS), 5000)) for seed in range(2)]
    for seed, hdu in enumerate(hdus):
        for x, y in np.random.default_rng(seed).integers(5, SIDE - 5, (12, 2)):
            hdu.data[y : y + 2, x : x + 2] += 40
    assert psfhomtest(saved(hdus)).flux == pytest.approx(5000, rel=0.1)


def test_cosmic_rays_galaxies_bad_pixels_and_saturated_stars_are_no_psf():
    def source(x, y):
        return galsim.Convolve(ROUND, galsim.Exponential(half_light_radius=2.5 + y / 80)) if x > 50 else ROUND

    hdus = [frame(seed, source, np.where(FLUXES > 4000, 1e5, FLUXES)) for seed in range(4)]
    rng = np.random.default_rng(0)
    for hdu in hdus:
        for x, y in rng.integers(5, SIDE - 5, (60, 2)):
            hdu.data[y : y + rng.integers(1, 3), x : x + rng.integers(1, 5)] += 150
        hdu.data = np.minimum(hdu.data, 600)
        hdu.data[:, rng.integers(SIDE)] = np.nan
    result = psfhomtest(saved(hdus))
    assert result.safe
    assert [f.fwhm for f in result.frames] == pytest.approx([4.07] * 4, rel=0.02)
    assert 3000 < result.flux < 4200


def test_few_stars_of_which_one_outshines_the_rest_give_a_clean_psf():
    fluxes = np.where(np.arange(len(STARS)) % 6, 1e-3, 400.0)
    fluxes[14] = 8000
    hdus = [frame(seed, fluxes=fluxes) for seed in range(4)]
    y, x = np.unravel_index(hdus[0].data.argmax(), (SIDE, SIDE))
    hdus[0].data[y + 8, x - 4 : x + 4] += 50
    assert psfhomtest(saved(hdus)).safe


def test_stars_are_found_among_many_more_galaxies():
    rng = np.random.default_rng(2)
    galaxies = [galsim.Gaussian(fwhm=rng.uniform(5, 9)).shear(g1=rng.uniform(-0.2, 0.2)) for _ in STARS]
    sources = dict(zip(STARS[:, 0], [galsim.Gaussian(fwhm=4)] * 5 + galaxies[5:], strict=True))
    result = psfhomtest(saved([frame(seed, lambda x, _y: sources[x]) for seed in range(2)]))
    assert [f.fwhm for f in result.frames] == pytest.approx([4.06] * 2, rel=0.02)


def test_turned_and_rescaled_frames_of_one_elliptical_psf_are_safe():
    profile = galsim.Moffat(beta=3, fwhm=4.5).shear(g1=0.2)
    shots = [(0, 1.0), (90, 1.0), (35, 1.25), (180, 0.9)]
    hdus = [frame(i, profile, angle=angle, pixel=pixel) for i, (angle, pixel) in enumerate(shots)]
    assert psfhomtest(saved(hdus)).safe


def test_frames_without_astrometry_are_compared_as_they_lie():
    hdus = [frame(seed, wcs=False) for seed in range(3)]
    result = psfhomtest(saved(hdus))
    assert (result.safe, result.complete, len(result.unplaced)) == (True, False, 3)
    result = psfhomtest(saved([*hdus, frame(3, ROUND.shear(g1=0.3), wcs=False)]))
    assert result.responsible == ("f3.fits",)
    assert "no astrometry" in result.warnings[0]


def test_wrong_flux_scale_is_unsafe_until_the_header_corrects_it():
    hdus = [frame(0), frame(1), frame(2), frame(3, fluxes=1.6 * FLUXES)]
    result = psfhomtest(saved(hdus))
    assert result.responsible == ("f3.fits",)
    assert result.frames[0].flux_ratio == pytest.approx(1.6, rel=0.02)
    assert "FLXSCALE" in result.warnings[-1]
    assert result.mismatched == ("f3.fits",)
    assert "matchframes FRAME" in as_text(result)
    hdus[3].header["FLXSCALE"] = 1 / 1.6
    assert psfhomtest(saved(hdus)).safe


def test_bright_stars_that_share_a_box_are_pointed_out():
    hdus = [frame(seed, ROUND.dilate(1.2**seed), np.full(len(STARS), 5000)) for seed in range(2)]
    assert "close together" in psfhomtest(saved(hdus)).warnings[0]


def test_astrometric_error_is_unsafe():
    hdus = [frame(seed) for seed in range(4)]
    hdus[1].header["CRPIX1"] += 1.0
    result = psfhomtest(saved(hdus))
    assert result.responsible == ("f1.fits",)
    assert result.frames[0].offset == pytest.approx(1.0, abs=0.05)
    assert result.mismatched == ("f1.fits",)
    assert "matchframes" in result.warnings[-1]


@pytest.mark.parametrize(("moved", "unplaced"), [([1], [1]), ([0, 1], [0, 1, 2, 3])], ids=["one frame", "two groups"])
def test_frames_whose_stars_lie_far_from_the_others_prevent_a_plain_safe(moved, unplaced):
    hdus = [frame(seed) for seed in range(4)]
    for index in moved:
        hdus[index].header["CRPIX1"] += 15
    result = psfhomtest(saved(hdus))
    assert result.unplaced == tuple(f"f{index}.fits" for index in unplaced)
    assert "\nSAFE" not in as_text(result)
    assert "matchframes FRAME" in as_text(result)


def test_text_headers_in_pixel_coordinates_place_turn_and_leave_out_frames():
    profile = ROUND.shear(g1=0.2)
    hdus = [frame(seed, profile, angle=angle) for seed, angle in enumerate((0, 0, 90, 30))]
    for index, hdu in enumerate(hdus):
        head = fits.Header(
            {"CTYPE1": "PIXEL", "CTYPE2": "PIXEL", "CRVAL1": 500.0, "CRVAL2": 90.0, "USEFRAME": index > 0}
        )
        head.update({key: value * 3600 / PIXEL for key, value in hdu.header["CD?_?"].items()})
        head.update(hdu.header["CRPIX?"])
        head.totextfile(f"f{index}.head", endcard=True)
    paths = saved([fits.PrimaryHDU(hdu.data) for hdu in hdus])
    result = psfhomtest(paths, gain=[0, 0, 0, 0])
    assert (result.safe, result.complete, result.warnings) == (True, True, ())
    assert sorted(f.path for f in result.frames) == paths[1:]
    head["CRPIX2"] += 0.8
    head.totextfile("f3.head", endcard=True, overwrite=True)
    worst = psfhomtest(paths).frames[0]
    assert (worst.path, worst.offset) == ("f3.fits", pytest.approx(0.8, abs=0.05))


@pytest.mark.parametrize("profile", [galsim.Gaussian(fwhm=1.35), galsim.Airy(1.4)], ids=["Gaussian", "Airy"])
def test_equal_undersampled_psfs_are_safe_though_each_frame_has_one_phase(profile):
    hdus = [star_frame(profile, STARS.round(), FLUXES / 2, SIDE, seed, gain=30) for seed in range(5)]
    result = psfhomtest(saved(hdus))
    assert (result.safe, result.complete, result.mismatched) == (True, True, ())
    assert max(f.offset for f in result.frames) < 0.04
    assert ["resampling errors" in warning for warning in result.warnings] == [True]


def test_undersampled_frames_give_what_their_true_psfs_give():
    profiles = [galsim.Moffat(beta=3, fwhm=width) for width in (1.4, 1.6, 1.7, 2.2)]
    measured = psfhomtest(saved([frame(i, profile, gain=30) for i, profile in enumerate(profiles)]))
    models = [write_model(f"f{i}.psf", chip(drawn(profile, 51, 0.5), 0.5)) for i, profile in enumerate(profiles)]
    true = psfhomtest(models, flux=5000, gain=30, sky_noise=1)
    assert sorted(f.fwhm for f in measured.frames) == pytest.approx(sorted(f.fwhm for f in true.frames), rel=0.02)
    assert measured.min_ampfrac == pytest.approx(true.min_ampfrac, rel=0.2)


def test_psf_that_swells_towards_one_edge_is_found():
    def swelling(x, _y):
        return galsim.Moffat(beta=3, fwhm=4 + x / 110)

    assert psfhomtest(saved([frame(0), frame(1), frame(2), frame(3, swelling)])).responsible == ("f3.fits",)


def test_chips_are_compared_where_they_overlap_on_the_sky():
    def exposure(seed):
        chips = [frame(seed), frame(seed + 10, ROUND.dilate(1.5))]
        chips[1].header["CRVAL2"] += 0.1
        order = chips[::-1] if seed == 1 else chips
        return fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(hdu.data, hdu.header) for hdu in order)])

    assert psfhomtest(saved([exposure(seed) for seed in range(3)])).safe


def test_frames_without_stars_are_named():
    blank = frame(9, fluxes=FLUXES * 1e-4)
    result = psfhomtest(saved([frame(0), frame(1), blank]))
    assert (result.untested, result.complete) == (("f2.fits",), False)
    report = run("psfhomtest", "f0.fits", "f1.fits", "f2.fits").stdout
    assert "Not tested: f2.fits\nINCOMPLETE" in report
    assert "SAFE" not in report
    assert "f2.fits: fewer than 3" in error_of("psfhomtest", "f0.fits", "f2.fits")


def test_frames_that_do_not_overlap_or_come_with_models_are_refused():
    hdus = [frame(0), frame(1)]
    hdus[1].header["CRVAL1"] = 10.0
    paths = saved(hdus)
    assert "no two overlapping frames" in error_of("psfhomtest", *paths)
    assert "only models or only frames" in error_of("psfhomtest", *paths, write_model("a.psf", chip(drawn(ROUND))))


def test_poor_seeing_frames_of_saao_are_the_worst():
    report = run("psfhomtest", *sorted(real_data("saao-bulge-seeing").glob("*.fits")), status=1).stdout
    worst = report.partition("peak sigma  file\n")[2].splitlines()[:2]
    assert [Path(line.split()[-1]).stem[-5:] for line in worst] == ["I0019", "I0031"]
