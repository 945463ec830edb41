"""Loops over a frame's own pixels, and over stamps of them."""

import numpy as np

from swarpclip.arrays import Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, bits, fma, item, load, splat, sqrt, store


@inline
def _fourth(step: int) -> float:
    return 1.0 if step == 0 else -4 / 6 if abs(step) == 1 else 1 / 6


@kernel
def exceeding(
    values: Image, weights: Image, sigmas: Image, mesh: int, high: float, low: float, places: Integers
) -> int:
    """List the flat indices at which value x sqrt(weight) is not from `low` to `high` times its mesh's sigma.

    Returns their number. Rows and meshes are in whole lanes. What `places` has no room for is left out.
    """
    (height, width), found = values.shape, 0
    for y in range(height):
        for column in range(sigmas.shape[1]):
            most, least = np.float32(high * sigmas[y // mesh, column]), np.float32(low * sigmas[y // mesh, column])
            for at in range(y * width + column * mesh, y * width + min((column + 1) * mesh, width), LANES):
                value = load(values, at) * sqrt(load(weights, at))
                beyond, place = bits((value > most) | (value < least)), at
                while beyond:
                    if beyond & 1:
                        if found < places.size:
                            places[found] = place
                        found += 1
                    beyond, place = beyond >> 1, place + 1
    return found


@kernel
def roughness(values: Image, width: int, xs: Integers, ys: Integers, out: Image) -> None:
    """The fourth difference along both axes, scaled to 1 for a single pixel. The edges repeat."""
    for point in range(xs.size):
        total = 0.0
        for dy in range(-2, 3):
            row, down = min(max(item(ys, point) + dy, 0), values.shape[0] - 1), _fourth(dy)
            for dx in range(-2, 3):
                total += values[row, min(max(item(xs, point) + dx, 0), width - 1)] * down * _fourth(dx)
        out[point] = total


@kernel
def convolve(stamps: Image, taps: Image, out: Image) -> None:
    """Weigh the surroundings of the middle 16 x 16 pixels of each stamp with a square of taps, of odd side."""
    side, count = stamps.shape[2], taps.shape[0]
    corner = (side - 2 * LANES) // 2 - count // 2
    for stamp in range(stamps.shape[0]):
        for y in range(0, 2 * LANES, 2):
            a = b = c = d = splat(np.float32(0))
            for row in range(count):
                first = (stamp * side + corner + y + row) * side + corner
                for column in range(count):
                    tap, at = item(taps, row * count + column), first + column
                    a, b = fma(load(stamps, at), tap, a), fma(load(stamps, at + LANES), tap, b)
                    c, d = fma(load(stamps, at + side), tap, c), fma(load(stamps, at + side + LANES), tap, d)
            at = (stamp * 2 * LANES + y) * 2 * LANES
            store(out, at, a)
            store(out, at + LANES, b)
            store(out, at + 2 * LANES, c)
            store(out, at + 3 * LANES, d)
