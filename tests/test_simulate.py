"""The simulator's frames, measured with astropy and NumPy."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support.frames import wcs_of
from support.swarp import assert_valid_fits
from swarpclip.simulate import Scene


@pytest.mark.parametrize("moffat", [None, 3.0])
def test_stars_have_their_flux_at_one_place_on_the_sky(moffat):
    scene = Scene(frames=2, shape=(200, 240), star_density=2e-5, star_fluxes=(1e6, 1e6), seed=3, moffat=moffat, gain=0)
    places = []
    for name in scene.write("frames"):
        image, header = fits.getdata(name, header=True, memmap=False)
        light, (y, x) = image.astype(float) - scene.sky, np.indices(image.shape)
        light[np.hypot(x - light.argmax() % 240, y - light.argmax() // 240) > 25] = 0
        assert light.sum() == pytest.approx(1e7, rel=2e-3)
        places.append(wcs_of(header).pixel_to_world(np.average(x, weights=light), np.average(y, weights=light)))
    assert places[0].separation(places[1]).arcsec < 0.01 * scene.pixel_scale


def test_artifacts_are_the_only_difference_from_the_clean_frame():
    clean = Scene(shape=(1300, 1300))
    dirty = replace(clean, cosmic_rays=20, tracks=3, ghosts=0.5, ghost_frames=(1,))
    np.testing.assert_allclose(dirty.exposure(1) - clean.exposure(1), dirty.artifacts(1), atol=0.01)
    assert dirty.artifacts(1, ("ghosts",)).sum() == pytest.approx(5 * np.pi * (100**2 - 50**2), rel=0.01)
    assert not dirty.artifacts(0, ("ghosts",)).any()
    assert dirty.artifacts(1, ("tracks",)).max() == pytest.approx(30, rel=0.01)
    hits = dirty.artifacts(1, ("cosmic_rays",))
    assert hits[hits > 0].mean() == pytest.approx(200, rel=0.02)


def test_the_command_writes_valid_frames():
    command = [sys.executable, "-m", "swarpclip.simulate", "out", "--frames", "3", "--size", "100"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert printed == sorted(map(str, Path("out").iterdir()))
    assert_valid_fits(*printed)
