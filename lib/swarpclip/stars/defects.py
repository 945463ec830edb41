"""Sources that belong to the detector: clumps of hot pixels, latent images and the like.

They match between any two frames, at no shift at all. So do the stars of frames that were not dithered. The two are
told apart by what is left: where the other sources match at some other shift, those that stood still are no stars.
"""

from collections.abc import Sequence

import numpy as np

from swarpclip.arrays import Array, Mask
from swarpclip.stars.neighbours import as_rows, count_within, nearest
from swarpclip.stars.patterns import FEWEST_PAIRS, Pattern, match_blind, match_shifted

_STILL = 0.5  # Pixels.
_MOST_TRIES = 6  # Pairs of frames.
_MOST_COUNTED = 20  # Frames.


def _near(points: Array, others: Array, radius: float) -> Mask:
    return nearest(as_rows(points), as_rows(others), 1, radius)[1][:, 0] >= 0


def _moved(first: Pattern, second: Pattern) -> bool:
    """Whether the sources that did not stand still match each other elsewhere."""
    rest = [
        Pattern(a.points[~_near(a.points, b.points, _STILL)], a.tolerance)
        for a, b in ((first, second), (second, first))
    ]
    pairs = match_shifted(rest[0], rest[1], np.inf) or match_blind(rest[0], rest[1])
    if pairs is None:
        return False
    # Faint stars scatter beyond _STILL, and so do those far from the centre of a slight rotation.
    steps = rest[1].points[pairs.second] - rest[0].points[pairs.first]
    return max(abs(steps.mean()), np.median(np.abs(steps)) / 3) > max(2 * _STILL, first.tolerance / 2)


def _recurring(patterns: Sequence[Pattern]) -> Array:
    """The places at which most frames have a source."""
    everything = np.concatenate([pattern.points for pattern in patterns[:: 1 + len(patterns) // _MOST_COUNTED]])
    counts = count_within(as_rows(everything), as_rows(everything), _STILL)
    return everything[counts > max(counts.max() / 2, 2)]


def fixed_sources(patterns: Sequence[Pattern]) -> list[Mask]:
    """For the frames of one detector, in pixel coordinates: which sources are the detector's."""
    usable = [pattern for pattern in patterns if len(pattern.points) >= FEWEST_PAIRS]
    count, found = len(usable), [np.empty(0, complex)]
    starts = np.unique(np.linspace(0, max(count - 2, 0), _MOST_TRIES // 2).astype(int)).tolist()
    tries = {(min(k, other), max(k, other)) for k in starts for other in (k + 1, (k + count // 2) % max(count, 1))}
    for first, second in ((usable[a], usable[b]) for a, b in sorted(tries) if a < b < count):
        still = first.points[_near(first.points, second.points, _STILL)]
        if (~_near(still, np.concatenate(found), _STILL)).sum() >= FEWEST_PAIRS and _moved(first, second):
            found.append(still)
    defects = np.concatenate(found)
    if len(defects):  # Stars hide some in any two frames.
        common = _recurring(usable)
        defects = np.append(defects, common if _near(common, defects, _STILL).sum() >= len(common) / 2 else [])
    return [_near(pattern.points, defects, 2 * _STILL) for pattern in patterns]
