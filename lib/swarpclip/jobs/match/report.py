"""The findings for each frame: as a row of the result, as header cards, as warnings and as a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.formats.fits.cards import Card, as_cards
from swarpclip.geometry.astrometry import centre_of
from swarpclip.jobs.match.astrometry import Outcome
from swarpclip.jobs.match.chips import Chip
from swarpclip.jobs.match.files import HeadFile, Wishes
from swarpclip.jobs.match.photometry import FluxScale
from swarpclip.jobs.match.placed import Placed
from swarpclip.jobs.match.result import MatchedFrame, MatchResult, figure
from swarpclip.reporting import counted, log, printable, some
from swarpclip.stars.charts import LATTICE
from swarpclip.stars.corrections import degree_of_order

_POOR_FLUX = 0.1  # The relative error from which a flux scale gets a warning.
_POOR_CARDS = 0.02  # Pixels.
_POOR_FOR_SWARP = 0.3  # Pixels, in a frame's corners.


@dataclass(frozen=True)
class Matched:
    """Everything that is known, by the index of the frame."""

    chips: Sequence[Chip]
    files: Mapping[str, HeadFile]
    outcome: Outcome
    placed: Mapping[int, Placed]
    scales: Mapping[int, FluxScale]
    zero_point: float | None

    def name(self, index: int) -> str:
        frame = self.chips[index].frame
        if "=" in frame.selector:  # A plane of a cube, which its HDU does not name.
            return f"{frame.file}[{frame.selector}]"
        alone = self.files[frame.file].images == 1 and not frame.selector
        return frame.file if alone else f"{frame.file}[{frame.image.hdu}]"

    def _motion(self, index: int) -> tuple[tuple[float, float] | None, float | None, bool]:
        """The shift, rotation and mirror that the solution brings."""
        chip, first = self.chips[index], next(iter(self.placed)) if not self.chips[index].stated else index
        base = chip.frame.astrometry if chip.stated else self.placed[first].astrometry
        x, y = np.array(centre_of(chip.frame.shape))[:, None] + [[0, 1, 0], [0, 0, 1]]
        x, y = self.placed[index].astrometry.to_pixels_of(base, x, y)
        centre, right, above = x + 1j * y - complex(*centre_of(self.chips[first].frame.shape))
        if not np.isfinite(centre + right + above):
            return None, None, False
        mirrored = bool(((above - centre) / (right - centre)).imag < 0)
        turn = (above - centre) / 1j + (right - centre) * (-1 if mirrored else 1)
        return (float(centre.real), float(centre.imag)), math.degrees(np.angle(turn)), mirrored

    def row(self, index: int) -> MatchedFrame:
        frame, shape = self.chips[index].frame, self.outcome.shapes.get(index)
        names = self.name(index), frame.file, frame.image.hdu, self.files[frame.file].path
        fwhm, sky = figure(shape.fwhm) if shape else None, figure(self.chips[index].sky)
        if index not in self.placed:
            return MatchedFrame(*names, used=False, reason=self.outcome.reasons[index], fwhm=fwhm, sky=sky)
        solution, scale = self.outcome.solution_of.get(index), self.scales.get(index)
        shift, rotation, mirrored = self._motion(index)
        return MatchedFrame(
            *names,
            used=True,
            stars=len(solution.agreements[index].sources) if solution else 0,
            shift=shift,
            rotation=rotation,
            mirrored=mirrored,
            degree=degree_of_order(max(solution.placings[index].order, 0)) if solution else None,
            residual=figure(abs(solution.agreements[index].scatter)) if solution else None,
            fwhm=fwhm,
            flux_scale=scale.value if scale else None,
            flux_error=figure(scale.error) if scale else None,
            sky=sky,
        )

    def _astrometry_cards(self, index: int) -> Iterator[Card]:
        placed, solution = self.placed[index], self.outcome.solution_of.get(index)
        yield from as_cards(placed.cards)
        if solution is None:
            return
        placing, unit = solution.placings[index], "deg" if placed.astrometry.system else "px"
        inner = solution.agreements[index].scatter * abs(placing.pose.factor)
        outer = (solution.catalogue_scatter or math.nan) * abs(placing.plane.factor)
        for key, rms, what in (("ASTIRMS", inner, "the other frames"), ("ASTRRMS", outer, "the catalogue")):
            for axis, value in enumerate((rms.real, rms.imag) if np.isfinite(rms) else (), 1):
                yield Card(f"{key}{axis}", float(f"{value:.4g}"), f"Scatter about {what} ({unit})")

    def _flux_cards(self, index: int, key: str) -> Iterator[Card]:
        scale = self.scales[index]
        yield Card(key, float(f"{scale.value:.8g}"), "Factor to the common flux scale")
        if self.zero_point is not None:
            yield Card("MAGZEROP", self.zero_point, "Zero point on the common flux scale")
        scatters = (
            ("PHOTIRMS", scale.scatter, "the other frames"),
            ("PHOTRRMS", scale.catalogue_scatter, "the catalogue"),
        )
        yield from (Card(key, round(rms, 5), f"Scatter about {what} (mag)") for key, rms, what in scatters if rms >= 0)

    def cards(self, index: int, wishes: Wishes) -> list[Card]:
        if index not in self.placed:
            return [Card("USEFRAME", False, self.outcome.reasons[index])]
        cards = list(self._astrometry_cards(index)) if wishes.astrometry else []
        cards += self._flux_cards(index, wishes.flux_key) if wishes.flux else []
        return [*cards, Card("USEFRAME", True, "Matched")]

    def _bend(self, index: int) -> float:
        """How far SIP terms move a pixel at most. Only frames without a WCS are written with them."""
        astrometry, pixels = self.placed[index].astrometry, self.chips[index].lattice(LATTICE)
        if astrometry.pixel_distortion is None:
            return 0.0
        u, v = pixels - np.array(astrometry.origin)[:, None]
        return float(np.hypot(*(np.array(astrometry.pixel_distortion.apply(u, v)) - [u, v])).max())

    def _warn(self, indices: Sequence[int], message: str) -> None:
        if indices:
            log.warning("%s: %s", some([self.name(index) for index in sorted(indices)]), message)

    def warn(self, wishes: Wishes, *, listed: bool) -> None:
        if out := [index for index in range(len(self.chips)) if index not in self.placed]:
            reasons = some([f"{self.name(index)} ({self.outcome.reasons[index]})" for index in out])
            advice = "" if listed else "; plain SWarp ignores the mark, so give it the frames that --list names"
            log.warning("left out with USEFRAME = F: %s%s", reasons, advice)
        errors = {index: scale.error for index, scale in self.scales.items() if index in self.outcome.solution_of}
        self._warn(
            [index for index, error in errors.items() if math.isnan(error)],
            "no clear star gives a flux scale, so that of the header stays; check it before stacking",
        )
        poor = [index for index, error in errors.items() if error > _POOR_FLUX]
        worst = max((errors[index] for index in poor), default=0)
        self._warn(poor, f"the flux scale is uncertain by up to {worst:.0%}; if the frames are alike, use --no-flux")
        if not wishes.astrometry:
            return
        self._warn(
            self.outcome.wrong_wcs, "the WCS is far from where the stars are, and does not count in the mean position"
        )
        bends = {index: self._bend(index) for index in self.placed}
        worst = max(placed.miss for placed in self.placed.values())
        self._warn(
            [index for index, placed in self.placed.items() if placed.miss > _POOR_CARDS],
            f"a text header holds the distortion only to {worst:.2f} pixels; --no-astrometry keeps it exactly",
        )
        self._warn(
            [index for index, placed in self.placed.items() if bends[index] > _POOR_FOR_SWARP],
            f"plain SWarp ignores the distortion of frames without a WCS, here up to {max(bends.values()):.1f} pixels; "
            "stack with swarp-clip, or give them a WCS with --catalog",
        )


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _cells(frame: MatchedFrame) -> list[str]:
    shift = [_cell(part, "z.2f") for part in frame.shift or (None, None)]
    turn = _cell(frame.rotation, "z.2f") + "m" * frame.mirrored
    fit = [_cell(frame.degree, "d"), _cell(frame.residual, ".3f"), _cell(frame.fwhm, ".2f")]
    return [str(frame.stars), *shift, turn, *fit, _cell(frame.flux_scale, "#.5g"), _cell(frame.sky, ".5g")]


def as_text(result: MatchResult) -> str:
    titles = ["stars", "shift x", "shift y", "rotation", "degree", "residual", "FWHM", "flux scale", "sky"]
    rows = [titles, *map(_cells, result.frames)]
    names = ["frame", *(printable(frame.name) for frame in result.frames)]
    notes = ["", *(f"  left out, {frame.reason}" if frame.reason else "" for frame in result.frames)]
    widths, longest = [max(map(len, column)) for column in zip(*rows, strict=True)], max(map(len, names))
    lines = [
        name.ljust(longest) + "".join(cell.rjust(width + 2) for cell, width in zip(row, widths, strict=True)) + note
        for name, row, note in zip(names, rows, notes, strict=True)
    ]
    used = sum(frame.used for frame in result.frames)
    where = "on the sky" if result.on_sky else "in pixel coordinates, since they have no WCS"
    lines += ["", f"Matched {used:,} of {counted(len(result.frames), 'frame')} {where}."]
    lines[-1] += " Lengths are in pixels" + ("; m marks a mirror." if any(f.mirrored for f in result.frames) else ".")
    if result.zero_point is not None:
        lines.append(f"The flux scales give the stack a zero point of {result.zero_point:g} mag.")
    return "\n".join([*lines, f"Wrote {printable(some(result.heads, 1))}."])
