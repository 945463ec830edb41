"""swarp-clip: resample and co-add FITS exposures, clipping outliers against the median."""

import contextlib
import dataclasses
import functools
import os
import shlex
import sys
from typing import TYPE_CHECKING

from swarpclip.cli import as_swarp, console, swarp_syntax
from swarpclip.formats.swarp.config import default_file
from swarpclip.formats.text import expand_inputs
from swarpclip.reporting import collected_warnings, counted, log, some

if TYPE_CHECKING:
    from swarpclip.jobs.stack.result import StackResult

PROGRAM = "swarp-clip"
HELP = """\
Usage: swarp-clip IMAGE... [@LIST...] [-c FILE] [-KEYWORD VALUE]...

  Resample and co-add FITS exposures, clipping outliers against the median.
  Writes coadd.fits, coadd.weight.fits and the outlier table clipped.tab.
  The syntax and keywords are SWarp's; IMAGE[n] or IMAGE[NAME] picks an HDU.
  Called through a link named swarp or SWarp, it has SWarp's defaults too.

Options:
{switches}

Example, a stack free of cosmic rays, tracks and ghosts:
  matchframes frames/*.fits      # unless SCAMP or a pipeline has calibrated them
  swarp-clip frames/*.fits -COMBINE_TYPE FILTERED

The same stack in steps:
  swarp-clip frames/*.fits
  maskmap clipped.tab
  swarp-clip frames/*.fits -COMBINE_TYPE WEIGHTED -MASK_SUFFIX .mask.fits
"""


def _help() -> str:
    rows = [
        (", ".join(spellings) + " FILE" * (name == "config"), text)
        for name, (spellings, text) in swarp_syntax.SWITCHES.items()
    ]
    return HELP.format(switches="\n".join(f"  {spellings:<19}{text}" for spellings, text in rows))


def _print_summary(result: "StackResult") -> None:
    if result.resampled:
        print(f"{counted(len(result.resampled), 'resampled frame')}: {some(result.resampled)}")
    if result.image and not result.weight:
        print(f"{result.image}: header of {result.width} x {result.height} pixels")
    elif result.image:
        print(
            f"{result.image}: {result.combine_type} stack of {counted(result.frames_used, 'frame')}, "
            f"{result.width} x {result.height} pixels, {result.covered_fraction:.1%} covered"
        )
    if result.weight and result.combine_type == "CLIPPED":
        print(f"rejected {counted(result.rejected, 'value')} ({result.rejected / max(result.values, 1):.3%})", end="")
        print(f"; {counted(result.emptied_pixels, 'pixel')} lost every frame" if result.emptied_pixels else "")
    if result.weight and result.combine_type == "FILTERED":
        print(f"masked {result.masked_fraction:.3%} of the frames' pixels", end="")
        print(f"; {counted(result.emptied_pixels, 'pixel')} lost every frame" if result.emptied_pixels else "")
    if result.weight and result.combine_type in ("CLIPPED", "FILTERED"):
        print(f"{result.shallow_fraction:.1%} of the covered area is too shallow to clip (one or two frames deep)")
    extras = {"PSF": result.psf, "aperture errors": result.rms, "pixel variances": result.variance}
    for content, name in (extras | {"noise": result.noise, "flags": result.flags}).items():
        if name:
            print(f"{name}: its {content}")
    if result.masks:
        print(f"{counted(len(result.masks), 'mask')}: {some(result.masks)}")
    if result.table:
        print(f"{result.table}: {counted(result.listed, 'outlier')} listed for maskmap")


def _stack(line: swarp_syntax.CommandLine, *, swarp: bool) -> None:
    config, command = (
        line.config(as_swarp=swarp),
        shlex.join([os.path.basename(sys.argv[0]) if swarp else PROGRAM, *sys.argv[1:]]),
    )
    with as_swarp.reporting_failure(config, command) if swarp else contextlib.nullcontext():
        inputs = expand_inputs(line.inputs)
        verbosity = "QUIET" if "quiet" in line.switches else config["VERBOSE_TYPE"]
        console.set_verbosity(quiet=verbosity == "QUIET", bars=verbosity != "LOG", detail=verbosity == "FULL")
        if config.files and not line.config_files:
            log.info("using the keywords in %s", config.files[0])
        from swarpclip.jobs.coadd import run

        result = run(inputs, config, command)
    if "json" in line.switches:
        console.print_json(dataclasses.asdict(result))
    elif verbosity != "QUIET" and config["XML_NAME"] != "STDOUT":
        with contextlib.redirect_stdout(sys.stderr if swarp else sys.stdout):
            _print_summary(result)


def _run(*, swarp: bool) -> int:
    line = swarp_syntax.parse(sys.argv[1:])
    if swarp and not sys.argv[1:]:
        print(f"{as_swarp.VERSION_LINE}\n\n{_help()}", end="", file=sys.stderr)
    elif "help" in line.switches:
        print(_help(), end="")
    elif "version" in line.switches:
        print(as_swarp.VERSION_LINE if swarp else console.version_line(PROGRAM))
    elif line.switches & {"short", "full"}:
        print(default_file(full="full" in line.switches, as_swarp=swarp), end="")
    else:
        _stack(line, swarp=swarp)
    return 0


def main() -> None:
    with collected_warnings():
        if as_swarp.is_swarp(sys.argv[0]):
            body = functools.partial(_run, swarp=True)
            console.run(PROGRAM, body, error_status=as_swarp.ERROR_STATUS, error_word=as_swarp.ERROR_WORD)
        console.run(PROGRAM, functools.partial(_run, swarp=False))
