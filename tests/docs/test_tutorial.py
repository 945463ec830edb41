"""The tutorial's commands, run as they are printed."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from support.docs import DOCS, shell

pytestmark = pytest.mark.slow


def test_commands_run_and_show_what_the_text_says():
    page = (DOCS / "tutorial.md").read_text()
    Path("docs").symlink_to(DOCS)
    # An unsafe verdict is no failure.
    tolerant = 'psfhomtest() { command psfhomtest "$@" || [ $? = 1 ]; }\n'
    output = shell("bash", "-ec", tolerant + "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)))

    assert re.findall(r"^(?:NOT )?SAFE", output, re.MULTILINE) == ["NOT SAFE", "SAFE", "NOT SAFE"]
    assert "Use CLIP_AMPFRAC" in output
    assert "-COMBINE_TYPE FILTERED" in output
    noise = {name: float(value) for name, value in re.findall(r"^(\w+)\.fits: noise (\S+)", output, re.MULTILINE)}
    assert noise["median"] == pytest.approx(1.2 * noise["mean"], rel=0.03)
    assert [noise["clipped"], noise["filtered"]] == pytest.approx([noise["mean"]] * 2, rel=0.02)

    def left_in(name):
        """The area in which a stack is clearly brighter than the one made without artifacts."""
        image, ideal = (fits.getdata(f"build/tutorial/{each}.fits")[80:-80, 80:-80] for each in (name, "ideal"))
        return np.count_nonzero(gaussian_filter(np.where(ideal < 30, image - ideal, 0), 4) > 0.8)

    assert left_in("mean") > left_in("clipped") > 10_000
    assert left_in("median") > 10_000
    assert max(left_in("filtered"), left_in("steps")) < 100
