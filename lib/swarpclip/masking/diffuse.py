"""Find ghosts and other faint patches by smoothing a frame's binned residuals, from fine scales to coarse."""

import math

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.masking.canvas import groups, label
from swarpclip.masking.maps import DOUBT_STEP, Field, Maps, gaussian, is_echo, middle, sample, scatter, smooth, widen

# Sigma in bins, with the significance that starts a region; the coarsest scale gives noise the fewest chances.
_SCALES = {1.4: 6.0, 2.5: 6.0, 4.5: 5.3}
_WING = 4.0  # Significance that starts one beside an artifact found before,
_EDGE = 1.9  # and down to which a region extends.
_CLIP = 4.0
# In sigma of a pixel. The sky model sinks around every large artifact, so only a deep hollow is one itself.
_FAINTEST = {1: 0.06, -1: 0.35}
_LIGHT_DOUBT = 0.6  # The share of the extended light around by which a sky model may err,
_EDGE_DOUBT = 0.15  # and its error at the edge of a frame.
_OVERRUN = 0.25  # The share of a frame beyond which its masks spoil its sky model.
_SKY_MESH = 32  # Bins, at the default BACK_SIZE.
_ROWS = 128  # Of bins that are worked on together, which bounds the memory.
_CERTAIN = 0.5  # A patch this bright is masked however uneven the rest of the frame is.


def sky_doubt(maps: Maps) -> Image:
    """How far the frames' sky models may differ, in sigma of a pixel, in squares of DOUBT_STEP bins.

    Extended light and edges mislead them.
    """
    level, centres = maps.scene("LEVEL"), np.s_[1::DOUBT_STEP, 1::DOUBT_STEP]
    sky = np.float32(middle(sample(level, maps.valid)))
    light = np.maximum(widen(level, least=True)[centres] - sky, -2 * (widen(level)[centres] - sky))
    valid = maps.valid[centres]
    nearby = smooth((light - 0.1).clip(0, 3) * valid, gaussian(3)) / (smooth(valid, gaussian(3)) + 1e-3)
    inland = smooth(widen(widen(valid), least=True), gaussian(5))
    return np.pad(_LIGHT_DOUBT * nearby + _EDGE_DOUBT * (2 - 2 * inland).clip(0, 1), (0, 1), "edge")


def _regions(region: Mask, seeds: Integers) -> list[tuple[Integers, Integers]]:
    """The rows and columns of each connected part of a region that holds one of these flat indices."""
    places = np.flatnonzero(region)
    numbers = groups(places, region.shape[1])
    chosen = np.unique(numbers[np.searchsorted(places, seeds[region.take(seeds)])])
    order = np.argsort(numbers, kind="stable")
    spans = zip(*(np.searchsorted(numbers[order], chosen, side) for side in ("left", "right")), strict=True)
    return [np.divmod(places[order[start:end]], region.shape[1]) for start, end in spans]


class _Smoothed:
    """The residuals on one scale. Their weighted mean is `total` / `cover`."""

    def __init__(self, field: Field, scale: float, *, calibrate: bool) -> None:
        self.field, self.taps, self.seed = field, gaussian(scale), _SCALES[scale]
        clipped = np.clip(field.residual, -_CLIP, _CLIP)
        self.total = smooth(np.multiply(clipped, field.weight, out=clipped), self.taps)
        self.cover, self._white = smooth(field.weight, self.taps), np.square(self.taps).sum()
        self.cover += np.float32(1e-3)
        self.usable = field.weight > 0.5
        total, cover = sample(self.total, self.usable), sample(self.cover, self.usable)
        self._measured = max(scatter(total / cover / (self._white / np.sqrt(cover))), 1) if calibrate else 1

    def error(self, cover: Image) -> Image:
        error = self._white / np.sqrt(cover)
        certain = np.float32(_CERTAIN / self.field.sigma / self.seed)
        ceiling = np.maximum(error * np.float32(min(self._measured, 1.5)), certain)
        return np.minimum(error * np.float32(self._measured), ceiling)

    def standing_out(self, nsigma: float) -> Integers:
        """Flat indices of usable bins, among them all whose mean is beyond `nsigma` errors."""
        least = np.float32(0.99 * nsigma * self._white * min(self._measured, 1.5)) ** 2
        ratio = np.square(self.total)
        return np.flatnonzero((np.divide(ratio, self.cover, out=ratio) > least) & self.usable)


