"""Time matchframes beside astroalign, and psfhomtest on 60 frames beside 6. All times are those of whole processes."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

from benchmarks.datasets import dataset
from benchmarks.matching import ASTROALIGN, flipped, fresh
from benchmarks.timing import in_turn, once
from support import BIN
from support.psfs import chip, gaussian, write_model
from support.unmatched import Starfield

FEW, MANY, SIDE = 6, 60, 700
# NOT SAFE is exit status 1, and no failure.
PSFHOMTEST = ["sh", "-c", '"$@"; test $? -le 1', "sh", BIN / "psfhomtest", "-q"]


def write_frames(folder):
    """Each has its own seeing, transparency and error of position, so that no two share any work."""
    sky = Starfield(size=SIDE, seed=1)
    return sky.write(sky.night(MANY, error=0.2), folder)


def write_models(folder):
    """Widths that scatter as those of `Starfield.night` do, and grow by 3% across the chip."""
    names = []
    for index, width in enumerate(3.5 * 10 ** np.random.default_rng(1).normal(0, 0.08, MANY)):
        plain, wider = (gaussian(fwhm, 51, 0.6) for fwhm in (width, 1.03 * width))
        names.append(write_model(folder / f"m{index:02d}.psf", chip([plain, wider - plain, 0 * plain], 0.6, degree=1)))
    return names


def growth(folder, repeats):
    for kind, names in ((f"frames of {SIDE} x {SIDE}", write_frames(folder)), ("PSFEx models", write_models(folder))):
        commands = {count: [[*PSFHOMTEST, *names[:count]]] for count in (FEW, MANY)}
        once(commands[FEW], folder)  # Compiles.
        few, many = in_turn(commands, folder, repeats).values()
        yield (
            f"`psfhomtest` on {MANY} {kind} against {FEW}",
            f"{many.seconds:.1f} s against {few.seconds:.2f} s; **{many.seconds / few.seconds:.1f} times** "
            f"({many.cpu / few.cpu:.1f} in CPU time)",
        )


def against_astroalign(folder, repeats, root):
    """astroalign finds a similarity from each frame to the first, and no fluxes. Neither reads weight maps."""
    sky = Starfield(size=SIDE, seed=1)
    sets = {
        "the usual job's frames": dataset(root, "plain"),
        f"10 frames of {SIDE} x {SIDE} without a WCS": sky.write(flipped(sky.night(10, None)), folder / "blind"),
    }
    for name, paths in sets.items():
        ours = [[BIN / "matchframes", "-q", "-o", "heads", *paths]]
        once(ours, fresh(folder / "matched"))
        contenders = {"ours": ours, "peer": [[sys.executable, "-c", ASTROALIGN, *paths]]}
        us, them = in_turn(contenders, folder / "matched", repeats).values()
        yield (
            f"`matchframes`, {name}",
            f"{us.seconds:.2f} s ({us.cpu:.2f} s of CPU); astroalign {them.seconds:.1f} s ({them.cpu:.1f} s), without "
            f"distortion or fluxes; **{them.seconds / us.seconds:.1f}x**",
        )


def rows(folder, repeats, root=None):
    """The work and the result, as rows of the table of speeds. The usual job's frames are kept under `root`."""
    own, repeats = fresh(folder / "many_stars"), min(repeats, 3)
    yield from against_astroalign(own, repeats, root or folder.parent)
    yield from growth(own, repeats)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for work, result in rows(Path(scratch), 1, Path(sys.argv[1] if sys.argv[1:] else scratch).resolve()):
            print(f"| {work} | {result} |", flush=True)
