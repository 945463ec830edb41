"""Simulated exposures in the layouts of archives, and under real headers of HST and JWST."""

import warnings

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS

from support import real_data
from support.frames import tan_header, wcs_of

SHAPE, SIGMA, SKY = (48, 56), 2.0, 100.0
BAD, HARMLESS = (20, 30), (30, 12)  # Both pixels hold SPIKE more than the sky.
SPIKE = 1000.0
RUBIN_BITS = {"BAD": 0, "SAT": 1, "INTRP": 2, "CR": 3, "EDGE": 4, "DETECTED": 5, "DETECTED_NEGATIVE": 6, "NO_DATA": 8}


def planes(bad, harmless=0, dtype="i2", seed=0):
    image, flags = np.random.default_rng(seed).normal(SKY, SIGMA, SHAPE).astype("f4"), np.zeros(SHAPE, dtype)
    image[BAD] = image[HARMLESS] = SKY + SPIKE
    flags[BAD], flags[HARMLESS] = bad, harmless
    return image, np.full(SHAPE, SIGMA, "f4"), flags


def write_space(name, telescope="HST", bad=4096, harmless=64, dtype="i2", seed=0, **cards):
    image, errors, flags = planes(bad, harmless, dtype, seed)
    hdus = [fits.PrimaryHDU(header=fits.Header({"TELESCOP": telescope}))]
    hdus += [fits.ImageHDU(image, tan_header(SHAPE, **cards), "SCI"), fits.ImageHDU(errors, name="ERR")]
    fits.HDUList([*hdus, fits.ImageHDU(flags, name="DQ")]).writeto(name)
    return name


def write_rubin(name):
    image, errors, flags = planes(2**3 + 2**5, 2**5, "i4")
    named = fits.Header({f"HIERARCH MP_{bit}": number for bit, number in RUBIN_BITS.items()} | {"EXTTYPE": "MASK"})
    hdus = [
        fits.ImageHDU(image, tan_header(SHAPE, EXTTYPE="IMAGE")),
        fits.CompImageHDU(flags, named, compression_type="GZIP_2"),
        fits.ImageHDU(errors**2, fits.Header({"EXTTYPE": "VARIANCE"})),
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(name)
    return name


def write_banzai(name):
    image, errors, flags = planes(8, dtype="u1")
    catalogue = fits.BinTableHDU(np.zeros(2, [("X", "f4")]), name="CAT")
    hdus = [fits.PrimaryHDU(image, tan_header(SHAPE, EXTNAME="SCI")), catalogue]
    fits.HDUList([*hdus, fits.CompImageHDU(flags, name="BPM"), fits.ImageHDU(errors, name="ERR")]).writeto(name)
    return name


def write_ccddata(name, power=1):
    image, errors, flags = planes(1, dtype=bool)
    kind = {1: StdDevUncertainty, 2: VarianceUncertainty, -2: InverseVariance}[power]
    more = {"mask": flags, "uncertainty": kind(errors**power), "psf": np.ones((5, 5))}
    CCDData(image, unit="adu", wcs=wcs_of(tan_header(SHAPE)), **more).write(name)
    return name


def write_pipeline(name, version="V4.8.2", bad=5, harmless=0):
    image, errors, flags = planes(bad, harmless, "i4")
    primary = fits.PrimaryHDU(header=fits.Header({"PLVER": version, "INSTRUME": "DECam"}))
    for kind, data in {"ooi": image, "oow": errors**-2, "ood": flags}.items():
        fits.HDUList([primary, fits.ImageHDU(data, tan_header(SHAPE), "S4")]).writeto(name.replace("ooi", kind))
    return name


def pixel_area(wcs, x, y):
    """In square arcseconds."""
    here, right, up = (wcs.pixel_to_world(x + dx, y + dy) for dx, dy in ((0, 0), (1, 0), (0, 1)))
    (a, b), (c, d) = ([offset.arcsec for offset in here.spherical_offsets_to(other)] for other in (right, up))
    return np.abs(a * d - b * c)


def under_real_header(source, count, shape, *, whole, flux=3e5, sigma=1.6, spacing=44, spread=1):
    """Dithered frames r0.fits... of `shape` with stars and flagged hits; returns their names and the stars' positions.

    Values are a surface brightness, as flat-fielding leaves them: in the unit of BUNIT if that is one, so that `flux`
    is in BUNIT x arcsec2, else per pixel of IDCSCALE. If not `whole`, they are cut-outs with plain counts per pixel.
    """
    names, rng, positions, (rows, columns) = [], np.random.default_rng(1), None, np.indices(shape)
    for index in range(count):
        with fits.open(real_data("space-layouts") / source) as file, warnings.catch_warnings(action="ignore"):
            images = [hdu for hdu in file[1:] if hdu.is_image and not hdu.name.endswith("ARR")]
            for hdu in images:
                for key in ("BZERO", "BSCALE"):
                    hdu.header.remove(key, ignore_missing=True)
                hdu.data = np.zeros(shape, "i2") if hdu.name == "DQ" else np.ones(shape, "f4")
            chips, shift = [hdu for hdu in images if hdu.name == "SCI"], rng.uniform(-3, 3, 2)
            for chip in chips:
                scale = abs(np.linalg.det(WCS(chip.header, file).pixel_scale_matrix)) ** 0.5
                chip.header["CRVAL1"] += shift[0] * scale
                chip.header["CRVAL2"] += shift[1] * scale
                if whole and "SIZAXIS1" in chip.header:
                    chip.header.update(SIZAXIS1=shape[1], SIZAXIS2=shape[0])
            systems = [WCS(chip.header, file) for chip in chips]
            if positions is None:
                grid = np.mgrid[26 : shape[1] - 25 : spacing, 26 : shape[0] - 25 : spacing].reshape(2, -1)
                positions = [wcs.pixel_to_world(*(grid + rng.uniform(-1, 1, grid.shape))) for wcs in systems]
            for chip, wcs, stars in zip(chips, systems, positions, strict=True):
                x, y = wcs.all_world2pix(stars.ra.deg, stars.dec.deg, 0, tolerance=1e-6)
                nominal = chip.header.get("IDCSCALE", 1.0) ** 2
                sums = flux * nominal / pixel_area(wcs, x, y) if whole else np.full(len(x), flux)
                sums *= np.geomspace(1, spread, len(x))
                chip.data += rng.normal(20, 1, shape)
                for at_x, at_y, total in zip(x, y, sums, strict=True):
                    near = np.s_[int(at_y) - 12 : int(at_y) + 13, int(at_x) - 12 : int(at_x) + 13]
                    square = (columns[near] - at_x) ** 2 + (rows[near] - at_y) ** 2
                    chip.data[near] += total / (2 * np.pi * sigma**2) * np.exp(-square / (2 * sigma**2))
                hits = (y + 7 * np.sin(2.0 * index)).astype(int), (x + 7 * np.cos(2.0 * index)).astype(int)
                chip.data[hits] += flux
                file["DQ", chip.ver].data[hits] = 1 if "jwst" in source else 4096
            names.append(f"r{index}.fits")
            file.writeto(names[-1], overwrite=True, output_verify="ignore")
    ra, dec = (np.concatenate([getattr(stars, axis).deg for stars in positions]) for axis in ("ra", "dec"))
    return names, type(positions[0])(ra * units.deg, dec * units.deg)
