"""maskmap: from a stack's outliers to a mask for each frame."""

import dataclasses
from typing import Any, NoReturn

import click

from swarpclip.cli import console
from swarpclip.cli.commands import common_options, run_command
from swarpclip.cli.filters import filter_options
from swarpclip.masking.thresholds import BoxFilter

PROGRAM = "maskmap"
_EXAMPLES = """\b
Examples:
  swarp-clip frames/*.fits
  maskmap clipped.tab --plot masks.png
  swarp-clip frames/*.fits -COMBINE_TYPE WEIGHTED -MASK_SUFFIX .mask.fits

\b
From the log of a SWarp run with -CLIP_SIGMA 2.5 -CLIP_WRITELOG Y:
  maskmap clipped.log --coadd coadd.fits frames/*.fits --weights
"""


def _without(name: str, text: str) -> Any:
    return click.option(f"--no-{name}", name.replace("-", "_"), flag_value=False, default=True, help=text)


@click.command(PROGRAM, epilog=_EXAMPLES, add_help_option=False)
@click.argument("inputs", metavar="TABLE [FRAME...]", nargs=-1)
@click.option("--paper", is_flag=True, help="Run the published box filters and nothing else.")
@filter_options
@click.option("--independent", is_flag=True, help="Let each box count outliers that are masked already.")
@click.option(
    "--show-thresholds", is_flag=True, help="Print the filters and the surface brightness they find; needs no TABLE."
)
@_without("diffuse", "Do not search for ghosts and other faint patches.")
@_without("tracks", "Do not search for straight tracks.")
@_without("protect-stars", "Do not predict the frames: mask every outlier, and no defect or saturated star.")
@_without("grow", "Do not extend masks over the faint wings of artifacts.")
@_without("borders", "Do not search the outermost pixels of each frame for sharp hits.")
@_without("calibrate", "Trust the nominal noise instead of measuring each frame's residuals.")
@_without("defects", "Do not search for hot pixels and latent images that a detector's frames share.")
@click.option(
    "--keep", metavar="FILE", help="Mask nothing at these positions: a table with RA and DEC, or DS9 regions."
)
@click.option(
    "--pairs",
    type=click.Choice(["both", "brighter"]),
    default="both",
    help="Which to mask of two frames that disagree, if there is no third and neither has a hit (default both).",
)
@click.option(
    "-o", "--output-dir", metavar="DIR", help="Folder for the masks (default MASK_DIR, or beside the frames)."
)
@click.option("--weights", is_flag=True, help="Also write weight x mask as NAME.masked.weight.fits, a MAP_WEIGHT.")
@click.option("--compress", is_flag=True, help="Tile-compress the masks, without loss and under the same names.")
@click.option(
    "--plot",
    metavar="[FILE]",
    is_flag=False,
    flag_value="masks.png",
    help="Draw each frame's residuals and masks, as .png, .pdf or .svg (default masks.png).",
)
@click.option("--regions", metavar="FILE", help="Write the artifacts as DS9 regions.")
@click.option("--artifacts", metavar="FILE", help="Write a table of the artifacts, as .fits or .csv.")
@click.option("--bad-pixels", metavar="FILE", help="Write each detector's defects as a FITS image, 0 where bad.")
@click.option("--coadd", metavar="FILE", help="The stack that a text log belongs to.")
@click.option("--threads", metavar="N", type=click.IntRange(0, 4096), help="Threads to use (default all cores).")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@common_options(PROGRAM)
def command(
    inputs: tuple[str, ...], filters: tuple[BoxFilter, ...], show_thresholds: bool, quiet: bool, as_json: bool,
    **options: Any,
) -> int:  # fmt: skip
    """Mask cosmic rays, tracks and ghosts on each frame of a clipped stack, and leave the stars alone.

    TABLE is the outlier table of swarp-clip. Each NAME.fits gets a NAME.mask.fits, with 1 to keep and 0 to mask.
    TABLE may also be SWarp's text log, followed by the frames (or @LIST) in the order they were stacked; only the box
    filters can run on that. A --config file also gives MASK_SUFFIX, MASK_DIR, MASK_KEEP, MASK_BADPIXELS, NTHREADS
    and SCHEDULER, and for a log the keywords that find the frames' weight maps and .head files.
    """
    console.set_verbosity(quiet=quiet)
    if not (inputs or show_thresholds):
        raise click.UsageError("Missing argument 'TABLE'")
    from swarpclip.jobs.mask import report

    summary: dict[str, Any] = {"filters": report.threshold_rows(filters)}
    if show_thresholds and not as_json:
        print(report.thresholds_text(filters))
    if inputs:
        from swarpclip.jobs.mask.run import maskmap

        boxes, nsigma, counts = zip(*map(dataclasses.astuple, filters), strict=True)
        result = maskmap(inputs[0], inputs[1:], boxes=boxes, nsigma=nsigma, counts=counts, **options)
        summary = dataclasses.asdict(result) | summary
        if not (quiet or as_json):
            print(report.summary_text(result, options["pairs"]))
    if as_json:
        console.print_json(summary)
    return 0


def main() -> NoReturn:
    run_command(PROGRAM, command)
