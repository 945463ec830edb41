"""Box-filter statistics, against SciPy, against noise, and against tabulated values."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from swarpclip.errors import SwarpClipError
from swarpclip.masking.thresholds import (
    PAPER_FILTERS,
    BoxFilter,
    binomial_tail,
    choose_filters,
    detectable_level,
    false_positive_rate,
    smallest_count,
)


@pytest.mark.parametrize("trials", [1, 9, 100, 2500, 1_000_000])
@pytest.mark.parametrize("chance", [0, 1e-200, 3e-6, 0.0062, 0.5, 0.97, 1])
def test_tail_equals_scipy(trials, chance):
    for count in {0, 1, 2, 7, int(trials * chance), int(trials * chance * 1.01) + 3, trials // 2, trials, trials + 1}:
        expected = stats.binom.sf(count - 1, trials, chance)
        assert binomial_tail(trials, count, chance) == pytest.approx(expected, rel=1e-7, abs=1e-280)


@pytest.mark.parametrize(
    ("box", "nsigma", "published", "rate", "smallest", "levels"),
    [
        (3, 4.5, 1, 3.06e-5, 1, (3.32, 3.93, 4.25)),
        (3, 3.0, 2, 6.52e-5, 2, (2.30, 2.82, 3.11)),
        (4, 3.5, 2, 6.48e-6, 2, (2.42, 2.87, 3.11)),
        (10, 2.5, 7, 3.44e-6, 6, (1.01, 1.23, 1.35)),
        (50, 2.5, 35, 1.37e-5, 33, (0.31, 0.38, 0.43)),
    ],
)
def test_filters_of_the_paper(box, nsigma, published, rate, smallest, levels):
    assert false_positive_rate(BoxFilter(box, nsigma, published)) == pytest.approx(rate, rel=0.005)
    assert smallest_count(box, nsigma) == smallest
    found = [detectable_level(BoxFilter(box, nsigma, smallest), share) for share in (0.68, 0.95, 0.99)]
    assert found == pytest.approx(levels, abs=0.006)


def test_detectable_level_is_found_that_often_in_noise():
    rule = BoxFilter(10, 2.5, 7)
    boxes = np.random.default_rng(1).normal(detectable_level(rule, 0.68), 1, (20_000, 100))
    assert np.mean((boxes > 2.5).sum(axis=1) >= 7) == pytest.approx(0.68, abs=0.01)


def test_defaults_are_the_published_filters_and_other_counts_are_derived():
    assert choose_filters() == choose_filters([50, 3, 10]) == PAPER_FILTERS
    assert choose_filters([4, 3], [3.5, 3]) == (BoxFilter(3, 3.0, 2), BoxFilter(4, 3.5, 2))
    assert [rule.count for rule in choose_filters(rate=1e-4)] == [1, 6, 33]
    (rule,) = choose_filters([20])
    tail = stats.binom(400, stats.norm.sf(rule.nsigma)).sf
    assert tail(rule.count - 1) <= 1e-4 < tail(rule.count - 2)


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"boxes": [3, 10], "nsigma": [4.5]}, "1 threshold for the boxes 3,10"),
        ({"counts": [1, 7]}, "2 counts for the boxes 3,10,50"),
        ({"boxes": [3], "counts": [10]}, "from 1 to 9"),
        ({"boxes": [1], "nsigma": [2.5]}, "no count keeps a 1x1 box"),
        ({"boxes": [0]}, "box side"),
        ({"boxes": []}, "give 1 to"),
        ({"boxes": [3], "nsigma": [float("nan")]}, "positive number"),
        ({"rate": 0}, "between 0 and 1"),
        ({"rate": 1e-5, "counts": [1, 7, 35]}, "not both"),
    ],
)
def test_impossible_choice_is_refused(choice, words):
    with pytest.raises(SwarpClipError, match=words):
        choose_filters(**choice)


def test_options_load_without_numpy():
    code = "import sys, swarpclip.cli.filters; print([m for m in ('numpy', 'scipy') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
