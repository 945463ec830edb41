"""matchframes beside astroalign and SCAMP: python tests/benchmarks/matching.py FOLDER [accuracy|size|growth]...

Prints the simulated figures of docs/matchframes.md, and the growth with frames. Times are whole processes' CPU seconds.
"""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
from astropy.io import fits
from astropy.table import Table

from benchmarks.timing import once
from support import BIN
from support.unmatched import Starfield, read_head

ASTROALIGN = """
import sys, astroalign
from astropy.io import fits
first = fits.getdata(sys.argv[1]).astype("f4")
for name in sys.argv[1:]:
    try:
        (a, b, x), (c, d, y), _ = astroalign.find_transform(fits.getdata(name).astype("f4"), first)[0].params
    except (astroalign.MaxIterError, ValueError):
        continue
    cards = dict(CTYPE1="PIXEL", CTYPE2="PIXEL", CRPIX1=1, CRPIX2=1, CRVAL1=x, CRVAL2=y)
    cards.update(CD1_1=a, CD1_2=b, CD2_1=c, CD2_2=d)
    fits.Header(cards).totextfile(name.rpartition("/")[2].replace(".fits", ".aa"), overwrite=True)
"""
COLUMNS = """XWIN_IMAGE YWIN_IMAGE ERRAWIN_IMAGE ERRBWIN_IMAGE ERRTHETAWIN_IMAGE FLUX_AUTO FLUXERR_AUTO FLAGS
FLUX_RADIUS ELONGATION"""


def matchframes(paths):
    return [[BIN / "matchframes", "-q", "-o", "ours", *paths]]


def write_reference(sky, path):
    """The true stars with errors of 0.3 pixels, in SCAMP's format."""
    error, ones = 0.3 * sky.scale, np.ones(len(sky.ra))
    x, y = np.array([sky.ra, sky.dec]) + sky.rng.normal(0, error, (2, len(ones)))
    stars = Table({"X_WORLD": x, "Y_WORLD": y, "ERRA_WORLD": error * ones, "ERRB_WORLD": error * ones})
    stars.update({"MAG": 25 - 2.5 * np.log10(sky.fluxes), "MAGERR": 0.05 * ones, "OBSDATE": 2000 * ones})
    cards = fits.Column("Field Header Card", "80A", array=["END"])
    tables = fits.BinTableHDU.from_columns([cards], name="LDAC_IMHEAD"), fits.BinTableHDU(stars, name="LDAC_OBJECTS")
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)


def scamp(paths, folder, sky):
    """Source Extractor, then SCAMP. It needs a reference, which is a file here so that it asks no server."""
    (folder / "columns").write_text("\n".join(COLUMNS.split()))
    write_reference(sky, folder / "reference.cat")
    extract = "-PARAMETERS_NAME columns -CATALOG_TYPE FITS_LDAC -FILTER N -DETECT_THRESH 3 -SATUR_LEVEL 1e9 -GAIN 4"
    solve = (
        "-ASTREF_CATALOG FILE -ASTREFCAT_NAME reference.cat -DISTORT_DEGREES 1 -STABILITY_TYPE EXPOSURE "
        "-POSITION_MAXERR 0.3 -POSANGLE_MAXERR 1 -PIXSCALE_MAXERR 1.02 -MATCH_RESOL 1 "
        "-CHECKPLOT_DEV NULL -WRITE_XML N -HEADER_SUFFIX .scamp -NTHREADS 1"
    )
    catalogues = [f"{path.stem}.cat" for path in paths]
    steps = [
        ["source-extractor", p, "-CATALOG_NAME", c, *extract.split()] for p, c in zip(paths, catalogues, strict=True)
    ]
    return [*steps, ["timeout", "120", "scamp", *catalogues, *solve.split()]]


def scamp_head(name):
    """Its linear PV terms are TPV's, which astropy must be told."""
    header = fits.Header.fromstring(name.read_text().encode("ascii", "ignore").decode(), "\n")
    if "PV1_1" in header:
        header.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV")
    return header


def flipped(shots):
    return [replace(s, angle=s.angle + 180 * (k % 2), mirrored=k % 5 == 4) for k, s in enumerate(shots)]


def fresh(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def accuracy(root):
    print("set, program: frames solved; position, px, median and worst; flux scale, %, rms and worst; seconds")
    sets = {"rough WCS": lambda sky: sky.night(10), "no WCS": lambda sky: flipped(sky.night(10, None))}
    for name, shots in (sets | {"4x4 mosaic": lambda sky: sky.mosaic(4)}).items():
        folder, sky = fresh(root / "accuracy"), Starfield(size=700, span=3.5 if "mosaic" in name else 1.5, seed=1)
        paths = sky.write(shots(sky), folder / "frames")
        programs = {
            "matchframes": (matchframes(paths), "ours/{}.head", read_head),
            "astroalign": ([[sys.executable, "-c", ASTROALIGN, *paths]], "{}.aa", fits.Header.fromtextfile),
        }
        if name != "no WCS" and shutil.which("scamp"):
            programs["SCAMP"] = scamp(paths, folder, sky), "{}.scamp", scamp_head
        for program, (commands, pattern, read) in programs.items():
            seconds = once(commands, folder).cpu
            solved = [path for path in paths if (folder / pattern.format(path.stem)).exists()]
            heads = [read(folder / pattern.format(path.stem)) for path in solved]
            misses = sky.misplacement(solved, heads)
            errors = 100 * sky.flux_errors(solved, heads) if "FLXSCALE" in heads[0] else np.array([np.nan])
            figures = f"{np.median(misses):.4f} {misses.max():.4f}; {errors.std():.2f} {np.abs(errors).max():.2f}"
            print(f"{name}, {program}: {len(solved)}/{len(paths)}; {figures}; {seconds:.1f}")


def size(root):
    folder, sky = fresh(root / "size"), Starfield(size=700, seed=1)
    paths = sky.write(flipped(sky.night(10, None)), folder)
    sky.true_heads(paths)
    stack = [BIN / "swarp-clip", *paths, "-COMBINE_TYPE", "FILTERED"]
    true = [*stack, "-HEADER_SUFFIX", ".true", "-IMAGEOUT_NAME", "true.fits"]
    for command in ([BIN / "matchframes", *paths], stack, true):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    ours = sky.in_stack(folder / "coadd.fits", paths[0])[1]
    truth = sky.in_stack(folder / "true.fits", paths[0], sky.header(sky.shots[paths[0]], true=True))[1]
    print(f"no WCS: the stack's stars are {ours / truth:.4f} times their size under the true calibration")


def growth(root):
    for count, side in ((30, 0), (300, 0), (36, 6), (289, 17)):
        folder, sky = fresh(root / "growth"), Starfield(span=0.75 * side + 1.5)
        cost = once(matchframes(sky.write(sky.mosaic(side) if side else sky.night(count), folder)), folder)
        print(f"{count} frames{' in a mosaic' * bool(side)}: {cost.cpu:.1f} s, {cost.mebibytes:.0f} MiB")


if __name__ == "__main__":
    for part in sys.argv[2:] or ("accuracy", "size", "growth"):
        globals()[part](Path(sys.argv[1]).resolve())
