"""Scripts written against a release keep working, and its files keep their meaning. Additions are free."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support import ROOT, release, run
from support.psfs import gaussian_models
from support.release import FRAMES, NOISE

RELEASED = ROOT / "tests" / "data" / "release-0.1.0"


@pytest.fixture
def pixels():
    with np.load(RELEASED / "pixels.npz") as stored:
        return dict(stored)


@pytest.fixture
def artifacts(pixels):
    """The frames that the release saw, with its table beside them."""
    injected = release.write_frames()
    assert [fits.getdata(name).sum() for name in FRAMES] == list(pixels["sums"]), "these are not the recorded frames"
    shutil.copy(RELEASED / "clipped.tab", ".")
    return injected


def masks(folder):
    return np.array([fits.getdata(Path(folder, f"{Path(name).stem}.mask.fits")) for name in FRAMES])


def assert_same_pixels(ours, released):
    """To the rounding of single precision, which differs between processors."""
    np.testing.assert_allclose(ours[0], released[0], rtol=1e-5, atol=1e-4 * NOISE)
    np.testing.assert_allclose(ours[1], released[1], rtol=1e-5)


def test_all_that_was_offered_is_still_there():
    assert sorted(set((RELEASED / "offer.txt").read_text().splitlines()) - release.offer()) == []


def test_no_keyword_takes_a_narrower_range():
    for name, released in json.loads((RELEASED / "limits.json").read_text()).items():
        low, high, was_low, was_high = map(float, f"{release.limits()[name]} {released}".split())
        assert low <= was_low, name
        assert high >= was_high, name


def test_its_table_gives_the_same_masks_of_the_paper(artifacts):
    run("maskmap", "clipped.tab", "--paper", "-o", "paper")
    np.testing.assert_array_equal(masks("paper"), masks(RELEASED / "paper"))


def test_its_table_gives_default_masks_that_cover_the_artifacts(artifacts):
    swarpclip.maskmap("clipped.tab", output_dir="masks")
    masked = masks("masks") == 0
    hits = (artifacts > 20 * NOISE) & (masks(RELEASED / "plain") == 0)  # One of 15 lies by a bad column.
    assert np.count_nonzero(masked[hits]) == 14
    assert artifacts[1][masked[1]].sum() > 0.9 * artifacts[1].sum()  # The release: 0.95.
    assert np.delete(masked, 1, axis=0).mean() < 0.05


@pytest.mark.parametrize("kind", ["plain", "compressed"])
def test_its_masks_and_configuration_give_the_same_stack(kind, artifacts, pixels):
    arguments = release.STACKS["masked"].replace("/plain", f"/{kind}")
    assert_same_pixels(release.stacked(arguments, RELEASED), pixels["masked"])


def test_its_recommended_settings_mean_the_same_to_each_tool(artifacts, pixels):
    config = RELEASED / "recommended.swarp"
    assert_same_pixels(release.stacked(release.STACKS["recommended"], RELEASED), pixels["recommended"])
    released = json.loads((RELEASED / "recommended.json").read_text())["filters"]
    filters = swarpclip.maskmap("clipped.tab", config=config).filters
    assert [(f.box, f.nsigma, f.count) for f in filters] == [(f["box"], f["nsigma"], f["count"]) for f in released]
    assert swarpclip.psfhomtest(gaussian_models(release.WIDTHS), config=config).safe
