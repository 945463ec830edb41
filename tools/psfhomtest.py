"""psfhomtest: are these clipping thresholds safe for bright stars?"""

from typing import Any, NoReturn

import click

from swarpclip.cli import console
from swarpclip.cli.commands import common_options, run_command
from swarpclip.cli.filters import filter_options, number_list
from swarpclip.masking.thresholds import BoxFilter

PROGRAM = "psfhomtest"
_EXAMPLES = """\b
Examples:
  psfhomtest psf/*.psf --A 0.3
  psfhomtest frames/*.fits --write-config safe.conf --plot curves.png
"""


@click.command(PROGRAM, epilog=_EXAMPLES, add_help_option=False)
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "-A",
    "--A",
    "ampfrac",
    metavar="X",
    type=float,
    help="Allowance for PSF differences, as a share of the median (default CLIP_AMPFRAC, 0.3).",
)
@click.option("--clip-sigma", metavar="X", type=float, help="Clipping threshold (default CLIP_SIGMA, 4).")
@click.option(
    "--flux",
    metavar="X",
    type=float,
    help="Total flux of the brightest unsaturated star, in units of the median frame's sky noise per pixel (default "
    "1e4 for models, measured for frames).",
)
@filter_options
@click.option(
    "--risk",
    metavar="P",
    type=float,
    default=0.1,
    help="Accepted chance that noise tips that star over a threshold in one frame (default 0.1). 1 leaves noise out, "
    "as the paper does.",
)
@click.option(
    "--gain",
    metavar="X,...",
    callback=number_list(float),
    help="Electrons per count, for the star's shot noise: one value, or one for each file. Models also need "
    "--sky-noise; for frames it replaces the header's.",
)
@click.option(
    "--sky-noise",
    metavar="X,...",
    callback=number_list(float),
    help="Sky noise per pixel, in counts on the common flux scale: one value, or one for each model.",
)
@click.option(
    "--pixel-scale",
    metavar="X,...",
    callback=number_list(float),
    help="Pixel size of each file, in any one unit, for models and for frames without astrometry.",
)
@click.option(
    "--paper",
    is_flag=True,
    help="Where no A up to 0.5 is safe, recommend thresholds and seeing bins for the clipped stack and maskmap "
    "--paper, instead of COMBINE_TYPE FILTERED. They let more artifacts through.",
)
@click.option(
    "--write-config",
    metavar="FILE",
    help="Write the recommended settings for swarp-clip -c and maskmap -c, with the rest of --config.",
)
@click.option("--plot", metavar="FILE", help="Draw the outlier counts for several A, as .png, .pdf or .svg.")
@common_options(PROGRAM)
def command(inputs: tuple[str, ...], filters: tuple[BoxFilter, ...], quiet: bool, as_json: bool, **options: Any) -> int:
    """Test whether frames can be clipped and masked without damaging bright stars, and if not, say what to do.

    Each FILE is the PSFEx model of one exposure, or else each is a FITS frame, whose PSF is then measured from its
    stars; @LIST reads names from a file. The exit status is 0 if the settings are safe, 1 if not, and 2 on an error.
    """
    console.set_verbosity(quiet=quiet)
    from swarpclip.jobs.psftest.report import as_text
    from swarpclip.jobs.psftest.run import psfhomtest

    result = psfhomtest(
        inputs,
        boxes=[rule.box for rule in filters],
        nsigma=[rule.nsigma for rule in filters],
        counts=[rule.count for rule in filters],
        **options,
    )
    if as_json:
        console.print_json(result.summary())
    elif not quiet:
        print(as_text(result, paper=options["paper"]))
    return 0 if result.safe else 1


def main() -> NoReturn:
    run_command(PROGRAM, command)
