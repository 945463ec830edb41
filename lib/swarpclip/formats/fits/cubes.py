"""One plane of a cube, chosen by number or by name."""

import math
import re
from dataclasses import replace

from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.reporting import some

_CHOICE = re.compile(r"(?i)(?:(.*),)?\s*(?:plane\s*=\s*(\S.*?)|\*\s*,\s*\*\s*,\s*([0-9]+)(?::\3)?)\s*")
_NAME_KEY = re.compile(r"(PLANE|PLNAME|NAME|BAND|FILTER|CHAN|C)_?([0-9]{1,4})")
_STOKES = dict(zip(range(-8, 5), ["YX", "XY", "YY", "XX", "LR", "RL", "LL", "RR", "", "I", "Q", "U", "V"], strict=True))


def split_plane(selector: str) -> tuple[str, str]:
    """`SCI,plane=3` as ("SCI", "3"). IRAF's and cfitsio's `*,*,3` is the same; the plane is empty if none is chosen."""
    match = _CHOICE.fullmatch(selector)
    return ((match[1] or "").strip(), match[2] or match[3]) if match else (selector, "")


def depth(hdu: Hdu) -> int:
    return math.prod(hdu.axes[2:])


def _stokes_names(header: Header, axis: int, count: int) -> dict[str, int]:
    first, place = cards.number(header, f"CRVAL{axis}", 0), cards.number(header, f"CRPIX{axis}", 0)
    step = cards.number(header, f"CD{axis}_{axis}", cards.number(header, f"CDELT{axis}", 1))
    values = (first + step * (layer + 1 - place) for layer in range(min(count, len(_STOKES))))
    return {_STOKES[round(value)]: layer for layer, value in enumerate(values) if -8 <= value <= 4 and round(value)}


def plane_names(hdu: Hdu) -> dict[str, int]:
    """Each name's plane, from 0: by a STOKES axis, or by a series of cards such as PLANE1, PLANE2 or BAND0, BAND1."""
    for axis, length in enumerate(hdu.axes[2:], 3):
        if length == depth(hdu) and cards.word(hdu.header, f"CTYPE{axis}") == "STOKES":
            return _stokes_names(hdu.header, axis, length)
    series: dict[str, dict[int, str]] = {}
    for key, value in hdu.header.items():
        if isinstance(value, str) and (match := _NAME_KEY.fullmatch(key)):
            series.setdefault(match[1], {})[int(match[2])] = cards.word(hdu.header, key)
    for names in series.values():
        first = min(names)
        if first <= 1 and len(set(names.values())) == len(names) == depth(hdu) == max(names) + 1 - first:
            return {name: number - first for number, name in names.items()}
    return {}


def at_layer(hdu: Hdu, layer: int) -> Hdu:
    """A cube as the image of one plane, counted from 0. Its further axes have length 1, at that plane's coordinates."""
    assert hdu.plane is not None
    header, rest = dict(hdu.header), layer
    for axis, length in enumerate(hdu.axes[2:], 3):
        rest, index = divmod(rest, length)
        header[f"CRPIX{axis}"] = cards.number(header, f"CRPIX{axis}", 0) - index
    name, choice = hdu.plane.name, f"plane={layer + 1}]"
    name = f"{name[:-1]},{choice}" if name.endswith(f"[{hdu.number}]") else f"{name}[{choice}"
    axes = (*hdu.axes[:2], *[1] * len(hdu.axes[2:]))
    return replace(hdu, header=header, axes=axes, plane=replace(hdu.plane, name=name, layer=layer))


def choose_plane(hdu: Hdu, choice: str) -> Hdu:
    """The plane of an image that has this number, from 1, or this name."""
    assert hdu.plane is not None
    names = plane_names(hdu)
    layer = int(choice) - 1 if re.fullmatch(r"[0-9]{1,9}", choice) else names.get(choice.upper(), -1)
    if not 0 <= layer < depth(hdu):
        known = f" ({some(list(names), 8)})" if names else ""
        raise SwarpClipError(f"{hdu.plane.name}: there is no plane {choice}; it has planes 1 to {depth(hdu)}{known}")
    return at_layer(hdu, layer)
