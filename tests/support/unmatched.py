"""Frames as they come, with their truth. Positions go through astropy, and nothing here uses the code under test."""

from dataclasses import dataclass, field
from pathlib import Path

import galsim
import numpy as np
import sep
from astropy.io import fits
from astropy.wcs import WCS

NOISE, SKY = 10.0, 500.0
CENTRE = 150.0, 30.0


@dataclass
class Shot:
    """One exposure. `offset` is its pointing and `error` that of its header, in pixels; None for no WCS at all."""

    offset: tuple = (0.0, 0.0)
    error: tuple | None = (0.0, 0.0)
    angle: float = 0.0
    angle_error: float = 0.0
    mirrored: bool = False
    zoom: float = 1.0  # The size of its pixels.
    barrel: float = 0.0  # Pixels of cubic distortion at the middle of an edge.
    barrel_known: bool = False
    fwhm: float = 3.5
    ring: float = 0.0  # The radius of a defocused star.
    trail: float = 0.0
    elongation: float = 1.0  # The ratio of its stars' axes.
    transparency: float = 1.0
    cards: dict = field(default_factory=dict)


def _profile(dx, dy, shot):
    """A Moffat star of exponent 3, smeared along a ring or a trail, and over the pixel if it is sharp."""
    core = shot.fwhm**2 / (4 * (2 ** (1 / 3) - 1))
    dx, dy = dx / shot.elongation**0.5, dy * shot.elongation**0.5
    if shot.ring:
        steps = shot.ring * np.exp(2j * np.pi * np.arange(24) / 24)
    elif shot.trail:
        steps = shot.trail * np.linspace(-0.5, 0.5, int(shot.trail) + 2) * (0.8 + 0.6j)
    else:
        steps = np.array([0j]) if shot.fwhm > 2.2 else (np.arange(-1, 2)[:, None] + 1j * np.arange(-1, 2)).ravel() / 3
    spots = ((1 + ((dx - step.real) ** 2 + (dy - step.imag) ** 2) / core) ** -3 for step in steps)
    return sum(spots) * 2 / (np.pi * core * len(steps))


