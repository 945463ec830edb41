"""SWarp's configuration syntax, for files and for values on the command line."""

import math
import os
import re
import textwrap
from collections.abc import Mapping
from typing import Any

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits.cards import parse_number
from swarpclip.formats.swarp.keywords import KEYWORDS, SECTIONS, SWARP_DEFAULTS, Keyword
from swarpclip.formats.text import Name, read_list, read_text, split_names
from swarpclip.limits import MAX_CONFIG_BYTES
from swarpclip.reporting import log
from swarpclip.version import VERSION

_LINE = re.compile(r'[\s=,;"]*([^\s=,;"]+)[\s=]*(.*)', re.DOTALL)
_TOKEN = re.compile(r'"([^"]*)"|([^\s=,;"]+)')
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|([A-Za-z_]\w*))")
_FILE_LISTS = ("WEIGHT_IMAGE", "HEADER_NAME")
_TRUTH = {"T": True, "TRUE": True, "1": True, "F": False, "FALSE": False, "0": False}
_MOST_WARNINGS = 20


def nearest_keyword(word: str) -> str:
    """A suggestion to end a message with, if any keyword is like this word."""
    import difflib

    close = difflib.get_close_matches(word.upper()[:40], KEYWORDS, n=1, cutoff=0.45)
    return f"; did you mean {close[0]}?" if close else ""


