"""Step 2, for each frame: its sky, noise, weight scale and place on the grid. The result is small."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from swarpclip.arrays import Box
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits.damage import pixel_damage
from swarpclip.frames import noise
from swarpclip.frames.frame import Frame
from swarpclip.frames.metadata import lenient_number
from swarpclip.frames.reader import FrameReader
from swarpclip.geometry.astrometry import centre_of
from swarpclip.geometry.grid import Grid
from swarpclip.geometry.lattice import Exact, footprint, pixel_map, shift_map
from swarpclip.jit.lanes import LANES
from swarpclip.jobs.stack.plan.aligned import corner_on
from swarpclip.jobs.stack.plan.planning import StackMethod
from swarpclip.limits import MAX_OVERSAMPLING
from swarpclip.stacking.combine import CHI, OF_WEIGHTS
from swarpclip.stacking.drizzle import Drops, with_neighbours
from swarpclip.stacking.resample import Filter, Resampling
from swarpclip.stacking.sky import constant_surface, middle, surface_through
from swarpclip.stars.departures import Departure

_UNWEIGHTED = ("SUM", "AVERAGE", "MIN", "MAX", *OF_WEIGHTS)
_NO_ERROR = 1e-6  # Pixels. A smaller error of position could not show in float32 values.
_COSTLY = 1 / 3  # Of a frame. If four frames each lose this much, 1% of the stack is empty.


@dataclass(frozen=True)
class Placement:
    """`area_ratio` is an output pixel's area in frame pixels; `area_factor` is what the values are multiplied by."""

    footprint: Box
    resampling: Resampling | None  # None if the frame misses the grid.
    area_ratio: float = 1.0
    area_factor: float = 1.0


@dataclass(frozen=True)
class Calibration:
    """`reader` gives sky-subtracted counts and their inverse variances; it is None for a frame that is not used."""

    placement: Placement
    reader: FrameReader | None = None
    sky: float = 0.0
    sigma: float = 1.0
    map_factor: float = 1.0  # By which the map's sigma was multiplied.
    weight_sigma: float = 1.0  # The noise that a typical weight stands for.
    map_gain: float = 0.0  # Electrons per count, by the source noise that was taken out of its map.
    noisy: bool = False
    blank: bool = False  # All its pixels are equal, and its weight rests on a noise that it does not have.
    measured: noise.Noise | None = None  # What the pass over its pixels found, if there was one.
    departure: Departure = field(default_factory=Departure)  # From the other frames, once they are compared.
    remarks: list[str] = field(default_factory=list)
    damage: list[tuple[str, str]] = field(default_factory=list)  # Each with the name of the image, map or mask.


@dataclass(frozen=True)
class Request:
    frame: Frame
    grid: Grid
    grid_name: str
    method: StackMethod


def _oversampling(request: Request, scale: float) -> tuple[int, int]:
    a, b, c, d = request.grid.astrometry.matrix
    wanted = zip(request.method.oversampling, (math.hypot(a, c), math.hypot(b, d)), strict=True)
    across, down = (given or max(int(size / scale + 0.5), 1) for given, size in wanted)
    if max(across, down) > MAX_OVERSAMPLING:
        raise SwarpClipError(f"an output pixel spans {max(across, down):,} of its own; check PIXEL_SCALE")
    return across, down


def place(request: Request) -> Placement:
    frame, grid, method = request.frame, request.grid, request.method
    if not method.resample:
        x, y = corner_on(frame, grid, request.grid_name)
        box = Box(x, y, x + frame.shape[1], y + frame.shape[0]).overlap(Box.of_shape(grid.shape))
        return Placement(box, Resampling(shift_map(box, -x, -y), frame.shape, Filter((1, 1))) if box.area else None)
    with blaming(frame.name):
        box = footprint(frame.astrometry, frame.shape, grid.astrometry, grid.shape)
        if not box.area:
            return Placement(box, None)
        exact, centre = Exact(grid.astrometry, frame.astrometry), centre_of(frame.shape)
        scale = frame.astrometry.pixel_scale(*centre)
        # Around the centre rather than on it, where some projections have a cusp.
        near = np.array(centre)[:, None] + [[7, -7, 3, -3], [3, -3, -7, 7]]
        ratio = float(middle(exact.area(*frame.astrometry.to_pixels_of(grid.astrometry, *near))))
        if not 0 < ratio < math.inf:
            ratio = (grid.astrometry.pixel_scale(*grid.astrometry.origin) / scale) ** 2
        variable = frame.area_correction == "VARIABLE" and not method.flags
        across, down = _oversampling(request, scale)
        samples, drops = box.aligned(LANES), Drops(method.pixfrac, ratio) if method.pixfrac else None
        if drops:
            (across, down), samples = (1, 1), with_neighbours(samples)
        exact = replace(exact, divisions=(across, down))
        tolerance = frame.options.projection_error or _NO_ERROR
        mapping = pixel_map(exact, samples.divided(across, down), frame.shape, tolerance, areas=variable)
    central_area = ratio / (across * down) if variable else None
    resampling = Resampling(
        mapping, frame.shape, Filter(method.taps, method.kaiser), (across, down), central_area, drops
    )
    factor = 1.0 if frame.area_correction == "NONE" or method.flags else ratio * frame.centre_share
    return Placement(box, resampling, ratio, factor)


def _has_unit_weight(reader: FrameReader, method: StackMethod) -> bool:
    """Without resampling or a map, SWarp gives each frame a weight of 1, whatever its noise. Under its name that is
    kept, except where the result would be plainly wrong.
    """
    return method.as_swarp and not (method.resample or reader.weight) and method.combine not in ("CLIPPED", *CHI)


