"""The PSF test's findings as text, and its recommendation as a configuration file."""

import re
from collections.abc import Iterator, Sequence

from swarpclip.formats.swarp.config import format_settings
from swarpclip.formats.text import read_text
from swarpclip.jobs.psftest.result import PsfTestResult
from swarpclip.limits import MAX_CONFIG_BYTES
from swarpclip.psf.remedies import MAX_AMPFRAC
from swarpclip.psf.verdict import Settings
from swarpclip.reporting import counted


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


def _advice(result: PsfTestResult) -> Iterator[str]:
    least = result.min_ampfrac
    smallest = f"No A up to {MAX_AMPFRAC:g} is safe" if least is None else f"The smallest safe A is {least:g}"
    yield f"{'SAFE' if result.safe else 'NOT SAFE'}. {smallest}."
    if result.safe:
        return
    if not result.seeing_bins:
        yield f"Use CLIP_AMPFRAC {least:g}."
        return
    if settings := result.recommended:
        boxes, nsigma, counts = _columns(settings)
        yield ""
        yield "An A above 0.5 hides artifacts on objects. Either raise the thresholds:"
        yield f"  swarp-clip -CLIP_AMPFRAC {settings.ampfrac:g} -CLIP_SIGMA {settings.clip_sigma:g}"
        yield f"  maskmap --boxes {boxes} --nsigma {nsigma} --counts {counts}"
    yield f"{'or clip' if settings else 'Clip'} each seeing bin apart, with CLIP_AMPFRAC {result.bin_ampfrac:g}:"
    widths = {frame.path: frame.fwhm for frame in result.frames}
    for paths in (paths for paths in result.seeing_bins if len(paths) > 1):
        few = " (where they disagree, both are dropped)" if len(paths) == 2 else ""
        yield f"  FWHM {widths[paths[0]]:.2f} to {widths[paths[-1]]:.2f} px, {len(paths)} frames{few}"
        yield from (f"    {path}" for path in paths)
    if lone := [paths[0] for paths in result.seeing_bins if len(paths) == 1]:
        yield "  Alone in their bins, so not to be clipped"
        yield from (f"    {path}" for path in lone)


def as_text(result: PsfTestResult) -> str:
    untested = [f"Not tested: {path}" for path in result.untested]
    return "\n".join([*_findings(result), "", *untested, *_advice(result)])


def as_config(settings: Settings, list_sigma: float, earlier: Sequence[str]) -> str:
    """The settings for swarp-clip and maskmap, after whatever else the `earlier` configuration files set."""
    boxes, nsigma, counts = _columns(settings)
    values = {
        "CLIP_AMPFRAC": settings.ampfrac,
        "CLIP_SIGMA": settings.clip_sigma,
        "CLIP_LISTSIGMA": min(list_sigma, *(rule.nsigma for rule in settings.filters)),
        "MASK_BOXES": boxes,
        "MASK_NSIGMA": nsigma,
        "MASK_COUNTS": counts,
    }
    title = "# From psfhomtest: settings that leave bright stars alone, for swarp-clip -c and maskmap -c"
    replaced = re.compile(rf'(?i)[\s=,;"]*({"|".join(values)})\b|{title}')
    lines = [line for path in earlier for line in read_text(path, MAX_CONFIG_BYTES).splitlines()]
    return "".join(f"{line}\n" for line in lines if not replaced.match(line)) + f"{title}\n{format_settings(values)}"
