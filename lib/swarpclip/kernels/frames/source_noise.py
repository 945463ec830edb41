"""Take the sources' own noise out of a weight map."""

from swarpclip.arrays import Image
from swarpclip.jit.kernel import kernel
from swarpclip.jit.lanes import LANES, load, maximum, sqrt, store, where

_WEIGHT, _VARIANCE = 1, 2  # As in `kernels.frames.weights`; any other kind is RMS.
_LEEWAY = 2.0  # Times the variance that sky and source explain. Noise and flat fields stay within it.
_FLAT_ERROR = 0.05  # Of a source's value: more than any pipeline adds for its flat field.


@kernel
def restate(
    source: Image, sky: Image, stated: Image, kind: int, threshold: float, lowest: float, rise: float, per_sigma: float
) -> None:
    """Replace each value of the map `stated` by that of the variance `sky`, unless it marks a bad or a noisy pixel."""
    for index in range(0, stated.size, LANES):
        given, signal = load(stated, index), maximum(load(source, index), 0)
        variance = maximum(load(sky, index), lowest)
        flat = signal * (_FLAT_ERROR * per_sigma)
        explained = variance * ((signal * rise + 1) * _LEEWAY + flat * flat)
        if kind == _WEIGHT:
            smooth, plain = 1 / variance, (given > threshold) & (given * explained >= 1)
            plain = plain & (smooth > threshold)
        else:
            smooth = variance if kind == _VARIANCE else sqrt(variance)
            plain = (given <= (explained if kind == _VARIANCE else sqrt(explained))) & (given > 0)
            plain = plain & (given < threshold) & (smooth < threshold)
        store(stated, index, where(plain, smooth, given))
