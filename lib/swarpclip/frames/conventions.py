"""Where each archive keeps the errors and flags of an image, and what its flags mean. docs/archives.md has the list."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from swarpclip.formats import names
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.frames import selection
from swarpclip.frames.flags import EVERY_BIT, FlagPlane, bits_named, names_in

KNOWN = "HST, JWST, Rubin, BANZAI, CCDData and the DECam community pipeline"


def _numbered(words: str) -> dict[int, str]:
    return {bit: word for bit, word in enumerate(words.split()) if word != "-"}


# The data handbooks describe HST's flags without naming them.
_HST_CCD = _numbered(
    "DECODING FILLED BAD_DETECTOR MASKED HOT UNSTABLE WARM BAD_BIAS SATURATED BAD_FLAT SINK ATOD_SATURATED COSMIC_RAY "
    "REJECTED"
)
_HST_IR = _HST_CCD | {3: "BAD_ZERO_READ", 9: "BLOB", 11: "ZERO_READ_SIGNAL", 13: "RAMP_JUMP", 14: "GHOST"}
_JWST = _numbered(
    "DO_NOT_USE SATURATED JUMP_DET DROPOUT OUTLIER PERSISTENCE AD_FLOOR CHARGELOSS UNRELIABLE_ERROR NON_SCIENCE DEAD "
    "HOT WARM LOW_QE RC TELEGRAPH NONLINEAR BAD_REF_PIXEL NO_FLAT_FIELD NO_GAIN_VALUE NO_LIN_CORR NO_SAT_CHECK "
    "UNRELIABLE_BIAS UNRELIABLE_DARK UNRELIABLE_SLOPE UNRELIABLE_FLAT OPEN ADJ_OPEN FLUX_ESTIMATED MSA_FAILED_OPEN "
    "OTHER_BAD_PIXEL REFERENCE_PIXEL"
)
_BANZAI = _numbered("BAD SATURATED BAD_FLAT COSMIC_RAY")
_CP_CODES = _numbered("BAD NO_VALUE SATURATED BLEED COSMIC_RAY LOW_WEIGHT TRANSIENT STREAK")
_CP_BITS = _numbered("BAD SATURATED INTERPOLATED - COSMIC_RAY - BLEED TRANSIENT")
_CP_CODES_SINCE = [3, 5]  # PLVER, for DECam.
_CP_NAME = re.compile(r"(.*_o[a-z])([iwd])([_.].*)", re.DOTALL)
_JWST_BAD = "DO_NOT_USE", "NON_SCIENCE"  # Those of its pipeline's resampling.
_RUBIN_BAD = "BAD", "SAT", "INTRP", "CR", "EDGE", "SUSPECT", "NO_DATA", "UNMASKEDNAN"
_UNCERTAINTIES = {"STDDEVUNCERTAINTY": "MAP_RMS", "VARIANCEUNCERTAINTY": "MAP_VARIANCE"}
_UNCERTAINTIES |= {"INVERSEVARIANCE": "MAP_WEIGHT"}


@dataclass(frozen=True)
class Convention:
    """`errors` and `flags` are file arguments, such as `a.fits[2]`; empty if the image has no such plane."""

    name: str
    errors: str = ""
    weight_type: str = "NONE"
    flags: str = ""
    source_noise: bool = False  # Whether the errors are known to include the sources' own noise.
    bit_names: Mapping[int, str] = field(default_factory=dict)
    bad: int = EVERY_BIT
    coded: bool = False


@dataclass(frozen=True)
class _Image:
    """One image of a file, with the cards of the primary header too. `kinds` has all the file's images by name."""

    path: str
    hdu: Hdu
    kinds: Mapping[str, Sequence[Hdu]]
    header: Header

    def sibling(self, name: str) -> Hdu | None:
        """The image of this name that has its EXTVER, or the only one if it is alone too."""
        named, version = self.kinds.get(name, ()), cards.word(self.hdu.header, "EXTVER", "1")
        if len(named) == len(self.kinds[selection.kind_of(self.hdu)]) == 1:
            return named[0]
        return next((hdu for hdu in named if cards.word(hdu.header, "EXTVER", "1") == version), None)

    def plane(self, name: str) -> str:
        return f"{self.path}[{hdu.number}]" if (hdu := self.sibling(name)) else ""

    def errors(self, **kinds: str) -> tuple[str, str]:
        """The first of these planes that it has, with its WEIGHT_TYPE."""
        return next(((plane, kind) for name, kind in kinds.items() if (plane := self.plane(name))), ("", "NONE"))


