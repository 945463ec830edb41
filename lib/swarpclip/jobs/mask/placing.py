"""Where a frame of the table lies on its grid."""

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.suite.outlier_reader import TableFile
from swarpclip.formats.suite.outliers import FrameRecord, TableSettings
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.lattice import Exact
from swarpclip.masking.warp import Warp, make_warp, scale_of


def exact_map(file: TableFile, settings: TableSettings, record: FrameRecord) -> tuple[Exact, float]:
    """From the grid to the frame, and the side of an output pixel there."""
    with blaming(file.name):
        grid, frame = read_astrometry(settings.grid_cards), read_astrometry(record.wcs)
        if bool(grid.system) != bool(frame.system):
            raise SwarpClipError(f"only one of its grid and {record.path} has a celestial WCS")
        return Exact(grid, frame), scale_of(Exact(grid, frame), record.shape)


def read_warp(file: TableFile, settings: TableSettings, record: FrameRecord) -> Warp:
    exact, _ = exact_map(file, settings, record)
    with blaming(file.name):
        return make_warp(exact, record.footprint, record.shape)
