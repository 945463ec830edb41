"""Defects that are fixed on the detector, and the map of them."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import swarpclip
from support import error_of
from support.skies import NOISE, Sky, masked, segment, share
from support.swarp import assert_valid_fits, call_ours, ours

SMALL = {"shape": (200, 220), "stars": 8}


def hot_pixels(x, y, sky, _):
    """Of 8 to 300 sigma, away from the stars."""
    hot = (x % 23 == 11) & (y % 31 == 15)
    hot[hot] = np.hypot(*(sky.positions(0)[:, :, None] - np.array([x[hot], y[hot]])[:, None])).min(axis=0) > 12
    return hot * (8 + 300 * (x / 220) ** 3)


@pytest.mark.parametrize(("dither", "fwhm"), [(0, 3.3), (1, 3.3), (1, 1.4), (15, 3.3)])
def test_hot_pixels_are_masked_in_every_frame_and_mapped(dither, fwhm):
    sky = Sky(**SMALL, dither=dither, rotation=0, fwhm=fwhm, extras=dict.fromkeys(range(7), hot_pixels)).write().stack()
    mask, hot = masked(bad_pixels="bad.fits"), sky.truth(0)
    assert min(share(hot, each) for each in mask) > 0.99
    assert np.count_nonzero(mask[:, ndimage.maximum_filter(hot, 3) == 0]) < 10
    bad = fits.getdata("bad.fits") == 0
    assert share(hot, bad) > 0.99
    assert not bad[hot == 0].any()


def test_holes_from_undithered_hot_pixels_are_explained_and_the_advice_fills_them():
    def many(x, y, *_):
        return 60.0 * ((x % 17 == 8) & (y % 19 == 9))

    names = Sky(**SMALL, dither=0.3, rotation=0, extras=dict.fromkeys(range(7), many)).write().names
    first = swarpclip.stack(names, combine_type="FILTERED", mask_badpixels="bad.fits")
    (warning,) = first.warnings
    assert "loses every frame, since the dithers are too small" in warning
    advice = {"weight_type": "MAP_WEIGHT", "weight_image": "bad.fits", "interpolate": True}
    second = swarpclip.stack(names, combine_type="FILTERED", **advice)
    assert second.warnings == []
    assert second.emptied_pixels < 0.1 * first.emptied_pixels


def test_a_hot_pixel_that_a_frame_lacks_is_kept_there():
    sky = Sky(**SMALL, frames=5, dither=1, rotation=0, extras=dict.fromkeys(range(4), hot_pixels)).write().stack()
    mask, hot = masked(), sky.truth(0)
    assert share(hot, mask[3]) > 0.99
    assert share(hot, mask[4]) < 0.1


def test_a_latent_image_too_faint_for_one_frame_is_masked_in_all():
    def latent(x, y, *_):
        return 1.6 * segment(x, y, (60, 150), (60.01, 150), 4.5)

    sky = Sky(**SMALL, frames=9, dither=25, rotation=0, extras=dict.fromkeys(range(9), latent)).write().stack()
    assert masked()[:, 150, 60].all()
    assert masked(defects=False)[:, 150, 60].mean() < 0.7
    assert masked()[:, sky.truth(0) < 0.01].mean() < 1e-3


def test_each_detector_has_its_own_map_which_serves_as_a_weight_map():
    sky = Sky(**SMALL, frames=6, extras=dict.fromkeys((0, 2, 4), hot_pixels)).write()
    for index, name in enumerate(sky.names):
        fits.setval(name, "CCDNUM", value=index % 2)
    Path("own.conf").write_text("MASK_BADPIXELS bad.fits\n")
    call_ours(sky.names, "-c own.conf -COMBINE_TYPE FILTERED")
    assert_valid_fits("bad.fits")
    assert [fits.getval("bad.fits", "LIKEFILE", hdu)[-8:] for hdu in (1, 2)] == sky.names[:2]
    assert share(sky.truth(0), fits.getdata("bad.fits", 1) == 0) > 0.99
    assert fits.getdata("bad.fits", 2).all()
    plain, weighted = (
        ours(sky.names[::2], "-COMBINE_TYPE WEIGHTED", more)
        for more in ([], "-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_IMAGE bad.fits[1]")
    )
    assert (plain.image - weighted.image).sum() > 0.5 * NOISE * sky.truth(0).sum()
    call_ours(sky.names)
    assert "bad pixels are not sought with --paper" in error_of(
        "maskmap", "clipped.tab", "--paper", "--bad-pixels", "b.fits"
    )
