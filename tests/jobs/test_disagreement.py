"""Frames that disagree are named, with the right figure; sound ones raise no warning."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support import real_data
from support.fields import GRID, SHAPE, kept_flux, write_frames
from support.frames import write_field, write_noise
from support.skies import Sky
from support.swarp import call_ours, ours
from swarpclip.simulate import Scene


def figure(pattern, warnings):
    (found,) = [match for line in warnings if (match := re.search(pattern, line))]
    return float(found[1])


@pytest.mark.parametrize(
    ("fault", "pattern", "expected"),
    [
        ({"shift": (12, -9)}, r"stars of f3\.fits lie (\S+) pixels", 15),
        ({"shift": (0.9, 0)}, r"stars of f3\.fits lie (\S+) pixels", 0.9),
        ({"shift": (70, 0)}, r"stars of f3\.fits lie (\S+) pixels", 70),
        ({"angle": 1.5}, r"stars of f3\.fits lie (\S+) pixels", 1.9),
        ({"angle": 40}, r"only (\S+)% of the other frames' bright stars are found in f3\.fits;", 0),
        ({"light": 0}, r"only (\S+)% of the other frames' bright stars are found in f3\.fits;", 0),
        ({"light": 0.8, "fwhm": 4.5}, r"stars of f3\.fits are (\S+) times as bright", 0.8),
        ({"FLXSCALE": 1.5}, r"stars of f3\.fits are (\S+) times as bright", 1.5),
        ({"fwhm": 7.7}, r"stars of f3\.fits are (\S+) times as wide", 2.2),
    ],
)
def test_the_stack_and_maskmap_name_the_odd_frame(fault, pattern, expected):
    result = call_ours(write_frames(f3=fault), GRID)
    assert len(result.warnings) == 1
    assert figure(pattern, result.warnings) == pytest.approx(expected, rel=0.2 if "angle" in fault else 0.03)
    assert result.warnings[0] in swarpclip.maskmap(result.table).warnings


def test_two_frames_are_compared_with_each_other():
    warnings = call_ours(write_frames(2, f1={"shift": (6, 0)}), "-COMBINE_TYPE WEIGHTED").warnings
    assert figure(r"f0\.fits, f1\.fits lie (\S+) pixels", warnings) == 6


def test_an_odd_frame_among_many_is_found_also_in_a_second_stage():
    first = call_ours(write_frames(15, f13={"shift": (0, 5)}), "-COMBINE N")
    warnings = call_ours(first.resampled, "-RESAMPLE N -WEIGHT_TYPE MAP_WEIGHT").warnings
    assert figure(r"stars of f13\.resamp\.fits lie (\S+) pixels", warnings) == 5


def test_skies_that_stay_unequal_and_the_holes_that_they_leave():
    names = write_frames(2, f1={"sky": 2500})
    warnings = call_ours(names, "-SUBTRACT_BACK N").warnings
    assert figure(r"sky left in f0\.fits, f1\.fits is (\S+) .*sigma", warnings) == pytest.approx(38, rel=0.03)
    assert figure(r"^(\S+)% of the covered area loses every frame", warnings) > 50
    assert any("loses every frame" in line for line in swarpclip.maskmap("clipped.tab", paper=True).warnings)
    assert call_ours(names).warnings == call_ours(names, "-SUBTRACT_BACK N -COMBINE_TYPE WEIGHTED").warnings == []


@pytest.mark.parametrize(
    "odd",
    [
        {"f4": {"light": 0, "sky": 30}},
        {"f4": {"light": 0.05, "sky": 100}},
        {"f4": {"shift": (5, 0)}},
        {"f0": {"light": 0, "sky": 30}, "f4": {"shift": (15, 0)}},
    ],
)
def test_a_minority_that_does_not_belong_is_masked_whole(odd):
    result = call_ours(write_frames(**odd), GRID, "-COMBINE_TYPE FILTERED -MASK_DIR masks")
    assert np.median(kept_flux()) == pytest.approx(1, abs=0.005)
    assert np.abs(kept_flux()[-15:] - 1).max() < 0.02
    for index in range(5):
        kept = fits.getdata(f"masks/f{index}.mask.fits").mean()
        assert kept == 0 if f"f{index}" in odd else kept > 0.99
    assert sum("masked whole" in line and "f4.fits" in line for line in result.warnings) == 1


@pytest.mark.parametrize("faults", [{"shift": (7, 3)}, {"angle": 25}, {"FLXSCALE": 1.6}], ids=str)
def test_if_most_disagree_filtered_stops_and_the_released_commands_go_on(faults):
    ((key, step),) = faults.items()
    odd = {f"f{n}": {key: step**n if key == "FLXSCALE" else np.multiply(step, n)} for n in range(5)}
    names = write_frames(**odd)
    before = sorted(os.listdir())
    with pytest.raises(swarpclip.SwarpClipError, match="run matchframes first"):
        call_ours(names, "-COMBINE_TYPE FILTERED")
    assert sorted(os.listdir()) == before
    masks = swarpclip.maskmap(call_ours(names).table)
    assert any("most frames disagree" in line for line in masks.warnings)
    assert max(frame.masked_fraction for frame in masks.frames) < 1


@pytest.mark.parametrize(
    ("every", "odd", "said"),
    [
        ({"EXPTIME": 30.0}, {"EXPTIME": 10.0}, "c.fits: EXPTIME is 10 s against 30 s"),
        ({"EXPTIME": 30.0}, {"EXPTIME": 10.0, "FLXSCALE": 3.0}, None),
        ({"EXPTIME": 30.0, "BUNIT": "ELECTRONS/S"}, {"EXPTIME": 10.0}, None),
        ({"EXPTIME": 30.0, "MAGZERO": 30.0}, {"EXPTIME": 10.0}, None),
        ({"MAGZERO": 30.0}, {"MAGZERO": 29.5}, "c.fits: the zero points (MAGZERO) run from 29.50 to 30.00"),
        ({"FILTER": "r"}, {"FILTER": "g"}, "c.fits: FILTER is 'g' against 'r'"),
        ({"FILTER": "Ha"}, {"FILTER": "HA "}, None),
        ({}, {"BAYERPAT": "RGGB"}, "c.fits: BAYERPAT"),
        ({"BAYERPAT": "NONE"}, {}, None),
        ({}, {"COMBINET": "MEDIAN"}, "c.fits: an earlier stack"),
        ({"COMBINET": "MEDIAN"}, {}, None),
        ({}, {"dec": 30.1}, "c.fits: overlaps no other frame, and lies 20 frame widths"),
        ({}, {"shift": (75, 0)}, None),
    ],
)
def test_headers_are_checked(every, odd, said):
    for seed, name in enumerate("abc"):
        write_noise(f"{name}.fits", seed=seed, **(every | odd if name == "c" else every))
    warnings = swarpclip.stack(["a.fits", "b.fits", "c.fits"]).warnings
    assert [line.startswith(said) for line in warnings] == [True] * bool(said)


def test_a_stray_frame_makes_no_huge_table_and_changes_no_mask():
    hit = np.zeros(SHAPE)
    hit[100:103, 30] = 500
    names = write_frames(f0={"edit": hit.__add__}, f4={"ra": 150.3, "dec": 30.3})
    alone = os.path.getsize(call_ours(names[:4]).table)
    result = call_ours(names)
    assert result.width * result.height > 1e7
    assert os.path.getsize(result.table) < 3 * alone
    masks = swarpclip.maskmap(result.table)
    assert masks.additions
    assert not fits.getdata("f0.mask.fits")[hit > 0].any()
    assert masks.masked_fraction < 1e-3


@pytest.mark.parametrize("width", [1, 30, 150])
def test_zeros_far_below_the_sky_are_missing_data(width):
    blank = np.arange(SHAPE[1]) < width
    stacks = []
    for filler in (0.0, np.nan):
        names = write_frames(3, f0={"edit": lambda image, filler=filler: np.where(blank, filler, image)})
        stacks.append(ours(names, GRID, "-COMBINE_TYPE WEIGHTED"))
    np.testing.assert_array_equal(stacks[0].image, stacks[1].image)
    np.testing.assert_array_equal(stacks[0].weight, stacks[1].weight)


@pytest.mark.parametrize("sky", [0.02, 0.7, 3])
def test_zeros_of_a_dark_sky_are_data(sky):
    stack = ours(write_frames(1, {"sky": sky, "light": 0}), GRID, "-SUBTRACT_BACK N")
    assert stack.weight[5:-5, 5:-5].all()
    assert stack.image[5:-5, 5:-5].mean() == pytest.approx(sky, rel=0.1)


@pytest.mark.parametrize("kind", ["WEIGHTED", "AVERAGE", "SUM", "MEDIAN"])
@pytest.mark.parametrize("scaled", [False, True])
def test_exppixel_is_the_time_that_the_stars_counts_stand_for(kind, scaled):
    short = {"light": 0.25, "sky": 150, "EXPTIME": 10.0} | ({"FLXSCALE": 4.0} if scaled else {})
    header = ours(write_frames(5, {"EXPTIME": 40.0}, f0=short, f1=short), GRID, "-COMBINE_TYPE", kind).header
    assert header["EXPPIXEL"] == pytest.approx(40 * kept_flux()[-3:].mean(), rel=0.03)


SOUND = {
    "seeing": lambda: Scene(frames=7, shape=(300, 300), seeing_scatter=0.08, moffat=2.5, cosmic_rays=20).write("."),
    "sparse": lambda: Scene(frames=5, shape=(200, 200), star_density=1e-4, cosmic_rays=50, dither=60).write("."),
    "starless": lambda: Scene(
        frames=4, shape=(200, 200), star_density=0, cosmic_rays=99, cosmic_ray_density=1e-3
    ).write("."),
    "undersampled": lambda: Scene(frames=5, shape=(250, 250), fwhm=1.4, rotation=180).write("."),
    "saturated": lambda: Scene(
        frames=5, shape=(250, 250), seeing_scatter=0.08, saturation=900, star_density=2e-3
    ).write("."),
    "mosaic": lambda: write_field(Path(), 9, dither=250, rotation=40).names,
    "crowded": lambda: Sky(scatter=0.08, stars=700, peaks=(1, 300), shape=(220, 220), frames=5).write().names,
    "one shallow": lambda: write_frames(f1={"light": 0.002, "FLXSCALE": 500.0}),
    "one mostly blank": lambda: write_frames(f1={"edit": lambda image: np.where(np.arange(260) < 25, image, np.nan)}),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_frames_raise_no_warning(name):
    warnings = swarpclip.stack(SOUND[name]()).warnings
    assert [line for line in warnings if "sky mesh" not in line] == []


def test_real_frames_with_a_rough_wcs_are_refused_and_calibrated_ones_are_not():
    with pytest.raises(swarpclip.SwarpClipError, match="run matchframes first"):
        swarpclip.stack(sorted(real_data("cfht-wircam-unmatched").glob("*.fz")), combine_type="FILTERED")
    for name in ("saao-bulge-seeing", "spitzer-latents"):
        assert swarpclip.stack(sorted(real_data(name).glob("*.fits"))).warnings == []
