"""Small frames of one star field on one grid, each spoilt in a chosen way."""

import numpy as np
from astropy.io import fits

from support.frames import tan_header

SHAPE = (240, 260)
_rng = np.random.default_rng(3)
_cells = np.stack(np.meshgrid(np.arange(40, 230, 36), np.arange(40, 210, 36))).reshape(2, -1)
STARS = (_cells + _rng.uniform(-7, 7, _cells.shape)).T
FLUXES = _rng.permutation(np.geomspace(4e3, 2e5, len(STARS)))
GRID = "-HEADEROUT_NAME grid.txt"


def starlight(fwhm=3.5):
    y, x = np.indices(SHAPE)
    sigma = fwhm / 2.3548
    profiles = (np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * sigma**2)) for a, b in STARS)
    return sum(flux * profile for flux, profile in zip(FLUXES, profiles, strict=True)) / (2 * np.pi * sigma**2)


def write_frames(count=5, every=None, **odd):
    """f0.fits and so on, and grid.txt. `every`, and f2=dict(...) for one frame, give `light`, `fwhm`, `sky`, an
    `edit` of the pixels, and the arguments of `tan_header`.
    """
    tan_header(SHAPE, NAXIS1=SHAPE[1], NAXIS2=SHAPE[0]).totextfile("grid.txt", overwrite=True)
    for index in range(count):
        own = (every or {}) | odd.get(f"f{index}", {})
        mean = own.pop("light", 1) * starlight(own.pop("fwhm", 3.5)) + own.pop("sky", 600)
        image = own.pop("edit", lambda pixels: pixels)(np.random.default_rng(index).poisson(mean).astype("f4"))
        fits.writeto(f"f{index}.fits", image.astype("f4"), tan_header(SHAPE, GAIN=1.0, **own), overwrite=True)
    return [f"f{index}.fits" for index in range(count)]


def kept_flux(name="coadd.fits"):
    """The share of each star's flux in a stack on grid.txt, from the faintest to the brightest."""
    (y, x), image = np.indices(SHAPE), fits.getdata(name, memmap=False)
    return (np.array([image[np.hypot(x - a, y - b) < 8].sum() for a, b in STARS]) / FLUXES)[np.argsort(FLUXES)]
