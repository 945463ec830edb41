"""BACK_TYPE MATCH against injected skies and light, and the warning that the default sky takes light."""

from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support import real_data
from support.frames import tan_header
from support.nebulae import SIGMA, SKY, disc, dithers, drift, largest_seam, light_on, nebula, tiles, write_frames

SMALL = disc(35)  # To frames of 400 pixels and meshes of 64 what the manual's galaxy is to the defaults.


def dark(places):
    return np.zeros(places.shape)


def stacked(names, **keywords):
    result = swarpclip.stack(names, **{"back_type": "MATCH", "empty_value": "NAN", "nthreads": 1} | keywords)
    return *fits.getdata("coadd.fits", header=True, memmap=False), result


def flux_kept(image, header, light, area=1):
    true = light_on(light, header, image.shape) * area
    inside = true > true.max() / 40
    return image[inside].sum() / true[inside].sum()


def test_a_large_galaxy_keeps_its_flux_and_the_default_says_that_it_does_not():
    names = write_frames(".", disc(70), dithers(3, 30), 800, rotation=5, stars=0)
    image, header, result = stacked(names)
    assert flux_kept(image, header, disc(70)) == pytest.approx(1, abs=0.01)
    assert result.warnings == []
    image, header, result = stacked(names, back_type="AUTO")
    assert flux_kept(image, header, disc(70)) < 0.85
    (warning,) = result.warnings
    assert "use BACK_TYPE MATCH" in warning


@pytest.mark.parametrize(
    ("keywords", "area"),
    [
        ({"image_size": 150}, 1),
        ({"pixelscale_type": "MANUAL", "pixel_scale": 0.52, "fscalastro_type": "VARIABLE"}, 4),
        ({"combine_type": "MEDIAN", "back_size": 64}, 1),
    ],
    ids=["a cut-out without sky", "other pixels", "the median"],
)
def test_curved_skies_are_removed_from_under_a_galaxy(keywords, area):
    names = write_frames(
        ".", SMALL, dithers(3, 20), 400, rotation=30, stars=0, extra=lambda i, z: -(1 + i) * SIGMA * abs(2 * z) ** 2
    )
    image, header, result = stacked(names, **keywords)
    assert flux_kept(image, header, SMALL, area) == pytest.approx(1, abs=0.02)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("slope", "bend", "seam", "drifted"), [(0, 0, 0.05, 0.02), (3, 0, 0.05, 0.2), (3, 0.5, 0.12, 1)]
)
def test_a_mosaic_over_a_nebula_has_no_seams(slope, bend, seam, drifted):
    """At the worst pixel. Bent skies take many coefficients, and the noise of these small overlaps shows."""
    scene, plain = (nebula(900), tiles(3, 300, 0.2), 300), {"combine_type": "AVERAGE", "subtract_back": "N"}
    ideal, _, _ = stacked(write_frames("even", *scene, level=0, slope=0, seeing=0.08), back_type="AUTO", **plain)
    image, _, result = stacked(
        write_frames("uneven", *scene, slope=slope, bend=bend, seeing=0.08), back_size=64, **plain
    )
    assert largest_seam(image - ideal) < seam * SIGMA
    assert drift(image - ideal) < drifted * SIGMA
    assert [warning for warning in result.warnings if "sky" in warning] == []


def test_a_nebula_that_fills_the_field_is_reported_and_kept_on_request():
    names = write_frames(".", nebula(300), dithers(3, 0), 200, slope=0, stars=0)
    (warning,) = stacked(names)[2].warnings
    assert "SUBTRACT_BACK N keeps all its light" in warning
    image, _, result = stacked(names, subtract_back="N", combine_type="AVERAGE")
    unmatched, _, _ = stacked(names, subtract_back="N", combine_type="AVERAGE", back_type="AUTO")
    assert np.nanmax(np.abs(image - unmatched)) < 0.03 * SIGMA
    assert result.warnings == stacked(names, subtract_back="N")[2].warnings == []


