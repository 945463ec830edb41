"""Measure the figures of docs/science.md: `python tests/benchmarks/science.py [errors] [psf] [kernels] [saao]`."""

import contextlib
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import swarpclip
from support import DATA, science
from support.frames import tan_header

QUIET = {"write_xml": False, "nthreads": 1, "clip_name": "NONE"}
RADII = (4, 10, 20)  # Frame pixels.


def scatter_over_errors(scale, rounds, side=560, inner=384, **keywords):
    """The real scatter over the stated error, for pixels and for each aperture; then over that of the noise image."""
    sums = np.zeros((3, 1 + len(RADII)))
    for seed in range(rounds):
        names = science.write_noise_frames(side, seed)
        result = swarpclip.stack(
            names, subtract_back=False, pixelscale_type="MANUAL", pixel_scale=science.PIXEL * scale, **QUIET,
            center_type="MANUAL", center=(150, 30), image_size=round(inner / scale), **keywords,
            rmsout_name="rms.fits", varout_name="var.fits", noiseout_name="noise.fits",
        )  # fmt: skip
        image, rms, variance, noise = (
            fits.getdata(name).astype(float) for name in (result.image, result.rms, result.variance, result.noise)
        )
        sums[:, 0] += [np.mean(image**2), variance.mean(), np.mean(noise**2)]
        for column, radius in enumerate(RADII, 1):
            real, stated, drawn = (science.aperture_sums(each, radius / scale) for each in (image, rms**2, noise))
            sums[:, column] += [np.mean(real**2), stated.mean(), np.mean(drawn**2)]
    return np.sqrt(sums[0] / sums[1:])


def errors():
    print(f"real scatter over stated error, then over that of the noise image: pixels, and apertures of {RADII}")
    cases = [(scale, 40, {}) for scale in (0.5, 1, 2)]
    cases += [(1, 8, {"resampling_type": kernel}) for kernel in ("NEAREST", "BILINEAR", "KAISER4", "DRIZZLE")]
    for scale, rounds, keywords in [*cases, (0.5, 8, {"resampling_type": "DRIZZLE", "pixfrac": 0.6})]:
        print(f"scale {scale}, {rounds} stacks {keywords}:", *scatter_over_errors(scale, rounds, **keywords).round(3))


def report(label, found):
    mean, rms = found.mean(axis=0), found.std(axis=0)
    print(f"  {label:<34}{len(found):4} stars: size {mean[0]:+.3%} (rms {rms[0]:.3%}), e {mean[1]:+.5f} {mean[2]:+.5f}")


def psf_errors(seed, suffix):
    """Stars of little noise test true models. Fits get stars whose peaks are 15 to 1,500 times the sky noise."""
    noisy = {} if suffix else {"noise": 10, "gain": 1.0, "flux": (3e3, 3e5)}
    names, stars = science.write_star_frames(600, 8, seed, **noisy)
    result = swarpclip.stack(
        names, combine_type="WEIGHTED", psfout_name="coadd.psf", psf_suffix=suffix, countout_name="count.fits",
        back_type="MANUAL", back_default=100, **QUIET,
    )  # fmt: skip
    stamps = [star for star in science.star_stamps(result.image, stars, 25) if star[2].sum() > 5e4]
    count = fits.getdata(result.count)
    near = [count[round(y) - 9 : round(y) + 8, round(x) - 9 : round(x) + 8] for x, y, _ in stamps]
    deep, edge = np.array([(part.min() == len(names), np.ptp(part) > 0) for part in near]).T
    fitted = science.shape_errors(stamps, science.galsim_stamps(result.psf))
    exact = science.shape_errors(stamps, swarpclip.read_stack_psf(result.psf).at)
    return {
        "exact": exact,
        "exact, by an edge": exact[edge],
        "polynomial, at full depth": fitted[deep],
        "polynomial": fitted,
    }


def psf():
    for source, suffix in (("true models", ".psf"), ("the frames' stars", "")):
        print(f"the PSF from {source}, less the bright stars of three stacks")
        runs = [psf_errors(seed, suffix) for seed in range(3)]
        for label in runs[0]:
            report(label, np.concatenate([run[label] for run in runs]))


