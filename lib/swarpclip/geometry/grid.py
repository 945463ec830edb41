"""SWarp's rules for the automatic output grid. Pairs are (longitude, latitude), or (x, y) off the sky."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.errors import SwarpClipError
from swarpclip.geometry.astrometry import Astrometry, centre_of, sample_points
from swarpclip.geometry.systems import System, angles

_MARGIN = 1.05


@dataclass(frozen=True)
class Grid:
    astrometry: Astrometry
    shape: tuple[int, int]


@dataclass(frozen=True)
class AxisRule:
    """How to lay out one axis. Where a centre, scale or size is given it is used; `common` keeps the overlap only."""

    common: bool = False
    centre: float | None = None
    scale: float | str = "MEDIAN"
    size: int = 0


@dataclass(frozen=True)
class AxisLayout:
    centre: float
    scale: float
    size: int
    reference: float  # The pixel, counted from 1, that lies at the centre.


@dataclass(frozen=True)
class Coverage:
    """For each frame: the (least, greatest) coordinate on both axes, and the pixel scale."""

    ranges: Doubles
    scales: Doubles
    on_sky: bool

    @property
    def polar(self) -> bool:
        """Whether the frames lie around a pole, where ranges of longitude say nothing about size."""
        longitudes, latitudes = self.ranges[:, 0], np.abs(self.ranges[:, 1])
        return self.on_sky and float(np.ptp(longitudes)) > 90 and float(latitudes.min()) > 45


def _wrapped(degrees: Doubles, around: float) -> Doubles:
    return degrees - 360 * np.round((degrees - around) / 360)


def coverage(frames: Sequence[Grid], system: System | None) -> Coverage:
    ranges, scales = np.empty((len(frames), 2, 2)), np.empty(len(frames))
    for index, frame in enumerate(frames):
        x, y = centre_of(frame.shape)
        lon, lat = frame.astrometry.to_world(*sample_points(frame.shape), system)
        if system:
            lon = _wrapped(lon, float(frame.astrometry.to_world(np.array([x]), np.array([y]), system)[0][0]))
        ranges[index] = (np.nanmin(lon), np.nanmax(lon)), (np.nanmin(lat), np.nanmax(lat))
        scales[index] = frame.astrometry.pixel_scale(x, y)
    if system:
        # Cut the circle of longitudes at the widest gap between frames.
        middles = ranges[:, 0].mean(axis=1)
        order = np.sort(middles % 360)
        gaps = np.diff(order, append=order[0] + 360)
        opposite = order[gaps.argmax()] + gaps.max() / 2 - 180
        ranges[:, 0] += (_wrapped(middles, opposite % 360) - middles)[:, None].round()
    return Coverage(ranges, scales, system is not None)


def mean_position(frames: Sequence[Grid], system: System | None) -> tuple[float, float]:
    """The centre of frames around a pole."""
    vectors = sum(np.nansum(f.astrometry.to_sky(*sample_points(f.shape), system), axis=(1, 2)) for f in frames)
    lon, lat = angles(np.asarray(vectors))
    return float(lon), float(lat)


def busiest_interval(ranges: Doubles) -> tuple[float, float]:
    """The lower and the upper limit that each fall inside the most other ranges; the overlap, if all share one."""
    low, high = np.sort(ranges[:, 0]), np.sort(ranges[:, 1])

    def busiest(limits: Doubles) -> float:
        return float(limits[(np.searchsorted(low, limits, "right") - np.searchsorted(high, limits, "left")).argmax()])

    start, end = busiest(ranges[:, 0]), busiest(ranges[:, 1])
    return (start, end) if start < end else (start, float(high[np.searchsorted(high, start, "right")]))


def _scale(rule: AxisRule, scales: Doubles, fitted: float) -> float:
    if not isinstance(rule.scale, str):
        return rule.scale
    if rule.scale == "MEDIAN":
        ordered = np.sort(scales.astype(np.float32))
        return float((ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2)
    return {"MIN": float(scales.min()), "MAX": float(scales.max()), "FIT": fitted}[rule.scale]


def lay_out(covered: Coverage, rules: Sequence[AxisRule]) -> list[AxisLayout]:
    """Both axes of the grid, before any check that it holds the frames."""
    intervals = [
        busiest_interval(ranges) if rule.common else (float(ranges.min()), float(ranges.max()))
        for rule, ranges in zip(rules, covered.ranges.swapaxes(0, 1), strict=True)
    ]
    centres = [sum(span) / 2 if r.centre is None else r.centre for r, span in zip(rules, intervals, strict=True)]
    if covered.on_sky:
        centres[0] = float(_wrapped(np.array(centres[0]), sum(intervals[0]) / 2))
    widths = [high - low for low, high in intervals]
    squeeze = [math.cos(math.radians(centres[1])) if covered.on_sky else 1.0, 1.0]
    fitted = max((widths[a] * squeeze[a] / rules[a].size for a in (0, 1) if rules[a].size), default=0.0)
    layouts: list[AxisLayout] = []
    for axis in (1, 0):
        rule, (low, high), scale = rules[axis], intervals[axis], _scale(rules[axis], covered.scales, fitted)
        if not scale * 1e15 > widths[axis] + abs(centres[axis] - low):
            raise SwarpClipError("the pixel scale of the output is too small; check PIXEL_SCALE")
        size = int(_MARGIN * widths[axis] / scale - (0 if covered.on_sky else 1e-9)) + 1
        reference = int((centres[axis] - low) / scale) + 1
        if axis == 0 and covered.on_sky:
            other = layouts[0]
            cosine = abs(math.cos(math.radians(other.centre + other.scale * ((other.size + 1) / 2 - other.reference))))
            size = int((size - 1) * cosine) + 1
            reference = int(cosine * (int((high - centres[0]) / scale) + 1) + 0.4999)
            centres[0] %= 360
        size = rule.size or size
        centred = rule.size or rule.centre is None
        layouts.insert(0, AxisLayout(centres[axis], scale, size, (size + 1) / 2 if centred else float(reference)))
    return layouts
