"""The frames that are timed: dithered, TPV-distorted, with weight maps, stars and cosmic rays."""

import shutil
from pathlib import Path

import numpy as np
from astropy.io import fits

from support.frames import SCALE, tan_header, wcs_of, write_field

CHIP = (4096, 2048)
PERIOD = 480  # Pixels.
SETS = {
    "plain": {},
    "repeating": {},
    "turned30": {"turn": 30.0},
    "turned90": {"turn": 90.0},
    "tiny": {"shape": (100, 100), "dither": 5.0, "hits": 1},
    "deep": {"count": 100},
    "wide": {"shape": (12953, 6476), "stars": 120},
}


def _compress(plain, folder):
    for source in sorted(plain.glob("f*.fits")):
        if ".mask" not in source.name:
            data, header = fits.getdata(source, header=True)
            packed = fits.CompImageHDU(data, header, compression_type="RICE_1", quantize_level=16, quantize_method=2)
            packed.writeto(folder / f"{source.name}.fz", overwrite=True)


def dataset(root: Path, name: str) -> list[Path]:
    """The images of a set, written on first use."""
    folder = root / name
    if not (folder / "complete").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        if name == "rice":
            _compress(dataset(root, "plain")[0].parent, folder)
        else:
            options = {"count": 10, "shape": CHIP, "rotation": 0.5, "dither": 60.0, "hits": 400, "stars": 80}
            write_field(folder, **(options | SETS[name]), sources=_repeating_stars() if name == "repeating" else None)
        (folder / "complete").touch()
    return sorted(path for path in folder.glob("f*.fits*") if ".weight" not in path.name and ".mask" not in path.name)


def weight_of(image: Path) -> Path:
    return image.with_name(image.name.replace(".fits", ".weight.fits"))


def _repeating_stars():
    """Positions and fluxes of stars as dense as those of the plain set, in a pattern that repeats every PERIOD."""
    rng, side = np.random.default_rng(0), PERIOD // 80
    jitter, fluxes = rng.uniform(-20, 20, (2, side, side)), np.exp(rng.uniform(*np.log([2e3, 2e5]), (side, side)))
    rows, columns = np.mgrid[-3 : CHIP[0] // 80 + 4, -3 : CHIP[1] // 80 + 4].reshape(2, -1)
    x, y = 80 * np.array([columns, rows]) + jitter[:, rows % side, columns % side]
    return wcs_of(tan_header(CHIP)).pixel_to_world(x, y), fluxes[rows % side, columns % side]


def survey(root: Path) -> list[Path]:
    """1,000 chips scattered over 10,000 x 10,000 pixels, whose stars agree.

    They are links to ten frames of a sky that repeats. Each has a .head that moves it by whole periods, and no frame
    lies twice in one place, so the noise of any two is independent.
    """
    folder, frames = root / "survey", dataset(root, "repeating")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    places = np.random.default_rng(0).permutation(np.mgrid[:10, -8:9, -6:7].reshape(3, -1).T)[:1000]
    chips, headers = [folder / f"chip{index:04d}.fits" for index in range(1000)], list(map(fits.getheader, frames))
    for chip, (frame, x, y) in zip(chips, places, strict=True):
        chip.symlink_to(frames[frame])
        weight_of(chip).symlink_to(weight_of(frames[frame]))
        terms = headers[frame]["PV*"]
        terms.update(PV1_0=terms["PV1_0"] + x * PERIOD * SCALE, PV2_0=terms["PV2_0"] + y * PERIOD * SCALE)
        chip.with_suffix(".head").write_text(terms.tostring("\n", padding=False) + "\n")
    return chips
