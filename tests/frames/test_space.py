"""Simulated stars under real headers of HST and JWST, through the tools."""

import logging

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.archives import pixel_area, under_real_header
from support.frames import measure_stars, wcs_of

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

UVIS, IR, MIRI = "hst_wfc3_uvis_flc.fits", "hst_wfc3_ir_flt.fits", "jwst_miri_cal.fits.gz"
SHAPE, FLUX = (150, 190), 3e5


def departures(positions, source):
    """The largest errors of flux and position. A hit that stayed would double a flux."""
    fluxes, misses = measure_stars("coadd.fits", positions, radius=12)
    if source == MIRI:
        fluxes *= pixel_area(wcs_of(fits.getheader("coadd.fits")), 70, 70)
    return np.abs(fluxes / FLUX - 1).max(), misses.max()


@pytest.mark.parametrize(
    ("source", "whole", "keywords"),
    [
        (UVIS, True, {}),
        (UVIS, False, {"combine_type": "WEIGHTED"}),
        (IR, True, {"combine_type": "WEIGHTED", "resampling_type": "DRIZZLE"}),
        (MIRI, True, {"combine_type": "WEIGHTED"}),
        (MIRI, True, {"combine_type": "FILTERED"}),
    ],
)
def test_stars_land_where_astropy_has_them_with_their_flux(source, whole, keywords, caplog):
    caplog.set_level(logging.INFO, "swarpclip")
    names, positions = under_real_header(source, 3, SHAPE, whole=whole)
    assert not swarpclip.stack(names, weight_type="AUTO", **keywords).warnings
    flux, place = departures(positions, source)
    assert flux < 0.005
    assert place < 0.03
    assert ("SIP approximation" in caplog.text) == (source == MIRI)
    assert "WCSDVARR" not in caplog.text


def test_tables_and_flags_go_through_matchframes_and_filtered(tmp_path):
    names, positions = under_real_header(UVIS, 3, SHAPE, whole=True, spread=10)
    (tmp_path / "auto.conf").write_text("WEIGHT_TYPE AUTO\n")
    assert not swarpclip.matchframes(names, config="auto.conf").warnings
    assert not swarpclip.stack(names, config="auto.conf", combine_type="FILTERED").warnings
    fluxes, misses = measure_stars("coadd.fits", positions, radius=12)
    ratios = fluxes / (FLUX * np.tile(np.geomspace(1, 10, len(fluxes) // 2), 2))
    assert np.abs(ratios - 1).max() < 0.005
    assert misses.max() < 0.03
