"""Frames of a large galaxy or a nebula, each under a sky of its own. The light is known at every pixel of the stack."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from support.frames import draw_stars, tan_header, wcs_of

SIGMA, SKY = 10.0, 1000.0


def disc(radius=70.0, peak=14 * SIGMA, centre=0j):
    """An inclined exponential disc of this half-light radius, along its major axis."""
    return lambda z: peak * np.exp(-1.678 * np.hypot((z - centre).real, 1.5 * (z - centre).imag) / radius)


def nebula(side, height=5 * SIGMA, seed=0):
    """Clouds from a twentieth of `side` to all of it, which leave no place dark."""
    rng = np.random.default_rng(seed)
    waves = 2 * np.pi / side * np.geomspace(0.7, 20, 14) * np.exp(2j * np.pi * rng.random(14))
    terms = list(zip(waves, np.abs(waves / waves[0]) ** -0.8 / 2, rng.uniform(0, 7, 14), strict=True))
    return lambda z: height * np.exp(sum(size * np.cos((z * k.conjugate()).real + phase) for k, size, phase in terms))


def places(header, shape):
    """Each pixel's offset from the common tangent point, as x + iy in unrotated pixels."""
    y, x = np.indices(shape)
    x, y, scale = x + 1 - header["CRPIX1"], y + 1 - header["CRPIX2"], abs(tan_header(shape)["CD1_1"])
    cd = [header.get(f"CD{i}_{j}", 0) / scale for i in (1, 2) for j in (1, 2)]
    return -(cd[0] * x + cd[1] * y) + 1j * (cd[2] * x + cd[3] * y)


def tiles(count, side, overlap):
    """The centres of a square mosaic, whose frames share this part of their side."""
    steps = (np.arange(count) - (count - 1) / 2) * side * (1 - overlap)
    return (steps + 1j * steps[:, None]).ravel()


def dithers(count, reach, seed=0):
    return np.random.default_rng(seed).uniform(-reach, reach, (count, 2)) @ [1, 1j]


def write_frames(
    folder, light, centres, side, *, seed=0, level=10.0, slope=3.0, bend=0.0, rotation=0.0, stars=2e-4, seeing=0.0,
    extra=None,
):  # fmt: skip
    """Levels, slopes from edge to edge and bends scatter by these sigmas. `extra(index, spots)` adds counts to a frame,
    whose spots run from -0.5 to 0.5.
    """
    rng, shape, names = np.random.default_rng(seed), (side, side), []
    Path(folder).mkdir(parents=True, exist_ok=True)
    reach = max(np.abs(np.real(centres)).max(), np.abs(np.imag(centres)).max()) + side / 2
    count = int(stars * 4 * reach**2)
    positions = wcs_of(tan_header((1, 1))).pixel_to_world(*rng.uniform(-reach, reach, (2, count)))
    fluxes = SIGMA * 30 * rng.random(count) ** -1.2
    y, x = np.ogrid[-0.5 : 0.5 : side * 1j, -0.5 : 0.5 : side * 1j]
    for index, centre in enumerate(centres):
        header = tan_header(shape, angle=rng.uniform(-rotation, rotation))
        middle = np.ravel(
            wcs_of(header).world_to_pixel(wcs_of(tan_header((1, 1))).pixel_to_world(centre.real, centre.imag))
        )
        header["CRPIX1"], header["CRPIX2"] = side - middle
        header.update(FLXSCALE=rng.uniform(0.8, 1.25), GAIN=SKY / SIGMA**2, SATURATE=1e9)
        a, b, c, d, e, f = rng.standard_normal(6)
        sky = SKY + SIGMA * (
            level * a + slope * (b * x + c * y) + bend * (4 * d * x * x + 4 * e * y * y + f * np.sin(5 * x * y + 4 * x))
        )
        image = light(places(header, shape)) + sky + (extra(index, x + 1j * y) if extra else 0)
        if count:
            image += draw_stars(header, shape, positions, fluxes, 3.5 * 10 ** (seeing * rng.standard_normal()))
        image += SIGMA * np.sqrt(1 + (image - sky).clip(0) / SKY) * rng.standard_normal(shape, np.float32)
        names.append(str(Path(folder) / f"f{index}.fits"))
        fits.writeto(names[-1], (image / header["FLXSCALE"]).astype("f4"), header, overwrite=True)
    return names


def light_on(light, header, shape):
    """The true light on a stack's grid, by astropy's WCS."""
    y, x = np.meshgrid(*([0, size - 1] for size in shape), indexing="ij")
    corners = np.array([1, 1j]) @ np.reshape(
        wcs_of(tan_header((1, 1))).wcs_world2pix(*wcs_of(header).wcs_pix2world(x, y, 0), 0), (2, 4)
    )
    down, across = (np.linspace(0, 1, size) for size in shape)
    return light(corners[0] + (corners[1] - corners[0]) * across + (corners[2] - corners[0]) * down[:, None])


def largest_seam(residual):
    """The largest step from one pixel to the next beyond the local slope, in an image without noise."""
    steps = [np.diff(image, axis=0) for image in (residual, residual.T)]
    return max(np.nanmax(np.abs(step[1:-1] - (step[2:] + step[:-2]) / 2)) for step in steps)


def drift(residual):
    """The rms about a plane."""
    y, x = np.nonzero(np.isfinite(residual))
    design = np.column_stack([np.ones(x.size), x, y])[::11]
    return np.sqrt(np.linalg.lstsq(design, residual[y, x][::11])[1][0] / len(design))
