"""The outlier table (man/swarp-clip-table.5): what it holds, and its writer."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.formats.fits.bintable import padding, table_header
from swarpclip.formats.fits.cards import Card, Header, as_cards, format_card
from swarpclip.formats.fits.checksums import seal
from swarpclip.formats.fits.images import image_header
from swarpclip.formats.suite import references
from swarpclip.kernels.binning import BIN, BLANK
from swarpclip.stars.departures import Departure
from swarpclip.version import VERSION

FORMAT_NAME = "swarp-clip outliers"
FORMAT_VERSION = 1

ROW = np.dtype([("FRAME", ">i4"), ("X", ">i4"), ("Y", ">i4"), ("NSIGMA", ">f4"), ("MEDIAN", ">f4"), ("DEPTH", ">i2")])
SCENE = {"LEVEL": ">f4", "PEAK": ">f4", "SPREAD": ">f4", "DEPTH": ">i2"}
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
PLANE_COLUMNS = {"LAYER": "layer", "WLAYER": "weight_layer", "MLAYER": "mask_layer"}  # With their fields.
PLANE_COLUMNS |= {"FHDU": "flag_hdu", "FLAYER": "flag_layer", "FBITS": "flag_bits"}
DEPARTURE_COLUMNS = "FWHM", "OFFSET", "SCATTER", "FLUXRATIO", "FWHMRATIO", "FOUND", "SKYOFFSET"  # Those of `Departure`.


@dataclass(frozen=True)
class TableSettings:
    """`taps` is the width of the interpolation kernel, in pixels of a frame."""

    nsigma: float
    ampfrac: float
    listed: float
    grid_shape: tuple[int, int]
    grid_cards: Header
    taps: int = 1


class Photometry(NamedTuple):
    """Sky noise, electrons per unit and saturation above the sky, in the units of the stack; 0 where unknown."""

    sigma: float = 0.0
    gain: float = 0.0
    saturation: float = 0.0


@dataclass(frozen=True)
class FrameRecord:
    """A frame on which masks are to be made. `footprint` is its part of the grid, empty if it was not used."""

    path: str
    hdu: int
    shape: tuple[int, int]
    wcs: Header
    footprint: Box
    weight_path: str = ""
    weight_hdu: int = 0
    weight_type: str = "NONE"
    weight_threshold: float | None = None
    mask_path: str = ""  # Of a mask that it was stacked with.
    mask_hdu: int = 0
    photometry: Photometry = Photometry()  # noqa: RUF009
    flux_scale: float = 0.0  # 0 if unknown.
    saturation_level: float = 0.0  # In its own counts; 0 unless its header or the user gave one.
    digest: str = ""  # Of its pixels; empty if unknown.
    zero_is_missing: bool = False
    departure: Departure = Departure()  # noqa: RUF009
    layer: int = 0  # The planes, from 0, where the image and its companions are cubes.
    weight_layer: int = 0
    mask_layer: int = 0
    flag_path: str = ""  # Of a plane of flags that it was stacked with.
    flag_hdu: int = 0
    flag_layer: int = 0
    flag_bits: int = 0  # The bad ones.
    flag_coded: bool = False  # The plane holds codes, and code n counts as bit n - 1.

    @property
    def bins(self) -> Box:
        """The part of the binned grid that its residual map covers."""
        return self.footprint.binned(BIN) if self.footprint.area else Box(0, 0, 0, 0)


@dataclass(frozen=True)
class SceneLayout:
    """Where the bins of the grid lie in the maps of the scene: the place of each column and row, and one beyond."""

    columns: Array
    rows: Array

    @classmethod
    def of(cls, grid_shape: tuple[int, int], frames: Sequence[FrameRecord], *, packed: bool) -> "SceneLayout":
        """Packed, it leaves out the columns and rows that no frame has."""
        height, width = Box.of_shape(grid_shape).binned(BIN).shape
        columns, rows = np.full(width, not packed), np.full(height, not packed)
        for bins in (frame.bins for frame in frames if packed):
            columns[bins.x0 : bins.x1] = rows[bins.y0 : bins.y1] = True
        return cls(*(np.append(0, kept.cumsum()) for kept in (columns, rows)))

    @property
    def whole(self) -> Box:
        return Box(0, 0, int(self.columns[-1]), int(self.rows[-1]))

    def place(self, bins: Box) -> Box:
        """Of bins that lie within one frame's."""
        return Box(*(int(axis[at]) for axis, at in zip((self.columns, self.rows) * 2, bins, strict=True)))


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


