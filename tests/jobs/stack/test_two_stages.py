"""Resample in one run and combine in another, with either program doing either stage."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import run
from support.frames import write_field
from support.swarp import assert_same_stack, assert_valid_fits, call_ours, call_swarp, ours, swarp

OPTIONS = "-WEIGHT_TYPE MAP_WEIGHT -COMBINE_TYPE CLIPPED -RESAMPLE_DIR stage"


@pytest.fixture
def names():
    Path("stage").mkdir()
    made = write_field(Path("raw"), 4, (150, 160), hits=0, flux=(2e3, 2e4)).names
    with fits.open(made[2], "update") as file:
        file[0].data[70, 90] += 2000
    call_ours(made, "-HEADER_ONLY Y -IMAGEOUT_NAME coadd.head")
    Path("swarp.head").write_text(fits.Header.fromfile("coadd.head").tostring("\n", padding=False) + "\n")
    return made


def resampled():
    return sorted(Path("stage").glob("*.resamp.fits"))


def test_frames_resampled_one_by_one_give_the_single_run(names):
    single = ours(names, OPTIONS)
    for name in names:
        call_ours([name], OPTIONS, "-COMBINE N")
    assert_valid_fits(*Path("stage").iterdir())
    second = ours(sorted(Path("stage").iterdir()), OPTIONS, "-RESAMPLE N")
    assert_same_stack(second, single)
    for key in ("EXPTIME", "GAIN", "SATURATE"):
        assert second.header[key] == pytest.approx(single.header[key])


def test_resampled_weights_are_weights_whatever_the_first_stage_had(names):
    call_ours(names, OPTIONS, "-COMBINE N")
    expected = ours(resampled(), OPTIONS, "-RESAMPLE N")
    assert_same_stack(
        ours(resampled(), "-RESAMPLE N -WEIGHT_TYPE MAP_RMS -WEIGHT_SUFFIX .none.fits -WEIGHT_THRESH 9"), expected
    )


@pytest.mark.parametrize("first_stage", [call_ours, call_swarp])
def test_both_programs_combine_either_ones_files(names, first_stage):
    first_stage(names, OPTIONS, "-COMBINE N")
    assert len(resampled()) == 4
    assert_same_stack(ours(resampled(), OPTIONS, "-RESAMPLE N"), swarp(resampled(), OPTIONS, "-RESAMPLE N"))


@pytest.mark.parametrize("first_stage", [call_ours, call_swarp])
def test_a_second_stage_table_masks_the_exposures(names, first_stage):
    first_stage(names, OPTIONS, "-COMBINE N")
    call_ours(resampled(), OPTIONS, "-RESAMPLE N")
    Path("moved").mkdir()
    for name in ("raw", "stage", "clipped.tab"):
        shutil.move(name, "moved")
    run("maskmap", "moved/clipped.tab", "--paper")
    masks = np.array([fits.getdata(f"moved/raw/f{n}.mask.fits") for n in range(4)])
    assert masks[:, 70, 90].tolist() == [1, 1, 0, 1]
    assert masks.mean() > 0.995


def test_a_frame_that_misses_the_grid_leaves_an_empty_file(names, caplog):
    fits.setval(names[0], "CRVAL1", value=151.0)
    call_ours(names, OPTIONS, "-COMBINE N")
    assert fits.getdata("stage/f0.resamp.weight.fits").tolist() == [[0]]
    assert "f0.fits: not used, since it misses the output grid" in caplog.text
    assert call_ours(resampled(), OPTIONS, "-RESAMPLE N").frames_used == 3


@pytest.mark.parametrize("second_stage", [ours, swarp])
def test_one_configuration_with_its_own_card_names_serves_both_stages(names, second_stage):
    for name in names:
        with fits.open(name, "update") as file:
            for old, new in (("FLXSCALE", "MYSCALE"), ("GAIN", "EGAIN"), ("SATURATE", "FULL")):
                file[0].header.rename_keyword(old, new)
    options = f"{OPTIONS} -FSCALE_KEYWORD MYSCALE -GAIN_KEYWORD EGAIN -SATLEV_KEYWORD FULL"
    single = ours(names, options, "-DELETE_TMPFILES N")
    second = second_stage(resampled(), options, "-RESAMPLE N")
    assert_same_stack(second, single)
    for key in ("GAIN", "SATURATE"):
        assert second.header[key] == pytest.approx(single.header[key], rel=0.01)


def test_the_second_stage_does_not_fill_what_the_first_masked(names):
    for name in names:
        mask = np.ones((150, 160), "u1")
        mask[60:62, 20:140] = 0
        fits.writeto(name.replace(".fits", ".mask.fits"), mask)
    options = f"{OPTIONS} -INTERPOLATE Y -RESAMPLING_TYPE BILINEAR"
    single = ours(names, options, "-DELETE_TMPFILES N -MASK_SUFFIX .mask.fits")
    assert_same_stack(ours(resampled(), options, "-RESAMPLE N"), single)


def test_other_maps_of_resampled_frames_are_what_the_user_says(names):
    single = ours(names, OPTIONS, "-DELETE_TMPFILES N")
    for name in map(str, resampled()):
        weight = fits.getdata(name.replace(".fits", ".weight.fits"))
        fits.writeto(name.replace(".fits", ".rms.fits"), np.where(weight > 0, np.maximum(weight, 1e-9) ** -0.5, 1e30))
    assert_same_stack(ours(resampled(), "-RESAMPLE N -WEIGHT_TYPE MAP_RMS -WEIGHT_SUFFIX .rms.fits"), single)