def _space_telescope(image: _Image) -> Convention | None:
    (errors, kind), flags = image.errors(ERR="MAP_RMS", VAR="MAP_VARIANCE", WHT="MAP_WEIGHT"), image.plane("DQ")
    telescope, noisy = cards.word(image.header, "TELESCOP"), kind != "MAP_WEIGHT"
    if not (errors or flags):
        return None
    if telescope == "JWST":
        return Convention("JWST", errors, kind, flags, noisy, _JWST, bits_named(_JWST_BAD, _JWST))
    if telescope == "HST":
        bit_names = _HST_IR if cards.word(image.header, "DETECTOR") == "IR" else _HST_CCD
        # The dark correction mends warm pixels, of which an old CCD has several per cent.
        return Convention("HST", errors, kind, flags, noisy, bit_names, EVERY_BIT & ~bits_named(["WARM"], bit_names))
    return (
        Convention("the layout of HST", errors, kind, flags) if image.hdu.name == "SCI" and errors and flags else None
    )


def _rubin(image: _Image) -> Convention | None:
    mask = image.sibling("MASK")
    if mask is None or "MP_BAD" not in mask.header:
        return None
    bad = bits_named(_RUBIN_BAD, names_in(mask.header))
    return Convention("Rubin", *image.errors(VARIANCE="MAP_VARIANCE"), image.plane("MASK"), True, bad=bad)


def _banzai(image: _Image) -> Convention | None:
    flags = image.plane("BPM")
    return Convention("BANZAI", *image.errors(ERR="MAP_RMS"), flags, True, _BANZAI) if flags else None


def _ccddata(image: _Image) -> Convention | None:
    mask, uncertainty = image.sibling("MASK"), image.sibling("UNCERT")
    # A plane called MASK may mean anything; alone, it is CCDData's only in the very form that astropy writes.
    as_written = mask and mask.plane and mask.plane.bitpix == 8 and "BUNIT" in image.header
    if uncertainty is None:
        only = image.hdu.number == 0 and set(image.kinds) <= {image.hdu.name, "MASK", "PSFIMAGE"}
        return Convention("CCDData", flags=image.plane("MASK")) if as_written and only else None
    kind = _UNCERTAINTIES.get(cards.word(uncertainty.header, "UTYPE", "STDDEVUNCERTAINTY"))
    return Convention("CCDData", image.plane("UNCERT"), kind, image.plane("MASK")) if kind else None


def pipeline_companions(path: str) -> list[str]:
    """The weight and flag files of a community pipeline's image (`ooi`): those that exist, or else their names."""
    folder, name = os.path.split(path)
    match = _CP_NAME.fullmatch(name)
    if match is None or match[2] != "i":
        return []
    plain = [names.unpacked_name(os.path.join(folder, match[1] + letter + match[3])) for letter in "wd"]
    own = path[len(names.unpacked_name(path)) :]
    found = ([base + end for end in (own, "", *names.PACKINGS) if os.path.exists(base + end)] for base in plain)
    return [existing[0] if existing else base + own for base, existing in zip(plain, found, strict=True)]


def _community_pipeline(image: _Image) -> Convention | None:
    companions = pipeline_companions(image.path)
    if not companions or not ("PLVER" in image.header or any(map(os.path.exists, companions))):
        return None
    version = [int(part) for part in re.findall(r"[0-9]{1,4}", cards.word(image.header, "PLVER"))]
    coded = not (version and version < _CP_CODES_SINCE and cards.word(image.header, "INSTRUME") == "DECAM")
    name, (weights, flags) = "the community pipeline", companions
    return Convention(name, weights, "MAP_WEIGHT", flags, bit_names=_CP_CODES if coded else _CP_BITS, coded=coded)


_IN_ORDER: tuple[Callable[[_Image], Convention | None], ...]
_IN_ORDER = _rubin, _banzai, _ccddata, _space_telescope, _community_pipeline


def conventions_of(path: str, chosen: Sequence[Hdu], hdus: Sequence[Hdu]) -> list[Convention | None]:
    """For each chosen image of the file `path`; None for one that follows none that we know."""
    kinds: dict[str, list[Hdu]] = {}
    for hdu in selection.images_of(hdus):
        kinds.setdefault(selection.kind_of(hdu), []).append(hdu)

    def recognised(hdu: Hdu) -> Convention | None:
        image = _Image(path, hdu, kinds, hdus[0].header | hdu.header)
        return next(filter(None, (recognise(image) for recognise in _IN_ORDER)), None)

    return [None if selection.is_auxiliary(hdu) else recognised(hdu) for hdu in chosen]


def flag_plane(hdu: Hdu, convention: Convention | None) -> FlagPlane:
    """An image of flags, with what its header and the convention that it belongs to say of them."""
    assert hdu.plane is not None
    own = names_in(hdu.header)
    if convention:
        return FlagPlane(hdu.plane, convention.bad, {**convention.bit_names, **own}, convention.coded)
    return FlagPlane(hdu.plane, bits_named(_RUBIN_BAD, own) if "MP_DETECTED" in hdu.header else EVERY_BIT, own)