def test_groups_that_do_not_overlap_each_lose_their_own_sky():
    names = write_frames(".", dark, [0, 10, 300, 310j + 300, 305 + 5j, 305 + 305j], 160, stars=0)
    image, _, result = stacked(names)
    quarters = [quarter for half in np.array_split(image, 2) for quarter in np.array_split(half, 2, axis=1)]
    levels = [np.nanmean(quarter) for quarter in quarters if np.isfinite(quarter).any()]
    assert levels == pytest.approx([0, 0, 0], abs=0.02 * SIGMA)
    assert result.warnings == []
    (warning,) = stacked(names, subtract_back="N")[2].warnings
    assert "3 groups" in warning


@pytest.mark.parametrize("subtract", "YN")
def test_filtering_masks_a_ghost_and_neither_the_galaxy_nor_the_skies(subtract):
    def ghost(index, spots):
        return (index == 0) * SIGMA * (abs(spots - 0.25 - 0.25j) < 0.1)

    names = write_frames(".", SMALL, dithers(5, 15), 400, bend=0.5, stars=0, extra=ghost)
    image, header, result = stacked(names, combine_type="FILTERED", mask_dir="masks", subtract_back=subtract)
    masked = np.array([fits.getdata(name) == 0 for name in result.masks])
    assert masked[0, 275:325, 275:325].all()
    masked[0, 240:360, 240:360] = False
    assert masked.mean() < 0.002
    assert result.warnings == []
    if subtract == "Y":
        assert flux_kept(image, header, SMALL) == pytest.approx(1, abs=0.03)
    else:
        assert np.nanmedian(image) == pytest.approx(SKY, abs=10 * SIGMA)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_two_stages_give_the_single_run(one_by_one):
    names = write_frames("raw", SMALL, dithers(3, 40), 300, rotation=10)
    swarpclip.stack(names, header_only="Y", imageout_name="coadd.head")
    single, header, _ = stacked(names)
    for some in [[name] for name in names] if one_by_one else [names]:
        swarpclip.stack(some, back_type="MATCH", combine="N")
    second = {"resample": "N", "weight_type": "MAP_WEIGHT", "back_type": "MATCH" if one_by_one else "AUTO"}
    image, second_header, _ = stacked(sorted(Path().glob("*.resamp.fits")), **second)
    assert np.nanpercentile(np.abs(image - single), 99) < (0.05 if one_by_one else 1e-4) * SIGMA
    assert second_header["SATURATE"] == pytest.approx(header["SATURATE"], abs=SIGMA)


def test_threads_and_tiles_change_nothing():
    names = write_frames(".", SMALL, dithers(3, 300), 300, bend=0.3, rotation=20)
    expected = stacked(names)[0].tobytes()
    assert stacked(names, nthreads=3, tile_size=64)[0].tobytes() == expected


@pytest.mark.parametrize("side", [3, 20])
@pytest.mark.parametrize("count", [1, 2])
def test_tiny_frames_lose_their_levels(side, count):
    names = write_frames(".", dark, dithers(count, 0), side, slope=0, stars=0)
    assert abs(np.nanmean(stacked(names, resampling_type="NEAREST")[0])) < 3 * SIGMA / side


def test_single_photons_count_as_sky():
    for index in range(3):
        photons = np.random.default_rng(index).poisson(0.1 * (index + 1), (400, 400))
        fits.writeto(f"f{index}.fits", photons.astype("i2"), tan_header(photons.shape))
    assert abs(np.nanmean(stacked(sorted(Path().glob("f?.fits")), combine_type="AVERAGE")[0])) < 0.01


def test_matched_frames_must_agree_on_subtracting():
    names = write_frames(".", dark, dithers(2, 0), 40)
    with pytest.raises(swarpclip.SwarpClipError, match=r"f1\.fits: BACK_TYPE MATCH needs the same SUBTRACT_BACK"):
        stacked(names, subtract_back="Y,N")


