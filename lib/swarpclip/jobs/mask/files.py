"""The exposures of a table, and the files of masks and masked weights that go with them."""

import contextlib
import functools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import names
from swarpclip.formats.fits import compression, pixels
from swarpclip.formats.fits.cards import Header, as_cards
from swarpclip.formats.fits.checksums import seal
from swarpclip.formats.fits.hdus import Hdu, Plane, scan
from swarpclip.formats.outputs import Outputs
from swarpclip.formats.suite import masks
from swarpclip.formats.suite.outliers import FrameRecord
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.frames import provenance
from swarpclip.frames.weight_maps import bad_threshold, read_weights, typical_value


@dataclass(frozen=True)
class Exposure:
    """A file, and its rows of FRAMES in the order of its HDUs."""

    path: str
    frames: list[int]
    images: list[Plane]
    mask: str
    weight: str | None


def _plane(hdus: Sequence[Hdu], path: str, number: int, shape: tuple[int, int]) -> Plane:
    plane = hdus[number].plane if 0 <= number < len(hdus) else None
    if plane is None or plane.shape != shape:
        size = f"{shape[1]}x{shape[0]}"
        raise SwarpClipError(f"{path}: HDU {number} is not the {size} image that was stacked; run swarp-clip again")
    return plane


def _weight_plane(record: FrameRecord) -> Plane:
    return _plane(scan(record.weight_path), record.weight_path, record.weight_hdu, record.shape)


def _with_earlier_mask(kept: Array, record: FrameRecord) -> Array:
    """What was masked during the stack showed no outliers, and must stay masked."""
    if not record.mask_path:
        return kept
    earlier = _plane(scan(record.mask_path), record.mask_path, record.mask_hdu, record.shape)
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
        images.append([_plane(hdus, path, records[index].hdu, records[index].shape) for index in group])
    for record in records:
        if weights and record.weight_path:
            _weight_plane(record)
    mask_names = names.companion_paths(paths, suffix, folder)
    earlier = {os.path.realpath(record.mask_path) for record in records if record.mask_path}
    if taken := next((name for name in mask_names if os.path.realpath(name) in earlier), None):
        raise SwarpClipError(f"cannot write {taken}: the table was made with it; give --output-dir, or stack unmasked")
    weight_names = names.companion_paths(paths, names.MASKED_WEIGHT_SUFFIX, folder) if weights else [None] * len(paths)
    return [Exposure(*parts) for parts in zip(paths, members, images, mask_names, weight_names, strict=True)]


def reserve(exposures: Sequence[Exposure], outputs: Outputs) -> None:
    for name in (name for exposure in exposures for name in (exposure.mask, exposure.weight) if name):
        with blaming(f"cannot write {name}"):
            os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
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
    own = [records[index] for index in exposure.frames]
    parts = []
    hdus = scan(exposure.path)
    for hdu in _told_apart(hdus):
        here = [i for i, record in enumerate(own) if record.hdu == hdu.number]
        bits = functools.reduce(np.bitwise_and, [_with_earlier_mask(kept[i], own[i]) for i in here]) if here else None
        record = own[here[0]] if here else None
        made = provenance.mask_cards(record, provenance.identity_of(hdus[0].header | hdu.header), run) if record else []
        parts.append((hdu, record, [*as_cards(record.wcs if record else _own_wcs(hdu)), *made], bits))
    plain = outputs.scratch(exposure.mask) if compress else ""
    with outputs.open(exposure.mask) as final:
        with open(plain, "wb") if compress else contextlib.nullcontext(final) as file:
            for hdu, _, described, bits in parts:
                strips = (keep for _, keep in masks.keep_strips(hdu.plane.shape, bits)) if hdu.plane else ()
                masks.write_hdu(file, hdu, "MASK", described, np.uint8, strips)
        if compress:
            compression.compress(plain, final, lossless=True)
            os.truncate(plain, 0)
        else:
            seal(final)
    if exposure.weight:
        with outputs.open(exposure.weight) as file:
            for hdu, record, described, bits in parts:
                dtype = _weight_type(record, hdu.plane.shape) if hdu.plane else np.uint8
                weights = _masked_weights(record, hdu.plane.shape, bits) if hdu.plane else ()
                masks.write_hdu(file, hdu, "WEIGHT", described, dtype, weights)
            seal(file)
