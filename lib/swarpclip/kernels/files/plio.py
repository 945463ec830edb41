"""IRAF's line lists (PLIO_1; FITS standard 4.0, section 10.4.3), in which masks are compressed.

Each word holds an instruction and a number of 12 bits. The instructions write runs of zeros or of a current value.
"""

import numpy as np

from swarpclip.arrays import Integers
from swarpclip.jit.kernel import kernel

_ZEROS, _SET, _RAISE, _LOWER, _VALUES, _ZEROS_THEN_VALUE, _RAISE_AND_WRITE, _LOWER_AND_WRITE = range(8)
_HEADER_WORDS = 7


@kernel
def decode(words: Integers, out: Integers) -> int:
    """Write a list of int16 words into `out`, which holds zeros. Returns 0 if the list is damaged."""
    if words.size < 3 or (words[2] <= 0 and words.size < _HEADER_WORDS):
        return 0
    if words[2] > 0:  # The short header of the first version.
        at, end = 3, int(np.int64(words[2]))
    else:
        at, end = int(np.int64(words[1])), int((np.int64(words[4]) << 15) + words[3])
    if at < 3 or end < at or end > words.size:
        return 0
    x, value = 0, 1
    while at < end:
        instruction, number = np.int64(words[at]) >> 12, int(np.int64(words[at]) & 4095)
        at += 1
        run = number if instruction in (_ZEROS, _VALUES, _ZEROS_THEN_VALUE) else int(instruction >= _RAISE_AND_WRITE)
        if instruction < 0 or x + run > out.size or (instruction == _SET and at == end):
            return 0
        if instruction == _SET:
            value = int(np.int64(words[at]) << 12) + number
            at += 1
        elif instruction in (_RAISE, _RAISE_AND_WRITE):
            value += number
        elif instruction in (_LOWER, _LOWER_AND_WRITE):
            value -= number
        if instruction == _VALUES:
            out[x : x + run] = value
        elif instruction != _ZEROS and run:
            out[x + run - 1] = value
        x += run
    return 1
