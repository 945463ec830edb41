"""What a tile gives beyond the stack, on request: errors, noise, flags, and the weights behind its PSF."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Box, Image
from swarpclip.formats.fits.cards import Card
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.jobs.stack.calibrate.noise_checks import check_noise
from swarpclip.jobs.stack.combine import errors, flagging
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.stacking.combine import Clipped, Combined
from swarpclip.stacking.flags import FIRST_INPUT_BIT
from swarpclip.stacking.weight_cells import cells_of

_ERRORS = {"rms", "variance", "noise"}


def _weights_used(kind: str, weights: Image, combined: Combined, nsigma: float) -> Image:
    """Turn the layers' weights into those that they have in the result."""
    if isinstance(combined, Clipped):
        np.put(weights, combined.places[np.abs(combined.significances) > np.float32(nsigma)], 0)
    elif kind != "WEIGHTED":
        weights[:] = weights > 0
    return weights


@dataclass(frozen=True)
class Extras:
    """`wanted` are keys of `plan.extras.KEYWORDS`. The dictionaries are by the layers' indices."""

    wanted: frozenset[str]
    combine: str
    nsigma: float
    unit: float
    noises: dict[int, errors.FrameNoise] = field(default_factory=dict)
    saturations: dict[int, float] = field(default_factory=dict)
    flag_type: Any = np.int32
    flag_cards: list[Card] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        wanted: frozenset[str],
        plan: Plan,
        calibrations: Sequence[Calibration],
        layers: tuple[list[Layer], float],
        engine: Engine,
    ) -> "Extras":
        if wanted & _ERRORS:
            used = [(plan.frames[layer.index], calibrations[layer.index]) for layer in layers[0]]
            check_noise(used, engine, sources=bool(wanted & {"rms", "variance"}))
        noises = errors.frame_noises(plan, calibrations, layers[0]) if wanted & _ERRORS else {}
        common = wanted, plan.method.combine, plan.method.clip.nsigma, layers[1], noises
        if "flags" not in wanted:
            return cls(*common)
        planes = [layer.reader.flags for layer in layers[0] if layer.reader.flags]
        present = int(np.bitwise_or.reduce([0, *engine.map(flagging.bits_set, planes)]))
        kind = np.int32 if present << FIRST_INPUT_BIT < 2**31 else np.int64
        return cls(*common, flagging.saturation_levels(plan.frames), kind, flagging.bit_cards(planes, present))

    def blank(self, key: str) -> float:
        """What an image holds far from all frames."""
        return 1 if key == "flags" else errors.unknown_error(self.unit) if key in ("rms", "variance") else 0

    def of_tile(
        self, box: Box, near: Sequence[Layer], reached: Sequence[Layer], weights: Image, combined: Combined | None
    ) -> dict[str, Array]:
        """`reached` are those of the layers `near` the tile that were `combined`. Their `weights` are overwritten."""
        made, indices = {}, [layer.index for layer in reached]
        used = _weights_used(self.combine, weights, combined, self.nsigma) if combined else weights
        if "flags" in self.wanted and near:
            flags = flagging.flag_image(box, near, self.saturations, dict(zip(indices, used, strict=True)))
            flagging.finish_flags(flags, (combined.used < combined.depth)[:, : box.width] if combined else None)
            made["flags"] = flags.astype(self.flag_type)
        if combined and "psf" in self.wanted:
            made["psf"] = cells_of(box, indices, used)
        if combined and self.wanted & _ERRORS:
            if self.combine != "SUM":
                total = used.sum(axis=0, dtype=float)
                used *= np.divide(1, total, out=total, where=total > 0).astype(np.float32)
            made |= errors.error_images(self.wanted, box, reached, self.noises, used, combined.image, self.unit)
        return made
