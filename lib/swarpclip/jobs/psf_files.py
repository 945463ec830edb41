"""The public readers of PSFs: PSFEx's models, and the exact PSF of a stack."""

import functools
import math
import operator
import os
from collections.abc import Callable

import numpy as np

from swarpclip.arrays import Box, Doubles
from swarpclip.errors import SwarpClipError
from swarpclip.formats import psfex
from swarpclip.formats.suite.stack_psf import StackPsfFile
from swarpclip.formats.text import Name
from swarpclip.psf.model import PsfModel, render
from swarpclip.stacking.weight_cells import with_pattern

_LARGEST_STAMP = 4097


class Psf:
    """A PSF that varies over an image, from `read_psfex` or `read_stack_psf`."""

    def __init__(self, whole_stamp: Callable[[float, float], Doubles]) -> None:
        self._whole_stamp = whole_stamp

    def at(self, x: float, y: float, size: int | None = None) -> Doubles:
        """The image's pixels, as [y, x], for a star of unit flux at this position; the first pixel is (1, 1).

        The middle of the stamp is the pixel nearest to the star, with halves rounded up, so whole numbers give a
        centred PSF. The pixel response is included. An odd `size` cuts or pads the stamp, and does not rescale it.
        """
        if not (abs(x) < 1e9 and abs(y) < 1e9):
            raise SwarpClipError(f"({x}, {y}) is no position on an image")
        if size is not None and not (0 < operator.index(size) <= _LARGEST_STAMP and size % 2):
            raise SwarpClipError(f"the size of a stamp must be odd, from 1 to {_LARGEST_STAMP}, not {size}")
        stamp = self._whole_stamp(float(x), float(y))
        margin = 0 if size is None else (size - len(stamp)) // 2
        return np.pad(stamp, margin) if margin >= 0 else stamp[-margin:margin, -margin:margin].copy()


def _model_stamp(name: str, model: PsfModel, x: float, y: float) -> Doubles:
    radius = math.ceil(model.sampling * (max(model.planes.shape[1:]) // 2))
    steps = np.arange(-radius, radius + 1.0)
    stamp = render(model.at(x, y), model.sampling, steps + math.floor(x + 0.5) - x, steps + math.floor(y + 0.5) - y)
    if not stamp.sum() > 0:
        raise SwarpClipError(f"{name}: the model has no positive flux at ({x:g}, {y:g})")
    return stamp / stamp.sum()


def read_psfex(name: Name) -> Psf:
    """The model in a PSFEx file. In a file of several chips, `NAME[n]` chooses one, counted from 1."""
    path = os.fspath(name)
    models = psfex.read_models(path)
    if len(models) > 1:
        raise SwarpClipError(f"{path}: it has {len(models)} chips; choose one with {path}[n]")
    if models[0] is None:
        raise SwarpClipError(f"{path}: PSFEx found no stars for this model")
    return Psf(functools.partial(_model_stamp, path, psfex.in_pixels(models[0], path)))


def _exact_stamp(file: StackPsfFile, x: float, y: float) -> Doubles:
    column, row, radius = math.floor(x - 0.5), math.floor(y - 0.5), file.radius
    box = Box(column, row, column + 1, row + 1).grown(radius)
    weights = file.weights(box)
    if not any(weight[radius, radius] for weight in weights.values()):
        raise SwarpClipError(f"{file.path}: the stack has no data at ({x:g}, {y:g})")
    (stamp, total), offset = np.zeros((2, *box.shape)), (x - 1 - column, y - 1 - row)
    for frame, weight in weights.items():
        if weight.any():
            own, pattern = file.frame(frame).stamp(column, row, radius, offset)
            share = with_pattern(weight, pattern, box)
            stamp += share * own
            total += share
    return np.divide(stamp, total, out=stamp, where=total > 0)


def read_stack_psf(name: Name) -> Psf:
    """The exact PSF of a stack, from the file that PSFOUT_NAME named.

    Each pixel of a stamp has the frames and weights that it has in the stack, so an edge or a mask that crosses a star
    shows in the stamp, whose sum may then differ from 1. Pixels without data are 0.
    """
    return Psf(functools.partial(_exact_stamp, StackPsfFile(os.path.abspath(name))))
