"""The PSF test's findings as text, and its recommendation as a configuration file."""

import re
from collections.abc import Iterator

from swarpclip.formats.swarp.config import Config, format_settings
from swarpclip.formats.text import read_text
from swarpclip.jobs.psftest.result import PsfTestResult
from swarpclip.limits import MAX_CONFIG_BYTES
from swarpclip.psf.remedies import ADVISABLE_AMPFRAC, MAX_AMPFRAC
from swarpclip.psf.verdict import Settings
from swarpclip.reporting import counted, some

_TITLE = "# From psfhomtest: settings that leave bright stars alone, for swarp-clip -c and maskmap"


def _columns(settings: Settings) -> list[str]:
    """The boxes, their thresholds and their counts, as the options take them."""
    rules = settings.filters
    return [",".join(f"{getattr(rule, name):.12g}" for rule in rules) for name in ("box", "nsigma", "count")]


def _findings(result: PsfTestResult) -> Iterator[str]:
    yield (
        f"{counted(len(result.frames), 'frame')}, A = {result.settings.ampfrac:g}, "
        f"brightest star {result.flux:,.0f} times the sky noise"
    )
    yield ""
    yield "Outliers of one sign on that star, in the worst frame:"
    yield "  threshold" + "".join(f" {nsigma:5g}" for nsigma, _ in result.curve)
    yield "  pixels   " + "".join(f" {count:5d}" for _, count in result.curve)
    yield ""
    checks = (result.clip, *result.filters)
    names = [f"clip at {result.clip.rule.nsigma:g} sigma", *(str(check.rule) for check in result.filters)]
    width = max(map(len, names))
    yield f"  {'test':<{width}}  outliers  chance  frames  verdict"
    for name, check in zip(names, checks, strict=True):
        yield f"  {name:<{width}}  {check.outliers:8d}  {check.chance:6.0%}  {len(check.frames):6d}  {check.verdict}"
    if failing := [frame for frame in result.frames if not frame.safe]:
        yield ""
        yield "Frames responsible, worst first:"
        yield "   FWHM  clipped  peak sigma  file"
        for frame in failing:
            yield f"  {frame.fwhm:5.2f}  {frame.outliers:7d}  {frame.peak:10.1f}  {frame.path}"


def _changes(result: PsfTestResult) -> Iterator[str]:
    if not result.star_changes:
        return
    yield ""
    yield "Clipping with these settings would change bright stars, against the mean stack:"
    yield f"  {'star / sky noise':>16}  {'flux':>7}  {'size':>7}   at the worst place"
    for star in result.star_changes:
        figures = star.flux_percent, star.size_percent, star.worst_flux_percent, star.worst_size_percent
        yield f"  {star.flux:16,.0f}" + "".join(f"  {round(figure, 2) + 0:+6.2f}%" for figure in figures)
    if result.unplaced or result.mismatched:
        yield "Offsets of more than a star's width are not measured, and would add to this."


def _verdict(result: PsfTestResult, *, paper: bool) -> Iterator[str]:
    yield from (f"Not tested: {name}" for name in (*result.untested, *result.skipped))
    if result.unplaced:
        yield f"Not tested in position and flux: {some(result.unplaced)}"
    # Only those who must pass the paper's test are shown an A that would hide artifacts.
    least, most = result.min_ampfrac, MAX_AMPFRAC if paper else max(ADVISABLE_AMPFRAC, result.settings.ampfrac)
    smallest = f"No A up to {most:g} is safe" if least is None or least > most else f"The smallest safe A is {least:g}"
    if not result.safe:
        yield f"NOT SAFE. {smallest}."
    elif result.complete:
        yield f"SAFE. {smallest}."
    else:
        yield f"INCOMPLETE. What could be tested is safe. {smallest}."


