"""All that is known about one frame when the detectors start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Integers, Mask
from swarpclip.masking.canvas import Outliers
from swarpclip.masking.maps import Maps
from swarpclip.masking.pixels.comparison import Witness
from swarpclip.masking.pixels.defects import Defects
from swarpclip.masking.pixels.picture import Picture
from swarpclip.masking.warp import Warp


@dataclass(frozen=True)
class OwnPixels:
    """A frame itself, with the FWHM of its stars, or 0. Trailed stars are as thin as the `narrowest` of any witness."""

    picture: Picture
    fwhm: float
    defects: Defects
    alike: Sequence[Witness]
    fainter: Sequence[Witness]
    narrowest: float


@dataclass(frozen=True)
class Evidence:
    """`ampfrac` and `listed` are the table's clipping allowance and listing threshold."""

    outliers: Outliers
    maps: Maps
    warp: Warp
    ampfrac: float
    listed: float
    own: OwnPixels | None


def bins_with(bins: Integers, maps: Maps) -> Mask:
    found = np.zeros(maps.valid.shape, bool)
    found.reshape(-1)[bins] = True
    return found
