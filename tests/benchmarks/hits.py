"""Print the tables on hits in docs/masks.md: python tests/benchmarks/hits.py

One is for simulated hits on stars. In the other, maskmap and stcal's outlier detection search lowell-asteroids.
Both write masks, with which swarp-clip takes the weighted mean. stcal gets the median stack, blotted back by drizzle,
and the thresholds of the JWST pipeline. Other folders of masks for these frames may be given as arguments.
"""

import contextlib
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import sep
from astropy.io import fits
from astropy.wcs import WCS
from drizzle.resample import blot_image
from scipy import ndimage
from stcal.outlier_detection.utils import flag_resampled_crs

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import swarpclip
from support import DATA
from support.skies import Sky, masked_on_stars

RIM = 100  # Pixels, within which the frames' edges are uneven.
NSIGMA = 5  # Of the stack.
APERTURE = 8


def stack(names, **keywords):
    swarpclip.stack(names, WRITE_XML="N", **keywords)
    return [fits.getdata(name, memmap=False).astype(float) for name in ("coadd.fits", "coadd.weight.fits")]


def stcal_masks(names, median, grid, folder):
    folder.mkdir()
    for name in names:
        image, header = fits.getdata(name, header=True)
        header.update(
            {key: float(header[key]) for key in header if key.startswith(("CRVAL", "CRPIX", "CD1", "CD2", "PV"))}
        )
        header.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV")  # As SCAMP means them.
        image, (y, x) = np.ascontiguousarray(image, "f4"), np.indices(image.shape)
        places = np.stack(WCS(grid).wcs_world2pix(*WCS(header).all_pix2world(x, y, 0), 0), axis=-1)
        sky, blotted = sep.Background(image, bw=128, bh=128), blot_image(median.astype("f4"), places)
        noise = np.sqrt(sky.globalrms**2 + np.maximum(blotted, 0) * sky.globalrms**2 / sky.globalback)
        flagged = flag_resampled_crs(image - sky.back(), noise, blotted, 5.0, 4.0, 1.2, 0.7, 0.0)
        mask = fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU((~flagged).astype("u1"))])
        mask.writeto(folder / name.name.replace(".fits.fz", ".mask.fits"))


def count_hits(image, weight, median, blank):
    """Groups of pixels on blank sky that stand above the median stack, and above the pixels around them."""
    excess = image - median
    excess -= ndimage.median_filter(excess, 7)
    return ndimage.label((excess * np.sqrt(weight) > NSIGMA) & blank, np.ones((3, 3)))[1]


def bright_stars(median, inside, noise):
    """The rows and columns of the 100 brightest peaks that are far from the bleeding stars and their ghosts."""
    peaks = (median == ndimage.maximum_filter(median, 15)) & inside
    bleeding = ndimage.binary_erosion(median > 0.3 * median.max(), np.ones((15, 1)))
    peaks &= (ndimage.distance_transform_edt(~bleeding) > RIM) & (median > 10 * noise)
    return np.nonzero(peaks & (median >= np.sort(median[peaks])[-100]))


def on_stars():
    print("| FWHM | Hits masked | Clean cores masked |\n|---|---|---|")
    for fwhm in (1.5, 2.2, 3.5):
        skies = (Sky(frames=9, fwhm=fwhm, scatter=0.08, peaks=(5, 5000), seed=seed) for seed in range(1, 6))
        hits, cores = map(np.concatenate, zip(*map(masked_on_stars, skies), strict=True))
        print(f"| {fwhm} | {hits.mean():.0%} of {hits.size} | {cores.sum()} of {cores.size:,} |")


def beside_stcal(names, others):
    stack(names)
    swarpclip.maskmap("clipped.tab", output_dir="maskmap")
    (mean, full), (median, _) = (stack(names, COMBINE_TYPE=kind) for kind in ("WEIGHTED", "MEDIAN"))
    stcal_masks(names, median, fits.getheader("coadd.fits"), Path("stcal"))
    inside, noise = ndimage.minimum_filter(full > 0, 2 * RIM + 1), full.max() ** -0.5
    blank = inside & (ndimage.maximum_filter(ndimage.uniform_filter(median, 3), 7) < 3 * noise)
    (y, x), (dy, dx) = bright_stars(median, inside, noise), np.mgrid[-APERTURE : APERTURE + 1, -APERTURE : APERTURE + 1]
    apertures = tuple(at[:, None] + step[np.hypot(dx, dy) <= APERTURE] for at, step in ((y, dy), (x, dx)))
    print("| Masks | Hits on blank sky | Interior weight lost | Bright stars changed by 1% |\n|---|---|---|---|")
    print(f"| none | {count_hits(mean, full, median, blank):,} | | |")
    for masks in (Path("maskmap"), Path("stcal"), *others):
        image, weight = stack(names, COMBINE_TYPE="WEIGHTED", MASK_SUFFIX=".mask.fits", MASK_DIR=str(masks))
        changes = image[apertures].sum(axis=1) / mean[apertures].sum(axis=1) - 1
        hits, lost = count_hits(image, weight, median, blank), 1 - weight[inside].sum() / full[inside].sum()
        print(f"| {masks.name} | {hits} | {lost:.1%} | {np.count_nonzero(np.abs(changes) > 0.01)} |")


def main():
    names, others = sorted((DATA / "lowell-asteroids").glob("*.fz")), [Path(each).resolve() for each in sys.argv[1:]]
    logging.getLogger("swarpclip").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        on_stars()
        if names:
            beside_stcal(names, others)
        else:
            print("lowell-asteroids is absent; point SWARPCLIP_DATA at the real frames to compare with stcal")


if __name__ == "__main__":
    main()
