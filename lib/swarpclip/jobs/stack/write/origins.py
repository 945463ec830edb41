"""The exposures behind resampled frames, so that a second stage's outlier table gives masks on the originals."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace

from swarpclip.arrays import Box
from swarpclip.errors import SwarpClipError
from swarpclip.formats import names
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Card, as_cards, format_card
from swarpclip.formats.suite import references
from swarpclip.formats.suite.outliers import FrameRecord, Photometry
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.finding import find_frames
from swarpclip.frames.frame import Frame
from swarpclip.geometry.lattice import footprint
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import resampled_gain, scaled_saturation, scaled_sigma
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.reporting import Remarks, log

_EXPOSURE = re.compile(r"(.*)\.(fits?|fts)(\.fz|\.gz|\.bz2|\.xz|\.zip)?", re.IGNORECASE)


def _companion_cards(frame: Frame, resampled_name: str) -> list[Card]:
    facts: dict[str, tuple[object, ...]] = {}
    if weight := frame.weight:
        kind, threshold = frame.options.weight_type, frame.options.weight_threshold
        facts["ORIGWGHT"] = *references.refer(weight.path, resampled_name), weight.hdu, kind, threshold, weight.layer
    if flags := frame.flags:
        place = *references.refer(flags.plane.path, resampled_name), flags.plane.hdu, flags.plane.layer
        facts["ORIGFLAG"] = *place, flags.bad, int(flags.coded)
    return [Card(key, " ".join(map(str, values))) for key, values in facts.items()]


def origin_cards(frame: Frame, done: Calibration, resampled_name: str) -> list[Card]:
    """The cards by which a resampled frame remembers its exposure."""
    relative, absolute = references.refer(frame.file, resampled_name)
    wcs = [format_card(card).rstrip() for card in as_cards(frame.astrometry.cards)]
    return [
        Card("ORIGFILE", os.path.basename(frame.file), "The exposure"),
        Card("ORIGPATH", relative),
        Card("ORIGABS", absolute),
        Card("ORIGHDU", frame.image.hdu, "Its HDU"),
        Card("ORIGNX", frame.shape[1], "Its width"),
        Card("ORIGNY", frame.shape[0], "Its height"),
        Card("ORIGEXPT", frame.exposure, "Its exposure time"),
        Card("ORIGSATL", frame.stated_saturation, "Its saturation level; 0 if unknown"),
        Card("ORIGLAYR", frame.image.layer, "Its plane of a cube, from 0"),
        Card("ORIGSUM", done.measured.digest if done.measured else "", "Digest of its pixels"),
        Card("ORIGWCS", "|".join(re.sub(r"^(\S+) *= +", r"\1=", line) for line in wcs)),
        *_companion_cards(frame, resampled_name),
    ]


def _own_record(frame: Frame, area: Box) -> FrameRecord:
    record = frame.record(area)
    mask = frame.mask
    return replace(record, mask_path=mask.path, mask_hdu=mask.hdu, mask_layer=mask.layer) if mask else record


def _remembered(frame: Frame, area: Box) -> FrameRecord:
    known = frame.cards
    path = references.resolve(str(known["ORIGPATH"]), str(known.get("ORIGABS", "")), frame.file)
    shape = cards.integer(known, "ORIGNY"), cards.integer(known, "ORIGNX")
    wcs = cards.parse_cards(str(known["ORIGWCS"]).split("|"))
    record = FrameRecord(path, cards.integer(known, "ORIGHDU"), shape, wcs, area, digest=str(known.get("ORIGSUM", "")))
    record = replace(
        record, layer=cards.integer(known, "ORIGLAYR", 0), saturation_level=cards.number(known, "ORIGSATL", 0.0)
    )
    if "ORIGFLAG" in known:
        relative, absolute, *numbers = str(known["ORIGFLAG"]).split(" ")
        number, layer, bits, coded = map(int, numbers)
        record = replace(record, flag_path=references.resolve(relative, absolute, frame.file), flag_hdu=number)
        record = replace(record, flag_layer=layer, flag_bits=bits, flag_coded=bool(coded))
    if "ORIGWGHT" not in known:
        return record
    relative, absolute, hdu, kind, threshold, *layers = str(known["ORIGWGHT"]).split(" ")
    return replace(
        record,
        weight_path=references.resolve(relative, absolute, frame.file),
        weight_hdu=int(hdu),
        weight_layer=int(layers[0]) if layers else 0,
        weight_type=kind,
        weight_threshold=None if threshold == "None" else float(threshold),
    )


class _OriginSearch:
    """SWarp's resampled files do not name their exposures, so these are sought by name and checked by position."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.files = plan, dict[str, list[str]]()
        folders = {".", *(os.path.dirname(frame.file) or "." for frame in plan.frames)}
        patterns = [os.path.join(glob.escape(folder), below) for folder in folders for below in ("*", "../*")]
        found = (path for pattern in (*patterns, "*/*") for path in glob.glob(pattern))
        for path in sorted({os.path.relpath(path) for path in found}):
            if match := _EXPOSURE.fullmatch(os.path.basename(path)):
                self.files.setdefault(match[1], []).append(path)
        self.config = Config()
        self.config.set("HEADER_SUFFIX", plan.config["HEADER_SUFFIX"])

    def _fitting(self, argument: str, frame: Frame) -> Frame | None:
        level = log.level
        log.setLevel("ERROR")
        try:
            (original,) = find_frames([argument], self.config)
        except SwarpClipError:
            return None
        finally:
            log.setLevel(level)
        if "BACKSUBF" in original.cards or bool(original.astrometry.system) != bool(frame.astrometry.system):
            return None
        box = footprint(original.astrometry, original.shape, frame.astrometry, frame.shape)
        fits = box.width >= frame.shape[1] - 2 and box.height >= frame.shape[0] - 2
        return original if fits else None

    def original(self, frame: Frame) -> Frame | None:
        name, suffix = os.path.basename(frame.file), self.plan.config["RESAMPLE_SUFFIX"]
        base = name.removesuffix(suffix) if name.endswith(suffix) else names.stem(names.stem(name))
        numbered = None if base in self.files else re.fullmatch(r"(.*)\.(\d{4})", base)
        base, number = numbered.groups() if numbered else (base, "0")
        paths = self.files.get(base) or self.files.get(re.sub(r"_v\d+$", "", base), [])
        fitting = [found for path in paths if (found := self._fitting(f"{path}[{int(number)}]", frame))]
        return fitting[0] if len(fitting) == 1 else None


