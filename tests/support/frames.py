"""Simulated exposures whose truth comes from astropy's WCS, not from ours."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

SCALE = 0.26 / 3600


def tan_header(shape, ra=150.0, dec=30.0, angle=0.0, scale=SCALE, shift=(0.0, 0.0), **cards):
    cos, sin = np.cos(np.radians(angle)) * scale, np.sin(np.radians(angle)) * scale
    header = fits.Header()
    header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=ra, CRVAL2=dec, RADESYS="ICRS", EQUINOX=2000.0)
    header.update(CRPIX1=(shape[1] + 1) / 2 + shift[0], CRPIX2=(shape[0] + 1) / 2 + shift[1])
    header.update(CD1_1=-cos, CD1_2=sin, CD2_1=sin, CD2_2=cos)
    header.update(cards)
    return header


def add_tpv(header, shape, strength=0.004):
    """Distortion that moves the corners by about `strength` of their distance from the centre."""
    reach = np.hypot(*shape) / 2 * np.hypot(header["CD1_1"], header["CD1_2"])
    header.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV")
    for axis, sign in ((1, 1), (2, -1)):
        terms = {0: 1e-5 * sign, 1: 1.0005, 2: 2e-4, 4: 0.3 * sign * strength / reach, 5: 0.2 * strength / reach}
        terms |= {7: strength / reach**2, 9: strength / reach**2}
        header.update({f"PV{axis}_{index}": value for index, value in terms.items()})
    return header


def wcs_of(header):
    with warnings.catch_warnings(action="ignore"):
        return WCS(header, naxis=2)


def draw_stars(header, shape, positions, fluxes, fwhm):
    """Gaussian stars, round in the frame's pixels."""
    image, sigma = np.zeros(shape), fwhm / 2.3548
    reach = int(6 * sigma) + 1
    with np.errstate(all="ignore"):
        xs, ys = wcs_of(header).world_to_pixel(positions)
    for x, y, flux in zip(xs, ys, fluxes, strict=True):
        if -reach < x < shape[1] + reach and -reach < y < shape[0] + reach:
            rows = np.arange(max(int(y) - reach, 0), min(int(y) + reach + 1, shape[0]))[:, None]
            columns = np.arange(max(int(x) - reach, 0), min(int(x) + reach + 1, shape[1]))
            profile = np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2))
            image[rows, columns] += flux / (2 * np.pi * sigma**2) * profile
    return image


def star_grid(header, shape, spacing=40, margin=40, seed=0):
    """Sky positions well apart, at random sub-pixel phases."""
    x, y = np.meshgrid(
        np.arange(margin, shape[1] - margin + 1, spacing), np.arange(margin, shape[0] - margin + 1, spacing)
    )
    jitter = np.random.default_rng(seed).uniform(-2, 2, (2, x.size))
    return wcs_of(header).pixel_to_world(x.ravel() + jitter[0], y.ravel() + jitter[1])


@dataclass
class Field:
    names: list = field(default_factory=list)
    positions: object = None
    fluxes: object = None


def write_field(
    folder, count=5, shape=(260, 300), *, seed=1, noise=10.0, sky=500.0, rotation=12.0, hits=25, distortion=0.004,
    flux=(2e3, 2e5), dither=12.0, turn=0.0, stars=40, sources=None,
):  # fmt: skip
    """Dithered, rotated, distorted frames f0.fits... with weight maps, flux scales, bad pixels and cosmic rays."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    positions = sources[0] if sources else star_grid(tan_header(shape), shape, stars, seed=seed)
    made = Field([], positions, sources[1] if sources else np.exp(rng.uniform(*np.log(flux), len(positions))))
    y, x = np.ogrid[-0.5 : 0.5 : shape[0] * 1j, -0.5 : 0.5 : shape[1] * 1j]
    for index in range(count):
        header = tan_header(shape, angle=turn + rng.uniform(-rotation, rotation), shift=rng.uniform(-dither, dither, 2))
        if distortion:
            add_tpv(header, shape, distortion)
        scale = rng.uniform(0.8, 1.25)
        header.update(FLXSCALE=scale, GAIN=rng.uniform(2, 4), EXPTIME=60.0, SATURATE=60000.0, OBJECT="field")
        sigma = noise * rng.uniform(0.8, 1.3) * (1 + 0.4 * (x * x + y * y))
        image = draw_stars(header, shape, positions, made.fluxes / scale, 4.0) + sky * (1 + 0.02 * x - 0.01 * y)
        image += sigma * rng.standard_normal(shape, np.float32)
        weight = 7.0 / sigma**2
        if hits:
            image[rng.integers(shape[0], size=hits), rng.integers(shape[1], size=hits)] += noise * rng.uniform(
                8, 80, hits
            )
            weight[rng.integers(shape[0], size=6), rng.integers(shape[1], size=6)] = 0
            weight[: shape[0] // 3, rng.integers(shape[1])] = 0
        fits.writeto(folder / f"f{index}.fits", image.astype("f4"), header, overwrite=True)
        fits.writeto(folder / f"f{index}.weight.fits", weight.astype("f4"), overwrite=True)
        made.names.append(str(folder / f"f{index}.fits"))
    return made


def write_noise(name, shape=(64, 72), *, seed=0, level=100.0, sigma=5.0, header=None, **cards):
    """One frame of plain sky; returns its pixels."""
    image = np.random.default_rng(seed).normal(level, sigma, shape).astype("f4")
    fits.writeto(name, image, tan_header(shape, **cards) if header is None else header, overwrite=True)
    return image


def measure_stars(name, positions, radius=10):
    """Aperture fluxes, and the distances in pixels of the centroids from the true positions."""
    image, header = fits.getdata(name, header=True)
    fluxes, misses = [], []
    for x, y in zip(*wcs_of(header).world_to_pixel(positions), strict=True):
        rows, columns = np.ogrid[round(y) - radius : round(y) + radius + 1, round(x) - radius : round(x) + radius + 1]
        stamp = np.squeeze(image)[rows, columns].astype(float)
        fluxes.append(stamp.sum())
        misses.append(np.hypot((stamp * (columns - x)).sum(), (stamp * (rows - y)).sum()) / stamp.sum())
    return np.array(fluxes), np.array(misses)
