"""RESAMPLING_TYPE DRIZZLE, against the drizzle package and injected truth."""

import glob

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.drizzled import drizzled
from support.frames import SCALE, add_tpv, draw_stars, measure_stars, star_grid, tan_header, write_field, write_noise
from support.swarp import read_stack
from swarpclip import SwarpClipError

SHAPE = 90, 100
STARS = star_grid(tan_header(SHAPE), SHAPE, spacing=20, margin=25)
PLAIN = {"resampling_type": "DRIZZLE", "subtract_back": False, "combine_type": "WEIGHTED"}
PLAIN |= {"weight_type": "MAP_WEIGHT", "rescale_weights": False}


def scaled(size):
    return {"pixelscale_type": "MANUAL", "pixel_scale": size * SCALE * 3600}


def write_undersampled(angles, holes=0.0):
    rng, names, weights = np.random.default_rng(0), [], []
    for n, angle in enumerate(angles):
        header = add_tpv(tan_header(SHAPE, angle=angle, shift=rng.uniform(-3, 3, 2)), SHAPE)
        if n == 2:
            header["CD1_1"], header["CD2_1"] = -header["CD1_1"], -header["CD2_1"]
        names.append(f"f{n}.fits")
        weights.append(((1 + n) * (rng.random(SHAPE) >= holes)).astype("f4"))
        fits.writeto(names[-1], draw_stars(header, SHAPE, STARS, [1e4] * len(STARS), 1.3).astype("f4"), header)
        fits.writeto(f"f{n}.weight.fits", weights[-1])
    return names, weights


