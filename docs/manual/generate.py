"""Write the manual pages of the tools: the prose in NAME.in, and the options from the tools themselves."""

import importlib
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from swarpclip.cli.swarp_syntax import SWITCHES
from swarpclip.formats.swarp.keywords import SECTIONS, Keyword
from swarpclip.version import DATE, VERSION

HERE = Path(__file__).resolve().parent
_ARITIES = {"file": "One value, or one for each input.", "axis": "One value, or one for each axis.", "list": "A list."}
_VALUES = {"bool": "Y|N", "int": "N", "float": "X", "text": "TEXT", "choice": "WORD"}


def escaped(text: str) -> str:
    """Text for roff, in which the hyphens of options and numbers stay minus signs."""
    return re.sub(r"(?<![\w-])-[\w-]*", lambda match: match[0].replace("-", r"\-"), text.replace("\\", r"\e"))


def item(names: list[str], value: str, text: str) -> Iterator[str]:
    yield ".TP"
    yield ", ".join(rf"\fB{escaped(name)}\fR" for name in names) + (rf" \fI{value}\fR" if value else "")
    for line in textwrap.wrap(escaped(text), 76, break_on_hyphens=False):
        yield r"\&" + line if line[0] in ".'" else line


def click_options(command: click.Command) -> Iterator[str]:
    for option in command.params:
        if isinstance(option, click.Option) and not option.hidden:
            value = "" if option.is_flag else option.make_metavar(click.Context(command))
            yield from item([*option.opts, *option.secondary_opts], value, option.help or "")


def switches() -> Iterator[str]:
    for name, (spellings, text) in SWITCHES.items():
        yield from item(list(spellings), "FILE" if name == "config" else "", text)


def described(keyword: Keyword) -> str:
    parts = [keyword.help + ".", "" if "one each" in keyword.help else _ARITIES.get(keyword.arity, "")]
    if keyword.choices:
        parts.append(f"One of {', '.join(keyword.choices.split())}.")
    return " ".join(filter(None, [*parts, keyword.default and f'Default: "{keyword.default}".']))


def keywords() -> Iterator[str]:
    for title, section in SECTIONS.items():
        yield f".SS {title}"
        for keyword in section:
            yield from item([keyword.name], _VALUES[keyword.kind], described(keyword))


def pages() -> dict[str, str]:
    """The text of each page, by file name."""
    parts = {"swarp-clip": {"@OPTIONS@": switches(), "@KEYWORDS@": keywords()}}
    for name in sorted({path.stem for path in HERE.glob("*.in")} - set(parts)):
        parts[name] = {"@OPTIONS@": click_options(importlib.import_module(f"swarpclip.tools.{name}").command)}
    found = {}
    for name, generated in parts.items():
        lines = [
            rf".\" Written by make man from docs/manual/{name}.in and the tool's options.",
            f'.TH {name.upper()} 1 {DATE} "swarp-clip {VERSION}" "User Commands"',
        ]
        for line in (HERE / f"{name}.in").read_text().splitlines():
            lines += generated.get(line, [line])
        found[f"{name}.1"] = "\n".join(lines) + "\n"
    return found


if __name__ == "__main__":
    for file_name, page in pages().items():
        (HERE.parents[1] / "man" / file_name).write_text(page)
        print(f"man/{file_name}")
