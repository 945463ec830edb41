"""Tables and masks are checked against the frames that they are used with."""

import gzip
import logging
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.frames import write_noise
from swarpclip import SwarpClipError

NAMES = ["a.fits", "b.fits", "c.fits"]


@pytest.fixture(autouse=True)
def _masked():
    for seed, name in enumerate(NAMES):
        write_noise(name, seed=seed)
    swarpclip.maskmap(swarpclip.stack(NAMES).table)


def final(names=NAMES, **keywords):
    return swarpclip.stack(names, combine_type="WEIGHTED", mask_suffix=".mask.fits", **keywords).warnings


def rewrite(name, change):
    image, header = fits.getdata(name, header=True, memmap=False)
    fits.writeto(name, change(image), header, overwrite=True)


@pytest.mark.parametrize(
    "change", [np.fliplr, np.flipud, lambda image: image + np.pad([[9]], ((40, 23), (3, 68))).astype("f4")]
)
def test_a_changed_frame_stops_maskmap_and_its_mask_is_doubted(change):
    rewrite("b.fits", change)
    with pytest.raises(SwarpClipError, match=r"^b\.fits: changed since clipped\.tab"):
        swarpclip.maskmap("clipped.tab")
    (warning,) = final()
    assert warning.startswith("b.fits: its mask was made for other pixels")


def test_the_table_of_a_second_stage_knows_the_original_pixels():
    swarpclip.stack(swarpclip.stack(NAMES, combine=False).resampled, resample=False, weight_type="MAP_WEIGHT")
    swarpclip.maskmap("clipped.tab")
    write_noise("c.fits", seed=9)
    with pytest.raises(SwarpClipError, match=r"^c\.fits: changed"):
        swarpclip.maskmap("clipped.tab")


def test_the_mask_of_another_exposure_is_refused():
    write_noise("b.fits", seed=7, shift=(3, 0))
    with pytest.raises(SwarpClipError, match=r"b\.mask\.fits was made for another exposure than b\.fits"):
        final()


@pytest.mark.parametrize(
    ("card", "said"), [("CRPIX1 = 40", "other astrometry"), ("FLXSCALE = 1.5", "another flux scale")]
)
def test_a_mask_from_before_the_frames_were_matched_is_doubted(card, said):
    Path("a.head").write_text(card)
    (warning,) = final()
    assert warning.startswith(f"a.fits: its mask was made under {said}")


def test_the_same_pixels_saved_otherwise_pass_and_so_do_own_masks():
    rewrite("a.fits", lambda image: image.astype("f8"))
    fits.setval("a.fits", "OBJECT", value="renamed")
    Path("b.fits").write_bytes(gzip.compress(Path("b.fits").read_bytes()))
    assert swarpclip.maskmap("clipped.tab").warnings == []
    fits.writeto("c.mask.fits", np.ones((64, 72), "u1"), overwrite=True)
    write_noise("c.fits", seed=9)
    assert final(fscale_default=1e-3) == []


def test_masks_of_different_runs_are_noted(caplog):
    swarpclip.maskmap(swarpclip.stack(NAMES[:2]).table)
    with caplog.at_level(logging.INFO, "swarpclip"):
        final()
    assert "2 runs of maskmap; one made only c.mask.fits" in caplog.text


def test_a_mask_left_under_a_longer_name_does_not_hide_the_latest():
    for night in ("one", "two"):
        Path(night).mkdir()
        write_noise(f"{night}/a.fits", seed=len(os.listdir()))
    swarpclip.maskmap(swarpclip.stack(["one/a.fits", "two/a.fits", "b.fits"]).table, output_dir="masks")
    os.utime("masks/one/a.mask.fits", (1, 1))
    names = ["one/a.fits", *NAMES[1:]]
    swarpclip.maskmap(swarpclip.stack(names).table, output_dir="masks")
    assert Path("masks/a.mask.fits").exists()
    swarpclip.stack(names, mask_dir="masks")
    assert fits.getdata("clipped.tab", "FRAMES")["MPATH"][0] == "masks/a.mask.fits"
