"""The images that go with each frame of a file: its map of errors, its flags and its mask."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from swarpclip.errors import SwarpClipError
from swarpclip.formats import names
from swarpclip.formats.fits import damage
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Hdu, Plane, scan
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.text import split_selector
from swarpclip.frames import conventions, provenance, selection
from swarpclip.frames.conventions import Convention
from swarpclip.frames.flags import FlagPlane, chosen_bits
from swarpclip.reporting import Remarks, some
from swarpclip.stacking.combine import BITWISE

_OWN_WEIGHTS = ".weight.fits"


def stacks_flags(config: Config) -> bool:
    """Whether the inputs are bit masks. These take no weight maps, which would hide the very pixels they flag."""
    return config["COMBINE_TYPE"] in BITWISE or "FLAGS" in config["RESAMPLING_TYPE"]


def is_first_stage(header: Header, config: Config) -> bool:
    """Whether this is a second stage, and the image comes from a first: ours or SWarp's."""
    return "COMIN1" in header and not config["RESAMPLE"]


def plane_of(hdu: Hdu) -> Plane:
    assert hdu.plane is not None
    return hdu.plane


@dataclass(frozen=True)
class InputFile:
    """The file of the `index`th argument, and its images that are `chosen` as frames."""

    path: str
    index: int
    hdus: list[Hdu]
    chosen: list[Hdu]


@dataclass(frozen=True)
class Companions:
    """Those of one frame. `convention` is set if WEIGHT_TYPE AUTO has followed one."""

    weight: Hdu | None
    weight_type: str
    flags: FlagPlane | None
    mask: Hdu | None
    convention: Convention | None


def _with_suffix(path: str, suffix: str) -> str | None:
    """A suffix that chooses a plane, such as .fits[DQ], may lead back to the file itself."""
    ending, selector = split_selector(suffix)
    if not selector:
        return names.find_companion(path, suffix)
    candidates = sorted(names.companions(path, ending), key=lambda name: name != path)
    return next((f"{name}[{selector}]" for name in candidates if os.path.exists(name)), None)


def _label(hdu: Hdu, path: str) -> str:
    """What a plane is, in words that are the same for all files of a kind."""
    return selection.kind_of(hdu) if os.path.samefile(plane_of(hdu).path, path) else "the companion file"


