import numpy as np
import pytest
from astropy.io import fits

from swarpclip import SwarpClipError
from swarpclip.arrays import Box
from swarpclip.formats.fits.cubes import choose_plane, split_plane
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.fits.pixels import read

CUBE = np.random.default_rng(0).normal(0, 10, (2, 3, 20, 30)).astype("f4")


@pytest.mark.parametrize(
    "options",
    [None, {}, {"tile_shape": (2, 2, 7, 11)}, {"compression_type": "GZIP_2"}, {"compression_type": "HCOMPRESS_1"}],
)
def test_every_plane_is_astropys(options):
    (fits.PrimaryHDU(CUBE) if options is None else fits.CompImageHDU(CUBE, **options)).writeto("a.fits")
    hdu = scan("a.fits")[-1]
    for number, expected in enumerate(fits.getdata("a.fits").reshape(6, 20, 30), 1):
        np.testing.assert_array_equal(read(choose_plane(hdu, str(number)).plane, Box(3, 5, 29, 20)), expected[5:, 3:29])


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE3": "STOKES", "CRVAL3": 1.0, "CRPIX3": 1.0, "CDELT3": 1.0},
        {"PLANE1": "I", "PLANE2": "Q", "PLANE3": "U"},
        {"BAND0": "i", "BAND1": "q", "BAND2": "u"},
    ],
)
def test_planes_by_name(cards):
    fits.writeto("a.fits", CUBE[0], fits.Header(cards))
    (cube,) = scan("a.fits")
    chosen = choose_plane(cube, "q")
    np.testing.assert_array_equal(read(chosen.plane), CUBE[0, 1])
    assert (chosen.plane.name, chosen.axes) == ("a.fits[plane=2]", (30, 20, 1))
    assert chosen.header["CRPIX3"] == cards.get("CRPIX3", 0) - 1
    for choice in ("0", "4", "V"):
        with pytest.raises(SwarpClipError, match=rf"no plane {choice}; it has planes 1 to 3 \(I, Q, U\)"):
            choose_plane(cube, choice)


def test_the_ways_to_write_a_choice():
    written = {"plane=3": ("", "3"), "SCI,2, Plane = Q": ("SCI,2", "Q"), "*,*,4:4": ("", "4"), "SCI,2": ("SCI,2", "")}
    assert {selector: split_plane(selector) for selector in written} == written
