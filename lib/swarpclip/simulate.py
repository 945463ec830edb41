"""Seeded exposures of one field, with the artifacts of Gruen, Seitz & Bernstein (2014), section 4.1.

`python -m swarpclip.simulate DIR` writes an example. Levels are in units of one frame's sky noise.
"""

import math
import os
from dataclasses import dataclass

import click
import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image
from swarpclip.cli.commands import run_command
from swarpclip.formats.fits.cards import Header, as_cards, padded
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.outputs import Outputs
from swarpclip.formats.wcs.reading import read_astrometry

KINDS = ("cosmic_rays", "tracks", "ghosts")
_SIGMAS_PER_FWHM = math.sqrt(8 * math.log(2))
_CHARGES_PER_PIXEL = 1000  # Of a cosmic ray.


@dataclass(frozen=True, kw_only=True)
class Scene:
    """Lengths are in pixels. An artifact of level 0 is left out; the same seed gives the same sky and noise anyway."""

    frames: int = 9
    shape: tuple[int, int] = (1000, 1000)
    seed: int = 1
    pixel_scale: float = 0.26  # Arcseconds.
    dither: float = 20.0  # The largest shift along each axis.
    rotation: float = 3.0  # The largest, in degrees.
    sky: float = 400.0
    noise: float = 10.0
    gain: float = 4.0
    saturation: float = 1e6
    fwhm: float = 4.0
    seeing_scatter: float = 0.0  # Of log10 FWHM.
    moffat: float | None = None  # The profile's exponent; None for Gaussian stars.
    star_density: float = 3e-4
    star_fluxes: tuple[float, float] = (30.0, 3e4)  # Uniform in the logarithm.
    cosmic_rays: float = 0.0
    cosmic_ray_density: float = 2e-5
    tracks: float = 0.0  # The peak of one track across the frame.
    ghosts: float = 0.0  # One ring.
    track_frames: tuple[int, ...] | None = None  # The frames that have one; None for all.
    ghost_frames: tuple[int, ...] | None = None

    def _random(self, frame: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, frame, purpose])

    def _wcs(self, angle: float, dx: float, dy: float) -> Header:
        cos, sin = (self.pixel_scale / 3600 * part(math.radians(angle)) for part in (math.cos, math.sin))
        cards: Header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "ICRS", "CRVAL1": 150.0, "CRVAL2": 30.0}
        cards |= {"CRPIX1": (self.shape[1] + 1) / 2 + dx, "CRPIX2": (self.shape[0] + 1) / 2 + dy}
        return cards | {"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos}

    def seeing(self, frame: int) -> float:
        """The FWHM of a frame's stars."""
        return self.fwhm * 10 ** (self.seeing_scatter * self._random(frame, 1).standard_normal())

    def header(self, frame: int) -> Header:
        angle, dx, dy = (self._random(frame, 2).uniform(-1, 1, 3) * (self.rotation, self.dither, self.dither)).tolist()
        return self._wcs(angle, dx, dy) | {"GAIN": self.gain, "SATURATE": self.saturation, "EXPTIME": 60.0}

    def stars(self, wcs: Header) -> tuple[Doubles, Doubles, Doubles]:
        """The stars' x and y, from 0, on an image with this WCS, and their fluxes in counts."""
        random, (height, width) = self._random(0, 3), self.shape
        count = round(self.star_density * height * width)
        x, y = random.uniform(0, width, count), random.uniform(0, height, count)
        faintest, brightest = np.log(self.star_fluxes)
        fluxes = self.noise * np.exp(random.uniform(faintest, brightest, count))
        return *read_astrometry(self._wcs(0, 0, 0)).to_pixels_of(read_astrometry(wcs), x, y), fluxes

    def artifacts(self, frame: int, kinds: tuple[str, ...] = KINDS) -> Image:
        """The counts that artifacts add to a frame."""
        image = np.zeros(self.shape, np.float32)
        if self.cosmic_rays and "cosmic_rays" in kinds:
            _add_cosmic_rays(image, self.cosmic_rays, self.cosmic_ray_density, self._random(frame, 4))
        if self.tracks and "tracks" in kinds and (self.track_frames is None or frame in self.track_frames):
            _add_track(image, self.tracks, self._random(frame, 5))
        if self.ghosts and "ghosts" in kinds and (self.ghost_frames is None or frame in self.ghost_frames):
            _add_ghost(image, self.ghosts, self._random(frame, 6))
        return image * np.float32(self.noise)

    def exposure(self, frame: int) -> Image:
        light, random = np.zeros(self.shape, np.float32), self._random(frame, 7)
        fwhm = self.seeing(frame)
        for x, y, flux in zip(*self.stars(self.header(frame)), strict=True):
            _add_star(light, x, y, flux, fwhm, self.moffat, 1e-3 * self.noise)
        sigma = np.sqrt(self.noise**2 + light / self.gain) if self.gain else self.noise
        image = self.sky + light + self.artifacts(frame) + sigma * random.standard_normal(self.shape, np.float32)
        return np.minimum(image, self.saturation, dtype=np.float32)

    def write(self, folder: str | os.PathLike[str]) -> list[str]:
        """Write frame1.fits, frame2.fits and so on, numbered so that they sort in order, and return their paths."""
        os.makedirs(folder, exist_ok=True)
        digits = len(str(self.frames))
        paths = [os.path.join(folder, f"frame{frame + 1:0{digits}d}.fits") for frame in range(self.frames)]
        with Outputs() as outputs:
            for frame, path in enumerate(paths):
                pixels = self.exposure(frame).astype(">f4").tobytes()
                with outputs.open(path) as file:
                    file.write(image_header(self.shape[::-1], np.float32, as_cards(self.header(frame))))
                    file.write(pixels.ljust(padded(len(pixels)), b"\0"))
        return paths


def _around(image: Image, x: float, y: float, reach: float) -> tuple[Image, Array, Array]:
    """A view of the pixels near a point, and their offsets from it."""
    whole = Box.of_shape(image.shape)
    box = Box(round(x), round(y), round(x) + 1, round(y) + 1).grown(math.ceil(reach)).overlap(whole)
    view = image[box.within(whole)]
    return view, (np.arange(view.shape[1]) + box.x0 - x)[None, :], (np.arange(view.shape[0]) + box.y0 - y)[:, None]


def _add_star(image: Image, x: float, y: float, flux: float, fwhm: float, beta: float | None, floor: float) -> None:
    """The profile is sampled at the pixel centres, out to where it falls below `floor`."""
    if beta is None:
        variance = (fwhm / _SIGMAS_PER_FWHM) ** 2
        view, dx, dy = _around(image, x, y, 3 * fwhm)
        view += flux / (2 * math.pi * variance) * np.exp(-(dx * dx + dy * dy) / (2 * variance))
    else:
        core = fwhm**2 / (4 * (2 ** (1 / beta) - 1))
        peak = flux * (beta - 1) / (math.pi * core)
        view, dx, dy = _around(image, x, y, math.sqrt(core * (peak / floor) ** (1 / beta)))
        view += peak * (1 + (dx * dx + dy * dy) / core) ** -beta


def _add_cosmic_rays(image: Image, level: float, density: float, random: np.random.Generator) -> None:
    """Straight lines one pixel wide, whose lengths are log-normal about 10 pixels, with shot noise."""
    height, width = image.shape
    for _ in range(random.poisson(density * image.size)):
        x, y, angle = random.uniform(0, (width, height, math.pi))
        dx, dy = 10 ** random.normal(1, 0.3) * np.array([math.cos(angle), math.sin(angle)])
        steps = np.linspace(-0.5, 0.5, round(max(abs(dx), abs(dy))) + 1)
        columns, rows = np.rint(x + steps * dx).astype(int), np.rint(y + steps * dy).astype(int)
        deposits = level * random.poisson(_CHARGES_PER_PIXEL, steps.size) / _CHARGES_PER_PIXEL
        inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
        image[rows[inside], columns[inside]] += deposits[inside]


def _add_track(image: Image, level: float, random: np.random.Generator) -> None:
    """A Gaussian profile of FWHM 5 pixels, cut off 5 pixels from the line."""
    x, y = random.uniform(0.2, 0.8, 2) * image.shape[::-1]
    angle = random.uniform(0, math.pi)
    view, dx, dy = _around(image, x, y, max(image.shape))
    distance = dx * math.sin(angle) - dy * math.cos(angle)
    near = np.abs(distance) <= 5
    view[near] += level * np.exp(-0.5 * (distance[near] * _SIGMAS_PER_FWHM / 5) ** 2)


def _add_ghost(image: Image, level: float, random: np.random.Generator) -> None:
    """An even ring between radii of 50 and 100 pixels, stretched at constant area to an axis ratio of 0.3 to 1."""
    x, y = random.uniform(0.15, 0.85, 2) * image.shape[::-1]
    angle, ratio = random.uniform(0, math.pi), random.uniform(0.3, 1)
    view, dx, dy = _around(image, x, y, 100 / math.sqrt(ratio))
    along, across = dx * math.cos(angle) + dy * math.sin(angle), dy * math.cos(angle) - dx * math.sin(angle)
    radius = np.sqrt(along**2 * ratio + across**2 / ratio)
    view += level * ((radius >= 50) & (radius <= 100))


@click.command("simulate", context_settings={"show_default": True, "help_option_names": ["-h", "--help"]})
@click.argument("folder", metavar="DIR")
@click.option("--frames", type=click.IntRange(1, 10_000), default=9, help="Number of exposures.")
@click.option("--size", type=click.IntRange(64, 20_000), default=1000, help="Side of each, in pixels.")
@click.option("--seed", type=click.IntRange(0), default=1, help="Of the random numbers.")
@click.option("--seeing-scatter", type=click.FloatRange(0, 0.5), default=0.0, help="Scatter of log10 FWHM.")
@click.option("--cosmic-rays", type=float, default=20.0, help="Level of the cosmic rays in every frame.")
@click.option("--track", type=float, default=3.0, help="Peak of a track in the second frame.")
@click.option("--ghost", type=float, default=1.0, help="Level of a ghost ring in the third frame.")
def _command(
    folder: str,
    frames: int,
    size: int,
    seed: int,
    seeing_scatter: float,
    cosmic_rays: float,
    track: float,
    ghost: float,
) -> int:
    """Write dithered, rotated exposures of a star field to DIR. Levels are in units of the sky noise; 0 for none."""
    scene = Scene(
        frames=frames, shape=(size, size), seed=seed, seeing_scatter=seeing_scatter, cosmic_rays=cosmic_rays,
        tracks=track, track_frames=(1,), ghosts=ghost, ghost_frames=(2,),
    )  # fmt: skip
    print(*scene.write(folder), sep="\n")
    return 0


if __name__ == "__main__":
    run_command("python -m swarpclip.simulate", _command)
