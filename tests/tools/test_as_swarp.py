"""Through a link named swarp, callers get what they rely on from SWarp."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits, votable

import swarpclip
from support import BIN, run
from support.fields import write_frames
from support.frames import write_noise
from support.swarp import call_ours, call_swarp, ours, read_stack, swarp


def linked(*arguments, name="swarp"):
    if not os.path.lexists(name):
        os.symlink(BIN / "swarp-clip", name)
    return subprocess.run([f"./{name}", *arguments], capture_output=True, text=True, check=False)


def assert_close(mine, theirs):
    assert np.array_equal(mine.weight > 0, theirs.weight > 0)
    np.testing.assert_allclose(mine.image, theirs.image, rtol=2e-3, atol=0.2)


@pytest.mark.parametrize("name", ["swarp", "SWarp"])
def test_version_and_bare_call(name):
    words = linked("-v", name=name).stdout.split()
    assert words[2] == words[-2] == "2.41.5"
    assert f"swarp-clip-{swarpclip.__version__}" in words[-1]
    bare = linked(name=name)
    assert (bare.returncode, bare.stderr.split()[:4]) == (0, words)


def test_the_default_is_the_median_and_nothing_else_is_written():
    names = write_frames(2, f1={"sky": 2500})
    done = linked(*names, "-SUBTRACT_BACK", "N", "-c", "absent.swarp")
    assert (done.returncode, done.stdout) == (0, "")
    assert "absent.swarp" in done.stderr
    assert_close(read_stack(), swarp(names, "-SUBTRACT_BACK N"))
    Path("dumped.swarp").write_text(linked("-dd").stdout)
    assert call_ours(names, "-c dumped.swarp").combine_type == "MEDIAN"
    assert call_ours(names, "-COMBINE_TYPE CLIPPED", as_swarp=True).table is None
    assert not Path("clipped.tab").exists()
    assert call_ours(names, "-COMBINE_TYPE CLIPPED -CLIP_NAME own.tab", as_swarp=True).table == "own.tab"


def test_an_error_has_swarps_status_word_and_report():
    write_noise("a.fits")
    done = linked("absent.fits", "-NOSUCH", "1")
    assert done.returncode == 1
    assert "Error: absent.fits" in done.stderr
    report = votable.parse("swarp.xml", verify="exception")
    assert "absent.fits" in report.get_field_by_id_or_name("Error_Msg").value
    assert "NOSUCH" in report.get_table_by_id("Warnings").array["Msg"][0]
    assert linked("a.fits", "-XML_NAME", "a.fits").returncode == 1
    assert fits.getdata("a.fits").shape == (64, 72)


@pytest.mark.parametrize(
    "options", ["", "-BLANK_BADPIXELS Y", "-WEIGHT_THRESH 5", "-CENTER_TYPE MANUAL -CENTER 151,30 -IMAGE_SIZE 40"]
)
def test_values_without_weight(options):
    names = ["a.fits", "b.fits"]
    for seed, name in enumerate(names):
        write_noise(name, seed=seed, level=100 * (seed + 1), shift=(0.3 + 9 * seed, 0.4))
        weight = np.ones((64, 72), "f4")
        weight[20:30, 20 + 9 * seed : 30 + 9 * seed] = 0
        fits.writeto(name.replace(".fits", ".weight.fits"), weight)
    options = f"-WEIGHT_TYPE MAP_WEIGHT -SUBTRACT_BACK N {options}"
    mine = ours(names, options, as_swarp=True)
    assert_close(mine, swarp(names, options))
    assert mine.image[mine.weight == 0].any() == options.endswith(("N ", "5"))


def test_resampled_files_keep_values_without_weight():
    write_noise("a.fits", shift=(0.3, 0.4))
    fits.writeto("a.weight.fits", np.tile(np.arange(72) % 30 > 2, (64, 1)).astype("f4"))
    options = "a.fits -WEIGHT_TYPE MAP_WEIGHT -SUBTRACT_BACK N -COMBINE N -BLANK_BADPIXELS Y"
    call_swarp(options, "-RESAMPLE_SUFFIX .theirs.fits")
    call_ours(options, as_swarp=True)
    assert_close(read_stack("a.resamp.fits"), read_stack("a.theirs.fits"))


def test_frames_without_a_wcs_are_stacked_with_a_warning():
    fits.writeto("a.fits", np.random.default_rng(0).normal(0, 1, (50, 61)).astype("f4"))
    assert "no celestial WCS" in call_ours("a.fits -SUBTRACT_BACK N", as_swarp=True).warnings[0]
    assert_close(read_stack(), swarp("a.fits -SUBTRACT_BACK N"))


def test_finished_stacks_keep_their_light_or_our_own_name_says_that_they_do_not():
    image = write_noise("a.fits", COMBINET="MEDIAN")
    np.testing.assert_allclose(ours("a.fits -RESAMPLE N", as_swarp=True).image, image, rtol=1e-6)
    assert "a.fits: subtracting a sky from a finished stack" in run("swarp-clip", "a.fits", "-RESAMPLE", "N").stderr
    write_noise("b.fits")
    assert "finished" not in run("swarp-clip", "b.fits", "a.fits", "-SUBTRACT_BACK", "Y,N").stderr
