"""FITS header cards, read leniently and written strictly.

astropy does this too, but importing it takes a third of a whole stack's time, and `.head` files need a
more forgiving reader anyway. The tests hold this module to astropy and fitsverify.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from swarpclip.errors import SwarpClipError

BLOCK = 2880
CARD = 80

Value = str | int | float | bool
Header = dict[str, Value]

_ASSIGNMENT = re.compile(r"\s*(?:HIERARCH\s+([^=]*[^=\s])|([A-Za-z0-9_-]+))\s*=(.*)", re.DOTALL)
_STRING = re.compile(r"\s*'((?:[^']|'')*)'?")
_INTEGER = re.compile(r"[+-]?[0-9]{1,70}")
_REAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[EeDd][+-]?[0-9]+)?")
_PLAIN_KEY = re.compile(r"[A-Z0-9_-]{1,8}")
_STANDARD = re.compile(r"(?=[A-Z0-9_-]+ *=).{8}=")
_COMMENTARY = re.compile(r"(?i)\s*(?:COMMENT|HISTORY)(?![\w-])|\s*#|\s*$")


class Card(NamedTuple):
    key: str
    value: Value
    comment: str = ""


def parse_number(text: str) -> int | float | None:
    """A number in FITS or Fortran notation, or None."""
    text = text.strip()
    if _INTEGER.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text.upper().replace("D", "E"))
    return None


def _parse_value(text: str) -> Value | None:
    if match := _STRING.match(text):
        return match[1].replace("''", "'").rstrip()
    text = text.partition("/")[0].strip()
    if text in ("T", "F"):
        return text == "T"
    parsed = parse_number(text)
    return (text.strip('"') or None) if parsed is None else parsed


def is_commentary(line: str) -> bool:
    return _COMMENTARY.match(line) is not None


def is_card(line: str) -> bool:
    return is_commentary(line) or line.startswith("CONTINUE") or _ASSIGNMENT.match(line) is not None


def parse_cards(lines: Iterable[str], *, last_wins: bool = False) -> Header:
    """The values in these cards. Commentary, cards without a value and lines that are no card are left out."""
    header: Header = {}
    open_key = ""
    for line in lines:
        if line.startswith("CONTINUE"):
            start, more = header.get(open_key), _parse_value(line[8:])
            if isinstance(start, str) and start.endswith("&") and isinstance(more, str):
                header[open_key] = start[:-1] + more
            continue
        open_key = ""
        if not is_commentary(line) and (match := _ASSIGNMENT.match(line)):
            key, value = (match[1] or match[2]).upper(), _parse_value(match[3])
            if value is not None and (last_wins or key not in header):
                header[key] = value
                open_key = key
    return header


def is_standard(line: str) -> bool:
    """Whether a line has a keyword from its first column and the equals sign in its ninth."""
    return _STANDARD.match(line) is not None


def has_blank_keyword(line: str) -> bool:
    """Whether a line of a FITS header is commentary without a keyword, whatever its text looks like."""
    return not line[:8].strip(" ")


def parse_header(lines: Sequence[str]) -> tuple[Header, tuple[str, ...]]:
    """The values in the cards of a FITS file, and the keywords that have several values, of which the first counts.

    A card with a misplaced equals sign is commentary by the standard, and is read only where there is no better one.
    """
    standard = [line[:8].rstrip() for line in lines if line[8:9] == "="]
    keys = set(standard)
    kept = [
        "" if has_blank_keyword(line) or (line[8:9] != "=" and line.partition("=")[0].strip() in keys) else line
        for line in lines
    ]
    header = parse_cards(kept)
    if len(keys) == len(standard):
        return header, ()
    return header, tuple(key for key, value in parse_cards(kept, last_wins=True).items() if value != header[key])


def split_cards(text: str) -> list[str]:
    return [text[start : start + CARD] for start in range(0, len(text), CARD)]


def optional_number(header: Mapping[str, Value], key: str) -> float | None:
    """A card's finite number, also one written as a string; None if there is no such card."""
    if key not in header:
        return None
    value = header[key]
    parsed = parse_number(value) if isinstance(value, str) else value
    if parsed is None or isinstance(parsed, bool) or not math.isfinite(parsed):
        raise SwarpClipError(f"the card {key} should be a number, not {value!r:.80}")
    return float(parsed)


