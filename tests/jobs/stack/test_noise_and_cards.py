"""Noise is measured, never assumed; and the cards and warnings that callers ask for reach the outputs."""

import numpy as np
import pytest
from astropy.io import votable

from support import run
from support.fields import GRID, SHAPE, kept_flux, starlight, write_frames
from support.frames import write_noise
from support.swarp import call_ours, ours, swarp


@pytest.mark.parametrize("staged", [False, True])
def test_aligned_frames_without_maps_get_their_true_weight(staged):
    names = ["a.fits", "b.fits"]
    for name, sigma in zip(names, (2, 8), strict=True):
        write_noise(name, (150, 150), seed=sigma, sigma=sigma)
    if staged:
        names = call_ours(names, "-COMBINE N -RESAMPLING_TYPE NEAREST").resampled
    inside = np.s_[10:-10, 10:-10]
    for kind in ("WEIGHTED", "AVERAGE", "SUM"):
        stack = ours(names, "-RESAMPLE N -COMBINE_TYPE", kind)
        assert np.std((stack.image * np.sqrt(stack.weight))[inside]) == pytest.approx(1, rel=0.04)
    for as_swarp in (False, True):
        chi = ours(names, "-RESAMPLE N -COMBINE_TYPE CHI-MEAN", as_swarp=as_swarp).image[inside]
        assert (abs(chi.mean()) < 0.1) == (staged or not as_swarp)  # Under SWarp's name the sky stays.


@pytest.mark.parametrize("kind", ["AVERAGE", "WEIGHTED", "CLIPPED"])
def test_models_without_noise_are_stacked_with_equal_weights(kind):
    widths = 3.0, 3.1, 3.2, 9.0 if kind != "CLIPPED" else 3.15
    names = write_frames(4, **{f"f{n}": {"edit": lambda _, w=w: starlight(w)} for n, w in enumerate(widths)})
    stack = ours(names, GRID, "-SUBTRACT_BACK N -COMBINE_TYPE", kind)
    expected = np.mean([starlight(width) for width in widths], axis=0)
    assert stack.image.shape == SHAPE
    if kind == "CLIPPED":
        np.testing.assert_allclose(kept_flux(), 1, atol=0.01)
    else:
        np.testing.assert_allclose(stack.image[5:-5, 5:-5], expected[5:-5, 5:-5], atol=1e-4 * expected.max())


def test_copy_keywords_takes_names_as_swarp_does():
    write_noise("a.fits", PROGRAMM="CAM", SENSOR1="x", SENSOR2="y", EXPOSURE=3, OBSERVER="T")
    options = "a.fits -COPY_KEYWORDS PROGRAMME,SENSOR?,EXPOS"
    mine, theirs = ours(options).header, swarp(options).header
    keys = "PROGRAMM", "SENSOR1", "SENSOR2", "EXPOSURE", "OBSERVER"
    assert [mine.get(key) for key in keys] == [theirs.get(key) for key in keys] == ["CAM", "x", None, None, None]


def test_the_report_holds_every_warning():
    write_noise("a.fits", GAIN="high")
    printed = run("swarp-clip", "a.fits", "-NOSUCH", "1", "-BACK_SIZE", "30.5", "-CENTER", "1,2").stderr
    expected = [line.partition("warning: ")[2] for line in printed.splitlines() if "warning: " in line]
    assert len(expected) == 4
    assert list(votable.parse("swarp.xml").get_table_by_id("Warnings").array["Msg"]) == expected


def test_a_gain_for_counts_on_calibrated_pixels_is_noted(caplog):
    write_noise("a.fits", BUNIT="MJy/sr", GAIN=3.0, FLUXCONV=0.1, EXPTIME=20.0)
    with caplog.at_level("INFO", "swarpclip"):
        assert ours("a.fits -GAIN_KEYWORD NONE -GAIN_DEFAULT 600").header["GAIN"] == pytest.approx(600)
        assert "per DN" not in caplog.text
        call_ours("a.fits")
    assert "-GAIN_KEYWORD NONE -GAIN_DEFAULT 600" in caplog.text
