"""PSFs known exactly, as PSFEx files and as frames, made without the package's help."""

import galsim
import numpy as np
from astropy.io import fits

PIXEL = 0.25


def drawn(profile, size=41, sampling=1.0):
    """A GalSim profile (lengths in pixels) as PSFEx stores it: pixel response included, centred on size // 2."""
    seen = galsim.Convolve(profile, galsim.Pixel(1.0))
    image = seen.drawImage(nx=size, ny=size, scale=sampling, method="no_pixel", use_true_center=False)
    return image.array / sampling**2


def gaussian(fwhm, size=41, sampling=1.0):
    """A Gaussian of unit flux whose FWHM includes the pixel."""
    steps = (np.arange(size) - size // 2) * sampling
    variance = (fwhm / 2.35482) ** 2
    return np.exp(-(steps**2 + steps[:, None] ** 2) / (2 * variance)) / (2 * np.pi * variance)


def chip(planes, sampling=1.0, degree=0, **cards):
    """One PSF_DATA table, for a 1000x1000 chip. A card set to None is left out."""
    planes = np.array(planes, "f4", ndmin=3)
    terms, height, width = planes.shape
    column = fits.Column("PSF_MASK", f"{planes.size}E", dim=f"({width},{height},{terms})", array=planes[None])
    table = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    header = {"ACCEPTED": 100, "POLNAXIS": 0, "POLNGRP": 0, "PSF_SAMP": sampling, "PSFNAXIS": 3}
    header |= {"PSFAXIS1": width, "PSFAXIS2": height, "PSFAXIS3": terms}
    if degree:
        header |= {"POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": degree, "POLNAME1": "X_IMAGE", "POLNAME2": "Y_IMAGE"}
        header |= {f"{key}{i}": v for key, v in (("POLGRP", 1), ("POLZERO", 500.0), ("POLSCAL", 1e3)) for i in (1, 2)}
    table.header.update({key: value for key, value in (header | cards).items() if value is not None})
    return table


def write_model(path, *chips):
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(path, overwrite=True)
    return str(path)


def gaussian_models(widths):
    return [write_model(f"m{index}.psf", chip(gaussian(width))) for index, width in enumerate(widths)]


def star_grid(side, spacing, seed=0):
    """Positions in pixels from the centre of the field, well apart and at all phases."""
    steps = np.arange(spacing, side - spacing + 1, spacing) - side / 2
    grid = np.array([(x, y) for y in steps for x in steps])
    return grid + np.random.default_rng(seed).uniform(-3, 3, grid.shape)


def star_frame(profile, stars, fluxes, side, seed, *, angle=0.0, pixel=1.0, gain=0.0, wcs=True):
    """An HDU with sky noise 1, dithered and turned by `angle` degrees. Lengths are in units of PIXEL arcseconds.

    `profile` is a GalSim object, or a function that gives one for a position (x, y).
    """
    rng = np.random.default_rng(seed)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    to_sky = pixel * np.array([[cos, -sin], [sin, cos]])
    centre = (side + 1) / 2 + rng.uniform(-3, 3, 2)
    image = galsim.ImageF(side, side)
    for star, flux in zip(stars, fluxes, strict=True):
        own = (profile(*star) if callable(profile) else profile).transform(*np.linalg.inv(to_sky).ravel())
        x, y = centre + np.linalg.solve(to_sky, star)
        stamp = own.withFlux(flux).drawImage(nx=48, ny=48, scale=1.0, center=(x, y))
        if (both := stamp.bounds & image.bounds).isDefined():
            image[both] += stamp[both]
    sigma = np.sqrt(1 + (image.array.clip(0) / gain if gain else 0))
    hdu = fits.PrimaryHDU((100 + image.array + sigma * rng.standard_normal((side, side))).astype("f4"))
    hdu.header["GAIN"] = gain
    if wcs:
        matrix = np.diag([-1, 1]) @ to_sky * PIXEL / 3600
        hdu.header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=150.0, CRVAL2=2.0)
        hdu.header.update(CRPIX1=centre[0], CRPIX2=centre[1])
        hdu.header.update({f"CD{i + 1}_{j + 1}": matrix[i, j] for i in (0, 1) for j in (0, 1)})
    return hdu