class CompanionSearch:
    def __init__(self, config: Config, remarks: Remarks) -> None:
        self.config, self.remarks = config, remarks
        self._last_scanned: dict[str, list[Hdu]] = {}
        self._mask_owners: dict[str, str] = {}

    def scan(self, path: str) -> list[Hdu]:
        """One weight map often serves every frame, so the last few files are remembered."""
        if not (hdus := self._last_scanned.pop(path, None)):
            hdus = scan(path)
            damage.remark_on_file(path, hdus, self.remarks)
        self._last_scanned = dict([*self._last_scanned.items(), (path, hdus)][-4:])
        return hdus

    def _partners(self, name: str, file: InputFile, keyword: str) -> list[Hdu]:
        path, selector = split_selector(name)
        offered = selection.select(path, self.scan(path), selector)
        try:
            paired = selection.pair_images(file.chosen, file.hdus, offered, name)
        except SwarpClipError as error:
            raise SwarpClipError(f"{error} in {file.path}; check {keyword}") from None
        for own, other in zip(map(plane_of, file.chosen), map(plane_of, paired), strict=True):
            if own.shape != other.shape:
                sizes = [f"{plane.name} is {plane.shape[1]}x{plane.shape[0]}" for plane in (other, own)]
                raise SwarpClipError(f"{sizes[0]} but {sizes[1]}; check {keyword}")
        return paired

    def _named(self, named: Sequence[str], file: InputFile) -> list[Hdu | None]:
        """For each frame, the plane that its convention names."""
        found: list[Hdu | None] = []
        for name, hdu in zip(named, file.chosen, strict=True):
            if name and not os.path.exists(split_selector(name)[0]):
                raise SwarpClipError(f"{name}: no such file; WEIGHT_TYPE AUTO needs it beside {file.path}")
            found += self._partners(name, replace(file, chosen=[hdu]), "WEIGHT_TYPE") if name else [None]
        return found

    def _weights(self, file: InputFile) -> Sequence[Hdu | None]:
        if not self.config.nth("WEIGHT_TYPE", file.index).startswith("MAP_") or stacks_flags(self.config):
            return [None] * len(file.chosen)
        if name := self.config.nth("WEIGHT_IMAGE", file.index):
            return self._partners(name, file, "WEIGHT_IMAGE")
        suffix = self.config["WEIGHT_SUFFIX"]
        name = _with_suffix(file.path, suffix)
        if is_first_stage(file.chosen[0].header, self.config) and (name is None or split_selector(suffix)[1]):
            name = names.find_companion(file.path, _OWN_WEIGHTS) or name
        if name is None:
            expected = names.stem(file.path) + suffix
            raise SwarpClipError(f"{expected}: no such weight map for {file.path}; check WEIGHT_SUFFIX or WEIGHT_TYPE")
        return self._partners(name, file, "WEIGHT_SUFFIX")

    def _flags(
        self, file: InputFile, known: Sequence[Convention | None], *, follow: bool
    ) -> Sequence[FlagPlane | None]:
        suffix, words = self.config["FLAG_SUFFIX"], self.config["FLAG_BITS"]
        if stacks_flags(self.config) or is_first_stage(file.chosen[0].header, self.config):
            return [None] * len(file.chosen)
        found: Sequence[Hdu | None]
        if not suffix:
            found = self._named([one.flags if one and follow else "" for one in known], file)
        elif name := _with_suffix(file.path, suffix):
            found = self._partners(name, file, "FLAG_SUFFIX")
            # A convention's bits are those of its own plane, and say nothing of another.
            pairs = zip(known, found, strict=True)
            known = [one if one and one.flags == plane_of(hdu).name else None for one, hdu in pairs]
        else:
            expected = names.stem(file.path) + suffix
            raise SwarpClipError(f"{expected}: no such plane of flags for {file.path}; check FLAG_SUFFIX")
        planes = [conventions.flag_plane(hdu, one) if hdu else None for hdu, one in zip(found, known, strict=True)]
        return [replace(flags, bad=chosen_bits(words, flags)) if flags and words else flags for flags in planes]

    def _masks(self, file: InputFile) -> Sequence[Hdu | None]:
        path, folder = file.path, self.config["MASK_DIR"]
        suffix = self.config["MASK_SUFFIX"] or (names.MASK_SUFFIX if folder else "")
        if not suffix or (folder and self.config["COMBINE_TYPE"] == "FILTERED"):  # Which writes its masks there.
            return [None] * len(file.chosen)
        name = provenance.latest_mask(path, plane_of(file.chosen[0]), suffix, folder)
        if name is None:
            expected = names.companion_paths([path], suffix, folder)[0]
            raise SwarpClipError(f"{expected}: no such mask for {path}; run maskmap, or check MASK_SUFFIX and MASK_DIR")
        owner = self._mask_owners.setdefault(os.path.abspath(name), path)
        if not os.path.samefile(owner, path):
            raise SwarpClipError(f"{name} would be the mask of both {owner} and {path}; check MASK_DIR")
        return self._partners(name, file, "MASK_SUFFIX")

    def _required(self, file: InputFile, hdu: Hdu, known: Convention | None) -> Convention:
        """The convention for WEIGHT_TYPE AUTO. What a stack or a first stage wrote has its own."""
        if "COMBINET" in hdu.header and (weights := names.find_companion(file.path, _OWN_WEIGHTS)):
            return Convention("SWarp", weights, "MAP_WEIGHT")
        if known:
            return known
        kinds = sorted({selection.kind_of(one) or "an unnamed one" for one in selection.images_of(file.hdus)})
        has = f"its images are {some(kinds, 6)}" if len(selection.images_of(file.hdus)) > 1 else "it has one image"
        raise SwarpClipError(
            f"{plane_of(hdu).name}: WEIGHT_TYPE AUTO knows the errors and flags of {conventions.KNOWN}, and this "
            f"file follows none ({has}); name them with WEIGHT_TYPE, WEIGHT_SUFFIX and FLAG_SUFFIX, or leave "
            "WEIGHT_TYPE out"
        )

    def _tell(self, file: InputFile, found: Companions, known: Convention | None) -> None:
        bits = f"bad flags: {found.flags.describe()}" if found.flags else "no flags"
        if found.convention:
            errors = f"{found.weight_type} from {_label(found.weight, file.path)}" if found.weight else "no errors"
            self.remarks.note(file.path, f"read as from {found.convention.name}: {errors}; {bits}")
        elif found.flags:
            self.remarks.note(file.path, bits)
        elif known and not stacks_flags(self.config) and (known.flags or not found.weight):
            unused = " and ".join(["errors"] * bool(known.errors and not found.weight) + ["flags"] * bool(known.flags))
            self.remarks.note(file.path, f"has {unused} as from {known.name}, unused; WEIGHT_TYPE AUTO uses them")
        if self.config["FLAG_BITS"] and not found.flags and "COMIN1" not in file.chosen[0].header:
            self.remarks.warn(file.path, "FLAG_BITS has no effect without flags; give FLAG_SUFFIX or WEIGHT_TYPE AUTO")

    def find(self, file: InputFile) -> list[Companions]:
        """One for each chosen image."""
        kind = self.config.nth("WEIGHT_TYPE", file.index)
        known = conventions.conventions_of(file.path, file.chosen, file.hdus)
        if auto := kind == "AUTO" and not stacks_flags(self.config):
            known = [self._required(file, *pair) for pair in zip(file.chosen, known, strict=True)]
        weights = self._named([one.errors if one else "" for one in known], file) if auto else self._weights(file)
        planes = zip(known, weights, self._flags(file, known, follow=auto), self._masks(file), strict=True)
        found = []
        for one, weight, flags, mask in planes:
            followed = one if auto else None
            weight_type = followed.weight_type if followed else kind.replace("AUTO", "NONE")
            found.append(Companions(weight, weight_type, flags, mask, followed))
            self._tell(file, found[-1], one)
        return found
