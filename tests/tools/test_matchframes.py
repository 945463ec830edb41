"""The matchframes command, and what it does with the files that it finds."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import error_of, run
from support.cluster import LocalCluster
from support.swarp import call_ours
from support.unmatched import Starfield, read_head
from swarpclip import SwarpClipError, matchframes


@pytest.fixture
def sky():
    return Starfield(stars=30, size=160)


@pytest.fixture
def paths(sky):
    return sky.write(sky.night(3))


def contents(folder="frames"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_table_the_plot_and_a_second_run(paths):
    shutil.copy(paths[0], "frames/f000.weight.fits")
    lines = run("matchframes", *sorted(Path("frames").glob("*.fits")), "--plot", "frames.png").stdout.splitlines()
    assert all(title in lines[0] for title in ("stars", "shift", "residual", "FWHM", "flux scale", "sky"))
    assert [line.split()[0] for line in lines[1:4]] == list(map(str, paths))
    assert Path("frames.png").read_bytes().startswith(b"\x89PNG")
    first = contents()
    Path("list").write_text("\n".join(map(str, paths)))
    done = run("matchframes", "@list", "--json", "--threads", "1")
    assert contents() == first
    assert done.stderr == ""
    frames = json.loads(done.stdout)["frames"]
    assert [frame["flux_scale"] for frame in frames] == pytest.approx([read_head(path)["FLXSCALE"] for path in paths])


def test_another_programs_header_is_replaced_only_by_force(paths):
    Path("frames/f001.head").write_text("FLXSCALE= 3.0\nEND\n")
    before = contents()
    assert "frames/f001.head: not written by matchframes; replace with --force" in error_of("matchframes", *paths)
    assert contents() == before
    assert run("matchframes", *paths, "--force", "-q").stdout == ""
    forced = contents()
    matchframes(paths)
    assert contents() == forced


@pytest.mark.parametrize(
    ("options", "keywords"),
    [({"output_dir": "heads"}, "-HEADER_DIR heads"), ({"suffix": ".new"}, "-HEADER_SUFFIX .new")],
)
def test_a_header_that_is_not_replaced_is_the_starting_point(sky, options, keywords):
    paths = sky.write(sky.night(3, None))
    sky.true_heads(paths, ".head")
    paths[0].with_suffix(".head").write_text("GAIN    = 2.5\n" + paths[0].with_suffix(".head").read_text())
    result = matchframes(paths, **options)
    heads = [fits.Header.fromtextfile(name) for name in result.heads]
    assert sky.misplacement(paths, heads, absolute=True).max() < 0.02
    assert heads[0]["GAIN"] == 2.5
    assert heads[0]["FLXSCALE"] * sky.shots[paths[0]].transparency == pytest.approx(1, abs=0.01)
    assert matchframes(paths, **options) == result
    assert call_ours(paths, keywords).frames_used == 3


def test_a_part_that_is_not_solved_is_left_alone(sky):
    paths = sky.write(sky.night(3, None))
    sky.true_heads(paths, ".head")
    before = fits.Header.fromtextfile(paths[1].with_suffix(".head"))
    matchframes(paths, astrometry=False, force=True)
    first, after = contents(), read_head(paths[1])
    assert [after[key] for key in ("CRVAL1", "CD1_2")] == [before[key] for key in ("CRVAL1", "CD1_2")]
    assert after["FLXSCALE"] != before["FLXSCALE"]
    matchframes(paths, astrometry=False)
    assert contents() == first
    run("matchframes", *paths, "--no-flux")
    assert "FLXSCALE" not in read_head(paths[1])
    run("matchframes", *paths, "--no-astrometry")
    assert "CRVAL1" not in read_head(paths[1])


def test_a_frame_that_its_own_header_marks_stays_out_and_so_does_the_stack(paths):
    fits.setval(paths[0], "USEFRAME", value=False)
    shutil.copy(paths[1], "coadd.fits")
    result = matchframes([*paths, "coadd.fits"])
    assert result.used == tuple(map(str, paths[1:]))
    assert read_head(paths[0])["USEFRAME"] is False
    assert not Path("coadd.head").exists()


def test_a_read_only_folder_points_to_the_option(paths, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, _: path != "frames")
    with pytest.raises(SwarpClipError, match="read-only; choose another with -o DIR"):
        matchframes(paths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "other.fits"}, "other.fits: the reference must be one of the frames"),
        ({"degree": 9}, "from 0 to 5"),
        ({"suffix": ".fits", "force": True}, "it is one of the inputs"),
        ({"plot": "plot.doc"}, "must end in"),
        ({"catalog": "missing.csv"}, "missing.csv: no such file"),
        ({"catalog": "far.csv"}, "far.csv: its stars are not found in frames/f000.fits"),
        ({"catalog": "far.csv", "reference": "frames/f000.fits"}, "not both"),
    ],
)
def test_bad_requests_change_nothing(paths, options, message):
    Starfield(stars=30, seed=5, centre=(10, 10)).write_catalogue("far.csv")
    matchframes(paths)
    before = contents()
    with pytest.raises(SwarpClipError, match=message):
        matchframes(paths, **options)
    assert contents() == before


def test_frames_that_cannot_be_matched_at_all(sky, paths):
    for inputs, message in (
        (paths[:1], "nothing to be matched with"),
        ([*paths, paths[0]], "listed more than once"),
        (sky.write(sky.night(2, transparency=0), "empty"), "too few stars to match; they have 0 each"),
        (sky.write(sky.night(2), "blank", lambda pixels, _: np.ones_like(pixels)), "too few stars"),
        ([paths[0], *Starfield(30, 160, seed=4).write(sky.night(1), "other")], "no two have enough stars in common"),
    ):
        with pytest.raises(SwarpClipError, match=message):
            matchframes(inputs)
    assert list(Path().glob("*/*.head")) == []


def test_half_a_wcs_is_taken_for_none(sky):
    pointing = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 30.0}
    paths = sky.write(sky.night(3, None, cards=pointing))
    result = matchframes(paths)
    assert "taken to have no WCS" in result.warnings[0]
    assert sky.misplacement(paths).max() < 0.02
    assert call_ours(paths).frames_used == 3


def test_a_cluster_writes_the_same_files(paths, tmp_path):
    pytest.importorskip("distributed")
    matchframes(paths)
    cluster = LocalCluster(tmp_path)
    try:
        cluster.add_worker()
        matchframes(paths, scheduler=cluster.address, output_dir="heads")
    finally:
        cluster.close()
    assert len(contents("heads")) == 3
    assert contents("heads").items() <= contents().items()
