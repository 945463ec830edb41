"""What a mask was made from, and whether it fits the frame that it is used with.

Masks without these cards, such as a user's own, are taken as they are.
"""

import hashlib
import math
import os
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.errors import SwarpClipError
from swarpclip.formats import names
from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Card, Header
from swarpclip.formats.fits.hdus import Plane, scan
from swarpclip.formats.names import PRODUCT_KEY
from swarpclip.formats.suite import references
from swarpclip.formats.suite.outliers import FrameRecord
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.frames import metadata
from swarpclip.frames.digest import digest_of
from swarpclip.geometry.astrometry import Astrometry
from swarpclip.reporting import Remarks, counted, log, some

_MOVED = 0.25  # Pixels by which a frame's astrometry may have changed since its mask was made.
_RESCALED = 1.1  # Likewise its flux scale, against the other frames'.
_IDENTITY_KEYS = ("DATE-OBS", "TIME-OBS", "MJD-OBS", "CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")


def identity_of(header: Header) -> str:
    """A digest of the cards of an image's own header that tell one exposure from another."""
    values = [metadata.lenient_number(header, key) or header.get(key) for key in _IDENTITY_KEYS]
    text = " ".join(f"{value:.10g}" if isinstance(value, int | float) else str(value) for value in values)
    return hashlib.blake2s(text.encode(errors="replace"), digest_size=4).hexdigest()


def run_of(records: Sequence[FrameRecord]) -> str:
    """A digest of the frames that were compared, and of their calibration."""
    facts = [(record.digest, record.flux_scale, sorted(record.wcs.items())) for record in records]
    return hashlib.blake2s(repr(facts).encode(), digest_size=4).hexdigest()


def mask_cards(records: Sequence[FrameRecord], identity: str, run: str) -> list[Card]:
    """For the mask of one image, or of several planes of one cube."""
    scales = {record.flux_scale for record in records}
    return [
        Card("MADEFOR", references.encode(os.path.basename(records[0].path)), "The frame"),
        Card("MADESUM", " ".join(dict.fromkeys(record.digest for record in records)), "Digest of its pixels"),
        Card("MADEID", identity, "Digest of its date and pointing"),
        Card("MADEFLX", scales.pop() if len(scales) == 1 else 0.0, "Its flux scale; 0 if unknown"),
        Card("MADERUN", run, "Digest of the frames it was compared with"),
    ]


@dataclass(frozen=True)
class MaskOrigin:
    """What one of our masks says of itself, set against the frame at hand. Masks of release 0.1 have only a WCS."""

    name: str
    digest: str  # Several, with blanks between them, for the planes of a cube.
    same_identity: bool
    moved: float  # Pixels between its astrometry and the frame's.
    flux_scale: float
    run: str


def _distance(header: Header, astrometry: Astrometry, shape: tuple[int, int]) -> float:
    try:
        recorded = read_astrometry(header)
    except SwarpClipError:
        return 0.0
    if "CRVAL1" not in header or bool(recorded.system) != bool(astrometry.system):
        return 0.0
    x, y = np.array([[0.2, 0.8, 0.5], [0.2, 0.2, 0.8]]) * [[shape[1]], [shape[0]]]
    misses = np.hypot(*(np.array(recorded.to_pixels_of(astrometry, x, y)) - [x, y]))
    return float(np.nan_to_num(misses, nan=math.inf).max())


def mask_origin(
    name: str, header: Header, identity: str, astrometry: Astrometry, shape: tuple[int, int]
) -> MaskOrigin | None:
    """From the header of the mask called `name`, for a frame of this identity, astrometry and shape."""
    if PRODUCT_KEY not in header:
        return None
    return MaskOrigin(
        name=name,
        digest=str(header.get("MADESUM", "")),
        same_identity=header.get("MADEID", identity) == identity,
        moved=_distance(header, astrometry, shape),
        flux_scale=metadata.lenient_number(header, "MADEFLX") or 0.0,
        run=cards.word(header, "MADERUN"),
    )


def latest_mask(path: str, plane: Plane, suffix: str, folder: str) -> str | None:
    """The mask of a file, one of whose images is `plane`. Runs on other sets of frames may have left several."""
    places = names.places_in_folder(path, folder)
    found = [
        name for place in places for name in names.companions(place, suffix) if name != path and os.path.isfile(name)
    ]
    if len(found) > 1:
        digest = digest_of(plane)
        own = [name for name in found if any(digest in str(hdu.header.get("MADESUM")) for hdu in scan(name))]
        if own and any("MADESUM" in hdu.header for hdu in scan(found[0])):
            return max(own, key=os.path.getmtime)
    return names.find_in_folder(path, suffix, folder)


def check_masks(frames: Sequence[tuple[str, MaskOrigin, str, float]]) -> None:
    """Each frame is its name, its mask's origin, the digest of its pixels (empty if unknown) and its flux scale."""
    remarks, again = Remarks(), "stack without masks and run maskmap again"
    ratios: dict[str, list[float]] = {}
    for _, origin, _, scale in frames:
        ratios.setdefault(origin.run, []).append(abs(origin.flux_scale / scale))
    usual = {run: statistics.median_low(values) for run, values in ratios.items()}
    for name, origin, digest, scale in frames:
        changed = origin.digest and digest and digest not in origin.digest.split()
        if changed and not origin.same_identity:
            raise SwarpClipError(f"{origin.name} was made for another exposure than {name}; {again}")
        ratio = abs(origin.flux_scale / scale) / usual[origin.run] if origin.flux_scale and usual[origin.run] else 1
        if changed:
            remarks.warn(name, f"its mask was made for other pixels; unless this is the same exposure, {again}")
        elif origin.moved > _MOVED:
            remarks.warn(name, f"its mask was made under other astrometry, or for another frame; {again}")
        elif not 1 / _RESCALED < ratio < _RESCALED:
            remarks.warn(name, f"its mask was made under another flux scale; {again}")
    remarks.report()
    if len(ratios) > 1:
        rarest = min(ratios, key=lambda run: len(ratios[run]))
        fewest = some([origin.name for _, origin, _, _ in frames if origin.run == rarest])
        log.info("the masks come from %s of maskmap; one made only %s", counted(len(ratios), "run"), fewest)
