"""What tells a frame's pixels from any other's."""

import numpy as np

from swarpclip.arrays import Integers
from swarpclip.jit.kernel import kernel

_INFINITY, _NAN = 0x7F800000, 0x7FC00000


@kernel
def digest_rows(words: Integers, width: int, sums: Integers) -> int:
    """For each row of float32 pixels, seen as uint32, a sum that depends on their places. Counts the zeros."""
    zeros = 0
    for y in range(words.shape[0]):
        row, total, count = words[y], np.uint32(0), np.uint32(0)
        for x in range(width):
            size = np.uint32(row[x] & np.uint32(0x7FFFFFFF))
            word = np.uint32(_NAN) if size > np.uint32(_INFINITY) else row[x] if size else size
            # Whole numbers leave the low bits empty, and a product carries nothing downward.
            mixed = np.uint32(word ^ np.uint32(word >> np.uint32(15)))
            total = np.uint32(total + np.uint32(mixed * np.uint32(2 * x + 1)))
            count = np.uint32(count + np.uint32(size == 0))
        sums[y] = total
        zeros += int(count)
    return zeros
