"""A whole run of maskmap."""

import itertools
import math
import os
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import names
from swarpclip.formats.fits.storage import opened
from swarpclip.formats.outputs import Outputs
from swarpclip.formats.suite.outlier_reader import Table, read_table
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.text import Name, expand_inputs, split_selector
from swarpclip.frames import provenance
from swarpclip.frames.agreement import warn_of_emptied
from swarpclip.jobs.box_filters import configured_filters
from swarpclip.jobs.engine import Engine, open_engine
from swarpclip.jobs.mask import files, screening, writing
from swarpclip.jobs.mask.briefing import Briefing
from swarpclip.jobs.mask.coverage import Losses, depth_areas
from swarpclip.jobs.mask.exhibits import ExhibitNames, open_exhibits
from swarpclip.jobs.mask.frame import FrameMask
from swarpclip.jobs.mask.kept import KeptPlaces
from swarpclip.jobs.mask.result import MaskedFrame, MaskResult
from swarpclip.jobs.mask.survey import survey, write_defects
from swarpclip.jobs.mask.views import Starlike
from swarpclip.jobs.mask.witnesses import Roster
from swarpclip.masking.method import ADDITIONS, MaskMethod
from swarpclip.masking.thresholds import choose_filters
from swarpclip.reporting import collected_warnings, counted, log, progress

_UNUSUAL = 0.05  # The least share of a frame that is worth a warning, if it is also 3 times the usual one.
_ALARMING = 0.2


@dataclass(frozen=True)
class _Wanted:
    folder: str
    suffix: str
    weights: bool
    compress: bool
    exhibits: ExhibitNames
    keep: str
    bad_pixels: str


def _open_table(
    path: str, frames: list[str], coadd: str, config: Config, outputs: Outputs, folder: str, engine: Engine
) -> Table:
    with blaming(path), opened(path) as content:
        start = content.read(0, 80)
    if start.startswith(b"SIMPLE") and (frames or coadd):
        raise SwarpClipError(f"{path}: a table names its own frames and grid; give them only with a text log")
    if not (frames or coadd) and not (start and set(start) <= set(b" +-.0123456789aefin\t\r\n")):
        return read_table(path, engine.map)
    if not (frames and coadd):
        raise SwarpClipError(f"{path}: a text log needs --coadd and the frames, in the order they were stacked")
    from swarpclip.jobs.mask.swarplog import table_from_log

    if folder:
        os.makedirs(folder, exist_ok=True)
    scratch = outputs.scratch(os.path.join(folder or os.path.dirname(split_selector(frames[0])[0]), "outliers.tab"))
    try:
        return table_from_log(path, coadd, frames, config, scratch)
    except OSError:
        with blaming(f"cannot write a table for {path} in {os.path.dirname(scratch)}"):
            raise


def _fit_method(method: MaskMethod, table: Table, *, from_log: bool) -> MaskMethod:
    lowest, settings = min(rule.nsigma for rule in method.filters), table.settings
    if settings.listed > lowest + 1e-6:
        listed, keyword = (settings.nsigma, "CLIP_SIGMA") if from_log else (settings.listed, "CLIP_LISTSIGMA")
        raise SwarpClipError(
            f"{table.file.name} lists only outliers beyond {listed:.3g} sigma, and a filter needs {lowest:g}; "
            f"stack again with -{keyword} {lowest:g}, or raise --nsigma"
        )
    if method.additions and not table.file.scene:
        log.info("%s has no binned maps, so only the box filters run, as with --paper", table.file.name)
        return replace(method, **dict.fromkeys(ADDITIONS, False))  # type: ignore[arg-type]
    return method


def _briefed(
    table: Table,
    method: MaskMethod,
    exposures: Sequence[files.Exposure],
    wanted: _Wanted,
    engine: Engine,
    outputs: Outputs,
    foreign: set[int],
) -> Briefing:
    """After a survey of all frames, which also writes the bad-pixel map."""
    kept, roster = KeptPlaces(wanted.keep, table), None
    if wanted.bad_pixels:
        outputs.reserve(wanted.bad_pixels)
    if method.reads_frames:
        looks = survey(table, exposures, engine, defects=method.finds_defects)
        roster, table = Roster(looks, foreign), replace(table, frames=[look.record for look in looks])
        if wanted.bad_pixels:
            write_defects(wanted.bad_pixels, looks, outputs)
    return Briefing(table, method, exposures, wanted.exhibits, kept, foreign, roster)


