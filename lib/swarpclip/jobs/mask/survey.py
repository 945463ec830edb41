"""What must be known of all frames before any one is masked."""

from collections.abc import Sequence
from dataclasses import replace

from swarpclip.formats.outputs import Outputs
from swarpclip.formats.suite.bad_pixels import BadPixels, write_bad_pixels
from swarpclip.formats.suite.outlier_reader import Table
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.mask import detectors
from swarpclip.jobs.mask.files import Exposure, images_by_frame
from swarpclip.jobs.mask.looks import Look, look_at, plain_reader
from swarpclip.reporting import log, some


def survey(table: Table, exposures: Sequence[Exposure], engine: Engine, *, defects: bool) -> list[Look]:
    """A look at each frame of the table, with its detector's `defects` if they are wanted."""
    images = images_by_frame(exposures)
    job, frames = (
        (table.file, table.settings),
        [(record, table.starts[i], plain_reader(record, images[i])) for i, record in enumerate(table.frames)],
    )
    looks = list(engine.map(engine.bind(look_at, job), frames))
    groups = [group for group in detectors.by_detector(looks) if defects and len(group) >= detectors.FEWEST]
    chosen = (detectors.spread_evenly([looks[index] for index in group]) for group in groups)
    for group, found in zip(
        groups, engine.map(engine.bind(detectors.detector_defects, table.file), chosen), strict=True
    ):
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
