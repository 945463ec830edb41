"""Write FITS images piece by piece, so that none is ever whole in memory."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits.cards import Card, format_header, padded
from swarpclip.formats.fits.checksums import Summed, sealed, sum_of_rows
from swarpclip.formats.fits.hdus import PIXEL_TYPES
from swarpclip.formats.outputs import is_stream, open_to_fill
from swarpclip.kernels.files.transfer import write_rows

_BUFFER_BYTES = 1 << 18
_BITPIX = {np.dtype(code): bitpix for bitpix, code in PIXEL_TYPES.items()}


def image_header(axes: tuple[int, ...], dtype: Any, cards: Iterable[Card], *, primary: bool = True) -> bytes:
    """The header of an image whose lengths, NAXIS1 first, are `axes`."""
    sizes = [Card(f"NAXIS{number}", length) for number, length in enumerate(axes, 1)]
    layout = [Card("BITPIX", _BITPIX[np.dtype(dtype)]), Card("NAXIS", len(axes)), *sizes]
    if primary:
        return format_header([Card("SIMPLE", True, "A FITS file"), *layout, Card("EXTEND", True), *cards])
    return format_header([Card("XTENSION", "IMAGE"), *layout, Card("PCOUNT", 0), Card("GCOUNT", 1), *cards])


class ImageWriter:
    """A single-image file at `path`, called `name` in messages. Pixels that are never written are 0.

    Any process may `put` boxes that do not overlap. `seal` takes the sum of what they returned.
    """

    def __init__(self, name: str, path: str, axes: tuple[int, ...], dtype: Any, cards: Iterable[Card]) -> None:
        self.name, self.path, self.dtype = name, path, np.dtype(dtype)
        self._header, self._stream = image_header(axes, dtype, cards), is_stream(path)
        self._start, self._pitch, self._height = len(self._header), axes[0] * self.dtype.itemsize, axes[1]
        with blaming(f"cannot write {name}"), open(path, "wb") as file:
            file.write(sealed(self._header, 0))
            if not self._stream:
                file.truncate(self._start + padded(self._pitch * axes[1]))

    def put(self, box: Box, pixels: Array) -> int:
        """Write a box from the start of the rows of `pixels`, and return what it adds to the sum of the data."""
        bits = np.ascontiguousarray(pixels[: box.height], self.dtype).view(f"u{self.dtype.itemsize}")
        size, position = box.width * bits.itemsize, self._start + box.y0 * self._pitch + box.x0 * bits.itemsize
        buffer = np.empty((max(_BUFFER_BYTES // size, 1) if size == self._pitch else 1, box.width), bits.dtype)
        with blaming(f"cannot write {self.name}"), open_to_fill(self.path) as file:
            rows = write_rows(file.fileno(), position, self._pitch, bits, buffer)
            if rows < box.height:
                # The kernel cannot report why it failed; writing the row's last byte again raises the reason.
                os.pwrite(file.fileno(), b"\0", position + rows * self._pitch + size - 1)
                raise SwarpClipError("only part of it was accepted; the disk may be full")
            if box.x1 * bits.itemsize == self._pitch and hasattr(os, "posix_fadvise") and not self._stream:
                # The rows before are likely done. Sending them to disk now keeps a large stack from filling the memory.
                first = self._start + max(box.y0 - box.height, 0) * self._pitch
                os.posix_fadvise(file.fileno(), first, box.height * self._pitch, os.POSIX_FADV_DONTNEED)
        return sum_of_rows(bits, box.width, position, self._pitch)

    def seal(self, total: int) -> list[Summed]:
        """State the sums in the header. Returns what can be read back."""
        with blaming(f"cannot write {self.name}"), open_to_fill(self.path) as file:
            file.write(sealed(self._header, total))
        return [] if self._stream else [Summed(self.path, self._start, self._pitch * self._height, total)]