def _expand(text: str) -> str:
    def lookup(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if name not in os.environ:
            raise SwarpClipError(f"the environment variable {name} is not set")
        return os.environ[name]

    return _VARIABLE.sub(lookup, text)


def _number(keyword: Keyword, token: str) -> int | float:
    value = int(token, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]{1,15}", token) else parse_number(token)
    if value is None or not math.isfinite(value):
        raise SwarpClipError(f"{token!r} is not a number")
    if not keyword.low <= value <= keyword.high:
        bound = f"at least {keyword.low:,.0f}" if value < keyword.low else f"at most {keyword.high:,.0f}"
        raise SwarpClipError(f"{token} is out of range; it must be {bound}")
    if keyword.kind == "float":
        return float(value)
    if value != int(value):
        log.warning("%s takes whole numbers; %s is read as %d", keyword.name, token, int(value))
    return int(value)


def _convert(keyword: Keyword, token: str) -> Any:
    upper = token.upper()
    if "\0" in token:
        raise SwarpClipError("the value holds a null character")
    if keyword.kind == "text":
        return token
    if keyword.kind == "bool":
        if upper[:1] not in ("Y", "N") and upper not in _TRUTH:
            raise SwarpClipError(f"{token!r} is neither Y nor N")
        return _TRUTH.get(upper, upper[0] == "Y")
    if keyword.kind == "choice":
        for choice in keyword.choices.split():
            if choice.replace("-", "_") == upper.replace("-", "_"):
                return choice
        raise SwarpClipError(f"{token!r} is not one of {', '.join(keyword.choices.split())}")
    return _number(keyword, token)


def _tokens(keyword: Keyword, text: str, *, whole: bool) -> list[str]:
    """`whole` is for a command-line argument, which the shell has already delimited."""
    if keyword.name in _FILE_LISTS:
        return split_names(_expand(re.sub(r"(^|\s)#.*", "", text)))
    if whole and keyword.kind == "text" and keyword.arity == "one":
        return [_expand(text.strip())] if text.strip() else []
    if keyword.kind != "text" or keyword.arity != "one":
        text = text.replace('"', " ")
    tokens = []
    for quoted, bare in _TOKEN.findall(text):
        if bare.startswith("#"):
            break
        tokens.append(_expand(quoted or bare))
    return [token for token in tokens if token]


def _parse(keyword: Keyword, text: str, *, whole: bool) -> Any:
    tokens = _tokens(keyword, text, whole=whole)
    if keyword.arity != "one":
        tokens = [entry for token in tokens for entry in (read_list(token[1:]) if token[0] == "@" else [token])]
    if not tokens and keyword.default and (keyword.kind != "text" or keyword.arity == "axis"):
        raise SwarpClipError("a value is missing")
    if keyword.arity == "axis" and len(tokens) > 2:
        if keyword.name == "CENTER":
            raise SwarpClipError(f"expected one value per axis, not {len(tokens)}; join h:m:s with colons")
        log.warning("%s takes one value per axis; using the first two", keyword.name)
        tokens = tokens[:2]
    if keyword.arity != "one":
        return tuple(_convert(keyword, token) for token in tokens)
    if keyword.kind == "float" and re.match(r"\s*[+-]?\d+,\d", text):
        raise SwarpClipError(f"{text.split()[0]!r} is not a number; write decimals with a point")
    if len(tokens) > 1:
        log.warning("%s takes one value; using %s (put a name with blanks in double quotes)", keyword.name, tokens[0])
    return _convert(keyword, tokens[0]) if tokens else ""


_DEFAULTS = {name: _parse(keyword, keyword.default, whole=False) for name, keyword in KEYWORDS.items()}


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return "Y" if value else "N"
    if isinstance(value, list | tuple):
        return ",".join(map(_as_text, value))
    return "" if value is None else os.fspath(value) if isinstance(value, os.PathLike) else str(value)


class Config:
    """Typed values of all keywords. Those that take several values are tuples."""

    def __init__(self, *, as_swarp: bool = False) -> None:
        """`as_swarp` is for a call under SWarp's name, which takes SWarp's side wherever a caller can rely on it."""
        self.as_swarp, self._defaults = as_swarp, _DEFAULTS | (SWARP_DEFAULTS if as_swarp else {})
        self._values = dict(self._defaults)
        self.given: set[str] = set()
        self.files: list[str] = []
        self._unknown = 0

    @classmethod
    def of(cls, given: "Config | Name | None") -> "Config":
        """`given` itself, or the configuration in the file that it names, or the defaults."""
        if isinstance(given, Config):
            return given
        config = cls()
        if given is not None:
            config.read(os.fspath(given))
        return config

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def nth(self, name: str, index: int, default: Any = None) -> Any:
        """The value for one file or axis; a short list repeats its last value."""
        values = self._values[name]
        return values[min(index, len(values) - 1)] if values else default

    def pair(self, name: str) -> tuple[Any, Any]:
        return self.nth(name, 0), self.nth(name, 1)

    def text(self, name: str) -> str:
        return _as_text(self._values[name])

    def is_default(self, name: str) -> bool:
        value, default = self._values[name], self._defaults[name]
        return set(value) == set(default) if isinstance(value, tuple) else value == default

    def _assign(self, name: str, text: str, where: str, *, whole: bool) -> None:
        keyword = KEYWORDS.get(name.upper())
        if keyword is None:
            self._unknown += 1
            if self._unknown <= _MOST_WARNINGS:
                log.warning("%sunknown keyword %s ignored%s", where, name[:40], nearest_keyword(name))
            return
        with blaming(where + keyword.name):
            self._values[keyword.name] = _parse(keyword, text, whole=whole)
        self.given.add(keyword.name)

    def set(self, name: str, value: object) -> None:
        """Take a command-line value, or a Python one. An unknown keyword only warns."""
        self._assign(name, _as_text(value), "", whole=True)

    def read(self, path: str) -> None:
        """Take the settings of a configuration file."""
        text = read_text(path, MAX_CONFIG_BYTES)
        if text.startswith("SIMPLE  ="):
            raise SwarpClipError(f"{path}: this is a FITS file, not a configuration")
        for number, line in enumerate(text.split("\n"), 1):
            if (match := _LINE.match(line)) and not match[1].startswith("#"):
                self._assign(match[1], match[2], f"{path}, line {number}: ", whole=False)
        self.files.append(path)


def format_settings(settings: Mapping[str, object]) -> str:
    """Lines of a configuration file."""
    return "".join(f"{name:<22} {_as_text(value)}\n" for name, value in settings.items())


def default_file(*, full: bool, as_swarp: bool = False) -> str:
    """The defaults as a configuration file: every keyword, or the common ones."""
    lines = [f"# Default configuration of swarp-clip {VERSION}"]
    own = SWARP_DEFAULTS if as_swarp else {}
    for title, keywords in SECTIONS.items():
        shown = [keyword for keyword in keywords if full or keyword.short]
        lines += ["", f"#--- {title} ".ljust(79, "-")] if shown else []
        for keyword in shown:
            choices = f" ({', '.join(keyword.choices.split())})" if keyword.choices else ""
            lead = f"{keyword.name:<17} {own.get(keyword.name, keyword.default)}"
            for index, part in enumerate(textwrap.wrap(keyword.help + choices, 58, break_on_hyphens=False)):
                lines.append(f"{lead if index == 0 else '':<38} # {part}")
    return "\n".join(lines) + "\n"
