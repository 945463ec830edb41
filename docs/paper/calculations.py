"""The paper's experiments, run on the package's own code. The tests call these with smaller sizes."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from swarpclip import clip, stack
from swarpclip.jobs.mask.run import maskmap
from swarpclip.masking.thresholds import BoxFilter
from swarpclip.psf.scenes import Recording, TrialStar, View, scenes_at
from swarpclip.psf.verdict import curves
from swarpclip.simulate import Scene

# Artifacts this near a frame's edge may lie outside the other frames; the paper's frames overlap fully.
MARGIN = 50


def outlier_shares(level: float, thresholds: Sequence[float], pixels: int, frames: int = 9) -> np.ndarray:
    """The shares of high and of low outliers, at A = 0, in the one frame that is raised by `level` sigma."""
    values = np.random.default_rng(1).standard_normal((frames, pixels // 1000, 1000), np.float32)
    values[0] += level
    found = clip(values, 1.0, ampfrac=0).significance[0]
    return np.array([[np.mean(sign * found > nsigma) for nsigma in thresholds] for sign in (1, -1)])


def excess_variance(frames: int, thresholds: Sequence[float], pixels: int) -> tuple[list[float], float]:
    """The paper's m of clipped stacks at A = 0.3, and that of the median stack."""
    values = np.random.default_rng(frames).standard_normal((frames, pixels // 1000, 1000), np.float32)
    of_mean = values.mean(axis=0, dtype=float).var()
    excess = []
    for nsigma in thresholds:
        result = clip(values, 1.0, nsigma=nsigma, ampfrac=0.3)
        excess.append(result.image[result.weight > 0].var() / of_mean - 1)
    return excess, result.median.var() / of_mean - 1


def star_scenes(seed: int, scatter: float) -> list[TrialStar]:
    """A star of 10^4 sigma in nine frames, whose Gaussian PSFs have this scatter of log10 FWHM about 4 pixels."""
    step = 0.5
    squares = (np.arange(-32, 33) * step) ** 2
    widths = 4 * 10 ** np.random.default_rng(seed).normal(0, scatter, 9)
    images = [0.5 ** (4 * (squares + squares[:, None]) / width**2) for width in widths]
    return scenes_at([[View.of(Recording(frame), image, step) for frame, image in enumerate(images)]], 1e4)


def star_outliers(scatter: float, ampfracs: Sequence[float], thresholds: Sequence[float], draws: int) -> np.ndarray:
    """psfhomtest's curve for each random set of PSFs, as [draw, A, threshold]."""
    return np.array([curves(star_scenes(seed, scatter), ampfracs, thresholds) for seed in range(draws)])


def completeness(
    kind: str, level: float, schemes: Sequence[tuple[str, BoxFilter]], *, side: int = 1000, seeds: int = 1
) -> list[float]:
    """The share of the artifacts' flux that each scheme masks, in nine frames without stars.

    A scheme is a kernel and a filter. The true sky is subtracted, unless the kernel's name ends in "+mesh".
    """
    masked, total = np.zeros(len(schemes)), 0.0
    for seed in range(1, seeds + 1):
        field = Scene(shape=(side, side), seed=seed, star_density=0, cosmic_ray_density=20 / side**2, **{kind: level})
        inner = np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        truth = np.array([field.artifacts(frame) for frame in range(field.frames)], float)[inner]
        total += truth.sum()
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            frames = field.write(folder)
            for index, (kernel, rule) in enumerate(schemes):
                table = folder / f"{kernel}.tab"
                if not table.exists():
                    _stack(frames, table, kernel, field.sky)
                made = maskmap(table, paper=True, boxes=[rule.box], nsigma=[rule.nsigma], counts=[rule.count])
                keep = np.array([fits.getdata(frame.mask, memmap=False) for frame in made.frames])[inner]
                masked[index] += truth[keep == 0].sum()
    return (masked / total).tolist()


def _stack(frames: list[str], table: Path, kernel: str, sky: float) -> None:
    stack(
        frames,
        resampling_type=kernel.removesuffix("+mesh"),
        back_type="AUTO" if kernel.endswith("+mesh") else "MANUAL",
        back_default=0 if kernel.endswith("+mesh") else sky,
        clip_name=table,
        imageout_name=table.with_name("coadd.fits"),
        weightout_name=table.with_name("coadd.weight.fits"),
        write_xml=False,
    )
