"""Signs that a file which can be read is not what was sent: a wrong sum, lost extensions, a tail of zeros.

None of them is proof, since programs that edit files leave stale cards. Each is a message to follow the file's name.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import blaming
from swarpclip.formats.fits import cards, storage
from swarpclip.formats.fits.cards import BLOCK, padded, parse_number
from swarpclip.formats.fits.checksums import ALL_ONES, folded, sum_of_bytes, sum_of_file
from swarpclip.formats.fits.hdus import Hdu, Plane, stated_sum
from swarpclip.formats.fits.storage import Extent, opened
from swarpclip.reporting import Remarks

_AGAIN = "copy or download it again"
_WRONG_SUM = f"the data do not match the card DATASUM; {_AGAIN}, or drop the card if they were edited"
_TAPE_BLOCK = 10 * BLOCK  # Old archives pad their files with zeros to a multiple of this.
_CHUNK = 1 << 20  # Bytes.
_FULL_ROWS = 3  # That show how an image's rows end where they are whole.


class _Sign(NamedTuple):
    message: str
    serious: bool = True


def _wrong_sum(content: Extent, offset: int, size: int, stated: int) -> bool:
    """A weight map may serve every frame, and a cube give many, so each sum is taken once in a job."""
    key = "sum", content.identity, offset
    return storage.remembered(key, lambda: folded(sum_of_file(content, offset, padded(size)))) != stated


def _end_of_content(content: Extent, start: int, end: int) -> int:
    """The position after the last byte that is not 0; `start` if there is none."""
    step = BLOCK
    while end > start:
        first = max(end - step, start)
        if kept := len(content.read(first, end - first).rstrip(b"\0")):
            return first + kept
        end, step = first, _CHUNK
    return start


def _stored_rows(content: Extent, plane: Plane, first: int, count: int) -> Array:
    size = abs(plane.bitpix) // 8
    data = content.read(plane.offset + first * plane.shape[1] * size, count * plane.shape[1] * size)
    return np.frombuffer(data, f"u{size}").reshape(count, -1)


def _zeroed_rows(content: Extent, plane: Plane) -> int:
    """How many rows at the end of a plain image a download left as zeros.

    The empty margin of a sound image is told from them by its shape: it does not begin in the middle of a row after
    rows that were full, and it holds 0 and not the value of BZERO.
    """
    (height, width), size = plane.shape, abs(plane.bitpix) // 8
    filled = _end_of_content(content, plane.offset, plane.offset + height * width * size) - plane.offset
    row, column = divmod(-(-filled // size), width)
    if row < _FULL_ROWS or row >= height - 1 or plane.blank == 0:
        return 0
    before = _stored_rows(content, plane, row - _FULL_ROWS, _FULL_ROWS)
    dense = np.count_nonzero(before) > 0.9 * before.size and before[:, [0, -1]].all()
    # Sky differs from pixel to pixel; a mask or a flat weight map may have any shape.
    varied = 2 * np.count_nonzero(np.diff(before)) > before.size
    return height - row if dense and varied and (column or plane.bzero) else 0


def pixel_damage(*planes: Plane | None) -> list[tuple[str, str]]:
    """(name, message) for each of these images that looks damaged.

    An image with a DATASUM is read whole, so call this just before the pass that reads it anyway, which then finds
    it in memory. Of the others only the end is read.
    """
    found = []
    for plane in filter(None, planes):
        if plane.datasum is None and plane.tiling is not None:
            continue  # The decoders notice zeros.
        with blaming(plane.name), opened(plane.path) as content:
            content.expect_size(plane.file_size)
            if plane.datasum is not None:
                if _wrong_sum(content, plane.offset, plane.size, plane.datasum):
                    found.append((plane.name, _WRONG_SUM))
            elif rows := _zeroed_rows(content, plane):
                message = f"its last {rows:,} of {plane.shape[0]:,} rows are zeros, as in an unfinished download"
                found.append((plane.name, f"{message}; {_AGAIN}"))
    return found


def _lost_extensions(content: Extent, hdus: Sequence[Hdu]) -> Iterator[_Sign]:
    end, present = hdus[-1].offset + padded(hdus[-1].size), len(hdus) - 1
    stated = parse_number(str(hdus[0].header.get("NEXTEND", "")))
    tail = content.size - end
    blocked = content.size % _TAPE_BLOCK == 0 and tail < _TAPE_BLOCK
    unread = tail >= 2 * BLOCK and not blocked  # The least that a header and an image take.
    if isinstance(stated, int) and stated > present and (present or unread):
        message = f"holds {present} of the {stated} extensions that NEXTEND names"
        # Programs that cut out one chip, or end a file with tables of their own, keep the mosaic's card.
        serious = unread or (present > 1 and hdus[-1].plane is not None)
        yield _Sign(f"{message}; unless the others were taken out on purpose, {_AGAIN}", serious)
    elif unread and stated != present:
        what = "damaged or are no FITS" if any(content.read(end, BLOCK)) else "zeros"
        yield _Sign(f"the {tail:,} bytes after HDU {present} are {what}, so extensions may be lost; {_AGAIN}")


def _edited_headers(content: Extent, hdus: Sequence[Hdu]) -> Iterator[_Sign]:
    for hdu in hdus:
        stated = stated_sum(hdu.header) if hdu.size else 0
        if stated is None or len(cards.word(hdu.header, "CHECKSUM").strip("0")) < 2:
            continue
        if folded(sum_of_bytes(content.read(hdu.start, hdu.offset - hdu.start)) + stated) != ALL_ONES:
            yield _Sign("a header does not match its card CHECKSUM; it was edited, or else is damaged", False)
            return


def remark_on_file(path: str, hdus: Sequence[Hdu], remarks: Remarks, *, sums: bool = False) -> None:
    """Say what a scanned file's layout and headers show. With `sums`, also read and check the data of every HDU."""
    with blaming(path), opened(path) as content:
        signs = [*_lost_extensions(content, hdus), *_edited_headers(content, hdus)]
        for hdu in hdus if sums else ():
            if (stated := stated_sum(hdu.header)) and _wrong_sum(content, hdu.offset, hdu.size, stated):
                signs.append(_Sign(_WRONG_SUM))
    for sign in signs:
        (remarks.warn if sign.serious else remarks.note)(path, sign.message)
