"""The figures of docs/masks.md, on one or two seeds: nine frames of 1000 x 1000 pixels."""

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.skies import masked, share
from support.swarp import ours
from swarpclip.simulate import Scene

pytestmark = pytest.mark.slow


def stacked(**options):
    scene = Scene(**options)
    swarpclip.stack(scene.write("frames"), NTHREADS=1)
    return scene, np.array([scene.artifacts(frame) for frame in range(scene.frames)])


@pytest.mark.parametrize(
    ("artifact", "target"), [({"ghosts": 0.5}, 0.98), ({"ghosts": 0.25}, 0.9), ({"tracks": 0.7}, 0.9)], ids=str
)
def test_faint_artifacts_are_masked_tightly(artifact, target):
    _, truth = stacked(**artifact)
    mask = masked()
    assert share(truth, mask) > target
    assert mask.mean() < 0.03
    assert share(truth, masked(paper=True)) < 0.5
    assert share(truth, masked(diffuse=False, tracks=False)) < 0.5


def test_cosmic_rays_are_masked():
    found = []
    for seed in (2, 3):
        _, truth = stacked(cosmic_rays=20, cosmic_ray_density=1e-4, seed=seed)
        found.append([share(truth, masked(**options)) for options in ({}, {"paper": True}, {"borders": False})])
    default, paper, without_borders = np.mean(found, axis=0)
    assert default > 0.995
    assert paper > 0.99
    assert default > without_borders


def test_the_published_filters_mask_tracks_of_three_sigma():
    _, truth = stacked(tracks=3)
    assert share(truth, masked(paper=True)) > 0.97


def test_clean_frames_are_left_alone():
    stacked()
    assert masked().mean() < 1e-4
    assert masked(paper=True).mean() < 1e-3


def star_moments(image, x, y):
    """Flux and squared size within 12 pixels."""
    dy, dx = np.mgrid[-12:13, -12:13]
    stamps = np.array([image[round(b) + dy, round(a) + dx] for a, b in zip(x, y, strict=True)]) * (
        np.hypot(dx, dy) < 12
    )
    return np.array([stamps.sum(axis=(1, 2)), (stamps * (dx**2 + dy**2)).sum(axis=(1, 2)) / stamps.sum(axis=(1, 2))])


@pytest.mark.parametrize("moffat", [None, 2.5])
def test_varying_seeing_leaves_bright_stars_as_in_the_mean_stack(moffat):
    scene, _ = stacked(seeing_scatter=0.1, moffat=moffat)
    cores = []
    for mask in (masked(protect_stars=False), masked()):
        hit = []
        for frame in range(scene.frames):
            x, y, flux = scene.stars(scene.header(frame))
            use = (flux > 1000 * scene.noise) & (np.minimum(x, y) > 3) & (np.maximum(x, y) < 996)
            hit += mask[frame, np.rint(y[use]).astype(int), np.rint(x[use]).astype(int)].tolist()
        cores.append(np.mean(hit))
    assert cores[0] > 0.1
    assert cores[1] < 0.01
    names = [f"frames/frame{number}.fits" for number in range(1, 10)]
    mean, final = (ours(names, "-COMBINE_TYPE WEIGHTED", more) for more in ([], "-MASK_SUFFIX .mask.fits"))
    x, y, flux = scene.stars(dict(fits.getheader("coadd.fits")))
    use = (flux > 1000 * scene.noise) & (np.minimum(x, y) > 100) & (np.maximum(x, y) < 1000)
    ratios = star_moments(final.image, x[use], y[use]) / star_moments(mean.image, x[use], y[use])
    assert use.sum() > 80
    assert np.abs(ratios.mean(axis=1) - 1).max() < 1e-4
    assert (np.abs(ratios - 1) < 1e-3).mean() > 0.98
