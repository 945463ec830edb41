"""A trial kernel with every kind of argument. Its arithmetic is exact, so Python gives what its code must give."""

from typing import Any

import numpy as np

from swarpclip.arrays import Image
from swarpclip.jit.lanes import LANES, bits, fma, load, store


def probe(rows: Image, pair: tuple[int, int], factor: float, offset: int) -> int:
    values = fma(load(rows, 1), factor, load(rows, LANES))
    store(rows, 2 * LANES, values)
    rows[1, 2] = pair[0] - 2 * pair[1]
    return offset + 1000 * rows.shape[0] + bits(values > 12)


def arguments() -> tuple[Any, ...]:
    return np.arange(3 * LANES, dtype=np.float32).reshape(3, LANES), (5, -7), 0.5, -(1 << 40)
