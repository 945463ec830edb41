"""What matchframes found."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class MatchedFrame:
    """One image, called `name`: its `path`, with [hdu] if the file has others.

    Lengths are in its own pixels, and a figure that was not measured is None.

    `reason` says why it is left out, if it is not `used`. `stars` are those that it shares with other frames or the
    catalogue, and `residual` is the rms distance of the brighter ones from those. `shift` and `rotation` (degrees) lead
    from where its WCS put it, or without one from the first frame, to where it is. `degree` is that of its correction.
    `flux_error` is the relative error of `flux_scale`, and `sky` is in its own counts.
    """

    name: str
    path: str
    hdu: int
    head: str
    used: bool
    reason: str | None = None
    stars: int = 0
    shift: tuple[float, float] | None = None
    rotation: float | None = None
    mirrored: bool = False
    degree: int | None = None
    residual: float | None = None
    fwhm: float | None = None
    flux_scale: float | None = None
    flux_error: float | None = None
    sky: float | None = None


@dataclass(frozen=True)
class MatchResult:
    """`frames` are in the order given. Unless `on_sky`, they are matched in the pixel coordinates of one of them.

    `used` names what to stack, as --list does: files, or FILE[n] where only some of a file's images are used.
    `zero_point` is the magnitude of one count in the stack, if a catalogue gave magnitudes.
    """

    frames: tuple[MatchedFrame, ...]
    used: tuple[str, ...]
    on_sky: bool
    zero_point: float | None
    warnings: tuple[str, ...]

    @property
    def heads(self) -> tuple[str, ...]:
        """The text headers that were written."""
        return tuple(dict.fromkeys(frame.head for frame in self.frames))

    def summary(self) -> dict[str, Any]:
        """The object that --json prints."""
        return dataclasses.asdict(self)


def figure(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
