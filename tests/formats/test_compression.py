import subprocess

import numpy as np
import pytest
from astropy.io import fits

from support import program
from support.frames import tan_header
from support.swarp import assert_valid_fits
from swarpclip.formats.fits import compression


@pytest.mark.parametrize(("dtype", "lossless"), [("f4", False), ("f4", True), ("f8", True), ("i4", False)])
@pytest.mark.parametrize("extra_axes", [(), (1, 1)])
def test_strips_join_into_one_image_that_astropy_and_cfitsio_read(dtype, lossless, extra_axes, monkeypatch):
    monkeypatch.setattr(compression, "_STRIP_PIXELS", 2000)
    image = np.random.default_rng(0).normal(0, 50, (70, 120)).astype(dtype)
    image[:20], image[40, :30] = 0, 0
    if dtype != "i4":
        image[60, 5] = np.nan
    fits.writeto("plain.fits", image.reshape(*extra_axes, 70, 120), None if extra_axes else tan_header(image.shape))
    compression.compress("plain.fits", "a.fits.fz", lossless=lossless)
    assert_valid_fits("a.fits.fz")
    subprocess.run([program("funpack"), "a.fits.fz"], check=True)
    for name in ("a.fits.fz", "a.fits"):
        found, header = fits.getdata(name, header=True)
        assert found.shape == (*extra_axes, 70, 120)
        assert extra_axes or header["CRVAL1"] == 150
        np.testing.assert_allclose(np.squeeze(found), image, rtol=0, atol=0 if lossless or dtype == "i4" else 50 / 16)
        assert not np.squeeze(found)[image == 0].any()
