"""Catalogues of reference stars, as people save them."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from swarpclip import SwarpClipError
from swarpclip.formats.star_catalogue import read_catalogue
from swarpclip.geometry.systems import angles

TEXTS = {
    "csv": "ra,dec,mag\n15,-0.5,12\n30,1.5,\n45,2,11\n",
    "gaia": "source_id,ra,ra_error,dec,phot_g_mean_mag\n1,15,1,-0.5,12\n2,30,1,1.5,null\n3,45,1,2,11\n4,,,,9\n",
    "spreadsheet": "\ufeffRA (deg);Dec (deg);e_Vmag;Vmag\r\n15;-0,5;0,1;12\r\n30;1,5;0,1;99\r\n45;2;0,1;11\r\n",
    "commented": "# my stars\n# RA DEC MAG\n15 -0.5 12\n30 1.5 nan\n45 2 11\n",
    "sexagesimal": "RAJ2000,DEJ2000,rmag\n01:00:00,-00:30:00,12\n02 00 00,+01 30 00,\n3h0m0s,2d0m0s,11\n",
}


def assert_the_stars(path):
    stars = read_catalogue(path)
    np.testing.assert_allclose(angles(stars.directions), [[45, 15, 30], [2, -0.5, 1.5]])
    np.testing.assert_equal(stars.magnitudes, [11, 12, np.nan])


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_text(text):
    Path("stars.txt").write_bytes(text.encode())
    assert_the_stars("stars.txt")


@pytest.mark.parametrize("name", ["stars.fits", "stars.fits.gz", "stars.ecsv"])
def test_tables(name):
    table = Table({"X_WORLD": [15, 30, 45], "Y_WORLD": [-0.5, 1.5, 2], "MAGERR": [1, 1, 1], "MAG": [12, 99, 11]})
    table.write(name)
    if name == "stars.fits":  # As in SCAMP's, another table comes first.
        fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(Table({"A": [1]})), fits.table_to_hdu(table)]).writeto(
            name, overwrite=True
        )
    assert_the_stars(name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no table"),
        (b"x,y\n1,2\n", "needs the columns RA and DEC, in degrees, but its columns are x, y"),
        (b"ra,dec\n1,2\n", "only 1 star"),
        (b"ra,dec\n1,2\n2,north\n3,4\n", "row 2 of its column dec holds 'north'"),
        (b"ra,dec\n1,200\n2,3\n3,4\n", "not degrees"),
        (b"ra,dec\n1,2,3,4\n", "not a readable"),
        (b"SIMPLE  = T", "not a readable"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_a_bad_catalogue_is_named(content, message):
    Path("bad.csv").write_bytes(content)
    with pytest.raises(SwarpClipError, match=f"^bad.csv: .*{message}"):
        read_catalogue("bad.csv")
