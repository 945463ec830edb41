"""Text headers (`.head`), as SCAMP writes them, and what they replace in a FITS header."""

import os
import re

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import BLOCK, CARD, Header
from swarpclip.formats.fits.hdus import STRUCTURE_KEYS, read_header, scan
from swarpclip.formats.fits.storage import opened
from swarpclip.formats.text import read_text
from swarpclip.limits import MAX_HEAD_BYTES
from swarpclip.reporting import log

_PV = r"PV\d_\d+|PROJP\d+"
_SIP = r"[AB]P?_(ORDER|\d+_\d+)"
_TABLES = r"C[PQ](DIS|ERR)\d|D[PQ]\d.*|D2IM.*"
_CD, _PC, _CROTA = r"CD\d_\d", r"PC\d_\d|PC00\d00\d", r"CROTA\d"


def _lines(text: str) -> list[str]:
    lines = []
    for line in text.split("\n"):
        # A header copied from a FITS file has no line ends.
        glued = len(line.rstrip()) > CARD and all(map(_is_line, cards.split_cards(line)))
        lines += cards.split_cards(line) if glued else [line]
    return lines


def _is_end(line: str) -> bool:
    return line.strip().upper() == "END"


def _is_line(line: str) -> bool:
    return _is_end(line) or cards.is_card(line)


def read_blocks(path: str) -> list[Header]:
    """One header for each block that END closes; the last END may be missing."""
    blocks: list[Header] = []
    pending: list[str] = []
    text = read_text(path, MAX_HEAD_BYTES)
    for number, line in enumerate(_lines(text), 1):
        if _is_end(line):
            blocks.append(cards.parse_cards(pending, last_wins=True))
            pending = []
        elif cards.is_card(line):
            pending.append(line)
        elif re.match(r"(?i)\s*(CRVAL|CRPIX|CTYPE|CDELT|CD\d|PC\d|PV\d|NAXIS|FLXSCALE)", line):
            raise SwarpClipError(f"{path}, line {number}: expected KEYWORD = value, not {line.strip()[:40]!r}")
    if last := cards.parse_cards(pending, last_wins=True):
        blocks.append(last)
        if "solution by SCAMP" in text:  # SCAMP closes every block, and comments every card.
            if not text.endswith("\n") and "/" not in pending[-1]:
                raise SwarpClipError(f"{path}: the file is truncated inside a card; run SCAMP again")
            log.warning("%s: the last block has no END, so the file may be truncated", path)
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
            return header
        for hdu in scan(path) if is_fits else ():
            if hdu.plane:
                return hdu.header | {"NAXIS1": hdu.axes[0], "NAXIS2": hdu.axes[1]}
    return read_blocks(path)[0]


def _has(header: Header, pattern: str) -> bool:
    return any(map(re.compile(pattern).fullmatch, header))


def keeps_old_distortion(header: Header, block: Header) -> bool:
    """Whether a whole new solution without PV terms is laid over an image's own, which SWarp too leaves in force."""
    return "CRVAL1" in block and _has(block, _CD) and _has(header, _PV) and not _has(block, f"{_PV}|{_SIP}")


def overlay(header: Header, block: Header) -> Header:
    """A header with a block laid over it, less the cards that the block's astrometry supersedes."""
    stale = []
    new_projection = "CTYPE1" in block and cards.word(block, "CTYPE1")[4:] != cards.word(header, "CTYPE1")[4:]
    if _has(block, f"{_PV}|{_SIP}"):
        stale += [_PV, _SIP, _TABLES, r"WAT\d_\d+"]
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
    if _has(block, "RADEC?SYS") or block.get("EQUINOX", old_equinox) != old_equinox:
        stale.append("RADEC?SYS|EQUINOX|EPOCH")
    dropped = re.compile("|".join(stale))
    merged = {key: value for key, value in header.items() if not dropped.fullmatch(key)}
    if _has(block, _PV) and "CTYPE1" not in block:
        merged |= {key: cards.word(header, key).removesuffix("-SIP") for key in ("CTYPE1", "CTYPE2")}
    return merged | {key: value for key, value in block.items() if not STRUCTURE_KEYS.fullmatch(key)}
