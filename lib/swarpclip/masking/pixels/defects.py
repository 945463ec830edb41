"""Find what is fixed on a detector, in the median of its frames on their own pixels.

Brightness is in units of one frame's sky noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Integers, Mask
from swarpclip.kernels.combining.binning import BIN
from swarpclip.masking.canvas import STRONG, Kind, groups, paint_discs
from swarpclip.masking.lines import SHORTEST
from swarpclip.masking.maps import Field, gaussian, middle, no_doubt, sample, sample_step, scatter, smooth
from swarpclip.masking.pixels.picture import BESIDE, Picture, spikes
from swarpclip.masking.tracks import find_tracks

_SURE = 6.0  # Sigma of the median image.
_HARMFUL = 3.0  # A pixel fainter than this costs less in the stack than its mask would,
_HARMFUL_PATCH = 0.7  # and so does a patch.
_PATCH_BLUR = 1.3  # Pixels.
_APART = 6.0  # Pixels by which the sky must move to leave no star in the median, and no hole in the stack.
_MOVED = 0.7  # Pixels by which it must move before no star can stay within one.
_NEIGHBOUR = 0.1  # The share of a star's peak that the pixels beside it then hold, at the least.
_MOST = 0.02  # Share of a detector's pixels that are examined as single ones.
_WINDOW = np.mgrid[-2:3, -2:3].reshape(2, -1, 1)

# For pixels of the detector, the stack's peak there, which three frames in four do not exceed; and the excess
# over the others, beyond any difference of PSF, that three in four have.
InTable = Callable[[Integers, Integers], tuple[Image, Image]]


@dataclass(frozen=True)
class Defects:
    """Pixels of a detector by rows, each with its usual excess or deficit; that is 0 for those of a faint patch."""

    x: Integers
    y: Integers
    level: Image
    coincide: bool = False  # Whether the dithers leave each at one place on the sky.

    def within(self, box: Box) -> tuple[Integers, Integers]:
        first, end = np.searchsorted(self.y, np.array([box.y0, box.y1], self.y.dtype))
        x, y = self.x[first:end], self.y[first:end]
        return x[(x >= box.x0) & (x < box.x1)], y[(x >= box.x0) & (x < box.x1)]


NO_DEFECTS = Defects(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))


def _apart(places: Doubles, fwhm: float) -> bool:
    """Whether the frames, which show one pixel at these places on the sky, seldom show the same star there."""
    distances = np.hypot(*(places[:, :, None] - places[:, None]))
    return bool(2 * (distances < max(_APART, 2 * fwhm)).sum(axis=0).max() <= places.shape[1])


def _spikes(median: Picture, x: Integers, y: Integers, neighbour: float) -> Mask:
    """Whether pixels, alone or with one beside them, hold more than all the others around."""
    around, noise = median.at(x + _WINDOW[1], y + _WINDOW[0])
    around, noise = np.nan_to_num(around * np.sign(around[12])), noise[12]
    beside = np.minimum(around[11] + around[13], around[7] + around[17]) / 2
    rest = around.sum(axis=0) - around[12] - around[[7, 11, 13, 17]].max(axis=0)
    return (beside < neighbour * around[12] + noise) & (rest < around[12] + 5 * noise)


@dataclass(frozen=True)
class _Faint:
    """What the median holds beside its bright pixels: blurred, for patches, and in bins, for lines."""

    noise: float  # Of the blurred image,
    places: Integers  # the flat indices at which it exceeds _HARMFUL_PATCH,
    heights: Image  # and its values there.
    binned: Image
    usable: Mask


def _faint(median: Picture, removed: Integers) -> _Faint:
    """Strip by strip, without the pixels with the x and y `removed`."""
    (height, width), taps, step = median.shape, gaussian(_PATCH_BLUR), sample_step(math.prod(median.shape))
    removed, parts = removed[:, np.argsort(removed[1])], []
    for box in median.store.strips():
        top, end = max(box.y0 - taps.size // 2, 0), min(box.y1 + taps.size // 2, height)
        values, weights = median.store.rows(top, end)
        values, inner = values[:, :width].clip(-_HARMFUL, _HARMFUL), np.s_[box.y0 - top : box.y1 - top]
        x, y = removed[:, slice(*np.searchsorted(removed[1], (top, end)))]
        values[y - top, x] = 0
        blurred, weights, some = (
            smooth(values, taps)[inner],
            weights[inner, :width],
            np.s_[-box.y0 % step :: step, ::step],
        )
        places, whole = np.flatnonzero(blurred > _HARMFUL_PATCH), np.s_[: box.height // BIN * BIN, : width // BIN * BIN]
        rows = values[inner][whole].reshape(box.height // BIN, BIN, width // BIN * BIN).sum(axis=1)
        binned = np.sum([rows[:, column::BIN] for column in range(BIN)], axis=0) / BIN**2
        found = places + box.y0 * width, blurred.take(places), binned, weights[whole][1::BIN, 1::BIN] > 0
        parts.append((blurred[some][weights[some] > 0], *found))
    samples, *others = map(np.concatenate, zip(*parts, strict=True))
    return _Faint(scatter(samples), *others)


def _patches(faint: _Faint, width: int, unit: float, in_table: InTable) -> Integers:
    """The x and y of the pixels of bright patches, such as latent images. `unit` is the noise of the median."""
    seeds = faint.places[faint.heights > _SURE * faint.noise]
    y, x = np.divmod(seeds, width)
    # Stars that happen to meet in the median, and their wings, are in the other frames too.
    if not (seeds := seeds[in_table(x, y)[1] > max(3 * unit / BIN, _HARMFUL_PATCH / 2)]).size:
        return np.empty((2, 0), int)
    places = faint.places[faint.heights > 3 * faint.noise]
    numbers = groups(places, width)
    y, x = np.divmod(places[np.isin(numbers, numbers[np.searchsorted(places, seeds)])], width)
    return np.array([x, y])[:, in_table(x, y)[1] > -unit / BIN]


def _lines(binned: Image, usable: Mask, shape: tuple[int, int], in_table: InTable) -> Integers:
    """The x and y of the pixels of bright, straight lines, such as a star leaves while the telescope slews."""
    height, width = (BIN * size for size in binned.shape)
    if min(height, width) < 2 * SHORTEST * BIN:
        return np.empty((2, 0), int)
    noise, nothing = scatter(sample(binned, usable)) or 1.0, np.broadcast_to(np.float32(0), binned.shape)
    field, canvas = (
        Field(binned / np.float32(noise), usable.astype(np.float32), nothing, no_doubt(binned.shape), noise),
        None,
    )
    for track in find_tracks(field, lambda *_: False, grow=False, calibrate=True):
        points = BIN * track.points(0.1) + (BIN - 1) / 2
        x, y = np.rint(points[:, ((points >= 0) & (points < [[width], [height]])).all(axis=0)][:, ::10]).astype(int)
        if track.peak > _HARMFUL_PATCH / 2 and middle(in_table(x, y)[1]) > 0:
            canvas = np.zeros(shape, np.uint8) if canvas is None else canvas
            paint_discs(canvas, points, BIN * track.fwhm / 2 + 1, Kind.TRACK)
    return np.empty((2, 0), int) if canvas is None else np.array(np.nonzero(canvas)[::-1])


def _extended(median: Picture, single: Integers, in_table: InTable) -> Integers:
    faint = _faint(median, single)
    patches = _patches(faint, median.shape[1], median.unit, in_table)
    faint = _faint(median, np.hstack([single, patches])) if patches.size else faint
    return np.hstack([patches, _lines(faint.binned, faint.usable, median.shape, in_table)])


def find_defects(median: Picture, places: Doubles, fwhm: float, in_table: InTable) -> Defects:
    """`places` are where each frame has the detector's centre on the sky, in its pixels; `fwhm` is 0 if unknown."""
    apart = _apart(places, fwhm)
    # Without dithers a hot pixel is told from a star by its sharpness alone.
    moved = np.ptp(places, axis=1).max() > _MOVED
    neighbour = max(min(0.4 * 0.5 ** (4 / fwhm**2), 0.2) if fwhm >= 2 else 0, _NEIGHBOUR * moved)
    least = max(_SURE, (_HARMFUL if apart else STRONG) / median.unit)
    x, y = median.beyond(least, least)
    level = median.at(x, y, unit=1)[0]
    order = np.argsort(-np.abs(level), kind="stable")[: int(_MOST * median.store.size) + 1000]
    x, y, level = x[order], y[order], level[order]
    fixed = _spikes(median, x, y, neighbour) & (neighbour > 0)
    if apart:
        light = in_table(x, y)[0]  # The wings of stars may cross in the median, even in a single pixel.
        fixed = (fixed & (np.abs(level) > light / 3)) | (np.abs(level) - 2 * light > _HARMFUL)
    found = np.array([x, y])[:, fixed]
    patches = _extended(median, found, in_table) if apart else found[:, :0]
    x, y = np.hstack([found, patches]).astype(np.int32)
    order = np.argsort(y, kind="stable")
    return Defects(
        x[order], y[order], np.append(level[fixed], np.zeros(patches.shape[1], np.float32))[order], not apart
    )


def paint_defects(canvas: Array, defects: Defects, picture: Picture) -> None:
    """Paint those that a frame has, and take them out of its picture. A hot pixel may come and go."""
    if not defects.x.size:
        return
    light, noise = picture.at(defects.x, defects.y)
    sign, beside = np.sign(defects.level), picture.at(defects.x + BESIDE[0], defects.y + BESIDE[1])[0]
    spike = spikes(sign * light, sign * np.nan_to_num(beside)).max(axis=0)
    has = spike >= np.where(sign, np.minimum(np.abs(defects.level) - 4 * noise, 3 * noise), 0)
    canvas[defects.y[has], defects.x[has]] = np.where(defects.level[has] == 0, Kind.DIFFUSE, Kind.COMPACT)
    picture.store.hide(defects.x[has], defects.y[has])
