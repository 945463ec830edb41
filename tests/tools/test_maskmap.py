"""The maskmap command: what it prints, and how it fails."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import BIN, error_of, run
from support.frames import write_field, write_noise
from support.swarp import call_ours


@pytest.fixture
def names():
    made = write_field(Path(), 3, (300, 320)).names
    call_ours(made)
    return made


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if not path.name.startswith(".")}


def test_each_frames_share_is_printed(names):
    lines = run("maskmap", "clipped.tab").stdout.splitlines()
    summary = json.loads(run("maskmap", "clipped.tab", "--json").stdout)
    assert lines[:3] == [f"{frame['file']}: {frame['masked_fraction']:.3%} masked" for frame in summary["frames"]]
    assert "both are masked" in lines[-2]
    assert lines[-1].endswith("left with no data")
    assert run("maskmap", "clipped.tab", "--quiet").stdout == ""


@pytest.mark.parametrize("switch", ["diffuse", "tracks", "protect-stars", "grow", "borders", "calibrate"])
def test_each_addition_has_its_own_switch(names, switch):
    additions = json.loads(run("maskmap", "clipped.tab", "--json", f"--no-{switch}").stdout)["additions"]
    assert len(additions) == 5
    assert switch.replace("-", "_") not in additions


def test_thresholds_are_shown_without_a_table():
    assert run("maskmap", "--show-thresholds", "--false-rate", "1e-4").stdout.splitlines()[2].split() == [
        "10", "2.5", "6", "4.15e-05", "1.01,", "1.23,", "1.35",
    ]  # fmt: skip


def test_help_does_not_load_numpy():
    command = [sys.executable, "-X", "importtime", BIN / "maskmap", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "maskmap clipped.tab" in done.stdout
    assert "numpy" not in done.stderr


def test_bad_input_is_one_line_and_changes_nothing(names):
    run("maskmap", "clipped.tab")
    Path("cut.tab").write_bytes(Path("clipped.tab").read_bytes()[:20000])
    before = contents()
    for arguments, message in (
        ("", "Missing argument"),
        ("none.tab", "none.tab: no such file"),
        ("cut.tab", "cut.tab: the file is truncated"),
        ("coadd.fits", "coadd.fits: not an outlier table"),
        ("clipped.tab f0.fits", "only with a text log"),
        ("clipped.tab --regions f1.fits", "f1.fits: it is one of the inputs"),
        ("clipped.tab --plot sheet.gif", "must end in .png"),
        ("clipped.tab --paper --pairs brighter", "both with --paper"),
        ("clipped.tab -o f0.fits", "cannot write f0.fits/f0.mask.fits"),
        ("clipped.tab --regions /dev/full", "cannot write /dev/full: no space left"),
    ):
        assert message in error_of("maskmap", *arguments.split())
    assert contents() == before
    write_noise("f2.fits")
    assert "f2.fits: HDU 0 is not the 320x300 image" in error_of("maskmap", "clipped.tab")
    os.unlink("f1.fits")
    assert "f1.fits: no such file" in error_of("maskmap", "clipped.tab")


@pytest.mark.parametrize(("limit", "options"), [(50_000, ()), (50_000, ("--compress",)), (200_000, ("--weights",))])
def test_a_full_disk_leaves_earlier_outputs_and_no_litter(names, limit, options):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    run("maskmap", "clipped.tab", "--boxes", "7")
    before = contents()
    assert "cannot write f0.mask" in error_of("maskmap", "clipped.tab", *options, preexec_fn=small_disk)
    assert contents() == before
    assert not list(Path().glob(".*"))


@pytest.mark.slow
def test_a_kill_at_any_moment_leaves_only_whole_outputs(names):
    command, rng = [BIN / "maskmap", "clipped.tab", "-q", "--weights", "--artifacts", "a.fits"], random.Random(0)
    start = time.monotonic()
    subprocess.run(command, check=True)
    duration, before = time.monotonic() - start, contents()
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT) * 2:
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        time.sleep(rng.uniform(0.5, 1) * duration)
        process.send_signal(number)
        process.wait()
        assert contents() == before
    subprocess.run(command, check=True)
    assert not list(Path().glob(".*"))
