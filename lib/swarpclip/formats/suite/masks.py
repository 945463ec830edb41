"""Files of masks and masked weights, with one HDU for each of an exposure's."""

from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.formats.fits.bintable import padding
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.names import PRODUCT_KEY

_STRIP = 1 << 20  # Pixels.


def write_hdu(
    file: BinaryIO,
    like: Hdu,
    product: str,
    more: Iterable[Card],
    dtype: Any,
    strips: Iterable[Array],
    *,
    depth: int = 1,
) -> None:
    """Write the counterpart of an HDU: an image of the same shape, or an empty one where it has no image.

    With a `depth` above 1 it is a cube of that many such images.
    """
    named = [Card("EXTNAME", str(like.header["EXTNAME"]))] if "EXTNAME" in like.header else []
    named += [Card(key, like.header[key]) for key in ("EXTVER", "EXTTYPE") if key in like.header]
    notes = {"MASK": "1 = keep, 0 = masked", "WEIGHT": "MAP_WEIGHT, 0 where masked"}
    axes = (*like.plane.shape[::-1], *[depth] * (depth > 1)) if like.plane else ()
    described = [*named, Card(PRODUCT_KEY, product, notes[product]), *more]
    file.write(image_header(axes, dtype, described, primary=like.number == 0))
    size = sum(file.write(strip.astype(np.dtype(dtype).newbyteorder(">"), copy=False).data) for strip in strips)
    file.write(padding(size))


def keep_strips(shape: tuple[int, int], packed: Array | None) -> Iterator[tuple[Box, Array]]:
    """Whole rows of 1 and 0, from the bits that are set where a frame is kept; all 1 without any."""
    for box in Box.of_shape(shape).tiles(shape[1], max(_STRIP // shape[1], 1)):
        if packed is None:
            yield box, np.ones(box.shape, np.uint8)
        else:
            yield box, np.unpackbits(packed[box.y0 : box.y1], axis=1, count=shape[1])