class Starfield:
    """`stars` to a frame of `size` pixels, over `span` frames each way. Fluxes are uniform in the logarithm."""

    def __init__(self, stars=150, size=400, span=1.5, fluxes=(1e3, 3e5), seed=0, scale=0.5, centre=CENTRE):
        self.size, self.scale, self.centre, self.rng = size, scale / 3600, centre, np.random.default_rng(seed)
        count = round(stars * span**2)
        x, y = self.rng.uniform(-0.5, 0.5, (2, count)) * span * size + (size - 1) / 2
        self.ra, self.dec = WCS(self._header(centre, 0, False, 1, 0)).all_pix2world(x, y, 0)
        self.fluxes = np.exp(self.rng.uniform(*np.log(fluxes), count))
        self.shots = {}

    def _header(self, centre, angle, mirrored, zoom, barrel):
        cos, sin = zoom * self.scale * np.cos(np.radians(angle)), zoom * self.scale * np.sin(np.radians(angle))
        flip, kind, middle = -1 if mirrored else 1, "TAN-SIP" if barrel else "TAN", (self.size + 1) / 2
        cards = {"CTYPE1": f"RA---{kind}", "CTYPE2": f"DEC--{kind}", "CRVAL1": centre[0], "CRVAL2": centre[1]}
        cards |= {"CRPIX1": middle, "CRPIX2": middle, "CD1_1": -cos * flip, "CD1_2": sin, "CD2_1": sin * flip}
        cards |= {"CD2_2": cos}
        if barrel:
            cards |= {"A_ORDER": 3, "B_ORDER": 3}
            cards |= dict.fromkeys(("A_3_0", "A_1_2", "B_0_3", "B_2_1"), barrel / (self.size / 2) ** 3)
        return fits.Header(cards)

    def header(self, shot, *, true):
        if not true and shot.error is None:
            return fits.Header(shot.cards)
        x, y = np.add(shot.offset, 0 if true else shot.error) + (self.size - 1) / 2
        centre = map(float, WCS(self._header(self.centre, 0, False, 1, 0)).all_pix2world(x, y, 0))
        angle, barrel = shot.angle + (0 if true else shot.angle_error), shot.barrel * (true or shot.barrel_known)
        header = self._header(tuple(centre), angle, shot.mirrored, shot.zoom, barrel)
        header.update(shot.cards)
        return header

    def places(self, shot):
        """The indices of the stars on a frame, and their pixels."""
        wcs = WCS(self.header(shot, true=True))
        near = np.flatnonzero(
            (np.abs(np.array(wcs.wcs_world2pix(self.ra, self.dec, 0)) / self.size - 0.5) < 0.6).all(0)
        )
        x, y = wcs.all_world2pix(self.ra[near], self.dec[near], 0, tolerance=1e-7, maxiter=60, quiet=True)
        inside = (np.minimum(x, y) > -0.5) & (np.maximum(x, y) < self.size - 0.5)
        return near[inside], x[inside], y[inside]

    def pixels(self, shot, fluxes=None):
        light, reach = np.zeros((self.size, self.size)), int(7 * shot.fwhm + shot.ring + shot.trail / 2)
        for star, x, y in zip(*self.places(shot), strict=True):
            rows, columns = (np.arange(max(int(c) - reach, 0), min(int(c) + reach + 1, self.size)) for c in (y, x))
            flux = (self.fluxes if fluxes is None else fluxes)[star] * shot.transparency
            light[np.ix_(rows, columns)] += flux * _profile(columns - x, rows[:, None] - y, shot)
        return (SKY + light + np.sqrt(NOISE**2 + light / 4) * self.rng.standard_normal(light.shape)).astype(np.float32)

    def write(self, shots, folder="frames", change=lambda pixels, index: pixels):
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = [Path(folder, f"f{index:03d}.fits") for index in range(len(shots))]
        for index, (path, shot) in enumerate(zip(paths, shots, strict=True)):
            fits.writeto(path, change(self.pixels(shot), index), self.header(shot, true=False), overwrite=True)
            self.shots[path] = shot
        return paths

    def night(self, count, error=6.0, **common):
        """Dithered shots through thin cloud and changing seeing."""
        rng = self.rng
        return [
            Shot(**{
                "offset": rng.uniform(-0.08, 0.08, 2) * self.size,
                "error": None if error is None else rng.normal(0, error, 2),
                "angle": rng.uniform(-2, 2),
                "fwhm": 3.5 * 10 ** rng.normal(0, 0.08),
                "transparency": rng.uniform(0.4, 1),
            } | common)
            for _ in range(count)
        ]  # fmt: skip

    def mosaic(self, side, step=0.75, **common):
        shots = self.night(side * side, **common)
        for index, shot in enumerate(shots):
            shot.offset = shot.offset / 4 + (np.array(divmod(index, side)) - (side - 1) / 2) * step * self.size
        return shots

    def misplacement(self, paths, heads=None, *, absolute=False):
        """For each frame, the rms distance in pixels of its stars, as astropy places them, from their mean places."""
        places = np.full((len(paths), len(self.ra)), np.nan, complex)
        plane = WCS(self._header(self.centre, 0, False, 1, 0))
        for row, path in enumerate(paths):
            stars, x, y = self.places(self.shots[path])
            wcs = WCS(heads[row] if heads else read_head(path))
            world = wcs.all_pix2world(x, y, 0)
            x, y = plane.wcs_world2pix(*world, 0) if wcs.has_celestial else world
            places[row, stars] = x + 1j * y
        seen = np.isfinite(places).sum(axis=0) > (0 if absolute else 1)
        x, y = plane.wcs_world2pix(self.ra[seen], self.dec[seen], 0)
        centre = x + 1j * y if absolute else np.nanmean(places[:, seen], axis=0)
        return np.sqrt(np.nanmean(np.abs(places[:, seen] - centre) ** 2, axis=1))

    def flux_errors(self, paths, heads=None):
        """For each frame, the relative error of its flux scale, less the mean one."""
        heads = heads or [read_head(path) for path in paths]
        ratios = np.array([h["FLXSCALE"] * self.shots[path].transparency for path, h in zip(paths, heads, strict=True)])
        return ratios / ratios.mean() - 1

    def in_stack(self, image, path, head=None, radius=12):
        """Flux over the truth, and size, of a frame's brightest lone stars in a stack; `head` places that frame."""
        stars, x, y = self.places(self.shots[path])
        light = self.fluxes[stars] / (1 + (np.hypot(x[:, None] - x, y[:, None] - y) / 18) ** 8)
        lone = light.sum(axis=1) < 1.01 * self.fluxes[stars]
        inner = (np.minimum(x, y) > 0.15 * self.size) & (np.maximum(x, y) < 0.85 * self.size)
        best = np.flatnonzero(lone & inner)[np.argsort(-self.fluxes[stars][lone & inner])[:10]]
        world = WCS(head or read_head(path)).all_pix2world(x[best], y[best], 0)
        flux, sigma = measure_stars(image, *WCS(fits.getheader(image)).all_world2pix(*world, 0), radius)
        return np.median(flux / self.fluxes[stars[best]]), np.median(sigma)

    def true_heads(self, paths, suffix=".true"):
        for path in paths:
            header = self.header(self.shots[path], true=True)
            header["FLXSCALE"] = 1 / self.shots[path].transparency
            header.totextfile(path.with_suffix(suffix), endcard=True, overwrite=True)

    def write_catalogue(self, path, *, error=0.0, magnitudes=True):
        """With a zero point of 25; `error` is in pixels."""
        dx, dy = self.rng.normal(0, error * self.scale, (2, len(self.ra)))
        columns = [self.ra + dx / np.cos(np.radians(self.dec)), self.dec + dy, 25 - 2.5 * np.log10(self.fluxes)]
        names = "ra,dec,mag" if magnitudes else "ra,dec"
        np.savetxt(path, np.transpose(columns[: 2 + magnitudes]), "%.9f", ",", header=names, comments="")
        return path


def read_head(path, block=0):
    text = Path(path).with_suffix(".head").read_text()
    return fits.Header.fromstring(text.split("END     \n")[block], sep="\n")


def measure_stars(image, x, y, radius=12):
    """Fluxes by sep and Gaussian sigmas by GalSim, of the stars near these pixels of a stack."""
    pixels = fits.getdata(image).astype(float)
    stamps = (pixels[int(b) - 9 : int(b) + 11, int(a) - 9 : int(a) + 11].copy() for a, b in zip(x, y, strict=True))
    sigmas = [galsim.Image(stamp, scale=1).FindAdaptiveMom().moments_sigma for stamp in stamps]
    return sep.sum_circle(pixels, x, y, radius, bkgann=(radius + 2, radius + 6))[0], np.array(sigmas)
