"""The bad-pixel map: an image for each detector, with 1 for good pixels and 0 for bad."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from swarpclip.arrays import Integers
from swarpclip.formats.fits.bintable import padding
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.checksums import seal
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.names import PRODUCT_KEY
from swarpclip.formats.suite import references


@dataclass(frozen=True)
class BadPixels:
    """The detector is that of HDU `hdu` of `file`, and of `frames` frames in all."""

    file: str
    hdu: int
    frames: int
    shape: tuple[int, int]
    x: Integers
    y: Integers


def write_bad_pixels(file: BinaryIO, detectors: Iterable[BadPixels], count: int) -> None:
    """One detector is the primary image, and any other `count` of them are extensions."""
    if count != 1:
        file.write(image_header((), np.uint8, []))
    for each in detectors:
        cards = [
            Card(PRODUCT_KEY, "MASK", "1 = good, 0 = bad"),
            Card("LIKEFILE", references.encode(each.file)),
            Card("LIKEHDU", each.hdu, "Of LIKEFILE, a frame of this detector"),
            Card("NFRAMES", each.frames, "Of this detector"),
        ]
        good = np.ones(each.shape, np.uint8)
        good[each.y, each.x] = 0
        file.writelines(
            [image_header(each.shape[::-1], np.uint8, cards, primary=count == 1), good.data, padding(good.size)]
        )
    seal(file)