def _search(field: Field, maps: Maps, found: Array, scale: float, *, grow: bool, calibrate: bool) -> None:
    smoothed, wings = _Smoothed(field, scale, calibrate=calibrate), grow and found.any()
    total, cover, seed = smoothed.total, smoothed.cover, smoothed.seed
    places = smoothed.standing_out(_WING if wings else seed)
    mean, error = total.take(places) / cover.take(places), smoothed.error(cover.take(places))
    doubt = field.doubt_at(*np.divmod(places, found.shape[1]))
    allowed: Image | None = None
    for sign in (1, -1) if places.size else ():
        beside = widen(found == sign, math.ceil(scale)).take(places) if wings else False
        faintest = np.float32(_FAINTEST[sign] / field.sigma)
        needed = np.maximum(np.where(beside, np.float32(_WING), np.float32(seed)) * error, faintest)
        if not (sign * mean - doubt > needed).any():
            continue
        allowed = smooth(field.weight * field.allowance, smoothed.taps) / cover if allowed is None else allowed
        if not (seeds := places[sign * mean - allowed.take(places) - doubt > needed]).size:
            continue
        region, edge = maps.depth > 0, _EDGE if grow else seed / 2
        for part in (np.s_[top : top + _ROWS] for top in range(0, len(region), _ROWS)):
            level = sign * (total[part] / cover[part]) - allowed[part] / 2
            region[part] &= level > np.maximum(edge * smoothed.error(cover[part]), faintest / 2)
        for rows, columns in _regions(region, seeds):
            if not is_echo(maps, field.weight, rows, columns):
                found[rows, columns] = sign
    field.weight[found != 0] = 0


def _filled(region: Mask, weight: Image) -> Mask:
    """A region without its pinholes, and continued over stars by a vote of the nearest bins that have weight."""
    votes = cover = np.zeros_like(weight)
    for scale, say in ((2.0, 1.0), (6.0, 0.1)):
        votes = votes + say * smooth(region * weight, gaussian(scale))
        cover = cover + say * smooth(weight, gaussian(scale))
    return widen(widen(region | ((weight < 0.5) & (votes > 0.4 * cover + 0.002)), 2), 2, least=True)


def _stranded(masked: Mask, valid: Mask) -> Mask:
    """The gaps among large masks. The final stack could not measure their sky, and would take it from far away."""
    taps = gaussian(_SKY_MESH / 2)
    hemmed = smooth(masked & valid, taps) > 0.35 * smooth(valid, taps) + 1e-3
    islands, _ = label(valid & ~masked & ~hemmed)
    sizes = np.bincount(islands.ravel())
    sizes[0] = 0
    return hemmed | widen((islands > 0) & (sizes < min(3 * _SKY_MESH**2, sizes.max())).take(islands), 2)


def find_diffuse(field: Field, maps: Maps, known: Array, *, grow: bool, calibrate: bool) -> Array:
    """The sign of the artifact in each bin, or 0. `known` is the same for the artifacts whose wings may show."""
    weight, found = np.square(field.weight), known.copy()
    for scale in _SCALES:
        _search(field, maps, found, scale, grow=grow, calibrate=calibrate)
    found[known != 0] = 0
    for sign in (1, -1):
        if (region := found == sign).any():
            found[_filled(region, weight) & (found == 0)] = sign
    if grow and np.count_nonzero(found) > _OVERRUN * np.count_nonzero(maps.valid):
        found[_stranded(found != 0, maps.valid) & (found == 0)] = 1
    return found
