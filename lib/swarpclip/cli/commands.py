"""Shared parts of the tools that take GNU-style options: maskmap and psfhomtest."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import click

from swarpclip.cli import console
from swarpclip.errors import SwarpClipError

F = TypeVar("F", bound=Callable[..., Any])


def common_options(program: str) -> Callable[[F], F]:
    """--quiet, --json, --version and --help; the command receives `quiet` and `as_json`."""

    def decorate(command: F) -> F:
        for option in (
            click.help_option("-h", "--help", help="Show this help and exit."),
            click.version_option("", "--version", message=console.version_line(program), help="Show the version."),
            click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object."),
            click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
        ):
            command = option(command)
        return command

    return decorate


def run_command(program: str, command: click.Command) -> NoReturn:
    """Run a command whose callback returns the exit status; usage errors become one line."""

    def body() -> int:
        try:
            return int(command.main(prog_name=program, standalone_mode=False) or 0)
        except click.ClickException as error:
            raise SwarpClipError(f"{error.format_message().rstrip('.')}; see {program} --help") from None
        except click.Abort as abort:
            raise abort.__cause__ or KeyboardInterrupt from None
        except SystemExit as leaving:  # click answers a broken pipe with the status 1, which is a verdict here.
            if leaving.code == 1:
                raise BrokenPipeError from None
            raise

    console.run(program, body)
