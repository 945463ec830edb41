"""Box filters and their statistics, for independent Gaussian noise.

Only the standard library is used, so that the tools start quickly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from swarpclip.errors import SwarpClipError
from swarpclip.reporting import counted

DEFAULT_RATE = 1e-4
MAX_BOX = 10_000
MAX_FILTERS = 32


@dataclass(frozen=True)
class BoxFilter:
    """Masks each square of `box` pixels a side that holds at least `count` outliers of one sign beyond `nsigma`."""

    box: int
    nsigma: float
    count: int

    def __str__(self) -> str:
        return f"{self.box}x{self.box} box, {self.count} beyond {self.nsigma:g} sigma"


PAPER_FILTERS = (BoxFilter(3, 4.5, 1), BoxFilter(10, 2.5, 7), BoxFilter(50, 2.5, 35))


def outlier_probability(nsigma: float, level: float = 0.0) -> float:
    """The chance that a pixel raised by `level` sigma lies more than `nsigma` above the sky."""
    return 0.5 * math.erfc((nsigma - level) / math.sqrt(2))


def binomial_tail(trials: int, count: int, chance: float) -> float:
    """The chance of at least `count` successes."""
    if count > trials or (chance <= 0 and count > 0):
        return 0.0
    if count <= 0 or chance >= 1:
        return 1.0
    if count < trials * chance:
        # Terms must fall from the first one on, or it could underflow: count the failures instead.
        return 1.0 - _falling_sum(trials, trials - count + 1, math.log1p(-chance), math.log(chance))
    return _falling_sum(trials, count, math.log(chance), math.log1p(-chance))


def _falling_sum(trials: int, first: int, log_yes: float, log_no: float) -> float:
    ways = math.lgamma(trials + 1) - math.lgamma(first + 1) - math.lgamma(trials - first + 1)
    total = term = math.exp(ways + first * log_yes + (trials - first) * log_no)
    for successes in range(first, trials):
        term *= (trials - successes) / (successes + 1) * math.exp(log_yes - log_no)
        total += term
        if term <= total * 1e-17:
            break
    return min(total, 1.0)


def trigger_probability(rule: BoxFilter, level: float) -> float:
    """The chance that one box, covered by an artifact of `level` sigma, holds enough positive outliers."""
    return binomial_tail(rule.box**2, rule.count, outlier_probability(rule.nsigma, level))


def false_positive_rate(rule: BoxFilter) -> float:
    """The chance that noise alone triggers one box, for one sign."""
    return trigger_probability(rule, 0.0)


def smallest_count(box: int, nsigma: float, rate: float = DEFAULT_RATE) -> int | None:
    """The lowest count whose false-positive rate is at most `rate`; None if even a full box is likelier than that."""
    low, high = 0, box**2
    if false_positive_rate(BoxFilter(box, nsigma, high)) > rate:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        if false_positive_rate(BoxFilter(box, nsigma, middle)) > rate:
            low = middle
        else:
            high = middle
    return high


def detectable_level(rule: BoxFilter, completeness: float = 0.95) -> float:
    """The surface brightness, in sigma, at which a uniform artifact triggers this share of the boxes it covers."""
    low, high = rule.nsigma - 10, rule.nsigma + 10
    for _ in range(36):
        middle = (low + high) / 2
        if trigger_probability(rule, middle) < completeness:
            low = middle
        else:
            high = middle
    return max(high, 0.0)


def _whole(value: float, what: str, most: int) -> int:
    if not (1 <= value <= most and value == int(value)):
        raise SwarpClipError(f"{what} must be a whole number from 1 to {most:,}, not {value}")
    return int(value)


def _one_filter(
    box: int, nsigma: float | None, count: int | None, rate: float | None, known: Sequence[BoxFilter]
) -> BoxFilter:
    box = _whole(box, "a box side", MAX_BOX)
    same_box = [rule for rule in known if rule.box == box]
    if nsigma is None:
        nsigma = same_box[0].nsigma if same_box else 4.5 if box <= 3 else 2.5
    if not 0 < nsigma < 1e30:
        raise SwarpClipError(f"an outlier threshold must be a positive number, not {nsigma}")
    if count is None and rate is None:
        count = next((rule.count for rule in same_box if rule.nsigma == nsigma), None)
    if count is None:
        count = smallest_count(box, nsigma, rate or DEFAULT_RATE)
    if count is None:
        raise SwarpClipError(
            f"no count keeps a {box}x{box} box at {nsigma:g} sigma below the false-positive rate "
            f"{rate or DEFAULT_RATE:g}; raise the threshold or the box size"
        )
    return BoxFilter(box, float(nsigma), _whole(count, f"the count of a {box}x{box} box", box**2))


def choose_filters(
    boxes: Sequence[int] | None = None,
    nsigma: Sequence[float] | None = None,
    counts: Sequence[int] | None = None,
    rate: float | None = None,
    *,
    defaults: Sequence[BoxFilter] = PAPER_FILTERS,
) -> tuple[BoxFilter, ...]:
    """Complete a user's choice into filters, from the smallest box to the largest.

    What is left out comes from `defaults`, then from the paper. Other boxes take 2.5 sigma (4.5 up to 3x3). The count
    for any other box or threshold follows from the false-positive `rate`, and so does every count if `rate` is given.
    """
    if rate is not None and not 0 < rate < 1:
        raise SwarpClipError(f"the false-positive rate must lie between 0 and 1, not {rate}")
    if rate is not None and counts is not None:
        raise SwarpClipError("give the counts or a false-positive rate to derive them from, not both")
    if boxes is None:
        boxes = [rule.box for rule in defaults]
        nsigma = [rule.nsigma for rule in defaults] if nsigma is None else nsigma
    if not 1 <= len(boxes) <= MAX_FILTERS:
        raise SwarpClipError(f"give 1 to {MAX_FILTERS} boxes, not {len(boxes)}")
    for values, noun in ((nsigma, "threshold"), (counts, "count")):
        if values is not None and len(values) != len(boxes):
            sides = ",".join(map(str, boxes))
            raise SwarpClipError(f"{counted(len(values), noun)} for the boxes {sides}; give one for each box")
    known = (*defaults, *PAPER_FILTERS)
    chosen = [
        _one_filter(box, None if nsigma is None else nsigma[i], None if counts is None else counts[i], rate, known)
        for i, box in enumerate(boxes)
    ]
    return tuple(sorted(chosen, key=lambda rule: rule.box))
