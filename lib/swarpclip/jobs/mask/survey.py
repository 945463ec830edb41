"""What must be known of all frames before any one is masked."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from swarpclip.formats.outputs import Outputs
from swarpclip.formats.suite.bad_pixels import BadPixels, write_bad_pixels
from swarpclip.formats.suite.outlier_reader import Table
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.mask import detectors
from swarpclip.jobs.mask.files import Exposure, recent_scans
from swarpclip.jobs.mask.looks import Look, look_at, plain_reader
from swarpclip.masking.pixels.defects import Defects
from swarpclip.reporting import log, some

_SIDE_BY_SIDE = 3  # Detectors from which each is one task. Fewer take turns, and share out their strips.


def survey(table: Table, exposures: Sequence[Exposure], engine: Engine, *, defects: bool) -> list[Look]:
    """A look at each frame of the table, with its detector's `defects` if they are wanted."""
    scan, frames = recent_scans(), {}
    for exposure in exposures:
        for index, image, labels in zip(exposure.frames, exposure.images, exposure.labels, strict=True):
            record = table.frames[index]
            frames[index] = record, table.starts[index], plain_reader(record, image, scan), labels
    looks = list(engine.map(engine.bind(look_at, (table.file, table.settings)), (frames[k] for k in sorted(frames))))
    groups = [group for group in detectors.by_detector(looks) if defects and len(group) >= detectors.FEWEST]
    chosen = (detectors.spread_evenly([looks[index] for index in group]) for group in groups)
    if len(groups) < min(engine.threads, _SIDE_BY_SIDE):
        each: Iterator[Defects] = (detectors.detector_defects(table.file, few, engine.map) for few in chosen)
    else:
        each = engine.map(engine.bind(detectors.detector_defects, table.file), chosen)
    for group, found in zip(groups, each, strict=True):
        for index in group:
            looks[index] = replace(looks[index], defects=found)
    return looks


def write_defects(name: str, looks: Sequence[Look], outputs: Outputs) -> None:
    groups = detectors.by_detector(looks)
    firsts = [(looks[group[0]], len(group)) for group in groups]
    if few := [look.reader.image.name for look, count in firsts if count < detectors.FEWEST]:
        log.warning(
            "%s: under %d frames share the detector, so %s shows no bad pixel for it", some(few), detectors.FEWEST, name
        )
    maps = (
        BadPixels(k.record.path, k.record.hdu, count, k.record.shape, k.defects.x, k.defects.y) for k, count in firsts
    )
    with outputs.open(name) as file:
        write_bad_pixels(file, maps, len(groups))
