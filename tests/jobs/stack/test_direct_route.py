"""Plain files are read and resampled by one kernel. Their gzipped copies go the general way, to the same bytes."""

import gzip
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support.frames import write_field
from support.swarp import call_ours
from swarpclip.arrays import Box
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits.hdus import scan
from swarpclip.frames.reader import FrameReader
from swarpclip.jobs.stack.combine import tiles
from swarpclip.stacking.sky import surface_through


def packed(name):
    Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes(), 1))
    return f"{name}.gz"


def outputs():
    with fits.open("clipped.tab", memmap=False) as table:
        parts = [hdu.data.tobytes() for hdu in table[1:] if hdu.name != "FRAMES"]
        parts += [table["FRAMES"].data[column].tobytes() for column in ("DIGEST", "SIGMA", "FWHM")]
    return [*parts, *(fits.getdata(name, memmap=False).tobytes() for name in ("coadd.fits", "coadd.weight.fits"))]


@pytest.mark.parametrize(
    ("field", "options"),
    [
        ({"rotation": 0.5}, "-TILE_SIZE 96,32"),
        ({"rotation": 170, "dither": 90}, "-TILE_SIZE 64 -BACK_SIZE 32"),
        ({"rotation": 30}, "-PIXELSCALE_TYPE MANUAL -PIXEL_SCALE 0.1 -IMAGE_SIZE 333,301 -TILE_SIZE 128,96"),
    ],
)
def test_both_ways_give_the_same_stack_and_table(field, options, monkeypatch):
    names = write_field(Path(), 4, (203, 181), **field).names
    arguments = "-WEIGHT_TYPE MAP_WEIGHT", options
    call_ours(list(map(packed, names)), *arguments)
    expected = outputs()
    monkeypatch.setattr(tiles, "resample", None)
    monkeypatch.setattr(FrameReader, "_read_directly", None)
    call_ours(names, *arguments)
    assert outputs() == expected


def planes(name, data, **cards):
    hdu = fits.PrimaryHDU(data)
    hdu.header.update(cards)
    hdu.writeto(name, overwrite=True)
    return [scan(each)[0].plane for each in (name, packed(name))]


@pytest.mark.parametrize(
    ("dtype", "cards"),
    [
        ("f4", {}),
        ("f4", {"BSCALE": 0.3, "BZERO": -7.1}),
        ("u2", {}),
        ("i2", {"BLANK": 3}),
        ("i2", {"BSCALE": 0.37, "BZERO": 1000.1}),
        ("i4", {"BLANK": 3, "BZERO": 2**24 + 1}),
    ],
)
def test_any_box_of_any_type_reads_the_same(dtype, cards):
    rng = np.random.default_rng(0)
    image, weight = (planes(name, rng.integers(0, 50, (21, 1203)).astype(dtype), **cards) for name in "iw")
    mask = planes("m", (rng.random((21, 1203)) > 0.1).astype("u1"))
    common = {"sky": surface_through(rng.normal(size=(3, 9)), (140, 8)), "value_scale": 0.7, "zero_is_missing": True}
    direct, general = (
        FrameReader(*files, "MAP_WEIGHT", 0.25, **common) for files in zip(image, weight, mask, strict=True)
    )
    assert direct.record is not None
    assert general.record is None
    for box in (Box(0, 0, 1203, 21), Box(5, 3, 6, 4), Box(1001, 2, 1203, 19), Box(17, 1, 1100, 21)):
        found = [np.array(reader.read(box)[:2])[..., : box.width] for reader in (direct, general)]
        np.testing.assert_array_equal(*found)


def test_a_file_that_goes_or_grows_is_an_error_and_no_descriptor_stays_open():
    image, weight = (planes(name, np.ones((9, 9), "f4"))[0] for name in "iw")
    reader, box = FrameReader(image, weight, weight_type="MAP_WEIGHT"), Box(0, 0, 9, 9)
    assert reader.read(box)[1][:, :9].all()
    before = len(os.listdir("/dev/fd"))
    with open("w", "ab") as file:
        file.write(b"more")
    with pytest.raises(SwarpClipError, match="w: the file is not as it was"):
        reader.read(box)
    os.unlink("w")
    with pytest.raises(SwarpClipError, match="w: no such file"):
        reader.read(box)
    assert len(os.listdir("/dev/fd")) <= before
