"""From file names to frames: headers are read and checked here, and no pixels."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import names, units
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.formats.swarp import head
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.text import split_selector
from swarpclip.formats.wcs.lookups import with_tables
from swarpclip.formats.wcs.reading import flat_astrometry, read_astrometry
from swarpclip.formats.wcs.unused import repeated_cards
from swarpclip.frames import consistency, descriptions, metadata, photometry, provenance, selection
from swarpclip.frames.arguments import exposures
from swarpclip.frames.companions import Companions, CompanionSearch, InputFile, is_first_stage, plane_of, stacks_flags
from swarpclip.frames.frame import FileOptions, Frame
from swarpclip.geometry.astrometry import Astrometry
from swarpclip.limits import MAX_FRAMES
from swarpclip.reporting import Remarks, some

_FIRST_STAGE_KEYS = re.compile(
    r"OBJECT|BUNIT|BACK(MEAN|SIG|SUBF)|FLASCALE|ORIG(FILE|PATH|ABS|HDU|NX|NY|WCS|EXPT|WGHT|SUM|FLAG|LAYR|SATL)"
)


def is_flat(config: Config) -> bool:
    """Whether the user has asked for pixel coordinates instead of the sky."""
    return config["CELESTIAL_TYPE"] == "PIXEL" or config["PROJECTION_TYPE"] == "NONE"


def _kinds(hdus: Sequence[Hdu]) -> str:
    return ", ".join(sorted({selection.kind_of(hdu) for hdu in hdus})[:6])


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
        self.search = CompanionSearch(config, remarks)

    def _sky_images(self, path: str, hdus: list[Hdu], selector: str) -> list[Hdu]:
        images = selection.select(path, hdus, selector)
        if selector:
            return images
        sky = [hdu for hdu in images if not selection.is_auxiliary(hdu)]
        if not sky and self.config["COMBINE_TYPE"] in ("CLIPPED", "WEIGHTED", "MEDIAN", "AVERAGE"):
            self.remarks.warn(path, f"stacking {_kinds(images)}, which by its name is not an image of the sky")
        return sky or images

    def _warn_of_other_planes(self, file: InputFile, found: Sequence[Companions]) -> None:
        """Unless WEIGHT_TYPE AUTO or FLAG_SUFFIX shows that the user knows what these are."""
        images = selection.images_of(file.hdus)
        others = [hdu for hdu in images if hdu not in file.chosen and not selection.is_lookup_table(hdu)]
        if others and not any(one.convention or one.flags for one in found):
            advice = "which are not sky; FILE[NAME] chooses planes"
            self.remarks.warn(file.path, f"leaving out the planes {_kinds(others)}, {advice}")

    def _blocks(self, path: str, index: int, chosen: list[Hdu], hdus: list[Hdu]) -> tuple[str | None, list[Header]]:
        suffix, folder = self.config["HEADER_SUFFIX"], self.config["HEADER_DIR"]
        name = self.config.nth("HEADER_NAME", index) or (names.find_in_folder(path, suffix, folder) if suffix else None)
        if folder and not name:
            expected = names.companion_paths([path], suffix, folder)[0]
            raise SwarpClipError(f"{expected}: no such text header for {path}; check HEADER_DIR and HEADER_SUFFIX")
        if not name:
            return None, [{}] * len(chosen)
        return name, selection.pair_blocks(chosen, hdus, head.read_blocks(name), name)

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

    def _knows_saturation(self, header: Header) -> bool:
        if "COMIN1" in header:  # A resampled frame states a level, if only the default.
            return bool(metadata.lenient_number(header, "ORIGSATL"))
        stated = metadata.lenient_number(header, self.config["SATLEV_KEYWORD"].upper())
        return stated is not None or not self.config.is_default("SATLEV_DEFAULT")

    def _astrometry(self, name: str, header: Header) -> Astrometry:
        if is_flat(self.config):
            return flat_astrometry(header)
        try:
            return read_astrometry(header, lambda message: self.remarks.warn(name, message))
        except SwarpClipError as error:
            if not self.marked_too:
                raise
            # Half a WCS must not stop matchframes, which is the cure.
            self.remarks.warn(name, f"taken to have no WCS, since {str(error).partition(';')[0]}")
            return flat_astrometry({})

    def _gain(self, name: str, header: Header, index: int) -> float:
        gain = self._photometry(name, header, index, "GAIN")
        own = self.config["GAIN_KEYWORD"].upper() == "GAIN" and "GAIN" in header
        if own and (counts := metadata.counts_per_unit(header)):
            self.remarks.note(
                name,
                "GAIN is per DN and the pixels are in MJy/sr, so the noise of sources is overstated; the true gain is "
                f"-GAIN_KEYWORD NONE -GAIN_DEFAULT {gain * counts:.4g}",
            )
        return gain

    def _frame(self, path: str, index: int, hdu: Hdu, header: Header) -> Frame:
        plane, config = plane_of(hdu), self.config
        if any(length > 1 for length in hdu.axes[2:]):
            self.remarks.warn(plane.name, "only the first plane of this cube is used; FILE[plane=n] chooses another")
        copied = {*metadata.cards_named(config["COPY_KEYWORDS"], header), *consistency.KEYS, *photometry.KEYS}
        copied |= {config["ZP_KEYWORD"].upper(), *filter(descriptions.is_inheritable, header)}
        times = (metadata.lenient_number(header, key) for key in ("EXPTIME", "ORIGEXPT", "EFFEXPTM", "XPOSURE"))
        exposure = next(filter(None, times), 0.0)
        frame = Frame(
            file=path,
            file_index=index,
            image=plane,
            weight=None,
            mask=None,
            head=None,
            astrometry=self._astrometry(plane.name, header),
            options=FileOptions.of(config, index),
            flux_scale=self._photometry(plane.name, header, index, "FSCALE"),
            gain=self._gain(plane.name, header, index),
            saturation=self._photometry(plane.name, header, index, "SATLEV"),
            exposure=exposure,
            middle=metadata.middle_mjd(header, exposure),
            unit=units.standard(str(header.get("BUNIT", ""))),
            area_correction=config["FSCALASTRO_TYPE"],
            start=metadata.start_mjd(header),
            resampled=is_first_stage(header, self.config),
            cards={key: value for key, value in header.items() if key in copied or _FIRST_STAGE_KEYS.fullmatch(key)},
            scaled=bool(metadata.lenient_number(header, config["FSCALE_KEYWORD"].upper()))
            or not config.is_default("FSCALE_DEFAULT"),
            saturation_known=self._knows_saturation(header),
            extra_axes=metadata.extra_axes(header, hdu.axes),
        )
        if config.as_swarp or not config["RESAMPLE"] or frame.area_correction != "FIXED":
            return frame
        # A text header may have replaced the SIP terms that tell a distorted chip from a drizzled product.
        return replace(frame, centre_share=photometry.centre_share(frame, hdu.header | header, self.remarks))

    def _is_wanted(self, hdu: Hdu, header: Header) -> bool:
        if self.marked_too or header.get("USEFRAME") is not False:
            return True
        self.remarks.note(plane_of(hdu).name, "left out, since USEFRAME = F")
        return False

    def _with_companions(self, frame: Frame, found: Companions, own_header: Header) -> Frame:
        frame = replace(
            frame,
            weight=found.weight.plane if found.weight else None,
            flags=found.flags,
            options=replace(frame.options, weight_type=found.weight_type),
            convention=found.convention.name if found.convention else "",
            source_noise=bool(found.weight and found.convention and found.convention.source_noise),
        )
        if found.mask is None:
            return frame
        mask, identity = plane_of(found.mask), provenance.identity_of(own_header)
        origin = provenance.mask_origin(mask.name, found.mask.header, identity, frame.astrometry, frame.shape)
        return replace(frame, mask=mask, mask_origin=origin)

    def frames(self, argument: str, index: int) -> list[Frame]:
        path, selector = split_selector(argument)
        hdus = self.search.scan(path)
        chosen = self._sky_images(path, hdus, selector)
        head_name, blocks = self._blocks(path, index, chosen, hdus)
        wanted = [
            self._is_wanted(hdu, hdus[0].header | hdu.header | block) for hdu, block in zip(chosen, blocks, strict=True)
        ]
        if not any(wanted):
            return []
        file = InputFile(path, index, hdus, chosen)
        companions, frames = self.search.find(file), []
        if not selector:
            self._warn_of_other_planes(file, companions)
        for hdu, block, found in itertools.compress(zip(chosen, blocks, companions, strict=True), wanted):
            header = metadata.with_inherited(hdu, hdus[0], only_image=len(chosen) == 1)
            if head.keeps_old_distortion(header, block):
                self.remarks.warn(str(head_name), "has no PV terms, so the image's own stay in force, as in SWarp")
            if cards.word(header, "TELESCOP") == "JWST" and "A_ORDER" in header and "CTYPE1" not in block:
                self.remarks.note(path, "positions come from the header's SIP approximation to JWST's distortion")
            with blaming(plane_of(hdu).name + (f" with {head_name}" if head_name else "")):
                header = with_tables(head.overlay(header, block) if block else header, hdu, hdus)
                frame = self._frame(path, index, hdu, header)
            for message in repeated_cards(hdu, block):
                self.remarks.warn(frame.name, message)
            frame = replace(frame, head=head_name, selector=selector, registered="CTYPE1" in block)
            frames.append(_second_stage(self._with_companions(frame, found, hdus[0].header | hdu.header)))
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
    if not stacks_flags(config):
        frames = photometry.on_one_scale(frames, config, remarks)
    remarks.report()
    return frames