def _frame_result(table: Table, index: int, exposure: files.Exposure, made: FrameMask) -> MaskedFrame:
    record = table.frames[index]
    return MaskedFrame(
        file=record.path,
        hdu=record.hdu,
        mask=exposure.mask,
        weight=exposure.weight,
        masked_pixels=made.bits.count,
        masked_fraction=made.bits.count / math.prod(record.shape),
        tracks=made.tracks,
        diffuse=made.diffuse,
        protected_outliers=made.protected,
    )


def _warn_of_losses(frames: Sequence[MaskedFrame]) -> None:
    usual = statistics.median_low(frame.masked_fraction for frame in frames)
    heavy = [frame for frame in frames if frame.masked_fraction > min(max(3 * usual, _UNUSUAL), _ALARMING)]
    for frame in sorted(heavy, key=lambda frame: -frame.masked_fraction)[:10]:
        log.warning(
            "%s: %.1f%% is masked, against %.2f%% of a typical frame; look at it with maskmap --plot",
            frame.name, 100 * frame.masked_fraction, 100 * usual,
        )  # fmt: skip
    if len(heavy) > 10:
        log.warning("%d more frames lose an unusual share", len(heavy) - 10)


def _warn_of_starlike(found: Sequence[tuple[Starlike, str]]) -> None:
    if found:
        brightest, name = max(found, key=lambda each: each[0].height)
        log.warning(
            "masked %s with the shape of a star, in %s; the brightest is in %s at %s, with %.0f sigma. If you want "
            "what moves or varies in the stack, name it with --keep or MASK_KEEP",
            counted(sum(each.count for each, _ in found), "bright source"), counted(len(found), "frame"),
            name, brightest.place, brightest.height,
        )  # fmt: skip


def _execute(table: Table, method: MaskMethod, wanted: _Wanted, engine: Engine, inputs: list[str]) -> MaskResult:
    exposures = files.find_exposures(table.frames, wanted.suffix, wanted.folder, weights=wanted.weights)
    inputs = [
        *inputs,
        *(path for r in table.frames for path in (r.path, r.weight_path, r.mask_path, r.flag_path) if path),
    ]
    found, losses, starlike = dict[int, MaskedFrame](), Losses(), list[tuple[Starlike, str]]()
    with Outputs(inputs) as outputs, open_exhibits(wanted.exhibits, table, outputs) as exhibits:
        parts = [files.reserve(exposure, outputs) for exposure in exposures]
        digests = screening.current_digests(table, exposures, engine)
        records = [replace(record, digest=digests[index]) for index, record in enumerate(table.frames)]
        run, foreign = provenance.run_of(records), screening.foreign_frames(table, mask_whole=bool(method.additions))
        briefing = _briefed(table, method, exposures, wanted, engine, outputs, foreign)
        indices = (index for exposure in exposures for index in exposure.frames)
        masks = iter(progress(engine.map(engine.bind(Briefing.mask, briefing), indices), len(table.frames), "masking"))

        def order(exposure: files.Exposure, hidden: dict[str, str]) -> writing.Order:
            made = list(itertools.islice(masks, len(exposure.frames)))
            for index, each in zip(exposure.frames, made, strict=True):
                found[index] = _frame_result(table, index, exposure, each)
                exhibits.add(index, found[index], each)
                if each.starlike:
                    starlike.append((each.starlike, found[index].name))
                if each.lost:
                    losses.add(*each.lost)
            own, plain = (
                [records[i] for i in exposure.frames],
                outputs.scratch(exposure.mask) if wanted.compress else "",
            )
            return writing.Order(exposure, own, [each.bits for each in made], hidden, run, plain)

        writing.carry_out(map(order, exposures, parts), engine)
        covered, paired = depth_areas(table) if table.file.scene else (0, None)
    frames = [found[index] for index in sorted(found)]
    _warn_of_losses([frame for index, frame in enumerate(frames) if index not in foreign])
    _warn_of_starlike(starlike)
    if table.file.scene:
        warn_of_emptied(losses.emptied_pixels, covered, briefing.coinciding_defects * table.settings.taps**2)
    return MaskResult(
        table=table.file.name,
        filters=method.filters,
        additions=method.additions,
        frames=frames,
        masked_fraction=sum(f.masked_pixels for f in frames) / sum(math.prod(r.shape) for r in table.frames),
        two_frame_pixels=paired,
        emptied_pixels=losses.emptied_pixels if table.file.scene else None,
        bad_pixels=wanted.bad_pixels or None,
        **vars(wanted.exhibits),
    )