def number(header: Mapping[str, Value], key: str, default: float) -> float:
    value = optional_number(header, key)
    return default if value is None else value


def integer(header: Mapping[str, Value], key: str, default: int | None = None) -> int:
    """A card's whole number; without a default the card is required."""
    value = header.get(key, default)
    if value is None:
        raise SwarpClipError(f"the card {key} is missing")
    if type(value) is int:
        return value
    real = number(header, key, 0)
    if real != int(real):
        raise SwarpClipError(f"the card {key} should be a whole number, not {value!r:.80}")
    return int(real)


def word(header: Mapping[str, Value], key: str, default: str = "") -> str:
    """A card's value as upper-case text."""
    return str(header.get(key, default)).strip().upper()


def printable(text: str) -> str:
    """Text in the ASCII that FITS allows; other characters become Python escapes."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


def _string_cards(lead: str, text: str) -> list[str]:
    lines = []
    while len(lead) + len(text) + text.count("'") + 2 > CARD:
        size = max(CARD - len(lead) - 3, 0)
        while size + text[:size].count("'") > CARD - len(lead) - 3 and size > 0:
            size -= 1
        lines.append(lead + "'" + text[:size].replace("'", "''") + "&'")
        lead, text = "CONTINUE  ", text[size:]
    return [*lines, lead + "'" + text.replace("'", "''").ljust(0 if lines else min(8, CARD - len(lead) - 2)) + "'"]


def _real(value: float) -> str:
    mantissa, _, exponent = repr(float(value)).upper().partition("E")
    return (mantissa if "." in mantissa else mantissa + ".0") + ("E" + exponent if exponent else "")


def format_card(card: Card) -> str:
    """One card of 80 characters, or several for a long string."""
    key, value, comment = card
    lead = f"{key:<8}= " if _PLAIN_KEY.fullmatch(key) else f"HIERARCH {printable(key)} = "
    if isinstance(value, float) and not math.isfinite(value):
        value = str(value)
    if isinstance(value, str):
        lines = _string_cards(lead, printable(value))
    else:
        text = "FT"[value] if isinstance(value, bool) else _real(value) if isinstance(value, float) else str(value)
        lines = [(lead + text).ljust(30) if lead.startswith("HIERARCH ") else lead + text.rjust(20)]
    if comment and len(lines[-1]) < CARD - 8:
        lines[-1] = f"{lines[-1]:<30} / {printable(comment)}"
    return "".join(line[:CARD].ljust(CARD) for line in lines)


def as_cards(header: Mapping[str, Value]) -> list[Card]:
    return [Card(key, value) for key, value in header.items()]


def padded(size: int) -> int:
    """A size in bytes, rounded up to whole FITS blocks."""
    return -(-size // BLOCK) * BLOCK


def close_header(text: str) -> bytes:
    """Formatted cards with END and padding. The block of END has room for CHECKSUM and DATASUM, which come last."""
    size = padded(len(text) + 3 * CARD)
    return (text.ljust(size - BLOCK) + "END").ljust(size).encode("ascii")


def format_header(cards: Iterable[Card]) -> bytes:
    """A whole header. A repeated key keeps its first place and its last value."""
    formatted = {card.key: format_card(card) for card in cards if card.key not in ("CHECKSUM", "DATASUM")}
    if any(len(text) > CARD for text in formatted.values()):
        formatted["LONGSTRN"] = format_card(Card("LONGSTRN", "OGIP 1.0", "Long strings go on in CONTINUE cards"))
    return close_header("".join(formatted.values()))
