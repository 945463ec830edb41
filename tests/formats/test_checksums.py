"""CHECKSUM and DATASUM as we write them, against astropy and fitsverify; and the signs of a damaged download."""

import gzip
import logging
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support.swarp import assert_valid_fits
from swarpclip import SwarpClipError
from swarpclip.arrays import Box
from swarpclip.formats.fits import checksums, compression, damage
from swarpclip.formats.fits.bintable import padding, table_header
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.fits.images import ImageWriter, image_header
from swarpclip.formats.fits.pixels import read
from swarpclip.formats.outputs import Outputs
from swarpclip.reporting import Remarks

SKY = np.random.default_rng(0).normal(1000, 10, (60, 101))


def assert_sealed(name):
    with fits.open(name, disable_image_compression=True) as file:
        assert {(hdu.verify_datasum(), hdu.verify_checksum()) for hdu in file} == {(1, 1)}
    assert_valid_fits(name)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_an_image_has_the_same_sums_for_any_tiles(dtype):
    image = (SKY - 900).astype(dtype)
    for name, size in (("a.fits", (101, 60)), ("b.fits", (7, 9))):
        writer = ImageWriter(name, name, (101, 60), dtype, [])
        writer.seal(sum(writer.put(box, image[box.y0 : box.y1, box.x0 :]) for box in Box(0, 0, 101, 60).tiles(*size)))
    assert Path("a.fits").read_bytes() == Path("b.fits").read_bytes()
    assert_sealed("b.fits")


@pytest.mark.parametrize("count", range(26, 32))
def test_there_is_room_for_the_cards_wherever_a_header_ends(count):
    cards = [Card(f"KEY{n}", n) for n in range(count)]
    rows = np.arange(7, dtype=">i2").view([("N", ">i2")])
    with Outputs() as outputs, outputs.open("a.fits") as file:
        file.write(image_header((), "u1", cards) + table_header("T", rows.dtype, 7, {}, cards[4:]))
        file.write(rows.tobytes() + padding(14))
        checksums.seal(file)
    assert_sealed("a.fits")


def test_several_images_are_compressed_with_their_names_and_sealed():
    masks = [fits.ImageHDU((1000 + n < SKY).astype("u1"), name=name) for n, name in enumerate(["A", "", ""])]
    masks[0].header["NOTE"] = "x" * 100, "kept"
    masks[0].header["LONGSTRN"] = "OGIP 1.0"
    fits.HDUList([fits.PrimaryHDU(), masks[0], fits.ImageHDU(name="NONE"), *masks[1:]]).writeto("plain.fits")
    compression.compress("plain.fits", "a.fits", lossless=True)
    assert_sealed("a.fits")
    with fits.open("a.fits") as file:
        assert [hdu.name for hdu in file[1:3]] == ["A", "NONE"]
        assert file[1].header.cards["NOTE"][1:] == ("x" * 100, "kept")
        for number, mask in zip((1, 3, 4), masks, strict=True):
            np.testing.assert_array_equal(file[number].data, mask.data)


def said(name, caplog, level=logging.WARNING):
    """The messages about a file, or its error."""
    caplog.clear()
    remarks = Remarks()
    try:
        hdus = scan(name)
        damage.remark_on_file(name, hdus, remarks)
        for finding in damage.pixel_damage(*(hdu.plane for hdu in hdus)):
            remarks.warn(*finding)
        for plane in filter(None, (hdu.plane for hdu in hdus)):
            read(plane)
    except SwarpClipError as error:
        return str(error)
    with caplog.at_level(level, "swarpclip"):
        remarks.report()
    return "\n".join(caplog.messages)


def mosaic(kind=fits.ImageHDU, dtype="f4", chips=4, **cards):
    return fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *(kind(SKY.astype(dtype)) for _ in range(chips))])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_any_changed_bit_of_the_data_is_noticed(kind, dtype, pack, caplog):
    mosaic(kind, dtype, 1).writeto("whole.fits", checksum=True)
    whole, hdu, rng = Path("whole.fits").read_bytes(), scan("whole.fits")[1], np.random.default_rng(1)
    Path("a.fits").write_bytes(pack(whole))
    assert not said("a.fits", caplog, logging.INFO)
    for number, place in enumerate([0, hdu.size - 1, *rng.integers(hdu.size, size=10)]):
        data = bytearray(whole)
        data[hdu.offset + place] ^= 1 << int(rng.integers(8))
        Path(f"{number}.fits").write_bytes(pack(data))
        assert said(f"{number}.fits", caplog).startswith(f"{number}.fits[1]: ")


def test_an_edited_header_is_only_noted(caplog):
    fits.writeto("a.fits", SKY, fits.Header({"CRVAL1": 150.25}), checksum=True)
    Path("b.fits").write_bytes(Path("a.fits").read_bytes().replace(b"150.25", b"151.25"))
    assert not said("b.fits", caplog)
    assert "CHECKSUM" in said("b.fits", caplog, logging.INFO)


@pytest.mark.parametrize("cards", [{"NEXTEND": 4}, {}])
def test_lost_extensions(cards, caplog):
    mosaic(**cards).writeto("whole.fits")
    whole, third = Path("whole.fits").read_bytes(), scan("whole.fits")[3].start
    assert not said("whole.fits", caplog, logging.INFO)
    Path("zeros.fits").write_bytes(whole[:third].ljust(len(whole), b"\0"))
    assert ("2 of the 4" if cards else "after HDU 2 are zeros") in said("zeros.fits", caplog)
    Path("hit.fits").write_bytes(whole[:third] + b"Y" + whole[third + 1 :])
    assert ("2 of the 4" if cards else "after HDU 2 are damaged") in said("hit.fits", caplog)
    Path("short.fits").write_bytes(whole[:third])
    assert ("2 of the 4" in said("short.fits", caplog)) == bool(cards)


def test_a_chip_cut_from_a_mosaic_and_tape_padding_give_no_warning(caplog):
    mosaic(chips=1, NEXTEND=4).writeto("chip.fits")
    assert not said("chip.fits", caplog)
    assert "1 of the 4" in said("chip.fits", caplog, logging.INFO)
    Path("tape.fits").write_bytes(Path("chip.fits").read_bytes().ljust(2 * 28800, b"\0"))
    assert not said("tape.fits", caplog)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["u2", "i2", "f4"])
def test_a_tail_of_zeros_is_noticed_without_any_card(kind, dtype, caplog):
    mosaic(kind, dtype, 1).writeto("whole.fits")
    whole, hdu = Path("whole.fits").read_bytes(), scan("whole.fits")[1]
    Path("a.fits").write_bytes(whole[: hdu.offset + int(0.71 * hdu.size)].ljust(len(whole), b"\0"))
    assert ("last 18 of 60 rows" if kind is fits.ImageHDU else "damaged") in said("a.fits", caplog)


def test_empty_margins_and_sparse_images_are_sound(caplog):
    y, x = np.indices(SKY.shape)
    inside = [y < 40, y + 0.3 * x < 50, (y + 0.005 * x < 40.2) & (x > 2), (y < 40) & (SKY > 1010), y < 0]
    for number, image in enumerate([*(SKY * kept for kept in inside), 1.0 * (101 * y + x < 3000)]):
        fits.writeto(f"{number}.fits", image.astype("f4"))
        assert not said(f"{number}.fits", caplog, logging.INFO)
