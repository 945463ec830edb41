"""Look at a track of the binned maps in the frame's own pixels, which may show it thinner, or not at all."""

import math
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers, Mask
from swarpclip.masking.canvas import Kind
from swarpclip.masking.maps import middle, middles, scatter
from swarpclip.masking.pixels.picture import Picture

_FLANK = 10  # Pixels on each side that give the level.
_SAMPLES = 1024  # Along the track.
_STRETCHES = 16
_ALIGNED = 0.03  # The slope up to which a track may be a column; and no further than the mask's reach.
_SIGNIFICANCE = 4.0
_LEAST = 0.15  # Sigma of a pixel, by which a column is bad.
_PARTS = 4  # Of the length, in most of which it must be.
_WIDEST = 3  # Columns. More may have come through the optics, and have wings.
_MUCH = 0.3  # Of a column,
_STEP = 7  # judged by every seventh pixel,
_SHORTEST = 128  # in a frame of at least so many.


@dataclass(frozen=True)
class Ridge:
    """A track on the frame's pixels. `ends` are x + iy, `peak` is signed and in sigma, and the mask has the `reach`."""

    ends: tuple[complex, complex]
    peak: float
    fwhm: float
    reach: float

    @property
    def step(self) -> complex:
        return self.ends[1] - self.ends[0]

    def holds(self, x: Integers, y: Integers) -> Mask:
        """Whether pixels lie under its mask."""
        seen = (x + 1j * y - self.ends[0]) * abs(self.step) / self.step
        return (np.abs(seen.imag) <= self.reach) & (seen.real > -self.reach) & (seen.real < abs(self.step) + self.reach)


def _in_sigma(picture: Picture, places: Array) -> Image:
    """For places [across, along], less the middle value across. NaN for bad pixels."""
    nsigma = np.divide(*picture.at(np.rint(places.real).astype(int), np.rint(places.imag).astype(int)))
    return np.asarray(nsigma - middles(nsigma.T))


@np.errstate(all="ignore")
def is_absent(picture: Picture, ridge: Ridge) -> bool:
    """Whether the frame surely has under half of its light, so that it is the echo of another frame's track."""
    half, along = math.ceil(ridge.fwhm) + 2, np.linspace(*ridge.ends, min(math.ceil(abs(ridge.step)), _SAMPLES))
    offsets = np.arange(-2 * half - _FLANK, 2 * half + _FLANK + 1)
    nsigma = _in_sigma(picture, along + offsets[:, None] * 1j * ridge.step / abs(ridge.step))
    core, most = nsigma[np.abs(offsets) <= half], 3 + 2 * abs(ridge.peak) * ridge.fwhm
    core = core[:, 2 * np.isfinite(core).sum(axis=0) > len(core)]  # It may run on beyond the frame.
    if core.shape[1] < 2 * _STRETCHES:
        return False
    # Stars lie on few stretches, and a satellite that blinks shines in most.
    across = np.nansum(core.clip(-most, most), axis=0) * np.sign(ridge.peak)
    light = np.array([stretch.mean() for stretch in np.array_split(across, _STRETCHES)])
    error = 1.25 * scatter(light - middle(light)) / math.sqrt(_STRETCHES)
    # Most dark tracks are echoes, so they get less benefit of the doubt.
    return bool(middle(light) + (3 if ridge.peak > 0 else 1) * error < abs(ridge.peak) * ridge.fwhm / 2)


@np.errstate(all="ignore")
def paint_columns(canvas: Array, picture: Picture, ridge: Ridge) -> bool:
    """If the track is a few bad columns or rows of the detector, paint those alone."""
    turned = abs(ridge.step.real) > abs(ridge.step.imag)
    ends: Doubles = np.array([np.real(ridge.ends), np.imag(ridge.ends)])
    (across, along), target = (ends[::-1], canvas.T) if turned else (ends, canvas)
    first, end = max(math.floor(along.min()), 0), min(math.ceil(along.max()) + 1, len(target))
    if np.ptp(across) > min(ridge.reach, _ALIGNED * (end - first)) or end - first < _PARTS:
        return False
    side = ridge.reach + _FLANK
    columns = np.arange(math.floor(across.min() - side), math.ceil(across.max() + side) + 1)
    rows = np.arange(first, end, (end - first) // _SAMPLES + 1)
    nsigma = _in_sigma(picture, rows + 1j * columns[:, None] if turned else columns[:, None] + 1j * rows)
    levels, known = np.nan_to_num(middles(nsigma)), np.isfinite(nsigma).sum(axis=1)
    bad = np.abs(levels) > np.maximum(_SIGNIFICANCE * 1.25 / np.sqrt(known), _LEAST)
    # A satellite that all but follows a column wanders from one to the next.
    parts = np.array([middles(part[bad]) for part in np.array_split(nsigma, _PARTS, axis=1)]) / levels[bad]
    # Of a faint one only the crest is beyond the least level.
    if not (
        bad.sum() <= _WIDEST
        and np.abs(levels[bad]).max(initial=0) > 3 * _LEAST
        and (np.abs(parts - 1) < 0.5).mean() > 0.7
    ):
        return False
    target[first:end, columns[bad]] = Kind.TRACK
    return True


def complete_columns(canvas: Array) -> Integers:
    """Close the gaps of columns and rows that are masked for much of their length: they are bad on the stars too.

    Returns the x and y of their pixels.
    """
    found = [np.empty((2, 0), int)]
    for target, order in ((canvas, 1), (canvas.T, -1)):
        shares = np.pad((target[::_STEP] != 0).mean(axis=0), _WIDEST)
        own, beside = shares[_WIDEST:-_WIDEST], np.maximum(shares[: -2 * _WIDEST], shares[2 * _WIDEST :])
        for column in np.flatnonzero(own > _MUCH + beside) if len(target) >= _SHORTEST else ():
            first, last = np.flatnonzero(target[:, column])[[0, -1]]
            line = target[first:last, column]
            line[line == 0] = Kind.COMPACT
            found.append(np.array([np.full(line.size, column), np.arange(first, last)])[::order])
    return np.hstack(found)