def test_skies_that_differ_in_curvature_lose_a_quadratic():
    image, header, _ = stacked(write_frames(".", disc(70), dithers(5, 30, 5), 800, seed=5, bend=1, rotation=5, stars=0))
    assert flux_kept(image, header, disc(70)) == pytest.approx(1, abs=0.05)


def test_skies_whose_mean_may_be_bent_are_told():
    names = write_frames(".", SMALL, dithers(5, 15, 2), 400, seed=2, bend=1)
    assert any("their mean may bend" in warning for warning in stacked(names, back_size=64)[2].warnings)


def test_a_bright_nebula_is_not_taken_for_noise_nor_for_stars():
    def made(light, seed, stars):
        names = write_frames(".", light, dithers(4, 20), 400, seed=seed, level=0, slope=0, stars=stars)
        products = {"rmsout_name": "rms.fits", "varout_name": "var.fits"} | ({"psfout_name": "c.psf"} if stars else {})
        image, _, result = stacked(names, subtract_back=False, combine_type="WEIGHTED", back_size=64, **products)
        assert result.warnings == []
        return image[60:-60, 60:-60], fits.getdata("var.fits")[60:-60, 60:-60]

    clouds = nebula(400, 20 * SIGMA, seed=1)
    (one, variance), (other, others) = (made(clouds, seed, 0) for seed in (0, 1))
    in_sigma = (one - other - np.median(one - other)) / np.sqrt(variance + others)
    for part in (one < np.percentile(one, 25), one > np.percentile(one, 75)):
        assert in_sigma[part].std() == pytest.approx(1, abs=0.03)
    sizes = []
    for light in (dark, clouds):
        made(light, 0, 6e-4)
        sizes.append(
            galsim.Image(swarpclip.read_stack_psf("c.psf").at(220, 220), scale=1).FindAdaptiveMom().moments_sigma
        )
    assert sizes[1] == pytest.approx(sizes[0], rel=0.005)


def bright_star(places):
    """A hundredth of its light is in a halo that falls as r^-3."""
    square = np.abs(places) ** 2
    return 1e5 * SIGMA * (np.exp(-square / 5) + 1e-3 * (1 + square / 25) ** -1.5)


@pytest.mark.parametrize(
    ("light", "pattern", "reach", "warned"),
    [
        (disc(60), dark, 0, True),
        (SMALL, dark, 40, True),
        (nebula(400, seed=1), dark, 15, True),
        (disc(40, centre=170 + 60j), dark, 15, True),
        (dark, lambda z: 3 * SIGMA * np.sin(14 * z.real + 5 * z.imag), 15, False),
        (dark, lambda z: 30 * SIGMA * np.exp(-2 * abs(z) ** 2), 0, False),
        (dark, lambda z: SIGMA * (2 * (z.real > 0) + (z.imag > 0)), 0, False),
        (dark, lambda z: 3 * SIGMA * np.exp(-50 * abs(z) ** 2), 15, False),
        (bright_star, dark, 15, False),
    ],
    ids=[
        "undithered",
        "dithered",
        "a nebula",
        "at the edge",
        "ripples",
        "vignetting",
        "amplifiers",
        "a hot spot on the detector",
        "a bright star",
    ],
)
def test_the_default_warns_of_bumps_on_the_sky_alone(light, pattern, reach, warned):
    names = write_frames(".", light, dithers(4, reach), 400, extra=lambda _, spots: pattern(spots))
    warnings = stacked(names, back_type="AUTO", back_size=64, combine_type="WEIGHTED")[2].warnings
    assert any("BACK_TYPE MATCH" in warning for warning in warnings) == warned


def test_arcs_of_scattered_light_in_two_real_frames_are_no_object():
    names = sorted(real_data("neossat-comet").glob("NEOS*.fits"))[1:7]
    warnings = stacked(names, back_type="AUTO", combine_type="WEIGHTED")[2].warnings
    assert not any("BACK_TYPE MATCH" in warning for warning in warnings)
