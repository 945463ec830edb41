"""Fields unlike the simulator's: what must be masked, and what must not."""

import numpy as np
import pytest
from astropy.io import fits

from support.skies import Sky, masked, segment, share
from support.swarp import ours
from swarpclip.jobs.mask.run import maskmap

pytestmark = pytest.mark.slow

UNTIDY = {"scatter": 0.1, "ellipticity": 0.3, "focus_tilt": 0.3, "jitter": 0.2, "photometry": 0.05, "noise_range": 2}
CLEAN = {
    "untidy": UNTIDY | {"galaxies": 20, "banding": 0.1, "beta": 2.2},
    "three frames": UNTIDY | {"frames": 3},
    "thirty frames": UNTIDY | {"frames": 30, "shape": (200, 220), "stars": 15},
    "wide dithers": {"scatter": 0.1, "dither": 150, "rotation": 90, "stars": 250, "peaks": (3, 500), "frames": 5},
    "undersampled": {"fwhm": 1.5, "scatter": 0.1, "jitter": 0.25},
    "crowded": {"scatter": 0.1, "stars": 700, "peaks": (1, 300), "shape": (220, 220), "frames": 5},
    "galaxies": {"scatter": 0.1, "galaxies": 60, "stars": 2, "frames": 5},
    "unmatched fluxes": {"photometry": 0.25, "galaxies": 20, "frames": 5},
    "trailed": {"fwhm": 2, "trail": 25, "scatter": 0.05},
    "variable stars, bad astrometry": {
        "variability": 0.15,
        "warping": 0.7,
        "jitter": 0.7,
        "photometry": 0.1,
        "beta": 10,
    },
    "sharp, hardly dithered": {"fwhm": 1.2, "dither": 1, "rotation": 0, "scatter": 0.05, "frames": 5},
    "banding": {"banding": 0.3},
    "correlated noise": {"correlation": 1.2},
}


@pytest.mark.parametrize("name", CLEAN)
def test_fields_without_artifacts_keep_their_stars_and_sky(name):
    sky = Sky(**CLEAN[name]).write().stack()
    mask = masked()
    assert mask.mean() < (3e-3 if name == "unmatched fluxes" else 1e-3)  # Their sky models disagree at the edges.
    assert sky.cores(mask).mean() < 0.01


def test_stars_of_a_million_sigma_and_scattered_bad_pixels_leave_the_stars_alone():
    sky = Sky(frames=5, shape=(200, 220), stars=12, scatter=0.05, beta=20, peaks=(10, 1e7), saturation=1e9).write()
    for index, name in enumerate(sky.names):
        with fits.open(name, mode="update") as hdus:
            hdus[0].header["GAIN"] = 0
            hdus[0].data[:100][np.random.default_rng(index).random((100, 220)) < 0.02] = np.nan
    sky.stack()
    assert not sky.cores(masked(), 0).any()


def test_trusting_the_nominal_noise_masks_correlated_sky():
    Sky(correlation=1.2).write().stack()
    assert masked(calibrate=False).mean() > 0.02


def test_diffraction_spikes_do_not_mask_their_stars():
    sky = Sky(spikes=True, peaks=(3, 2e4), rotation=40, stars=30).write().stack()
    assert sky.cores(masked(), 1000).mean() < 0.1 < 0.3 < sky.cores(masked(protect_stars=False), 1000).mean()


