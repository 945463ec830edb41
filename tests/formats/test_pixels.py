"""Our reader against astropy's, for every pixel type and kind of compression."""

import contextlib
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from support import program
from swarpclip import SwarpClipError
from swarpclip.arrays import Box
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.fits.pixels import read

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


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    path = tmp_path_factory.mktemp("packed") / "a.fits.fz"
    fits.CompImageHDU(pixels("f4", (12, 700)), quantize_method=1, dither_seed=1).writeto(path)
    return path.read_bytes()


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(
            st.floats(0, 0.999), st.binary(min_size=1, max_size=3) | st.sampled_from([b"-", b"9", b"0", bytes(40)])
        ),
        max_size=8,
    )
)
def test_damaged_files_give_pixels_or_an_error(packed, damage):
    data = bytearray(packed)
    for place, junk in damage:
        data[int(place * len(data)) : int(place * len(data)) + len(junk)] = junk
    name = f"{hash(bytes(data))}.fits"
    Path(name).write_bytes(data)
    with contextlib.suppress(SwarpClipError):
        for plane in (hdu.plane for hdu in scan(name) if hdu.plane):
            box = Box(0, 0, 700, 12).overlap(Box.of_shape(plane.shape))
            assert read(plane, box).shape == box.shape
