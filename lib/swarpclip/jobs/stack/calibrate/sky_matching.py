"""BACK_TYPE MATCH: give each frame the sky that makes it agree with the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers
from swarpclip.errors import SwarpClipError
from swarpclip.frames.agreement import span
from swarpclip.frames.frame import Frame
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.sky_sampling import Member, Sampled, members_of, sample_skies
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.reporting import log, some
from swarpclip.stacking.sky import Surface, fill_gaps, surface_through
from swarpclip.stacking.sky_bumps import quadratic_terms
from swarpclip.stacking.sky_cells import SkyCells
from swarpclip.stacking.sky_match import SkyBasis, SkyMatch, match_surfaces
from swarpclip.stacking.sky_relief import unexplained
from swarpclip.stacking.sky_shared import PLANE, SharedSky, blank_sky, sky_through

_MESHES_PER_PIECE = 2  # A bend then follows about what the default's filtered meshes do.
_CELLS_PER_PIECE = 4  # At least.
_NODES = 32  # Along each side of the surface that is subtracted.
_FILLED = 0.3  # Sigmas of a pixel, over half the field. A disc with less has lost under 2% to the sky, as a rule.
_BENT = 0.05  # Sigmas of a pixel. As much under a disc of 14 sigma is about 2% of its flux.
_PROBES = 6  # Along each side of a frame.


def _indices(labels: Integers, count: int) -> list[Integers]:
    """Where each label from 0 to `count` occurs."""
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels, minlength=count).cumsum()[:-1])


def _spots(members: Sequence[Member], frames: Integers, places: Array, cells: SkyCells) -> Array:
    spots = np.empty(len(places), complex)
    for member, own in zip(members, _indices(frames, len(members)), strict=True):
        if own.size:
            spots[own] = member.spots(*cells.pixels(places[own]))
    return spots


def _deepening(levels: Array, steps: Array, match: SkyMatch) -> Doubles:
    """What the other frames add to the level that each cell's reference gives."""
    cells, numbers = np.unique(
        np.concatenate([np.floor(r["place"].real) + 1j * np.floor(r["place"].imag) for r in (levels, steps)]),
        return_inverse=True,
    )
    own, others = numbers[: len(levels)], numbers[len(levels) :]
    sums, weights = (np.bincount(others, x, len(cells))[own] for x in (match.weights * match.residuals, match.weights))
    return np.asarray(sums / (weights + levels["error"] ** -2))


def _pieces(frame: Frame, done: Calibration, cells: SkyCells) -> tuple[int, int]:
    cell = cells.side * done.placement.area_ratio**0.5
    length = max(_MESHES_PER_PIECE * frame.options.mesh_size, _CELLS_PER_PIECE * cell)
    return max(round(frame.shape[1] / length), 1), max(round(frame.shape[0] / length), 1)


def _shared_skies(
    members: Sequence[Member], sampled: Sampled, basis: SkyBasis, match: SkyMatch, *, subtract: bool
) -> list[tuple[SharedSky, float]]:
    """For each group, the sky to take from all its frames on top of the match, and the median light above it."""
    levels, steps = sampled.levels, sampled.steps
    if subtract:
        frames, places = levels["frame"], levels["place"]
        values = levels["level"] + _deepening(levels, steps, match)
    else:  # What is subtracted is to cancel on average, so every frame of a cell counts.
        frames, places = (np.concatenate([levels[name], steps[name]]) for name in ("frame", "place"))
        values = np.zeros(len(frames))
    values -= basis.surfaces(match.coefficients, frames, _spots(members, frames, places, sampled.cells))
    bent = subtract and _shared_bend(basis, match, sampled, PLANE) > _BENT
    return [
        blank_sky(places[own], values[own], bent=bent)
        if subtract and own.size
        else (sky_through(places[own], values[own]), 0)
        for own in _indices(match.groups[frames], match.groups.max() + 1)
    ]


