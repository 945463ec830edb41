"""Turn a text clip log, with the co-add and the frames that it belongs to, into an outlier table without maps."""

import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.outputs import Outputs
from swarpclip.formats.suite.outlier_parts import write_part
from swarpclip.formats.suite.outlier_reader import Table, read_table
from swarpclip.formats.suite.outlier_spool import Listing, spool
from swarpclip.formats.suite.outlier_writer import TableWriter
from swarpclip.formats.suite.outliers import ROW, TableSettings
from swarpclip.formats.swarp import cliplog
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.swarp.keywords import KERNEL_TAPS
from swarpclip.formats.text import split_selector
from swarpclip.formats.wcs.reading import flat_astrometry, read_astrometry
from swarpclip.frames import selection
from swarpclip.frames.finding import find_frames, is_flat
from swarpclip.frames.frame import Frame
from swarpclip.geometry.lattice import footprint
from swarpclip.masking.thresholds import outlier_probability
from swarpclip.reporting import counted

_QUIETEST = {2: 0.55, 4: 0.7}  # Real noise over the nominal one, by the kernel's taps.
_WEAKEST = 30
_SURELY_SEEN = 10  # Outliers.


def _frames(arguments: Sequence[str], config: Config, *, by_swarp: bool) -> list[Frame]:
    """SWarp counts every image of a file, also the masks, variances and the marked frames that we would leave out."""
    frames = find_frames(arguments, config, marked_too=by_swarp)
    files = {frame.file_index: frame.file for frame in frames if by_swarp and not frame.selector}
    for index, name in files.items():
        own = [frame for frame in frames if frame.file_index == index]
        if len(own) != len(selection.images_of(scan(name))):
            raise SwarpClipError(f"{name}: SWarp counts all its planes as frames; name those it stacked as FILE[n]")
    return frames


def _whole_rows(path: str, folder: str) -> Iterator[Array]:
    """The log in pieces that do not part the lines of one row. SWarp's threads can leave those any distance apart."""
    counts, ends = list[int](), dict[int, int]()  # The lines of each chunk, and the last chunk of each row.
    with tempfile.TemporaryFile(dir=folder) as parsed:
        for chunk in cliplog.read_lines(path):
            ends |= dict.fromkeys(np.unique(chunk["Y"]).tolist(), len(counts))
            counts.append(len(chunk))
            parsed.write(chunk.tobytes())
        parsed.seek(0)
        held = np.empty(0, cliplog.LINE)
        for number, count in enumerate(counts):
            lines = np.concatenate([held, np.frombuffer(parsed.read(count * held.itemsize), held.dtype)])
            whole = np.isin(lines["Y"], [row for row, end in ends.items() if end == number])
            held = lines[~whole]
            yield lines[whole]


def _in_pairs(lines: Array) -> Array:
    """The lines of pixels with two frames: opposite values at one place, where not four or more were rejected."""
    order = np.lexsort((np.abs(lines["NSIGMA"]), lines["X"], lines["Y"]))
    place, nsigma = (lines["Y"][order].astype(np.int64) << 32) + lines["X"][order], lines["NSIGMA"][order]
    crowd = np.searchsorted(place, place, "right") - np.searchsorted(place, place, "left")
    first = np.flatnonzero((place[1:] == place[:-1]) & (nsigma[1:] == -nsigma[:-1]) & (crowd[1:] < 4))
    paired = np.zeros(len(lines), bool)
    paired[order[first]] = paired[order[first + 1]] = True
    return paired


def _rows(lines: Array, covered: Box, *, by_swarp: bool) -> Array:
    rows, paired = np.zeros(len(lines), ROW), _in_pairs(lines)
    for column in cliplog.LINE.names or ():
        rows[column] = lines[column]
    rows["DEPTH"] = np.where(paired, 2, 3)
    if by_swarp:  # It lists pairs one column too far, and those of the last column in the first.
        x = lines["X"][paired]
        rows["X"][paired] = np.where(x > covered.x0 + 1, x - 1, covered.x1)
    return rows


def _threshold(weakest: Array, values: int, taps: int) -> float:
    """A log does not state CLIP_SIGMA. This is the lowest that fits its `weakest` lines and its number of values."""
    least, noise = float(weakest[0]), _QUIETEST.get(taps, 0.8)
    nsigma, beyond = math.floor(min(least, 10) * 100) / 100, outlier_probability(least / noise)
    while nsigma > 0 and values * (outlier_probability((nsigma - 0.01) / noise) - beyond) < _SURELY_SEEN:
        nsigma = round(nsigma - 0.01, 2)
    # Lines are no scarcer below a level than above it.
    return max(nsigma, min(2 * least - float(weakest[-1]), least - 0.01)) if weakest.size == _WEAKEST else nsigma


def table_from_log(log: str, coadd: str, arguments: Sequence[str], config: Config, scratch: str) -> Table:
    """Write the table into the file `scratch`. Messages about it will name the log."""
    path, selector = split_selector(coadd)
    image = selection.select(path, scan(path), selector)[0]
    assert image.plane is not None
    shape, by_swarp = image.plane.shape, image.header.get("SOFTNAME") != "swarp-clip"
    with blaming(coadd):
        grid = flat_astrometry(image.header) if is_flat(config) else read_astrometry(image.header)
    frames = _frames(arguments, config, by_swarp=by_swarp)
    if other := next((f for f in frames if bool(f.astrometry.system) != bool(grid.system)), None):
        raise SwarpClipError(f"only one of {other.name} and {coadd} has a celestial WCS; check the .head files")
    records = [frame.record(footprint(frame.astrometry, frame.shape, grid, shape)) for frame in frames]
    boxes = np.array([record.footprint for record in records if record.footprint.area] or [Box(0, 0, 0, 0)])
    covered, weakest = Box(*boxes.min(axis=0)[:2].tolist(), *boxes.max(axis=0)[2:].tolist()), np.empty(0)
    with Outputs() as temporary:
        folder, pieces = temporary.scratch_folder(scratch), []
        for lines in filter(len, _whole_rows(log, os.path.dirname(scratch))):
            if lines["FRAME"].min() < 0 or lines["FRAME"].max() >= len(records):
                raise SwarpClipError(f"{log}: it has more than the {counted(len(records), 'frame')} given; list all")
            if (
                min(lines["X"].min(), lines["Y"].min()) < 1
                or lines["X"].max() > shape[1]
                or lines["Y"].max() > shape[0]
            ):
                raise SwarpClipError(f"{log}: it has positions outside {coadd}; give the co-add of the same run")
            pieces.append(spool(folder, Listing.without_maps(_rows(lines, covered, by_swarp=by_swarp))))
            weakest = np.sort(np.append(weakest, np.abs(lines["NSIGMA"]).clip(0, 1e9)))[:_WEAKEST]
        if not weakest.size:
            raise SwarpClipError(f"{log}: it is empty; SWarp rejects nothing at gain 0, so check GAIN_DEFAULT")
        taps = KERNEL_TAPS.get(cards.word(image.header, "RESAMPT1"), 6)
        listed = _threshold(weakest, sum(min(r.footprint.area, math.prod(r.shape)) for r in records), taps)
        settings = TableSettings(float(weakest[0]), 0.0, listed, shape, grid.cards, taps)
        writer = TableWriter(scratch, scratch, folder, pieces, settings, records)
        writer.finish(write_part(writer.site, part) for part in writer.parts)
    table = read_table(scratch)
    return replace(table, file=replace(table.file, name=log), frames=records)
