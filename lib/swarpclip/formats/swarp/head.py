"""Text headers (`.head`), as SCAMP writes them, and what they replace in a FITS header."""

import math
import os
import re

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import BLOCK, CARD, Header
from swarpclip.formats.fits.hdus import STRUCTURE_KEYS, read_header, scan
from swarpclip.formats.fits.storage import opened
from swarpclip.formats.text import read_text
from swarpclip.formats.wcs.lookups import PACKED_KEYS, TABLE_KEYS
from swarpclip.formats.wcs.spellings import respelled, standard_key
from swarpclip.limits import MAX_HEAD_BYTES
from swarpclip.reporting import log, some

_PV = r"PV\d_\d+|PROJP\d+"
_SIP = r"[AB]P?_(ORDER|\d+_\d+)"
_TABLES = f"{TABLE_KEYS}|{PACKED_KEYS}"
_CD, _PC, _CROTA = r"CD\d_\d", r"PC\d_\d", r"CROTA\d"
_PLACING = re.compile(r"(?i)\s*(CRVAL|CRPIX|CTYPE|CDELT|CD\d|PC\d|PV\d|NAXIS|FLXSCALE)")
_SOLVERS = re.compile(r"[Ss]olution by (SCAMP|matchframes)")  # They close every block, and end every line.
_VALUE_END = 30  # The column at which a number ends in the standard's fixed format.
_WHOLE_SOLUTION = 4  # WCS cards, from which on a block is more than a correction to single values.


def _is_end(line: str) -> bool:
    return line.strip().upper() == "END"


def _unglued(line: str) -> list[str]:
    """A header copied from a FITS file has no line ends. Its cards are 80 bytes, or 80 characters once edited."""
    if len(line.rstrip()) <= CARD:
        return [line]
    by_bytes = [
        part.encode("latin-1").decode(errors="replace") for part in cards.split_cards(line.encode().decode("latin-1"))
    ]
    counted = [
        (sum(cards.is_standard(part) or part.rstrip() == "END" for part in parts[1:]), parts)
        for parts in (cards.split_cards(line), by_bytes)
    ]
    count, parts = max(counted, key=lambda pair: pair[0])
    return parts if count else [line]


def _lines(path: str, text: str) -> list[str]:
    """The file's lines. As in FITS, those that start with eight blanks are commentary, unless most cards do."""
    lines = [part for line in text.split("\n") for part in _unglued(line)]
    assignments = [line for line in lines if "=" in line and not cards.is_commentary(line)]
    indented = [line for line in assignments if cards.has_blank_keyword(line)]
    if 2 * len(indented) > len(assignments) or not any(map(cards.is_standard, assignments)):
        return lines
    kept = ["" if cards.has_blank_keyword(line) else line for line in lines]
    known = cards.parse_cards(kept) if indented else {}
    if lost := [key for key in cards.parse_cards(indented) if _PLACING.match(key) and key not in known]:
        log.warning(
            "%s: %s is indented like commentary, and not used; start a card in the first column", path, some(lost)
        )
    return kept


def _is_short(last: str, others: list[str]) -> bool:
    """Whether a number without a line end stops before the column at which all the others end."""
    numbers = [line.partition("/")[0] for line in others if cards.is_standard(line) and "'" not in line]
    fixed = len(numbers) > 1 and all(len(line.rstrip()) >= _VALUE_END for line in numbers)
    return fixed and cards.is_standard(last) and not re.search("['/]", last) and len(last) < _VALUE_END


def _is_cut(last: str, others: list[str]) -> bool:
    """Whether a line that has no line end plainly stops before its value does."""
    if cards.is_commentary(last) or len(last) >= CARD:
        return False
    key, equals, value = (part.strip() for part in last.partition("="))
    if not equals:
        return re.fullmatch(r"[A-Z][A-Z0-9_-]{0,7}", key) is not None and not "END".startswith(key)
    if not value or value.startswith("'"):
        return value.count("'") < 2
    return last[10:12] == "  " and _is_short(last, others)


def _lacks_second_axis(block: Header) -> bool:
    """Whether a solution stops before the cards of its second axis."""
    pairs = [("CRVAL1", "CRVAL2"), ("CRPIX1", "CRPIX2"), ("CD1_1", "CD2_2"), ("CD1_2", "CD2_1"), ("CDELT1", "CDELT2")]
    pairs += [(key, f"PV2{key[3:]}") for key in block if re.fullmatch(r"PV1_([5-9]|\d\d)", key)]
    whole = sum(_PLACING.match(key) is not None for key in block) >= _WHOLE_SOLUTION
    return whole and any(first in block and second not in block for first, second in pairs)


def _check_ending(path: str, text: str, lines: list[str], blocks: list[Header]) -> None:
    """A last block without END is usual in a file made by hand, and otherwise a sign that the file was cut short."""
    solved = _SOLVERS.search(text) is not None
    if _is_cut(lines[-1], lines[:-1]) or (solved and cards.is_standard(lines[-1]) and "/" not in lines[-1]):
        raise SwarpClipError(f"{path}: the file is truncated inside a card; copy or make it again")
    short = lines[-1].startswith(("C", "P")) and _is_short(lines[-1], lines[:-1])  # Others may be added by hand.
    fewer = len(blocks) > 1 and blocks[-1].keys() < blocks[-2].keys()
    if solved or short or fewer or _lacks_second_axis(blocks[-1]):
        log.warning("%s: the last block has no END, so the file may be truncated; copy or make it again", path)


