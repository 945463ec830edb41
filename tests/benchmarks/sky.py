"""Print the figures of docs/sky.md: python tests/benchmarks/sky.py [galaxy] [mosaic] [chips]"""

import contextlib
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from timing import once

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import swarpclip
from support import BIN
from support.frames import wcs_of
from support.nebulae import SIGMA, disc, dithers, drift, largest_seam, light_on, nebula, tiles, write_frames


def stacked(names, **keywords):
    swarpclip.stack(names, empty_value="NAN", **keywords)
    return fits.getdata("coadd.fits", header=True, memmap=False)


def galaxy():
    print("Flux kept by a disc in 5 frames of 800 pixels; least and most of 3 simulations")
    for radius, bend in ((70, 0), (70, 1), (120, 0)):
        kept = {"AUTO": [], "MATCH": []}
        for seed in range(3):
            names = write_frames(
                ".", disc(radius), dithers(5, 30, seed), 800, seed=seed, bend=bend, rotation=5, stars=0
            )
            for kind, shares in kept.items():
                image, header = stacked(names, back_type=kind, combine_type="FILTERED")
                true = light_on(disc(radius), header, image.shape)
                inside = true > true.max() / 40
                shares.append(image[inside].sum() / true[inside].sum())
        print(f"  radius {radius}, bend {bend}:", *(f"{k} {min(v):.3f}-{max(v):.3f}" for k, v in kept.items()))


def reprojected(names, header, *, match):
    from reproject import reproject_interp
    from reproject.mosaicking import reproject_and_coadd

    frames = [fits.getdata(name, header=True) for name in names]
    image, covered = reproject_and_coadd(
        [(pixels * own["FLXSCALE"], wcs_of(own)) for pixels, own in frames], wcs_of(header),
        (header["NAXIS2"], header["NAXIS1"]), reproject_function=reproject_interp, match_background=match,
    )  # fmt: skip
    return np.where(covered > 0, image, np.nan)


def mosaic():
    """Each program's mosaic, less its own of the same stars, nebula and noise under one sky."""
    print("3 x 3 frames of 400 pixels over a nebula: the largest seam and the rms about a plane, in sigma")
    for overlap, slope, bend in ((0.15, 0, 0), (0.15, 3, 0), (0.05, 3, 0), (0.15, 3, 0.5)):
        scene, plain = (nebula(1200), tiles(3, 400, overlap), 400), {"combine_type": "AVERAGE", "subtract_back": "N"}
        even = write_frames("even", *scene, level=0, slope=0, seeing=0.08)
        names = write_frames("uneven", *scene, slope=slope, bend=bend, seeing=0.08)
        ideal, header = stacked(even, **plain)
        residuals = {
            "MATCH": stacked(names, back_type="MATCH", **plain)[0] - ideal,
            "reproject": reprojected(names, header, match=True) - reprojected(even, header, match=False),
        }
        figures = (f"{k} {largest_seam(r) / SIGMA:.3f} {drift(r) / SIGMA:.3f}" for k, r in residuals.items())
        print(f"  overlap {overlap}, slope {slope}, bend {bend}:", *figures)


def chips():
    print("Mosaics four deep, on one thread: CPU seconds and MiB")
    for across, side, mesh in ((1, 2048, 128), (5, 256, 32), (16, 256, 32)):
        centres = tiles(across, side, 0.1).repeat(4) + dithers(4 * across**2, 40)
        names, figures = write_frames(f"{across}", disc(), centres, side, bend=0.2, stars=0), []
        for kind in ("AUTO", "MATCH"):
            used = once([[BIN / "swarp-clip", *names, "-BACK_TYPE", kind, "-BACK_SIZE", mesh, "-NTHREADS", 1]], ".")
            figures.append(f"{kind} {used.cpu:.1f} {used.mebibytes:.0f}")
        print(f"  {len(names)} chips of {side} pixels:", *figures)


if __name__ == "__main__":
    logging.getLogger("swarpclip").setLevel(logging.ERROR)
    for part in (galaxy, mosaic, chips):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                part()
