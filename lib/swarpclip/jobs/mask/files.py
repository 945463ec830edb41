"""The exposures of a table, and the files of masks and masked weights that go with them."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import SwarpClipError
from swarpclip.formats import names
from swarpclip.formats.fits import compression, cubes, pixels
from swarpclip.formats.fits.cards import Card, Header, as_cards
from swarpclip.formats.fits.checksums import seal
from swarpclip.formats.fits.hdus import Hdu, Plane, scan
from swarpclip.formats.outputs import Outputs, make_folder_for
from swarpclip.formats.suite import masks
from swarpclip.formats.suite.outliers import FrameRecord
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.frames import provenance
from swarpclip.frames.flags import EVERY_BIT, FlagPlane
from swarpclip.frames.weight_maps import bad_threshold, read_weights, typical_value


@dataclass(frozen=True)
class Exposure:
    """A file, and its rows of FRAMES in the order of its HDUs."""

    path: str
    frames: list[int]
    images: list[Plane]
    mask: str
    weight: str | None


def _plane(hdus: Sequence[Hdu], path: str, number: int, layer: int, shape: tuple[int, int]) -> Plane:
    plane = hdus[number].plane if 0 <= number < len(hdus) else None
    if plane is None or plane.shape != shape or not 0 <= layer < cubes.depth(hdus[number]):
        size = f"{shape[1]}x{shape[0]}"
        raise SwarpClipError(f"{path}: HDU {number} is not the {size} image that was stacked; run swarp-clip again")
    return replace(plane, layer=layer)


def _weight_plane(record: FrameRecord) -> Plane:
    return _plane(scan(record.weight_path), record.weight_path, record.weight_hdu, record.weight_layer, record.shape)


def flags_of(record: FrameRecord) -> FlagPlane | None:
    """The flags that a frame was stacked with."""
    if not record.flag_path:
        return None
    plane = _plane(scan(record.flag_path), record.flag_path, record.flag_hdu, record.flag_layer, record.shape)
    return FlagPlane(plane, record.flag_bits & EVERY_BIT, coded=record.flag_coded)


def _with_earlier_mask(kept: Array, record: FrameRecord) -> Array:
    """What was masked during the stack showed no outliers, and must stay masked."""
    if not record.mask_path:
        return kept
    earlier = _plane(scan(record.mask_path), record.mask_path, record.mask_hdu, record.mask_layer, record.shape)
    return kept & np.packbits(pixels.read(earlier) > 0, axis=1)


def find_exposures(records: Sequence[FrameRecord], suffix: str, folder: str, *, weights: bool) -> list[Exposure]:
    """Group the frames by file, and check that each file is still what was stacked."""
    groups: dict[str, list[int]] = {}
    for index, record in enumerate(records):
        groups.setdefault(os.path.abspath(record.path), []).append(index)
    members = [sorted(group, key=lambda index: records[index].hdu) for group in groups.values()]
    paths = [records[group[0]].path for group in members]
    images = []
    for path, group in zip(paths, members, strict=True):
        hdus = scan(path)
        images.append([_plane(hdus, path, records[i].hdu, records[i].layer, records[i].shape) for i in group])
    for record in records if weights else ():
        flags_of(record)
        if record.weight_path:
            _weight_plane(record)
    mask_names = names.companion_paths(paths, suffix, folder)
    earlier = {os.path.realpath(record.mask_path) for record in records if record.mask_path}
    if taken := next((name for name in mask_names if os.path.realpath(name) in earlier), None):
        raise SwarpClipError(f"cannot write {taken}: the table was made with it; give --output-dir, or stack unmasked")
    weight_names = names.companion_paths(paths, names.MASKED_WEIGHT_SUFFIX, folder) if weights else [None] * len(paths)
    return [Exposure(*parts) for parts in zip(paths, members, images, mask_names, weight_names, strict=True)]


def images_by_frame(exposures: Sequence[Exposure]) -> dict[int, Plane]:
    return {index: image for each in exposures for index, image in zip(each.frames, each.images, strict=True)}


def reserve(exposures: Sequence[Exposure], outputs: Outputs) -> None:
    for name in (name for exposure in exposures for name in (exposure.mask, exposure.weight) if name):
        make_folder_for(name)
        outputs.reserve(name)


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
    plane, kind = _weight_plane(record), record.weight_type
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


def _part(hdu: Hdu, primary: Hdu, stacked: Sequence[tuple[FrameRecord, Array]], run: str) -> _Part:
    """The mask of a cube is a cube, unless only its first plane was stacked."""
    records = [record for record, _ in stacked]
    if not records:
        return _Part(hdu, as_cards(_own_wcs(hdu)), [(None, None)])
    layers: list[tuple[FrameRecord | None, Array | None]] = [(None, None)]
    layers *= cubes.depth(hdu) if any(record.layer for record in records) else 1
    for record, kept in stacked:
        bits, other = _with_earlier_mask(kept, record), layers[record.layer][1]
        layers[record.layer] = record, bits if other is None else bits & other
    made = provenance.mask_cards(records, provenance.identity_of(primary.header | hdu.header), run)
    return _Part(hdu, [*as_cards(records[0].wcs), *made], layers)


def write_exposure(
    exposure: Exposure,
    records: Sequence[FrameRecord],
    kept: Sequence[Array],
    outputs: Outputs,
    *,
    run: str,
    compress: bool,
) -> None:
    """`kept` has the packed bits of each frame. Images that were not stacked are kept whole.

    `run` is that of `provenance.run_of`.
    """
    own, hdus = list(zip((records[index] for index in exposure.frames), kept, strict=True)), scan(exposure.path)
    parts = [_part(hdu, hdus[0], [one for one in own if one[0].hdu == hdu.number], run) for hdu in _told_apart(hdus)]
    plain = outputs.scratch(exposure.mask) if compress else ""
    with outputs.open(exposure.mask) as final:
        with open(plain, "wb") if compress else contextlib.nullcontext(final) as file:
            for part in parts:
                part.write_mask(file)
        if compress:
            compression.compress(plain, final, lossless=True)
            os.truncate(plain, 0)
        else:
            seal(final)
    if exposure.weight:
        with outputs.open(exposure.weight) as file:
            for part in parts:
                part.write_weights(file)
            seal(file)
