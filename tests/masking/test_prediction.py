"""The prediction of one frame from another, against stars that GalSim draws; and the fit of its errors."""

import numpy as np
import pytest

from swarpclip.masking.pixels.prediction import CELL, MARGIN, SIDE, Cells, predict
from swarpclip.masking.variance import fit_variance


@pytest.mark.parametrize(("fwhm", "shear"), [(2.8, 0.0), (4.5, 0.2)])
def test_stars_of_another_psf_flux_and_place_are_predicted_within_the_stated_error(fwhm, shear):
    galsim, rng = pytest.importorskip("galsim"), np.random.default_rng(0)
    own = galsim.Moffat(3, fwhm=fwhm).shear(g1=shear).shift(0.5, -0.3) * 1.1
    stars = list(zip(np.geomspace(3e4, 300, 30), rng.uniform(-5, 5, (30, 2)), strict=True))

    def draw(psf):
        exact = np.array(
            [(psf * flux).drawImage(nx=SIDE, ny=SIDE, scale=1, offset=tuple(at)).array for flux, at in stars]
        )
        return exact, (exact + rng.normal(size=exact.shape) + rng.uniform(-9, 9, (30, 1, 1))).astype("f4")

    inner = np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
    (exact, seen), ones = draw(own), np.ones((30, CELL, CELL), "f4")
    light, residuals, errors = predict(
        Cells(seen[inner], ones, 0 * ones), 1e6 * draw(galsim.Moffat(3, fwhm=3.2))[1], np.arange(0, 30, 2)
    )
    peaks = exact[inner].max(axis=(1, 2))
    np.testing.assert_allclose(light.max(axis=(1, 2))[:10], peaks[:10], rtol=0.1 if fwhm < 3.2 else 0.02)
    assert np.abs(residuals / errors).max() < 5.5
    assert (errors.max(axis=(1, 2)) < 3 + 0.05 * peaks).all()


def test_the_terms_of_a_variance_are_recovered_among_outliers():
    rng = np.random.default_rng(0)
    terms = np.array([np.ones(6000), np.exp(rng.uniform(-3, 12, 6000))], "f4")
    residuals = rng.normal(size=6000) * np.sqrt([2, 0.01] @ terms) * np.where(rng.random(6000) < 0.01, 100, 1)
    np.testing.assert_allclose(fit_variance(residuals, terms, np.array([1, 1])), [2, 0.01], rtol=0.2)
