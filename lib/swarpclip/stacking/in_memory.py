"""Clip a stack of aligned arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from swarpclip import workspace
from swarpclip.arrays import Array, Doubles, Image, Mask
from swarpclip.errors import SwarpClipError
from swarpclip.jit.lanes import whole_lanes
from swarpclip.stacking.combine import ClipRule, clipped_mean, unit_near

_VALUES_AT_ONCE = 1 << 21


@dataclass(frozen=True, kw_only=True)
class ClipResult:
    """`image`, `weight` and `median` have the shape of one frame, and the others that of the stack."""

    image: Doubles  # The weighted mean of the values kept; 0 where there are none.
    weight: Doubles  # Its inverse variance, from the sky noise alone; 0 where there are none.
    median: Doubles
    significance: Image  # The paper's n, signed; 0 for missing values.
    rejected: Mask
    unit: Any = None  # Of `image` and `median`: the astropy unit of the images, if they have one.


def _units(given: Any) -> list[Any]:
    """The astropy unit of an array, or of each item in nested lists; None where there is none."""
    if isinstance(given, list | tuple):
        return [unit for item in given for unit in _units(item)]
    return [getattr(given, "unit", None)]


def _bare(name: str, given: Any, unit: Any) -> Any:
    """Quantities, CCDData and the like as masked arrays in this unit, or in their own if there is none to match."""
    if isinstance(given, list | tuple):
        return np.ma.stack([np.ma.asarray(_bare(name, item, unit)) for item in given])
    own, mask = getattr(given, "unit", None), getattr(given, "mask", None)
    values = np.ma.array(np.asarray(getattr(given, "unmasked", given)), mask=False if mask is None else mask)
    if own is None or unit is None or own == unit:
        return values
    if not own.is_equivalent(unit) or not math.isclose(own.to(unit, 2.0), 2 * own.to(unit, 1.0)):
        raise SwarpClipError(f"{name} is in {own}, which is no multiple of {str(unit) or 'a plain number'}")
    return values * own.to(unit)


def _numbers(name: str, given: ArrayLike, unit: Any = None) -> Array:
    try:
        special = hasattr(given, "unmasked") or any(own is not None for own in _units(given))
        array: Array = np.ma.asarray(_bare(name, given, unit) if special else given)
        if array.dtype.kind == "c" or (array.dtype.kind == "O" and any(item is None for item in array.flat)):
            raise TypeError
        return np.ma.filled(array if array.dtype.kind == "f" else array.astype(float), np.nan)
    except (TypeError, ValueError):
        raise SwarpClipError(f"{name} must be numbers, real and in arrays of one shape") from None


def _unit_of_images(images: ArrayLike, sigma: ArrayLike) -> Any:
    units = _units(images)
    if any((unit is None) != (units[0] is None) for unit in units):
        raise SwarpClipError("some of the images have a unit and some have none")
    unit = units[0] if units else None
    if unit is None and (stated := [own for own in _units(sigma) if own is not None and str(own)]):
        raise SwarpClipError(f"sigma is in {stated[0]}, but the images have no unit")
    return unit


def _unit_of_gain(gain: ArrayLike, unit: Any) -> Any:
    stated = [own for own in _units(gain) if own is not None]
    if unit is None or not stated:
        return None
    from astropy import units

    counted = (count / unit for count in (units.electron, units.photon, units.count, units.one))
    return next((one for one in counted if stated[0].is_equivalent(one)), units.electron / unit)


def _per_value(name: str, given: ArrayLike, shape: tuple[int, ...], unit: Any) -> Array:
    array = _numbers(name, given, unit)
    try:
        return np.broadcast_to(array.reshape(-1, *[1] * (len(shape) - 1)) if array.ndim == 1 else array, shape)
    except ValueError:
        raise SwarpClipError(f"{name} has shape {array.shape}, which does not fit images of shape {shape}") from None


def _clip_part(values: Array, sigma: Array, gains: Array, rule: ClipRule) -> tuple[Doubles, Image]:
    """For (frames, pixels) arrays: the mean, weight and median, and each value's significance."""
    good = np.isfinite(values) & (sigma > 0) & (sigma < np.inf)
    unit = unit_near(float(np.median(sigma[good]))) if good.any() else 1.0
    layers = np.zeros((2, len(values), 1, whole_lanes(values.shape[1])), np.float32)
    with np.errstate(all="ignore"):
        layers[0, :, 0, : values.shape[1]] = np.where(good, values.astype(float) / unit, 0)
        layers[1, :, 0, : values.shape[1]] = np.where(good, (unit / sigma.astype(float)) ** 2, 0)
        inverse_gains = np.where(gains > 0, 1 / (gains * unit), 0).astype(np.float32)
    if not np.isfinite(layers).all():
        raise SwarpClipError("images and sigma span too many orders of magnitude")
    found = clipped_mean(layers[0], layers[1], inverse_gains, rule)
    significance = np.zeros(layers[0].shape, np.float32)
    significance.flat[found.places] = found.significances
    maps = np.array([found.image, found.weight, found.median], float)[:, 0] * [[unit], [unit**-2], [unit]]
    return maps[:, : values.shape[1]], significance[:, 0, : values.shape[1]]


def clip(
    images: ArrayLike, sigma: ArrayLike, *, gain: ArrayLike = 0.0, nsigma: float = 4.0, ampfrac: float = 0.3
) -> ClipResult:
    """The clipped weighted mean of aligned, sky-subtracted frames on one flux scale, stacked along the first axis.

    `sigma` is the sky noise: one number, one per frame, or an array that broadcasts to `images`. `gain` is one number
    or one per frame, in electrons per count; 0 means no source noise. A value is missing where it is NaN, infinite or
    masked, or where its sigma is not positive and finite. Astropy quantities are converted to the unit of the
    first image, and plain numbers beside them are taken to be in it.
    """
    unit = _unit_of_images(images, sigma)
    stack = _numbers("images", images, unit)
    if stack.ndim < 2 or not stack.size:
        raise SwarpClipError(f"images must be a stack of frames along the first axis, not of shape {stack.shape}")
    noise = _per_value("sigma", sigma, stack.shape, unit)
    gains = _per_value("gain", gain, stack.shape[:1], _unit_of_gain(gain, unit))
    if (limits := _numbers("nsigma and ampfrac", [nsigma, ampfrac])).shape != (2,):
        raise SwarpClipError("nsigma and ampfrac must be single numbers")
    nsigma, ampfrac = limits.tolist()
    if not (nsigma >= 0 and 0 <= ampfrac < math.inf and (gains >= 0).all()):
        raise SwarpClipError("nsigma, ampfrac and gain must not be negative")
    maps, significance = np.empty((3, *stack.shape[1:])), np.empty(stack.shape, np.float32)
    rows = max(_VALUES_AT_ONCE * stack.shape[1] // stack.size, 1)
    for start in range(0, stack.shape[1], rows):
        part = np.s_[:, start : start + rows]
        flat = (array[part].reshape(len(stack), -1) for array in (stack, noise))
        found, n = _clip_part(next(flat), next(flat), gains, ClipRule(nsigma, ampfrac, 0.0))
        maps[part], significance[part] = found.reshape(maps[part].shape), n.reshape(stack[part].shape)
    workspace.release()
    rejected = np.abs(significance) > np.float32(nsigma)
    return ClipResult(
        image=maps[0], weight=maps[1], median=maps[2], significance=significance, rejected=rejected, unit=unit
    )
