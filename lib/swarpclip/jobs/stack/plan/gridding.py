"""The output grid: from the keywords, the frames, and the output's text header."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.swarp import head
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.wcs.reading import flat_astrometry, read_astrometry
from swarpclip.frames.finding import is_flat
from swarpclip.frames.frame import Frame
from swarpclip.geometry import grid as rules
from swarpclip.geometry import systems
from swarpclip.geometry.grid import AxisLayout, AxisRule, Grid
from swarpclip.geometry.lattice import outline
from swarpclip.geometry.systems import System
from swarpclip.limits import MAX_OUTPUT_PIXELS, MAX_OUTPUT_SIDE

_SYSTEMS = {"GALACTIC": systems.GALACTIC, "ECLIPTIC": systems.ECLIPTIC, "SUPERGALACTIC": systems.SUPERGALACTIC}
_OVERHANG = 2.0  # Pixels by which a frame may exceed SWarp's grid before that is enlarged.


def manual_centre(config: Config, axis: int, *, hours: bool) -> float:
    """CENTER on one axis, in degrees; with colons it is sexagesimal."""
    text = config.nth("CENTER", axis)
    parts = [cards.parse_number(part) for part in text.split(":")]
    numbers = [abs(part) for part in parts if part is not None and abs(part) < 1e15]
    if len(numbers) < len(parts) or len(parts) > 3 or any(part > 60 for part in numbers[1:]):
        raise SwarpClipError(f"CENTER: {text!r} is neither a number of degrees nor of the form 12:34:56.7")
    size = sum(part / 60**place for place, part in enumerate(numbers)) * (15 if hours and len(parts) > 1 else 1)
    return -size if text.startswith("-") else size


def _output_system(frames: Sequence[Frame], config: Config) -> System | None:
    first = frames[0].astrometry.system
    if first is None or config["CELESTIAL_TYPE"] in _SYSTEMS:
        return first and _SYSTEMS[config["CELESTIAL_TYPE"]]
    if config["CELESTIAL_TYPE"] == "NATIVE" and first.longitude != "RA":
        return first
    # Going from FK5 to ICRS would move the whole grid by 0.02" against SWarp's, for no gain.
    return systems.FK5 if all(frame.astrometry.system == systems.FK5 for frame in frames) else systems.ICRS


def _axis_rule(config: Config, axis: int, *, on_sky: bool, longitude: bool) -> AxisRule:
    centre_type, scale = config.nth("CENTER_TYPE", axis), config.nth("PIXELSCALE_TYPE", axis)
    size = config.nth("IMAGE_SIZE", axis)
    if scale == "MANUAL" and not (scale := config.nth("PIXEL_SCALE", axis) / (3600 if on_sky else 1)):
        raise SwarpClipError("PIXELSCALE_TYPE MANUAL needs a PIXEL_SCALE above 0")
    if scale == "FIT" and not size:
        raise SwarpClipError("PIXELSCALE_TYPE FIT needs an IMAGE_SIZE")
    centre = manual_centre(config, axis, hours=longitude) if centre_type == "MANUAL" else None
    if on_sky and not longitude and abs(centre or 0) > 90:
        raise SwarpClipError(f"CENTER: the latitude {centre:g} is beyond the pole")
    return AxisRule(centre_type == "MOST", centre, scale, size)


def _projection_cards(code: str, lon: int, lat: int, latitude: float) -> Header:
    """The parameters without which a projection would be unusable, or read differently by different programs."""
    if code == "TNX":
        return {f"WAT{lon}_001": "wtype=tnx axtype=ra", f"WAT{lat}_001": "wtype=tnx axtype=dec"}
    if code in ("COP", "COD", "COE", "COO"):
        return {f"PV{lat}_1": math.copysign(min(max(abs(latitude), 5), 85), latitude)}
    if code in ("ZPN", "BON"):
        return {f"PV{lat}_1": float(code == "ZPN")}
    return {"LONPOLE": 180.0} if code in ("TAN", "TPV") and latitude == 90 else {}


def _header(layouts: Sequence[AxisLayout], system: System | None, code: str, order: tuple[int, int]) -> Header:
    if code == "TPV" and order != (1, 2):
        code = "TAN"  # The same grid; wcslib would misread TPV with latitude first.
    header: Header = {"CD1_2": 0.0, "CD2_1": 0.0}
    for axis, layout, name in zip(order, layouts, system or ("", ""), strict=False):
        header |= {f"NAXIS{axis}": layout.size, f"CRVAL{axis}": layout.centre, f"CRPIX{axis}": layout.reference}
        header[f"CD{axis}_{axis}"] = -layout.scale if system and axis == order[0] else layout.scale
        header[f"CTYPE{axis}"] = f"{name:-<4}-{code}" if system else "PIXEL"
    if system:
        header |= {"RADESYS": system.frame, "EQUINOX": system.equinox}
        header |= _projection_cards(code, *order, layouts[1].centre)
    return header


def _extent(frames: Sequence[Frame], header: Header) -> list[tuple[float, float]]:
    """The range of pixels, counted from 1, that the frames cover along each axis of a header."""
    astrometry = read_astrometry(header)
    boxes = [outline(frame.astrometry, frame.shape, astrometry) or (math.inf,) * 4 for frame in frames]
    return [(min(box[axis] for box in boxes) + 1, max(box[axis + 2] for box in boxes) + 1) for axis in (0, 1)]


def _enlarged(frames: Sequence[Frame], header: Header, free: Sequence[bool], *, afresh: bool) -> Header:
    """A header whose free axes hold every frame. Pixels are added whole, so the others stay where SWarp has them."""
    header = dict(header)
    for axis, (low, high) in enumerate(_extent(frames, header) if any(free) else (), 1):
        size, reference = cards.integer(header, f"NAXIS{axis}"), cards.number(header, f"CRPIX{axis}", 0)
        if not free[axis - 1] or not (afresh or low < 0.5 - _OVERHANG or high > size + 0.5 + _OVERHANG):
            continue
        if not math.isfinite(high - low):
            if cards.word(header, "CTYPE1")[5:] not in ("TAN", "TPV", "TNX"):
                continue  # An all-sky projection cuts some frames in two; the rule by coordinates is all there is.
            raise SwarpClipError(
                f"the frames span too much sky for PROJECTION_TYPE TAN; {_farthest(frames)}, or choose AIT or CAR"
            )
        first, last = math.floor(low), math.ceil(high)
        first, last = (first, last) if afresh else (min(first, 1), max(last, size))
        header |= {f"NAXIS{axis}": last - first + 1, f"CRPIX{axis}": reference - first + 1}
    return header


def automatic_header(frames: Sequence[Frame], config: Config, *, check: bool) -> Header:
    """SWarp's grid; with `check`, enlarged where it would crop a frame."""
    system, grids = _output_system(frames, config), [frame.grid for frame in frames]
    swapped = re.match(r"DEC|.LAT|..LT", cards.word(frames[0].astrometry.cards, "CTYPE1"))
    order = (2, 1) if swapped else (1, 2)
    axes = [_axis_rule(config, a - 1, on_sky=bool(system), longitude=bool(system) and a == order[0]) for a in order]
    covered = rules.coverage(grids, system)
    polar = covered.polar
    layouts = rules.lay_out(covered, axes)
    if polar:
        centre = rules.mean_position(grids, system)
        layouts = [
            replace(layout, centre=middle if rule.centre is None else rule.centre)
            for layout, middle, rule in zip(layouts, centre, axes, strict=True)
        ]
    header = _header(layouts, system, config["PROJECTION_TYPE"], order)
    if polar and any(rule.scale == "FIT" for rule in axes):
        spans = zip(_extent(frames, header), config.pair("IMAGE_SIZE"), strict=True)
        factor = max(2 * max(high - (n + 1) / 2, (n + 1) / 2 - low) / n for (low, high), n in spans if n)
        layouts = [replace(layout, scale=layout.scale * factor) for layout in layouts]
        header = _header(layouts, system, config["PROJECTION_TYPE"], order)
    free = [check and not axes[a - 1].size and (polar or not axes[a - 1].common) for a in order]
    return _enlarged(frames, header, free, afresh=polar)


