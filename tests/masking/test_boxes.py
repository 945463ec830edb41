"""The box filters against a search of every position."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from swarpclip.masking.boxes import apply_filters, on_frame
from swarpclip.masking.canvas import Outliers, blank_canvas
from swarpclip.masking.thresholds import BoxFilter


def slow_mask(nsigma, filters, independent):
    mask = np.zeros(nsigma.shape, bool)
    for rule in filters:
        counted, side = nsigma if independent else np.where(mask, 0, nsigma), np.minimum(rule.box, nsigma.shape)
        for sign in (1, -1):
            counts = sliding_window_view(sign * counted > rule.nsigma, side).sum(axis=(2, 3))
            for y, x in np.argwhere(counts >= rule.count):
                mask[y : y + side[0], x : x + side[1]] = True
    return mask


def fast_mask(nsigma, filters, independent=False):
    x, y = np.array(np.nonzero(np.abs(nsigma.T) > 1), np.int32)
    canvas = blank_canvas(nsigma.shape)
    apply_filters(canvas, Outliers(x, y, x, nsigma[y, x], x, x, x), filters, 1.0, independent=independent)
    return canvas > 0


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("shape", [(90, 131), (17, 200), (64, 9)])
def test_every_position_is_tested_and_the_whole_box_masked(shape, independent):
    nsigma = np.random.default_rng(2).normal(0, 1.15, shape).astype("f4")
    nsigma[5:15, :9] += 2
    filters = BoxFilter(3, 3.6, 1), BoxFilter(4, 2.0, 4), BoxFilter(10, 2.0, 10), BoxFilter(25, 1.5, 75)
    expected = slow_mask(nsigma, filters, independent)
    assert 0 < expected.mean() < 1
    assert np.array_equal(fast_mask(nsigma, filters, independent), expected)


def test_signs_are_counted_apart():
    nsigma = np.zeros((30, 30), "f4")
    nsigma[10, 10:16], nsigma[11, 10:16] = 3, -3
    assert not fast_mask(nsigma, [BoxFilter(10, 2.5, 7)]).any()
    nsigma[12, 12] = -3
    assert fast_mask(nsigma, [BoxFilter(10, 2.5, 7)]).sum() == 14 * 18


def test_boxes_are_measured_in_the_larger_pixels():
    assert on_frame(BoxFilter(10, 2.5, 7), 1.01) == (10, 7)
    assert on_frame(BoxFilter(10, 2.5, 7), 2.0) == (20, 7)
    assert on_frame(BoxFilter(10, 2.5, 7), 0.5) == (10, 7)
    assert on_frame(BoxFilter(3, 4.5, 1), 1.5) == (4, 1)
