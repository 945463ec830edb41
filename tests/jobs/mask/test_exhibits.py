"""The table of artifacts, the regions and the contact sheet."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from matplotlib import colors, image, path

from support.frames import wcs_of
from support.skies import Sky, segment
from support.swarp import assert_valid_fits, call_ours
from swarpclip.formats.suite.artifacts import COLOURS
from swarpclip.jobs.mask.run import maskmap

PLACES = {"compact": (310, 90), "track": (200, 200), "diffuse": (140, 260)}


@pytest.fixture
def sky():
    extras = {
        0: lambda x, y, *_: 15 * segment(x, y, (310, 90), (310.01, 90), 3.3),
        1: lambda x, y, *_: 2 * segment(x, y, (100, 150), (300, 250), 4),
        2: lambda x, y, *_: 1.0 * (np.hypot(x - 140, y - 260) < 40),
    }
    return Sky(frames=5, stars=20, extras=extras).write()


@pytest.mark.parametrize("name", ["found.fits", "found.csv"])
def test_an_asteroid_a_track_and_a_ghost_are_listed_where_they_are(sky, name):
    sky.stack(CELESTIAL_TYPE="GALACTIC")
    maskmap("clipped.tab", artifacts=name, regions="found.reg")
    table = Table.read(name)
    outlines = re.findall(r"polygon\((.*)\) # color=\S+ tag=\{(\w+)\} tag=\{(.*)\}", Path("found.reg").read_text())
    assert len(outlines) == len(table) < 8
    for frame, (kind, (x, y)) in enumerate(PLACES.items()):
        (index,) = np.flatnonzero((table["FRAME"] == frame) & (table["NSIGMA"] > 15))
        row, true = table[index], wcs_of(sky.headers[frame]).pixel_to_world(x, y)
        tolerance = 0.3 if kind == "compact" else 6
        assert (row["KIND"], row["FILE"]) == (kind, sky.names[frame]) == outlines[index][1:]
        assert np.hypot(row["X"] - 1 - x, row["Y"] - 1 - y) < tolerance
        assert SkyCoord(row["RA"], row["DEC"], unit=units.deg).separation(true).arcsec < 0.26 * tolerance
        corners = np.array(outlines[index][0].split(","), float).reshape(4, 2)
        assert path.Path(corners).contains_point((true.ra.deg, true.dec.deg))
    (track,) = table[table["KIND"] == "track"]
    assert track["LENGTH"] == pytest.approx(224, abs=20)
    assert track["ANGLE"] == pytest.approx(26.6, abs=1)
    if name.endswith("fits"):
        assert_valid_fits(name)


def test_the_contact_sheet_outlines_each_kind(sky):
    sky.stack()
    maskmap("clipped.tab", plot="sheet.png")
    panels = image.imread("sheet.png")[:-60, :, :3]
    for kind, colour in COLOURS.items():
        assert (np.abs(panels - colors.to_rgb(colour)).max(axis=2) < 0.1).any() == (kind in PLACES)


def test_file_names_stay_text(sky):
    odd = "=$\\frac{a}$ }\n;.fits"
    os.rename(sky.names[0], odd)
    call_ours([odd, *sky.names[1:]])
    maskmap("clipped.tab", plot="sheet.svg", regions="found.reg", artifacts="found.csv")
    lines = Path("found.reg").read_text().splitlines()[2:]
    assert all(re.fullmatch(r"polygon\([-\d.,]+\) # color=#\w+( tag=\{[^{}$;]+\}){2}", line) for line in lines)
    assert b'"./=$\\frac{a}$ }\n;.fits"' in Path("found.csv").read_bytes()
    assert "=$\\frac{a}$" in Path("sheet.svg").read_text()
