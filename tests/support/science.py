"""Frames whose noise and PSFs are known, and measurements of their stacks. Nothing here uses the package."""

import galsim
import numpy as np
from astropy.io import fits
from scipy.signal import fftconvolve

from support import psfs
from support.frames import tan_header, wcs_of

PIXEL = 0.26  # Arcseconds, as in `tan_header`.


def write_noise_frames(side, seed, angles=(0, 17, 48, 75), **cards):
    """Plain sky of unequal noise and flux scale. The places of the frames do not depend on the seed."""
    places, rng, names = np.random.default_rng(0), np.random.default_rng(seed), []
    for index, angle in enumerate(angles):
        header = tan_header((side, side), angle=angle, shift=places.uniform(-4, 4, 2), **cards)
        header["FLXSCALE"] = places.uniform(0.8, 1.25)
        names.append(f"n{index}.fits")
        noise = places.uniform(4, 8) * rng.standard_normal((side, side), np.float32)
        fits.writeto(names[-1], noise, header, overwrite=True)
    return names


def aperture_sums(image, radius):
    """Over the pixels whose centres lie in a circle, at every place where it fits."""
    steps = np.arange(-int(radius), int(radius) + 1)
    return fftconvolve(image.astype(float), np.hypot(steps, steps[:, None]) <= radius, "valid")


def middle_of(name, side):
    image = fits.getdata(name).astype(float)
    y, x = ((length - side) // 2 for length in image.shape)
    return image[y : y + side, x : x + side]


def write_star_frames(side, count, seed, *, noise=1.0, gain=0.0, flux=(1e5, 5e5), spacing=44, fwhm=4.0):
    """Turned frames s0.fits... with their true models s0.psf, and the stars' places on the sky.

    The PSFs are Moffat profiles with a seeing scatter of 0.08, sheared by about 0.05 each.
    """
    rng, shape = np.random.default_rng(seed), (side, side)
    offsets = psfs.star_grid(round(1.4 * side), spacing, seed) + (side - 1) / 2
    stars, fluxes = (
        wcs_of(tan_header(shape)).pixel_to_world(*offsets.T),
        np.exp(rng.uniform(*np.log(flux), len(offsets))),
    )
    names = [f"s{index}.fits" for index in range(count)]
    for name in names:
        header = tan_header(shape, angle=rng.uniform(-180, 180), shift=rng.uniform(-10, 10, 2), SATURATE=1e9, GAIN=gain)
        profile = galsim.Moffat(3.5, fwhm=fwhm * np.exp(rng.normal(0, 0.08)), trunc=4.5 * fwhm)
        profile = profile.shear(g1=rng.normal(0, 0.035), g2=rng.normal(0, 0.035))
        psfs.write_model(name.replace(".fits", ".psf"), psfs.chip(psfs.drawn(profile, 85, 0.5), 0.5))
        image, seen = galsim.ImageD(side, side), galsim.Convolve(profile, galsim.Pixel(1.0))
        seen = galsim.InterpolatedImage(seen.drawImage(nx=181, ny=181, scale=0.25, method="no_pixel"))
        for x, y, own in zip(*wcs_of(header).world_to_pixel(stars), fluxes, strict=True):
            if -20 < x < side + 20 and -20 < y < side + 20:
                stamp = (seen * own).drawImage(nx=45, ny=45, scale=1.0, center=(x + 1, y + 1), method="no_pixel")
                if (both := stamp.bounds & image.bounds).isDefined():
                    image[both] += stamp[both]
        sigma = np.sqrt(noise**2 + (image.array.clip(0) / gain if gain else 0))
        pixels = 100 + image.array + sigma * rng.standard_normal(shape)
        fits.writeto(name, pixels.astype("f4"), header, overwrite=True)
    return names, stars


def shape_of(stamp):
    """The size T and the ellipticities e1 and e2, by GalSim's adaptive moments."""
    found = galsim.Image(np.ascontiguousarray(stamp, float), scale=1.0).FindAdaptiveMom()
    shear = found.observed_shape
    return np.array([2 * found.moments_sigma**2 / np.sqrt(1 - shear.e**2), shear.e1, shear.e2])


def star_stamps(name, stars, size):
    """For each star whose stamp has data throughout: its 1-based position, and that stamp."""
    (image, header), half = fits.getdata(name, header=True), size // 2
    for x, y in zip(*wcs_of(header).world_to_pixel(stars), strict=True):
        column, row = int(np.floor(x + 0.5)), int(np.floor(y + 0.5))
        stamp = image[max(row - half, 0) : max(row + half + 1, 0), max(column - half, 0) : max(column + half + 1, 0)]
        if stamp.shape == (size, size) and stamp.all():
            yield x + 1, y + 1, stamp


def galsim_stamps(name):
    """A function like `Psf.at`, from GalSim's reading of a PSFEx file."""
    import galsim.des

    model = galsim.des.DES_PSFEx(name)

    def at(x, y, size):
        offset = x - np.floor(x + 0.5), y - np.floor(y + 0.5)
        profile = model.getPSF(galsim.PositionD(x, y))
        return profile.drawImage(nx=size, ny=size, scale=1.0, offset=offset, method="no_pixel").array

    return at


def shape_errors(stamps, at):
    """For each star, the model's relative error in size and its errors in e1 and e2."""
    pairs = np.array([(shape_of(at(x, y, len(stamp))), shape_of(stamp)) for x, y, stamp in stamps])
    errors = pairs[:, 0] - pairs[:, 1]
    errors[:, 0] /= pairs[:, 1, 0]
    return errors
