"""The frames that are timed: dithered, TPV-distorted, with weight maps, stars and cosmic rays."""

import shutil
from pathlib import Path

from astropy.io import fits

from support.frames import write_field

CHIP = (4096, 2048)
SETS = {
    "plain": {},
    "turned30": {"turn": 30.0},
    "turned90": {"turn": 90.0},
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