def hits_on_stars(x, y, sky, index):
    image = np.zeros(x.shape)
    for (a, b), height in list(zip(sky.positions(index).T, sky.heights, strict=True))[index::4]:
        if height > 20 and 30 < a < 400 and 30 < b < 370:
            image[round(b) + np.arange(-3, 4) // 2, round(a) + np.arange(-3, 4)] = height
    return image


@pytest.mark.parametrize("options", [{}, {"scatter": 0.1}, {"fwhm": 1.8}], ids=str)
def test_a_hit_as_bright_as_the_star_under_it_is_masked(options):
    sky = Sky(extras=dict.fromkeys(range(4), hits_on_stars), **options).write().stack()
    mask = masked()
    assert share(np.array([sky.truth(index) for index in range(4)]), mask[:4]) > 0.97
    assert mask[4:].mean() < 1e-3


def test_a_dead_pixel_on_a_star_is_masked():
    sky = Sky(scatter=0.1).write()
    x, y = np.rint(sky.positions(1)[:, sky.heights > 300]).astype(int)
    x, y = (each[(x > 40) & (x < 400) & (y > 40) & (y < 360)] for each in (x, y))
    with fits.open(sky.names[1], mode="update") as hdus:
        hdus[0].data[y, x] = 0
    sky.stack()
    assert masked()[1][y, x].mean() > 0.9


def test_a_track_is_masked_across_the_brightest_star():
    def through_star(x, y, sky, index):
        a, b = sky.positions(index)[:, sky.heights.argmax()]
        return segment(x, y, (a - 700, b - 400), (a + 700, b + 400), 4)

    sky = Sky(scatter=0.1, extras={2: through_star}).write().stack()
    assert masked()[2][sky.truth(2) > 0.3].mean() > 0.995


def test_a_track_that_ends_is_masked_only_along_its_length_and_width():
    sky = Sky(extras={0: lambda x, y, *_: segment(x, y, (90, 120), (300, 230), 4)}).write().stack()
    mask, (y, x) = masked()[0], np.indices(sky.shape)
    assert share(sky.truth(0), mask) > 0.97
    assert (mask & (segment(x, y, (72, 111), (318, 239), 16) < 0.5)).sum() < 60
    assert masked(grow=False)[0].sum() < mask.sum()


def test_faint_tracks_are_found_beside_and_across_a_bright_one():
    ends = [((-50, 0), (500, 400)), ((220, -9), (221, 500)), ((-9, 100), (500, 100)), ((0, 380), (440, 20))]
    levels = 1, 0.7, 0.7, 50
    lines = lambda x, y, *_: sum(k * segment(x, y, *e, 4) for e, k in zip(ends, levels, strict=True))  # noqa: E731
    sky = Sky(extras={0: lines}).write().stack()
    mask, (y, x) = masked()[0], np.indices(sky.shape)
    assert min(share(segment(x, y, *each, 4), mask) for each in ends) > 0.9


@pytest.mark.parametrize("level", [0.6, 4.0, -4.0])
def test_among_three_frames_only_the_one_with_the_patch_is_masked(level):
    sky = Sky(frames=3, extras={1: lambda x, y, *_: level * (np.hypot(x - 200, y - 220) < 45)}).write().stack()
    mask = masked()
    assert share(sky.truth(1), mask[1]) > 0.97
    assert mask[[0, 2]][:, sky.truth(1) != 0].mean() < 0.03


def test_two_frames_that_disagree_leave_a_reported_hole_unless_the_brighter_is_blamed():
    sky = Sky(frames=2, extras={0: lambda x, y, *_: 10.0 * (np.hypot(x - 200, y - 220) < 25)}).write().stack()
    before = ours(sky.names, "-COMBINE_TYPE WEIGHTED").weight
    for pairs in ("both", "brighter"):
        result = maskmap("clipped.tab", pairs=pairs)
        after = ours(sky.names, "-COMBINE_TYPE WEIGHTED -MASK_SUFFIX .mask.fits")
        holes = np.count_nonzero((before > 0) & (after.weight == 0))
        assert holes > 2000 if pairs == "both" else holes < 200
        assert result.emptied_pixels == pytest.approx(holes, rel=0.1, abs=60)
        assert not fits.getdata("f00.mask.fits")[sky.truth(0) > 0].any()
    assert result.two_frame_pixels == pytest.approx(np.count_nonzero(before > 0.75 * before.max()), rel=0.03)


@pytest.mark.parametrize("zoom", [0.5, 2.0])
@pytest.mark.parametrize("paper", [True, False])
def test_the_output_pixel_size_does_not_change_what_is_masked(zoom, paper):
    def artifacts(x, y, *_):
        return 4 * segment(x, y, (-50, 0), (500, 400), 5) + 40.0 * ((x % 101 == 50) & (y % 93 == 60))

    sky = Sky(frames=5, stars=15, extras={0: artifacts}).write().stack(zoom)
    mask, truth = masked(paper=paper), sky.truth(0)
    sky.stack()
    assert mask[0][truth > 30].all()
    assert share(truth, mask[0]) > share(truth, masked(paper=paper)[0]) - 0.05 > 0.8
    assert mask[0].mean() < 0.08
    assert mask[1:].mean() < 2e-3
