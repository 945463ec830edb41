"""The outlier table (man/swarp-clip-table.5): what it holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.formats.fits.cards import Header
from swarpclip.kernels.combining.binning import BIN
from swarpclip.stars.departures import Departure

FORMAT_NAME = "swarp-clip outliers"
FORMAT_VERSION = 1

ROW = np.dtype([("FRAME", ">i4"), ("X", ">i4"), ("Y", ">i4"), ("NSIGMA", ">f4"), ("MEDIAN", ">f4"), ("DEPTH", ">i2")])
SCENE = {"LEVEL": ">f4", "PEAK": ">f4", "SPREAD": ">f4", "DEPTH": ">i2"}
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
