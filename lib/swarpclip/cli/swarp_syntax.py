"""SWarp's command line: images and -KEYWORD value pairs in any order, and a few switches."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from swarpclip.cli.configuration import DEFAULT_FILE, read_config
from swarpclip.errors import SwarpClipError
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.swarp.keywords import KEYWORDS
from swarpclip.reporting import log

# The spellings of each switch, and its help.
SWITCHES = {
    "config": (("-c", "--config"), f"Read keywords from FILE instead of {DEFAULT_FILE}."),
    "short": (("-d",), "Print the common keywords with their defaults, as a configuration file."),
    "full": (("-dd",), "Print all keywords likewise."),
    "quiet": (("-q", "--quiet"), "Print only warnings and errors."),
    "json": (("--json",), "Print the summary as one JSON object."),
    "version": (("-v", "--version"), "Show the version."),
    "help": (("-h", "--help"), "Show the help."),
}
_BY_SPELLING = {spelling: name for name, (spellings, _) in SWITCHES.items() for spelling in spellings}


@dataclass
class CommandLine:
    inputs: list[str] = field(default_factory=list)
    switches: set[str] = field(default_factory=set)
    config_files: list[str] = field(default_factory=list)
    settings: list[tuple[str, str]] = field(default_factory=list)

    def config(self, *, as_swarp: bool = False) -> Config:
        """Defaults, then the configuration file, then the command line."""
        if len(self.config_files) > 1:
            log.warning("only the last -c file is read, as in SWarp: %s", self.config_files[-1])
        config = read_config(self.config_files[-1] if self.config_files else None, as_swarp=as_swarp)
        for name, value in self.settings:
            config.set(name, value)
        return config


def parse(arguments: Sequence[str]) -> CommandLine:
    line, remaining = CommandLine(), iter(arguments)
    for argument in remaining:
        if argument == "--":
            line.inputs += remaining
        elif not argument.startswith("-"):
            line.inputs.append(argument)
        elif (switch := _BY_SPELLING.get(argument.lower(), "config")) != "config":
            line.switches.add(switch)
        else:
            spelling, equals, given = argument.partition("=")
            name = spelling.lstrip("-").replace("-", "_")
            is_config = _BY_SPELLING.get(spelling.lower()) == "config"
            # An unknown keyword takes its value with it; an unknown switch would swallow an image.
            if not is_config and name.upper() not in KEYWORDS and (len(name) < 2 or spelling.startswith("--")):
                raise SwarpClipError(f"unknown option {spelling}; see swarp-clip --help")
            value = given if equals else next(remaining, None)
            if value is None:
                raise SwarpClipError(f"{spelling} needs a value")
            if is_config:
                line.config_files.append(value)
            else:
                line.settings.append((name, value))
    return line
