"""Our reading of WCS cards against astropy's, and against GalSim's for IRAF's conventions."""

import galsim
import numpy as np
import pytest
from astropy.io import fits

from support import real_data
from support.frames import add_tpv, tan_header, wcs_of
from swarpclip import SwarpClipError
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.wcs.lookups import with_tables
from swarpclip.formats.wcs.reading import is_celestial, read_astrometry
from swarpclip.formats.wcs.unused import repeated_cards
from swarpclip.geometry.systems import direction

SHAPE = (400, 500)
X, Y = (values.ravel() for values in np.meshgrid(np.linspace(0, 399, 7), np.linspace(0, 399, 7)))


def without_cd(**cards):
    header = tan_header(SHAPE)
    del header["CD?_?"]
    header.update(cards)
    return header


def swapped(header):
    header.update(CTYPE1=header["CTYPE2"], CTYPE2=header["CTYPE1"], CRVAL1=header["CRVAL2"], CRVAL2=header["CRVAL1"])
    return header


SIP = {"A_ORDER": 3, "B_ORDER": 2, "A_2_0": 1e-5, "A_1_2": 1e-8, "B_0_2": -2e-5}
ALL_TPV = {
    f"PV{axis}_{n}": (n == 1) + 0.01 * (-1) ** (n + axis) * n**1.5 / (n + 9) for axis in (1, 2) for n in range(40)
}
HEADERS = {
    "tan": tan_header(SHAPE, angle=33),
    "pole": tan_header(SHAPE, dec=90.0),
    "lonpole": tan_header(SHAPE, dec=-70.0, LONPOLE=140.0),
    "tpv": add_tpv(tan_header(SHAPE, angle=33), SHAPE, 0.02),
    "all tpv terms": tan_header(SHAPE, scale=1e-3, CTYPE1="RA---TPV", CTYPE2="DEC--TPV", **ALL_TPV),
    "swapped": swapped(tan_header(SHAPE, angle=10)),
    "sip": tan_header(SHAPE, angle=5, CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", **SIP),
    "crota": without_cd(CDELT1=-1e-4, CDELT2=2e-4, CROTA2=25.0),
    "swapped crota": swapped(without_cd(CDELT1=-1e-4, CDELT2=2e-4, CROTA1=25.0)),
    "pc": without_cd(CDELT1=-1e-4, CDELT2=2e-4, PC1_2=0.3, PC2_2=0.9),
    "old cd": without_cd(CD001001=-1e-4, CD001002=3e-5, CD002002=1e-4),
    "old pc": without_cd(CDELT1=-1e-4, CDELT2=2e-4, PC001002=0.3, PC002002=0.9),
    "cd with zeros": without_cd(CD01_01=-1e-4, CD1_02=3e-5, CD02_02=1e-4),
    "pc with zeros": without_cd(CDELT1=-1e-4, CDELT2=2e-4, PC01_02=0.3, PC02_02=0.9),
    "sin with zeros": tan_header(SHAPE, scale=1e-2, CTYPE1="RA---SIN", CTYPE2="DEC--SIN", PV02_01=0.1, PV2_02=0.2),
    "sin with projp": tan_header(SHAPE, scale=1e-2, CTYPE1="RA---SIN", CTYPE2="DEC--SIN", PROJP1=0.1, PROJP2=0.2),
    "no diagonal": without_cd(CD1_2=1e-4, CD2_1=1e-4),
    "arcseconds": without_cd(CDELT1=-0.2, CDELT2=0.2, CUNIT1="arcsec", CUNIT2="arcsec"),
    "zpn": tan_header(SHAPE, scale=3e-3, CTYPE1="RA---ZPN", CTYPE2="DEC--ZPN", PV2_1=1.0, PV2_3=42.0),
    "projp": tan_header(SHAPE, scale=3e-3, CTYPE1="RA---ZPN", CTYPE2="DEC--ZPN", PROJP1=1.0, PROJP3=42.0),
    "sin": tan_header(SHAPE, scale=1e-2, CTYPE1="RA---SIN", CTYPE2="DEC--SIN", PV2_1=0.1, PV2_2=0.2),
    "ncp": tan_header(SHAPE, scale=1e-2, CTYPE1="RA---NCP", CTYPE2="DEC--NCP"),
    "gls": tan_header(SHAPE, scale=1e-2, CTYPE1="RA---GLS", CTYPE2="DEC--GLS"),
    "standard pv on tan": tan_header(SHAPE, PV1_1=0.0, PV1_2=90.0, PV1_3=170.0),
}


def assert_positions(astrometry, lon, lat, pixels=1e-6):
    vectors = astrometry.to_sky(X, Y)
    miss = np.degrees(np.linalg.norm(vectors - direction(lon, lat), axis=0)) / astrometry.pixel_scale(100, 100)
    assert miss.max() < pixels
    np.testing.assert_allclose(astrometry.from_sky(vectors), [X, Y], atol=1e-5)
    assert np.array_equal(read_astrometry(astrometry.cards).to_sky(X, Y), vectors)


@pytest.mark.parametrize("header", HEADERS.values(), ids=HEADERS)
def test_astropy_agrees_on_the_header_and_on_our_cards(header):
    astrometry = read_astrometry(dict(header), pytest.fail)
    for wcs in (wcs_of(header), wcs_of(fits.Header(astrometry.cards))):
        world = wcs.all_pix2world(X, Y, 0)
        assert_positions(astrometry, world[wcs.wcs.lng], world[wcs.wcs.lat])


def test_longpole_is_lonpole():
    astrometry = read_astrometry(dict(tan_header(SHAPE, LONGPOLE=140.0)), pytest.fail)
    assert_positions(astrometry, *wcs_of(tan_header(SHAPE, LONPOLE=140.0)).all_pix2world(X, Y, 0))


@pytest.mark.parametrize(
    ("used", "unused", "message"),
    [
        ("tan", SIP, "CTYPE does not end in -SIP"),
        ("zpn", SIP, "CTYPE does not end in -SIP"),
        ("tpv", SIP, "using the PV terms"),
        ("sip", {"PV1_1": 1.0, "PV2_1": 1.0, "PV2_4": 0.5}, "using the SIP terms"),
        ("sip", {"B_3_0": 1e-8}, "B_3_0 lie beyond"),
        ("lonpole", {"LONGPOLE": 10.0}, "LONGPOLE and LONPOLE disagree"),
        ("tan", {"CD001001": 1.0}, "CD001001 and CD1_1 disagree"),
        ("tan", {"RADECSYS": "FK4"}, "RADECSYS and RADESYS disagree"),
        ("tan", {"CDELT1": -1e-3, "CDELT2": 1e-3}, "different pixel scales"),
        ("tan", {"CROTA2": 60.0}, "different rotations"),
        ("pc", {"CROTA2": 60.0}, "different rotations"),
        ("crota", {"CROTA1": 60.0}, "CROTA1 is not used"),
        ("tan", {"CD1_3": 1e-4}, "CD1_3"),
        ("tan", {"PROJP3": 42.0}, "PROJP3"),
        ("sin", {"PV2_7": 0.1}, "PV2_7"),
        ("tan", {"WAT1_001": 'wtype=tnx lngcor = "3. 1. 1. 0. 0 1 0 1 5"'}, "WAT cards"),
        ("tan", {"PLTRAH": 10, "AMDX1": 67.2}, "plate solution"),
        ("tan", {"EQUINOX": 1950.0}, "RADESYS says ICRS"),
        ("tan", {"EQUINOX": "soon"}, "no year"),
    ],
)
def test_a_card_that_is_not_used_is_told_of(used, unused, message):
    said = []
    astrometry = read_astrometry(dict(HEADERS[used]) | unused, said.append)
    assert_positions(astrometry, *wcs_of(HEADERS[used]).all_pix2world(X, Y, 0), pixels=1e-5)
    assert [message in line for line in said] == [True]


def test_one_thing_stated_twice_is_no_cause_for_a_warning():
    header = dict(HEADERS["crota"])
    read_astrometry(header | read_astrometry(header).cards | {"CROTA1": 25.0, "RADECSYS": "ICRS"}, pytest.fail)
    plain = dict(tan_header(SHAPE, scale=1e-4))
    both = plain | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4, "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": -1.0}
    for code in ("TPV", "TAN", "TAN-SIP"):
        read_astrometry(both | {"CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}"}, pytest.fail)


