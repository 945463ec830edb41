"""Bad input gives one line that names the file and the cause, and costs nothing that was there before."""

import gzip
import os
import random
import resource
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import BIN, error_of, run
from support.frames import tan_header, write_field, write_noise
from support.swarp import call_ours, words
from swarpclip import SwarpClipError

OUTPUTS = ["coadd.fits", "coadd.weight.fits", "clipped.tab", "swarp.xml"]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def broken():
    image = write_noise("a.fits")
    call_ours("a.fits")
    whole = Path("a.fits").read_bytes()
    for name, data in {
        "empty.fits": b"",
        "text.fits": b"<html>404</html>",
        "cut.fits": whole[:9000],
        "cuthead.fits": whole[:400],
        "cut.fits.gz": gzip.compress(whole)[:5000],
        "headless.fits": whole,
        "headless.head": b"",
        "huge.swarp": b"#" * (17 << 20),
        "bad.swarp": b"# one\nCOMBINE_TYPE CHI2\n",
        "many.lst": b"a\n" * 400_001,
    }.items():
        Path(name).write_bytes(data)
    fits.writeto("small.fits", np.ones((64, 70), "f4"))
    fits.writeto("a.mask.fits", np.full((64, 72), 4, "u1"))
    fits.writeto("zero.fits", np.zeros((64, 72), "u1"))
    fits.BinTableHDU.from_columns([fits.Column("A", "J", array=[1])]).writeto("table.fits")
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(image, tan_header(image.shape)) for _ in range(2))]).writeto(
        "two.fits"
    )
    Path("two.head").write_text("FLXSCALE= 2\nEND\n")
    write_noise("folded.fits", PV1_1=1.0, PV2_1=1.0, PV1_7=-1e5)
    write_noise("odd.fits", CTYPE1="RA---XYZ", CTYPE2="DEC--XYZ")
    write_noise("tabulated.fits", CPDIS1="Lookup")
    write_noise("far.fits", ra=170.0, dec=-40.0)
    write_noise("behind.fits", ra=330.0, dec=-30.0)
    write_noise("scaled.fits", FLXSCALE="many")
    fits.CompImageHDU(image, tan_header(image.shape)).writeto("noise.fits.fz")
    packed = Path("noise.fits.fz").read_bytes()
    Path("noise.fits.fz").write_bytes(packed[:-3000] + bytes(3000))


MISTAKES = {
    "gone.fits": "gone.fits: no such file",
    "empty.fits": "empty.fits: the file is empty",
    "text.fits": "text.fits: not a FITS file",
    "cut.fits": "cut.fits: the file is truncated",
    "cuthead.fits": "cuthead.fits: the file is truncated",
    "cut.fits.gz": "cut.fits.gz: the file is truncated",
    "noise.fits.fz": r"noise.fits.fz\[1\]: the compressed pixels are damaged",
    ".": "is a folder",
    "table.fits": "table.fits: there is no image",
    "a.fits[SCI]": r"a.fits: no image is HDU \[SCI\]",
    "small.fits": "small.fits: no celestial WCS",
    "headless.fits": "headless.head: there are no header cards",
    "two.fits": "two.head has 1 block for 2 images",
    "folded.fits": "folded.fits: its distortion terms fold the image",
    "odd.fits": "odd.fits: the projection of 'RA---XYZ'",
    "tabulated.fits": "tabulated.fits: CPDIS1 asks for a distortion table",
    "scaled.fits": "scaled.fits: the card FLXSCALE should be a number",
    "a.fits far.fits": "outside the limits.*far.fits",
    "behind.fits": "behind.fits",
    "@gone.lst": "gone.lst: no such file",
    "@many.lst": "many.lst: more than the limit",
    "-c gone.swarp": "gone.swarp: no such file",
    "-c huge.swarp": "huge.swarp: larger than the limit",
    "-c bad.swarp": "bad.swarp, line 2: COMBINE_TYPE: 'CHI2' is not one of",
    "-c a.fits": "a.fits: ",
    "-WEIGHT_TYPE MAP_WEIGHT": "a.weight.fits: no such weight map for a.fits",
    "-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_IMAGE small.fits": "small.fits is 70x64 but a.fits is 72x64; check WEIGHT_IMAGE",
    "-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_IMAGE a.fits,a.fits": "WEIGHT_IMAGE has 2 values for 1 input file",
    "-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_IMAGE zero.fits": "a.fits: no usable pixel",
    "-MASK_SUFFIX .m.fits": "a.m.fits: no such mask for a.fits",
    "-MASK_SUFFIX .mask.fits": "a.mask.fits: a mask holds 1 to keep",
    "-PIXELSCALE_TYPE MANUAL -PIXEL_SCALE 1.7e-5": "outside the limits.*check PIXEL_SCALE",
    "-PIXELSCALE_TYPE MANUAL -PIXEL_SCALE 1e-300": "PIXEL_SCALE",
    "-PIXELSCALE_TYPE MANUAL": "needs a PIXEL_SCALE",
    "-PIXELSCALE_TYPE FIT": "needs an IMAGE_SIZE",
    "-IMAGE_SIZE 1000000": "outside the limits.*IMAGE_SIZE",
    "-CENTER_TYPE MANUAL -CENTER 10,10 -IMAGE_SIZE 50": "no frame falls on the output grid; check CENTER",
    "-CENTER_TYPE MANUAL -CENTER 10h,10": "CENTER: '10h'",
    "-CENTER_TYPE MANUAL -CENTER 10,100": "beyond the pole",
    "-CLIP_SIGMA -1": "CLIP_SIGMA: -1 is out of range",
    "-CLIP_SIGMA": "-CLIP_SIGMA needs a value",
    "--frobnicate": "unknown option --frobnicate",
    "-IMAGEOUT_NAME a.fits": "cannot write a.fits: it is one of the inputs",
    "-XML_NAME a.fits": "cannot write a.fits: it is one of the inputs",
    "coadd.fits": "cannot write coadd.fits: it is one of the inputs",
    "-CLIP_NAME coadd.fits": "two outputs have this name",
    "-WEIGHTOUT_NAME gone/w.fits": "the folder gone does not exist",
    "-COMBINE N -RESAMPLE_DIR gone": "the folder gone does not exist",
    "-COMBINE N -RESAMPLE N": "nothing to do",
}


