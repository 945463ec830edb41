"""Find straight tracks in a frame's binned residuals, and measure their length and width. Distances are in bins."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles, Image, Integers
from swarpclip.masking import lines
from swarpclip.masking.lines import Line
from swarpclip.masking.maps import Field, gaussian, middle, sample, scatter, smooth, turned

_SIGNIFICANT = {1: 6.3, -1: 7.0}  # Noise gives lines of up to 6 sigma, and a bright track leaves dark echoes.
_CLIP = 4.0  # No single bin counts for more sigma than this.
_BACKGROUND = gaussian(4.5)
_ACROSS = np.array([0.25, 0.5, 0.25], np.float32)
_SIDE = 24  # Of the profile, on each side.
_WIDEST = 6.0  # FWHM; wider ones are left to the search for diffuse artifacts.
_WINGS = 0.04  # Masks reach to where a track falls below this, in sigma of a pixel.
_MOST_TRACKS = 100
_MOST_FAILURES = 60
_MOST_CANDIDATES = 2000
_OVERSHADOWING = 15.0  # Lines that cross a feature this significant may have hidden a faint track, so search again.
_SEARCHES = 3

EchoTest = Callable[[Image, Integers, Integers], bool]  # `maps.is_echo`, for given maps.


@dataclass(frozen=True)
class Track:
    """`ends` are (column, row); `peak` is signed, in sigma of a pixel; the mask goes `reach` to each side."""

    ends: tuple[tuple[float, float], tuple[float, float]]
    fwhm: float
    reach: float
    peak: float
    nsigma: float

    @property
    def length(self) -> float:
        return math.dist(*self.ends)

    def points(self, spacing: float) -> Doubles:
        """Columns and rows along it."""
        return np.linspace(*self.ends, math.ceil(self.length / spacing) + 1).T


def _seen(image: Array, transposed: bool) -> Array:
    return image.T if transposed else image


def _strip(line: Line, side: float, width: int) -> tuple[Integers, Integers, Doubles]:
    """Rows, columns and signed distances of the bins within `side` of a line."""
    rows, reach = np.arange(line.first, line.end)[:, None], math.ceil(side * line.stretch + 0.5)
    centres = line.offset + line.slope * rows
    columns = np.rint(centres).astype(int) + np.arange(-reach, reach + 1)
    distances = (columns - centres) / line.stretch
    inside = (np.abs(distances) <= side) & (columns >= 0) & (columns < width)
    return np.broadcast_to(rows, inside.shape)[inside], columns[inside], distances[inside]


def _is_even(sums: Doubles) -> bool:
    """Whether a line's signal is spread along it, as against lying in a few blobs."""
    found, expected = sums
    parts = np.minimum(8 * np.cumsum(expected) / expected.sum(), 7).astype(int)
    return bool(np.sort(np.bincount(parts, found, 8))[3] > 0.5 * found.sum() / 8)


def _cross_section(residual: Image, weight: Image, line: Line) -> tuple[float, float, float] | None:
    """The peak and FWHM of a ridge, and how far its wings are seen; None if it is an edge or one of many alike."""
    rows, columns, distances = _strip(line, _SIDE, residual.shape[1])
    weights, values = weight[rows, columns], line.sign * residual[rows, columns]
    core = np.abs(distances) < line.reach / 2
    ceiling = max(3 * middle(values[core & (weights > 0)]), 0) + _CLIP
    cells, places = np.rint(distances + _SIDE).astype(int), np.arange(-_SIDE, _SIDE + 1)
    totals, values = np.bincount(cells, weights, places.size), np.clip(values, -ceiling, ceiling)
    profile, seen = np.bincount(cells, weights * values, places.size) / (totals + 1e-6), totals > 0.2 * totals[_SIDE]
    flanks = [seen & (side * places > line.reach + 1) & (side * places <= 2 * line.reach + 4) for side in (1, -1)]
    levels = [middle(profile[flank]) for flank in flanks if flank.any()]
    if not levels or not weights[core].any():
        return None
    base, top = sum(levels) / len(levels), float(np.average(values[core], weights=weights[core]))
    outer, white = seen[2:] & seen[:-2] & (np.abs(places[1:-1]) > line.reach + 2), 1 / math.sqrt(totals[_SIDE] + 1e-6)
    noise = max(scatter((profile[2:] - profile[:-2])[outer]) / math.sqrt(2), white)
    banding = math.sqrt(max(noise**2 - 2 * white**2, 0))
    if top - max(levels) < max(0.6 * (top - min(levels)), 3.5 * noise / math.sqrt(line.reach), 5 * banding):
        return None
    near = np.abs(distances) < 2 * line.reach + 1
    sigmas = np.geomspace(0.3, 3.0, 24)
    models = np.exp(-0.5 * (distances[near] / sigmas[:, None]) ** 2)
    found, expected = (models * weights[near] * (values[near] - base)).sum(1), (models**2 * weights[near]).sum(1) + 1e-6
    best = int((found / np.sqrt(expected)).argmax())
    faint = np.abs(profile - base) < np.maximum(3 * noise, 0.25)
    wings = max(int(np.append(faint[_SIDE::side][1:9], True).argmax()) for side in (1, -1))
    sigma = math.sqrt(max(sigmas[best] ** 2 - 1 / 12, 0.2**2))
    if len(levels) < 2 and sigma > 0.8:
        return None
    return float(found[best] / expected[best] * sigmas[best] / sigma), 2.355 * sigma, wings


