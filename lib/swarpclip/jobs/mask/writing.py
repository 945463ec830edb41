"""Write the masks and masked weights of exposures: on a worker, or in this process where no worker can."""

import contextlib
import functools
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import compression, cubes, pixels
from swarpclip.formats.fits.cards import Card, Header, as_cards
from swarpclip.formats.fits.checksums import seal
from swarpclip.formats.fits.hdus import Hdu, scan
from swarpclip.formats.outputs import open_part
from swarpclip.formats.suite import masks
from swarpclip.formats.suite.masks import MaskBits
from swarpclip.formats.suite.outliers import FrameRecord
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.frames import provenance
from swarpclip.frames.weight_maps import bad_threshold, read_weights, typical_value
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.mask.files import Exposure, flags_of, plane_in, weight_plane


def _with_earlier_mask(kept: Array, record: FrameRecord) -> Array:
    """What was masked during the stack showed no outliers, and must stay masked."""
    if not record.mask_path:
        return kept
    earlier = plane_in(scan(record.mask_path), record.mask_path, record.mask_hdu, record.mask_layer, record.shape)
    return kept & np.packbits(pixels.read(earlier) > 0, axis=1)


def _told_apart(hdus: Sequence[Hdu]) -> list[Hdu]:
    """FITS wants a version for each of several HDUs of one name."""
    uses = Counter((hdu.name, hdu.header.get("EXTVER")) for hdu in hdus)
    return [
        replace(hdu, header=hdu.header | {"EXTVER": hdu.number}) if hdu.name and uses[hdu.name, None] > 1 else hdu
        for hdu in hdus
    ]


def _own_wcs(hdu: Hdu) -> Header:
    with contextlib.suppress(SwarpClipError):
        if hdu.plane and "CRVAL1" in hdu.header:
            return read_astrometry(hdu.header).cards
    return {}


def _masked_weights(record: FrameRecord | None, shape: tuple[int, int], kept: Array | None) -> Iterator[Array]:
    strips = masks.keep_strips(shape, kept)
    if flags := record and flags_of(record):
        strips = ((box, keep & ~flags.flagged(box)) for box, keep in strips)
    if not (record and record.weight_path):
        return (keep for _, keep in strips)
    plane, kind = weight_plane(record), record.weight_type
    threshold = bad_threshold(kind, typical_value(plane, kind), record.weight_threshold)
    return (read_weights(plane, box, kind, threshold) * keep for box, keep in strips)


def _weight_type(record: FrameRecord | None, shape: tuple[int, int]) -> type:
    """Single precision, unless the weights lie beyond its range."""
    usable = (strip[strip > 0] for strip in _masked_weights(record, shape, None))
    typical = next((float(np.sort(values)[values.size // 2]) for values in usable if values.size), 1.0)
    return np.float32 if 1e-30 < typical < 1e30 else np.float64


@dataclass(frozen=True)
class _Part:
    """An HDU to write. Each of its `layers` has a record and the packed bits that are kept, if it was stacked."""

    hdu: Hdu
    cards: list[Card]
    layers: list[tuple[FrameRecord | None, Array | None]]

    def write_mask(self, file: BinaryIO) -> None:
        plane = self.hdu.plane
        strips = (keep for _, bits in self.layers if plane for _, keep in masks.keep_strips(plane.shape, bits))
        masks.write_hdu(file, self.hdu, "MASK", self.cards, np.uint8, strips, depth=len(self.layers))

    def write_weights(self, file: BinaryIO) -> None:
        plane, first = self.hdu.plane, next((record for record, _ in self.layers if record), None)
        dtype = _weight_type(first, plane.shape) if plane else np.uint8
        strips = (one for record, bits in self.layers if plane for one in _masked_weights(record, plane.shape, bits))
        masks.write_hdu(file, self.hdu, "WEIGHT", self.cards, dtype, strips, depth=len(self.layers))


def _part(hdu: Hdu, primary: Hdu, stacked: Sequence[tuple[FrameRecord, MaskBits]], run: str) -> _Part:
    """The mask of a cube is a cube, unless only its first plane was stacked."""
    records = [record for record, _ in stacked]
    if not records:
        return _Part(hdu, as_cards(_own_wcs(hdu)), [(None, None)])
    layers: list[tuple[FrameRecord | None, Array | None]] = [(None, None)]
    layers *= cubes.depth(hdu) if any(record.layer for record in records) else 1
    for record, masked in stacked:
        bits, other = _with_earlier_mask(masked.kept(), record), layers[record.layer][1]
        layers[record.layer] = record, bits if other is None else bits & other
    made = provenance.mask_cards(records, provenance.identity_of(primary.header | hdu.header), run)
    return _Part(hdu, [*as_cards(records[0].wcs), *made], layers)


@dataclass(frozen=True)
class Order:
    """An exposure with its frames' records and masks. `parts` are the hidden files that stand for its outputs.

    `run` is that of `provenance.run_of`, and `plain` a scratch file if the mask is to be compressed.
    """

    exposure: Exposure
    records: list[FrameRecord]
    bits: list[MaskBits]
    parts: dict[str, str]
    run: str
    plain: str = ""

    def located(self, folder: str) -> "Order":
        """With its inputs named from this working folder, which a worker need not share."""

        def found(record: FrameRecord) -> FrameRecord:
            paths = record.path, record.weight_path, record.mask_path, record.flag_path
            path, weight, mask, flags = (name and os.path.join(folder, name) for name in paths)
            return replace(record, path=path, weight_path=weight, mask_path=mask, flag_path=flags)

        return replace(self, records=[found(record) for record in self.records])

    def write(self) -> None:
        """Images that were not stacked are kept whole. No file is made anew if the run has failed and removed it."""
        mask, weight, hdus = self.exposure.mask, self.exposure.weight, scan(self.records[0].path)
        own = list(zip(self.records, self.bits, strict=True))
        parts = [
            _part(hdu, hdus[0], [one for one in own if one[0].hdu == hdu.number], self.run) for hdu in _told_apart(hdus)
        ]
        with open_part(mask, self.plain or self.parts[mask], "r+b") as file:
            for part in parts:
                part.write_mask(file)
            if not self.plain:
                seal(file)
        if self.plain:
            with open_part(mask, self.parts[mask], "r+b") as file:
                compression.compress(self.plain, file, lossless=True)
                os.truncate(self.plain, 0)
        if weight:
            with open_part(weight, self.parts[weight], "r+b") as file:
                for part in parts:
                    part.write_weights(file)
                seal(file)


def _try_writing(folder: str, order: Order) -> Order | None:
    """Returns the order if it is still to be carried out."""
    with contextlib.suppress(SwarpClipError):
        if all(os.path.isfile(part) for part in order.parts.values()):
            order.located(folder).write()
            return None
    return order


def carry_out(orders: Iterable[Order], engine: Engine) -> None:
    for left in engine.map(functools.partial(_try_writing, os.getcwd()), orders):
        if left:
            for part in filter(os.path.isfile, left.parts.values()):
                os.truncate(part, 0)
            left.write()