class TableWriter:
    """Takes outliers and maps piece by piece into the file `spool`, and puts them in order at the end."""

    def __init__(self, spool: BinaryIO, frame_count: int) -> None:
        self._spool = spool
        self._pieces: list[list[tuple[int, int]]] = [[] for _ in range(frame_count)]  # (position, rows)
        self._maps: list[list[tuple[int, Box]]] = [[] for _ in range(frame_count)]
        self._bands: dict[tuple[int, int], list[tuple[int, Box]]] = {}  # Of the scene, by their first and last row.

    def _keep(self, array: Array) -> int:
        position = self._spool.tell()
        self._spool.write(array.tobytes())
        return position

    def _fetch(self, position: int, box: Box, dtype: str) -> Array:
        data = os.pread(self._spool.fileno(), box.area * np.dtype(dtype).itemsize, position)
        return np.frombuffer(data, dtype).reshape(box.shape)

    def add(self, rows: Array) -> None:
        """Rows of the type ROW, sorted by frame."""
        position = self._keep(rows)
        starts = np.flatnonzero(np.diff(rows["FRAME"], prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
            self._pieces[rows["FRAME"][start]].append((position + start * ROW.itemsize, end - start))

    def add_maps(self, bins: Box, frames: Sequence[int], codes: Array, scene: Array) -> None:
        """A tile's residual codes for these frames, and its float32 planes of SCENE. Tiles lie in rows."""
        position = self._keep(codes)
        for layer, frame in enumerate(frames):
            self._maps[frame].append((position + layer * bins.area, bins))
        self._bands.setdefault((bins.y0, bins.y1), []).append((self._keep(scene), bins))

    def _rows_of(self, frame: int) -> Array:
        pieces = (os.pread(self._spool.fileno(), count * ROW.itemsize, at) for at, count in self._pieces[frame])
        data = b"".join(pieces)
        rows = np.frombuffer(data, ROW)
        order = np.argsort((rows["Y"].astype(np.int64) << 32) + rows["X"], kind="stable")
        return np.frombuffer(data, f"V{ROW.itemsize}").take(order)

    def _write_residuals(self, file: BinaryIO, name: str, frames: Sequence[FrameRecord]) -> None:
        size = sum(frame.bins.area for frame in frames)
        cards = [Card("EXTNAME", name), Card("BZERO", BLANK, "Signed bytes")]
        file.write(image_header((size,), np.uint8, cards, primary=False))
        for frame, pieces in zip(frames, self._maps, strict=True):
            codes = np.full(frame.bins.shape, BLANK, np.int8)
            for position, bins in pieces:
                common = bins.overlap(frame.bins)
                codes[common.within(frame.bins)] = self._fetch(position, bins, "i1")[common.within(bins)]
            file.write((codes.view(np.uint8) ^ 128).tobytes())
        file.write(padding(size))

    def _write_scene(self, file: BinaryIO, layout: SceneLayout) -> None:
        whole, columns, rows = layout.whole, np.diff(layout.columns) > 0, np.diff(layout.rows) > 0
        for plane, (name, dtype) in enumerate(SCENE.items()):
            file.write(image_header(whole.shape[::-1], dtype[1:], [Card("EXTNAME", name)], primary=False))
            row, empty = 0, bytes(whole.width * np.dtype(dtype).itemsize)
            for (top, end), pieces in sorted(self._bands.items()):
                band = np.zeros((end - top, len(columns)), dtype)
                for position, bins in pieces:
                    band[:, bins.x0 : bins.x1] = self._fetch(position + 4 * plane * bins.area, bins, "f4")
                band = band[rows[top:end]] if columns.all() else band[np.ix_(rows[top:end], columns)]
                file.writelines([*[empty] * (layout.rows[top] - row), band.tobytes()])
                row = layout.rows[end]
            file.writelines([*[empty] * (whole.height - row), padding(whole.height * len(empty))])

    def write(self, file: BinaryIO, name: str, settings: TableSettings, frames: Sequence[FrameRecord]) -> int:
        """Write the table that will be called `name`, and return its number of outliers."""
        self._spool.flush()
        counts = [sum(count for _, count in pieces) for pieces in self._pieces]
        full, layout = (SceneLayout.of(settings.grid_shape, frames, packed=packed) for packed in (False, True))
        packed = 0 < layout.whole.area < full.whole.area / 4
        file.write(_primary(settings) + table_header("OUTLIERS", ROW, sum(counts), _NOTES))
        for frame in range(len(frames)):
            file.write(self._rows_of(frame).tobytes())
        rows = _frame_rows(name, frames, counts)
        file.write(padding(sum(counts) * ROW.itemsize) + table_header("FRAMES", rows.dtype, len(rows), _NOTES))
        file.write(rows.tobytes() + padding(rows.nbytes))
        if self._bands:
            self._write_residuals(file, "PACKED" if packed else "RESIDUALS", frames)
            self._write_scene(file, layout if packed else full)
        seal(file)
        return sum(counts)