def test_real_headers_give_no_warning():
    for folder in real_data("").iterdir():
        for path in sorted(folder.rglob("*.fits*"))[:20]:
            hdus = scan(str(path))
            for hdu in (hdu for hdu in hdus if hdu.plane and is_celestial(hdu.header)):
                said = repeated_cards(hdu, {})
                read_astrometry(with_tables(hdu.header, hdu, hdus), said.append)
                assert not said, path


def test_tpv_without_terms_is_tan():
    header = tan_header(SHAPE)
    assert_positions(
        read_astrometry(dict(header, CTYPE1="RA---TPV", CTYPE2="DEC--TPV")), *wcs_of(header).all_pix2world(X, Y, 0)
    )


def iraf_header(code, kind, cross=2, order=4):
    header = tan_header(SHAPE, angle=20, shift=(300, -500), CTYPE1=f"RA---{code}", CTYPE2=f"DEC--{code}")
    for axis, name, sign in ((1, "ra lngcor", 1), (2, "dec latcor", -1)):
        terms = " ".join(
            str(sign * 1e-4 * (n - 2.5))
            for n in range({0: 2 * order - 1, 1: order**2, 2: order * (order + 1) // 2}[cross])
        )
        text = (
            f'wtype={code.lower()} axtype={name} = "{kind}. {order}. {order}. {cross}. -0.1 0.05 -0.02 0.12 {terms} "'
        )
        header.update({f"WAT{axis}_{n // 68 + 1:03d}": text[n : n + 68] for n in range(0, len(text), 68)})
    return header


def galsim_positions(header):
    return galsim.GSFitsWCS(header=header).xyToradec(X + 1, Y + 1, units="deg")


@pytest.mark.parametrize("kind", [1, 2], ids=["chebyshev", "legendre"])
def test_galsim_agrees_on_tnx(kind):
    header = iraf_header("TNX", kind)
    assert_positions(read_astrometry(dict(header)), *galsim_positions(header))


@pytest.mark.parametrize("cross", [0, 1, 2])
def test_tnx_polynomials_with_any_cross_terms_are_the_same_as_tpv(cross):
    header, tpv = iraf_header("TNX", 3, cross, 3), tan_header(SHAPE, angle=20, shift=(300, -500))
    powers = [(i, j) for j in range(3) for i in range(3) if (i * j == 0, True, i + j < 3)[cross]]
    index = {(0, 0): 0, (1, 0): 1, (0, 1): 2, (2, 0): 4, (1, 1): 5, (0, 2): 6, (2, 1): 8, (1, 2): 9, (2, 2): 14}
    for n, (i, j) in enumerate(powers):
        tpv[f"PV1_{index[i, j]}"] = 1e-4 * (n - 2.5) + ((i, j) == (1, 0))
        tpv[f"PV2_{index[j, i]}"] = -1e-4 * (n - 2.5) + ((i, j) == (0, 1))
    assert_positions(read_astrometry(dict(header)), *wcs_of(tpv).all_pix2world(X, Y, 0))


def test_galsim_agrees_on_a_real_tnx_header():
    path = real_data("wcs-samples/galsim_tnx.fits")
    assert_positions(read_astrometry(scan(str(path))[0].header), *galsim_positions(fits.getheader(path)))


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"CTYPE1": "RA---TAB", "CTYPE2": "DEC--TAB"}, "RA---TAB"),
        ({"CTYPE2": "DEC--SIN"}, "DEC--SIN"),
        ({"CTYPE1": "RA", "CTYPE2": "DEC"}, "'RA', 'DEC'"),
        ({"RADESYS": "GAPPT"}, "GAPPT"),
        ({"CUNIT1": "m"}, "CUNIT1"),
        ({"D2IMDIS1": "Lookup"}, "D2IMDIS1"),
        ({"CD1_1": 0.0}, "no area"),
        ({"PV2_1": 1.0, "PV1_45": 1.0}, "beyond the 40"),
        ({"CTYPE1": "RA---TNX", "CTYPE2": "DEC--TNX", "WAT1_001": 'lngcor = "3. 2. 2. 2. 0 1 0 1 5'}, "lngcor"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(cards, message):
    with pytest.raises(SwarpClipError, match=message):
        read_astrometry(dict(tan_header(SHAPE)) | cards)