def read_blocks(path: str) -> list[Header]:
    """One header for each block that END closes; the last END may be missing."""
    blocks: list[Header] = []
    pending: list[str] = []
    text = read_text(path, MAX_HEAD_BYTES)
    lines = _lines(path, text)
    for number, line in enumerate(lines, 1):
        if _is_end(line):
            blocks.append(respelled(cards.parse_cards(pending, last_wins=True)))
            pending = []
        elif not cards.is_commentary(line) and len(re.findall(r"\b(?:CRVAL|CRPIX)\d *=", line)) > 2:
            raise SwarpClipError(f"{path}, line {number}: several cards on one line; give each a line of its own")
        elif cards.is_card(line):
            pending.append(line)
        elif _PLACING.match(line):
            raise SwarpClipError(f"{path}, line {number}: expected KEYWORD = value, not {line.strip()[:40]!r}")
    if last := cards.parse_cards(pending, last_wins=True):
        blocks.append(respelled(last))
        _check_ending(path, text, lines, blocks)
    if not any(blocks):
        raise SwarpClipError(f"{path}: there are no header cards in it; complete or remove the file")
    return blocks


def read_grid_header(path: str) -> Header:
    """The header that fixes the output grid: a text header, or that of a FITS file, with or without its pixels."""
    if os.path.isfile(path):
        with blaming(path), opened(path) as content:
            start = content.read(0, BLOCK)
            is_fits = start.startswith(b"SIMPLE  =") and len(start) == BLOCK and not re.search(b"[\r\n]", start)
            header = read_header(content, 0)[0] if is_fits else {}
        if "NAXIS2" in header:
            return respelled(header)
        for hdu in scan(path) if is_fits else ():
            if hdu.plane:
                return respelled(hdu.header) | {"NAXIS1": hdu.axes[0], "NAXIS2": hdu.axes[1]}
    return read_blocks(path)[0]


def _has(header: Header, pattern: str) -> bool:
    return any(map(re.compile(pattern).fullmatch, header))


def keeps_old_distortion(header: Header, block: Header) -> bool:
    """Whether a whole new solution without PV terms is laid over an image's own, which SWarp too leaves in force."""
    return "CRVAL1" in block and _has(block, _CD) and _has(header, _PV) and not _has(block, f"{_PV}|{_SIP}")


def _repeats_sip(header: Header, block: Header) -> bool:
    """Whether a block has the image's own SIP terms, and so leaves its distortion as it is."""
    own, given = (
        {key: value for key, value in one.items() if re.fullmatch(r"[AB]_\d+_\d+", key)} for one in (header, block)
    )
    numbers = [[cards.parse_number(str(terms.get(key, 0))) or 0 for terms in (own, given)] for key in own | given]
    return bool(given) and not _has(block, _PV) and all(math.isclose(*pair, rel_tol=1e-6) for pair in numbers)


def overlay(header: Header, block: Header) -> Header:
    """A header with a block laid over it, less the cards that the block's astrometry supersedes.

    Distortion tables go with the SIP terms that they correct, and stay as long as those do.
    """
    header, block = respelled(header), respelled(block)
    stale = [_TABLES] if _has(block, PACKED_KEYS) else []
    new_projection = "CTYPE1" in block and cards.word(block, "CTYPE1")[4:] != cards.word(header, "CTYPE1")[4:]
    if _has(block, f"{_PV}|{_SIP}"):
        stale += [_PV, _SIP, r"WAT\d_\d+"] + ([] if _repeats_sip(header, block) else [_TABLES])
    elif "CTYPE1" in block and not cards.word(block, "CTYPE1").endswith("-SIP"):
        stale += [_SIP, _TABLES]
        if new_projection and cards.word(header, "CTYPE1")[5:8] not in ("TAN", "TPV"):
            stale.append(_PV)
    if _has(block, _CD):
        stale += [_PC, _CROTA, r"CDELT\d"]
    elif _has(block, f"{_PC}|{_CROTA}"):
        stale += [_CD, _PC, _CROTA] + ([r"CDELT\d"] if _has(header, _CD) else [])
    if "CRVAL1" in block and _has(block, rf"{_CD}|CDELT\d"):
        stale.append("CUNIT[12]")
    old_equinox = header.get("EQUINOX", 1950 if cards.word(header, "RADESYS").startswith("FK4") else 2000)
    if "RADESYS" in block or block.get("EQUINOX", old_equinox) != old_equinox:
        stale.append("RADEC?SYS|EQUINOX|EPOCH")
    stale += [key for key in header if standard_key(key) != key and standard_key(key) in block]
    dropped = re.compile("|".join(stale))
    merged = {key: value for key, value in header.items() if not dropped.fullmatch(key)}
    if _has(block, _PV) and "CTYPE1" not in block:
        merged |= {key: cards.word(header, key).removesuffix("-SIP") for key in ("CTYPE1", "CTYPE2")}
    return merged | {key: value for key, value in block.items() if not STRUCTURE_KEYS.fullmatch(key)}
