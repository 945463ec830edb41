"""Find ghosts and other faint patches by smoothing a frame's binned residuals, from fine scales to coarse."""

import math

import numpy as np

from swarpclip.arrays import Array, Image, Integers, Mask
from swarpclip.masking.canvas import label
from swarpclip.masking.maps import Field, Maps, gaussian, is_echo, middle, sample, scatter, smooth, widen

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
_STEP = 4
_CERTAIN = 0.5  # A patch this bright is masked however uneven the rest of the frame is.


def sky_doubt(maps: Maps) -> Image:
    """How far the frames' sky models may differ, in sigma of a pixel. Extended light and edges mislead them."""
    level = maps.level - np.float32(middle(sample(maps.level, maps.valid)))
    light = np.maximum(widen(level, 1, np.minimum), -2 * widen(level))[1::_STEP, 1::_STEP]
    valid = maps.valid[1::_STEP, 1::_STEP]
    nearby = smooth((light - 0.1).clip(0, 3) * valid, gaussian(3)) / (smooth(valid, gaussian(3)) + 1e-3)
    inland = smooth(widen(widen(valid), 1, np.minimum), gaussian(5))
    doubt = np.pad(_LIGHT_DOUBT * nearby + _EDGE_DOUBT * (2 - 2 * inland).clip(0, 1), (0, 1), "edge")
    return doubt.repeat(_STEP, 0).repeat(_STEP, 1)[: level.shape[0], : level.shape[1]].astype(np.float32)


def members(labels: Integers, chosen: Integers) -> list[tuple[Integers, Integers]]:
    """The rows and columns of the groups with these numbers."""
    places = np.flatnonzero(labels)
    places = places[np.argsort(labels.take(places), kind="stable")]
    numbers = labels.take(places)
    spans = zip(np.searchsorted(numbers, chosen), np.searchsorted(numbers, chosen, "right"), strict=True)
    return [np.divmod(places[start:end], labels.shape[1]) for start, end in spans]


def _search(field: Field, maps: Maps, found: Array, scale: float, *, grow: bool, calibrate: bool) -> None:
    taps, weight, seed = gaussian(scale), field.weight, _SCALES[scale]
    cover = smooth(weight, taps) + np.float32(1e-3)
    mean = smooth(weight * np.clip(field.residual, -_CLIP, _CLIP), taps) / cover
    error = np.square(taps).sum() / np.sqrt(cover)
    measured = max(scatter(sample(mean / error, weight > 0.5)), 1) if calibrate else 1
    ceiling = np.maximum(error * np.float32(min(measured, 1.5)), np.float32(_CERTAIN / field.sigma / seed))
    error = np.minimum(error * np.float32(measured), ceiling)
    allowed: Image | None = None
    for sign in (1, -1):
        level, faintest = sign * mean, np.float32(_FAINTEST[sign] / field.sigma)
        if not (level > np.maximum(_WING * error, faintest)).any():
            continue
        allowed = smooth(weight * field.allowance, taps) / cover if allowed is None else allowed
        beside = widen(found == sign, math.ceil(scale)) if grow else False
        seeds = level - allowed - field.sky_doubt > np.maximum(
            np.where(beside, np.float32(_WING), np.float32(seed)) * error, faintest
        )
        seeds &= weight > 0.5
        if not seeds.any():
            continue
        edge = _EDGE if grow else seed / 2
        labels, _ = label((level - allowed / 2 > np.maximum(edge * error, faintest / 2)) & (maps.depth > 0))
        for rows, columns in members(labels, np.flatnonzero(np.bincount(labels[seeds]))):
            if not is_echo(maps, weight, rows, columns):
                found[rows, columns] = sign
    weight[found != 0] = 0


def _filled(region: Mask, weight: Image) -> Mask:
    """A region without its pinholes, and continued over stars by a vote of the nearest bins that have weight."""
    votes = cover = np.zeros_like(weight)
    for scale, say in ((2.0, 1.0), (6.0, 0.1)):
        votes = votes + say * smooth(region * weight, gaussian(scale))
        cover = cover + say * smooth(weight, gaussian(scale))
    return widen(widen(region | ((weight < 0.5) & (votes > 0.4 * cover + 0.002)), 2), 2, np.minimum)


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
