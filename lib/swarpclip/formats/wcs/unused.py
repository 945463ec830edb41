"""WCS cards that were not used although they say something else than those that were.

Headers often state one thing twice, as CD and as CDELT with CROTA2. Cards that agree are passed over in silence.
"""

import math
import re
from collections.abc import Iterator

import numpy as np

from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.formats.wcs import distortions
from swarpclip.formats.wcs.spellings import standard_key
from swarpclip.reporting import some

_ROUGHLY = 0.02  # Of a pixel's side. CDELT and CROTA cannot state a skew, and so agree with a matrix only roughly.
_SIP_TERM, _PARAMETER = re.compile(r"[AB]_\d+_\d+"), re.compile(r"PV[12]_\d+|PROJP\d+")
_PLACING = re.compile(r"C(TYPE|RVAL|RPIX|DELT|ROTA)[12]|(CD|PC|PV)[12]_\d+|[AB]_\d+_\d+|LONPOLE|EQUINOX")
_COUPLING = re.compile(r"(CD|PC)[12]_[3-9]")


def _number(header: Header, key: str) -> float:
    value = cards.parse_number(str(header.get(key, "")))
    return float(value) if value is not None and abs(value) < 1e100 else 0.0


def _set(header: Header, pattern: re.Pattern[str]) -> list[str]:
    return [key for key in header if pattern.fullmatch(key) and _number(header, key)]


def _second_spellings(header: Header) -> Iterator[str]:
    for old in header:
        new = standard_key(old)
        if new != old and cards.word(header, old) not in ("", cards.word(header, new)):
            first, second = _number(header, old), _number(header, new)
            if old == "RADECSYS" or not math.isclose(first, second, rel_tol=1e-6):
                yield f"{old} and {new} disagree; using {new}"


def _linear(header: Header, matrix: list[float], lat: int) -> Iterator[str]:
    used = next((kind for kind in ("CD", "PC") if any(re.fullmatch(rf"{kind}[12]_[12]", key) for key in header)), "")
    own, other = _number(header, f"CROTA{lat}"), _number(header, f"CROTA{3 - lat}")
    columns = np.array(matrix).reshape(2, 2).T
    sides, scales = np.hypot(*columns.T), np.array([_number(header, "CDELT1"), _number(header, "CDELT2")])
    stated = (scales != 0) & (np.abs(scales) != 1)
    has_pc = any(re.fullmatch(r"PC[12]_[12]", key) for key in header)
    if used == "CD" and not has_pc and (np.abs(np.abs(scales) - sides) > _ROUGHLY * sides)[stated].any():
        yield "the CD and CDELT cards give different pixel scales; using CD, as SWarp does"
    if used and own:
        x, y = columns[lat - 1] if lat == 2 else columns[0][::-1]
        if abs(math.sin(math.atan2(-x, y) - math.radians(own))) > _ROUGHLY:
            yield f"the {used} cards and CROTA{lat} give different rotations; using {used}, as SWarp does"
    if not used and other and abs(math.remainder(math.radians(other - own), math.tau)) > _ROUGHLY:
        yield f"CROTA{3 - lat} is not used; the rotation is that of CROTA{lat}, the latitude's axis"
    if coupled := _set(header, _COUPLING):
        yield f"{some(coupled)} would move the planes of a cube against each other, and is not used"


def _distortions(header: Header, used: Header, lat: int, *, twice: bool) -> Iterator[str]:
    code = cards.word(used, "CTYPE1")[5:]
    terms = [key for key in _set(header, _SIP_TERM) if key not in used]
    if terms and "A_ORDER" in used:
        yield f"the SIP terms {some(terms)} lie beyond A_ORDER or B_ORDER, and are not used"
    elif terms and not twice:
        cause = "A_ORDER is missing" if distortions.names_sip(header) else "CTYPE does not end in -SIP"
        yield f"its SIP terms are not used, since {cause}; if the image is still distorted, correct the header"
    values = {value for key, value in used.items() if key.startswith("PV")}
    left = [key for key in _set(header, _PARAMETER) if key not in used and _number(header, key) not in values]
    if code[:3] not in ("TAN", "TPV", "ZPN"):  # The others have at most four parameters, and ignore the rest.
        left += [key for key in _set(used, _PARAMETER) if key[2] == str(lat) and int(key[4:]) > 3]
    changes_nothing = all(key in ("PV1_1", "PV2_1") and _number(header, key) == 1 for key in left)
    if not (changes_nothing or twice or code[:3] == "ZPX"):
        yield f"{some(left)} mean nothing to the projection {code}, and are not used; check CTYPE"
    if code[:3] not in ("TNX", "ZPX", "TPV") and "lngcor" in distortions.iraf_attributes(header, 1):
        yield "the distortion in its WAT cards is not used, since CTYPE names neither TNX nor ZPX"
    if "AMDX1" in header and "PLTRAH" in header and "A_ORDER" not in used and code != "TPV":
        yield "its DSS plate solution (AMDX, AMDY) is not used, only the standard cards; fit the astrometry again"


def _system(header: Header, used: Header) -> Iterator[str]:
    key = "EQUINOX" if "EQUINOX" in header else "EPOCH"
    equinox = cards.parse_number(cards.word(header, key).lstrip("JB"))
    if not cards.word(used, "CTYPE1").startswith(("RA", "DEC")) or not cards.word(header, key):
        return
    if key == "EQUINOX" and used["RADESYS"] == "ICRS" and equinox and 1000 < equinox < 1984:
        yield f"EQUINOX = {equinox:g} is not used, since RADESYS says ICRS; correct one of them"
    elif equinox != 0 and not (equinox and 1000 < equinox < 3000) and key == "EQUINOX":
        yield f"EQUINOX = {header[key]!r} is no year, and is not used; taking {used['RADESYS']} {used['EQUINOX']:g}"


def repeated_cards(hdu: Hdu, block: Header) -> list[str]:
    """A warning if an image's header gives a WCS card several values, and the text header does not settle it."""
    keys = [key for key in hdu.repeated if _PLACING.fullmatch(key) and key not in block]
    return [f"its header gives {some(keys)} more than one value; using the first, where astropy uses the last"] * bool(
        keys
    )


def unused_cards(header: Header, used: Header, matrix: list[float], lat: int, *, twice: bool) -> Iterator[str]:
    """A warning for each kind. `used` are the astrometry's cards, and `matrix` its CD in the header's units.

    `twice` says that the header has both SIP and PV terms, which the caller compares itself.
    """
    yield from _second_spellings(header)
    yield from _linear(header, matrix, lat)
    yield from _distortions(header, used, lat, twice=twice)
    yield from _system(header, used)
