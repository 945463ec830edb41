"""Print the figures of docs/accuracy.md: python tests/benchmarks/accuracy.py"""

import contextlib
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.frames import SCALE, measure_stars, wcs_of, write_field
from support.swarp import assert_same_grid, ours, swarp

SHAPE = (1000, 1100)
WEIGHTS = "-WEIGHT_TYPE MAP_WEIGHT"


def compare(names, kind):
    figures = []
    for sky in "NY":
        options = f"{WEIGHTS} -COMBINE_TYPE {kind} -SUBTRACT_BACK {sky}"
        mine, theirs = ours(names, options), swarp(names, options)
        assert_same_grid(mine.header, theirs.header)
        both = (mine.weight > 0) & (theirs.weight > 0)
        difference, sigma = np.abs(mine.image - theirs.image)[both], theirs.weight[both] ** -0.5
        close = np.mean(difference <= 0.02 * sigma + 1e-3 * np.abs(theirs.image[both]))
        figures.append(f"{close:.3%}" if sky == "N" else f"{np.sqrt(np.mean((difference / sigma) ** 2)):.3f}")
    weights = np.percentile(np.abs(mine.weight[both] / theirs.weight[both] - 1), 99.9)
    print(f"| {kind} | {' | '.join(figures)} | {weights:.2%} |")


def rejected(names):
    ours(names, WEIGHTS, "-COMBINE_TYPE WEIGHTED -COUNTOUT_NAME depth.fits")
    depth = fits.getdata("depth.fits")
    for program in (ours, swarp):
        program(names, WEIGHTS, "-COMBINE_TYPE CLIPPED -CLIP_WRITELOG Y")
    mine, theirs = (np.loadtxt(name)[:, :3].astype(int).tolist() for name in ("clipped.log", "swarp.log"))
    mine, theirs = set(map(tuple, mine)), {(f, x - int(depth[y - 1, x - 2] == 2), y) for f, x, y in theirs}
    print(f"Rejected by both: {len(mine & theirs) / len(mine | theirs):.2%} of {len(mine | theirs):,}")


def windowed_misses(name, positions, sigma=4 / 2.3548):
    """Distances of Gaussian-windowed centroids, such as Source Extractor's XWIN, from the true positions."""
    image, header = fits.getdata(name, header=True)
    for true in np.transpose(wcs_of(header).world_to_pixel(positions)):
        place, grid = true.copy(), np.mgrid[-10:11, -10:11][::-1] + true.round().astype(int)[:, None, None]
        for _ in range(8):
            offsets = grid - place[:, None, None]
            weighted = image[grid[1], grid[0]] * np.exp(-(offsets**2).sum(axis=0) / (2 * sigma**2))
            place += 2 * (weighted * offsets).sum(axis=(1, 2)) / weighted.sum()
        yield np.hypot(*(place - true))


def truth(count, rotation):
    field = write_field(Path("true"), count, SHAPE, hits=0, flux=(1e7, 1e7), rotation=rotation, stars=60)
    inner = field.positions[field.positions.separation(SkyCoord(150, 30, unit="deg")).deg < 460 * SCALE]
    print(f"{len(inner)} stars")
    for program, name in ((ours, "coadd.fits"), (swarp, "swarp.fits")):
        program(field.names, WEIGHTS, "-FSCALASTRO_TYPE VARIABLE -COMBINE_TYPE CLIPPED")
        fluxes, misses = measure_stars(name, inner)
        spreads = [f"{np.median(m):.4f}, {max(m):.4f}" for m in (list(windowed_misses(name, inner)), misses)]
        print(f"| {count} | {rotation} | {name} | {np.abs(fluxes / 1e7 - 1).max():.2%} | {' | '.join(spreads)} |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        frames = write_field(Path(), 9, SHAPE, hits=1000).names
        for combination in ("CLIPPED", "WEIGHTED", "MEDIAN"):
            compare(frames, combination)
        rejected(frames)
        for depth_and_rotation in ((9, 12), (9, 0), (1, 12), (1, 0)):
            truth(*depth_and_rotation)
