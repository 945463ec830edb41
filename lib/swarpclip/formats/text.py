"""Text files as people save them, and lists of file names."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterable

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.limits import MAX_FRAMES, MAX_LIST_BYTES

Name = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0x201C: '"', 0x201D: '"', 0xFEFF: "", 0x200B: "", 0x1A: ""}
_WORD = re.compile(r'"([^"]*)"|((?:\[[^\]\s]*\]|[^\s,;"])+)')
_SELECTOR = re.compile(r"(.+)\[([^\[\]/]+)\]", re.DOTALL)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    if start.count(0) * 3 > len(start):
        return "utf-16-le" if start[1::2].count(0) >= start[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode(data: bytes) -> str:
    """Text with LF line ends, from UTF-8, UTF-16, UTF-32 or a Western code page."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise SwarpClipError("not a text file") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise SwarpClipError("not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)


def read_text(path: str, limit: int) -> str:
    """The decoded content of a file of at most `limit` bytes."""
    with blaming(path):
        if "\0" in path:
            raise SwarpClipError("not a valid file name")
        with open(path, "rb") as file:
            data = file.read(limit + 1)
        if len(data) > limit:
            raise SwarpClipError(f"larger than the limit of {limit >> 20} MiB for this kind of file")
        return decode(data)


def split_selector(name: str) -> tuple[str, str]:
    """`a.fits[SCI]` as ("a.fits", "SCI"); the selector is empty if there is none."""
    match = _SELECTOR.fullmatch(name)
    if match is None or os.path.exists(name):
        return name, ""
    return match[1], match[2].strip()


def _existing(name: str) -> str | None:
    """The spelling under which a file exists: editors and file systems differ in how they store accents."""
    spellings = [name]
    if not name.isascii():
        spellings += [unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name)]
        spellings.append(os.fsdecode(name.encode("cp1252", errors="replace")))
    return next((spelling for spelling in spellings if os.path.exists(split_selector(spelling)[0])), None)


def _words(text: str) -> list[str]:
    words = []
    for quoted, bare in _WORD.findall(text):
        if bare.startswith("#"):
            break
        words.append(quoted or bare)
    return [word for word in words if word]


def split_names(text: str) -> list[str]:
    """Names separated by commas or blanks, except where quotes or an existing file keep them together."""
    text = text.strip()
    if whole := _existing(text):
        return [whole]
    by_comma = [part.strip() for part in re.sub(r"\s#.*", "", text).split(",") if part.strip()]
    found = [_existing(part) for part in by_comma]
    if by_comma and all(found):
        return [name for name in found if name]
    words = [_existing(word) or word for word in _words(text)]
    # One missing name with blanks in it reads better in an error than its first word does.
    if len(words) > 1 and len(by_comma) == 1 and '"' not in text and not re.search(r"\.|^[-+]?\d+$", words[0]):
        return words if _existing(words[0]) or "." not in words[-1] else by_comma
    return words


def read_list(path: str) -> list[str]:
    """The entries of an @list; blank lines and # comments are skipped."""
    lines = [line for line in read_text(path, MAX_LIST_BYTES).split("\n") if line.strip()]
    entries: list[str] = []
    if len(lines) <= 2 * MAX_FRAMES:
        entries = [name for line in lines for name in split_names(line)]
    if len(lines) > 2 * MAX_FRAMES or len(entries) > MAX_FRAMES:
        raise SwarpClipError(f"{path}: more than the limit of {MAX_FRAMES:,} entries")
    if not entries:
        raise SwarpClipError(f"{path}: the list is empty")
    return entries


def expand_inputs(arguments: Name | Iterable[Name]) -> list[str]:
    """File names from one argument or several, each a name, comma-joined names or an @list."""
    names: list[str] = []
    several = [arguments] if isinstance(arguments, str | os.PathLike) else arguments
    for argument in (os.fspath(given) for given in several):
        if _existing(argument):
            parts = [argument]
        else:
            parts = [part.strip() for part in re.split(r",(?![^\[]*\])", argument) if part.strip()]
        for part in parts:
            is_list = part.startswith("@") and not os.path.exists(part)
            names += read_list(part[1:]) if is_list else split_names(part) or [part]
    return names