def _equally_weighted(done: Calibration, reader: FrameReader, frame: Frame) -> Calibration:
    scale = abs(frame.flux_scale)
    done.remarks.append("as in SWarp, RESAMPLE N without a weight map gives a weight of 1, not the inverse variance")
    return replace(done, reader=replace(reader, weight_scale=scale**2), weight_sigma=1 / scale)


def _first_stage(frame: Frame, placement: Placement, reader: FrameReader, method: StackMethod) -> Calibration:
    """A resampled frame has had its sky taken and its weights scaled, and says what they were."""
    sigma = abs(lenient_number(frame.cards, "BACKSIG") or 1.0)
    done = Calibration(placement, sky=lenient_number(frame.cards, "BACKMEAN") or 0.0, sigma=sigma, weight_sigma=sigma)
    if _has_unit_weight(reader, method):
        return _equally_weighted(done, reader, frame)
    unit = noise.map_weight_unit(reader) if reader.weight else sigma**-2
    typical = (unit * reader.typical_weight) ** -0.5
    return replace(done, reader=replace(reader, weight_scale=unit), weight_sigma=typical)


def _with_map(done: Calibration, reader: FrameReader, measured: noise.Noise, request: Request) -> Calibration:
    options, method, stated = request.frame.options, request.method, noise.map_weight_unit(reader)
    rescale = options.rescale_weights and reader.weight_type != "MAP_RMS" and method.resample
    error = measured.map_error and measured.map_error * math.sqrt(stated)
    if rescale and not error:
        done.remarks.append("there is no noise to scale its weight map to; using the map as it is")
    elif not rescale and error and method.combine == "CLIPPED" and not 0.5 < error < 2:
        done.remarks.append(f"its noise is {error:.2g} times what its weight map says, and clipping trusts the map")
    factor = error if rescale and error else 1.0
    return replace(
        done,
        reader=replace(reader, weight_scale=stated / factor**2),
        map_factor=factor,
        weight_sigma=done.sigma * factor / error if error else (stated * reader.typical_weight) ** -0.5,
        blank=measured.constant and rescale,
    )


def _weighted(done: Calibration, reader: FrameReader, measured: noise.Noise, request: Request) -> Calibration:
    if reader.weight:
        return _with_map(done, reader, measured, request)
    if request.frame.options.weight_type == "BACKGROUND":
        relative = np.where(measured.sigmas > 0, measured.sigmas / done.sigma, 1.0)
        minus_rms = surface_through(-relative, measured.mesh)
        reader = replace(reader, weight_type="BACKGROUND", minus_rms=minus_rms, threshold=math.inf)
    elif _has_unit_weight(reader, request.method):
        return _equally_weighted(done, reader, request.frame)
    reader = replace(reader, weight_scale=done.sigma**-2)
    return replace(done, reader=reader, weight_sigma=done.sigma, blank=measured.constant)


def _cost_of_flags(frame: Frame, method: StackMethod) -> list[str]:
    """An interpolated value needs every pixel under the kernel, so scattered flags take far more than themselves."""
    if frame.flags is None or frame.options.interpolate or max(method.taps) <= 2:
        return []
    flagged, lost = frame.flags.shares(method.taps)
    if lost - flagged < _COSTLY:
        return []
    return [
        f"its flags take about {round(lost, 1):.0%} of it from the stack, as each costs the kernel's whole width; use "
        "RESAMPLING_TYPE DRIZZLE or INTERPOLATE Y, or fewer FLAG_BITS"
    ]


def calibrate(request: Request) -> Calibration:
    frame, placement = request.frame, place(request)
    if placement.resampling is None:
        return Calibration(placement, remarks=["not used, since it misses the output grid"])
    damage = pixel_damage(frame.image, frame.weight, frame.mask, frame.flags.plane if frame.flags else None)
    done = _measured(request, placement)
    return replace(done, damage=damage, remarks=done.remarks + _cost_of_flags(frame, request.method))


def _measured(request: Request, placement: Placement) -> Calibration:
    frame, method = request.frame, request.method
    reader, options = noise.raw_reader(frame), frame.options
    unusable = Calibration(placement, remarks=["not used, since every pixel is missing, masked or of weight 0"])
    if method.as_swarp:
        weightless = "every pixel is missing, masked or of weight 0; it is resampled with its sky, and without weight"
        unusable = Calibration(placement, replace(reader, weight_scale=0.0), remarks=[weightless])
    if not reader.typical_weight:
        return unusable
    if method.flags:
        return Calibration(placement, reader)
    if frame.resampled:
        done = _first_stage(frame, placement, reader, method)
        return (
            replace(done, measured=noise.measure(reader, options, peaks=True, zeros_count=True))
            if method.compare
            else done
        )
    # Constants and zeros are fair inputs to a sum or an extreme, such as that of coverage maps.
    any_values = method.combine in _UNWEIGHTED and not options.subtract_sky
    measured = noise.measure(
        reader, options, peaks=method.compare, zeros_count=any_values and method.combine != "AVERAGE"
    )
    if measured is None:
        return unusable
    manual = options.sky_type == "MANUAL"
    level = options.sky_default if manual else measured.level
    done = Calibration(placement, sky=level, sigma=measured.sigma or 1.0, noisy=measured.sigma > 0, measured=measured)
    if measured.crowded_out:
        done.remarks.append("every sky mesh is over half masked; the sky and noise come from the pixels left")
    if options.subtract_sky:
        reader = replace(
            reader, sky=constant_surface(level) if manual else surface_through(measured.levels, measured.mesh)
        )
    done = _weighted(
        done, replace(reader, interpolate=options.interpolate, zero_is_missing=measured.zeros > 0), measured, request
    )
    return replace(done, blank=False) if any_values else done
