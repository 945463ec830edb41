"""The tools tell of damaged inputs once, and seal what they write."""

import os
from pathlib import Path

import pytest
from astropy.io import fits

import swarpclip
from support.frames import write_field
from support.swarp import assert_valid_fits
from swarpclip.formats.fits.hdus import scan


def change_a_byte(name, hdu=0):
    data, unit = bytearray(Path(name).read_bytes()), scan(name)[hdu]
    data[unit.offset + unit.size // 8 * 4 + 3] ^= 1
    Path(name).write_bytes(data)


@pytest.fixture
def names():
    return write_field(Path("raw"), 4, (90, 100), stars=30).names


@pytest.mark.parametrize("packed", [False, True])
def test_every_fits_output_is_sealed(names, packed):
    os.mkdir("kept")
    options = {"countout_name": "count.fits", "delete_tmpfiles": False, "resample_dir": "kept", "tile_compress": packed}
    swarpclip.stack(names, weight_type="MAP_WEIGHT", **options)
    swarpclip.maskmap("clipped.tab", output_dir="masks", compress=packed, weights=True, artifacts="found.fits")
    written = [Path("clipped.tab"), *Path().glob("*.fits*"), *Path("kept").iterdir(), *Path("masks").iterdir()]
    assert len(written) == 1 + 4 + 8 + 8
    for path in written:
        with fits.open(path, disable_image_compression=True) as file:
            assert {(hdu.verify_datasum(), hdu.verify_checksum()) for hdu in file} == {(1, 1)}, path
        assert_valid_fits(str(path))


def test_a_changed_image_map_mask_or_table_is_named_once(names):
    for name in (names[0], "raw/f1.weight.fits"):
        fits.writeto(name, *fits.getdata(name, header=True, memmap=False), checksum=True, overwrite=True)
    assert not swarpclip.stack(names, weight_type="MAP_WEIGHT").warnings
    change_a_byte("clipped.tab", -2)
    assert [line.split(":")[0] for line in swarpclip.maskmap("clipped.tab").warnings if "DATASUM" in line] == [
        "clipped.tab"
    ]
    changed = names[0], "raw/f1.weight.fits", "raw/f2.mask.fits"
    for name in changed:
        change_a_byte(name)
    result = swarpclip.stack(names, weight_type="MAP_WEIGHT", combine_type="WEIGHTED", mask_suffix=".mask.fits")
    (line,) = [line for line in result.warnings if "its mask was made for other pixels" not in line]
    assert line.startswith(", ".join(changed) + ": the data do not match the card DATASUM")
