"""The executable, as pipelines call it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.io import fits

import swarpclip
from support import BIN, run
from support.frames import write_noise


@pytest.fixture(autouse=True)
def _frames():
    for seed, name in enumerate("abc"):
        write_noise(f"{name}.fits", seed=seed)


def test_the_version_is_the_second_last_word():
    for flag in ("-v", "--version"):
        assert run("swarp-clip", flag).stdout.split()[-2] == swarpclip.__version__


def test_help_has_an_example_and_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", BIN / "swarp-clip", "--help"], capture_output=True, text=True, check=True
    )
    assert "swarp-clip frames/*.fits" in done.stdout
    assert "numpy" not in done.stderr


def test_a_usual_run_imports_neither_astropy_nor_numba():
    run("swarp-clip", "a.fits")
    done = subprocess.run(
        [sys.executable, "-X", "importtime", BIN / "swarp-clip", "a.fits"], capture_output=True, text=True, check=True
    )
    assert not {"astropy", "numba", "scipy"} & {line.split()[-1] for line in done.stderr.splitlines()}


def test_edited_defaults_feed_back_and_the_command_line_wins():
    text = run("swarp-clip", "-dd").stdout
    assert len(run("swarp-clip", "-d").stdout) < len(text)
    Path("default.swarp").write_text(text.replace("coadd.fits ", "out.fits ").replace("CLIPPED ", "SUM ", 1))
    run("swarp-clip", "a.fits")
    assert fits.getval("out.fits", "COMBINET") == "SUM"
    Path("list").write_text("b.fits\n")
    done = run(
        "swarp-clip", "-combine_type", "max", "a.fits,@list", "-GAIN", "1", "c.fits", "-BACK_DEFAULT=-0", "--json"
    )
    assert (fits.getval("out.fits", "COMBINET"), json.loads(done.stdout)["frames"]) == ("MAX", 3)
    assert "warning: unknown keyword GAIN" in done.stderr
    run("swarp-clip", "a.fits", "-c", "/dev/null")
    assert fits.getval("coadd.fits", "COMBINET") == "CLIPPED"


def test_results_go_to_stdout_and_the_rest_to_stderr():
    done = run("swarp-clip", "a.fits", "b.fits", "-VERBOSE_TYPE", "FULL")
    assert "100.0% of the covered area is too shallow to clip" in done.stdout
    assert "b.fits: sky " in done.stderr
    for quiet in (["--quiet"], ["-VERBOSE_TYPE", "QUIET"]):
        done = run("swarp-clip", "a.fits", *quiet)
        assert done.stdout == done.stderr == ""
    assert run("swarp-clip", "a.fits", "-XML_NAME", "STDOUT").stdout.endswith("</VOTABLE>\n")


def test_only_what_is_asked_for_is_written():
    run("swarp-clip", "a.fits", "-CLIP_NAME", "none", "-WRITE_XML", "N", "-WEIGHTOUT_NAME", "/dev/null")
    assert sorted(os.listdir()) == ["a.fits", "b.fits", "c.fits", "coadd.fits"]


def test_the_python_function_does_the_same():
    summary = json.loads(
        run("swarp-clip", "a.fits", "b.fits", "-IMAGE_SIZE", "30,40", "-SUBTRACT_BACK", "N", "--json").stdout
    )
    expected = fits.getdata("coadd.fits", memmap=False)
    result = swarpclip.stack([Path("a.fits"), "b.fits"], image_size=(30, 40), SUBTRACT_BACK=False)
    assert vars(result) == summary
    assert (fits.getdata(result.image) == expected).all()
    with pytest.raises(swarpclip.SwarpClipError, match="did you mean CLIP_SIGMA"):
        swarpclip.stack("a.fits", clipsigma=3)
