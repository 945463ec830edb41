"""COMBINE_TYPE FILTERED is the three-step chain, and leaves only what was asked for."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support import error_of, run
from support.frames import write_field
from support.swarp import assert_valid_fits, call_ours, ours, read_stack

WEIGHTS = "-WEIGHT_TYPE MAP_WEIGHT"
OUTPUTS = ["coadd.fits", "coadd.weight.fits", "frames", "swarp.xml"]


@pytest.fixture
def names():
    return write_field(Path("frames"), 4, (150, 170)).names


def chain(names, options, config=None):
    swarpclip.maskmap(call_ours(names, options).table, output_dir="chain", config=config)
    return ours(names, options, "-COMBINE_TYPE WEIGHTED -MASK_DIR chain")


def assert_equal(a, b):
    np.testing.assert_array_equal(a.image, b.image)
    np.testing.assert_array_equal(a.weight, b.weight)


def test_the_command_gives_the_pixels_of_the_chain_and_leaves_nothing_else(names):
    frames = sorted(os.listdir("frames"))
    done = run("swarp-clip", *names, *WEIGHTS.split(), "-COMBINE_TYPE", "FILTERED", "--json")
    filtered, summary = read_stack(), json.loads(done.stdout)
    assert (sorted(os.listdir()), sorted(os.listdir("frames"))) == (OUTPUTS, frames)
    assert (summary["combine_type"], summary["table"], summary["warnings"]) == ("FILTERED", None, [])
    assert summary["masked_fraction"] > 0
    assert (filtered.header["COMBINET"], filtered.header["CLIPSIG"]) == ("FILTERED", 4)
    assert_valid_fits("coadd.fits")
    assert_equal(filtered, chain(names, WEIGHTS))


def test_settings_come_from_the_configuration_and_what_is_named_is_kept(names):
    Path("own.conf").write_text("MASK_BOXES 5,12\nMASK_NSIGMA 3.2,2.5\nCLIP_AMPFRAC 0.2\n")
    result = swarpclip.stack(
        names, config="own.conf", combine_type="FILTERED", mask_dir="new/masks", clip_name="kept.tab"
    )
    filtered = read_stack()
    assert result.masks == [f"new/masks/f{index}.mask.fits" for index in range(4)]
    assert_equal(filtered, chain(names, "-c own.conf", "own.conf"))
    assert_equal(filtered, ours(names, "-COMBINE_TYPE WEIGHTED -MASK_DIR new/masks"))
    assert Path(result.table).read_bytes() == Path("clipped.tab").read_bytes()
    assert not np.array_equal(filtered.weight, ours(names, "-COMBINE_TYPE FILTERED").weight)


def test_the_table_lists_what_the_filters_need(names):
    call_ours(names, "-COMBINE_TYPE FILTERED -MASK_BOXES 20 -MASK_NSIGMA 2 -CLIP_NAME kept.tab")
    assert fits.getval("kept.tab", "LISTSIG") == 2


def test_masks_beside_the_frames_are_applied_as_well(names):
    for name in names:
        fits.writeto(name.replace(".fits", ".own.fits"), np.tile(np.arange(170) < 100, (150, 1)).astype("u1"))
    whole, part = (call_ours(names, "-COMBINE_TYPE FILTERED", more) for more in ("", "-MASK_SUFFIX .own.fits"))
    assert 0.5 < part.covered_fraction / whole.covered_fraction < 0.7


def test_equal_names_several_chips_and_resampled_frames():
    nights = [write_field(Path(night), 3, (120, 130), seed=1, hits=hits).names for night, hits in (("a", 9), ("b", 20))]
    chips = [fits.ImageHDU(*fits.getdata(name, header=True)) for name in nights[1][1:]]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("chips.fits")
    names = [*nights[0], nights[1][0], "chips.fits"]
    assert_equal(ours(names, "-COMBINE_TYPE FILTERED"), chain(names, ""))
    resampled = call_ours(nights[0], "-COMBINE N -COMBINE_TYPE FILTERED").resampled
    filtered, mean = (
        ours(resampled, "-RESAMPLE N", WEIGHTS, "-COMBINE_TYPE", kind) for kind in ("FILTERED", "WEIGHTED")
    )
    assert 0.8 < (filtered.weight == mean.weight).mean() < 1


def test_the_map_of_bad_pixels_is_one_of_the_outputs(names):
    call_ours(names, "-COMBINE_TYPE FILTERED -MASK_BADPIXELS bad.fits")
    assert fits.getdata("bad.fits").shape == (150, 170)
    with pytest.raises(swarpclip.SwarpClipError, match="two outputs have this name"):
        call_ours(names, "-COMBINE_TYPE FILTERED -MASK_BADPIXELS coadd.fits")


def test_a_failure_at_the_end_changes_nothing(names):
    Path("coadd.fits").write_text("earlier")
    Path("masks").mkdir()
    Path("full.xml").symlink_to("/dev/full")
    arguments = [*names, "-COMBINE_TYPE", "FILTERED", "-MASK_DIR", "masks", "-XML_NAME", "full.xml"]
    arguments += ["-MASK_BADPIXELS", "bad.fits"]
    assert "cannot write full.xml" in error_of("swarp-clip", *arguments)
    assert (sorted(os.listdir()), os.listdir("masks")) == (["coadd.fits", "frames", "full.xml", "masks"], [])
    assert Path("coadd.fits").read_text() == "earlier"


def test_the_published_filters_doubt_thresholds_that_were_written_for_filtered(names):
    Path("safe.conf").write_text("COMBINE_TYPE FILTERED\nMASK_BOXES 3\nMASK_NSIGMA 4.5\nCLIP_NAME clipped.tab\n")
    table = call_ours(names, "-c safe.conf").table
    for paper in (False, True):
        warnings = swarpclip.maskmap(table, config="safe.conf", paper=paper).warnings
        assert any("psfhomtest --paper" in line for line in warnings) == paper
