"""The cards CHECKSUM and DATASUM (FITS standard 4.0, appendix J).

Both rest on the ones'-complement sum of a unit's 32-bit words. That is their plain sum modulo 2^32 - 1, so parts can
be summed in any order, and an image has the same sum however it was cut into tiles.
"""

import contextlib
import os
import stat
from collections.abc import Iterable, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from swarpclip.arrays import Array, Spread
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits.cards import CARD, Card, format_card
from swarpclip.formats.fits.hdus import read_units
from swarpclip.formats.fits.storage import CHANGED, Extent, opened
from swarpclip.formats.outputs import open_to_fill
from swarpclip.kernels.files import transfer

ALL_ONES = 2**32 - 1
_BUFFER_WORDS = 1 << 15  # Small enough to stay in the processor's cache.
_SPAN = 1 << 28  # Bytes summed in one call, between which a signal is noticed.
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def folded(total: int) -> int:
    """A plain sum of words as their ones'-complement sum."""
    return total and (total - 1) % ALL_ONES + 1


def sum_of_bytes(data: bytes) -> int:
    return int(np.frombuffer(data + bytes(-len(data) % 4), ">u4").sum(dtype=np.uint64))


def sum_of_file(content: Extent, position: int, size: int) -> int:
    """Of the words in `size` bytes from a position. Padding that the file lacks counts as zeros."""
    size = min(size, content.size - position)
    whole, buffer = size - size % 4, np.empty(_BUFFER_WORDS, np.uint32)
    total = sum_of_bytes(content.read(position + whole, size % 4))
    for start in range(0, whole, _SPAN):
        part = transfer.sum_file(content.descriptor, content.base + position + start, min(_SPAN, whole - start), buffer)
        if part < 0:
            raise SwarpClipError(CHANGED)
        total += part
    return total


def sum_of_rows(bits: Array, width: int, position: int, pitch: int) -> int:
    """What the first `width` unsigned values of each row add, once stored `pitch` bytes apart from a position."""
    if bits.itemsize >= 4:
        return transfer.sum_rows(bits.view(np.uint32), width * bits.itemsize // 4)
    # A short value counts by its place within a word, which comes round every four rows and columns.
    return sum(
        int(bits[y::4, x:width:4].sum(dtype=np.uint64)) << 8 * (-(position + y * pitch + (x + 1) * bits.itemsize) % 4)
        for y in range(4)
        for x in range(4)
    )


def write_summed(path: str, pieces: Iterable[tuple[int, Array]]) -> list[int]:
    """Write the bytes of arrays at positions of a file that exists, and return what each adds to the sum there."""
    sums = []
    with open_to_fill(path) as file:
        for position, array in pieces:
            data = array.reshape(-1).view(np.uint8)
            done, whole = 0, data.size - data.size % 4
            while done < data.size:
                done += os.pwrite(file.fileno(), data[done:].data, position + done)
            total = int(data[:whole].view(">u4").sum(dtype=np.uint64)) + sum_of_bytes(data[whole:].tobytes())
            sums.append(total << 8 * (-position % 4))  # Each byte that it starts later turns the words by eight bits.
    return sums


class Summed(NamedTuple):
    """Some bytes of a file that start at a word, and the sum that was written there."""

    path: str
    position: int
    size: int
    total: int

    def spans(self) -> list["Summed"]:
        """Pieces for `read_back`."""
        return [
            self._replace(position=self.position + at, size=min(_SPAN, self.size - at))
            for at in range(0, self.size, _SPAN)
        ]

    def read_back(self) -> int:
        with blaming(self.path), opened(self.path) as content:
            return sum_of_file(content, self.position, self.size)


def _try_reading(span: Summed) -> int | None:
    with contextlib.suppress(SwarpClipError):
        return span.read_back()
    return None


def sums_agree(written: Sequence[Summed], spread: Spread) -> bool:
    """Whether the files hold what was written. What `spread` cannot have read elsewhere is read here."""
    spans, totals = [(index, span) for index, each in enumerate(written) for span in each.spans()], [0] * len(written)
    for (index, span), found in zip(spans, spread(_try_reading, (span for _, span in spans)), strict=True):
        totals[index] += span.read_back() if found is None else found
    return all(folded(total) == folded(each.total) for total, each in zip(totals, written, strict=True))


def _encoded(value: int) -> str:
    """Sixteen letters and digits that add `value` more than sixteen zeros do, from column 12 of a card."""
    codes = [0] * 16
    for place, byte in enumerate(value.to_bytes(4, "big")):
        parts = [ord("0") + byte // 4 + byte % 4, *[ord("0") + byte // 4] * 3]
        for pair in (0, 2):
            while _PUNCTUATION.intersection(parts[pair : pair + 2]):
                parts[pair], parts[pair + 1] = parts[pair] + 1, parts[pair + 1] - 1
        codes[place::4] = parts
    return bytes(codes[-1:] + codes[:-1]).decode()


def sealed(header: bytes, data_sum: int) -> bytes:
    """A header from `format_header`, with both cards in the room that it leaves for them."""
    end = len(header.rstrip()) - len("END")
    start = header[: -(-len(header[:end].rstrip()) // CARD) * CARD]
    datasum = format_card(Card("DATASUM", str(folded(data_sum)), "Sum of the data"))

    def stating(checksum: str) -> bytes:
        added = format_card(Card("CHECKSUM", checksum, "Sum of the whole HDU")) + datasum + "END"
        return (start + added.encode()).ljust(len(header))

    result = stating(_encoded(ALL_ONES - folded(sum_of_bytes(stating("0" * 16)) + data_sum)))
    if len(result) != len(header):
        raise ValueError("the header has no room for CHECKSUM and DATASUM")
    return result


def seal(file: BinaryIO) -> None:
    """Give every HDU of a finished file its two cards, by reading it back. A pipe or device is left as it is.

    The file must be open for reading too, as those of `Outputs.open` are.
    """
    file.flush()
    status = os.fstat(file.fileno())
    if not stat.S_ISREG(status.st_mode):
        return
    content = Extent(file.fileno(), 0, status.st_size, None)
    for unit in read_units(content):
        if "DATASUM" not in unit.header:
            header = content.read(unit.start, unit.offset - unit.start)
            os.pwrite(file.fileno(), sealed(header, sum_of_file(content, unit.offset, unit.size)), unit.start)
