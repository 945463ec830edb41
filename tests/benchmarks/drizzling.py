"""Time DRIZZLE beside the drizzle package's square kernel, and compare their stacks."""

import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
from astropy.io import fits

from benchmarks.timing import in_turn, once
from support import BIN
from support.drizzled import drizzled, pixel_map
from support.frames import draw_stars, star_grid, tan_header

SHAPE, ANGLES = (2048, 2048), (0, 0.3, 12, 30, 47, 90)


def write_frames(folder):
    """Undersampled stars under a plain TAN projection, which is the quickest for the package's map of pixels."""
    rng, stars = np.random.default_rng(0), star_grid(tan_header(SHAPE), SHAPE, spacing=100)
    names = [folder / f"drizzle{index}.fits" for index in range(len(ANGLES))]
    for name, angle in zip(names, ANGLES, strict=True):
        header = tan_header(SHAPE, angle=angle, shift=rng.uniform(-20, 20, 2))
        image = draw_stars(header, SHAPE, stars, [1e5] * len(stars), 1.5) + rng.standard_normal(SHAPE)
        fits.writeto(name, image.astype("f4"), header, overwrite=True)
    return names


def peer(pixfrac, *names):
    """What a user of the package runs, onto our grid. It records the time that it spends outside `pixel_map`."""
    grid, start = fits.getheader("coadd.fits"), time.process_time()
    mapping = []

    def timed_map(*headers):
        begun = time.process_time()
        found = pixel_map(*headers)
        mapping.append(time.process_time() - begun)
        return found

    image, weight = drizzled(names, grid, float(pixfrac), mapper=timed_map)
    Path("peer.seconds").write_text(str(time.process_time() - start - sum(mapping)))
    fits.writeto("peer.fits", image, grid, overwrite=True)
    fits.writeto("peer.weight.fits", weight, grid, overwrite=True)


def rows(folder, repeats):
    """For each PIXFRAC, the work and the result, as rows of the table of speeds."""
    names = write_frames(folder)
    for name in names:
        fits.writeto(name.with_suffix(".weight.fits"), np.ones(SHAPE, "u1"), overwrite=True)
    options = ["-RESAMPLING_TYPE", "DRIZZLE", "-COMBINE_TYPE", "WEIGHTED", "-SUBTRACT_BACK", "N"]
    options += ["-WEIGHT_TYPE", "MAP_WEIGHT", "-RESCALE_WEIGHTS", "N"]
    for pixfrac in (1, 0.6):
        ours = [[BIN / "swarp-clip", *names, *options, "-PIXFRAC", pixfrac]]
        once(ours, folder)  # Compiles, and makes the grid.
        found = in_turn({"ours": ours, "peer": [[sys.executable, __file__, pixfrac, *names]]}, folder, repeats)
        us, them, kernel = found["ours"], found["peer"], float((folder / "peer.seconds").read_text())
        mine, theirs, weight = (fits.getdata(folder / f"{name}.fits") for name in ("coadd", "peer", "peer.weight"))
        apart = np.abs(mine - theirs)[weight > 1e-3].max() / theirs.max()
        yield (
            f"DRIZZLE, {len(names)} frames of {SHAPE[1]} x {SHAPE[0]}, PIXFRAC {pixfrac}",
            f"{us.seconds:.2f} s ({us.cpu:.2f} s of CPU); the drizzle package {them.seconds:.1f} s ({them.cpu:.1f} s, "
            f"{kernel:.1f} s without its imports and maps of pixels); **{them.seconds / us.seconds:.1f}x**; the stacks "
            f"differ by up to {apart:.4%} of a star's peak",
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        peer(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            for work, result in rows(Path(scratch), 1):
                print(f"| {work} | {result} |", flush=True)
