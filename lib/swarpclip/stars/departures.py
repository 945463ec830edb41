"""How each frame departs from those that overlap it, by their bright stars.

Two frames are linked by the stars that they share, at whatever offset. A frame's departure is its distance from the
median of itself and its partners. One without a link is judged by the stars that it should have shown.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Box, Doubles, Integers, Mask
from swarpclip.stacking.sky import middle
from swarpclip.stars.peaks import Peaks

LEAST_SHARE = 0.3  # Of the stars that two frames could share, for them to agree.
_MOST_PARTNERS = 11
_LEAST_OVERLAP = 0.1  # Of the smaller frame.
_FEWEST = 3  # Stars that make a measurement.
_CHANCE = 1e-3  # Accepted for a link between unrelated frames.
_VOTERS = 40  # The brightest sources, which vote on an offset.
_PLAIN = 5  # Times a frame's faintest source: a star so bright cannot be lost to the seeing.
_FEWEST_CONFIRMED, _FEWEST_STARLIKE = 4, 8  # Missing sources that count against a frame.
_FEWEST_FOR_SCATTER = 8


class Departure(NamedTuple):
    """Lengths are in pixels of the grid. What is within the noise of its measurement counts as no departure."""

    fwhm: float = 0.0  # Of the partners' stars; 0 if there are none to compare with.
    offset: float = 0.0
    scatter: float = 0.0  # Of single stars about that offset, as from a wrong angle, scale or distortion.
    flux_ratio: float = 1.0
    fwhm_ratio: float = 1.0
    found: float = 1.0  # The share of the partners' plain stars that it shows, if it has no link.
    sky: float = 0.0  # The difference of the skies that stay in the frames, in sigmas.


@dataclass(frozen=True)
class Sighting:
    """A frame's peaks in the pixels and on the flux scale of the stack. `covers` says where it has data."""

    peaks: Peaks
    footprint: Box
    covers: Callable[[Doubles], Mask]


class _Link(NamedTuple):
    """The indices of the common stars, and the first frame less the second in x, y, two log fluxes and log FWHM."""

    stars: Integers
    differences: Doubles
    errors: Doubles
    scatter: float
    firm: bool

    def reversed(self) -> "_Link":
        return self._replace(stars=self.stars[::-1], differences=-self.differences)


Pairs = Sequence[tuple[int, int]]
Linker = Callable[[Sequence[Sighting], Pairs], Iterable[_Link | None]]


def partners(boxes: Sequence[Box], least_overlap: float = _LEAST_OVERLAP) -> Iterator[list[int]]:
    """For each box, a few of those that overlap it. Boxes in one place get the same ones, spread through the list."""
    order = np.argsort(np.arange(len(boxes)) * (math.sqrt(5) - 1) / 2 % 1)
    edges = np.array(boxes).reshape(-1, 4)[order]
    areas = (edges[:, 2:] - edges[:, :2]).prod(axis=1)
    for index, box in enumerate(boxes):
        found: list[int] = []
        for start in range(0, len(boxes), 1024):
            part = slice(start, start + 1024)
            common = (np.minimum(edges[part, 2:], box[2:]) - np.maximum(edges[part, :2], box[:2])).clip(0).prod(axis=1)
            found += order[part][common > least_overlap * np.minimum(areas[part], box.area)].tolist()
            if len(found) >= _MOST_PARTNERS:
                break
        yield [other for other in found[:_MOST_PARTNERS] if other != index]


def _matches(a: Array, b: Array, radius: float) -> Integers:
    """The indices in both lists of the places that are each other's nearest, and within the radius."""
    distance = np.abs(a[:, None] - b)
    own, nearest = np.arange(len(a)), distance.argmin(axis=1)
    kept = (distance[own, nearest] < radius) & (distance.argmin(axis=0)[nearest] == own)
    return np.array([own[kept], nearest[kept]])


