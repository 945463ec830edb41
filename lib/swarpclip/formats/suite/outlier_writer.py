"""Lay out an outlier table (man/swarp-clip-table.5) from its spooled pieces, and write its headers."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.errors import blaming
from swarpclip.formats.fits.bintable import table_header
from swarpclip.formats.fits.cards import Card, as_cards, format_card, padded
from swarpclip.formats.fits.checksums import Summed, sealed, write_summed
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.suite import references
from swarpclip.formats.suite.outlier_parts import FramePart, ScenePart, TableSite
from swarpclip.formats.suite.outlier_spool import Spooled
from swarpclip.formats.suite.outliers import (
    DEPARTURE_COLUMNS,
    FORMAT_NAME,
    FORMAT_VERSION,
    PLANE_COLUMNS,
    ROW,
    SCENE,
    FrameRecord,
    SceneLayout,
    TableSettings,
)
from swarpclip.kernels.combining.binning import BIN, BLANK
from swarpclip.version import VERSION

_OUTLIERS, _FRAMES, _RESIDUALS, _SCENE = 1, 2, 3, 4  # Numbers of HDUs.
_BAND_BINS = 1 << 18
_NOTES = {
    "FRAME": "Row of FRAMES, from 0",
    "X": "Column of the output grid, from 1",
    "Y": "Row of the output grid, from 1",
    "NSIGMA": "Signed significance",
    "MEDIAN": "Of all frames at this pixel",
    "DEPTH": "Frames with data at this pixel",
    "PATH": "Relative to this file; %XX escapes",
    "ABSPATH": "When this file was written",
    "WCS": "The astrometry used, as header cards",
    "FIRSTROW": "Of the frame in OUTLIERS, from 0",
    "MAPSTART": "Of the frame in RESIDUALS, from 0",
    "SIGMA": "Sky noise, in the units of the stack",
    "DIGEST": "Of the pixels that were stacked",
}


def _primary(settings: TableSettings) -> bytes:
    described = [
        Card("FMTNAME", FORMAT_NAME, "See swarp-clip-table(5)"),
        Card("FMTVERS", FORMAT_VERSION, "Version of the format"),
        Card("SOFTVERS", VERSION, "Version of swarp-clip"),
        Card("CLIPSIG", settings.nsigma, "Values beyond this were rejected"),
        Card("CLIPAMP", settings.ampfrac, "Allowance, as a share of the median"),
        Card("LISTSIG", settings.listed, "Values beyond this are listed"),
        Card("TAPS", settings.taps, "Width of the interpolation kernel"),
        Card("BINSIZE", BIN, "Output pixels along the side of a bin"),
        Card("GRIDNX", settings.grid_shape[1], "Width of the output grid"),
        Card("GRIDNY", settings.grid_shape[0], "Height of the output grid"),
        Card("WCSAXES", 2),
    ]
    return image_header((), np.uint8, [*described, *as_cards(settings.grid_cards)])


def _frame_rows(name: str, frames: Sequence[FrameRecord], counts: Sequence[int]) -> Array:
    paths = [references.refer(frame.path, name) for frame in frames]
    weights = [references.refer(frame.weight_path, name) if frame.weight_path else ("", "") for frame in frames]
    masks = [references.refer(frame.mask_path, name) if frame.mask_path else ("", "") for frame in frames]
    flags = [references.refer(frame.flag_path, name) if frame.flag_path else ("", "") for frame in frames]
    columns = {
        "PATH": np.array([relative for relative, _ in paths], "S"),
        "ABSPATH": np.array([absolute for _, absolute in paths], "S"),
        "HDU": np.array([frame.hdu for frame in frames], ">i4"),
        "NAXIS1": np.array([frame.shape[1] for frame in frames], ">i4"),
        "NAXIS2": np.array([frame.shape[0] for frame in frames], ">i4"),
        "FIRSTROW": np.cumsum([0, *counts[:-1]]).astype(">i8"),
        "NROWS": np.array(counts, ">i8"),
        "XMIN": np.array([frame.footprint.x0 + 1 for frame in frames], ">i4"),
        "XMAX": np.array([frame.footprint.x1 for frame in frames], ">i4"),
        "YMIN": np.array([frame.footprint.y0 + 1 for frame in frames], ">i4"),
        "YMAX": np.array([frame.footprint.y1 for frame in frames], ">i4"),
        "MAPSTART": np.cumsum([0, *(frame.bins.area for frame in frames[:-1])]).astype(">i8"),
        "SIGMA": np.array([frame.photometry.sigma for frame in frames], ">f8"),
        "GAIN": np.array([frame.photometry.gain for frame in frames], ">f8"),
        "SATURATE": np.array([frame.photometry.saturation for frame in frames], ">f8"),
        "WPATH": np.array([relative for relative, _ in weights], "S"),
        "WABSPATH": np.array([absolute for _, absolute in weights], "S"),
        "WHDU": np.array([frame.weight_hdu for frame in frames], ">i4"),
        "WTYPE": np.array([frame.weight_type for frame in frames], "S"),
        "WTHRESH": np.array([frame.weight_threshold for frame in frames], float).astype(">f8"),
        "MPATH": np.array([relative for relative, _ in masks], "S"),
        "MABSPATH": np.array([absolute for _, absolute in masks], "S"),
        "MHDU": np.array([frame.mask_hdu for frame in frames], ">i4"),
        "WCS": np.array(["".join(map(format_card, as_cards(frame.wcs))) for frame in frames], "S"),
        "FLXSCALE": np.array([frame.flux_scale for frame in frames], ">f8"),
        "SATLEVEL": np.array([frame.saturation_level for frame in frames], ">f8"),
        "DIGEST": np.array([frame.digest for frame in frames], "S"),
        "ZEROBAD": np.array([frame.zero_is_missing for frame in frames], "u1"),
        "FPATH": np.array([relative for relative, _ in flags], "S"),
        "FABSPATH": np.array([absolute for _, absolute in flags], "S"),
        "FCODED": np.array([frame.flag_coded for frame in frames], "u1"),
    }
    columns |= {
        key: np.array([getattr(frame, field) for frame in frames], ">i8") for key, field in PLANE_COLUMNS.items()
    }
    columns |= dict(zip(DEPARTURE_COLUMNS, np.array([frame.departure for frame in frames], ">f8").T, strict=True))
    rows = np.empty(len(frames), [(column, values.dtype) for column, values in columns.items()])
    for column, values in columns.items():
        rows[column] = values
    return rows


def _map_units(frames: Sequence[FrameRecord], layout: SceneLayout, residuals: str) -> list[tuple[bytes, int]]:
    """The header and the size of the data, for the residuals and each plane of the scene."""
    size, cards = (
        sum(frame.bins.area for frame in frames),
        [Card("EXTNAME", residuals), Card("BZERO", BLANK, "Signed bytes")],
    )
    units = [(image_header((size,), np.uint8, cards, primary=False), size)]
    for name, dtype in SCENE.items():
        header = image_header(layout.whole.shape[::-1], dtype[1:], [Card("EXTNAME", name)], primary=False)
        units.append((header, layout.whole.area * np.dtype(dtype).itemsize))
    return units


def _by_frame(pieces: Sequence[Spooled], frame_count: int) -> list[Array]:
    """For each frame, its `FramePart.pieces`."""
    none, depths = [np.empty(0, np.int64)], np.array([len(piece.frames) for piece in pieces], np.int64)
    frames, ends = (np.concatenate(none + [getattr(piece, name) for piece in pieces]) for name in ("frames", "ends"))
    files = np.repeat(np.arange(len(pieces)), depths)
    layers = np.arange(len(files)) - (depths.cumsum() - depths)[files]
    firsts = np.where(layers > 0, np.roll(ends, 1), 0)
    starts, areas = np.array([(piece.maps_at, piece.bins.area) for piece in pieces], np.int64).reshape(-1, 2)[files].T
    order = np.argsort(frames, kind="stable")
    return np.split(
        np.column_stack([files, firsts, ends - firsts, starts + layers * areas])[order],
        frames[order].searchsorted(range(1, frame_count)),
    )


class TableWriter:
    """The table called `name`, at `path`, from pieces in `folder`; those of tiles come row by row.

    Making it sizes the file. Then give each of `parts` to `write_part` with `site`, and the results to `finish`.
    """

    def __init__(
        self,
        name: str,
        path: str,
        folder: str,
        pieces: Sequence[Spooled],
        settings: TableSettings,
        frames: Sequence[FrameRecord],
    ) -> None:
        full, layout = (SceneLayout.of(settings.grid_shape, frames, packed=packed) for packed in (False, True))
        packed = 0 < layout.whole.area < full.whole.area / 4
        layout, own = layout if packed else full, _by_frame(pieces, len(frames))
        counts = [int(each[:, 2].sum()) for each in own]
        self.listed, self._frames = sum(counts), _frame_rows(name, frames, counts)
        units = [
            (_primary(settings), 0),
            (table_header("OUTLIERS", ROW, self.listed, _NOTES), self.listed * ROW.itemsize),
            (table_header("FRAMES", self._frames.dtype, len(frames), _NOTES), self._frames.nbytes),
        ]
        if mapped := any(piece.bins.area for piece in pieces):
            units += _map_units(frames, layout, "PACKED" if packed else "RESIDUALS")
        self._units, ends = units, np.cumsum([len(header) + padded(size) for header, size in units]).tolist()
        self._offsets = [end - padded(size) for end, (_, size) in zip(ends, units, strict=True)]
        files = [(f"{folder}/{piece.name}", piece.bins) for piece in pieces]
        self.site = TableSite(name, path, files, np.diff(layout.columns) > 0, np.diff(layout.rows) > 0)
        self.parts: list[FramePart | ScenePart] = [
            FramePart(
                each,
                frame.bins if mapped else Box(0, 0, 0, 0),
                (self._offsets[_OUTLIERS] + first * ROW.itemsize, self._offsets[_RESIDUALS] + start if mapped else 0),
            )
            for each, frame, (first, start) in zip(
                own, frames, self._frames[["FIRSTROW", "MAPSTART"]].tolist(), strict=True
            )
        ]
        self.parts += self._scene_parts(pieces, layout) if mapped else []
        with blaming(f"cannot write {name}"), open(path, "wb") as file:
            file.truncate(ends[-1])

    def _scene_parts(self, pieces: Sequence[Spooled], layout: SceneLayout) -> Iterator[ScenePart]:
        height = max(_BAND_BINS // len(layout.columns), 1)
        for _, group in itertools.groupby(enumerate(pieces), lambda each: each[1].bins.y0 // height):
            band = list(group)
            span = band[0][1].bins.y0, band[-1][1].bins.y1
            before = int(layout.rows[span[0]]) * layout.whole.width
            sizes = (np.dtype(dtype).itemsize for dtype in SCENE.values())
            positions = tuple(
                offset + before * size for offset, size in zip(self._offsets[_SCENE:], sizes, strict=True)
            )
            yield ScenePart(
                [(file, piece.maps_at + len(piece.frames) * piece.bins.area) for file, piece in band], span, positions
            )

    def finish(self, results: Iterable[list[int]]) -> list[Summed]:
        """Write the headers and FRAMES. Returns what the data of the other HDUs must add up to."""
        sums = [0] * (_SCENE + len(SCENE))
        for part, added in zip(self.parts, results, strict=True):
            numbers = (_OUTLIERS, _RESIDUALS) if isinstance(part, FramePart) else range(_SCENE, len(sums))
            for number, value in zip(numbers, added, strict=True):
                sums[number] += value
        with blaming(f"cannot write {self.site.name}"):
            (sums[_FRAMES],) = write_summed(self.site.path, [(self._offsets[_FRAMES], self._frames)])
            placed = list(zip(self._units, self._offsets, sums, strict=False))
            headers = [
                (at - len(header), np.frombuffer(sealed(header, total), "u1")) for (header, _), at, total in placed
            ]
            write_summed(self.site.path, headers)
        return [Summed(self.site.path, at, size, total) for (_, size), at, total in placed]
