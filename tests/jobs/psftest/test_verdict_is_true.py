"""The verdict against what swarp-clip and maskmap then do to the stars of frames with those PSFs."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support.psfs import chip, drawn, star_frame, star_grid, write_model
from swarpclip import stack
from swarpclip.jobs.mask.run import maskmap
from swarpclip.jobs.psftest.run import psfhomtest

pytestmark = pytest.mark.slow

SIDE, FLUX = 400, 1e4
STARS = star_grid(SIDE, 66)
MILD = [galsim.Gaussian(fwhm=width) for width in (3.85, 3.9, 3.95, 4, 4, 4.05, 4.25)]
WIDE = [galsim.Moffat(beta=3, fwhm=width) for width in (3.4, 3.8, 3.9, 4, 4.1, 4.3, 5.5)]


def exposures(profiles):
    for index, profile in enumerate(profiles):
        star_frame(profile, STARS, np.full(len(STARS), FLUX), SIDE, index, angle=index).writeto(f"f{index}.fits")
    models = [write_model(f"f{i}.psf", chip(drawn(profile, 61, 0.5), 0.5)) for i, profile in enumerate(profiles)]
    return [f"f{index}.fits" for index in range(len(profiles))], models


def star_pixels():
    own = fits.getheader("f0.fits")
    places = WCS(own).pixel_to_world(*(STARS + np.array([own["CRPIX1"], own["CRPIX2"]]) - 1).T)
    return np.transpose(WCS(fits.getheader("coadd.fits"), fix=False).world_to_pixel(places))


def flux_and_size(frames, **keywords):
    """Of each star in a stack. The size is the second moment under a Gaussian weight."""
    stack(frames, **keywords)
    image = fits.getdata("coadd.fits", memmap=False)
    y, x = np.indices(image.shape)
    found = []
    for across, down in star_pixels():
        square = (x - across) ** 2 + (y - down) ** 2
        values, square = image[square < 144].astype(float), square[square < 144]
        found.append((values.sum(), np.average(square, weights=values * np.exp(-square / 18))))
    return np.array(found)


def damage(frames, config):
    """The average change of flux and size from the mean stack: after clipping, and after the box filters."""
    mean = flux_and_size(frames, combine_type="WEIGHTED")
    clipped = flux_and_size(frames, config=config)
    maskmap("clipped.tab", paper=True, config=config)
    masked = flux_and_size(frames, combine_type="WEIGHTED", mask_suffix=".mask.fits")
    return np.abs([clipped / mean - 1, masked / mean - 1]).mean(axis=1)


@pytest.mark.parametrize(("profiles", "ampfrac"), [(MILD, 0.1), (WIDE, 0.3)], ids=["larger A", "higher thresholds"])
def test_unsafe_settings_change_the_stars_and_the_recommended_ones_do_not(profiles, ampfrac, tmp_path):
    frames, models = exposures(profiles)
    (tmp_path / "tested.conf").write_text(f"CLIP_AMPFRAC {ampfrac}\n")
    result = psfhomtest(
        models if profiles is MILD else frames, config="tested.conf", write_config="safe.conf", paper=True
    )
    assert {check.verdict for check in (result.clip, *result.filters)} == {"unsafe"}
    assert bool(result.seeing_bins) == (profiles is WIDE)
    assert (damage(frames, "tested.conf")[:, 1] > 3e-3).all()
    clipped, masked = damage(frames, "safe.conf")
    assert (clipped < 1e-4).all()
    assert (masked < 1e-3).all()


def adaptive(frames, width, **keywords):
    """The flux within 3 FWHM and GalSim's adaptive size, of each star in a stack."""
    stack(frames, **keywords)
    image = fits.getdata("coadd.fits", memmap=False)
    y, x = np.indices(image.shape)
    found = []
    for across, down in star_pixels():
        stamp = galsim.Image(image[round(down) - 15 :, round(across) - 15 :][:31, :31].astype(float))
        flux = image[np.hypot(x - across, y - down) <= 3 * width].sum()
        found.append((flux, galsim.hsm.FindAdaptiveMom(stamp, guess_sig=2).moments_sigma))
    return np.array(found)


@pytest.mark.parametrize("widths", [(3.4, 3.9, 4, 4.1, 5.5), (2.9, 4, 4.1, 4.2, 4.3)], ids=["one soft", "one sharp"])
def test_predicted_change_of_flux_and_size_is_that_of_the_clipped_stack(widths):
    frames, _ = exposures([galsim.Moffat(beta=3, fwhm=width) for width in widths])
    star = psfhomtest(frames).star_changes[0]
    ratio = adaptive(frames, 4.1) / adaptive(frames, 4.1, combine_type="WEIGHTED")
    assert abs(star.size_percent) > 2
    assert [star.flux_percent, star.size_percent] == pytest.approx(100 * (ratio.mean(axis=0) - 1), rel=0.1, abs=0.2)


def test_written_configuration_keeps_the_stars_and_loses_the_hits_in_one_step_or_in_three():
    frames, models = exposures(WIDE)
    mean = flux_and_size(frames, combine_type="WEIGHTED")
    sky = fits.getdata("coadd.fits", memmap=False)
    with fits.open(frames[0], mode="update") as hdus:
        hdus[0].data[33:-33:66, 99:102] += 30
    assert psfhomtest(models, write_config="safe.conf").combine_type == "FILTERED"
    assert np.abs(flux_and_size(frames, config="safe.conf") / mean - 1).mean() < 1e-3
    assert (fits.getdata("coadd.fits", memmap=False) - sky)[20:-20, 20:-20].max() < 1.5
    maskmap("clipped.tab", config="safe.conf")
    assert not fits.getdata("f0.mask.fits", memmap=False)[33:-33:66, 99:102].any()


def test_marginal_clip_hits_about_as_many_stars_as_its_chance_says():
    frames, models = exposures(MILD)
    clip = psfhomtest(models, ampfrac=0.27).clip
    stack(frames, clip_ampfrac=0.27)
    table = fits.getdata("clipped.tab", "OUTLIERS", memmap=False)
    lost = table[(table["FRAME"] == models.index(clip.frames[0])) & (np.abs(table["NSIGMA"]) > 4)]
    hit = [(np.hypot(lost["X"] - 1 - x, lost["Y"] - 1 - y) < 10).any() for x, y in star_pixels()]
    assert (clip.verdict, clip.outliers) == ("marginal", 0)
    assert 0.5 < np.mean(hit) / clip.chance < 2
