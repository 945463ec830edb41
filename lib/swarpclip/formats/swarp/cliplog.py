"""SWarp's text log of rejected values: frame from 0, x and y from 1, and signed significance."""

import io
import warnings
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import SwarpClipError, blaming

LINE = np.dtype([("FRAME", "i4"), ("X", "i4"), ("Y", "i4"), ("NSIGMA", "f4")])
_CHUNK = 16 << 20  # Bytes.
_LONGEST_LINE = 200


def write_lines(file: BinaryIO, rows: Array) -> None:
    """Rows with FRAME, X, Y and NSIGMA, in the order of a single-threaded SWarp: by y, then x, then frame."""
    order = np.lexsort((rows["FRAME"], rows["X"], rows["Y"]))
    columns = [rows[column][order].tolist() for column in ("FRAME", "X", "Y", "NSIGMA")]
    file.writelines(b"%4d %6d %6d %+10g\n" % line for line in zip(*columns, strict=True))


def _parse(text: bytes) -> Array | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.loadtxt(io.StringIO(text.decode("utf-8-sig")), LINE, ndmin=1)
    except (ValueError, OverflowError):
        return None


def _first_bad(lines: list[bytes]) -> int:
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _parse(b"\n".join(lines[low:middle])) is None else (middle, high)
    return low


def read_lines(path: str) -> Iterator[Array]:
    """Rows of the type LINE, a large piece at a time. Those whose significance is NaN are left out."""
    with blaming(path), open(path, "rb") as file:
        before = 0
        while text := file.read(_CHUNK) + file.readline(_LONGEST_LINE):
            rows = _parse(text)
            if rows is None:
                number = before + _first_bad(text.split(b"\n")) + 1
                raise SwarpClipError(f"line {number:,} is not a frame number, x, y and significance, as in a clip log")
            if not text.endswith(b"\n"):
                raise SwarpClipError("the last line is cut off; copy the log or write it again")
            before += text.count(b"\n")
            yield rows[~np.isnan(rows["NSIGMA"])]
