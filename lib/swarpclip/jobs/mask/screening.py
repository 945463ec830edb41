"""What is settled before any artifact is sought: whether the table is still true, and which frames do not belong."""

from collections.abc import Sequence

from swarpclip.errors import SwarpClipError
from swarpclip.formats.suite.outlier_reader import Table
from swarpclip.frames import agreement
from swarpclip.frames.digest import digest_of
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.mask.files import Exposure, images_by_frame
from swarpclip.reporting import log, some


def _name(table: Table, index: int) -> str:
    record = table.frames[index]
    return f"{record.path}[{record.hdu}]" if record.hdu else record.path


def current_digests(table: Table, exposures: Sequence[Exposure], engine: Engine) -> dict[int, str]:
    """The digest of each frame's pixels, which must be the one that the table has, if it has any."""
    if table.fresh and all(record.digest for record in table.frames):
        return {index: record.digest for index, record in enumerate(table.frames)}
    planes = images_by_frame(exposures)
    digests = dict(zip(planes, engine.map(digest_of, planes.values()), strict=True))
    if changed := [_name(table, i) for i, digest in digests.items() if table.frames[i].digest not in ("", digest)]:
        raise SwarpClipError(f"{some(changed)}: changed since {table.file.name} was written; run swarp-clip again")
    return digests


def foreign_frames(table: Table, *, mask_whole: bool) -> set[int]:
    """Warn of frames that disagree, and return those to be masked whole."""
    names, departures = [_name(table, i) for i in range(len(table.frames))], [r.departure for r in table.frames]
    agreement.warn_of_departures(names, departures)
    if agreement.disagreeing_majority(departures):
        log.warning("most frames disagree, so the masks will cut into the stars; run matchframes, and stack again")
    foreign = agreement.misfits(departures) if mask_whole else []
    if foreign:
        log.warning(
            "%s: masked whole, for not showing the same stars as the rest", some([names[i] for i in foreign], 10)
        )
    return set(foreign)
