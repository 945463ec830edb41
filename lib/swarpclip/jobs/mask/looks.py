"""A first look at each frame: how to read it, how wide its stars are, where it saturates, which detector took it."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Box, Image
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import pixels
from swarpclip.formats.fits.hdus import Plane
from swarpclip.formats.suite.outlier_reader import TableFile
from swarpclip.formats.suite.outliers import FrameRecord, TableSettings
from swarpclip.frames.reader import FrameReader
from swarpclip.frames.weight_maps import bad_threshold, typical_value
from swarpclip.geometry.lattice import Exact
from swarpclip.jobs.mask.files import Labels, Scan, flags_of
from swarpclip.jobs.mask.placing import exact_map
from swarpclip.kernels.combining.binning import BIN
from swarpclip.masking.maps import middle, widen
from swarpclip.masking.pixels import widths
from swarpclip.masking.pixels.defects import NO_DEFECTS, Defects

_STARS = 24
_GUESSED_SATURATION = 50000.0  # The default of SATLEV_DEFAULT.


@dataclass(frozen=True)
class Look:
    """`fwhm` is in the frame's pixels, or 0 if unknown; `ceiling` is the saturation level in its counts."""

    record: FrameRecord
    start: int  # Of its residual map.
    reader: FrameReader
    detector: tuple[object, ...]
    exact: Exact  # From the grid to the frame.
    fwhm: float = 0.0
    pixel: float = 1.0  # The side of one of its pixels on the grid.
    ceiling: float = math.inf
    stated: bool = False  # Whether the header or the user gives a saturation level.
    defects: Defects = NO_DEFECTS

    def read(self, box: Box) -> Image:
        """A work array with NaN for bad and saturated pixels, in rows of whole lanes."""
        values, weights, _ = self.reader.read(box)
        np.putmask(values, (weights <= 0) | (values >= self.ceiling), np.nan)
        if self.defects.x.size:
            x, y = self.defects.within(box)
            values[y - box.y0, x - box.x0] = np.nan
        return values


def _companion(path: str, hdu: int, layer: int, shape: tuple[int, int], scan: Scan) -> Plane | None:
    """Masks can be made without it, so one that has gone is no error."""
    with contextlib.suppress(SwarpClipError, IndexError):
        if path and (plane := scan(path)[hdu].plane) and plane.shape == shape:
            return replace(plane, layer=layer)
    return None


def plain_reader(record: FrameRecord, image: Plane, scan: Scan) -> FrameReader:
    """It finds the frame's companions, whose paths may be relative, so a worker cannot call it."""
    mask = _companion(record.mask_path, record.mask_hdu, record.mask_layer, record.shape, scan)
    weight = _companion(record.weight_path, record.weight_hdu, record.weight_layer, record.shape, scan)
    flags = None
    with contextlib.suppress(SwarpClipError):  # Like the others, they may be gone since the stack.
        flags = flags_of(record, scan)
    return FrameReader(image, weight, mask, zero_is_missing=record.zero_is_missing, flags=flags)


def _scaled(reader: FrameReader, record: FrameRecord) -> FrameReader:
    if not (reader.weight and (typical := typical_value(reader.weight, record.weight_type))):
        return replace(reader, weight=None)
    threshold = min(bad_threshold(record.weight_type, typical, record.weight_threshold) / typical, 3e38)
    return replace(reader, weight_type=record.weight_type, map_scale=1 / typical, threshold=threshold)


def _stamps(look: Look, peak: Image, count: int) -> Image:
    """Around the highest peaks of the map of the frame's bins."""
    (columns, rows), bins = widths.brightest_peaks(peak, count), look.record.bins
    places = look.exact.at(BIN * (columns + bins.x0 + 0.375), BIN * (rows + bins.y0 + 0.375))
    places = np.rint(np.nan_to_num(places).clip(-1e9, 1e9)).astype(int)
    whole, side = Box.of_shape(look.record.shape), 2 * widths.REACH + 1
    boxes = [Box(x, y, x + 1, y + 1).grown(widths.REACH) for x, y in places.T.tolist()]
    stamps = [pixels.read(look.reader.image, box) for box in boxes if box.overlap(whole) == box]
    return np.array(stamps, np.float32).reshape(-1, side, side)


def _with_saturation(look: Look, stamps: Image, stated: float) -> Look:
    """`stated` is the level that the header or the user gives, or 0."""
    record, assumed, sky = look.record, stated or _GUESSED_SATURATION, middle(stamps[np.isfinite(stamps)])
    stated = widths.saturation_level(stamps, stated if 0 < stated < 1e38 else math.inf)
    ceiling = min(stated, widths.pile_level(stamps))
    if sky < ceiling < assumed:  # The table's level, in the units of the stack, is too high.
        level = record.photometry.saturation * (ceiling - sky) / (assumed - sky)
        record = replace(record, photometry=record.photometry._replace(saturation=level))
    return replace(look, record=record, ceiling=ceiling, stated=stated < math.inf)


def look_at(job: tuple[TableFile, TableSettings], frame: tuple[FrameRecord, int, FrameReader, Labels]) -> Look:
    (file, settings), (record, start, reader, (cards, stated)) = job, frame
    detector = record.shape, record.hdu, *cards
    exact, scale = exact_map(file, settings, record)
    look = Look(record, start, _scaled(reader, record), detector, exact, pixel=1 / scale)
    if not record.footprint.area:
        return look
    peak = file.scene_map("PEAK", record.bins)
    stamps = _stamps(look, peak, _STARS)
    look = _with_saturation(look, stamps, record.saturation_level or stated)
    bright = widen(peak > min(0.5 * (look.record.photometry.saturation or math.inf), 3e38), 3)
    if bright.any() and len(fainter := _stamps(look, np.where(bright, np.float32(0), peak), _STARS)):
        stamps = np.concatenate([stamps[:3], fainter])
    return replace(look, fwhm=widths.star_width(stamps, look.ceiling, math.ceil(0.6 * BIN * scale)))
