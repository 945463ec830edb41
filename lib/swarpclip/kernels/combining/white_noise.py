"""Normal noise that depends on a key and the pixel alone: the ziggurat method, on the random bits of SplitMix64."""

import math

import numpy as np

from swarpclip.arrays import Doubles, Image
from swarpclip.jit.kernel import inline, kernel

STRIPS = 256


@inline
def _mixed(state: np.uint64) -> np.uint64:
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


@inline
def _uniform(word: np.uint64) -> float:
    """Between 0 and 1, from the upper bits."""
    return float(np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def _normal(word: np.uint64, edges: Doubles) -> float:
    while True:
        strip = int(word & np.uint64(STRIPS - 1))
        x = (2 * _uniform(word) - 1) * edges[strip]
        if abs(x) < edges[strip + 1]:
            return float(x)
        word = _mixed(word + np.uint64(1))
        while strip == 0:  # The tail.
            beyond, word = -math.log(_uniform(word)) / edges[1], _mixed(word + np.uint64(1))
            if -2 * math.log(_uniform(word)) > beyond * beyond:
                return float(edges[1] + beyond if x > 0 else -edges[1] - beyond)
            word = _mixed(word + np.uint64(1))
        low, high = math.exp(-0.5 * edges[strip] ** 2), math.exp(-0.5 * edges[strip + 1] ** 2)
        if low + _uniform(word) * (high - low) < math.exp(-0.5 * x * x):
            return float(x)
        word = _mixed(word + np.uint64(1))


@kernel
def draw_noise(key: int, corner: tuple[int, int], edges: Doubles, weights: Image, out: Image) -> None:
    """Noise of the variance that each weight stands for, or 0. `edges` are the widths of the strips, and then 0."""
    for y in range(out.shape[0]):
        row, weight = out[y], weights[y]
        for x in range(row.size):
            place = np.uint64((corner[1] + y << 32) + corner[0] + x)
            row[x] = _normal(_mixed(np.uint64(key) + place * np.uint64(0x9E3779B97F4A7C15)), edges)
        for x in range(row.size):
            row[x] = row[x] / np.sqrt(weight[x]) if weight[x] > 0 else np.float32(0)
