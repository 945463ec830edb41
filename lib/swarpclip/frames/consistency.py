"""What the headers alone say about whether frames belong in one stack."""

import math
import re
import statistics
from collections.abc import Iterable, Sequence

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.formats.fits import cards
from swarpclip.frames.agreement import FLUX_RATIO, span
from swarpclip.frames.frame import Frame
from swarpclip.frames.metadata import lenient_number
from swarpclip.geometry.systems import System
from swarpclip.reporting import log, some

_FILTER_KEYS = "FILTER", "FILTER1", "FILTER2"
_ZERO_POINT_KEYS = "MAGZERO", "MAGZPT", "MAGZP", "PHOTZP", "ZEROPT", "ZEROPNT", "ZPT", "ZP", "L1ZP"
KEYS = (*_FILTER_KEYS, *_ZERO_POINT_KEYS, "BAYERPAT", "COMBINET", "COMIN1")

_COUNTS = re.compile(r"(ADU|DN|COUNT|CT|CNT|ELECTRON|E-?|PHOTON|DATA ?(NUMBER|VALUE))?S?( ?/ ?PIX(EL)?)?")
_OUTLINE = np.array([[0, 0, 1, 1, 0.5], [0, 1, 0, 1, 0.5]])


def _names(frames: Iterable[Frame]) -> str:
    return some(list(dict.fromkeys(frame.name for frame in frames)), 5)


def _odd_ones(fluxes: Sequence[float]) -> list[int]:
    """The places of the fluxes that are far from the median."""
    usual = statistics.median_low(fluxes or [1.0])
    return [index for index, flux in enumerate(fluxes) if not usual / FLUX_RATIO <= flux <= usual * FLUX_RATIO]


def _zero_points(frames: Sequence[Frame]) -> tuple[str, list[float]]:
    for key in _ZERO_POINT_KEYS:
        values = [value for frame in frames if 0 < (value := lenient_number(frame.cards, key) or 0) < 50]
        if len(values) == len(frames):
            return key, values
    return "", []


def _check_flux_scales(frames: Sequence[Frame]) -> None:
    key, zero_points = _zero_points(frames)
    timed = [frame for frame in frames if frame.exposure > 0 and _COUNTS.fullmatch(cards.word(frame.cards, "BUNIT"))]
    advice = "and there are no flux scales; run matchframes first, or give FLXSCALE"
    if odd := _odd_ones([10 ** (0.4 * value) for value in zero_points]):
        figures = f"{min(zero_points):.2f} to {max(zero_points):.2f}"
        log.warning("%s: the zero points (%s) run from %s, %s", _names(frames[i] for i in odd), key, figures, advice)
    # Equal zero points mean that the frames were scaled already, or else their stars will tell.
    elif not key and (odd := _odd_ones([frame.exposure for frame in timed])):
        own, usual = span([timed[i].exposure for i in odd]), span([statistics.median_low(f.exposure for f in timed)])
        log.warning("%s: EXPTIME is %s s against %s s, %s", _names(timed[i] for i in odd), own, usual, advice)


def _check_filters(frames: Sequence[Frame]) -> None:
    for key in _FILTER_KEYS:
        named = [(frame, name) for frame in frames if (name := cards.word(frame.cards, key))]
        usual = statistics.mode([name for _, name in named] or [""])
        if odd := [frame for frame, name in named if name != usual]:
            others = some(list(dict.fromkeys(repr(frame.cards[key]) for frame in odd)))
            main = next(frame.cards[key] for frame, name in named if name == usual)
            log.warning("%s: %s is %s against %r; stack each filter by itself", _names(odd), key, others, main)
            return


def is_stack(frame: Frame) -> bool:
    """Whether SWarp or swarp-clip combined it from other frames."""
    return "COMBINET" in frame.cards and "COMIN1" not in frame.cards


def _circle(chips: Sequence[Frame], system: System | None) -> Doubles:
    """The centre, as a vector, and the radius of the field of one file."""
    points = np.hstack([f.astrometry.to_sky(_OUTLINE[0] * f.shape[1], _OUTLINE[1] * f.shape[0], system) for f in chips])
    points = points[:, np.isfinite(points[0])].T
    if len(points) < _OUTLINE.shape[1]:  # It reaches beyond its projection, as a map of the whole sky does.
        return np.array([0, 0, 0, math.inf])
    return np.append(points.mean(axis=0), np.linalg.norm(points - points.mean(axis=0), axis=1).max())


def _strays(frames: Sequence[Frame]) -> list[tuple[Frame, float]]:
    """A minority of files that touch no other, with their distances from the nearest in their own widths."""
    files: dict[int, list[Frame]] = {}
    for frame in frames:
        files.setdefault(frame.file_index, []).append(frame)
    circles = np.array([_circle(chips, frames[0].astrometry.system) for chips in files.values()])
    centres, radii, found = circles[:, :3], circles[:, 3], []
    for index, chips in enumerate(files.values()):
        # Neighbours in the list are usually neighbours on the sky, which spares the full search.
        for part in (slice(max(index - 20, 0), index + 20), slice(None)):
            distances = np.linalg.norm(centres[part] - centres[index], axis=1)
            if np.count_nonzero(distances <= radii[part] + radii[index]) > 1:
                break
        else:
            distances[index] = math.inf
            found.append((chips[0], float(distances.min()) / (math.sqrt(2) * float(radii[index]) or math.inf)))
    return found if 2 * len(found) < len(files) else []


def check_headers(frames: Sequence[Frame], *, one_sky: bool, as_sky: bool) -> None:
    """`as_sky` is false for bit masks; `one_sky` is true if the frames are to be averaged."""
    if as_sky and (raw := [f for f in frames if re.fullmatch(r"[RGBCMYW]{4,}", cards.word(f.cards, "BAYERPAT"))]):
        log.warning("%s: BAYERPAT says that this is a raw colour mosaic; separate the colours first", _names(raw))
    if not one_sky:
        return
    _check_flux_scales([frame for frame in frames if not frame.scaled])
    _check_filters(frames)
    if 0 < len(stacks := [frame for frame in frames if is_stack(frame)]) < len(frames):
        log.warning("%s: an earlier stack among the frames outweighs them; leave it out", _names(stacks))
    if strays := _strays(frames):
        log.warning(
            "%s: overlaps no other frame, and lies %s frame widths from the nearest; check the WCS, or leave it out",
            _names(frame for frame, _ in strays), span([widths for _, widths in strays]),
        )  # fmt: skip
