"""Find what is fixed on a detector, in the median of its frames on their own pixels.

Brightness is in units of one frame's sky noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Image, Integers, Mask
from swarpclip.kernels.binning import BIN
from swarpclip.masking.canvas import STRONG, Kind, label, paint_discs
from swarpclip.masking.lines import SHORTEST
from swarpclip.masking.maps import Field, gaussian, middle, sample, scatter, smooth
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


def _patches(values: Image, valid: Mask, unit: float, in_table: InTable) -> Integers:
    """The x and y of the pixels of bright patches, such as latent images. `unit` is the noise of the values."""
    blurred, width = smooth(values, gaussian(_PATCH_BLUR)), values.shape[1]
    noise = scatter(sample(blurred, valid))
    y, x = np.divmod(np.flatnonzero(blurred > max(_SURE * noise, _HARMFUL_PATCH)), width)
    # Stars that happen to meet in the median, and their wings, are in the other frames too.
    if not (seeds := (y * width + x)[in_table(x, y)[1] > max(3 * unit / BIN, _HARMFUL_PATCH / 2)]).size:
        return np.empty((2, 0), int)
    places = np.flatnonzero(lit := blurred > max(3 * noise, _HARMFUL_PATCH))
    labels, _ = label(lit)
    y, x = np.divmod(places[np.isin(labels.take(places), labels.take(seeds))], width)
    return np.array([x, y])[:, in_table(x, y)[1] > -unit / BIN]


def _lines(values: Image, valid: Mask, in_table: InTable) -> Integers:
    """The x and y of the pixels of bright, straight lines, such as a star leaves while the telescope slews."""
    height, width = (size // BIN * BIN for size in values.shape)
    if min(height, width) < 2 * SHORTEST * BIN:
        return np.empty((2, 0), int)
    rows = values[:height, :width].reshape(-1, BIN, width).mean(axis=1)
    binned = np.mean([rows[:, column::BIN] for column in range(BIN)], axis=0)
    usable, nothing = valid[1:height:BIN, 1:width:BIN], np.zeros_like(binned)
    noise = scatter(sample(binned, usable)) or 1.0
    field, canvas = Field(binned / np.float32(noise), usable.astype(np.float32), nothing, nothing, noise), None
    for track in find_tracks(field, lambda *_: False, grow=False, calibrate=True):
        points = BIN * track.points(0.1) + (BIN - 1) / 2
        x, y = np.rint(points[:, ((points >= 0) & (points < [[width], [height]])).all(axis=0)][:, ::10]).astype(int)
        if track.peak > _HARMFUL_PATCH / 2 and middle(in_table(x, y)[1]) > 0:
            canvas = np.zeros(values.shape, np.uint8) if canvas is None else canvas
            paint_discs(canvas, points, BIN * track.fwhm / 2 + 1, Kind.TRACK)
    return np.empty((2, 0), int) if canvas is None else np.array(np.nonzero(canvas)[::-1])


def _extended(median: Picture, single: Integers, in_table: InTable) -> Integers:
    """It uses up the median's values."""
    values, valid = median.values[:, : median.shape[1]], median.weights[:, : median.shape[1]] > 0
    values.clip(-_HARMFUL, _HARMFUL, out=values)
    values[single[1], single[0]] = 0
    patches = _patches(values, valid, median.unit, in_table)
    values[patches[1], patches[0]] = 0
    return np.hstack([patches, _lines(values, valid, in_table)])


def find_defects(median: Picture, places: Doubles, fwhm: float, in_table: InTable) -> Defects:
    """`places` are where each frame has the detector's centre on the sky, in its pixels; `fwhm` is 0 if unknown."""
    apart = _apart(places, fwhm)
    # Without dithers a hot pixel is told from a star by its sharpness alone.
    moved = np.ptp(places, axis=1).max() > _MOVED
    neighbour = max(min(0.4 * 0.5 ** (4 / fwhm**2), 0.2) if fwhm >= 2 else 0, _NEIGHBOUR * moved)
    least = max(_SURE, (_HARMFUL if apart else STRONG) / median.unit)
    x, y = median.beyond(least, least)
    level = median.values[y, x]
    order = np.argsort(-np.abs(level), kind="stable")[: int(_MOST * median.values.size) + 1000]
    x, y, level = x[order], y[order], level[order]
    fixed = _spikes(median, x, y, neighbour) & (neighbour > 0)
    if apart:
        light = in_table(x, y)[0]  # The wings of stars may cross in the median, even in a single pixel.
        fixed = (fixed & (np.abs(level) > light / 3)) | (np.abs(level) - 2 * light > _HARMFUL)
    found = np.array([x, y])[:, fixed]
    patches = _extended(median, found, in_table) if apart else found[:, :0]
    x, y = np.hstack([found, patches]).astype(np.int32)
    order = np.argsort(y, kind="stable")
    return Defects(x[order], y[order], np.append(level[fixed], np.zeros(patches.shape[1], np.float32))[order])


def paint_defects(canvas: Array, defects: Defects, picture: Picture) -> None:
    """Paint those that a frame has, and take them out of its picture. A hot pixel may come and go."""
    light, noise = picture.at(defects.x, defects.y)
    sign, beside = np.sign(defects.level), picture.at(defects.x + BESIDE[0], defects.y + BESIDE[1])[0]
    spike = spikes(sign * light, sign * np.nan_to_num(beside)).max(axis=0)
    has = spike >= np.where(sign, np.minimum(np.abs(defects.level) - 4 * noise, 3 * noise), 0)
    canvas[defects.y[has], defects.x[has]] = np.where(defects.level[has] == 0, Kind.DIFFUSE, Kind.COMPACT)
    picture.weights[defects.y[has], defects.x[has]] = 0