def test_each_mistake_is_named_and_changes_nothing(broken):
    before = contents()
    for arguments, message in MISTAKES.items():
        with pytest.raises(SwarpClipError, match=message) as error:
            call_ours("a.fits", arguments)
        assert "\n" not in str(error.value)
    assert contents() == before


@pytest.mark.parametrize(
    "arguments", ["", "gone.fits", "cut.fits", "a.fits -WEIGHT_TYPE MAP_RMS -WEIGHT_IMAGE small.fits"]
)
def test_the_tool_says_it_in_one_line(broken, arguments):
    assert len(run("swarp-clip", *words(arguments), status=2).stderr.splitlines()) == 1


@pytest.mark.parametrize(
    "options",
    ["", "-TILE_COMPRESS Y", "-CLIP_LISTSIGMA 0", "-CLIP_SIGMA 0 -CLIP_NAME NONE -CLIP_WRITELOG Y", "-COMBINE N"],
)
def test_running_out_of_room_damages_nothing(options):
    """A limit on file size fails writes as a full disk does, without the right to mount one."""
    names = write_field(Path(), 3, (150, 160)).names
    run("swarp-clip", *names, *words(options))
    before = contents()
    largest = max(
        len(data) for path, data in before.items() if not path.match("f?.fits") and not path.match("f?.weight.fits")
    )
    for room in (1000, largest // 2, largest - 1):
        limit = lambda room=room: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))  # noqa: E731
        assert "cannot write" in error_of("swarp-clip", *names, *words(options), preexec_fn=limit)
        assert contents() == before


def test_a_full_device_is_reported():
    write_noise("a.fits")
    for keyword in ("IMAGEOUT_NAME", "CLIP_NAME", "XML_NAME"):
        assert "cannot write /dev/full: no space left" in error_of("swarp-clip", "a.fits", f"-{keyword}", "/dev/full")
        assert os.listdir() == ["a.fits"]


@pytest.mark.slow
def test_a_kill_at_any_moment_leaves_only_whole_outputs():
    names = write_field(Path(), 4, (700, 700)).names
    command = [BIN / "swarp-clip", "-q", *names, "-TILE_SIZE", "64"]
    subprocess.run(command, check=True)
    start = time.monotonic()
    subprocess.run(command, check=True)
    duration, rng = time.monotonic() - start, random.Random(0)
    expected = [fits.getdata(name, memmap=False).tobytes() for name in OUTPUTS[:3]]
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT) * 2:
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        time.sleep(rng.uniform(0.3, 1) * duration)
        process.send_signal(number)
        process.wait()
        assert [fits.getdata(name, memmap=False).tobytes() for name in OUTPUTS[:3]] == expected
        assert Path("swarp.xml").read_text().endswith("</VOTABLE>\n")
    subprocess.run(command, check=True)
    assert not list(Path().glob(".*"))


def test_an_interrupt_is_one_line_and_cleans_up():
    names = write_field(Path(), 4, (700, 700)).names
    process = subprocess.Popen(
        [BIN / "swarp-clip", *names, "-TILE_SIZE", "32", "-PROJECTION_ERR", "1e-15"], stderr=subprocess.PIPE, text=True
    )
    with process:
        assert "4 frames onto" in process.stderr.readline()
        process.terminate()
        assert process.stderr.read().endswith("swarp-clip: error: interrupted; earlier outputs are unchanged\n")
    assert process.returncode == 128 + signal.SIGTERM
    assert all(name.startswith("f") for name in os.listdir())
