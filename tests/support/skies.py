"""Untidy exposures for the masking tests, made with astropy and SciPy and unlike those of swarpclip.simulate.

Stars are elliptical and integrated over the pixels; seeing, noise and photometry differ from frame to frame.
"""

from dataclasses import dataclass, field

import numpy as np
from astropy.io import fits
from scipy import ndimage

import swarpclip
from support.frames import SCALE, add_tpv, tan_header, wcs_of
from swarpclip.jobs.mask.run import maskmap

NOISE = 7.0


@dataclass(kw_only=True)
class Sky:
    """Brightness is in units of NOISE. `extras` maps a frame to a function of (x, y, sky, frame) that adds light."""

    frames: int = 7
    shape: tuple = (400, 440)
    seed: int = 0
    fwhm: float = 3.3
    scatter: float = 0.0
    beta: float = 3.0
    ellipticity: float = 0.0
    focus_tilt: float = 0.0  # Change of FWHM across a frame, as a share.
    jitter: float = 0.0  # Error of the astrometry, in pixels.
    photometry: float = 0.0  # Error of the flux scale.
    warping: float = 0.0  # Error of the astrometry at a frame's edges, in pixels.
    variability: float = 0.0  # Of every tenth star, as a share.
    trail: float = 0.0  # Length of the stars of the first frame, in pixels.
    stars: int = 60
    peaks: tuple = (3.0, 2000.0)
    galaxies: int = 0
    saturation: float = 1e5
    spikes: bool = False
    banding: float = 0.0
    correlation: float = 0.0  # Sigma, in pixels, of the smoothing of the noise.
    noise_range: float = 1.0
    rotation: float = 8.0
    dither: float = 15.0
    extras: dict = field(default_factory=dict)

    def __post_init__(self):
        rng, (height, width) = np.random.default_rng([self.seed, 99]), self.shape
        count = self.stars + self.galaxies
        self.places = wcs_of(tan_header(self.shape)).pixel_to_world(*rng.uniform(0, (width, height), (count, 2)).T)
        self.heights = np.exp(rng.uniform(*np.log(self.peaks), count))
        self.sizes = np.append(np.zeros(self.stars), np.exp(rng.uniform(np.log(2), np.log(20), self.galaxies)))
        self.names = [f"f{index:02d}.fits" for index in range(self.frames)]
        self.headers = [self._header(np.random.default_rng([self.seed, index, 1])) for index in range(self.frames)]

    def _header(self, rng):
        angle, shift = rng.uniform(-1, 1) * self.rotation, rng.uniform(-1, 1, 2) * self.dither
        header = tan_header(self.shape, angle=angle, shift=shift, GAIN=2.0, SATURATE=self.saturation * NOISE)
        return add_tpv(header, self.shape)

    def positions(self, index):
        """Of the stars and galaxies on a frame, from 0."""
        return np.array(wcs_of(self.headers[index]).world_to_pixel(self.places))

    def _light(self, index, rng):
        image, (height, width) = np.zeros(self.shape), self.shape
        seeing, turn = self.fwhm * 10 ** (self.scatter * rng.normal()), rng.uniform(0, np.pi)
        stretch, tilt = 1 + self.ellipticity * rng.uniform(), self.focus_tilt * rng.uniform(-1, 1)
        places = self.positions(index) + rng.normal(0, self.jitter, (2, 1))
        more, heights = np.random.default_rng([self.seed, index, 2]), self.heights.copy()
        places += self.warping * more.normal(size=(2, 1)) * (2 * places[::-1] / width - 1) ** 2
        heights[::10] *= np.exp(self.variability * more.normal(size=heights[::10].size))
        for x, y, peak, size in zip(*places, heights, self.sizes, strict=True):
            fwhm = seeing * (1 + tilt * (x / width - 0.5))
            reach = int(min(fwhm * (1 + (100 * peak) ** (0.5 / self.beta)) + 9 * size + 60 * self.spikes, 150))
            rows = np.arange(max(int(y) - reach, 0), min(int(y) + reach, height))[:, None]
            columns = np.arange(max(int(x) - reach, 0), min(int(x) + reach, width))
            for dx, dy in ((-0.25, -0.25), (0.25, -0.25), (-0.25, 0.25), (0.25, 0.25)):
                u, v = columns + dx - x, rows + dy - y
                if size:
                    radius = np.sqrt(u * u + 2 * v * v + fwhm**2 / 4)
                    image[rows, columns] += np.sqrt(peak) * np.exp(-radius / size) / 2
                    continue
                a, b = u * np.cos(turn) + v * np.sin(turn), v * np.cos(turn) - u * np.sin(turn)
                square = (a * a / stretch + b * b * stretch) * 4 * (2 ** (1 / self.beta) - 1) / fwhm**2
                star = (self.fwhm / fwhm) ** 2 * (1 + square) ** -self.beta
                if self.spikes:
                    star += 0.004 * (np.exp(-u * u / 3) + np.exp(-v * v / 3)) / (1 + (u * u + v * v) / 100)
                image[rows, columns] += peak * star / 4
        if self.trail and index == 0:
            image = ndimage.uniform_filter1d(image, round(self.trail), axis=1)
        return np.maximum(image, 0) * (1 + self.photometry * rng.normal())

    def truth(self, index):
        y, x = np.indices(self.shape)
        return self.extras[index](x, y, self, index) if index in self.extras else np.zeros(self.shape)

    def hits_on_stars(self):
        """Pixels within 8 of some stars, as (frame, y, x), and 10 times their noise plus a fifth of their light."""
        pixels, heights = [], []
        for index in range(self.frames):
            rng, light = (
                np.random.default_rng([self.seed, index, 3]),
                self._light(index, np.random.default_rng([self.seed, index])),
            )
            x, y = self.positions(index)[:, : self.stars : 2]
            places = (x + 1j * y + rng.uniform(0, 8, x.size) * np.exp(7j * rng.random(x.size)))[
                rng.random(x.size) < 0.4
            ]
            x, y = np.rint([places.real, places.imag]).astype(int)
            inside = (np.minimum(x, y) > 25) & (x < self.shape[1] - 25) & (y < self.shape[0] - 25)
            pixels.append([np.full(inside.sum(), index), y[inside], x[inside]])
            under = light[y[inside], x[inside]]
            heights.append(10 * np.sqrt(1 + under / (2 * NOISE)) + 0.2 * under)
        return np.hstack(pixels), np.hstack(heights)

    def write(self):
        for index, name in enumerate(self.names):
            rng = np.random.default_rng([self.seed, index])
            light, noise = self._light(index, rng), rng.normal(size=self.shape)
            if self.correlation:
                noise = ndimage.gaussian_filter(noise, self.correlation)
            noise = noise / noise.std() * self.noise_range ** rng.uniform(-0.5, 0.5)
            noise += self.banding * rng.normal(size=(self.shape[0], 1))
            noise += np.sqrt(light / (2 * NOISE)) * rng.normal(size=self.shape)
            image = np.minimum(30 + light + self.truth(index) + noise, self.saturation) * NOISE
            fits.writeto(name, image.astype("f4"), self.headers[index], overwrite=True)
        return self

    def add_hits(self, pixels, heights):
        """To the files. `pixels` has the rows frame, y and x."""
        for index, name in enumerate(self.names):
            with fits.open(name, mode="update") as hdus:
                hdus[0].data[tuple(pixels[1:, pixels[0] == index])] += NOISE * heights[pixels[0] == index]

    def stack(self, zoom=None, **keywords):
        """`zoom` is the side of an output pixel in frame pixels."""
        scale = {"PIXELSCALE_TYPE": "MANUAL", "PIXEL_SCALE": zoom * SCALE * 3600} if zoom else {}
        swarpclip.stack(self.names, NTHREADS=1, WRITE_XML="N", **scale, **keywords)
        return self

    def cores(self, masked, least=50.0):
        """For each bright star on each frame, whether any pixel within 3 of its centre is masked."""
        found = []
        for index, mask in enumerate(masked):
            near, (x, y) = ndimage.maximum_filter(mask, 7), np.rint(self.positions(index)).astype(int)
            use = (self.heights > least) & (x > 5) & (y > 5) & (x < self.shape[1] - 6) & (y < self.shape[0] - 6)
            found += near[y[use], x[use]].tolist()
        return np.array(found)


def masked(**options):
    """Run maskmap on clipped.tab; for each frame, where it is masked."""
    result = maskmap("clipped.tab", threads=1, **options)
    return np.array([fits.getdata(frame.mask, frame.hdu) == 0 for frame in result.frames])


def masked_on_stars(sky, **keywords):
    """Whether each of a sky's `hits_on_stars` is masked, and each core of a star that has none."""
    pixels, heights = sky.write().hits_on_stars()
    sky.add_hits(pixels, heights)
    sky.stack(**keywords)
    mask, hit = masked(), np.zeros((sky.frames, *sky.shape), bool)
    hit[tuple(pixels)] = True
    return mask[hit], sky.cores(mask & ~ndimage.maximum_filter(hit, (1, 9, 9)), 20)


def share(truth, mask):
    """Of an artifact's flux."""
    return truth[mask].sum() / truth.sum()


def segment(x, y, start, end, fwhm):
    """A streak with a peak of 1."""
    (x0, y0), (dx, dy) = start, np.subtract(end, start)
    along = np.clip(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy), 0, 1)
    return 0.5 ** (4 * ((x - x0 - along * dx) ** 2 + (y - y0 - along * dy) ** 2) / fwhm**2)
