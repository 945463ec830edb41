"""What the card BUNIT says. Only a conversion needs astropy."""

import re
import warnings

_SPELLINGS = {
    "adu": "adus?",
    "DN": "dns?",
    "count": "counts?|cnts?|cts",
    "count/s": "cps",
    "electron": "electrons?|e-?|el",
    "photon": "photons?",
    "s": "s|secs?|seconds?",
    "pixel": "pixels?|px",
    "nanomaggy": "nanomagg(y|ies)|nmgy",
    "K": "k|kelvin",
    **{word: word.lower() for word in ("Jy", "uJy", "nJy", "sr", "beam", "arcsec", "arcmin", "deg", "km", "pix")},
}
_READ_AS_THEY_ARE = "ADU", "ELECTRONS", "ELECTRONS/S"  # By astropy's CCDData.
_NO_UNIT = "", "UNITLESS", "NONE", "UNKNOWN", "UNDEFINED", "N/A"
_COUNTS = re.compile(r"(adu|DN|count|ct|electron|photon|ph)( ?/ ?(s|pix|pixel)| (s|pix|pixel)-1)*")
_ANGLE = r"(sr|ster(ad(ian)?s?)?|beam|(sq\.? ?|square )?(arcsec|arcmin|deg(ree)?|mas|rad)s?)(?![a-z])"
_PER_AREA = re.compile(
    rf"(/|\bper )\s*(\([^)]*?)?\b{_ANGLE}|\b{_ANGLE}\s*(\^|\*\*)?\(?-[12]|^[mun]?K(?![a-z])|^(k?R|rayleighs?)$",
    re.IGNORECASE,
)


def _word(match: re.Match[str]) -> str:
    if match[0] == "MJY":  # In capitals, milli and mega are told apart by custom.
        return "MJy" if "SR" in match.string else "mJy"
    return next((word for word, forms in _SPELLINGS.items() if re.fullmatch(forms, match[0].lower())), match[0])


def standard(text: str) -> str:
    """A unit with its common words as astropy spells them; empty if it says that there is none."""
    if text.strip().upper() in _NO_UNIT:
        return ""
    return re.sub(r"(?<![0-9.A-Za-z])([eE]-(?![0-9])|[A-Za-z]+)", _word, text.strip())


def for_header(unit: str, original: str) -> str:
    """The `original` spelling where that means `unit` and can be read, since users' programs may look for it."""
    return original if original in _READ_AS_THEY_ARE and standard(original) == unit else unit


def is_counts(unit: str) -> bool:
    """Whether it counts a detector's signal, and has no scale on the sky."""
    return bool(_COUNTS.fullmatch(unit))


def is_rate(unit: str) -> bool:
    return bool(re.search(r"/ ?s\b|\bs-1", unit))


def is_per_area(unit: str) -> bool:
    """Whether it is a surface brightness, whose value does not depend on the size of a pixel."""
    return bool(_PER_AREA.search(unit))


def conversion(unit: str, target: str, *, pixel: float, beam: float, exposure: float) -> float | None:
    """The factor from one unit to another, or None if there is none.

    `pixel` and `beam` are the frame's, in steradians, and `exposure` is in seconds; each is 0 if unknown.
    """
    from astropy import units

    texts = [re.sub(r"\b(DN|count|ct)\b", "adu", re.sub(r" ?/ ?pix(el)?\b| pix(el)?-1", "", t)) for t in (unit, target)]
    if texts[0] == texts[1]:
        return 1.0
    try:
        with warnings.catch_warnings(action="ignore"):
            own, wanted = (units.Unit(text) for text in texts)
    except (ValueError, TypeError):
        return None
    bridges = [1.0 * units.one]
    bridges += [1 / (pixel * units.sr), pixel * units.sr] if pixel else []
    bridges += [units.beam / (beam * units.sr), beam * units.sr / units.beam] if beam else []
    bridges += [1 / (exposure * units.s)] if exposure and is_counts(unit) else []
    linear = isinstance(own, units.UnitBase) and isinstance(wanted, units.UnitBase)
    found = (bridge * own for bridge in bridges if linear)
    return next((float(value.to_value(wanted)) for value in found if value.unit.is_equivalent(wanted)), None)