def _grown(a: Array, b: Array, stars: Integers, radius: float) -> Integers:
    """Follow the shift, turn and scale that the matches show, while that finds more."""
    while np.abs(a[stars[0]] - b[stars[1]]).mean() > radius / 4:
        own, other = a[stars[0]], b[stars[1]]
        centred = other - other.mean()
        factor = np.vdot(centred, own) / np.vdot(centred, centred)
        more = _matches(a, own.mean() + factor * (b - other.mean()), radius)
        if more.size <= stars.size:
            break
        stars = more
    return stars


def _commonest_offset(a: Array, b: Array, radius: float) -> complex:
    offsets = (a[:_VOTERS, None] - b[:_VOTERS]).ravel()
    best = offsets[:0]
    for corner in (0, 0.5, 0.5j, 0.5 + 0.5j):
        cells = offsets / (2 * radius) + corner
        _, cell, votes = np.unique(np.floor(cells.real) * 2**26 + np.floor(cells.imag), False, True, True)
        best = offsets[cell == votes.argmax()] if votes.max() > len(best) else best
    return complex(middle(best.real), middle(best.imag))


def _count_in(places: Array, box: Box) -> int:
    x, y = places.real, places.imag
    return int(np.count_nonzero((x >= box.x0) & (x < box.x1) & (y >= box.y0) & (y < box.y1)))


def _is_no_accident(count: int, expected: float, trials: float) -> bool:
    """By a bound on the tail of the Poisson distribution."""
    tail = count * math.log(max(expected, 1e-9)) - math.lgamma(count + 1)
    return count >= _FEWEST and tail + math.log(trials) < math.log(_CHANCE)


def _medians(values: Doubles) -> Doubles:
    """The median of each row and its standard error; NaN where there are too few values."""
    if values.shape[1] < _FEWEST:
        return np.full((2, len(values)), np.nan)
    centres = middle(values)
    return np.array([centres, 1.86 * middle(np.abs(values - centres[:, None])) / math.sqrt(values.shape[1])])


