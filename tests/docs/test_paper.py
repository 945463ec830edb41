"""Quick versions of the experiments behind docs/paper.md, against values that were worked out independently."""

import numpy as np
import pytest
from scipy import stats

from support.docs import script
from swarpclip.masking.thresholds import PAPER_FILTERS, BoxFilter

PAPER = script("paper/calculations.py")
SMALL, MEDIUM, LARGE = PAPER_FILTERS


@pytest.mark.parametrize("level", [0.0, 0.5, 1.0])
def test_outliers_among_many_frames_are_gaussian(level):
    high, low = PAPER["outlier_shares"](level, [1.0, 2.0], 200_000, frames=31)
    assert high == pytest.approx(stats.norm.sf([1 - level, 2 - level]), rel=0.06)
    assert low == pytest.approx(stats.norm.sf([1 + level, 2 + level]), rel=0.25)


@pytest.mark.parametrize(
    ("frames", "clipped", "median"),
    [
        (3, (0.226, 0.093, 0.030, 0.002), 0.34),
        (5, (0.228, 0.084, 0.025, 0.001), 0.43),
        (9, (0.233, 0.082, 0.023, 0.001), 0.49),
        (20, (0.243, 0.084, 0.022, 0.001), 0.47),
    ],
)
def test_excess_variance(frames, clipped, median):
    found, of_median = PAPER["excess_variance"](frames, (2, 2.5, 3, 4), 1000 * (3000 // frames))
    assert found == pytest.approx(clipped, rel=0.04, abs=0.002)
    assert of_median == pytest.approx(median, abs=0.02)


def test_allowance_spares_bright_stars_only_if_the_seeing_is_steady():
    steady, varied = (np.median(PAPER["star_outliers"](s, (0, 0.1, 0.3), [5], 9), axis=0)[:, 0] for s in (0.02, 0.05))
    assert steady[0] > steady[1] > steady[2] == 0
    assert varied[0] > varied[2] > 30


def test_cosmic_ray_schemes():
    interpolated = [("LANCZOS3", rule) for rule in (SMALL, BoxFilter(3, 3.0, 2), BoxFilter(4, 3.5, 2))]
    unspread, spread, *pairs = PAPER["completeness"]("cosmic_rays", 4, [("NEAREST", SMALL), *interpolated], side=300)
    assert spread < min(unspread, *pairs) - 0.1
    assert min(PAPER["completeness"]("cosmic_rays", 20, interpolated, side=300)) > 0.99


def test_tracks_are_masked_from_twice_the_noise():
    faint, clear = (PAPER["completeness"]("tracks", level, [("LANCZOS3", MEDIUM)], side=300)[0] for level in (0.7, 2))
    assert faint < 0.03
    assert clear == pytest.approx(0.94, abs=0.05)


def test_ghosts_of_half_the_noise_are_masked_unless_the_frames_are_interpolated():
    unspread, spread = PAPER["completeness"]("ghosts", 0.5, [("NEAREST", LARGE), ("LANCZOS3", LARGE)], side=700)
    assert unspread > 0.98
    assert spread == pytest.approx(0.39, abs=0.15)
