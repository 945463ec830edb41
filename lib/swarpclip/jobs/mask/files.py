"""The exposures of a table, and the names of the masks and masked weights that go with them."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from swarpclip.errors import SwarpClipError
from swarpclip.formats import names
from swarpclip.formats.fits import cubes
from swarpclip.formats.fits.hdus import Hdu, Plane, scan
from swarpclip.formats.outputs import Outputs, make_folder_for
from swarpclip.formats.suite.outliers import FrameRecord
from swarpclip.frames.flags import EVERY_BIT, FlagPlane
from swarpclip.frames.metadata import lenient_number, with_inherited

_DETECTOR_CARDS = "INSTRUME", "DETECTOR", "EXTNAME", "CCDNUM", "CCDNAME", "CCD-ID", "CHIPID", "CCDCHIP", "DET-ID"

Labels = tuple[tuple[str, ...], float]  # A frame's _DETECTOR_CARDS, and its SATURATE or else 0.
Scan = Callable[[str], Sequence[Hdu]]


@dataclass(frozen=True)
class Exposure:
    """A file, and its rows of FRAMES in the order of its HDUs."""

    path: str
    frames: list[int]
    images: list[Plane]
    labels: list[Labels]
    mask: str
    weight: str | None


def recent_scans() -> Scan:
    """A `scan` for a loop over frames, which reads the headers of a mosaic's companions once for all its chips."""
    return functools.lru_cache(maxsize=8)(scan)


def plane_in(hdus: Sequence[Hdu], path: str, number: int, layer: int, shape: tuple[int, int]) -> Plane:
    plane = hdus[number].plane if 0 <= number < len(hdus) else None
    if plane is None or plane.shape != shape or not 0 <= layer < cubes.depth(hdus[number]):
        size = f"{shape[1]}x{shape[0]}"
        raise SwarpClipError(f"{path}: HDU {number} is not the {size} image that was stacked; run swarp-clip again")
    return replace(plane, layer=layer)


def weight_plane(record: FrameRecord, scan: Scan = scan) -> Plane:
    return plane_in(scan(record.weight_path), record.weight_path, record.weight_hdu, record.weight_layer, record.shape)


def flags_of(record: FrameRecord, scan: Scan = scan) -> FlagPlane | None:
    """The flags that a frame was stacked with."""
    if not record.flag_path:
        return None
    plane = plane_in(scan(record.flag_path), record.flag_path, record.flag_hdu, record.flag_layer, record.shape)
    return FlagPlane(plane, record.flag_bits & EVERY_BIT, coded=record.flag_coded)


def _labels(hdu: Hdu, primary: Hdu) -> Labels:
    header = with_inherited(hdu, primary, only_image=False)
    return tuple(str(header.get(key, "")) for key in _DETECTOR_CARDS), lenient_number(header, "SATURATE") or 0


def find_exposures(records: Sequence[FrameRecord], suffix: str, folder: str, *, weights: bool) -> list[Exposure]:
    """Group the frames by file, and check that each file is still what was stacked."""
    groups: dict[str, list[int]] = {}
    for index, record in enumerate(records):
        groups.setdefault(os.path.abspath(record.path), []).append(index)
    members = [sorted(group, key=lambda index: records[index].hdu) for group in groups.values()]
    paths = [records[group[0]].path for group in members]
    images, labels = [], []
    for path, group in zip(paths, members, strict=True):
        hdus = scan(path)
        images.append([plane_in(hdus, path, records[i].hdu, records[i].layer, records[i].shape) for i in group])
        labels.append([_labels(hdus[records[i].hdu], hdus[0]) for i in group])
    scanned = recent_scans()
    for record in records if weights else ():
        flags_of(record, scanned)
        if record.weight_path:
            weight_plane(record, scanned)
    mask_names = names.companion_paths(paths, suffix, folder)
    earlier = {os.path.realpath(record.mask_path) for record in records if record.mask_path}
    if taken := next((name for name in mask_names if os.path.realpath(name) in earlier), None):
        raise SwarpClipError(f"cannot write {taken}: the table was made with it; give --output-dir, or stack unmasked")
    weight_names = names.companion_paths(paths, names.MASKED_WEIGHT_SUFFIX, folder) if weights else [None] * len(paths)
    return [Exposure(*parts) for parts in zip(paths, members, images, labels, mask_names, weight_names, strict=True)]


def images_by_frame(exposures: Sequence[Exposure]) -> dict[int, Plane]:
    return {index: image for each in exposures for index, image in zip(each.frames, each.images, strict=True)}


def reserve(exposure: Exposure, outputs: Outputs) -> dict[str, str]:
    """For each of its outputs, the file to write instead."""
    wanted = [name for name in (exposure.mask, exposure.weight) if name]
    for name in wanted:
        make_folder_for(name)
    return {name: outputs.reserve(name) for name in wanted}
