"""Straight ridges in a map: candidates from the Radon transform, and a fit of each.

A line here runs down the rows: column = offset + slope x row, with |slope| up to about 1. Others need the transpose.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from swarpclip.arrays import Doubles, Image
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.kernels.masking import maps as kernels
from swarpclip.kernels.masking import radon
from swarpclip.workspace import work_array

SHORTEST = radon.SHORTEST  # Bins.
_LONGEST = 512  # Of the lines that are summed; the fit extends them.
_CANDIDATE = 4.9
_REACHES = (1.1, 1.6, 2.3, 3.3, 4.7)  # Half-widths of the matched filter.
_DOUBT = 2.0  # Log-likelihood within which a line is taken to go on,
_DOUBT_AT_EDGE = 5.0  # and to go on to the edge of the map.


@dataclass(frozen=True)
class Line:
    """It covers the rows first <= row < end; `sign` is that of its residuals."""

    offset: float
    slope: float
    first: int
    end: int
    sign: int
    reach: float = _REACHES[1]

    @property
    def stretch(self) -> float:
        """Its length per row."""
        return math.hypot(1, self.slope)


def _block_lines(block: Image, mirror: int, noise: float, longest: int) -> Iterator[tuple[float, Line]]:
    rows, width = block.shape
    stages = work_array("radon", (2, longest, whole_lanes(longest + width + longest // 2 + 2 * LANES)))
    best = np.zeros((2 * longest // SHORTEST, 3, width // radon.CELL + 1), np.float32)
    line = np.zeros(width + 2 * LANES, np.float32)
    radon.search(block, mirror, 1 / (math.sqrt(6) * noise), _CANDIDATE, line, stages, best)
    found = np.argwhere(best[:, radon.SCORE]).tolist()
    for part, cell in sorted(found, key=lambda each: -each[0].bit_length()):
        (score, start, shift), length = best[part, :, cell].tolist(), longest >> (part.bit_length() - 1)
        slope, first = shift / (length - 1), part * length - longest
        yield abs(score), Line(start - slope * first, slope, first, min(first + length, rows), 1 - 2 * (score < 0))


def candidates(image: Image, noise: float = 1.0) -> Iterator[tuple[float, Line]]:
    """Lines whose sums stand out in a map with this noise, with their significance."""
    height, width = image.shape
    longest = min(1 << max(round(math.log2(height)), 4), _LONGEST)
    for top in range(0, height, longest):
        for mirror in (1, -1):
            for score, line in _block_lines(image[top : top + longest], mirror, noise, longest):
                offset, slope = (line.offset if mirror == 1 else width - 1 - line.offset), mirror * line.slope
                yield score, Line(offset - slope * top, slope, line.first + top, line.end + top, line.sign)


def row_sums(signal: Image, weight: Image, line: Line) -> Doubles:
    """The matched filter's signal and weight in each of the line's rows; `signal` is weight x residual."""
    out = np.empty((2, line.end - line.first))
    kernels.along(signal, weight, line.offset, line.slope, line.reach * line.stretch, line.first, out)
    out[0] *= line.sign
    return out


def significance(signal: Image, weight: Image, line: Line) -> float:
    found, expected = row_sums(signal, weight, line).sum(axis=1)
    return float(found / math.sqrt(expected + 1e-6))


def _aligned(signal: Image, weight: Image, line: Line) -> Line:
    """Shift, turn and widen a line until it fits best."""
    middle, half = (line.first + line.end - 1) / 2, (line.end - line.first) / 2
    best = significance(signal, weight, line)
    for step in (1.0, 0.5, 0.25, 0.1):
        for shift, turn in ((step, 0.0), (0.0, 1.5 * step / half)):
            for direction in (1, -1):
                for _ in range(3):
                    offset = line.offset + direction * (shift - turn * middle)
                    trial = replace(line, offset=offset, slope=line.slope + direction * turn)
                    if (score := significance(signal, weight, trial)) <= best:
                        break
                    line, best = trial, score
    return max((replace(line, reach=reach) for reach in _REACHES), key=lambda each: significance(signal, weight, each))


def _likelihoods(signal: Image, weight: Image, line: Line) -> Doubles:
    """The log-likelihood of a ridge as bright as this one, summed from the map's first row up to each row."""
    found, expected = row_sums(signal, weight, replace(line, first=0, end=len(signal)))
    level = max(found[line.first : line.end].sum() / (expected[line.first : line.end].sum() + 1e-6), 0)
    return np.concatenate([[0], np.cumsum(level * (found - level / 2 * expected))])


def fit(signal: Image, weight: Image, line: Line) -> Line:
    """The most likely course and ends of a ridge near this line."""
    for _ in range(5):
        line = _aligned(signal, weight, line)
        sums = _likelihoods(signal, weight, line)
        part = sums[line.first : line.end + 1]
        last = int((part - np.minimum.accumulate(part)).argmax())
        anchor = line.first + min((int(part[: last + 1].argmin()) + last) // 2, part.size - 2)
        ends = anchor - int(sums[anchor::-1].argmin()), anchor + 1 + int(sums[anchor + 1 :].argmax())
        settled = abs(ends[0] - line.first) + abs(ends[1] - line.end) <= 2
        line = replace(line, first=ends[0], end=ends[1])
        if settled or line.end - line.first < SHORTEST // 2:
            break
    return line


def extended(signal: Image, weight: Image, line: Line) -> Line:
    """The line, continued as far as the data do not speak against it, but by no more than its own length."""
    sums = _likelihoods(signal, weight, line)
    before, after = sums[: line.first + 1] - sums[line.first], sums[line.end] - sums[line.end :]
    first = 0 if before[0] < _DOUBT_AT_EDGE else int(np.flatnonzero(before < _DOUBT)[0])
    more = after.size - 1 if after[-1] < _DOUBT_AT_EDGE else int(np.flatnonzero(after < _DOUBT)[-1])
    most = line.end - line.first
    return replace(line, first=max(first, line.first - most), end=line.end + min(more, most))
