"""Bad columns, bleeding stars, and the echoes that a track leaves in other frames."""

import numpy as np
import pytest
from scipy import ndimage

from support.skies import Sky, masked, segment, share
from swarpclip.masking.maps import Maps, Rivals, is_echo
from swarpclip.masking.pixels.picture import flatten
from swarpclip.masking.pixels.ridges import Ridge, is_absent
from swarpclip.masking.pixels.stores import store_for


def test_bad_columns_and_rows_cost_little_more_than_themselves():
    def lines(x, y, _, index):
        return 20.0 * (x == 100) - 30.0 * (x == 230) + 2.0 * (x == 300 + index) + 3.0 * (y == 150) * (index == 2)

    sky = Sky(dither=40, rotation=0.5, extras=dict.fromkeys(range(7), lines)).write().stack()
    mask, bad = masked(), np.array([sky.truth(index) != 0 for index in range(7)])
    assert mask[:, 45:-45, [100, 230]].all()
    assert mask[bad].mean() > 0.9
    assert mask.sum() < 1.5 * bad.sum()


def test_the_charge_that_stars_bleed_is_masked_in_frames_that_turn():
    def bleeding(x, y, sky, index):
        columns, rows = np.rint(sky.positions(index)[:, sky.heights > sky.saturation])
        return sky.saturation * ((np.abs(x[..., None] - columns) < 2) & (np.abs(y[..., None] - rows) < 25)).any(axis=-1)

    sky = Sky(rotation=50, saturation=300, stars=25, extras=dict.fromkeys(range(7), bleeding)).write().stack()
    mask, found = masked(), []
    for index in range(7):
        y, x = np.nonzero(sky.truth(index))
        from_stars = np.hypot(*(sky.positions(index)[:, :, None] - np.array([x, y])[:, None])).min(axis=0)
        found += mask[index, y, x][(from_stars > 12) & (np.hypot(x - 220, y - 200) < 170)].tolist()
    assert len(found) > 200
    assert np.mean(found) > 0.98


def test_of_two_frames_only_the_one_with_the_track_is_masked():
    def track(x, y, *_):
        return 2 * segment(x, y, (-50, 0), (500, 400), 4)

    sky = Sky(frames=2, stars=15, extras={0: track}).write().stack()
    mask = masked()
    assert share(sky.truth(0), mask[0]) > 0.95
    assert mask[1].mean() < 2e-3


@pytest.mark.parametrize(("own", "others", "echo"), [(-0.4, [1.8, -0.4], True), (1.8, [-0.4, -0.4], False)])
def test_short_exposures_do_not_outvote_the_long_ones_on_an_echo(own, others, echo):
    rivals = Rivals(np.float32([*others, 0.3, 0, -0.1, 0.2, -1])[:, None] * np.ones(50), np.float32([1, 1, *[6] * 5]))
    ones = np.ones((1, 50), np.float32)
    maps = Maps(own * ones, ones > 0, None, 8 * ones, 0.0, np.inf, lambda *_: rivals)
    assert is_echo(maps, ones, np.zeros(50, int), np.arange(50)) == echo


@pytest.mark.parametrize("level", [0, 1])
def test_the_part_of_a_track_beyond_the_frame_does_not_count_against_it(level):
    y, x = np.indices((200, 200))
    image = (level * segment(x, y, (0, 0), (200, 200), 4) + np.random.default_rng(0).normal(size=x.shape)).astype("f4")
    store = store_for(lambda box: (image[box.y0 : box.y1].copy(), np.ones(box.shape, "f4")), image.shape)
    assert is_absent(flatten(store), Ridge((0j, 450 + 450j), peak=1, fwhm=4, reach=5)) == (level == 0)


def test_a_track_that_all_but_follows_a_column_keeps_its_width():
    def track(x, y, *_):
        return 1.5 * segment(x, y, (200, -20), (203, 420), 3.3)

    sky = Sky(extras={0: track}).write().stack()
    assert share(sky.truth(0), ndimage.binary_opening(masked()[0])) > 0.97
