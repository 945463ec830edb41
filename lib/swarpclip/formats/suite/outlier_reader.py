"""Read the outlier table (man/swarp-clip-table.5): its description at once, its rows and maps frame by frame."""

import functools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Box, Spread
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits import cards, damage, pixels
from swarpclip.formats.fits.bintable import read_rows, row_type
from swarpclip.formats.fits.checksums import Summed, sums_agree
from swarpclip.formats.fits.hdus import Hdu, Plane, scan, stated_sum
from swarpclip.formats.fits.storage import opened
from swarpclip.formats.suite import references
from swarpclip.formats.suite.outliers import (
    DEPARTURE_COLUMNS,
    FORMAT_NAME,
    FORMAT_VERSION,
    PLANE_COLUMNS,
    ROW,
    SCENE,
    FrameRecord,
    Photometry,
    SceneLayout,
    TableSettings,
)
from swarpclip.formats.wcs.reading import WCS_KEYS
from swarpclip.kernels.combining.binning import BIN
from swarpclip.limits import MAX_FRAMES, MAX_OUTPUT_PIXELS, MAX_OUTPUT_SIDE
from swarpclip.reporting import Remarks
from swarpclip.stars.departures import Departure

_CHUNK = 1 << 20  # Rows.
_REQUIRED = {"FRAME": "iu", "X": "iu", "Y": "iu", "NSIGMA": "f"}
_FRAME_COLUMNS = dict.fromkeys(("PATH", "ABSPATH", "WPATH", "WABSPATH", "WTYPE", "MPATH", "MABSPATH", "WCS"), "S")
_FRAME_COLUMNS |= dict.fromkeys(("HDU", "NAXIS1", "NAXIS2", "XMIN", "XMAX", "YMIN", "YMAX"), "iu")
_FRAME_COLUMNS |= dict.fromkeys(("MAPSTART", "WHDU", "MHDU"), "iu")
_FRAME_COLUMNS |= dict.fromkeys(("SIGMA", "GAIN", "SATURATE", "WTHRESH"), "f")
_WEIGHT_TYPES = ("NONE", "MAP_WEIGHT", "MAP_VARIANCE", "MAP_RMS")
_AGAIN = "write the table again with swarp-clip"


@dataclass(frozen=True)
class TableFile:
    """Where a table's parts lie; small enough to send to a worker. `scene` is empty in a table without maps."""

    name: str
    path: str  # Absolute.
    size: int
    outliers: Hdu
    residuals_at: int
    scene: dict[str, Plane]
    layout: SceneLayout

    def chunks(self, span: range) -> Iterator[Array]:
        with blaming(self.name), opened(self.path) as content:
            content.expect_size(self.size)
            for first in span[::_CHUNK]:
                yield read_rows(content, self.outliers, first, min(_CHUNK, span.stop - first))

    def rows(self, frame: int, span: range) -> dict[str, Array]:
        """The columns of one frame's outliers, which lie among the rows in `span`."""
        row = row_type(self.outliers)
        parts = [chunk if (own := chunk["FRAME"] == frame).all() else chunk[own] for chunk in self.chunks(span)]
        found = parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, row), *parts])
        usable = [name for name in ROW.fields or () if name in (row.names or ()) and row[name].kind in "iuf"]
        with np.errstate(all="ignore"):
            return {name: found[name].astype(ROW[name].newbyteorder("=")) for name in usable}

    def codes(self, start: int, bins: Box) -> Array:
        """The residual map that covers `bins`, from position `start` of RESIDUALS."""
        with blaming(self.name), opened(self.path) as content:
            content.expect_size(self.size)
            stored = np.frombuffer(content.read(self.residuals_at + start, bins.area), np.uint8)
        return (stored ^ 128).view(np.int8).reshape(bins.shape)

    def scene_map(self, name: str, bins: Box) -> Array:
        with np.errstate(all="ignore"):
            return pixels.read(self.scene[name], self.layout.place(bins))


@dataclass(frozen=True)
class Table:
    """For each frame, the `spans` of rows that hold its outliers, and the `starts` of its residual map."""

    file: TableFile
    settings: TableSettings
    frames: list[FrameRecord]
    spans: list[range]
    starts: list[int]
    fresh: bool = False  # Whether this process has just written it.


