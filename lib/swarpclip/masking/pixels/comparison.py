"""How far each pixel of a frame lies from what the other frames lead one to expect, in sigma."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.masking.canvas import STRONG
from swarpclip.masking.maps import widen
from swarpclip.masking.pixels.picture import AROUND, Picture
from swarpclip.masking.pixels.prediction import CELL, MARGIN, Cells, predict
from swarpclip.masking.pixels.widths import brightest_peaks
from swarpclip.masking.stars import Starlight
from swarpclip.masking.warp import Warp

_VOICES = 3  # Witnesses for each cell: the middle one is right even if another was hit there too.
_FITTED = 14  # Stars on which a kernel is measured, beside half as many of the cells in question.
_PROBES = np.array([[4, 4, 12, 12], [4, 12, 4, 12]])[..., None]  # Pixels of a cell.
_BATCH = 1024  # Cells.
_RING = 8 * AROUND
LIGHT, RESIDUAL, ERROR, VOTES = range(4)


class Witness(Protocol):
    """Another frame. Both methods take the x and y, on this one, of the first pixels of stamps of SIDE x SIDE."""

    def covers(self, x: Integers, y: Integers) -> Mask: ...

    def stamps(self, x: Integers, y: Integers) -> Image: ...


def _cells(picture: Picture, stars: Starlight, warp: Warp, x: Integers, y: Integers) -> Cells:
    steps = np.arange(CELL)
    light, noise = picture.at(x[:, None, None] + steps, y[:, None, None] + steps[:, None])
    coarse = warp.bins_of(*np.broadcast_arrays(x[:, None, None] + steps[2::4], y[:, None, None] + steps[2::4, None]))
    return Cells(light, noise, stars.allowance.take(coarse).repeat(4, 1).repeat(4, 2))


def _middle_voice(voices: Image) -> Image:
    """From the LIGHT, RESIDUAL and ERROR of each witness, those of the middle one of three or the milder of two."""
    nsigma = voices[:, RESIDUAL] / voices[:, ERROR]
    heard = np.isfinite(nsigma)
    votes, (a, b, c) = heard.sum(axis=0), np.where(heard, nsigma, 0)
    agreed = np.where(votes == 1, a + b + c, np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)))
    misses = np.where(heard, np.abs(nsigma - agreed), np.inf)
    light, _, error = np.where(
        misses[0] <= misses[1:].min(axis=0), voices[0], np.where(misses[1] <= misses[2], *voices[1:])
    )
    return np.array([light, agreed * error, error, votes], np.float32)


def _undecided(voices: Image, heard: Integers) -> Mask:
    """The cells in which one more witness could change the verdict."""
    first, second = np.abs(voices[:2, RESIDUAL] / voices[:2, ERROR])
    split = (np.fmax(first, second) > STRONG) & ~(np.minimum(first, second) > 1.3 * STRONG)
    return np.choose(np.minimum(heard, 3), [True, ~(first < 3).all(axis=(1, 2)), split.any(axis=(1, 2)), False])


def _hear(cells: Cells, x: Integers, y: Integers, ranks: Array, witnesses: Iterable[Witness], needed: Array) -> Image:
    """Each cell has up to `needed` witnesses. Their kernels are measured on the cells of the lowest `ranks`."""
    voices, heard = np.full((_VOICES, 3, *cells.light.shape), np.nan, np.float32), np.zeros(len(x), int)
    for number, witness in enumerate(witnesses):
        # Each witness costs a fit, so the later ones are called only where fewer than two were heard.
        wanted = (heard < np.minimum(needed, _VOICES if number < _VOICES else 2)) & _undecided(voices, heard)
        if not wanted.any():
            break
        covered = witness.covers(x - MARGIN, y - MARGIN)
        if not (wanted := wanted & covered).any():
            continue
        fitted, asked = np.zeros(len(x), bool), np.flatnonzero(wanted)
        fitted[np.flatnonzero(covered)[np.argsort(ranks[covered], kind="stable")[:_FITTED]]] = True
        fitted[asked[:: 2 * asked.size // _FITTED + 1]] = True
        used = np.flatnonzero(wanted | fitted)
        stamps = witness.stamps(x[used] - MARGIN, y[used] - MARGIN)
        said = np.stack(predict(cells[used], stamps, np.flatnonzero(fitted[used])), axis=1)
        useful = wanted[used] & np.isfinite(said[:, RESIDUAL]).any(axis=(1, 2))
        voices[heard[used[useful]], :, used[useful]] = said[useful]
        heard[used[useful]] += 1
    return _middle_voice(voices)


def _star_corners(stars: Starlight, warp: Warp) -> Integers:
    """Of cells around the brightest stars that are not saturated, the brightest first."""
    centres = np.nan_to_num(warp.of_bins(*brightest_peaks(stars.height * ~widen(stars.saturated), 4 * _FITTED)))
    return np.rint(centres.clip(-CELL, max(warp.shape) + CELL) - CELL / 2).astype(int)


class Comparison:
    """On blank sky the binned maps say what to expect. Witnesses predict the cells of the starlit `suspects`.

    `fwhm` is the least that anything can have which came through the optics, or 0 if that is unknown.
    """

    def __init__(
        self,
        picture: Picture,
        stars: Starlight,
        warp: Warp,
        depth: Array,
        suspects: Integers,
        witnesses: Sequence[Witness],
        fwhm: float,
    ) -> None:
        self.picture, self.stars, self.warp, self.fwhm = picture, stars, warp, fwhm
        wanted, (x, y) = np.zeros([-(-size // CELL) for size in picture.shape], bool), suspects
        for dx, dy in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
            wanted[(y + dy).clip(0, picture.shape[0] - 1) // CELL, (x + dx).clip(0, picture.shape[1] - 1) // CELL] = 1
        self._numbers = np.where(wanted, np.cumsum(wanted).reshape(wanted.shape), 0)
        self.corners = CELL * np.array(np.nonzero(wanted)[::-1])
        count = self.corners.shape[1]
        self._cells = np.full((4, count + 1, CELL, CELL), np.nan, np.float32)  # The first is for all other cells.
        around_stars = _star_corners(stars, warp) if count else self.corners
        for part in np.array_split(np.arange(count), -(-count // _BATCH)) if count else ():
            x, y = np.hstack([self.corners[:, part], around_stars])
            others = depth.take(warp.bins_of(x + _PROBES[0], y + _PROBES[1])).max(axis=0) - 1
            others[part.size :], ranks = 0, np.roll(np.arange(len(x)), part.size)
            with np.errstate(all="ignore"):
                said = _hear(_cells(picture, stars, warp, x, y), x, y, ranks, witnesses, others)
            self._cells[:, part + 1] = said[:, : part.size]

    def predicted(self, x: Integers, y: Integers) -> Image:
        """The LIGHT, RESIDUAL, ERROR and VOTES of the witnesses; NaN where none was heard."""
        column, row = x.clip(0, self.picture.shape[1] - 1), y.clip(0, self.picture.shape[0] - 1)
        numbers = self._numbers[row // CELL, column // CELL] * ((column == x) & (row == y))
        return self._cells[:, numbers, row % CELL, column % CELL]

    def unexpected(self, nsigma: float) -> Integers:
        """The x and y of the pixels that are further than this from their prediction."""
        cell, y, x = np.nonzero(np.abs(self._cells[RESIDUAL, 1:]) > nsigma * self._cells[ERROR, 1:])
        return self.corners[:, cell] + np.array([x, y], int)

    def nsigma(self, x: Integers, y: Integers, *, cautious: bool = False) -> Image:
        """0 where nothing can be said. If `cautious`, an excess on starlight counts only beyond its bin's allowance."""
        bins = self.warp.bins_of(x, y)
        lit, out = self.stars.starlit.take(bins), np.zeros(len(x), np.float32)
        if lit.any():
            _, residual, error, _ = self.predicted(x[lit], y[lit])
            out[lit] = (residual - self.stars.allowance.take(bins[lit]) * cautious) / error
        if not lit.all():
            out[~lit] = self._on_sky(x[~lit], y[~lit], bins[~lit])
        return np.nan_to_num(out, copy=False)

    def _on_sky(self, x: Integers, y: Integers, bins: Integers) -> Image:
        light, noise = self.picture.at(x, y)
        # A sky model cannot follow everything that the frames share, so a pixel must stand out from a ring too.
        ring = np.sort(np.nan_to_num(self.picture.at(x + _RING[0], y + _RING[1])[0]), axis=0)
        excess = light - np.maximum(self.stars.faint.take(bins), ring[2])
        deficit = light - np.minimum(ring[-3], 0)
        return (np.maximum(excess, 0) + np.minimum(deficit, 0)) / np.hypot(noise, self.stars.faint_error)
