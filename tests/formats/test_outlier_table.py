"""The outlier table: its manual page, its frozen format, and its reader under damage."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from support import ROOT, program
from support.frames import write_field
from support.swarp import assert_valid_fits, call_ours
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits.hdus import STRUCTURE_KEYS
from swarpclip.formats.suite.outlier_reader import read_table
from swarpclip.formats.wcs.reading import WCS_KEYS
from swarpclip.jobs.mask.run import maskmap
from swarpclip.masking.residuals import decode
from swarpclip.simulate import Scene

PAGE = ROOT / "man" / "swarp-clip-table.5"
# Written by release 0.1.0 from SCENE's frames in the folder "frames". Never write it again: every release must open it.
FORMAT_1 = ROOT / "tests" / "data" / "outliers-format-1.tab"
SCENE = Scene(frames=3, shape=(96, 100), dither=3, cosmic_rays=20, cosmic_ray_density=2e-4, tracks=3, track_frames=(1,))


@pytest.fixture
def table():
    SCENE.write("frames")
    return shutil.copy(FORMAT_1, "clipped.tab")


def masks(**options):
    result = maskmap("clipped.tab", threads=1, **options)
    return np.array([fits.getdata(frame.mask, memmap=False) == 0 for frame in result.frames])


def test_a_table_of_format_1_still_gives_its_masks(table):
    truth = np.array([SCENE.artifacts(frame) for frame in range(3)])
    mask = masks()
    assert truth[mask].sum() > 0.95 * truth.sum()
    assert mask.mean() < 0.1


def test_a_newer_format_is_refused_by_name(table):
    fits.setval(table, "FMTVERS", value=2)
    with pytest.raises(SwarpClipError, match=r"clipped\.tab: its format is FMTVERS 2.*upgrade"):
        read_table(table)


def test_the_manual_page_names_everything_and_its_example_runs():
    call_ours(write_field(Path(), 4, (120, 130)).names, "-WEIGHT_TYPE MAP_WEIGHT")
    assert_valid_fits("clipped.tab")
    text = PAGE.read_text()
    with fits.open("clipped.tab") as hdus:
        cards = [key for key in hdus[0].header if not (STRUCTURE_KEYS.fullmatch(key) or WCS_KEYS.fullmatch(key))]
        names = [*cards, *hdus["OUTLIERS"].columns.names, *hdus["FRAMES"].columns.names]
        assert hdus["OUTLIERS"].columns.names[:4] == ["FRAME", "X", "Y", "NSIGMA"]
        assert {hdu.name for hdu in hdus[1:]} == set(
            re.findall(r"[A-Z]{2,}", " ".join(re.findall(r"\.SS (Ext.*)", text)))
        )
    described = set(re.findall(r"\b[A-Z][A-Z0-9]*\b", " ".join(re.findall(r"\.TP\n\.BR? (.*)", text))))
    assert described == {*names, "LEVEL", "PEAK", "SPREAD"}
    example = {}
    exec(re.search(r"\.EX\n(.*)\.EE", text, re.DOTALL)[1].replace("\\-", "-"), example)
    ours = read_table("clipped.tab")
    assert np.array_equal(
        np.nan_to_num(example["residuals"]), decode(ours.file.codes(ours.starts[2], ours.frames[2].bins))
    )
    assert np.array_equal(example["outliers"]["NSIGMA"], ours.file.rows(2, ours.spans[2])["NSIGMA"])


def test_the_manual_page_is_clean():
    done = subprocess.run([program("mandoc"), "-Tlint", "-Wwarning", PAGE], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (0, "")


def test_rows_may_be_filtered_and_shuffled_with_other_tools(table):
    expected = masks(paper=True)
    with fits.open(table, mode="update", memmap=False) as hdus:
        rows = Table(hdus["OUTLIERS"].data)["FRAME", "X", "Y", "NSIGMA"]
        rows = rows[np.random.default_rng(0).permutation(np.flatnonzero(rows["FRAME"] != 1))]
        rows["X"], rows["NSIGMA"] = rows["X"].astype("i8"), rows["NSIGMA"].astype("f8")
        hdus["OUTLIERS"] = fits.BinTableHDU(rows, name="OUTLIERS")
    found = masks(paper=True)
    assert expected[1:].any(axis=(1, 2)).all()
    assert not found[1].any()
    assert np.array_equal(found[2], expected[2])


def landmarks():
    """Where damage matters most: the values of header cards, the rows of FRAMES, and the start of other data."""
    content, places = FORMAT_1.read_bytes(), []
    with fits.open(FORMAT_1) as hdus:
        for hdu in hdus:
            start = hdu.fileinfo()["datLoc"]
            places += range(start, start + min(hdu.size, 1300 if hdu.name == "FRAMES" else 200))
    return content, places, [match.end() for match in re.finditer(rb"[A-Z][A-Z0-9_ ]{7}= ", content)]


CONTENT, DATA, CARD_VALUES = landmarks()
WORDS = "0 1 -1 2 3 7 99999 2147483648 1E300 1E-300 -5.5 T 'x' '' 'J' '2E' '1K' '0A' 'RA---SIN' 'PIXEL' 'IMAGE'".split()  # noqa: SIM905
NUMBERS = st.sampled_from(
    [b"\x7f\xff\xff\xff", b"\x7f\x80\0\0", b"\xff\xff\xff\xff", b"\x7e\xff", b"\0\0\0\0", b"\x80"]
)
DAMAGE = st.one_of(
    st.tuples(st.sampled_from(CARD_VALUES), st.sampled_from(WORDS).map(lambda word: word.encode().ljust(24))),
    st.tuples(st.sampled_from(DATA), NUMBERS | st.binary(min_size=1, max_size=8)),
    st.tuples(st.integers(0, len(CONTENT) - 9), st.binary(min_size=1, max_size=8)),
)


@settings(max_examples=150)
@given(damages=st.lists(DAMAGE, min_size=1, max_size=3), size=st.just(len(CONTENT)) | st.integers(0, 4 * len(CONTENT)))
def test_a_damaged_table_gives_masks_or_a_clear_error(table, damages, size):
    content = bytearray(CONTENT)
    for place, replacement in damages:
        content[place : place + len(replacement)] = replacement
    Path(table).write_bytes(content[:size])
    try:
        outcome = maskmap(table, threads=1, output_dir="masks", artifacts="a.csv", regions="a.reg").masked_fraction
    except SwarpClipError as error:
        outcome = str(error)
    assert 0 <= outcome <= 1 if isinstance(outcome, float) else ": " in outcome or "stack again" in outcome
