"""Our reader against astropy's and funpack's, for every pixel type and kind of compression."""

import bz2
import io
import lzma
import os
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import program
from swarpclip import SwarpClipError
from swarpclip.arrays import Box
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.fits.pixels import read
from swarpclip.formats.names import find_companion
from swarpclip.jobs.engine import open_engine

SHAPE = (40, 1100)


def pixels(dtype, shape=SHAPE):
    """Noise, with the constant rows, wild values and missing pixels that take the codec's other paths."""
    rng = np.random.default_rng(0)
    image = rng.normal(100, 8, shape)
    image[3], image[5, 100:400] = 77, 0
    if np.dtype(dtype).kind == "f":
        image[7, 600], image[9, ::50], image[11] = np.nan, 1e7, np.nan
        return image.astype(dtype)
    image, limits = image.astype(dtype), np.iinfo(dtype if np.dtype(dtype).itemsize < 8 else "i4")
    image[7], image[9, ::50], image[10, 500] = (
        rng.integers(limits.min, limits.max, shape[1]),
        limits.max,
        limits.max // 300,
    )
    return image


def assert_reads_like_astropy(name):
    expected = fits.getdata(name).astype(float)
    plane = scan(name)[-1].plane
    for box in (
        Box(700, 2, 1033, 30),
        Box(255, 0, 513, 12),
        Box(3, 9, 4, 10),
        Box.of_shape(plane.shape),
        Box(530, 5, 600, 8),
    ):
        part = expected[box.within(Box.of_shape(plane.shape))]
        np.testing.assert_allclose(read(plane, box, np.float64), part, rtol=1e-7)
        np.testing.assert_array_equal(read(plane, box), part.astype("f4"))


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_plain_images(name, dtype):
    fits.writeto(name, pixels(dtype))
    assert_reads_like_astropy(name)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        *((dtype, {}) for dtype in ("u1", "i2", "u2", "i4", "u4")),
        *((dtype, {"quantize_method": method, "dither_seed": 9990}) for dtype in ("f4", "f8") for method in (-1, 1, 2)),
        ("f4", {"tile_shape": (16, 300)}),
        ("u2", {"tile_shape": (16, 300)}),
        ("f4", {"compression_type": "GZIP_2", "quantize_level": 0}),
        ("i8", {"compression_type": "GZIP_1"}),
        ("i2", {"compression_type": "HCOMPRESS_1"}),
        ("u1", {"compression_type": "PLIO_1"}),
    ],
)
def test_compressed_images(dtype, options):
    fits.CompImageHDU(pixels(dtype), **options).writeto("a.fits.fz")
    assert_reads_like_astropy("a.fits.fz")


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_images_from_fpack_with_rows_longer_than_the_dither_sequence(dtype):
    fits.writeto("a.fits", pixels(dtype, (40, 21000)))
    subprocess.run([program("fpack"), "a.fits"], check=True)
    assert_reads_like_astropy("a.fits.fz")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_integers_with_blanks(kind):
    hdu = kind(np.arange(12, dtype="i2").reshape(3, 4))
    hdu.header.update(BSCALE=0.5, BZERO=100.25, BLANK=7)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto("a.fits")
    expected = np.where(np.arange(12) == 7, np.nan, np.arange(12) * 0.5 + 100.25)
    np.testing.assert_array_equal(read(scan("a.fits")[1].plane).ravel(), expected)


def test_missing_padding_and_trailing_bytes_are_harmless():
    fits.writeto("a.fits", pixels("f4"))
    whole = Path("a.fits").read_bytes()
    for data in (whole[: 2880 + 4 * 40 * 1100], whole + b"\n", whole + bytes(5000)):
        Path("b.fits").write_bytes(data)
        np.testing.assert_array_equal(read(scan("b.fits")[0].plane), pixels("f4"))


FPACK = [
    *(("u2", options) for options in ("-r -w", "-g2", "-h", "-h -s 2.5", "-p", "-d", "-i2f", "-i2f -h -s 2")),
    *(("i2", options) for options in ("-r -t 16,20", "-h -s 4 -w", "-p")),
    *(("u1", options) for options in ("-r -w", "-g", "-h")),
    *(("u4", options) for options in ("-r -w", "-g2", "-h")),
    *(("f4", options) for options in ("-r -w", "-g -q 0", "-g2 -q0 4", "-h -qz 4", "-d", "-qz 4 -t 16,20")),
    *(("f8", options) for options in ("-g2 -q 0", "-h", "-qt 4 -w")),
]


@pytest.mark.parametrize(("dtype", "options"), FPACK)
def test_whatever_fpack_writes_gives_funpacks_pixels(dtype, options):
    y, x = np.indices((50, 70))
    image = 1e6 * np.exp(-((x - 31.3) ** 2 + (y - 22.6) ** 2) / 30) + np.random.default_rng(0).normal(100, 20, x.shape)
    image[40:44] = 0
    fits.writeto("a.fits", (image if dtype[0] == "f" else image.clip(0, np.iinfo(dtype).max)).astype(dtype))
    subprocess.run([program("fpack"), *options.split(), "-O", "a.fz", "a.fits"], check=True)
    subprocess.run([program("funpack"), "-O", "b.fits", "a.fz"], check=True)
    np.testing.assert_array_equal(read(scan("a.fz")[1].plane, dtype=float), fits.getdata("b.fits"))


def zipped(data, names=("folder/a.fits", "__MACOSX/._a.fits")):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize(("ending", "pack"), [(".bz2", bz2.compress), (".xz", lzma.compress), (".zip", zipped)])
def test_packed_files_and_their_companions(ending, pack):
    fits.CompImageHDU(pixels("i2", (16, 520)), compression_type="HCOMPRESS_1").writeto("plain")
    packed = pack(Path("plain").read_bytes())
    for name in ("a.fits", "a.weight.fits"):
        Path(name + ending).write_bytes(packed)
    assert find_companion("a.fits" + ending, ".weight.fits") == "a.weight.fits" + ending
    np.testing.assert_array_equal(read(scan("a.fits" + ending)[1].plane), pixels("i2", (16, 520)))
    Path("cut").write_bytes(packed[:-100])
    with pytest.raises(SwarpClipError, match=r"^cut: .* again$"):
        scan("cut")


@pytest.mark.parametrize(
    ("data", "cause"), [(b"\x1f\x9d\x90S", "gzip -d"), (zipped(b"", "ab"), "2 files")], ids=["Z", "zip"]
)
def test_a_packing_that_is_not_read_is_named(data, cause):
    Path("a").write_bytes(data)
    with pytest.raises(SwarpClipError, match=cause):
        scan("a")


@pytest.mark.parametrize("options", [{}, {"compression_type": "NOCOMPRESS"}])
def test_a_file_rewritten_with_its_size_and_time_is_read_afresh(options):
    for seed in range(2):
        image = np.random.default_rng(seed).normal(0, 10 + seed, (3, 600)).astype("i2")
        fits.CompImageHDU(image, **options).writeto("new", overwrite=True)
        Path("a.fits").write_bytes(Path("new").read_bytes().ljust(8 * 2880, b"\0"))
        os.utime("a.fits", (0, 0))
        with open_engine(1):
            for box in (Box(0, 0, 600, 3), Box(300, 0, 600, 3)):
                np.testing.assert_array_equal(read(scan("a.fits")[1].plane, box), image[:, box.x0 :])
