"""The box-filter options, which mean the same to maskmap and psfhomtest."""

import functools
from collections.abc import Callable
from typing import Any

import click

from swarpclip.cli.configuration import DEFAULT_FILE, read_config
from swarpclip.jobs.box_filters import configured_filters
from swarpclip.masking.thresholds import choose_filters


def number_list(kind: type[int] | type[float]) -> Callable[[click.Context, click.Parameter, str | None], Any]:
    """A click callback that turns comma-separated numbers into a tuple."""

    def parse(_context: click.Context, _parameter: click.Parameter, text: str | None) -> tuple[float, ...] | None:
        try:
            return None if text is None else tuple(kind(word) for word in text.split(","))
        except ValueError:
            noun = "whole numbers" if kind is int else "numbers"
            raise click.BadParameter(f"{text!r} is not a list of {noun} separated by commas") from None

    return parse


_OPTIONS = (
    click.option(
        "--boxes",
        metavar="N,...",
        callback=number_list(int),
        help="Side of each box filter in pixels (default 3,10,50).",
    ),
    click.option(
        "--nsigma",
        metavar="X,...",
        callback=number_list(float),
        help="Outlier threshold of each box (default 4.5 up to 3x3, else 2.5).",
    ),
    click.option(
        "--counts",
        metavar="N,...",
        callback=number_list(int),
        help="Outliers of one sign that trigger each box (default 1,7,35 for the default boxes and thresholds; "
        "for others, the fewest with a false-positive rate below 1e-4).",
    ),
    click.option(
        "--false-rate",
        metavar="P",
        type=float,
        help="Derive every count from this false-positive rate per box.",
    ),
    click.option(
        "-c",
        "--config",
        metavar="FILE",
        help=f"A swarp-clip configuration to read instead of {DEFAULT_FILE}. Its MASK_BOXES, MASK_NSIGMA and "
        "MASK_COUNTS set the filters; options win over it.",
    ),
)


def filter_options(command: Callable[..., int]) -> Callable[..., int]:
    """Add the options; the command receives `filters`, a tuple of BoxFilter, and `config`, a Config."""

    @functools.wraps(command)
    def resolved(**options: Any) -> int:
        boxes, nsigma, counts, rate, path = map(options.pop, ("boxes", "nsigma", "counts", "false_rate", "config"))
        config = read_config(path)
        filters = choose_filters(boxes, nsigma, counts, rate, defaults=configured_filters(config, boxes))
        return command(filters=filters, config=config, **options)

    for option in reversed(_OPTIONS):
        option(resolved)
    return resolved
