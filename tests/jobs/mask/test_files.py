"""The files that maskmap writes, for the kinds of file that users bring."""

import gzip
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import error_of, run
from support.frames import tan_header, wcs_of, write_field, write_noise
from support.swarp import assert_same_stack, assert_valid_fits, call_ours, ours, swarp
from swarpclip.jobs.mask.run import maskmap
from swarpclip.simulate import Scene

WEIGHTED = "-COMBINE_TYPE WEIGHTED"


def chip(seed, hit=None, **cards):
    image = np.random.default_rng(seed).normal(100, 5, (90, 101)).astype("f4")
    if hit:
        image[hit] += 500
    return image, tan_header(image.shape, **cards)


def zeros_of(name, hdu=None):
    """The middle of the masked pixels, as (y, x)."""
    masked = np.argwhere(fits.getdata(name, hdu) == 0)
    return tuple(np.rint(masked.mean(axis=0)).astype(int)) if len(masked) else None


@pytest.mark.parametrize("compress", [False, True])
def test_mosaics_keep_their_layout_and_each_chip_its_own_mask(compress):
    for index in range(4):
        shift = 3.0 * index, 0.0
        north = fits.ImageHDU(*chip(index, (20, 70) if index == 1 else None, shift=shift), name="N")
        south = fits.CompImageHDU(*chip(9 + index, (60, 30) if index == 1 else None, dec=29.99, shift=shift), name="S")
        table = fits.BinTableHDU.from_columns([fits.Column("A", "J", array=[1])], name="NOTES")
        variance = fits.ImageHDU(np.ones((90, 101), "f4"), name="VAR")
        fits.HDUList([fits.PrimaryHDU(), north, table, variance, south]).writeto(f"m{index}.fits.fz")
    names = [f"m{index}.fits.fz" for index in range(4)]
    call_ours(names)
    maskmap("clipped.tab", compress=compress, weights=True)
    with fits.open("m1.mask.fits") as hdus:
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "N", "NOTES", "VAR", "S"]
        assert (hdus["N"].data.dtype, set(hdus["N"].data.flat)) == (np.uint8, {0, 1})
        assert wcs_of(hdus["S"].header).wcs.compare(wcs_of(fits.getheader(names[1], "S")).wcs, 1, 1e-12)
    assert [zeros_of("m1.mask.fits", hdu) for hdu in ("N", "VAR", "S")] == [(20, 70), None, (60, 30)]
    assert (os.path.getsize("m1.mask.fits") < 36_000) == compress
    assert_valid_fits("m1.mask.fits", "m1.masked.weight.fits", "clipped.tab")
    assert ours(names, WEIGHTED, "-MASK_SUFFIX .mask.fits").image.max() < 30 < ours(names, WEIGHTED).image.max()


def test_every_file_gets_a_mask_whatever_its_name_or_use():
    for folder in ("a", "é b"):
        os.mkdir(folder)
    fits.writeto("a/x.fits", *chip(0, (40, 50)))
    fits.writeto("é b/x.fits", *chip(1))
    fits.writeto("twice.fits", *chip(2))
    fits.writeto("blank.fits", np.full((90, 101), np.nan, "f4"), chip(0)[1])
    fits.writeto("plain.fits", *chip(3))
    Path("z.fits.gz").write_bytes(gzip.compress(Path("plain.fits").read_bytes()))
    call_ours(["a/x.fits", "twice.fits", "é b/x.fits", "blank.fits", "z.fits.gz", "twice.fits"])
    result = maskmap("clipped.tab", output_dir="out/masks", plot="p.png", artifacts="a.fits")
    expected = ["a/x", "twice", "é b/x", "blank", "z", "twice"]
    assert [frame.mask for frame in result.frames] == [f"out/masks/{name}.mask.fits" for name in expected]
    assert [zeros_of(frame.mask) for frame in result.frames] == [(40, 50), *[None] * 5]


def test_one_frame_alone_is_kept_whole():
    write_noise("a.fits", (200, 200))
    call_ours("a.fits")
    assert maskmap("clipped.tab").masked_fraction == 0


def test_the_table_works_from_anywhere_and_after_a_move():
    write_field(Path("old/frames"), 4, (120, 130))
    call_ours(sorted(Path("old/frames").glob("f?.fits")), "-CLIP_NAME old/clipped.tab")
    shutil.move("old", "new")
    os.mkdir("elsewhere")
    summary = json.loads(run("maskmap", "../new/clipped.tab", "--json", cwd="elsewhere").stdout)
    assert [frame["masked_pixels"] for frame in summary["frames"]] == [
        np.count_nonzero(fits.getdata(f"new/frames/f{index}.mask.fits") == 0) for index in range(4)
    ]
    assert min(frame["masked_pixels"] for frame in summary["frames"]) > 20


