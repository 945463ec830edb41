"""matchframes against injected truth, with astropy reading what it wrote."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support.unmatched import Starfield, read_head
from swarpclip import SwarpClipError, matchframes


def assert_matched(sky, paths, position=0.02, flux=0.003, **options):
    result = matchframes(paths, threads=1, **options)
    assert result.used == tuple(map(str, paths))
    assert sky.misplacement(paths).max() < position
    assert np.abs(sky.flux_errors(paths)).max() < flux
    return result


def flipped(shots):
    return [replace(s, angle=s.angle + (0, 180, 67)[k % 3], mirrored=k % 4 == 3) for k, s in enumerate(shots)]


def with_clumps(sky, count, side):
    places, levels = sky.rng.integers(5, sky.size - 5, (count, 2)), sky.rng.uniform(300, 8000, count)

    def change(pixels, _):
        for (x, y), level in zip(places, levels, strict=True):
            pixels[y : y + side, x : x + side] += level
        return pixels

    return change


def test_stars_that_the_wind_has_stretched_keep_their_flux_scale():
    sky = Starfield(size=512, seed=3)
    shots = [replace(shot, elongation=1 + 0.12 * index) for index, shot in enumerate(sky.night(7, fwhm=3.0))]
    assert_matched(sky, sky.write(shots))


def test_a_rough_wcs_is_put_right_and_the_mean_position_and_scale_stay():
    sky = Starfield(size=512, seed=1)
    shots = sky.night(8)
    paths = sky.write(shots)
    result = assert_matched(sky, paths)
    assert result.warnings == ()
    assert result.on_sky
    assert np.abs(np.mean([frame.shift for frame in result.frames], axis=0)).max() < 0.1
    mean_error = np.hypot(*np.mean([shot.error for shot in shots], axis=0))
    assert sky.misplacement(paths, absolute=True) == pytest.approx(mean_error, abs=0.02)
    assert np.prod([frame.flux_scale for frame in result.frames]) == pytest.approx(1)
    assert max(frame.degree for frame in result.frames) <= 1
    assert [f.fwhm / shot.fwhm for f, shot in zip(result.frames, shots, strict=True)] == pytest.approx([1.15] * 8, 0.04)


def test_a_wcs_may_be_off_by_a_quarter_of_the_frame():
    sky = Starfield()
    errors = (100, 100), (-100, -100), (100, -100), (0, 0)
    shots = [replace(s, error=e, angle_error=e[0] / 100) for s, e in zip(sky.night(4), errors, strict=True)]
    assert assert_matched(sky, sky.write(shots)).warnings == ()


def test_without_a_wcs_frames_may_be_turned_and_mirrored():
    sky = Starfield()
    shots = flipped(sky.night(6, None))
    result = assert_matched(sky, sky.write(shots))
    assert not result.on_sky
    assert [frame.mirrored for frame in result.frames] == [shot.mirrored for shot in shots]
    assert abs(result.frames[1].rotation) == pytest.approx(180, abs=4)
    assert WCS(read_head(result.frames[0].path)).all_pix2world(7, 300, 1) == pytest.approx([7, 300])


def test_frames_with_no_wcs_or_a_wrong_one_join_those_that_have_one():
    sky = Starfield()
    shots = sky.night(7, 0.0)
    shots[0].error, shots[0].mirrored, shots[6].error = None, True, (5000, 300)
    shots[4].angle_error = shots[5].angle_error = 180
    paths = sky.write(shots)
    (warning,) = assert_matched(sky, paths).warnings
    assert warning.startswith("frames/f004.fits, frames/f005.fits, frames/f006.fits: the WCS is far from")
    assert sky.misplacement(paths, absolute=True).max() < 0.02


@pytest.mark.parametrize("error", [6.0, None], ids=["wcs", "none"])
def test_errors_do_not_add_up_along_a_mosaic(error):
    sky = Starfield(stars=100, size=300, span=3.5)
    assert assert_matched(sky, sky.write(sky.mosaic(4, error=error)), flux=0.01).warnings == ()


@pytest.mark.parametrize("known", [True, False])
def test_distortion_is_kept_if_known_and_fitted_if_not(known):
    sky = Starfield(stars=200, scale=30, centre=(0.1, -50))
    paths = sky.write(sky.night(4, barrel=3, barrel_known=known))
    degrees = [frame.degree for frame in assert_matched(sky, paths, flux=0.01).frames]
    assert max(degrees) <= 1 if known else min(degrees) >= 2
    if not known:
        matchframes(paths, degree=1)
        assert sky.misplacement(paths).max() > 0.1


HARD = {
    "eight stars": ({"stars": 8, "span": 1.1}, {}, 0.03, 0.01),
    "donuts": ({"stars": 12, "fluxes": (1e5, 1e6)}, {"ring": 7, "fwhm": 2.5}, 0.1, 0.01),
    "undersampled": ({"size": 256, "stars": 60}, {"fwhm": 1.15}, 0.02, 0.003),
    "all trailed": ({"size": 256, "stars": 25}, {"trail": 10}, 0.1, 0.01),
}


@pytest.mark.parametrize(("field", "shot", "position", "flux"), HARD.values(), ids=HARD)
def test_hard_fields_without_a_wcs(field, shot, position, flux):
    sky = Starfield(**field)
    assert assert_matched(sky, sky.write(flipped(sky.night(4, None, **shot))), position, flux).warnings == ()


def test_a_crowded_field():
    sky = Starfield(stars=1500, size=256, span=1.3)
    sky.fluxes = 300 / sky.rng.uniform(size=len(sky.fluxes))
    assert_matched(sky, sky.write(sky.night(4, None)), flux=0.01)


@pytest.mark.parametrize(("side", "dither"), [(1, True), (3, True), (1, False), (2, False)])
def test_hot_pixels_are_no_stars_whether_the_frames_are_dithered_or_not(side, dither):
    sky = Starfield(stars=25, size=300)
    shots = sky.night(4, None, angle=0, **({} if dither else {"offset": (0, 0)}))
    assert_matched(sky, sky.write(shots, change=with_clumps(sky, 60, side)), 0.03, 0.015)


def test_variables_and_saturation_that_no_card_states_leave_the_scales_alone():
    sky = Starfield(seed=2)
    shots, flat = sky.night(5), np.linspace(0.93, 1.07, sky.size)

    def change(_, index):
        varied = sky.fluxes * np.where(np.arange(len(sky.fluxes)) % 8, 1, 1 + 0.2 * index)
        return np.minimum(sky.pixels(shots[index], varied), 4000 * flat)

    assert_matched(sky, sky.write(shots, change=change), flux=0.008)


def test_stars_of_one_flux_are_not_taken_for_saturated():
    sky = Starfield(stars=25, size=256, fluxes=(1e5, 1e5))
    assert_matched(sky, sky.write(sky.night(3)))


def test_lone_bad_pixels_do_not_cost_the_stars_their_fluxes():
    sky = Starfield()
    paths = sky.write(sky.night(3), change=lambda p, _: np.where(sky.rng.uniform(size=p.shape) < 0.02, np.nan, p))
    assert_matched(sky, paths, flux=0.005)


def test_bad_frames_are_left_out_each_with_its_reason():
    sky, elsewhere = Starfield(stars=50, size=300), Starfield(stars=50, size=300, seed=9)
    shots = sky.night(9)
    shots[0].transparency, shots[2].trail, shots[4].ring = 0, 12, 7
    clumps = with_clumps(sky, 15, 3)
    paths = sky.write(shots, change=lambda p, k: clumps(elsewhere.pixels(shots[k]) if k == 6 else p, k))
    result = matchframes(paths, list_file="good.list")
    reasons = {k: frame.reason.partition(":")[0] for k, frame in enumerate(result.frames) if not frame.used}
    assert reasons == {0: "starless", 2: "trailed", 4: "out of focus", 6: "no match"}
    for k, reason in reasons.items():
        assert read_head(paths[k])["USEFRAME"] is False
        assert read_head(paths[k]).comments["USEFRAME"].startswith(reason)
    good = [path for k, path in enumerate(paths) if k not in reasons]
    assert Path("good.list").read_text().split() == list(map(str, good))
    assert sky.misplacement(good).max() < 0.02
    assert len(result.warnings) == 1


def test_a_frame_whose_mount_jumped_is_left_out():
    sky = Starfield(stars=40, size=256)
    paths = sky.write(sky.night(4), change=lambda p, k: 0.6 * p + 0.4 * np.roll(p, 30, axis=1) if k == 1 else p)
    assert [frame.reason for frame in matchframes(paths).frames] == [
        None,
        "trailed: every star is doubled",
        None,
        None,
    ]


def test_the_reference_keeps_its_wcs_and_flux_scale():
    sky = Starfield(stars=60, size=256)
    shots = sky.night(3)
    shots[1].error, shots[1].cards, shots[0].angle_error = (0, 0), {"FLXSCALE": 0.25}, 3
    paths = sky.write(shots)
    assert_matched(sky, paths, reference=paths[1], flux=0.005)
    assert sky.misplacement(paths, absolute=True).max() < 0.02
    assert read_head(paths[1])["FLXSCALE"] == 0.25


@pytest.mark.parametrize(("error", "magnitudes"), [(30.0, True), (None, True), (6.0, False)])
def test_a_catalogue_gives_the_sky_and_the_zero_point(error, magnitudes):
    sky = Starfield(span=2.5)
    shots = flipped(sky.night(4, error, barrel=1.5))
    paths = sky.write(shots)
    catalog = sky.write_catalogue("stars.csv", error=0.03, magnitudes=magnitudes)
    result = assert_matched(sky, paths, catalog=catalog, flux=0.01)
    assert sky.misplacement(paths, absolute=True).max() < 0.04
    assert result.zero_point == (30 if magnitudes else None)
    if magnitudes:
        assert result.frames[0].flux_scale * shots[0].transparency == pytest.approx(100, rel=0.03)


def test_one_frame_can_follow_a_catalogue():
    sky = Starfield()
    paths = sky.write(sky.night(1, None))
    result = matchframes(paths, catalog=sky.write_catalogue("stars.csv"))
    assert sky.misplacement(paths, absolute=True).max() < 0.02
    assert result.warnings == ()


def test_groups_that_share_no_stars():
    sky = Starfield(stars=40, size=200, span=5)
    shots = [replace(shot, offset=shot.offset + (k // 2) * 350) for k, shot in enumerate(sky.night(4))]
    paths = sky.write(shots)
    (warning,) = matchframes(paths).warnings
    assert "2 groups that share no stars" in warning
    assert max(sky.misplacement(pair).max() for pair in (paths[:2], paths[2:])) < 0.02
    assert assert_matched(sky, paths, catalog=sky.write_catalogue("stars.csv"), flux=0.01).warnings == ()
    with pytest.raises(SwarpClipError, match="no WCS relates the two groups"):
        matchframes(sky.write([replace(shot, error=None) for shot in shots], "bare"))
    assert {path.suffix for path in Path("bare").iterdir()} == {".fits"}


def test_the_chips_of_exposures_stay_in_step():
    """Chip 2 is dead in one exposure, and chip 3 looks at empty sky."""
    sky = Starfield(stars=60, size=200, span=4)
    shots = [
        [replace(s, offset=np.add(s.offset, (240 * chip, 0))) for chip in (-1, 0, 4)] for s in sky.night(4, fwhm=3)
    ]
    shots[3][1].transparency = 0
    for k, chips in enumerate(shots):
        images = [fits.ImageHDU(sky.pixels(shot), sky.header(shot, true=False)) for shot in chips]
        fits.HDUList([fits.PrimaryHDU(), *images]).writeto(f"e{k}.fits")
    result = matchframes([f"e{k}.fits" for k in range(4)])
    assert result.used == ("e0.fits", "e1.fits", "e2.fits", "e3.fits[1]", "e3.fits[3]")
    assert len(result.warnings) == 1
    offsets, scales = [], []
    for frame in (frame for frame in result.frames if frame.used):
        shot, head = shots[int(frame.path[1])][frame.hdu - 1], read_head(frame.path, frame.hdu - 1)
        offsets.append(WCS(sky.header(shot, true=True)).all_world2pix(*WCS(head).all_pix2world(100, 100, 0), 0))
        offsets[-1] = np.hypot(*np.subtract(offsets[-1], 100))
        scales.append(head["FLXSCALE"] * shot.transparency)
    assert np.ptp(offsets) < 0.03
    assert np.ptp(scales) < 0.01 * scales[0]