def _settings(header: cards.Header) -> TableSettings:
    if header.get("FMTNAME") != FORMAT_NAME:
        raise SwarpClipError("not an outlier table; give the file that swarp-clip wrote under CLIP_NAME")
    version = cards.integer(header, "FMTVERS")
    if version > FORMAT_VERSION:
        raise SwarpClipError(
            f"its format is FMTVERS {version}, and this release reads up to {FORMAT_VERSION}; upgrade swarp-clip"
        )
    height, width, taps = (cards.integer(header, key) for key in ("GRIDNY", "GRIDNX", "TAPS"))
    limits = [cards.number(header, key, -1.0) for key in ("CLIPSIG", "CLIPAMP", "LISTSIG")]
    sized = 0 < min(height, width) <= max(height, width) <= MAX_OUTPUT_SIDE and height * width <= MAX_OUTPUT_PIXELS
    if not (sized and version > 0 and 1 <= taps <= 8 and min(limits) >= 0 and header.get("BINSIZE") == BIN):
        raise SwarpClipError(f"its primary header is damaged; {_AGAIN}")
    wcs = {key: value for key, value in header.items() if WCS_KEYS.fullmatch(key)}
    return TableSettings(limits[0], limits[1], limits[2], (height, width), wcs, taps)


def _table_hdu(hdus: dict[str, Hdu], name: str, columns: dict[str, str]) -> Hdu:
    if name not in hdus:
        raise SwarpClipError(f"the extension {name} is missing; {_AGAIN}")
    row = row_type(hdus[name])
    for column, kinds in columns.items():
        if column not in (row.names or ()) or row[column].kind not in kinds:
            raise SwarpClipError(f"{name} has no usable column {column}; {_AGAIN}")
    if any(key.startswith(("TZERO", "TSCAL")) for key in hdus[name].header):
        raise SwarpClipError(f"{name} has scaled columns; {_AGAIN}")
    return hdus[name]


def _optional(row: Array, column: str, default: float) -> float:
    usable = column in (row.dtype.names or ()) and row.dtype[column].kind in "iuf"
    return float(row[column]) if usable and math.isfinite(row[column]) else default


def _record(row: Array, path: str, grid: Box) -> FrameRecord:
    text = {name: bytes(row[name]).decode("latin-1").rstrip() for name, kinds in _FRAME_COLUMNS.items() if kinds == "S"}
    box = Box(int(row["XMIN"]) - 1, int(row["YMIN"]) - 1, int(row["XMAX"]), int(row["YMAX"]))
    photometry = Photometry(*(float(row[name]) for name in ("SIGMA", "GAIN", "SATURATE")))
    for name in ("DIGEST", "FPATH", "FABSPATH"):
        text[name] = bytes(row[name]).decode("latin-1").strip() if name in (row.dtype.names or ()) else ""
    planes: dict[str, Any] = {field: max(int(_optional(row, key, 0)), 0) for key, field in PLANE_COLUMNS.items()}
    named = text["PATH"] and not any("\0" in value or "%00" in value for value in text.values())
    placed = not box.area or box.overlap(grid) == box
    if not (named and placed and text["WTYPE"] in _WEIGHT_TYPES and all(0 <= value < math.inf for value in photometry)):
        raise SwarpClipError(f"a row of FRAMES is damaged; {_AGAIN}")
    return FrameRecord(
        path=references.resolve(text["PATH"], text["ABSPATH"], path),
        hdu=int(row["HDU"]),
        shape=(int(row["NAXIS2"]), int(row["NAXIS1"])),
        wcs=cards.parse_cards(cards.split_cards(text["WCS"])),
        footprint=box,
        weight_path=references.resolve(text["WPATH"], text["WABSPATH"], path) if text["WPATH"] else "",
        weight_hdu=int(row["WHDU"]),
        weight_type=text["WTYPE"],
        weight_threshold=None if math.isnan(row["WTHRESH"]) else float(row["WTHRESH"]),
        mask_path=references.resolve(text["MPATH"], text["MABSPATH"], path) if text["MPATH"] else "",
        mask_hdu=int(row["MHDU"]),
        photometry=photometry,
        flux_scale=_optional(row, "FLXSCALE", 0.0),
        saturation_level=_optional(row, "SATLEVEL", 0.0),
        digest=text["DIGEST"],
        zero_is_missing=bool(_optional(row, "ZEROBAD", 0)),
        departure=Departure(*map(functools.partial(_optional, row), DEPARTURE_COLUMNS, Departure())),
        flag_path=references.resolve(text["FPATH"], text["FABSPATH"], path) if text["FPATH"] else "",
        flag_coded=bool(_optional(row, "FCODED", 0)),
        **planes,
    )


