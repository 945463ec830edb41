"""Whether the frames' noise is what the stack's errors take it for: independent, as stated, and of the stated gain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Box
from swarpclip.frames.frame import Frame
from swarpclip.frames.reader import FrameReader
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.sky_weights import holds_source_noise
from swarpclip.reporting import log, some
from swarpclip.stacking.errors import neighbour_correlation

_SAMPLE = 256  # Pixels a side.
_CORRELATED = 0.15  # Between neighbours. The faint sources of ordinary DECam exposures give up to 0.11.
_UNEVEN = 1.15  # The ratio of the noisiest tenth of a frame's meshes to the quietest.
_MISSTATED = 1.1  # The ratio of the measured noise to that of a map which is used as it is.
_FEWEST_ELECTRONS = 0.3  # In a sky's sigma. Less is a gain for other units, outside X-ray and ultraviolet images.


def _correlation(reader: FrameReader) -> float:
    height, width = reader.image.shape
    box = Box(width // 2, height // 2, width // 2, height // 2).grown(_SAMPLE // 2).overlap(Box(0, 0, width, height))
    values, weights, _ = replace(reader, interpolate=False).read(box)
    return neighbour_correlation(values[:, : box.width], weights[:, : box.width])


def _warn(figures: dict[str, float], message: str) -> None:
    if figures:
        log.warning("%s: %s", some(list(figures)), message.format(np.median(list(figures.values()))))


def check_noise(used: Sequence[tuple[Frame, Calibration]], engine: Engine, *, sources: bool) -> None:
    """`sources` says whether any product includes their noise."""
    noisy = [
        (frame, done, done.reader, done.measured)
        for frame, done in used
        if done.noisy and done.reader and done.measured
    ]
    correlations = engine.map(_correlation, [reader for _, _, reader, _ in noisy])
    correlated, uneven, misstated, faint = (dict[str, float]() for _ in range(4))
    gainless = []
    for (frame, done, reader, measured), correlation in zip(noisy, correlations, strict=True):
        low, high = np.percentile(measured.sigmas[measured.blank], (10, 90)).tolist()
        ratio, electrons = done.sigma / done.weight_sigma, frame.gain * done.sigma
        if correlation > _CORRELATED:
            correlated[frame.name] = correlation
        if reader.weight_type == "NONE" and high > _UNEVEN * low > 0:
            uneven[frame.name] = high / low - 1
        if reader.weight and not 1 / _MISSTATED < ratio < _MISSTATED:
            misstated[frame.name] = ratio
        if sources and not holds_source_noise(frame, done):
            faint |= {frame.name: electrons} if 0 < electrons < _FEWEST_ELECTRONS else {}
            gainless += [] if frame.gain or done.map_gain else [frame.name]
    _warn(
        correlated,
        "neighbouring pixels of the sky are correlated by {:.2f}, from crowding or an earlier resampling, so the "
        "stack's errors are too small for apertures; check them on blank places",
    )
    _warn(
        uneven, "the noise varies by {:.0%} over the frame, and the errors do not; use WEIGHT_TYPE BACKGROUND or a map"
    )
    _warn(
        misstated,
        "the noise is {:.2f} times what the map says, and the errors follow the map; RESCALE_WEIGHTS Y scales a map of "
        "weights or variances",
    )
    _warn(
        faint,
        "by its gain the sky noise is {:.2g} electrons; if that gain is for other units the errors are wrong, so set "
        "GAIN_KEYWORD and GAIN_DEFAULT",
    )
    if gainless:
        log.info("%s: without a gain the errors leave out the sources' own noise", some(gainless))