@pytest.mark.parametrize(("pixfrac", "size"), [(1, 1), (0.6, 1), (1, 0.5), (0.6, 0.5), (0.6, 2.7)])
def test_it_agrees_with_the_drizzle_package(pixfrac, size):
    pytest.importorskip("drizzle")
    names, weights = write_undersampled([0, 33, 90, -135], holes=0.03)
    swarpclip.stack(names, pixfrac=pixfrac, fscalastro_type="NONE", **PLAIN, **scaled(size))
    ours = read_stack()
    image, weight = drizzled(names, ours.header, pixfrac, weights)
    inner = tuple(slice(length // 4, -length // 4) for length in image.shape)  # The package trims the frames' edges.
    assert np.abs(ours.image - image)[weight > 1e-3].max() < 1e-3 * image.max()
    np.testing.assert_allclose(ours.weight[inner] * min(size**2 / pixfrac**2, 1), weight[inner], rtol=0.01, atol=2e-3)


@pytest.mark.parametrize("size", [0.4, 1, 1.9])
def test_flux_is_conserved_and_nothing_rings(size):
    names, _ = write_undersampled([27])
    swarpclip.stack(names, fscalastro_type="VARIABLE", **PLAIN, **scaled(size))
    assert read_stack().image.min() == 0
    assert read_stack().image.sum(dtype=float) == pytest.approx(fits.getdata(names[0]).sum(dtype=float), rel=2e-5)


def test_a_frame_on_its_own_grid_stays_as_it_is_with_its_edges_and_holes():
    image = write_noise("a.fits", SHAPE)
    good = np.random.default_rng(0).random(SHAPE) > 0.1
    fits.writeto("a.weight.fits", good.astype("f4"))
    fits.getheader("a.fits").totextfile("grid.txt", endcard=True)
    swarpclip.stack("a.fits", headerout_name="grid.txt", **PLAIN)
    np.testing.assert_allclose(read_stack().image, image * good, rtol=1e-5)
    np.testing.assert_allclose(read_stack().weight, good, rtol=1e-5)


def test_tiles_threads_and_stages_change_nothing():
    names, _ = write_undersampled([5, 40, 100], holes=0.02)
    options = PLAIN | scaled(0.7) | {"pixfrac": 0.8}
    swarpclip.stack(names, nthreads=1, delete_tmpfiles=False, **options)
    whole = read_stack()
    swarpclip.stack(names, nthreads=2, tile_size=32, **options)
    assert np.array_equal(read_stack().image, whole.image)
    assert np.array_equal(read_stack().weight, whole.weight)
    swarpclip.stack(sorted(glob.glob("*.resamp.fits")), resample=False, **options)
    second = read_stack().image
    assert second.sum() == pytest.approx(whole.image.sum(), rel=1e-5)


@pytest.mark.parametrize(("kind", "pixfrac"), [("CLIPPED", 0.7), ("MEDIAN", 1), ("FILTERED", 1)])
def test_combinations_remove_hits_and_keep_stars(kind, pixfrac, tmp_path):
    field = write_field(tmp_path, shape=(160, 170), flux=(1e5, 3e5))
    options = {"resampling_type": "DRIZZLE", "pixfrac": pixfrac, "weight_type": "MAP_WEIGHT"}
    assert not swarpclip.stack(field.names, combine_type=kind, **options).warnings
    fluxes, misses = measure_stars("coadd.fits", field.positions)
    assert np.median(fluxes / field.fluxes) == pytest.approx(1, abs=0.005)
    assert np.median(misses) < (0.02 if pixfrac == 1 else 0.06)  # Five frames of small drops leave gaps.
    stack = read_stack()
    stars = draw_stars(stack.header, stack.image.shape, field.positions, field.fluxes, 6.0) > 0.5
    assert (stack.image * np.sqrt(stack.weight))[30:-30, 30:-30][~stars[30:-30, 30:-30]].max() < 5


def test_clipping_warns_of_fine_drops_on_sharp_stars_and_filtering_keeps_them():
    rng, shape = np.random.default_rng(0), (150, 150)
    stars = star_grid(tan_header(shape), shape, spacing=25, margin=35)
    fluxes, names = np.geomspace(2e4, 2e5, len(stars)), [f"f{n}.fits" for n in range(5)]
    for name in names:
        header = tan_header(shape, angle=rng.uniform(-30, 30), shift=rng.uniform(-3, 3, 2), GAIN=1.0)
        fits.writeto(name, rng.poisson(draw_stars(header, shape, stars, fluxes, 1.8) + 100).astype("f4"), header)
    assert not swarpclip.stack(names, resampling_type="DRIZZLE").warnings
    fine = {"resampling_type": "DRIZZLE", "pixfrac": 0.6, **scaled(0.5)}
    assert "FILTERED" in swarpclip.stack(names, **fine).warnings[0]
    assert np.mean(measure_stars("coadd.fits", stars)[0] / fluxes) < 0.99
    assert not swarpclip.stack(names, combine_type="FILTERED", **fine).warnings
    assert np.mean(measure_stars("coadd.fits", stars)[0] / fluxes) == pytest.approx(1, abs=0.005)


def test_small_drops_on_small_pixels_are_not_clipped_for_their_noise():
    for n in range(4):
        write_noise(f"f{n}.fits", seed=n, angle=11.0 * n, shift=(0.3 * n, 0.2 * n))
    result = swarpclip.stack(sorted(glob.glob("f?.fits")), resampling_type="DRIZZLE", pixfrac=0.6, **scaled(0.5))
    assert result.rejected < 2e-4 * result.values


def test_a_map_of_the_whole_sky_has_nothing_across_its_cut():
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "dec": 0.0, "ra": 0.0, "scale": 4.0}
    image = np.tile(np.linspace(1, 2, 90, dtype="f4"), (40, 1))
    fits.writeto("a.fits", image, tan_header(image.shape, **cards))
    fits.writeto("a.weight.fits", np.ones_like(image))
    tan_header((30, 30), **cards | {"ra": 181.0}, NAXIS=2, NAXIS1=30, NAXIS2=30).totextfile("grid.txt", endcard=True)
    swarpclip.stack("a.fits", headerout_name="grid.txt", fscalastro_type="NONE", **PLAIN)
    stack = read_stack()
    assert (np.abs(stack.image[stack.weight > 0] - 1.5) > 0.3).all()
    assert np.mean(stack.weight > 0) > 0.9


@pytest.mark.parametrize("keywords", [{"resampling_type": "DRIZZLE,LANCZOS3"}, {"pixfrac": 0}, {"pixfrac": 1.5}])
def test_impossible_settings_are_refused(keywords):
    write_noise("a.fits")
    with pytest.raises(SwarpClipError, match=r"DRIZZLE|PIXFRAC"):
        swarpclip.stack("a.fits", **{"resampling_type": "DRIZZLE"} | keywords)
