"""What a .head file may say beyond astrometry, and where it may lie."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.frames import write_noise
from support.swarp import read_stack

NAMES = ["a.fits", "b.fits", "c.fits"]


@pytest.fixture(autouse=True)
def _frames():
    for seed, name in enumerate(NAMES):
        write_noise(name, seed=seed)


def test_a_marked_frame_is_left_out_and_needs_no_mask():
    Path("b.head").write_text("USEFRAME=                    F / starless\nEND\n")
    swarpclip.maskmap(swarpclip.stack(NAMES).table)
    assert not Path("b.mask.fits").exists()
    assert swarpclip.stack(NAMES, mask_suffix=".mask.fits").frames_used == 2
    with pytest.raises(swarpclip.SwarpClipError, match=r"b\.fits: every frame is marked"):
        swarpclip.stack("b.fits")


def test_headers_are_taken_from_their_folder_and_none_may_be_missing():
    Path("heads").mkdir()
    Path("a.head").write_text("FLXSCALE= 5\n")
    Path("heads/a.head").write_text("FLXSCALE= 2\n")
    swarpclip.stack("a.fits", header_dir="heads", subtract_back=False)
    assert np.median(read_stack().image) == pytest.approx(200, rel=0.05)
    with pytest.raises(swarpclip.SwarpClipError, match=r"heads/b\.head: no such text header for b\.fits"):
        swarpclip.stack(NAMES, header_dir="heads")


def test_frames_that_headers_place_in_pixels_stack_without_claiming_the_sky():
    for index, name in enumerate(NAMES):
        image = np.random.default_rng(index).normal(0, 1, (60, 60)).astype("f4")
        image[20, 30 + 4 * index] = 1000
        fits.writeto(name, image, overwrite=True)
        Path(name).with_suffix(".head").write_text(f"CTYPE1 = 'PIXEL'\nCTYPE2 = 'PIXEL'\nCRPIX1 = {4 * index}\n")
    swarpclip.stack(NAMES, resampling_type="NEAREST")
    stack = read_stack()
    assert (stack.image > 500).sum() == 1
    assert stack.header["CTYPE1"] == "PIXEL"
    assert "RADESYS" not in stack.header
    Path("c.head").write_text("FLXSCALE= 1\n")
    with pytest.raises(swarpclip.SwarpClipError, match="run matchframes first"):
        swarpclip.stack(NAMES)
