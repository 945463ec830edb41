"""HST's distortion tables against astropy, and on their way through header cards."""

import pickle

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support import real_data
from support.tables import SHAPE, write_with_tables
from swarpclip import SwarpClipError
from swarpclip.formats.fits.cards import as_cards, format_card, parse_cards, split_cards
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.swarp.head import overlay
from swarpclip.formats.wcs.lookups import with_tables
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.systems import direction

X, Y = np.random.default_rng(0).uniform(-5, SHAPE[1] + 5, (2, 200))
pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


def ours(name, number, block=None):
    hdus = scan(str(name))
    return read_astrometry(with_tables(overlay(hdus[number].header, block or {}), hdus[number], hdus), pytest.fail)


def miss(astrometry, name, number):
    with fits.open(name) as file:
        true = direction(*WCS(file[number].header, file).all_pix2world(X, Y, 0))
    return np.hypot(*(np.array(astrometry.from_sky(true)) - [X, Y])).max()


@pytest.mark.parametrize("old_form", [False, True])
def test_astropy_agrees_and_the_cards_hold_the_tables(old_form):
    write_with_tables("a.fits", old_form=old_form)
    astrometry = ours("a.fits", 1)
    assert miss(astrometry, "a.fits", 1) < 1e-3
    np.testing.assert_allclose(astrometry.from_sky(astrometry.to_sky(X, Y)), [X, Y], atol=1e-3)
    text = "".join(map(format_card, as_cards(astrometry.cards)))
    assert read_astrometry(parse_cards(split_cards(text))) == astrometry == pickle.loads(pickle.dumps(astrometry))


@pytest.mark.parametrize("number", [1, 4])
def test_a_real_wfc3_exposure(number):
    name = real_data("space-layouts/hst_wfc3_uvis_flc.fits")
    assert miss(ours(name, number), name, number) < 1e-3


def test_a_text_header_keeps_the_tables_as_long_as_it_keeps_the_sip_terms():
    header = dict(write_with_tables("a.fits"))
    linear = {key: header[key] for key in header if key.startswith(("CR", "CD"))}
    with_sip = {key: header[key] for key in header if key.startswith(("CR", "CD", "CTYPE", "A_", "B_"))}
    for block in (linear, with_sip, ours("a.fits", 1).cards):
        assert miss(ours("a.fits", 1, block), "a.fits", 1) < 1e-3
    for block in (with_sip | {"A_2_0": 3e-5}, linear | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}):
        assert ours("a.fits", 1, block).lookups is None


def test_lost_tables_are_an_error():
    write_with_tables("a.fits")
    with fits.open("a.fits") as file:
        file[:3].writeto("b.fits")
    with pytest.raises(SwarpClipError, match="distortion table"):
        ours("b.fits", 1)
    with pytest.raises(SwarpClipError, match="LUT cards are damaged"):
        read_astrometry({key: value for key, value in ours("a.fits", 1).cards.items() if key != "LUT00002"})
