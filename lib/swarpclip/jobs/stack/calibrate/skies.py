"""What only all frames together tell about their skies: the match, and light that the default meshes take for sky."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.frames.frame import Frame
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.reporting import log, some
from swarpclip.stacking import sky_relief
from swarpclip.stacking.sky_bumps import find_bumps

_SHARED = 0.7  # Of the frames that hold a place. Noise, edges and artifacts hide a bump from the rest.
_SAME_PLACE = 1.5  # Meshes.
# A peak over the bump under it. A de Vaucouleurs galaxy reaches a few hundred; a star must have more to lift 3 x 3
# meshes with a halo that falls as r^-3.
_STARLIKE = 2000
_FOLLOWS_DETECTOR = 2  # Times as much scatter on the sky as on the detector.
_MOST_TRIED = 8  # Frames whose relief is compared with another's.
_MOST_OF = 0.7  # Of a frame's area.

_Used = tuple[Frame, Calibration]


@dataclass(frozen=True)
class _Sighted:
    """A bump in one frame. Places are complex, and lengths in pixels of the grid."""

    index: int
    on_grid: complex
    on_frame: complex
    mesh: float
    height: float


def _centres(size: int, mesh: int) -> Doubles:
    """Of the meshes along one axis, of which the last may be cut short; counted in meshes."""
    edges = np.append(np.arange(0, size, mesh), size) / mesh
    return np.asarray(edges[1:] + edges[:-1]) / 2


def _mesh_places(frame: Frame, done: Calibration) -> Array:
    """The x + iy of the centres, counted in meshes."""
    assert done.measured is not None
    return (
        _centres(frame.shape[1], done.measured.mesh[0]) + 1j * _centres(frame.shape[0], done.measured.mesh[1])[:, None]
    )


def _sighted(index: int, frame: Frame, done: Calibration, plan: Plan) -> list[_Sighted]:
    assert done.measured is not None
    (width, height), peaks, scale, found = done.measured.mesh, done.measured.peaks, done.placement.area_ratio**-0.5, []
    for bump in find_bumps(
        _mesh_places(frame, done), done.measured.unfiltered / done.sigma, done.measured.levels / done.sigma
    ):
        x, y = bump.place.real * width, bump.place.imag * height
        top = peaks.heights[np.abs(peaks.places - complex(x, y)) < width].max(initial=0) if peaks else 0
        on_grid = np.ravel(frame.astrometry.to_pixels_of(plan.grid.astrometry, np.array([x]), np.array([y])))
        if (
            top < _STARLIKE * bump.height * done.sigma
            and (on_grid >= 0).all()
            and (on_grid < plan.grid.shape[::-1]).all()
        ):
            found.append(_Sighted(index, complex(*on_grid), complex(x, y) * scale, width * scale, bump.height))
    return found


def _holds(frame: Frame, done: Calibration, plan: Plan, bump: _Sighted) -> bool:
    """Whether the frame has meshes all around the place."""
    assert done.measured is not None
    box, x, y = done.placement.footprint, bump.on_grid.real, bump.on_grid.imag
    if not (box.x0 <= x < box.x1 and box.y0 <= y < box.y1):
        return False
    at = np.ravel(plan.grid.astrometry.to_pixels_of(frame.astrometry, np.array([x]), np.array([y])))
    return bool((np.minimum(at, frame.shape[::-1] - at) > done.measured.mesh).all())


def _warn_of_bumps(plan: Plan, used: Sequence[_Used]) -> bool:
    """Of the highest bump that the frames share, unless it follows the detector where they are dithered."""
    sighted = [bump for index, pair in enumerate(used) for bump in _sighted(index, *pair, plan)]
    sighted.sort(key=lambda bump: -bump.height)
    places, untried = np.array([bump.on_grid for bump in sighted]), np.ones(len(sighted), bool)
    for number, bump in enumerate(sighted):
        if not untried[number]:
            continue
        near = np.abs(places - bump.on_grid) < _SAME_PLACE * bump.mesh
        untried &= ~near
        alike = {sighted[other].index: sighted[other] for other in np.flatnonzero(near)[::-1]}
        on_grid, on_frame, heights = np.array([(b.on_grid, b.on_frame, b.height) for b in alike.values()]).T
        if len(alike) < 2 or on_grid.std() > _FOLLOWS_DETECTOR * on_frame.std() + 0.02 * bump.mesh:
            continue
        holding = {index for index, pair in enumerate(used) if _holds(*pair, plan, bump)} | set(alike)
        if len(alike) >= _SHARED * len(holding):
            log.warning(
                "%s: the sky meshes rise by %.2g sigma around pixel (%.0f, %.0f) of the stack, and take light from "
                "a large object there; use BACK_TYPE MATCH, or a larger BACK_SIZE",
                some([used[index][0].name for index in sorted(alike)]), np.median(heights.real),
                on_grid.mean().real + 1, on_grid.mean().imag + 1,
            )  # fmt: skip
            return True
    return False


def _share_on_sky(own: _Used, partner: _Used) -> sky_relief.Share:
    """From the meshes before their median filter, which does not move with the sky as they do."""
    (frame, done), (other, theirs) = own, partner
    assert done.measured is not None
    assert theirs.measured is not None
    places, levels = _mesh_places(frame, done).ravel(), done.measured.unfiltered / done.sigma
    (width, height), (rows, columns), seen = done.measured.mesh, other.shape, theirs.measured.unfiltered / theirs.sigma
    if min(seen.shape) < 2:
        return sky_relief.Share()
    x, y = frame.astrometry.to_pixels_of(other.astrometry, places.real * width, places.imag * height)
    both = (x > 0) & (x < columns) & (y > 0) & (y < rows)
    there = x[both] / theirs.measured.mesh[0] + 1j * y[both] / theirs.measured.mesh[1]
    same_sky = sky_relief.between_meshes(_mesh_places(other, theirs), seen, there)
    same_pixels = seen.ravel()[both] if seen.shape == levels.shape else np.zeros(same_sky.size)
    return sky_relief.share_on_sky(places[both], levels.ravel()[both], same_sky, same_pixels)


def _partner(boxes: Array, index: int) -> int:
    """The furthest of the frames whose footprints hold most of this one's, or else the one that holds most."""
    sides = np.minimum(boxes[:, 2:], boxes[index, 2:]) - np.maximum(boxes[:, :2], boxes[index, :2])
    shares = sides.clip(0).prod(axis=1) / max((boxes[index, 2:] - boxes[index, :2]).prod(), 1)
    shares[index] = -1
    return int(np.where(shares >= min(_MOST_OF, shares.max()), shares, np.inf).argmin())


