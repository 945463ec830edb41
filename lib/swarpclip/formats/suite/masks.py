"""Files of masks and masked weights, with one HDU for each of an exposure's."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, Self

import numpy as np

from swarpclip.arrays import Array, Box, Integers, Mask
from swarpclip.formats.fits.bintable import padding
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.names import PRODUCT_KEY

_STRIP = 1 << 20  # Pixels.


@dataclass(frozen=True)
class MaskBits:
    """The masked pixels of a frame, a bit each in rows of whole bytes: the bytes that are not 0, and their places."""

    shape: tuple[int, int]
    places: Integers
    values: Array

    @classmethod
    def of(cls, masked: Array) -> Self:
        packed = np.packbits(masked, axis=1)
        places = np.flatnonzero(packed != 0)
        return cls(masked.shape, places.astype(np.min_scalar_type(packed.size)), packed.take(places))

    @property
    def count(self) -> int:
        return int(np.bitwise_count(self.values).sum(dtype=int))

    def kept(self) -> Array:
        """All rows, with the bits set where the frame is kept."""
        packed = np.full((self.shape[0], -(-self.shape[1] // 8)), 255, np.uint8)
        packed.reshape(-1)[self.places] = ~self.values
        return packed

    def blocks(self) -> Mask:
        """Which squares of 8 x 8 pixels hold a masked one."""
        found = np.zeros([-(-size // 8) for size in self.shape], bool)
        rows, columns = np.divmod(self.places.astype(int), found.shape[1])
        found[rows // 8, columns] = True
        return found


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
