"""Older spellings of WCS cards, which wcslib or SWarp read."""

import re

from swarpclip.formats.fits.cards import Header

OLD_KEYS = r"(CD|PC|PV|PS)(0\d+_\d+|\d_0\d+)|(CD|PC)00\d00\d|LONGPOLE|RADECSYS"

_OLD = re.compile(OLD_KEYS)
_RENAMED = {"LONGPOLE": "LONPOLE", "RADECSYS": "RADESYS"}


def standard_key(key: str) -> str:
    if not _OLD.fullmatch(key):
        return key
    if key in _RENAMED:
        return _RENAMED[key]
    i, j = key[2:].split("_") if "_" in key else (key[2:5], key[5:])
    return f"{key[:2]}{int(i)}_{int(j)}"


def respelled(header: Header) -> Header:
    """A header in the standard's spellings. Where it has both, the old card is left as it is."""
    names = {key: standard_key(key) for key in header if _OLD.fullmatch(key)}
    names = {old: new for old, new in names.items() if header.get(new, "") == ""}
    return {key: value for key, value in header.items() if key not in names} | {
        new: header[old] for old, new in names.items()
    }
