"""The cards of a frame that may also be true of a stack."""

import functools
import re

# What was observed and with what. Resampling and averaging change none of it.
DESCRIPTIVE_KEYS = re.compile(
    r"TELESCOP|OBSERVAT|INSTRUME|DETECTOR|CHNLNUM|FILTER[12]?|FILTNAM[12]?|PUPIL|BAND|WAVELEN(G|TH)?|PHOT(PLAM|BW|ZPT)"
    r"|BMAJ|BMIN|BPA|BTYPE|TARGNAME|PROPID|PROPOSID|PROGRAM|TIMESYS"
)
# Zero points as magnitudes, under the names that pipelines use.
MAGNITUDE_KEYS = re.compile(
    r"(?!PHOTZPT|[BZ]ZERO)[A-Z0-9]{0,6}[_.-]?(MAGZERO|ZERO_?P(T|NT|OINT|OI)?|ZPT?|ZMAG)([_-]?(AB|MAG|VEGA|[A-Z]))?"
)
# Zero points as factors, with the power of the flux scale by which each changes.
FACTOR_KEYS = {"PHOTFLAM": -1, "PHOTFNU": -1, "FLUXMAG0": 1}
AREA_KEYS = "PIXAR_SR", "PIXAR_A2"


def is_zero_point(key: str) -> bool:
    return key in FACTOR_KEYS or ("Z" in key and bool(MAGNITUDE_KEYS.fullmatch(key)))


@functools.lru_cache(4096)
def is_inheritable(key: str) -> bool:
    return key in AREA_KEYS or is_zero_point(key) or bool(DESCRIPTIVE_KEYS.fullmatch(key))
