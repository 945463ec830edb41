"""Loops over a frame's own pixels, and over stamps of them."""

import numpy as np

from swarpclip.arrays import Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.lanes import LANES, bits, fma, item, load, maximum, minimum, splat, sqrt, store

MESH = 64  # Pixels along the side of the squares in which the sky and the noise are measured,
BLOCK = LANES  # and of those in which a `stores.BlockStore` holds a frame.


@inline
def _fourth(step: int) -> float:
    return 1.0 if step == 0 else -4 / 6 if abs(step) == 1 else 1 / 6


@kernel
def exceeding(values: Image, weights: Image, sigmas: Image, high: float, low: float, places: Integers) -> int:
    """List the flat indices at which value x sqrt(weight) is not from `low` to `high` times its mesh's sigma.

    Returns their number. Rows and meshes are in whole lanes. What `places` has no room for is left out.
    """
    (height, width), found = values.shape, 0
    for y in range(height):
        for column in range(sigmas.shape[1]):
            most, least = np.float32(high * sigmas[y // MESH, column]), np.float32(low * sigmas[y // MESH, column])
            for at in range(y * width + column * MESH, y * width + min((column + 1) * MESH, width), LANES):
                value = load(values, at) * sqrt(load(weights, at))
                beyond, place = bits((value > most) | (value < least)), at
                while beyond:
                    if beyond & 1:
                        if found < places.size:
                            places[found] = place
                        found += 1
                    beyond, place = beyond >> 1, place + 1
    return found


@inline
def _place(blocks: Integers, pitch: int, x: int, y: int) -> int:
    return int(item(blocks, y // BLOCK * blocks.shape[1] + x // BLOCK) + y % BLOCK * pitch + x % BLOCK)


@kernel
def pick(
    values: Image,
    weights: Image,
    blocks: Integers,
    layout: tuple[int, int, int],
    sigmas: Image,
    scale: float,
    points: Integers,
    out: Image,
) -> None:
    """The value and sigma / sqrt(weight) of pixels, both times `scale`; NaN without weight, and off the frame.

    `layout` is the frame's height and width and the pitch of its blocks, and `points` has the rows x and y.
    """
    (height, width, pitch), factor = layout, np.float32(scale)
    for point in range(points.shape[1]):
        x, y = points[0, point], points[1, point]
        out[0, point] = out[1, point] = np.nan
        if 0 <= x < width and 0 <= y < height:
            at = _place(blocks, pitch, x, y)
            if item(weights, at) > 0:
                out[0, point] = item(values, at) * factor
                out[1, point] = sigmas[y // MESH, x // MESH] * factor / np.sqrt(item(weights, at))


@kernel
def roughness(values: Image, blocks: Integers, layout: tuple[int, int, int], points: Integers, out: Image) -> None:
    """The fourth difference along both axes, scaled to 1 for a single pixel. The edges repeat."""
    height, width, pitch = layout
    for point in range(points.shape[1]):
        total = 0.0
        for dy in range(-2, 3):
            y, down = min(max(points[1, point] + dy, 0), height - 1), _fourth(dy)
            for dx in range(-2, 3):
                x = min(max(points[0, point] + dx, 0), width - 1)
                total += item(values, _place(blocks, pitch, x, y)) * down * _fourth(dx)
        out[point] = total


@kernel
def insert(values: Image, weights: Image, level: float, scale: float, count: int, lowest: Image, totals: Image) -> None:
    """Sort (value - level) x weight x scale in among the `lowest` of `count` layers before it, and sum the weights."""
    kept, size = lowest.shape[0], values.size
    for at in range(0, size, LANES):
        weight = load(weights, at)
        value = (load(values, at) - level) * (weight * scale)
        store(totals, at, load(totals, at) + weight if count else weight)
        for rank in range(min(count, kept)):
            other = load(lowest, rank * size + at)
            store(lowest, rank * size + at, minimum(value, other))
            value = maximum(value, other)
        if count < kept:
            store(lowest, count * size + at, value)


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
