"""From file names to frames: headers are read and checked here, and no pixels."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import replace

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import names
from swarpclip.formats.fits import cards, damage
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Hdu, Plane, scan
from swarpclip.formats.swarp import head
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.text import split_selector
from swarpclip.formats.wcs.lookups import with_tables
from swarpclip.formats.wcs.reading import flat_astrometry, read_astrometry
from swarpclip.formats.wcs.unused import repeated_cards
from swarpclip.frames import consistency, metadata, provenance, selection
from swarpclip.frames.arguments import exposures
from swarpclip.frames.frame import FileOptions, Frame
from swarpclip.limits import MAX_FRAMES
from swarpclip.reporting import Remarks, some
from swarpclip.stacking.combine import BITWISE

_FIRST_STAGE_KEYS = re.compile(
    r"OBJECT|BUNIT|BACK(MEAN|SIG|SUBF)|FLASCALE|ORIG(FILE|PATH|ABS|HDU|NX|NY|WCS|EXPT|WGHT|SUM)"
)


def is_flat(config: Config) -> bool:
    """Whether the user has asked for pixel coordinates instead of the sky."""
    return config["CELESTIAL_TYPE"] == "PIXEL" or config["PROJECTION_TYPE"] == "NONE"


def stacks_flags(config: Config) -> bool:
    """Whether the inputs are bit masks. These take no weight maps, which would hide the very pixels they flag."""
    return config["COMBINE_TYPE"] in BITWISE or "FLAGS" in config["RESAMPLING_TYPE"]


def _plane(hdu: Hdu) -> Plane:
    assert hdu.plane is not None
    return hdu.plane


def _second_stage(frame: Frame) -> Frame:
    """A configuration shared with the first stage describes the exposures, and not what that stage wrote."""
    if not frame.resampled:
        return frame
    options = replace(frame.options, interpolate=False)
    if frame.weight and names.stem(frame.weight.path) == names.stem(frame.image.path) + ".weight":
        options = replace(options, weight_type="MAP_WEIGHT", weight_threshold=None)
    return replace(frame, options=options)


class _Finder:
    def __init__(self, config: Config, remarks: Remarks, *, marked_too: bool) -> None:
        self.config, self.remarks, self.marked_too = config, remarks, marked_too
        self._last_scanned: dict[str, list[Hdu]] = {}
        self._mask_owners: dict[str, str] = {}

    def _scan(self, path: str) -> list[Hdu]:
        """One weight map often serves every frame, so the last few files are remembered."""
        if not (hdus := self._last_scanned.pop(path, None)):
            hdus = scan(path)
            damage.remark_on_file(path, hdus, self.remarks)
        self._last_scanned = dict([*self._last_scanned.items(), (path, hdus)][-4:])
        return hdus

    def _is_first_stage(self, header: Header) -> bool:
        return "COMIN1" in header and not self.config["RESAMPLE"]

    def _sky_images(self, path: str, hdus: list[Hdu], selector: str) -> list[Hdu]:
        images = selection.select(path, hdus, selector)
        if selector:
            return images
        sky = [hdu for hdu in images if not selection.is_auxiliary(hdu)]
        kinds = ", ".join(sorted({selection.kind_of(hdu) for hdu in images if hdu not in sky})[:6])
        if kinds and sky:
            self.remarks.warn(path, f"leaving out the planes {kinds}, which are not sky; FILE[NAME] chooses planes")
        elif kinds and self.config["COMBINE_TYPE"] in ("CLIPPED", "WEIGHTED", "MEDIAN", "AVERAGE"):
            self.remarks.warn(path, f"stacking {kinds}, which by its name is not an image of the sky")
        return sky or images

    def _blocks(self, path: str, index: int, chosen: list[Hdu], hdus: list[Hdu]) -> tuple[str | None, list[Header]]:
        suffix, folder = self.config["HEADER_SUFFIX"], self.config["HEADER_DIR"]
        name = self.config.nth("HEADER_NAME", index) or (names.find_in_folder(path, suffix, folder) if suffix else None)
        if folder and not name:
            expected = names.companion_paths([path], suffix, folder)[0]
            raise SwarpClipError(f"{expected}: no such text header for {path}; check HEADER_DIR and HEADER_SUFFIX")
        if not name:
            return None, [{}] * len(chosen)
        return name, selection.pair_blocks(chosen, hdus, head.read_blocks(name), name)

    def _partners(self, name: str, chosen: list[Hdu], hdus: list[Hdu], keyword: str) -> list[Hdu]:
        path, selector = split_selector(name)
        offered = selection.select(path, self._scan(path), selector)
        try:
            paired = selection.pair_images(chosen, hdus, offered, name)
        except SwarpClipError as error:
            raise SwarpClipError(f"{error} in {_plane(chosen[0]).name.rpartition('[')[0]}; check {keyword}") from None
        for own, other in zip(map(_plane, chosen), map(_plane, paired), strict=True):
            if own.shape != other.shape:
                sizes = [f"{plane.name} is {plane.shape[1]}x{plane.shape[0]}" for plane in (other, own)]
                raise SwarpClipError(f"{sizes[0]} but {sizes[1]}; check {keyword}")
        return paired

    def _weights(self, path: str, index: int, chosen: list[Hdu], hdus: list[Hdu]) -> Sequence[Hdu | None]:
        if not self.config.nth("WEIGHT_TYPE", index).startswith("MAP_") or stacks_flags(self.config):
            return [None] * len(chosen)
        if name := self.config.nth("WEIGHT_IMAGE", index):
            return self._partners(name, chosen, hdus, "WEIGHT_IMAGE")
        suffix = self.config["WEIGHT_SUFFIX"]
        name = names.find_companion(path, suffix)
        if name is None and self._is_first_stage(chosen[0].header):
            name = names.find_companion(path, ".weight.fits")
        if name is None:
            expected = names.stem(path) + suffix
            raise SwarpClipError(f"{expected}: no such weight map for {path}; check WEIGHT_SUFFIX or WEIGHT_TYPE")
        return self._partners(name, chosen, hdus, "WEIGHT_SUFFIX")

    def _masks(self, path: str, chosen: list[Hdu], hdus: list[Hdu]) -> Sequence[Hdu | None]:
        folder = self.config["MASK_DIR"]
        suffix = self.config["MASK_SUFFIX"] or (names.MASK_SUFFIX if folder else "")
        if not suffix or (folder and self.config["COMBINE_TYPE"] == "FILTERED"):  # Which writes its masks there.
            return [None] * len(chosen)
        name = provenance.latest_mask(path, _plane(chosen[0]), suffix, folder)
        if name is None:
            expected = names.companion_paths([path], suffix, folder)[0]
            raise SwarpClipError(f"{expected}: no such mask for {path}; run maskmap, or check MASK_SUFFIX and MASK_DIR")
        owner = self._mask_owners.setdefault(os.path.abspath(name), path)
        if not os.path.samefile(owner, path):
            raise SwarpClipError(f"{name} would be the mask of both {owner} and {path}; check MASK_DIR")
        return self._partners(name, chosen, hdus, "MASK_SUFFIX")

    def _photometry(self, name: str, header: Header, index: int, kind: str) -> float:
        """A card's number, or the default for a card that is absent or says that the value is unknown."""
        key, default = self.config[f"{kind}_KEYWORD"].upper(), self.config.nth(f"{kind}_DEFAULT", index)
        value = metadata.lenient_number(header, key)
        if value is None and key in header:
            if kind == "FSCALE":
                cards.number(header, key, default)
            self.remarks.warn(name, f"{key} = {header[key]!r} is not a number; using {kind}_DEFAULT")
        value = default if value is None else value
        if kind == "FSCALE" and value == 0:
            self.remarks.warn(name, "a flux scale of 0 is taken as 1")
            return 1.0
        if kind == "GAIN" and value < 0:
            self.remarks.warn(name, f"{key} is negative; using GAIN_DEFAULT")
            return default
        return value

    def _frame(self, path: str, index: int, hdu: Hdu, header: Header) -> Frame:
        plane, config = _plane(hdu), self.config
        if any(length > 1 for length in hdu.axes[2:]):
            self.remarks.warn(plane.name, "only the first plane of this cube is used; FILE[plane=n] chooses another")
        if is_flat(config):
            astrometry = flat_astrometry(header)
        else:
            astrometry = read_astrometry(header, lambda message: self.remarks.warn(plane.name, message))
        copied = {*metadata.cards_named(config["COPY_KEYWORDS"], header), *consistency.KEYS}
        exposures = (metadata.lenient_number(header, key) for key in ("EXPTIME", "ORIGEXPT"))
        return Frame(
            file=path,
            file_index=index,
            image=plane,
            weight=None,
            mask=None,
            head=None,
            astrometry=astrometry,
            options=FileOptions.of(config, index),
            flux_scale=self._photometry(plane.name, header, index, "FSCALE"),
            gain=self._photometry(plane.name, header, index, "GAIN"),
            saturation=self._photometry(plane.name, header, index, "SATLEV"),
            exposure=next(filter(None, exposures), 0.0),
            start=metadata.start_mjd(header),
            resampled=self._is_first_stage(header),
            cards={key: value for key, value in header.items() if key in copied or _FIRST_STAGE_KEYS.fullmatch(key)},
            scaled=bool(metadata.lenient_number(header, config["FSCALE_KEYWORD"].upper()))
            or not config.is_default("FSCALE_DEFAULT"),
            extra_axes=metadata.extra_axes(header, hdu.axes),
        )

    def _is_wanted(self, hdu: Hdu, header: Header) -> bool:
        if self.marked_too or header.get("USEFRAME") is not False:
            return True
        self.remarks.note(_plane(hdu).name, "left out, since USEFRAME = F")
        return False

    def frames(self, argument: str, index: int) -> list[Frame]:
        path, selector = split_selector(argument)
        hdus = self._scan(path)
        chosen = self._sky_images(path, hdus, selector)
        head_name, blocks = self._blocks(path, index, chosen, hdus)
        wanted = [
            self._is_wanted(hdu, hdus[0].header | hdu.header | block) for hdu, block in zip(chosen, blocks, strict=True)
        ]
        if not any(wanted):
            return []
        weights, masks = self._weights(path, index, chosen, hdus), self._masks(path, chosen, hdus)
        frames = []
        for hdu, block, weight, mask in itertools.compress(zip(chosen, blocks, weights, masks, strict=True), wanted):
            header = metadata.with_inherited(hdu, hdus[0], only_image=len(chosen) == 1)
            if head.keeps_old_distortion(header, block):
                self.remarks.warn(str(head_name), "has no PV terms, so the image's own stay in force, as in SWarp")
            with blaming(_plane(hdu).name + (f" with {head_name}" if head_name else "")):
                header = with_tables(head.overlay(header, block) if block else header, hdu, hdus)
                frame = self._frame(path, index, hdu, header)
            for message in repeated_cards(hdu, block):
                self.remarks.warn(frame.name, message)
            frame = replace(
                frame,
                weight=weight.plane if weight else None,
                mask=mask.plane if mask else None,
                head=head_name,
                selector=selector,
                registered="CTYPE1" in block,
            )
            if mask:
                identity = provenance.identity_of(hdus[0].header | hdu.header)
                origin = provenance.mask_origin(_plane(mask).name, mask.header, identity, frame.astrometry, frame.shape)
                frame = replace(frame, mask_origin=origin)
            frames.append(_second_stage(frame))
        if not selector and len({frame.grid for frame in frames}) < len(frames):
            self.remarks.warn(path, "several images share one WCS; if some are masks or variances, choose with FILE[n]")
        return frames


def find_frames(arguments: Sequence[str], config: Config, *, marked_too: bool = False) -> list[Frame]:
    """The frames of these files, in order, less those marked USEFRAME = F. @lists must be expanded already."""
    remarks = Remarks()
    finder = _Finder(config, remarks, marked_too=marked_too)
    frames: list[Frame] = []
    for index, argument in enumerate(exposures(arguments, config, remarks)):
        frames += finder.frames(argument, index)
        if len(frames) > MAX_FRAMES:
            raise SwarpClipError(f"{argument}: the inputs hold more than the limit of {MAX_FRAMES:,} frames")
    if not frames:
        raise SwarpClipError(
            f"{some(arguments)}: every frame is marked USEFRAME = F; the text headers give the reasons"
        )
    remarks.report()
    return frames