def _maps(hdus: dict[str, Hdu], layout: SceneLayout, frames: list[FrameRecord], starts: list[int]) -> dict[str, Plane]:
    if "RESIDUALS" not in hdus:
        return {}
    residuals = hdus["RESIDUALS"]
    planes = {name: plane for name in SCENE if name in hdus and (plane := hdus[name].plane)}
    size = residuals.axes[0] if len(residuals.axes) == 1 and residuals.header["BITPIX"] == 8 else -1
    inside = all(0 <= start <= size - frame.bins.area for frame, start in zip(frames, starts, strict=True))
    if not inside or [plane.shape for plane in planes.values()] != [layout.whole.shape] * len(SCENE):
        raise SwarpClipError(f"its binned maps are damaged or incomplete; {_AGAIN}")
    return planes


def _frames_among(file: TableFile, count: int, grid: Box, span: range) -> Array:
    """Check some rows. Returns the frames that they name, and for each its first row and the one after its last."""
    (chunk,) = file.chunks(span)
    frame, x, y = (chunk[name].astype(chunk.dtype[name].newbyteorder("=")) for name in ("FRAME", "X", "Y"))
    if frame.min() < 0 or frame.max() >= count:
        raise SwarpClipError(f"{file.name}: OUTLIERS names a frame that is not in FRAMES; {_AGAIN}")
    if min(x.min(), y.min()) < 1 or x.max() > grid.x1 or y.max() > grid.y1 or np.isnan(chunk["NSIGMA"]).any():
        raise SwarpClipError(f"{file.name}: OUTLIERS has a row off the grid or without a value; {_AGAIN}")
    edges = np.flatnonzero(np.concatenate([[True], frame[1:] != frame[:-1], [True]]))
    named, first = np.unique(runs := frame[edges[:-1]].astype(int), return_index=True)
    last = runs.size - np.unique(runs[::-1], return_index=True)[1]
    return np.array([named, span.start + edges[first], span.start + edges[last]])


def _spans(file: TableFile, count: int, grid: Box, spread: Spread) -> list[range]:
    """Check the rows and find each frame's, so that a table whose rows were filtered or sorted still works."""
    rows = range(file.outliers.axes[1])
    first, end, chunks = (
        np.full(count, len(rows)),
        np.zeros(count, int),
        (rows[at : at + _CHUNK] for at in rows[::_CHUNK]),
    )
    for named, starts, ends in spread(functools.partial(_frames_among, file, count, grid), chunks):
        first[named], end[named] = np.minimum(first[named], starts), ends
    return [range(a, max(a, b)) for a, b in zip(first.tolist(), end.tolist(), strict=True)]


def _stated_sums(path: str, hdus: Sequence[Hdu]) -> list[Summed]:
    return [Summed(path, hdu.offset, cards.padded(hdu.size), n) for hdu in hdus if (n := stated_sum(hdu.header))]


def read_table(path: str, spread: Spread = map, *, fresh: bool = False) -> Table:
    """Describe a table, and check it in parts that `spread` may share out, unless it is `fresh` from this process."""
    found, absolute = scan(path), os.path.join(os.getcwd(), path)
    hdus = {hdu.name: hdu for hdu in reversed(found)}
    with blaming(path), opened(path) as content:
        settings = _settings(found[0].header)
        outliers, listed = _table_hdu(hdus, "OUTLIERS", _REQUIRED), _table_hdu(hdus, "FRAMES", _FRAME_COLUMNS)
        if not 0 < listed.axes[1] <= MAX_FRAMES:
            raise SwarpClipError(f"FRAMES has {listed.axes[1]:,} rows, not 1 to {MAX_FRAMES:,}")
        rows, grid = read_rows(content, listed), Box.of_shape(settings.grid_shape)
        frames, starts = [_record(row, path, grid) for row in rows], rows["MAPSTART"].tolist()
        layout = SceneLayout.of(grid.shape, frames, packed="PACKED" in hdus)
        if "PACKED" in hdus:
            hdus["RESIDUALS"] = hdus["PACKED"]
        scene = _maps(hdus, layout, frames, starts)
        file = TableFile(
            path, absolute, content.size, outliers, hdus["RESIDUALS"].offset if scene else 0, scene, layout
        )
    if fresh:
        spans = [range(first, first + count) for first, count in rows[["FIRSTROW", "NROWS"]].tolist()]
        return Table(file, settings, frames, spans, starts, fresh)
    remarks = Remarks()
    damage.remark_on_file(path, found, remarks, sums=not sums_agree(_stated_sums(absolute, found), spread))
    remarks.report()
    return Table(file, settings, frames, _spans(file, len(frames), grid, spread), starts)
