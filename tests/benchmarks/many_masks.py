"""Time maskmap on 2,000 small frames that all overlap, against 200 of them."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
from astropy.io import fits

from benchmarks.timing import in_turn, once
from support import BIN
from support.frames import draw_stars, star_grid, tan_header

SHAPE, FEW, MANY, HITS = (128, 128), 200, 2000, 3


def write_frames(folder):
    """Dithered and turned, with stars and a few hits each."""
    rng, stars = np.random.default_rng(0), star_grid(tan_header(SHAPE), SHAPE, spacing=40)
    names = [folder / f"f{index:04d}.fits" for index in range(MANY)]
    for name in names:
        header = tan_header(SHAPE, angle=rng.uniform(-10, 10), shift=rng.uniform(-12, 12, 2))
        image = draw_stars(header, SHAPE, stars, [2e3] * len(stars), 3.0) + rng.standard_normal(SHAPE)
        image[tuple(rng.integers(0, SHAPE, (HITS, 2)).T)] += 50
        fits.writeto(name, image.astype("f4"), header, overwrite=True)
    return names


def rows(folder, repeats):
    """The work and the result, as a row of the table of speeds."""
    folder = folder / "many-masks"
    folder.mkdir(exist_ok=True)
    names = write_frames(folder)
    for count in (FEW, MANY):
        once([[BIN / "swarp-clip", *names[:count], "-CLIP_NAME", f"{count}.tab"]], folder)
    work = {count: [[BIN / "maskmap", f"{count}.tab", "--output-dir", "masks", "--quiet"]] for count in (FEW, MANY)}
    once(work[FEW], folder)  # Compiles.
    few, many = in_turn(work, folder, repeats).values()
    yield (
        f"`maskmap` on {MANY:,} overlapping frames of {SHAPE[1]} x {SHAPE[0]}, against {FEW}",
        f"{many.seconds:.1f} s against {few.seconds:.1f} s; **{many.seconds / few.seconds:.1f}x**, and "
        f"{many.cpu / few.cpu:.1f}x in CPU time; {many.mebibytes:.0f} MiB",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for work, result in rows(Path(scratch), 1):
            print(f"| {work} | {result} |", flush=True)