@pytest.mark.parametrize(("kind", "power"), [("MAP_WEIGHT", 1), ("MAP_VARIANCE", -1), ("MAP_RMS", -0.5), ("NONE", 0)])
def test_masked_weights_give_swarp_the_filtered_stack(kind, power):
    names = write_field(Path(), 4, (150, 160)).names
    for name in Path().glob("*.weight.fits"):
        weight = fits.getdata(name, memmap=False)
        fits.writeto(name, np.where(weight > 0, (weight + 1e-20) ** power, 0).astype("f4"), overwrite=True)
    common = f"-SUBTRACT_BACK N -RESCALE_WEIGHTS {'Y' if kind == 'NONE' else 'N'}"
    call_ours(names, "-WEIGHT_TYPE", kind)
    assert maskmap("clipped.tab", weights=True).masked_fraction > 0.001
    expected = ours(names, WEIGHTED, common, "-MASK_SUFFIX .mask.fits -WEIGHT_TYPE", kind)
    same = WEIGHTED, common, "-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_SUFFIX .masked.weight.fits"
    assert_same_stack(ours(names, *same), expected, 0.05)
    theirs = swarp(names, *same)
    agreement = np.abs(theirs.image - expected.image) * np.sqrt(expected.weight) < 0.1 + 1e-3 * expected.image
    assert agreement[expected.weight > 0].mean() > 0.998


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_units_do_not_matter(factor):
    scene, results = Scene(frames=4, shape=(300, 300), cosmic_rays=20, tracks=2, seeing_scatter=0.1), []
    for scale in (1, factor):
        names = scene.write("frames")
        call_ours(names, "-FSCALE_DEFAULT", str(scale))
        results.append(np.array([fits.getdata(frame.mask, memmap=False) for frame in maskmap("clipped.tab").frames]))
    assert (results[0] != results[1]).mean() < 1e-4 < 0.02 < 1 - results[0].mean()


def test_frames_off_the_sky_are_masked_too():
    for index in range(3):
        fits.writeto(f"p{index}.fits", chip(index, (40, 50) if index == 0 else None)[0])
    call_ours("p0.fits p1.fits p2.fits -CELESTIAL_TYPE PIXEL")
    maskmap("clipped.tab", regions="r.reg", artifacts="a.fits")
    assert zeros_of("p0.mask.fits") == (40, 50)
    assert Path("r.reg").read_text().splitlines()[1] == "image"


def test_tile_size_and_threads_change_no_byte():
    names = Scene(frames=5, shape=(420, 450), cosmic_rays=20, tracks=1, ghosts=1, seeing_scatter=0.1).write("frames")
    found = set()
    for tile, threads in (("0", 1), ("32", 3), ("160,64", 2)):
        call_ours(names, "-TILE_SIZE", tile, "-NTHREADS", str(threads))
        result = maskmap("clipped.tab", threads=threads, artifacts="a.csv")
        found.add(tuple(Path(name).read_bytes() for name in ("clipped.tab", "a.csv", *(f.mask for f in result.frames))))
    assert len(found) == 1


def test_a_configuration_says_where_the_masks_go_for_both_tools():
    names = write_field(Path(), 3, (120, 130)).names
    Path("own.conf").write_text("MASK_DIR masks\nMASK_SUFFIX .bad.fits\nMASK_BOXES 5\nMASK_NSIGMA 5\nMASK_COUNTS 1\n")
    call_ours(names)
    summary = json.loads(run("maskmap", "clipped.tab", "-c", "own.conf", "--json").stdout)
    assert [rule["box"] for rule in summary["filters"]] == [5]
    assert sorted(os.listdir("masks")) == ["f0.bad.fits", "f1.bad.fits", "f2.bad.fits"]
    assert ours(names, "-c own.conf", WEIGHTED).weight.sum() < ours(names, WEIGHTED).weight.sum()


def test_a_table_listed_too_high_says_how_to_rerun():
    call_ours(write_field(Path(), 3, (120, 130)).names, "-CLIP_LISTSIGMA 3.5")
    assert "stack again with -CLIP_LISTSIGMA 2.5" in error_of("maskmap", "clipped.tab")
    assert maskmap("clipped.tab", boxes=[3]).masked_fraction > 0


def test_masks_made_after_a_masked_stack_keep_what_was_masked_before():
    names = write_field(Path(), 4, (120, 130)).names
    call_ours(names)
    maskmap("clipped.tab")
    call_ours(names, "-MASK_SUFFIX .mask.fits")
    assert "f0.mask.fits: the table was made with it" in error_of("maskmap", "clipped.tab")
    maskmap("clipped.tab", output_dir="again")
    first, second = (fits.getdata(name, memmap=False) for name in ("f0.mask.fits", "again/f0.mask.fits"))
    assert not first.all()
    assert (second <= first).all()
