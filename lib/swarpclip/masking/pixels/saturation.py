"""Mask a saturated star where another frame has it sound."""

from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Array, Integers, Mask
from swarpclip.masking.canvas import Kind, groups, paint_discs
from swarpclip.masking.pixels.comparison import Witness
from swarpclip.masking.pixels.picture import BESIDE
from swarpclip.masking.pixels.prediction import CELL, MARGIN, SIDE

_WINGS = 2.5  # FWHM around the saturated pixels. A mask that cut through the star would mix two PSFs, and lose flux.
_GAP = 2  # Pixels across which saturated ones belong to one star.
_INTERPOLATION = 10  # Pixels: its reach in both frames, and the slack of `Witness.covers`.
_MOST_CELLS = 2048  # At a time.


def _sound(witness: Witness, x: Integers, y: Integers, cells: Integers, cell: Integers) -> Mask:
    """For pixels (x, y) in the cells with the numbers `cell`, whose corners are `cells`."""
    sound, covered = np.zeros(len(x), bool), np.flatnonzero(witness.covers(*cells - MARGIN))
    for start in range(0, covered.size, _MOST_CELLS):
        part = covered[start : start + _MOST_CELLS]
        known, inside = np.isfinite(witness.stamps(*cells[:, part] - MARGIN)), np.flatnonzero(np.isin(cell, part))
        sound[inside] = known[np.searchsorted(part, cell[inside]), y[inside] % CELL + MARGIN, x[inside] % CELL + MARGIN]
    return sound


def paint_saturated(canvas: Array, pixels: Integers, fwhm: float, others: Sequence[Witness]) -> None:
    """`pixels` are the x and y of the saturated ones. The stamps of the `others` are NaN where they are no better."""
    if not (pixels.size and others):
        return
    x, y = pixels
    width = canvas.shape[1] // _GAP + 1
    blocks, block = np.unique(y // _GAP * width + x // _GAP, return_inverse=True)
    star = groups(blocks, width)[block]
    replaced = np.zeros(star.max() + 1, bool)
    # The other frame must also hold all that the mask, and the interpolation around it, take from this one.
    reach = _WINGS * fwhm + _INTERPOLATION
    outline = (pixels[:, None] + reach * BESIDE).clip(
        _INTERPOLATION / 2, np.array(canvas.shape[::-1])[:, None, None] - _INTERPOLATION / 2
    )
    for witness in others:
        if not (left := np.flatnonzero(~replaced[star])).size:
            break
        corners, cell = np.unique(pixels[:, left] // CELL * CELL, axis=1, return_inverse=True)
        sound = _sound(witness, x[left], y[left], corners, cell.ravel())
        sound &= witness.covers(*np.rint(outline[:, :, left] - SIDE / 2).astype(int)).all(axis=0)
        replaced |= np.bincount(star[left[~sound]], minlength=replaced.size) == 0
    paint_discs(canvas, pixels[:, replaced[star]], _WINGS * fwhm, Kind.COMPACT)
