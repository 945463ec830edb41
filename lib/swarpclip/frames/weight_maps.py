"""What the values of weight, variance and RMS maps mean."""

import math

import numpy as np

from swarpclip.arrays import Array, Box
from swarpclip.formats.fits.hdus import Plane
from swarpclip.formats.fits.pixels import read

BAD_VARIANCE = 1e30  # Pipelines mark bad pixels in variance and RMS maps with this.
WEIGHT_POWERS = {"MAP_WEIGHT": 1, "MAP_VARIANCE": -1, "MAP_RMS": -2}  # Of a map's value in the weight.


def typical_value(plane: Plane, kind: str) -> float:
    """The size of a map's usable values, from the first rows that have any; 0 if none has."""
    (height, width), low = plane.shape, kind != "MAP_WEIGHT"
    probes = [Box(0, y, width, y + 1) for y in range(height // 8, height, max(height // 4, 1))]
    for boxes in (probes, *([strip] for strip in Box.of_shape(plane.shape).tiles(width, 64))):
        values = np.concatenate([read(plane, box, np.float64).ravel() for box in boxes])
        values = np.sort(values[(values > 0) & (values < np.inf)])
        if values.size and not (low and boxes is probes and values[values.size // 10] >= BAD_VARIANCE):
            return float(values[0 if low and boxes is not probes else values.size // (10 if low else 2)])
    return 0.0


def bad_threshold(kind: str, typical: float, given: float | None) -> float:
    """Weights up to this, or variances and RMS from this up, mark bad pixels."""
    if given is not None:
        return given
    return 0.0 if kind == "MAP_WEIGHT" else BAD_VARIANCE if typical < 0.99 * BAD_VARIANCE else math.inf


def read_weights(plane: Plane, box: Box, kind: str, threshold: float) -> Array:
    """Inverse variances from any kind of map, as float64; 0 for bad pixels."""
    values = read(plane, box, np.float64)
    with np.errstate(all="ignore"):
        good = values > max(threshold, 0) if kind == "MAP_WEIGHT" else (values > 0) & (values < threshold)
        weights = values ** WEIGHT_POWERS[kind]
    return np.where(good & np.isfinite(weights), weights, 0)
