"""The frames that are timed: dithered, TPV-distorted, with weight maps, stars and cosmic rays."""

import shutil
from pathlib import Path

import numpy as np
from astropy.io import fits

from support.frames import SCALE, write_field

CHIP = (4096, 2048)
SETS = {
    "plain": {},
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
            write_field(folder, **(options | SETS[name]))
        (folder / "complete").touch()
    return sorted(path for path in folder.glob("f*.fits*") if ".weight" not in path.name and ".mask" not in path.name)


def weight_of(image: Path) -> Path:
    return image.with_name(image.name.replace(".fits", ".weight.fits"))


def survey(root: Path) -> list[Path]:
    """1,000 chips scattered over 10,000 x 10,000 pixels: links to the ten plain frames, each with its own .head."""
    folder, frames, rng = root / "survey", dataset(root, "plain"), np.random.default_rng(0)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    chips = [folder / f"chip{index:04d}.fits" for index in range(1000)]
    for index, chip in enumerate(chips):
        chip.symlink_to(frames[index % 10])
        weight_of(chip).symlink_to(weight_of(frames[index % 10]))
        x, y = rng.uniform(-1, 1, 2) * [4000 / np.cos(np.radians(30)), 3000] * SCALE
        chip.with_suffix(".head").write_text(f"CRVAL1  = {150 + x}\nCRVAL2  = {30 + y}\nEND\n")
    return chips
