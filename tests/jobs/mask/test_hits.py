"""Hits on and beside stars, what a hit costs, and saturated stars."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from support.frames import measure_stars
from support.skies import NOISE, Sky, masked, masked_on_stars
from support.swarp import ours

FINAL = "-COMBINE_TYPE WEIGHTED -MASK_SUFFIX .mask.fits"


@pytest.mark.parametrize(("fwhm", "ampfrac"), [(2.2, 0.3), (3.5, 0.5)])
def test_slight_hits_on_stars_are_masked_and_clean_stars_are_not(fwhm, ampfrac):
    sky = Sky(fwhm=fwhm, scatter=0.08, peaks=(5, 5000), seed=1)
    hits, cores = masked_on_stars(sky, CLIP_AMPFRAC=ampfrac)
    assert hits.mean() > 0.9
    assert cores.mean() < 0.005


def particle_tracks(x, y, sky, index):
    """One pixel wide and 15 to 100 sigma high, on 2% of the pixels, as in a long exposure from orbit."""
    rng, light = np.random.default_rng(index), np.zeros(sky.shape)
    for _ in range(light.size // 250):
        path = rng.uniform(0, 999, 2) @ [1, 1j] + np.arange(rng.integers(2, 9)) * np.exp(1j * rng.uniform(0, 7))
        light[path.imag.astype(int) % sky.shape[0], path.real.astype(int) % sky.shape[1]] = rng.uniform(15, 100)
    return light[y, x]


@pytest.mark.parametrize(("frames", "fwhm"), [(7, 3.3), (4, 2.0)])
def test_dense_cosmic_rays_do_not_excuse_each_other(frames, fwhm):
    sky = Sky(frames=frames, fwhm=fwhm, scatter=0.05, extras=dict.fromkeys(range(frames), particle_tracks))
    sky.write().stack()
    inner = np.s_[:, 50:-50, 50:-50]
    mask, hit = masked()[inner], np.array([sky.truth(index) > 0 for index in range(frames)])[inner]
    assert mask[hit].mean() > 0.985
    assert mask[~hit].mean() < 0.001


def blank_places(sky, index, count):
    """Pixels far from the stars and the edges, as (frame, y, x)."""
    y, x = np.mgrid[50 : sky.shape[0] - 50 : 17, 50 : sky.shape[1] - 50 : 19].reshape(2, -1)
    far = np.hypot(*(sky.positions(index)[:, :, None] - np.array([x, y])[:, None])).min(axis=0) > 20
    return np.array([np.full(x.size, index), y, x])[:, far][:, :count]


def test_a_hit_costs_its_own_pixels_and_their_spill():
    sky = Sky(frames=4, shape=(200, 220), stars=4).write()
    pixels = blank_places(sky, 1, 20)
    sky.add_hits(pixels, np.geomspace(8, 1e4, 20))
    sky.add_hits(np.add(pixels[:, :5], [[0], [0], [1]]), np.full(5, 4.0))
    sky.stack()
    mask = masked()
    assert mask[tuple(pixels)].all()
    assert mask[1, pixels[1, :5], pixels[2, :5] + 1].sum() >= 4
    assert mask.sum() < 36


def test_of_two_frames_only_the_one_that_was_hit_is_masked():
    sky = Sky(frames=2, scatter=0.05, dither=5, rotation=2).write()
    x, y = np.rint(sky.positions(0)[:, sky.heights > 30]).astype(int)
    on_stars = np.array([0 * x, y, x + 1])[:, (np.minimum(x, y) > 20) & (np.maximum(x, y) < 380)]
    on_sky = blank_places(sky, 1, 30)
    sky.add_hits(on_stars, fits.getdata(sky.names[0])[tuple(on_stars[1:])] / NOISE)
    sky.add_hits(on_sky, np.geomspace(10, 1e4, 30))
    sky.stack()
    mask, before = masked(), ours(sky.names, "-COMBINE_TYPE WEIGHTED").weight
    assert mask[tuple(np.hstack([on_stars, on_sky]))].mean() > 0.95
    assert np.count_nonzero((before > 0) & (ours(sky.names, FINAL).weight == 0)) < 30


def saturate(sky, times, level, **cards):
    """Make exposures of these lengths, which saturate at one level in counts."""
    for name, time in zip(sky.names, times, strict=True):
        image, header = fits.getdata(name, header=True, memmap=False)
        del header["SATURATE"]
        header.update(FLXSCALE=1 / time, **cards)
        fits.writeto(name, np.minimum(image * time, level), header, overwrite=True)


@pytest.mark.parametrize("cards", [{"SATURATE": 4000}, {}], ids=["stated", "only piled up"])
def test_long_and_short_exposures_merge_and_a_star_saturated_in_all_keeps_its_pixels(cards):
    sky = Sky(frames=5, shape=(260, 280), stars=20, peaks=(300, 2e4), scatter=0.03, beta=8, seed=3).write()
    ours(sky.names, "-COMBINE_TYPE WEIGHTED")
    x, y = sky.positions(0)
    inside = (np.minimum(x, y) > 40) & (np.maximum(x, y) < 220)
    true, _ = measure_stars("coadd.fits", sky.places[inside])
    saturate(sky, (1, 1, 1, 0.1, 0.1), 4000, **cards)
    sky.stack()
    masked()
    full, final = (ours(sky.names, how).weight for how in ("-COMBINE_TYPE WEIGHTED", FINAL))
    found, heights = measure_stars("coadd.fits", sky.places[inside])[0], sky.heights[inside] * NOISE
    assert ((heights > 6000) & (heights < 3e4)).any()
    assert (heights > 6e4).any()
    np.testing.assert_allclose(found[heights < 3e4], true[heights < 3e4], rtol=0.01)
    assert np.array_equal(final[40:-40, 40:-40] > 0, full[40:-40, 40:-40] > 0)


def test_equal_exposures_lose_a_star_only_where_one_of_them_has_it_sound():
    sky = Sky(scatter=0.1, saturation=400, peaks=(200, 1500), stars=45, frames=5).write().stack()
    mask, saturated = masked(), np.array([fits.getdata(name) >= 400 * NOISE for name in sky.names])
    places = np.rint([sky.positions(index)[::-1] for index in range(5)]).astype(int)
    places = places[:, :, ((places > 10) & (places < 390)).all(axis=(0, 1))]
    over, gone = (
        np.array([each[tuple(at)] for each, at in zip(ndimage.maximum_filter(a, (1, 3, 3)), places, strict=True)])
        for a in (saturated, mask)
    )
    some = over.any(axis=0) & ~over.all(axis=0)
    assert min(some.sum(), over.all(axis=0).sum()) > 3
    assert np.array_equal(gone, over & some)
