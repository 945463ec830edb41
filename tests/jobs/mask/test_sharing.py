"""The masks do not depend on how a frame is held, who writes them, or whether the table is taken on trust."""

import os
import threading
from pathlib import Path

import pytest
from astropy.io import fits

from support.frames import write_field
from support.swarp import call_ours
from swarpclip.errors import SwarpClipError
from swarpclip.formats.swarp.config import Config
from swarpclip.jobs.engine import open_engine
from swarpclip.jobs.mask import writing
from swarpclip.jobs.mask.run import mask_fresh_table, maskmap
from swarpclip.masking import canvas
from swarpclip.masking.pixels import stores


def masks_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(scope="module")
def stacked(tmp_path_factory):
    """The table of frames that share a hot pixel and a latent image, and their masks."""
    folder = tmp_path_factory.mktemp("sharing")
    names = write_field(folder, 4, (203, 181), dither=25).names
    for name in names:
        with fits.open(name, "update") as hdus:
            hdus[0].data[70, 90] += 900
            hdus[0].data[122:134, 40:52] += 30
    call_ours([*names, "-WEIGHT_TYPE", "MAP_WEIGHT", "-CLIP_NAME", str(folder / "t.tab"), "-WRITE_XML", "N",
               "-IMAGEOUT_NAME", str(folder / "c.fits"), "-WEIGHTOUT_NAME", str(folder / "c.weight.fits")])  # fmt: skip
    maskmap(folder / "t.tab", output_dir=folder / "masks", threads=1)
    kept = fits.getdata(folder / "masks" / "f0.mask.fits")
    assert not kept[70, 90]
    assert not kept[126:130, 44:48].any()
    return str(folder / "t.tab"), masks_in(folder / "masks")


def test_a_frame_that_is_held_in_blocks_and_read_in_strips_gets_the_same_mask(stacked, monkeypatch):
    for module, name, value in (
        (stores, "_WHOLE", 0),
        (stores, "_STRIP", 1),
        (stores, "_GAP", 32),
        (canvas, "_LARGE", 0),
    ):
        monkeypatch.setattr(module, name, value)
    maskmap(stacked[0], output_dir="masks", threads=2)
    assert masks_in("masks") == stacked[1]


def test_a_fresh_table_gives_the_same_masks_also_where_workers_cannot_write(stacked, monkeypatch):
    write, caller = writing.Order.write, threading.current_thread()

    def only_in_caller(order):
        if threading.current_thread() is not caller:
            for part in order.parts.values():
                Path(part).write_bytes(b"x" * 100_000)
            raise SwarpClipError("no room")
        write(order)

    monkeypatch.setattr(writing.Order, "write", only_in_caller)
    with open_engine(2) as engine:
        mask_fresh_table(stacked[0], Config.of(None), engine, folder="masks")
    assert masks_in("masks") == stacked[1]


def test_a_run_that_fails_at_its_last_mask_leaves_none(stacked, monkeypatch):
    write = writing.Order.write

    def failing(order):
        if order.exposure.path.endswith("f3.fits"):
            raise SwarpClipError("no room")
        write(order)

    monkeypatch.setattr(writing.Order, "write", failing)
    with pytest.raises(SwarpClipError, match="no room"):
        maskmap(stacked[0], output_dir="masks", paper=True, threads=2)
    assert not os.listdir("masks")