def kernels():
    print("change in the size of a Moffat star, as mean and rms over phases; the variance of noise")
    rng, shape = np.random.default_rng(0), (64, 64)
    for kernel in ("LANCZOS3", "LANCZOS4", "KAISER4"):
        line = f"{kernel:<9}"
        for fwhm in (2.5, 3, 4):
            star, changes = galsim.Moffat(3.5, fwhm=fwhm), []
            for shift, own in rng.uniform(-0.5, 0.5, (24, 2, 2)):
                frame = star.drawImage(nx=64, ny=64, scale=1.0, offset=own + shift).array
                fits.writeto("star.fits", frame, tan_header(shape, shift=shift), overwrite=True)
                swarpclip.stack(
                    "star.fits", resampling_type=kernel, subtract_back=False, center_type="MANUAL", center=(150, 30),
                    image_size=40, varout_name="var.fits", **QUIET,
                )  # fmt: skip
                truth = star.drawImage(nx=40, ny=40, scale=1.0, offset=own).array
                kept = np.mean(fits.getdata("var.fits") * fits.getdata("coadd.weight.fits"))
                changes.append((science.shape_of(fits.getdata("coadd.fits"))[0] / science.shape_of(truth)[0] - 1, kept))
            line += f"  FWHM {fwhm}: {np.mean(changes, axis=0)[0]:+.2%} +- {np.std(changes, axis=0)[0]:.2%}"
        print(f"{line}  noise {np.mean(changes, axis=0)[1]:.2f}")


def saao():
    """The stack's 20 brightest unsaturated stars against our PSFs, and against PSFEx's fit to the stack itself."""
    names = sorted((DATA / "saao-bulge-seeing").glob("*.fits"))
    columns = "XWIN_IMAGE YWIN_IMAGE X_IMAGE Y_IMAGE FLUX_APER(1) FLUXERR_APER(1) FLUX_RADIUS FLAGS ELONGATION SNR_WIN"
    Path("default.param").write_text("\n".join([*columns.split(), "VIGNET(35,35)"]))
    for label, suffix in (("models", ".psf"), ("stars", "")):
        keywords = {"psfout_name": f"{label}.psf", "psf_suffix": suffix, "flagout_name": "flags.fits"}
        swarpclip.stack(names, combine_type="WEIGHTED", satlev_default=55000, **keywords, **QUIET)
    extract = "source-extractor coadd.fits -FILTER N -CATALOG_TYPE FITS_LDAC -CATALOG_NAME psfex.cat -PHOT_APERTURES 20"
    subprocess.run(
        f"{extract} -WEIGHT_TYPE MAP_WEIGHT -WEIGHT_IMAGE coadd.weight.fits".split(), check=True, capture_output=True
    )
    subprocess.run(
        ["psfex", "psfex.cat", "-CHECKIMAGE_TYPE", "NONE", "-CHECKPLOT_TYPE", "NONE"], check=True, capture_output=True
    )
    found, image, flags = fits.getdata("psfex.cat", 2), fits.getdata("coadd.fits"), fits.getdata("flags.fits")
    x, y, flux, stamps = found["XWIN_IMAGE"], found["YWIN_IMAGE"], found["FLUX_APER"].ravel(), []
    for index in np.argsort(-flux):
        column, row = int(x[index] - 0.5), int(y[index] - 0.5)
        here = np.s_[max(row - 10, 0) : row + 11, max(column - 10, 0) : column + 11]
        if len(stamps) < 20 and image[here].shape == (21, 21) and not (flags[here] & 7).any():
            with contextlib.suppress(galsim.GalSimHSMError):
                science.shape_of(image[here])
                stamps.append((float(x[index]), float(y[index]), image[here]))
    models = {
        f"exact, from the frames' {label}": swarpclip.read_stack_psf(f"{label}.psf") for label in ("models", "stars")
    }
    models |= {f"polynomial, from their {label}": swarpclip.read_psfex(f"{label}.psf") for label in ("models", "stars")}
    for label, model in (models | {"PSFEx on the stack": swarpclip.read_psfex("psfex.psf")}).items():
        found = science.shape_errors(stamps, model.at)
        median = np.median(found, axis=0)
        scatter = 1.4826 * np.median(np.abs(found - median), axis=0)
        print(f"  {label:<34}size, e1, e2: median {median.round(4)}, scatter {scatter.round(4)}")


if __name__ == "__main__":
    logging.getLogger("swarpclip").setLevel("ERROR")
    for part in sys.argv[1:] or ["errors", "psf", "kernels", "saao"]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            {"errors": errors, "psf": psf, "kernels": kernels, "saao": saao}[part]()