def _surface(
    index: int, member: Member, basis: SkyBasis, match: SkyMatch, plane: SharedSky, cells: SkyCells
) -> Surface:
    """All that is to be subtracted from a frame, in its own counts."""
    height, width = member.reader.image.shape
    mesh = -(-width // _NODES), -(-height // _NODES)
    # Where a Surface has its nodes.
    x, y = np.meshgrid(np.arange(0, width, mesh[0]) + mesh[0] / 2 - 0.5, np.arange(0, height, mesh[1]) + mesh[1] / 2)
    spots, on_grid = ((x + 0.5) / width + 1j * (y + 0.5) / height).ravel(), member.mapping.back(x, y)
    own = basis.surfaces(match.coefficients, np.full(spots.size, index), spots).reshape(x.shape)
    values = (own + plane.at(cells.places(*on_grid))) / (member.reader.value_scale * member.area(*on_grid))
    return surface_through(fill_gaps(values[None], np.isfinite(values))[0], mesh)


def _with_sky(frame: Frame, done: Calibration, sky: Surface) -> Calibration:
    assert done.reader is not None
    taken = done.sky if frame.resampled and frame.cards.get("BACKSUBF") is True else 0.0
    return replace(done, reader=replace(done.reader, sky=sky), sky=taken + float(np.median(sky.nodes[0, 0])))


def _report(frames: Sequence[Frame], groups: Integers, light: Sequence[float], *, subtract: bool) -> None:
    if len(light) > 1:
        firsts = some([frames[index].name for index in np.sort(np.unique(groups, return_index=True)[1])])
        fate = "loses a sky of its own" if subtract else "keeps its own sky"
        (log.info if subtract else log.warning)(
            "%s: no overlap joins these %d groups of frames, so each %s", firsts, len(light), fate
        )
    if filled := [frame.name for frame, group in zip(frames, groups, strict=True) if light[group] > _FILLED]:
        log.warning(
            "%s: half the field lies over %s sigma above its darkest parts, which are taken for the sky; if an object "
            "fills it, SUBTRACT_BACK N keeps all its light; for crowded or unflat frames use BACK_TYPE AUTO",
            some(filled), span([figure for figure in light if figure > _FILLED]),
        )  # fmt: skip


def _shared_bend(basis: SkyBasis, match: SkyMatch, sampled: Sampled, terms: int) -> float:
    """The rms that the frames' mean sky is likely to have beyond so many `terms`, since their differences have it."""
    steps = (np.arange(_PROBES) + 0.5) / _PROBES
    spots, owners = (steps + 1j * steps[:, None]).ravel(), np.arange(basis.frames).repeat(_PROBES**2)
    skies = basis.surfaces(match.coefficients, owners, np.tile(spots, basis.frames)).reshape(basis.frames, -1).T
    removed, others = quadratic_terms(spots, terms).T, len(sampled.steps) / max(len(sampled.levels), 1)
    return float(np.median(unexplained(removed, skies).std(axis=0)) / max(others, 1) ** 0.5)


def _warn_of_bend(frames: Sequence[Frame], bend: float) -> None:
    if bend > _BENT:
        log.warning(
            "%s: the skies differ in shape, so their mean may bend by %.1g sigma rms, which cannot be told from "
            "light; check the sky around a large object before you measure it", some([f.name for f in frames]), bend,
        )  # fmt: skip


def match_skies(plan: Plan, used: Sequence[tuple[Frame, Calibration]], engine: Engine) -> list[Calibration]:
    """The calibrations of these frames, with the matched skies in their readers."""
    frames = [frame for frame, _ in used]
    subtract = frames[0].options.subtract_sky
    if odd := [frame.name for frame in frames if frame.options.subtract_sky != subtract]:
        raise SwarpClipError(f"{some(odd)}: BACK_TYPE MATCH needs the same SUBTRACT_BACK as for {frames[0].name}")
    # The pass that only finds outliers would take a sky that stays in for light, and allow for it.
    clipping = plan.method.filtered and plan.method.combine == "CLIPPED"
    members = members_of(plan, used)
    sampled = sample_skies(plan, used, members, engine)
    cells, steps = sampled.cells, sampled.steps
    basis = SkyBasis([_pieces(*pair, cells) for pair in used])
    match = match_surfaces(
        basis, steps, *(_spots(members, steps[k], steps["place"], cells) for k in ("frame", "reference"))
    )
    planes, light = zip(*_shared_skies(members, sampled, basis, match, subtract=subtract or clipping), strict=True)
    if not clipping:
        _report(frames, match.groups, light, subtract=subtract)
    if subtract and not clipping:
        _warn_of_bend(frames, _shared_bend(basis, match, sampled, min(len(each.coefficients) for each in planes)))
    return [
        _with_sky(*pair, _surface(index, members[index], basis, match, planes[match.groups[index]], cells))
        for index, pair in enumerate(used)
    ]