def _photometry(frame: Frame, done: Calibration) -> Photometry:
    gain = resampled_gain(frame, done) / abs(frame.flux_scale)
    return Photometry(scaled_sigma(frame, done), gain, max(scaled_saturation(frame, done), 0.0))


def frame_records(plan: Plan, calibrations: Sequence[Calibration]) -> list[FrameRecord]:
    """For each frame, the image that its mask belongs on."""
    records, remarks, search = [], Remarks(), None
    for frame, done in zip(plan.frames, calibrations, strict=True):
        area = done.placement.footprint if done.reader else Box(0, 0, 0, 0)
        if not frame.resampled or plan.method.filtered:
            records.append(_own_record(frame, area))
            if done.measured:
                records[-1] = replace(records[-1], digest=done.measured.digest, zero_is_missing=done.measured.zeros > 0)
        elif "ORIGWCS" in frame.cards and "ORIGPATH" in frame.cards:
            records.append(_remembered(frame, area))
        else:
            search = search or _OriginSearch(plan)
            original = search.original(frame)
            if original is None:
                remarks.warn(frame.name, "found no single exposure for it nearby, so its mask will be for this file")
            records.append(_own_record(original or frame, area))
        if done.reader:
            records[-1] = replace(
                records[-1], photometry=_photometry(frame, done), flux_scale=frame.flux_scale, departure=done.departure
            )
    remarks.report()
    return records
