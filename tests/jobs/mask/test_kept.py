"""Positions that the user wants kept."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from support.frames import measure_stars, wcs_of
from support.skies import NOISE, Sky, masked, segment
from support.swarp import call_ours
from swarpclip.errors import SwarpClipError
from swarpclip.formats.suite.kept import read_kept
from swarpclip.jobs.mask.run import maskmap

NOVA, ASTEROID = (60, 70), (20, 100)


@pytest.fixture
def sky():
    def visitors(x, y, *_):
        return sum(200 * segment(x, y, (a, b), (a + 0.01, b), 3.3) for a, b in (NOVA, ASTEROID))

    made = (
        Sky(frames=4, shape=(130, 130), stars=6, peaks=(50, 500), seed=2, dither=4, extras={0: visitors})
        .write()
        .stack()
    )
    made.nova = wcs_of(made.headers[0]).pixel_to_world(*NOVA).icrs
    return made


def test_a_supernova_is_kept_however_its_place_is_written(sky):
    place, (x, y) = sky.nova, wcs_of(fits.getheader("coadd.fits")).world_to_pixel(sky.nova)
    ra, dec, galactic = place.ra.deg, place.dec.deg, place.galactic
    hours, degrees = place.to_string("hmsdms", sep=":").split()
    texts = {
        "a.csv": f"name,RA,Dec\nSN 1,{ra},{dec}\n",
        "b.txt": f"# no names\n{hours} {degrees} 3\n",
        "c.reg": f'# Region file format: DS9\nglobal color=red\nfk5\ncircle({hours},{degrees},3") # text={{SN; 1}}\n',
        "d.reg": f"galactic; box({galactic.l.deg},{galactic.b.deg},5\",0.1',30)\n",
        "e.reg": f"image\npolygon({x - 9},{y - 9},{x + 11},{y - 9},{x + 11},{y + 11},{x - 9},{y + 11})\n",
        "f.reg": f"icrs\npoint({ra},{dec}) # point=x\n",
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    Table({"RAJ2000": [place.ra.rad] * units.rad, "DEJ2000": [dec], "radius": [0.05] * units.arcmin}).write("g.fits")
    assert masked()[0, NOVA[1], NOVA[0]]
    for name in (*texts, "g.fits"):
        mask = masked(keep=name)[0]
        assert not mask[50:90, 40:80].any(), name
        assert mask[ASTEROID[::-1]], name
    Path("own.conf").write_text("MASK_KEEP a.csv\n")
    fluxes = []
    for kind in ("FILTERED", "WEIGHTED"):
        call_ours(sky.names, "-c own.conf -COMBINE_TYPE", kind)
        fluxes += measure_stars("coadd.fits", SkyCoord([place]))[0].tolist()
    assert fluxes[0] == pytest.approx(fluxes[1], rel=0.01)
    assert fluxes[0] == pytest.approx(200 * NOISE * 1.133 * 3.3**2 / 4, rel=0.05)


def test_places_off_the_stack_get_a_warning(sky):
    Path("keep.csv").write_text(f"ra,dec\n{sky.nova.dec.deg},-{sky.nova.dec.deg}\n")
    assert "none lies on the stack" in maskmap("clipped.tab", keep="keep.csv").warnings[0]


def test_a_masked_source_with_the_shape_of_a_star_is_reported_and_a_hit_is_not(sky):
    sky.add_hits(np.array([[1, 1, 1], [30, 30, 31], [90, 91, 90]]), np.array([900.0, 500, 400]))
    sky.stack()
    (warning,) = maskmap("clipped.tab").warnings
    assert warning.startswith(
        "masked 2 bright sources with the shape of a star, in 1 frame; the brightest is in f00.fits"
    )
    Path("all.reg").write_text("image; circle(65,65,200)")
    assert not maskmap("clipped.tab", keep="all.reg").warnings


def test_a_turned_box_and_a_declination_of_minus_zero():
    Path("a.reg").write_text("icrs\nbox(01:00:00,-00:30:00,2,0,30)\n")
    (box,) = read_kept("a.reg")
    # The long side points 30 degrees from west toward north.
    np.testing.assert_allclose(box.points[:, 0], [15 - np.cos(np.pi / 6), 0], atol=1e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n", "no columns RA and DEC"),
        ("ra,dec\n10,\n", "empty cell"),
        ("ra,dec\n10,95\n", "not on the sky"),
        ('icrs\ncircle(10,20,3")\n-circle(10,20,1")\n', "line 3 is no point, circle"),
        ("icrs\ncircle(10,20)\n", "line 2 is no point, circle"),
    ],
)
def test_a_bad_list_is_named_with_its_fault(text, cause):
    Path("keep.txt").write_text(text)
    with pytest.raises(SwarpClipError, match=f"^keep.txt: .*{cause}"):
        read_kept("keep.txt")
