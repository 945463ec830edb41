"""Rice decompression of part of a row (FITS standard 4.0, section 10).

A row can only be decoded from its start, so the decoder leaves a mark every MARK_STEP pixels: its bit position and
the last value. Later reads of the same row start from the nearest mark.
"""

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.jit.kernel import inline, kernel
from swarpclip.jit.system import leading_zeros, read_at, top_bits, word_at

MARK_STEP = 256
DITHER_PERIOD = 10000
_EXACT_ZERO = -2147483646
_SPARE_BYTES = 4  # An encoder may fill up a word. More bytes left over mean that the codes were not those written.


@inline
def _peek(data: Array, bit: int) -> int:
    """At least 57 bits from this position, at the top of a word."""
    return word_at(data, bit >> 3) << (bit & 7)


@inline
def _step(last: int, code: int) -> int:
    """Even codes are positive differences, odd ones negative."""
    return last + ((code >> 1) ^ -(code & 1))


@inline
def _split_block(data: Array, bit: int, end: int, last: int, split: int, out: Integers) -> tuple[int, int]:
    """Codes made of a unary part and `split` plain bits."""
    word, left = 0, 0
    for x in range(out.size):
        zeros = leading_zeros(word)
        if x & 3 == 0 or zeros + split >= left:
            if bit > end:
                break
            word, left = _peek(data, bit), 57
            zeros = leading_zeros(word)
            if zeros + split >= left:
                zeros = 0
                while bit + zeros <= end and _peek(data, bit + zeros) >= 0:
                    zeros += 1
                bit += zeros + 1 + split
                last = _step(last, (zeros << split) | top_bits(_peek(data, bit - split), split))
                out[x], left = last, 0
                continue
        last = _step(last, (zeros << split) | top_bits(word << (zeros + 1), split))
        out[x] = last
        used = zeros + 1 + split
        word, left, bit = word << used, left - used, bit + used
    return bit, last


@inline
def _block(data: Array, bit: int, end: int, last: int, depth: int, out: Integers) -> tuple[int, int]:
    """One block of pixels of `depth` bits. The position returned is beyond `end` if the data ran out."""
    header = 5 if depth == 32 else 4 if depth == 16 else 3
    split = top_bits(_peek(data, bit), header) - 1
    bit += header
    if split < 0:
        out[:] = last
    elif split == (25 if depth == 32 else 14 if depth == 16 else 6):
        if bit + depth * out.size > end:
            return end + 1, last
        for x in range(out.size):
            last = _step(last, top_bits(_peek(data, bit + x * depth), depth))
            out[x] = last
        bit += depth * out.size
    else:
        return _split_block(data, bit, end, last, split, out)
    return bit, last


@kernel
def decode_rows(
    descriptor: int,
    base: int,
    extents: Integers,
    marks: Integers,
    layout: tuple[int, int, int, int],
    data: Array,
    row: Integers,
    out: Integers,
) -> int:
    """Fill `out` from rows whose (size, position) are `extents`; those of size 0 are left alone.

    `layout` is (x0, x1, pixels per block, bits per pixel); `row` is as long as a whole row. Only the low bits of
    each result count. Returns the number of rows decoded before a damaged one.
    """
    x0, x1, block, depth = layout
    for y in range(out.shape[0]):
        size = extents[y, 0]
        if size == 0:
            continue
        mark, after = x0 // MARK_STEP, (x1 + MARK_STEP - 1) // MARK_STEP
        while mark > 0 and marks[y, mark] == 0:
            mark -= 1
        state = marks[y, mark]
        bit, last = state >> 32, state & 0xFFFFFFFF
        if after < marks.shape[1] and marks[y, after] != 0:
            size = min(size, (marks[y, after] >> 35) + 1)
        skip = bit >> 3
        if read_at(descriptor, data, skip, size - skip, base + extents[y, 1] + skip) != size - skip:
            return y
        if mark == 0:
            bit, last = depth, top_bits(_peek(data, 0), depth)
        x = mark * MARK_STEP
        while x < x1:
            stop = min(x + block, row.size)
            bit, last = _block(data, bit, 8 * size, last, depth, row[x:stop])
            if bit > 8 * size or (stop == row.size and bit < 8 * (size - _SPARE_BYTES)):
                return y
            x = stop
            if x % MARK_STEP == 0 and x < row.size:
                marks[y, x // MARK_STEP] = (bit << 32) | (last & 0xFFFFFFFF)
        source, target = row[x0:x1], out[y]
        for x in range(source.size):
            target[x] = source[x]
    return out.shape[0]


@inline
def _dequantise_run(codes: Integers, dither: Image, row: Doubles, method: int, out: Array) -> None:
    scale, zero, blank = row[0], row[1], row[2]
    for x in range(codes.size):
        value = (codes[x] - np.float64(dither[x]) + 0.5 if method else np.float64(codes[x])) * scale + zero
        value = 0.0 if method == 2 and codes[x] == _EXACT_ZERO else value
        out[x] = np.nan if codes[x] == blank else value


@kernel
def dequantise(codes: Integers, rows: Doubles, dither: Image, layout: tuple[int, int, int, int], out: Array) -> None:
    """Turn codes into real values. `rows` holds each row's (scale, zero, blank code).

    `layout` is (x0, x1, the first row's place in the dither sequence, the dither method 0, 1 or 2).
    """
    x0, x1, first_seed, method = layout
    for y in range(out.shape[0]):
        seed, x = (first_seed + y) % DITHER_PERIOD, 0
        while x < x1:
            start = int(np.float64(dither[seed]) * 500)
            low, high = max(x, x0), min(x + DITHER_PERIOD - start, x1)
            if low < high:
                run = codes[y, low - x0 : high - x0]
                _dequantise_run(run, dither[start + low - x :], rows[y], method, out[y, low - x0 :])
            seed, x = (seed + 1) % DITHER_PERIOD, x + DITHER_PERIOD - start
