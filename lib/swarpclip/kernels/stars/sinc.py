"""Matrices that interpolate with a tapered sinc function."""

import math

from swarpclip.arrays import Doubles
from swarpclip.jit.kernel import kernel


@kernel
def sinc_rows(positions: Doubles, sharpness: float, taps: Doubles, out: Doubles) -> None:
    """Add to each row of `out` the weights of the samples for the mean over that row of `positions`.

    Samples beyond the row are 0. `taps` is work space of the taper's full width. The taper is Lanczos's, or with a
    `sharpness` s the exponential of s sqrt(1 - t^2).
    """
    order, (rows, points) = taps.size // 2, positions.shape
    turn_sin, turn_cos = math.sin(math.pi / order), math.cos(math.pi / order)
    for row in range(rows):
        for point in range(points):
            position = positions[row, point]
            if not -order < position < out.shape[1] + order:
                continue
            first, off, whole = math.floor(position) + 1 - order, abs(position - math.floor(position + 0.5)), 0.0
            sin, cos = math.sin(math.pi * (first - position) / order), math.cos(math.pi * (first - position) / order)
            for k in range(2 * order):
                distance = first + k - position
                t = distance / order
                if sharpness:
                    taper = math.exp(sharpness * math.sqrt(max(1 - t * t, 0.0)))
                else:
                    taper = sin / (math.pi * t) if abs(t) > 1e-8 else 1.0
                # The sine of the sinc has one size at all taps, so only its sign matters.
                sign = 1 - 2 * ((k + order) & 1)
                taps[k] = taper * (sign * off / distance if distance else 1.0)
                sin, cos, whole = sin * turn_cos + cos * turn_sin, cos * turn_cos - sin * turn_sin, whole + taps[k]
            for k in range(max(-first, 0), min(out.shape[1] - first, 2 * order)):
                out[row, first + k] += taps[k] / (whole * points)
