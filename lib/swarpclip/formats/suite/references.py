"""How one of our files names another, in FITS's ASCII, so that it is found again after both have moved."""

import os
from urllib.parse import quote, unquote_to_bytes

_SAFE = "".join(chr(code) for code in range(33, 127) if chr(code) not in "%&'")


def encode(path: str) -> str:
    """A path with blanks, %, &, quotes and all that is not ASCII written as %XX bytes."""
    return quote(os.fsencode(path), safe=_SAFE)


def decode(text: str) -> str:
    return os.fsdecode(unquote_to_bytes(text))


def _same(a: str, b: str) -> bool:
    try:
        return os.path.samefile(a, b)
    except (OSError, ValueError):
        return False


def _folder(owner: str) -> str:
    return os.path.dirname(os.path.realpath(owner))


def refer(path: str, owner: str) -> tuple[str, str]:
    """The encoded name of `path` relative to the folder of the file `owner`, and its absolute one."""
    folder, name = os.path.split(path)
    absolute = os.path.abspath(path)
    if not _same(absolute, path):  # There is a `..` behind a symbolic link.
        absolute = os.path.join(os.path.realpath(folder), name)
    return encode(os.path.relpath(absolute, _folder(owner))), encode(absolute)


def resolve(relative: str, absolute: str, owner: str) -> str:
    """Where the file that `refer` named is now: beside its owner as before, else where it was."""
    moved = os.path.normpath(os.path.join(_folder(owner), decode(relative)))
    path = decode(absolute) if not os.path.exists(moved) and os.path.exists(decode(absolute)) else moved
    nearby = os.path.relpath(path)
    return path if nearby.startswith(os.pardir + os.sep + os.pardir) else nearby