def _warn_of_relief(used: Sequence[_Used]) -> None:
    """Of light without one summit, which is sought in the most uneven frames."""
    reliefs = np.array(
        [c.measured and sky_relief.relief(_mesh_places(f, c), c.measured.levels / c.sigma) for f, c in used]
    )
    tried = sorted(k for k in np.argsort(-reliefs)[:_MOST_TRIED].tolist() if reliefs[k] >= sky_relief.NOTABLE)
    boxes = np.array([done.placement.footprint for _, done in used])
    if tried and sky_relief.is_light([_share_on_sky(used[index], used[_partner(boxes, index)]) for index in tried]):
        log.warning(
            "%s: the sky meshes follow light that is fixed on the sky, by %.2g sigma rms, and take it away; use "
            "BACK_TYPE MATCH", some([used[index][0].name for index in tried]), np.median(reliefs[tried]),
        )  # fmt: skip


def settle_skies(plan: Plan, calibrations: Sequence[Calibration], engine: Engine) -> list[Calibration]:
    """The calibrations, with the skies of BACK_TYPE MATCH in place."""
    meshed, matched, settled = [], {}, list(calibrations)
    for index, (frame, done) in enumerate(zip(plan.frames, calibrations, strict=True)):
        if plan.method.flags or not (done.reader and done.reader.weight_scale):
            continue
        if frame.options.sky_type == "MATCH":
            matched[index] = frame, done
        elif frame.options.sky_type == "AUTO" and done.reader.sky and done.noisy:
            meshed.append((frame, done))
    # The second pass of FILTERED has nothing to add.
    repeated = plan.method.filtered and plan.method.combine != "CLIPPED"
    if len(meshed) > 1 and not repeated and not _warn_of_bumps(plan, meshed):
        _warn_of_relief(meshed)
    if matched:
        from swarpclip.jobs.stack.calibrate.sky_matching import match_skies

        for index, done in zip(matched, match_skies(plan, list(matched.values()), engine), strict=True):
            settled[index] = done
    return settled
