"""Cards that are fitted to a frame's own astrometry give that astrometry again."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from swarpclip.formats.swarp.head import overlay
from swarpclip.formats.wcs.fitting import pixel_cards, sky_cards
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.projections import Gnomonic

BASE = {
    "CRVAL1": 10.0,
    "CRVAL2": -70.0,
    "CRPIX1": -3000.0,
    "CRPIX2": 5000.0,
    "CD1_1": -7e-5,
    "CD1_2": 1e-6,
    "CD2_2": 7e-5,
}
KINDS = {
    "TAN": {"LONPOLE": 150.0},
    "TPV": {"PV1_1": 1.01, "PV2_1": 0.99, "PV1_7": 0.02, "PV2_9": -0.01, "PV1_11": 0.01, "PV2_3": 1e-3},
    "TAN-SIP": {"A_ORDER": 4, "B_ORDER": 4, "A_2_1": 1e-10, "B_0_4": 1e-14},
    "ZPN": {"PV2_1": 1.0, "PV2_3": -50.0},
}
PIXELS = np.reshape(np.meshgrid(np.linspace(0, 2047, 17), np.linspace(0, 4095, 17)), (2, -1))


@pytest.mark.parametrize("kind", KINDS)
def test_on_the_sky(kind):
    header = BASE | KINDS[kind] | {"CTYPE1": f"RA---{kind}", "CTYPE2": f"DEC--{kind}"}
    known = read_astrometry(header)
    cards, miss = sky_cards(PIXELS, known.to_sky(*PIXELS), Gnomonic(10, -70, 180), known.system, known)
    x, y = np.random.default_rng(0).uniform(0, 2000, (2, 50))
    expected = WCS(fits.Header(header)).all_pix2world(x, y, 0)
    for found in (
        WCS(fits.Header(cards)).all_pix2world(x, y, 0),
        read_astrometry(overlay(header, cards)).to_world(x, y),
    ):
        assert np.abs(np.subtract(found, expected)).max() < 0.003 * 7e-5
    assert miss < 0.001


def test_in_pixel_coordinates():
    x, y = PIXELS
    targets = np.array([5 - y + 1e-6 * x * y, 9 + x + 1e-10 * y**3])
    cards, _ = pixel_cards(PIXELS, targets)
    assert cards["A_ORDER"] == 3
    np.testing.assert_allclose(read_astrometry(cards).to_world(x, y), targets, atol=1e-6)
