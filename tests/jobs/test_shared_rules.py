"""What two tools, or two products, both say must agree."""

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.frames import write_noise


@pytest.mark.parametrize(("kind", "value", "weight"), [("MAP_VARIANCE", 1e32, 1e-32), ("MAP_RMS", 1e31, 1e-62)])
def test_masked_weights_keep_what_the_stack_keeps(kind, value, weight):
    names = [f"f{index}.fits" for index in range(3)]
    for seed, name in enumerate(names):
        write_noise(name, seed=seed, level=0, sigma=weight**-0.5)
        fits.writeto(f"f{seed}.weight.fits", np.full((64, 72), value, "f4"))
    swarpclip.maskmap(swarpclip.stack(names, weight_type=kind).table, weights=True)
    np.testing.assert_allclose(fits.getdata("f0.masked.weight.fits"), weight * fits.getdata("f0.mask.fits"), rtol=1e-6)


def test_a_second_stage_gives_the_table_the_saturation_above_the_sky():
    names = [f"f{index}.fits" for index in range(3)]
    for seed, name in enumerate(names):
        write_noise(name, seed=seed, level=30000, SATURATE=50000.0)
    resampled = swarpclip.stack(names, combine=False).resampled
    swarpclip.stack(resampled, resample=False, weight_type="MAP_WEIGHT")
    np.testing.assert_allclose(fits.getdata("clipped.tab", "FRAMES")["SATURATE"], 20000, atol=2)
    assert fits.getval("coadd.fits", "SATURATE") == pytest.approx(20000, abs=2)
