import string

import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from swarpclip.formats.fits.cards import Card, format_header, parse_cards, parse_header, split_cards

keys = st.sampled_from(["A", "CD1_1", "DATE-OBS", "ABCDEFGH", "ESO DET CHIP ID"])
ascii_text = st.text(string.ascii_letters + string.digits + " '&/=\\\"", max_size=300).filter(
    lambda s: not s.rstrip().endswith("&")
)
values = st.booleans() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False, allow_infinity=False) | ascii_text


def trimmed(value):
    return value.rstrip() if isinstance(value, str) else value


@given(keys, values, st.text(max_size=90))
def test_we_read_back_what_we_write(key, value, comment):
    text = format_header([Card(key, value, comment)]).decode("ascii")
    assert len(text) % 2880 == 0
    assert parse_cards(split_cards(text))[key] == trimmed(value)


@given(keys, values.filter(lambda value: "'" not in str(value)))
def test_astropy_agrees_both_ways(key, value):
    assert fits.Header.fromstring(format_header([Card(key, value)]))[key] == trimmed(value)
    if " " not in key:
        theirs = fits.Header([(key, value, "note")]).tostring()
        assert parse_cards(split_cards(theirs))[key] == trimmed(fits.Header.fromstring(theirs)[key])


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("K       = 5E-2", 0.05),
        ("K=1.5", 1.5),
        ("k\t=\t1.5D2 / x", 150),
        ("K = 'it''s / so' / x", "it's / so"),
        ("K = -.5e+1", -5),
        ("K       = RA---TAN", "RA---TAN"),
    ],
)
def test_loosely_written_cards(line, value):
    assert parse_cards([line]) == {"K": value}


def test_commentary_is_no_card_and_repeated_cards_are_known():
    lines = ["        GAIN = 9", "HISTORY GAIN = 8", "GAIN      = 7", "GAIN    = 2", "A       = 1", "A       = 3"]
    assert parse_header([*lines, "GAIN    = 2.0", "        B = 4", "C= 5"]) == ({"GAIN": 2, "A": 1, "C": 5}, ("A",))
