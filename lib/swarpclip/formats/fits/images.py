"""Write FITS images piece by piece, so that none is ever whole in memory."""

import os
import threading
from collections.abc import Iterable
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits.cards import Card, format_header, padded
from swarpclip.formats.fits.checksums import sealed, sum_of_rows
from swarpclip.formats.fits.hdus import PIXEL_TYPES
from swarpclip.formats.outputs import is_stream
from swarpclip.kernels.transfer import write_rows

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

    No pixel may be written twice. CHECKSUM and DATASUM are kept right from box to box, so there is nothing to close.
    """

    def __init__(self, name: str, path: str, axes: tuple[int, ...], dtype: Any, cards: Iterable[Card]) -> None:
        self.name, self.path, self.dtype = name, path, np.dtype(dtype)
        header, self._stream = image_header(axes, dtype, cards), is_stream(path)
        self._start, self._pitch = len(header), axes[0] * self.dtype.itemsize
        self._header, self._sum, self._lock = header, 0, threading.Lock()
        with blaming(f"cannot write {name}"), open(path, "wb") as file:
            file.write(sealed(header, 0))
            if not self._stream:
                file.truncate(self._start + padded(self._pitch * axes[1]))

    def put(self, box: Box, pixels: Array) -> None:
        """Write a box from the start of the rows of `pixels`."""
        bits = np.ascontiguousarray(pixels[: box.height], self.dtype).view(f"u{self.dtype.itemsize}")
        row = np.empty(box.width, bits.dtype)
        position = self._start + box.y0 * self._pitch + box.x0 * row.itemsize
        with blaming(f"cannot write {self.name}"), open(self.path, "r+b", buffering=0) as file:
            rows = write_rows(file.fileno(), position, self._pitch, bits, row)
            if rows < box.height:
                # The kernel cannot report why it failed; writing the row's last byte again raises the reason.
                os.pwrite(file.fileno(), b"\0", position + rows * self._pitch + row.nbytes - 1)
                raise SwarpClipError("only part of it was accepted; the disk may be full")
            with self._lock:
                self._sum += sum_of_rows(bits, box.width, position, self._pitch)
                os.pwrite(file.fileno(), sealed(self._header, self._sum), 0)
            if box.x1 * row.itemsize == self._pitch and hasattr(os, "posix_fadvise") and not self._stream:
                # These rows are done. Sending them to disk now keeps a large stack from filling the memory.
                first = self._start + box.y0 * self._pitch
                os.posix_fadvise(file.fileno(), first, box.height * self._pitch, os.POSIX_FADV_DONTNEED)