def _advice(result: PsfTestResult, *, paper: bool) -> Iterator[str]:
    if not result.safe and result.combine_type == "FILTERED":
        yield "Use the outlier-filtered stack, which spares stars, and leave the thresholds as they are:"
        yield "  swarp-clip FRAME... -COMBINE_TYPE FILTERED"
        yield "maskmap --paper would mask stars too; psfhomtest --paper finds settings for it."
    elif result.seeing_bins and paper:
        yield from _paper_advice(result)
    elif not result.safe:
        yield f"Use CLIP_AMPFRAC {result.min_ampfrac:g} for the clipped stack. COMBINE_TYPE FILTERED needs no change."
    if apart := (*result.mismatched, *result.unplaced):
        yield f"Before any stack, match the position and flux of {some(list(dict.fromkeys(apart)))}:"
        yield "  matchframes FRAME..."


def _paper_advice(result: PsfTestResult) -> Iterator[str]:
    yield "COMBINE_TYPE FILTERED spares stars with the tested settings. What follows lets more artifacts through."
    if settings := result.recommended:
        boxes, nsigma, counts = _columns(settings)
        yield ""
        yield "An A above 0.5 hides artifacts on objects. Either raise the thresholds:"
        yield f"  swarp-clip -CLIP_AMPFRAC {settings.ampfrac:g} -CLIP_SIGMA {settings.clip_sigma:g}"
        yield f"  maskmap --paper --boxes {boxes} --nsigma {nsigma} --counts {counts}"
    yield f"{'or clip' if settings else 'Clip'} each seeing bin apart, with CLIP_AMPFRAC {result.bin_ampfrac:g}:"
    widths = {frame.path: frame.fwhm for frame in result.frames}
    for paths in (paths for paths in result.seeing_bins if len(paths) > 1):
        few = " (where they disagree, both are dropped)" if len(paths) == 2 else ""
        yield f"  FWHM {widths[paths[0]]:.2f} to {widths[paths[-1]]:.2f} px, {len(paths)} frames{few}"
        yield from (f"    {path}" for path in paths)
    if lone := [paths[0] for paths in result.seeing_bins if len(paths) == 1]:
        yield "  Alone in their bins, so not to be clipped"
        yield from (f"    {path}" for path in lone)


def as_text(result: PsfTestResult, *, paper: bool = False) -> str:
    parts = *_findings(result), *_changes(result), "", *_verdict(result, paper=paper), *_advice(result, paper=paper)
    return "\n".join(parts)


def as_config(settings: Settings, combine_type: str, earlier: Config, *, paper: bool) -> str:
    """The settings for swarp-clip and maskmap, after whatever else the files of the `earlier` configuration set."""
    boxes, nsigma, counts = _columns(settings)
    values = {
        "CLIP_AMPFRAC": settings.ampfrac,
        "CLIP_SIGMA": settings.clip_sigma,
        "CLIP_LISTSIGMA": min(earlier["CLIP_LISTSIGMA"], *(rule.nsigma for rule in settings.filters)),
        "MASK_BOXES": boxes,
        "MASK_NSIGMA": nsigma,
        "MASK_COUNTS": counts,
    }
    # A mean or a median that the user chose stays.
    if {earlier["COMBINE_TYPE"], combine_type} == {"CLIPPED", "FILTERED"}:
        values["COMBINE_TYPE"] = combine_type
    if values.get("COMBINE_TYPE") == "FILTERED" and earlier.is_default("CLIP_NAME"):
        # FILTERED leaves the table for a later maskmap only if it is named.
        values["CLIP_NAME"] = earlier["CLIP_NAME"]
    replaced = re.compile(rf'(?i)[\s=,;"]*({"|".join(values)})\b|{_TITLE}')
    lines = [line for path in earlier.files for line in read_text(path, MAX_CONFIG_BYTES).splitlines()]
    kept = "".join(f"{line}\n" for line in lines if not replaced.match(line))
    tool = " --paper -c" if paper else " -c (not --paper)" if combine_type == "FILTERED" else " -c"
    return f"{kept}{_TITLE}{tool}\n{format_settings(values)}"
