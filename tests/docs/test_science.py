"""The page from frames to a catalogue, run as it is printed."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import program, science
from support.docs import DOCS, shell
from swarpclip.stacking.flags import PixelFlag

FLUX = 2e4


def test_the_catalogue_has_true_fluxes_and_errors():
    program("source-extractor")
    pytest.importorskip("photutils")
    page = (DOCS / "science.md").read_text()
    Path("frames").mkdir()
    with contextlib.chdir("frames"):
        science.write_star_frames(280, 3, 1, noise=10, gain=1.0, flux=(FLUX, FLUX), spacing=36)
    Path("default.swarp").write_text("BACK_TYPE MANUAL\nBACK_DEFAULT 100\n")  # So many stars would raise the sky.
    shell("bash", "-ec", "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)))
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)

    whole = names["table"]["aperture_sum_err"] < 1e3
    found, table = names["found"][whole], names["table"][whole]
    assert len(found) > 25
    assert np.median(found["FLUXERR_APER"] / table["aperture_sum_err"]) == pytest.approx(1, abs=0.01)
    # The flux of a PSF that is fitted to these faint stars is uncertain by 0.3%.
    for kind, enclosed, doubt in (("APER", 0.988, 0.005), ("PSF", 1, 0.01)):
        flux, error = found[f"FLUX_{kind}"], found[f"FLUXERR_{kind}"]
        assert np.median(flux) == pytest.approx(FLUX * enclosed, rel=doubt)
        assert np.std((flux - np.median(flux)) / error) == pytest.approx(1, abs=0.25)
    assert names["stamp"].sum() == pytest.approx(1, abs=0.01)
    header = fits.getheader("coadd.flags.fits")
    rows = re.findall(r"^\| (\d) \| (\d+) \| `(\w+)`", page, re.MULTILINE)
    assert [(header[f"BIT{bit}"], int(value)) for bit, value, _ in rows] == [(flag.name, flag) for flag in PixelFlag]
    assert [name for *_, name in rows] == [flag.name for flag in PixelFlag]
