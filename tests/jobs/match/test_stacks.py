"""What swarp-clip and plain SWarp make of matched frames."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support import real_data
from support.swarp import call_ours, call_swarp
from support.unmatched import Starfield, read_head
from swarpclip import matchframes
from swarpclip.formats.swarp.config import Config

CASES = {
    "no wcs": lambda k: {"error": None, "angle": 180 * k + 10, "mirrored": k == 2},
    "sip": lambda k: {"barrel": 3, "barrel_known": True, "angle": 50 * k, "mirrored": k == 1},
    "scales": lambda k: {"zoom": (1, 1.3, 0.85, 1)[k], "cards": {"FLXSCALE": 1.0 + k}},
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_stars_have_the_flux_and_size_of_the_true_calibration(case):
    sky = Starfield(stars=60, size=300, span=1.6)
    shots = [replace(shot, fwhm=3 + 0.3 * k, **case(k)) for k, shot in enumerate(sky.night(4))]
    paths = sky.write(shots)
    result = matchframes(paths)
    scale = result.frames[0].flux_scale * shots[0].transparency
    sky.true_heads(paths)
    call_ours(paths, "-HEADER_SUFFIX .true -COMBINE_TYPE WEIGHTED -IMAGEOUT_NAME true.fits")
    flux, size = sky.in_stack("true.fits", paths[0], sky.header(shots[0], true=True))
    assert call_ours(paths, "-COMBINE_TYPE FILTERED").warnings == []
    call_swarp(paths, "-COMBINE_TYPE WEIGHTED")
    for image in ("coadd.fits", "swarp.fits"):
        assert sky.in_stack(image, paths[0]) == pytest.approx((flux * scale, size), rel=0.005), image
    assert WCS(fits.getheader("coadd.fits")).has_celestial == result.on_sky


@pytest.mark.parametrize("correction", ["NONE", "VARIABLE"])
def test_the_flux_scale_allows_for_what_the_stack_does_with_pixel_areas(correction):
    sky, config = Starfield(stars=60, size=256, span=1.6), Config()
    shots = [replace(shot, zoom=1 + 0.2 * k) for k, shot in enumerate(sky.night(2))]
    config.set("FSCALASTRO_TYPE", correction)
    first, second = matchframes(sky.write(shots), config=config).frames
    ratio = first.flux_scale * shots[0].transparency / (second.flux_scale * shots[1].transparency)
    assert ratio == pytest.approx(1.2**2 if correction == "NONE" else 1, rel=0.005)


def test_both_programs_find_the_block_of_each_extension():
    sky = Starfield(stars=60, size=256, span=2.5)
    shots, paths = sky.night(3), [Path(f"e{k}.fits") for k in range(3)]
    for path, shot in zip(paths, shots, strict=True):
        chips = [replace(shot, offset=np.add(shot.offset, (step, 0))) for step in (-150, 150)]
        first, second = (fits.ImageHDU(sky.pixels(chip), sky.header(chip, true=False)) for chip in chips)
        table = fits.BinTableHDU.from_columns([fits.Column("A", "E", array=[1])])
        fits.HDUList([fits.PrimaryHDU(), first, table, second]).writeto(path)
        sky.shots[path] = chips[1]
    result = matchframes(paths)
    assert result.warnings == ()
    call_ours(paths, "-COMBINE_TYPE WEIGHTED")
    call_swarp(paths, "-COMBINE_TYPE WEIGHTED")
    for image in ("coadd.fits", "swarp.fits"):
        flux, size = sky.in_stack(image, paths[0], read_head(paths[0], 2))
        assert flux == pytest.approx(result.frames[1].flux_scale * shots[0].transparency, rel=0.02)
        assert 2.355 * size < 1.14 * max(shot.fwhm for shot in shots)


def copies(name):
    return [shutil.copy(path, ".") for path in sorted(real_data(name).glob("*.fits*")) if "weight" not in path.name]


def test_crowded_real_frames_agree_with_scamp():
    paths = copies("saao-bulge-seeing")[:3]
    result = matchframes(paths)
    heads = (real_data("saao-bulge-seeing") / Path(path).with_suffix(".head").name for path in paths)
    theirs = [fits.Header.fromstring(head.read_text().encode("ascii", "ignore").decode(), "\n") for head in heads]
    x, y = np.meshgrid([150, 350], [150, 350])
    for path, header, frame in zip(paths, theirs, result.frames, strict=True):
        expected = WCS(theirs[0]).all_world2pix(*WCS(header).all_pix2world(x, y, 1), 1)
        assert np.abs(np.subtract(WCS(read_head(path)).all_pix2world(x, y, 1), expected)).max() < 0.2
        assert frame.residual < 0.1


def test_faint_defocused_real_stars_show_the_drift():
    result = matchframes(copies("m13-no-wcs"))
    assert np.diff([frame.shift[0] for frame in result.frames]) == pytest.approx([11.5] * 4, abs=2.5)
    assert [frame.flux_scale for frame in result.frames] == pytest.approx([1] * 5, abs=0.05)


def test_the_trailed_real_frame_is_left_out():
    (frame,) = (frame for frame in matchframes(copies("neossat-comet")[5:]).frames if not frame.used)
    assert frame.path.endswith("011121.fits")
    assert frame.reason.startswith("trailed")
