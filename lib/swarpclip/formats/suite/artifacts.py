"""The list of artifacts, written frame by frame as a FITS table, as CSV or as DS9 regions."""

import csv
import io
from typing import BinaryIO

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.formats.fits.bintable import padding, table_header
from swarpclip.formats.fits.cards import Card
from swarpclip.formats.fits.checksums import seal
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.suite import references

COLOURS = {"compact": "#009E73", "cluster": "#CC79A7", "diffuse": "#E69F00", "track": "#56B4E9"}
_COLUMNS = {  # Type, unit and description.
    "HDU": (">i4", "", "Of the frame in its file"),
    "KIND": ("S7", "", "compact, cluster, diffuse or track"),
    "RA": (">f8", "deg", "ICRS"),
    "DEC": (">f8", "deg", "ICRS"),
    "X": (">f4", "pixel", "On the frame, from 1"),
    "Y": (">f4", "pixel", "On the frame, from 1"),
    "LENGTH": (">f4", "pixel", "Of the rectangle around the mask"),
    "WIDTH": (">f4", "pixel", "Of the rectangle around the mask"),
    "ANGLE": (">f4", "deg", "Of its length, from +X toward +Y"),
    "AREA": (">f4", "pixel", "Masked"),
    "NSIGMA": (">f4", "", "Signed significance of the whole"),
}


def row_type(longest_name: int) -> np.dtype:
    """FILE is written with the %XX escapes of `references`."""
    return np.dtype([("FRAME", ">i4"), ("FILE", f"S{longest_name}"), *((k, v[0]) for k, v in _COLUMNS.items())])


def fits_start(row: np.dtype, count: int) -> bytes:
    """All that comes before the rows; its length does not depend on `count`."""
    notes = {name: note for name, (_, _, note) in _COLUMNS.items()}
    notes |= {"FRAME": "Row of the outlier table's FRAMES, from 0", "FILE": "With %XX escapes"}
    units = [Card(f"TUNIT{number}", unit) for number, (_, unit, _) in enumerate(_COLUMNS.values(), 3) if unit]
    return image_header((), np.uint8, []) + table_header("ARTIFACTS", row, count, notes, units)


def finish_fits(file: BinaryIO, row: np.dtype, count: int) -> None:
    file.write(padding(count * row.itemsize))
    file.seek(0)
    file.write(fits_start(row, count))
    seal(file)


def csv_start(row: np.dtype) -> bytes:
    return ",".join(row.names or ()).encode() + b"\r\n"


def _csv_value(value: object, kind: np.dtype) -> object:
    if isinstance(value, bytes):
        text = references.decode(value.decode())
        return "./" + text if text.startswith(("=", "+", "-", "@")) else text  # Or a spreadsheet would run it.
    return f"{value:.{7 if kind.itemsize == 8 else 2}f}" if kind.kind == "f" else value


def csv_lines(rows: Array) -> bytes:
    text, kinds = io.StringIO(), [rows.dtype[name] for name in rows.dtype.names or ()]
    csv.writer(text).writerows(map(_csv_value, row, kinds) for row in rows.tolist())
    return text.getvalue().encode(errors="surrogateescape")


def regions_start(*, on_sky: bool) -> bytes:
    return f"# Region file format: DS9 version 4.1\n{'icrs' if on_sky else 'image'}\n".encode()


def region_lines(rows: Array, corners: Doubles) -> bytes:
    """A polygon for each row, tagged with its kind and frame; `corners` has the shape (rows, 4, 2)."""
    lines = []
    for row, points in zip(rows, corners, strict=True):
        kind, name = row["KIND"].decode(), row["FILE"].decode()
        name = "".join(f"%{ord(c):02X}" if c in '{}[]"\\$;#|' else c for c in name) + (
            f"[{row['HDU']}]" * bool(row["HDU"])
        )
        if np.isfinite(points).all():
            numbers = ",".join(f"{value:.7f}" for value in points.ravel())
            lines.append(f"polygon({numbers}) # color={COLOURS[kind]} tag={{{kind}}} tag={{{name}}}\n")
    return "".join(lines).encode()
