"""matchframes: put frames on one astrometric and photometric system, from their own stars."""

from typing import Any, NoReturn

import click

from swarpclip.cli import console
from swarpclip.cli.commands import common_options, run_command
from swarpclip.cli.configuration import read_config

PROGRAM = "matchframes"
_EXAMPLES = """\b
Examples:
  matchframes frames/*.fits
  matchframes frames/*.fits --catalog stars.csv -o heads --plot frames.png
"""


@click.command(PROGRAM, epilog=_EXAMPLES, add_help_option=False)
@click.argument("frames", metavar="FRAME...", nargs=-1, required=True)
@click.option(
    "-c",
    "--config",
    metavar="FILE",
    help="Take weights, sky, saturation and the names of cards and text headers from this configuration of "
    "swarp-clip (default default.swarp, if it exists).",
)
@click.option("--reference", metavar="FRAME", help="Keep this frame's WCS and flux scale, and fit the others to it.")
@click.option(
    "--catalog",
    metavar="FILE",
    help="Follow this FITS or CSV table of stars, with the columns RA and DEC in degrees, and MAG if it has one.",
)
@click.option(
    "--degree",
    metavar="N",
    type=int,
    help="Degree of every frame's correction, from 0 (a shift) to 5 (default: what each frame's stars justify).",
)
@click.option("--no-astrometry", "astrometry", flag_value=False, default=True, help="Leave the WCS as they are.")
@click.option("--no-flux", "flux", flag_value=False, default=True, help="Leave the flux scales as they are.")
@click.option("--suffix", metavar="TEXT", help="Ending of the text headers (default HEADER_SUFFIX, .head).")
@click.option(
    "-o",
    "--output-dir",
    metavar="DIR",
    help="Write the text headers here, for swarp-clip -HEADER_DIR DIR (default HEADER_DIR, or beside the frames).",
)
@click.option("--force", is_flag=True, help="Replace text headers that matchframes did not write.")
@click.option("--list", "list_file", metavar="FILE", help="Write the names of the frames that are not left out.")
@click.option("--plot", metavar="FILE", help="Draw the table of frames, as .png, .pdf or .svg.")
@click.option("--threads", metavar="N", type=click.IntRange(0, 4096), help="Threads to use (default all cores).")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@common_options(PROGRAM)
def command(frames: tuple[str, ...], config: str | None, quiet: bool, as_json: bool, **options: Any) -> int:
    """Match the positions and fluxes of frames by their own stars, so that they can be stacked.

    The frames may have a rough WCS or none; @LIST reads names from a file. Each NAME.fits gets a text header NAME.head,
    which swarp-clip and SWarp read. Frames that are starless, trailed, far out of focus or not matched are marked
    there as left out.
    """
    console.set_verbosity(quiet=quiet)
    from swarpclip.jobs.match.report import as_text
    from swarpclip.jobs.match.run import matchframes

    result = matchframes(frames, config=read_config(config), **options)
    if as_json:
        console.print_json(result.summary())
    elif not quiet:
        print(as_text(result))
    return 0


def main() -> NoReturn:
    run_command(PROGRAM, command)
