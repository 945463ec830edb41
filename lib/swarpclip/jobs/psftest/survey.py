"""What the PSF test knows about its inputs, whether they are models or frames."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from swarpclip.errors import SwarpClipError
from swarpclip.psf.scenes import View
from swarpclip.reporting import counted

DEFAULT_FLUX = 1e4
# Field positions, as shares of the range that a model's stars span. At the very edge a fit is mostly noise.
POSITIONS = tuple((u, v) for v in (0.0, -0.45, 0.45) for u in (0.0, -0.45, 0.45))

Numbers = float | Sequence[float] | None


@dataclass(frozen=True)
class Survey:
    """`sites` are places in the field, each with the PSFs of the frames that cover it; views refer to `paths`.

    `noise` is the typical sky noise in the views' flux unit, and `flux` the brightest unsaturated star in units of it.
    `files` are all that were read. In a `crowded` field one box filter can hold several of the brightest stars.
    `skipped` names the chips that cannot be tested, and `unplaced` are the files whose stars could not be compared
    with the others' in position and flux.
    """

    paths: tuple[str, ...]
    sites: tuple[tuple[View, ...], ...]
    noise: float
    flux: float = DEFAULT_FLUX
    files: tuple[str, ...] = ()
    crowded: bool = False
    skipped: tuple[str, ...] = ()
    unplaced: tuple[str, ...] = ()


def per_file(values: Numbers, files: int, what: str, *, zero: bool = False) -> list[float] | None:
    """One positive number for each file, from one for all or one for each."""
    if values is None:
        return None
    numbers = [float(value) for value in values] if hasattr(values, "__iter__") else [float(values)]
    if len(numbers) not in (1, files):
        given = f"{counted(len(numbers), 'value')} of the {what} for {counted(files, 'file')}"
        raise SwarpClipError(f"{given}; give one for all or one for each")
    for number in numbers:
        if not (math.isfinite(number) and (1e-30 < number < 1e30 or (zero and number == 0))):
            raise SwarpClipError(f"the {what} must be a positive number, not {number:g}")
    return numbers * (files // len(numbers))


def relative_pixels(scales: Sequence[float], names: Sequence[str]) -> list[float]:
    """Pixel sizes in units of the stack's, which is their median. Rounding lets like frames share their matrices."""
    median = statistics.median(scales)
    for scale, name in zip(scales, names, strict=True):
        if not 1 / 30 < scale / median < 30:
            raise SwarpClipError(f"{name}: its pixel scale is {scale / median:.3g} times the others'; check the units")
    return [round(scale / median, 4) for scale in scales]