class _TrackSearch:
    """`views` hold the weighted residual without what is broader than a track, and its weight: 0 where it was tried."""

    def __init__(self, field: Field, is_echo: EchoTest, *, grow: bool, calibrate: bool) -> None:
        self.field, self.is_echo, self.grow, self.weight = field, is_echo, grow, field.weight.copy()
        self.refresh()
        self.calibrate, self.noise = calibrate, 1.0

    def refresh(self) -> None:
        residual, weight = self.field.residual, self.field.weight
        self.views: dict[bool, tuple[Image, Image]] = {}
        signal = np.clip(residual, -3 * _CLIP, 3 * _CLIP)
        signal, cover = smooth(np.multiply(signal, weight, out=signal), _BACKGROUND), smooth(weight, _BACKGROUND)
        signal /= np.add(cover, 0.01, out=cover)
        del cover
        np.subtract(residual, signal, out=signal).clip(-_CLIP, _CLIP, out=signal)
        signal *= self.weight
        self.views = {False: (signal, self.weight), True: (turned(signal), turned(self.weight))}

    def candidates(self) -> list[tuple[float, bool, Line]]:
        if self.calibrate:
            smoothed = sample(smooth(self.views[False][0], _ACROSS), self.weight > 0.9) / np.square(_ACROSS).sum()
            self.noise = max(scatter(smoothed), 1)
        found = []
        for transposed, (signal, _) in self.views.items():
            found += [(score, transposed, line) for score, line in lines.candidates(signal, self.noise)]
        return sorted(found, key=lambda each: -each[0])[:_MOST_CANDIDATES]

    def _bins(self, line: Line, side: float, transposed: bool) -> tuple[Integers, Integers]:
        rows, columns, _ = _strip(line, side, self.views[transposed][0].shape[1])
        return (columns, rows) if transposed else (rows, columns)

    def _dismiss(self, bins: tuple[Integers, Integers]) -> None:
        for transposed, view in self.views.items():
            for image in view:
                _seen(image, transposed)[bins] = 0

    def _measured(self, line: Line, transposed: bool) -> Track | None:
        field, view = self.field, self.views[transposed]
        nsigma, length = lines.significance(*view, line) / self.noise, (line.end - line.first) * line.stretch
        if nsigma < _SIGNIFICANT[line.sign] or length < max(lines.SHORTEST, 8 * line.reach):
            return None
        section = _cross_section(_seen(field.residual, transposed), _seen(field.weight, transposed), line)
        if section is None or section[1] > min(_WIDEST, length / 12) or not _is_even(lines.row_sums(*view, line)):
            return None
        (peak, fwhm, wings), core = section, self._bins(line, max(line.reach / 2, 0.5), transposed)
        doubt = field.allowance[core] + field.doubt_at(*core) * (fwhm > 2)
        if np.average(doubt, weights=field.weight[core] + 1e-6) >= 0.5 * peak or self.is_echo(field.weight, *core):
            return None
        widths = math.sqrt(2 * math.log(max(peak * field.sigma / _WINGS, 8))) if self.grow else 2.0
        reach = max(widths * fwhm / 2.355 + 2 / nsigma, wings * self.grow, 0.5)
        line = lines.extended(*view, line)
        bins = self._bins(line, reach + 0.3, transposed)
        field.weight[bins] = self.weight[bins] = 0
        self.refresh()
        a, b = ((line.offset + line.slope * row, row) for row in (line.first - 0.5, line.end - 0.5))
        ends = ((a[1], a[0]), (b[1], b[0])) if transposed else (a, b)
        return Track(ends, fwhm, reach, line.sign * peak * field.sigma, line.sign * nsigma)

    def examine(self, line: Line, transposed: bool) -> Track | None:
        """Fit a candidate and take it out of the search; if it is a track, out of the field too."""
        line = lines.fit(*self.views[transposed], line)
        track = self._measured(line, transposed)
        if track is None:
            self._dismiss(self._bins(line, line.reach, transposed))
        return track


def find_tracks(field: Field, is_echo: EchoTest, *, grow: bool, calibrate: bool) -> list[Track]:
    """The tracks, whose bins lose their weight in `field`."""
    search, tracks, failures = _TrackSearch(field, is_echo, grow=grow, calibrate=calibrate), list[Track](), 0
    for _ in range(_SEARCHES):
        strongest = 0.0
        for score, transposed, line in search.candidates():
            if len(tracks) >= _MOST_TRACKS or failures >= _MOST_FAILURES:
                return tracks
            if (left := lines.significance(*search.views[transposed], line) / search.noise) >= 0.7 * score:
                track, strongest = search.examine(line, transposed), max(strongest, left)
                tracks, failures = ([*tracks, track], failures) if track else (tracks, failures + 1)
        if strongest < _OVERSHADOWING:
            break
    return tracks
