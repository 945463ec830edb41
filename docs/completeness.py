"""Measure maskmap beside maskmap --paper on simulated fields: print the table of masks.md, and draw its figure."""

import logging
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure

import swarpclip
from swarpclip.arrays import Array
from swarpclip.simulate import Scene

SEEDS = range(1, 6)
LEVELS = {
    "ghosts": (0.1, 0.15, 0.25, 0.5, 1, 2),
    "tracks": (0.1, 0.15, 0.2, 0.3, 0.7, 3),
    "cosmic_rays": (3, 4, 5, 7, 10, 20),
}
ROWS = [("ghosts", level) for level in (0.5, 0.25, 0.15, 0.1)]
ROWS += [("tracks", level) for level in (3, 0.7, 0.3, 0.2, 0.15, 0.1)] + [("cosmic_rays", 20)]
BRIGHT = 1000  # A star's flux, in sigma of a pixel.
APERTURE = 12


def _moments(name: str, scene: Scene) -> Array:
    """The summed flux of the bright stars at full depth, and their mean squared radius."""
    image, header = fits.getdata(name, header=True, memmap=False)
    x, y, flux = scene.stars(dict(header))
    inland = (np.minimum(x, y) > 150) & (x < image.shape[1] - 150) & (y < image.shape[0] - 150)
    use, (dy, dx) = inland & (flux > BRIGHT * scene.noise), np.mgrid[-APERTURE : APERTURE + 1, -APERTURE : APERTURE + 1]
    stamps = np.array([image[round(b) + dy, round(a) + dx] for a, b in zip(x[use], y[use], strict=True)], float)
    stamps = stamps * (np.hypot(dx, dy) <= APERTURE) / flux[use, None, None]
    return np.array([stamps.sum(), np.sqrt((stamps * (dx**2 + dy**2)).sum() / stamps.sum())])


def _cores(scene: Scene, masked: Array) -> list[bool]:
    """For each bright star on each frame, whether a pixel within 2 of its centre is masked."""
    found = []
    for frame, mask in enumerate(masked):
        x, y, flux = scene.stars(scene.header(frame))
        use = (flux > BRIGHT * scene.noise) & (np.minimum(x, y) > 3) & (x < mask.shape[1] - 4) & (y < mask.shape[0] - 4)
        places = np.rint([x[use], y[use]]).astype(int).T
        found += [mask[b - 2 : b + 3, a - 2 : a + 3].any() for a, b in places]
    return found


def measure(scene: Scene, seeds: range = SEEDS) -> dict[str, Array]:
    """Shares, pooled over the seeds, each as (--paper, default). Flux and size are the largest change in any seed."""
    sums, changes = np.zeros((2, 5)), np.zeros((2, 2))
    for seed in seeds:
        seeded = replace(scene, seed=seed)
        with tempfile.TemporaryDirectory() as folder:
            names, table, image = seeded.write(folder), os.path.join(folder, "clipped.tab"), f"{folder}/stack.fits"
            files = {"imageout_name": image, "weightout_name": f"{folder}/weight.fits", "write_xml": "N"}
            swarpclip.stack(names, clip_name=table, **files)
            truth = np.array([seeded.artifacts(frame) for frame in range(scene.frames)])
            for row, paper in enumerate((True, False)):
                frames = swarpclip.maskmap(table, paper=paper).frames
                masked = np.array([fits.getdata(frame.mask, memmap=False) == 0 for frame in frames])
                cores = _cores(seeded, masked)
                sums[row] += (
                    truth[masked].sum(dtype=float),
                    truth.sum(dtype=float),
                    masked.mean(),
                    sum(cores),
                    len(cores),
                )
                if scene.seeing_scatter:
                    moments = []
                    for suffix in ("", ".mask.fits"):
                        swarpclip.stack(names, combine_type="WEIGHTED", mask_suffix=suffix, **files)
                        moments.append(_moments(image, seeded))
                    changes[row] = np.maximum(changes[row], np.abs(moments[1] / moments[0] - 1))
    found = {"masked": sums[:, 0] / np.maximum(sums[:, 1], 1), "area": sums[:, 2] / len(seeds)}
    return found | {"cores": sums[:, 3] / sums[:, 4], "flux": changes[:, 0], "size": changes[:, 1]}


def draw(curves: dict[tuple[str, float], dict[str, Array]], path: Path) -> None:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    for axes, (kind, levels) in zip(figure.subplots(1, 3, sharey=True), LEVELS.items(), strict=True):
        shares = 100 * np.array([curves[kind, level]["masked"] for level in levels])
        axes.semilogx(levels, shares[:, 1], "o-", color="#0072B2", label="maskmap")
        axes.semilogx(levels, shares[:, 0], "s--", color="#D55E00", label="maskmap --paper")
        apart = np.append(np.divide(levels[1:], levels[:-1]) > 1.35, True) | (levels[0] > 1)
        axes.set_xticks(levels, [f"{level:g}" * bool(room) for level, room in zip(levels, apart, strict=True)])
        axes.minorticks_off()
        axes.set(title=kind.replace("_", " ").capitalize(), xlabel="Level (sigma of one frame)")
    figure.axes[0].set_ylabel("Flux masked (%)")
    figure.axes[2].legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=90, metadata={"Software": None})


def main() -> None:
    logging.getLogger("swarpclip").setLevel(logging.ERROR)
    curves = {(kind, level): measure(replace(Scene(), **{kind: level})) for kind in LEVELS for level in LEVELS[kind]}
    print("| Case | `--paper` | Default |\n|---|---|---|")
    for kind, level in ROWS:
        cells = (f"{a:.1%} in {b:.2%}" for a, b in zip(*map(curves[kind, level].get, ("masked", "area")), strict=True))
        print(f"| {kind.replace('_', ' ').capitalize()}, {level:g} |", " | ".join(cells), "|")
    clean, seeing = measure(Scene()), measure(Scene(seeing_scatter=0.1))
    for name, shares in (
        ("Area masked, no artifacts", clean["area"]),
        ("Varying seeing: bright-star cores masked", seeing["cores"]),
        ("Varying seeing: change of their flux", seeing["flux"]),
        ("Varying seeing: change of their size", seeing["size"]),
    ):
        print(f"| {name} |", " | ".join(f"{share:.3%}" for share in shares), "|")
    draw(curves, Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "figures" / "completeness.png")


if __name__ == "__main__":
    main()
