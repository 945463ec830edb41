"""The sliding box filters of Gruen, Seitz & Bernstein (2014), section 2.1, on a frame's own pixels."""

from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Array, Mask
from swarpclip.jit.lanes import LANES
from swarpclip.kernels.masking import masks as kernels
from swarpclip.masking.canvas import Kind, Outliers, covered
from swarpclip.masking.thresholds import BoxFilter

_LARGEST_COMPACT = 5
_SAME_SIZE = 0.03


def kind_of(rule: BoxFilter) -> Kind:
    return Kind.COMPACT if rule.box <= _LARGEST_COMPACT else Kind.CLUSTER


def on_frame(rule: BoxFilter, scale: float) -> tuple[int, int]:
    """The side in frame pixels and the count that mean the same where an output pixel is `scale` frame pixels wide.

    Noise is independent only from one of the larger pixels to the next, so boxes are measured in those.
    """
    if scale < 1 + _SAME_SIZE:
        return rule.box, rule.count
    side = round(rule.box * scale)
    return side, 1 if rule.count == 1 else max(round(rule.count * (side / scale / rule.box) ** 2), 2)


def central(outliers: Outliers, scale: float) -> Mask:
    """Of the output pixels in one frame pixel, the one that stands for it in a count."""
    if scale > 1 - _SAME_SIZE:
        return np.ones(outliers.x.shape, bool)
    offset = outliers.offset - np.complex64(0.013 + 0.013j) * scale  # Off centre, so that even ratios give no ties.
    return np.maximum(np.abs(offset.real), np.abs(offset.imag)) < scale / 2


def apply_filters(
    canvas: Array, outliers: Outliers, filters: Sequence[BoxFilter], scale: float, *, independent: bool = False
) -> None:
    """Paint what each filter masks. Unless they are `independent`, outliers that are masked already do not count."""
    order = np.argsort(outliers.y.astype(np.uint16 if len(canvas) <= 1 << 16 else int), kind="stable")  # By radix.
    x, y, nsigma = outliers.x.take(order), outliers.y.take(order), outliers.nsigma.take(order)
    standing = central(outliers, scale).take(order)
    for rule in filters:
        counted = nsigma if independent else np.where(covered(canvas, outliers).take(order), 0, nsigma)
        side, needed = on_frame(rule, scale)
        counted = counted * standing if needed > 1 else counted
        for sign in (1, -1):
            chosen = np.flatnonzero(sign * counted > np.float32(rule.nsigma))
            if chosen.size >= needed:
                work = np.zeros((2, canvas.shape[1] + LANES), np.int32)
                kernels.slide(x[chosen], y[chosen], side, needed, kind_of(rule), work, canvas)
