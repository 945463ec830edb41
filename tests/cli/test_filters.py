"""How the filter options and a configuration file combine."""

from pathlib import Path

import click
import pytest

from swarpclip.cli.filters import filter_options
from swarpclip.errors import SwarpClipError


@click.command()
@filter_options
def command(filters, config):
    return [(rule.box, rule.nsigma, rule.count) for rule in filters]


def chosen(line):
    return command.main(line.split(), standalone_mode=False)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", [(3, 5, 1), (10, 3, 10)]),
        ("--boxes 10,50", [(10, 3, 10), (50, 2.5, 35)]),
        ("--counts 2,12", [(3, 5, 2), (10, 3, 12)]),
        ("--nsigma 5,2.5", [(3, 5, 1), (10, 2.5, 7)]),
        ("--false-rate 1e-4", [(3, 5, 1), (10, 3, 4)]),
    ],
)
def test_options_win_over_the_file(options, expected):
    Path("a.conf").write_text("MASK_BOXES 3,10\nMASK_NSIGMA 5,3\nMASK_COUNTS 1,10\n")
    assert chosen(f"-c a.conf {options}") == expected


def test_mismatch_in_the_file_names_it():
    Path("a.conf").write_text("MASK_BOXES 3,10\nMASK_COUNTS 1\n")
    with pytest.raises(SwarpClipError, match=r"a\.conf: 1 count for the boxes 3,10"):
        chosen("-c a.conf")


def test_list_that_is_not_numbers():
    with pytest.raises(click.BadParameter, match="whole numbers"):
        chosen("--boxes 3,x")


def test_default_file_is_read_as_swarp_clip_reads_it():
    Path("default.swarp").write_text("MASK_BOXES 10\n")
    assert chosen("") == [(10, 2.5, 7)]
