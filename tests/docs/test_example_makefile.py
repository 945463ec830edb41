"""The example Makefile on a user's folder."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import BIN, ROOT, program
from support.docs import DOCS, shell
from support.psfs import gaussian_models
from swarpclip.simulate import Scene

pytestmark = pytest.mark.slow

FIELD = Scene(frames=5, shape=(240, 240), dither=5, star_density=5e-4, star_fluxes=(300, 3e3), track_frames=(1,))


def make(*arguments, status=0):
    return shell(program("make"), "-f", DOCS / "example" / "Makefile", *arguments, status=status)


def written():
    return {str(path): path.stat().st_mtime_ns for path in Path("stack").rglob("*") if path.is_file()}


def centre(name):
    image = fits.getdata(f"stack/{name}.fits", memmap=False)
    return image[40:-40, 40:-40]


def test_parallel_run_then_nothing_then_a_rebuild_after_a_frame_changes():
    FIELD.write("frames")
    make("-j4", "compare")
    clean, before = centre("mean"), written()
    assert sorted(os.listdir("frames")) == [f"frame{number}.fits" for number in range(1, 6)]
    assert "Nothing to be done" in make("-j4", "compare")
    make("--question", "compare")
    assert written() == before

    os.replace(replace(FIELD, tracks=4.0).write("other")[1], "frames/frame2.fits")
    make("-j4", "compare")
    assert [name for name, time in written().items() if time == before[name] and "heads" not in name] == []
    track = centre("mean") - clean > 0.4 * FIELD.noise
    assert track.sum() > 300
    assert abs(np.mean((centre("filtered") - clean)[track])) < 0.05 * FIELD.noise

    filtered = centre("filtered")
    assert "maskmap" in make("STEPS=yes")
    assert np.array_equal(centre("filtered"), filtered)

    make("--question", "STEPS=yes")
    make("--question", "MASKMAP_FLAGS=--paper", status=1)
    os.remove("frames/frame5.fits")
    make("--question", "STEPS=yes", status=1)


def test_unsafe_verdict_raises_the_thresholds_and_an_error_stops_the_chain():
    FIELD.write("frames")
    Path("mine.conf").write_text("IMAGE_SIZE 150\n")
    gaussian_models([4, 4, 4, 4, 6])
    options = ["MODELS=*.psf", "CONFIG=mine.conf", "MASKMAP_FLAGS=--paper", "MATCH=no"]
    output = make(*options)
    assert "NOT SAFE" in output
    assert "clipped.tab -c stack/safe.conf --paper" in output
    assert fits.getdata("stack/clipped.fits").shape == fits.getdata("stack/filtered.fits").shape == (150, 150)
    finished = Path("stack/filtered.fits").stat().st_mtime_ns
    Path("m0.psf").write_text("damaged")
    assert "m0.psf: not a FITS file" in make(*options, status=2)
    assert Path("stack/filtered.fits").stat().st_mtime_ns == finished
    make("--question", *options, status=1)


def test_names_stay_names():
    odd = ["m31(1)", "barnard's loop", "a`>marker`b", "$(touch marker);#:%", '"x",y']
    for path, name in zip(FIELD.write("it's here"), odd, strict=True):
        os.rename(path, f"it's here/{name}.fits")
    assert "FILTERED stack of 5 frames" in make("FRAMES=it's here")
    assert sorted(os.listdir("stack/masks")) == sorted(f"{name}.mask.fits" for name in odd)
    assert sorted(os.listdir()) == ["it's here", "stack"]
    make("--question", "FRAMES=it's here")


def test_frames_with_headers_of_their_own_are_not_matched():
    FIELD.write("frames")
    Path("frames/frame1.head").write_text("FLXSCALE= 1.0\n")
    assert "matchframes" not in make("--dry-run")


def test_folder_without_frames_is_named():
    assert "no FITS files in nowhere" in make("FRAMES=nowhere", status=2)


def test_demo_leaves_a_picture_and_prints_its_path():
    Path("docs").symlink_to(DOCS)
    ready = ["--old-file", ".venv/.has-plot", f"BIN={BIN}"]
    output = shell(program("make"), "-s", "-f", ROOT / "Makefile", *ready, "demo")
    picture = Path("build/demo/before-after.png")
    assert f"Picture: {picture.resolve()}\n" in output
    assert "FILTERED stack of 9 frames" in output
    assert picture.read_bytes().startswith(b"\x89PNG")
