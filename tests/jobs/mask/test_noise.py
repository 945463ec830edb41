"""Frames of pure noise that is not Gaussian, or not independent, keep their area; hits in them are still found."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import swarpclip
from support.frames import SCALE, tan_header
from support.skies import masked

NOISES = {  # With the output pixels along one of a frame, and the share of the stack's weight that may go.
    "heavy tails": (lambda rng, shape: rng.standard_t(3, shape), 1, 0.02),
    "lopsided tails": (
        lambda rng, shape: rng.normal(size=shape) - rng.exponential(2, shape) * (rng.random(shape) < 0.13),
        1,
        0.02,
    ),
    "0.02 counts": (lambda rng, shape: rng.poisson(0.02, shape), 1, 0.01),
    "0.5 counts": (lambda rng, shape: rng.poisson(0.5, shape), 1, 0.01),
    "a grid ten times finer": (lambda rng, shape: rng.normal(size=shape), 10, 0.01),
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_is_kept_and_a_hit_is_not(name):
    (draw, finer, allowed), names = NOISES[name], [f"f{index}.fits" for index in range(4)]
    shape = (90, 90) if finer > 1 else (300, 300)
    for index, file in enumerate(names):
        rng = np.random.default_rng(index)
        image = draw(rng, shape).astype("f4")
        image[40, 50] += 60 * (index == 0)
        fits.writeto(file, image, tan_header(shape, angle=rng.uniform(-2, 2), shift=rng.uniform(-4, 4, 2)))
    swarpclip.stack(names, NTHREADS=1, PIXELSCALE_TYPE="MANUAL", PIXEL_SCALE=SCALE * 3600 / finer)
    mask = masked()
    assert mask[0, 40, 50]
    assert ndimage.maximum_filter(mask, (1, 6, 6)).mean() < allowed


def test_many_hits_are_not_taken_for_a_tail_of_the_noise():
    rng, names = np.random.default_rng(0), [f"f{index}.fits" for index in range(5)]
    hits = np.exp(rng.uniform(np.log(4), np.log(500), (5, 200, 200))) * (rng.random((5, 200, 200)) < 0.02)
    for name, own in zip(names, hits, strict=True):
        fits.writeto(
            name, (own + rng.normal(size=own.shape)).astype("f4"), tan_header(own.shape, shift=rng.uniform(-3, 3, 2))
        )
    swarpclip.stack(names, NTHREADS=1)
    inside = np.s_[:, 10:-10, 10:-10]
    assert masked()[inside][hits[inside] > 10].mean() > 0.98
