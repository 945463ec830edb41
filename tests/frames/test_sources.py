"""Every tool sees the frame that the stack sees."""

import numpy as np
import pytest

from support.fields import SHAPE, write_frames
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.finding import find_frames
from swarpclip.frames.sources import pixels, sky_subtracted


@pytest.mark.parametrize("sky", [600, 0.7])
def test_zeros_are_missing_only_far_below_the_sky(sky):
    dead = np.arange(SHAPE[1]) % 50 == 0
    (frame,) = find_frames(write_frames(1, {"sky": sky, "edit": lambda image: image * ~dead}), Config())
    reader, _ = sky_subtracted(frame)
    assert (np.isnan(pixels(reader)) == (dead & (sky > 1))).all()