def _farthest(frames: Sequence[Frame]) -> str:
    system = frames[0].astrometry.system
    places = np.array([f.astrometry.to_sky(np.array(f.shape[1] / 2), np.array(f.shape[0] / 2), system) for f in frames])
    distances = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    far = frames[int(distances.argmax())]
    other = frames[int(np.linalg.norm(places - places[distances.argmax()], axis=1).argmax())]
    return f"check the WCS of {far.name}" + ("" if other is far else f" and {other.name}, which lie farthest apart")


def _check_size(shape: tuple[int, int], frames: Sequence[Frame], config: Config, head_name: str | None) -> None:
    if max(shape) <= MAX_OUTPUT_SIDE and shape[0] * shape[1] <= MAX_OUTPUT_PIXELS and min(shape) > 0:
        return
    causes = [name for name in ("PIXEL_SCALE", "CENTER", "IMAGE_SIZE") if not config.is_default(name)]
    causes += [head_name] if head_name else []
    advice = [f"check {' and '.join(causes)}"] * bool(causes) + [_farthest(frames)] * (len(frames) > 1 or not causes)
    raise SwarpClipError(
        f"the output would be {shape[1]:,} x {shape[0]:,} pixels, outside the limits of {MAX_OUTPUT_SIDE:,} a side and "
        f"{MAX_OUTPUT_PIXELS:.0e} in all; {', or '.join(advice)}"
    )


def is_complete(block: Header) -> bool:
    """Whether an output header leaves nothing to the automatic grid but, perhaps, its size."""
    return {"CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"} <= set(block)


def final_grid(automatic: Header, given: tuple[str, Header] | None, frames: Sequence[Frame], config: Config) -> Grid:
    """The automatic grid with the output's text header, given as (name, cards), laid over it."""
    name, block = given or (None, {})
    with blaming(name or "the output grid"):
        base = automatic
        if block:
            if "CTYPE1" in block:
                base = {key: value for key, value in base.items() if not re.match(r"PV\d|WAT\d|LONPOLE", key)}
            if "CDELT1" in block and not any(re.match(r"CD\d_", key) for key in block):
                base = {key: value for key, value in base.items() if not re.match(r"CD\d_", key)}
                base["CDELT2"] = abs(cards.number(block, "CDELT1", 1))
            base = head.overlay(base, block)
        height, width = (cards.integer(block, key, cards.integer(automatic, key)) for key in ("NAXIS2", "NAXIS1"))
        astrometry = flat_astrometry(base) if is_flat(config) else read_astrometry(base)
        if bool(astrometry.system) != bool(frames[0].astrometry.system):
            raise SwarpClipError(f"only one of it and {frames[0].name} has a celestial WCS; check CTYPE1 and CTYPE2")
    _check_size((height, width), frames, config, name)
    return Grid(astrometry, (height, width))
