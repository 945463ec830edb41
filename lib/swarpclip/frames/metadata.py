"""What a frame's header says beyond its astrometry."""

import datetime
import re
from collections.abc import Iterable

from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import STRUCTURE_KEYS, Hdu
from swarpclip.formats.wcs.reading import WCS_KEYS

_MJD_ZERO = datetime.datetime(1858, 11, 17)
_CLOCK = r"(\d\d?):(\d\d):(\d\d(?:\.\d*)?)"


def with_inherited(hdu: Hdu, primary: Hdu, *, only_image: bool) -> Header:
    """An extension's cards, and those of the primary header that it lacks.

    Mosaic cameras leave one chip's WCS in the primary header, so that is inherited only to complete a partial one.
    """
    if hdu is primary:
        return hdu.header
    own, shared = hdu.header, primary.header
    whole_wcs = primary.plane is None and "CRVAL1" not in own and (only_image or "CRPIX1" in own)

    def inherited(key: str) -> bool:
        if WCS_KEYS.fullmatch(key):
            return whole_wcs
        return not STRUCTURE_KEYS.fullmatch(key) and not (primary.plane and key == "FLXSCALE")

    return {key: value for key, value in shared.items() if inherited(key)} | own


def lenient_number(header: Header, key: str) -> float | None:
    """For cards that are only reported: None if it is missing or no number."""
    value = cards.parse_number(str(header.get(key, "")))
    return float(value) if value is not None and abs(value) < 1e300 else None


def cards_named(names: Iterable[str], header: Header) -> list[str]:
    """The keys that these names mean. As in SWarp, ? is any character, and a name may go on beyond the eighth."""
    found = []
    for name in (name.upper() for name in names):
        if name in header or "?" not in name:
            found += [key for key in (name, name[:8]) if key in header][:1]
        else:
            pattern = re.compile(re.escape(name[:8].ljust(8)).replace(r"\?", "."))
            found += [key for key in header if pattern.fullmatch(key.ljust(8))][:1]
    return found


def counts_per_unit(header: Header) -> float | None:
    """The detector's counts in a pixel value of 1, for Spitzer's frames in MJy/sr."""
    conversion, time = (lenient_number(header, key) or 0 for key in ("FLUXCONV", "EXPTIME"))
    return time / conversion if cards.word(header, "BUNIT") == "MJY/SR" and min(conversion, time) > 0 else None


def start_mjd(header: Header) -> float | None:
    """The modified Julian date at which an exposure began, if the header gives one."""
    mjd = lenient_number(header, "MJD-OBS")
    return _date(header, "DATE-OBS") if mjd is None else mjd


def middle_mjd(header: Header, exposure: float) -> float | None:
    """The same for the middle of an exposure of this many seconds."""
    stated = (lenient_number(header, key) for key in ("MJD-AVG", "MJD-MID", "EXPMID"))
    if middle := next(filter(None, stated), None) or _date(header, "DATE-AVG"):
        return middle
    start = start_mjd(header) or lenient_number(header, "MJD_OBS") or lenient_number(header, "EXPSTART")
    return None if start is None else start + exposure / 2 / 86400


def _date(header: Header, key: str) -> float | None:
    text = cards.word(header, key)
    if match := re.match(r"(\d{4})-(\d\d?)-(\d\d?)", text):
        year, month, day = map(int, match.groups())
    elif match := re.match(r"(\d\d)/(\d\d)/(\d\d)$", text):
        year, month, day = 1900 + int(match[3]), int(match[2]), int(match[1])
    else:
        return None
    clock = re.search(_CLOCK, text) or re.match(_CLOCK, cards.word(header, "TIME-OBS"))
    hours, minutes, seconds = map(float, clock.groups()) if clock else (0, 0, 0)
    try:
        return (datetime.datetime(year, month, day) - _MJD_ZERO).days + (hours + minutes / 60 + seconds / 3600) / 24
    except ValueError:
        return None


def extra_axes(header: Header, axes: tuple[int, ...]) -> tuple[int, Header]:
    """The number and cards of axes of length 1 beyond the second, such as a radio image's frequency, if described."""
    numbers = range(3, len(axes) + 1)
    if not any(f"CTYPE{number}" in header for number in numbers) or any(length != 1 for length in axes[2:]):
        return 0, {}
    kept: Header = {}
    for n in numbers:
        step = lenient_number(header, f"CD{n}_{n}") or lenient_number(header, f"CDELT{n}") or 1.0
        kept |= {f"CTYPE{n}": str(header.get(f"CTYPE{n}", "")), f"CUNIT{n}": str(header.get(f"CUNIT{n}", ""))}
        kept |= {key: lenient_number(header, key) or 0.0 for key in (f"CRVAL{n}", f"CRPIX{n}")}
        kept[f"CD{n}_{n}"] = step
    return len(numbers), kept | {key: header[key] for key in ("RESTFRQ", "RESTFREQ", "SPECSYS") if key in header}