def _compare(a: Peaks, b: Peaks, stars: Integers, *, firm: bool) -> _Link:
    own, other = stars
    offsets, ratios = a.places[own] - b.places[other], np.column_stack([a.fluxes, a.fwhm])[own]
    ratios = np.log(ratios / np.column_stack([b.fluxes, b.fwhm])[other])
    sound = np.isfinite(ratios[:, 0])
    differences, errors = np.hstack([_medians(np.array([offsets.real, offsets.imag])), _medians(ratios[sound].T)])
    bright = np.abs(offsets[sound] - complex(*differences[:2]))[: max(sound.sum() // 2, _FEWEST_FOR_SCATTER)]
    scatter = float(middle(bright)) if len(bright) >= _FEWEST_FOR_SCATTER else 0.0
    return _Link(stars, differences, errors, scatter, firm)


def _link(first: Sighting, second: Sighting) -> _Link | None:
    a, b, common = first.peaks, second.peaks, first.footprint.overlap(second.footprint)
    counts = _count_in(a.places, common), _count_in(b.places, common)
    if min(counts) < _FEWEST:
        return None
    radius = max(float(middle(a.fwhm)), float(middle(b.fwhm)), 1.5)
    cells = max(common.area / (math.pi * radius**2), 1)

    def matched(offset: complex, trials: float) -> Integers:
        stars = _matches(a.places - offset, b.places, radius)
        significant = _is_no_accident(stars.shape[1], math.prod(counts) / cells, trials)
        return _grown(a.places, b.places, stars, radius) if significant else stars[:, :0]

    stars, possible = matched(0, 1), min(counts)
    if 2 * stars.shape[1] <= possible:
        possible = min(int(second.covers(a.places).sum()), int(first.covers(b.places).sum()))
    if 2 * stars.shape[1] <= possible >= _FEWEST:
        shifted = matched(_commonest_offset(a.places, b.places, radius), 4 * cells)
        stars = shifted if shifted.size > 1.5 * stars.size else stars
    return _compare(a, b, stars, firm=stars.shape[1] >= LEAST_SHARE * possible) if stars.size else None


def link_pairs(sightings: Sequence[Sighting], pairs: Pairs) -> list[_Link | None]:
    return [_link(sightings[index], sightings[other]) for index, other in pairs]


def _links(sightings: Sequence[Sighting], chosen: Sequence[Sequence[int]], linker: Linker) -> list[dict[int, _Link]]:
    pairs = list(
        dict.fromkeys((min(index, other), max(index, other)) for index, own in enumerate(chosen) for other in own)
    )
    links: list[dict[int, _Link]] = [{} for _ in sightings]
    for (index, other), link in zip(pairs, linker(sightings, pairs), strict=True):
        if link:
            links[index][other], links[other][index] = link, link.reversed()
    return links


def _found(frame: Sighting, witness: Sighting, confirmed: Mask, link: _Link | None) -> float | None:
    """The share that a frame shows of the witness's plain stars; None if there are too few to tell."""
    stars = witness.peaks
    if len(stars.places) < _FEWEST_CONFIRMED:
        return None
    plain = (stars.heights > _PLAIN * frame.peaks.faintest) & frame.covers(stars.places)
    shown = np.zeros(len(plain), bool)
    shown[link.stars[1] if link else []] = True
    for real, fewest in ((confirmed, _FEWEST_CONFIRMED), (stars.starlike, _FEWEST_STARLIKE)):
        if np.count_nonzero(plain & real) >= fewest:
            return float(shown[plain & real].mean())
    return None


def _column_medians(rows: Sequence[Doubles]) -> Doubles:
    """0 for a column without numbers."""
    ordered = np.sort(rows, axis=0)
    counts, columns = np.isfinite(ordered).sum(axis=0), np.arange(ordered.shape[1])
    return np.nan_to_num(ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2


def _departure(differences: Doubles, links: Sequence[_Link], fwhm: float) -> Departure:
    errors = _column_medians([link.errors for link in links])
    dx, dy, core, aperture, width = np.where(np.abs(differences) > 3 * errors, differences, 0).tolist()
    # Another profile changes the flux in the core, and crowding that in the aperture; a flux scale changes both.
    flux = min(core, aperture, key=abs) if core * aperture > 0 else 0.0
    scatter = min((link.scatter for link in links if link.scatter), default=0.0)
    return Departure(fwhm, math.hypot(dx, dy), scatter, math.exp(flux), math.exp(width))


def departures(sightings: Sequence[Sighting], linker: Linker = link_pairs) -> list[Departure]:
    """`linker` gives what `link_pairs` does, which is most of the work."""
    chosen = list(partners([sighting.footprint for sighting in sightings]))
    links = _links(sightings, chosen, linker)
    confirmed = [np.zeros(len(sighting.peaks.places), bool) for sighting in sightings]
    for stars, own in zip(confirmed, links, strict=True):
        for link in own.values():
            stars[link.stars[0]] = True
    peaks = [sighting.peaks for sighting in sightings]
    widths = [
        middle(own.fwhm[seen] if seen.any() else own.fwhm) if seen.size else 0
        for own, seen in zip(peaks, confirmed, strict=True)
    ]
    firm = [any(link.firm for link in own.values()) for own in links]
    used = [{other: own[other] for other in others if other in own} for own, others in zip(links, chosen, strict=True)]
    first = [_column_medians([np.zeros(5), *(link.differences for link in own.values())]) for own in used]
    found, any_firm = [], any(firm)
    for index, own in enumerate(used):
        witnesses = [] if firm[index] else [other for other in chosen[index] if firm[other] or not any_firm]
        shares = {
            other: _found(sightings[index], sightings[other], confirmed[other], own.get(other)) for other in witnesses
        }
        known = {other: share for other, share in shares.items() if share is not None}
        if known and max(known.values()) < LEAST_SHARE:
            found.append(Departure(float(widths[next(iter(known))]), found=max(known.values())))
        elif own:
            # A frame with few partners is measured against theirs too; two frames alone have only each other.
            alone = len(own) == 1 and len(links[next(iter(own))]) == 1
            differences = _column_medians(
                [link.differences + first[other] * (not alone) for other, link in own.items()]
            )
            fwhm = float(middle(np.array([widths[other] for other in own])))
            found.append(_departure(differences, list(own.values()), fwhm))
        else:
            found.append(Departure())
    return found