def mask_fresh_table(path: str, config: Config, engine: Engine, *, folder: str, bad_pixels: str = "") -> MaskResult:
    """What `maskmap` does by default, for a table that this process has just written from frames it has just read."""
    filters = choose_filters(None, None, None, None, defaults=configured_filters(config))
    table, kept = read_table(path, fresh=True), config["MASK_KEEP"]
    method = _fit_method(MaskMethod(filters=filters), table, from_log=False)
    wanted = _Wanted(folder, names.MASK_SUFFIX, False, False, ExhibitNames(), kept, bad_pixels)
    return _execute(table, method, wanted, engine, [path, kept, *config.files])


def maskmap(
    table: Name,
    frames: Name | Sequence[Name] = (),
    *,
    coadd: Name | None = None,
    boxes: Sequence[int] | None = None,
    nsigma: Sequence[float] | None = None,
    counts: Sequence[int] | None = None,
    false_rate: float | None = None,
    independent: bool = False,
    paper: bool = False,
    diffuse: bool = True,
    tracks: bool = True,
    protect_stars: bool = True,
    grow: bool = True,
    borders: bool = True,
    calibrate: bool = True,
    defects: bool = True,
    pairs: str = "both",
    keep: Name | None = None,
    output_dir: Name | None = None,
    weights: bool = False,
    compress: bool = False,
    plot: Name | None = None,
    regions: Name | None = None,
    artifacts: Name | None = None,
    bad_pixels: Name | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    config: Config | Name | None = None,
) -> MaskResult:
    """Write a mask for each frame of an outlier table. The options are those of the command; see maskmap(1).

    `frames` and `coadd` are for a text log in place of the table. Bad input raises SwarpClipError.
    """
    if pairs not in ("both", "brighter") or (paper and pairs != "both"):
        raise SwarpClipError(f"--pairs must be both{'' if paper else ' or brighter'}{' with --paper' * paper}")
    settings = Config.of(config)
    chosen = dict(zip(ADDITIONS, (diffuse, tracks, protect_stars, grow, borders, calibrate), strict=True))
    method = MaskMethod(
        filters=choose_filters(boxes, nsigma, counts, false_rate, defaults=configured_filters(settings, boxes)),
        independent=independent,
        brighter_only=pairs == "brighter",
        defects=defects,
        **{name: on and not paper for name, on in chosen.items()},
    )
    given = {"MASK_DIR": output_dir, "MASK_KEEP": keep, "MASK_BADPIXELS": bad_pixels}
    folder, kept, bad = (settings[key] if name is None else os.fspath(name) for key, name in given.items())
    shown = ExhibitNames(*(None if name is None else os.fspath(name) for name in (plot, regions, artifacts)))
    wanted = _Wanted(folder, settings["MASK_SUFFIX"] or names.MASK_SUFFIX, weights, compress, shown, kept, bad)
    path, image = os.fspath(table), os.fspath(coadd or "")
    workers = settings["NTHREADS"] if threads is None else threads, scheduler or settings["SCHEDULER"]
    with collected_warnings() as warnings, open_engine(*workers) as engine, Outputs() as temporary:
        listed = expand_inputs(frames)
        found = _open_table(path, listed, image, settings, temporary, folder, engine)
        method = _fit_method(method, found, from_log=bool(image))
        if settings["COMBINE_TYPE"] == "FILTERED" and settings["MASK_NSIGMA"] and not method.protect_stars:
            log.warning(
                "the configuration's thresholds are for COMBINE_TYPE FILTERED, and may not spare the stars here; "
                "psfhomtest --paper gives ones that do"
            )
        if bad and not method.finds_defects:
            raise SwarpClipError(
                f"cannot write {bad}: bad pixels are not sought with --paper, --no-protect-stars, --no-defects or a log"
            )
        result = _execute(found, method, wanted, engine, [path, image, kept, *settings.files])
    return replace(result, warnings=warnings)
