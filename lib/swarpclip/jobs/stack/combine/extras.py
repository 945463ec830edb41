"""What a tile gives beyond the stack, on request: errors, noise, flags, and the weights behind its PSF."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from swarpclip.arrays import Array, Box, Image
from swarpclip.formats.fits.cards import Card
from swarpclip.jit.lanes import LANES
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.jobs.stack.calibrate.noise_checks import check_noise
from swarpclip.jobs.stack.combine import errors, flagging
from swarpclip.jobs.stack.combine.windows import WindowReader
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.kernels.combining.flags import FIRST_INPUT_BIT
from swarpclip.stacking.combine import Clipped, Combined
from swarpclip.stacking.weight_cells import cells_of

_MAPS = {"rms", "variance"}
_ERRORS = {*_MAPS, "noise"}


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
    readers: dict[int, WindowReader | None] = field(default_factory=dict)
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
            check_noise(used, engine, sources=bool(wanted & _MAPS))
        noises = errors.frame_noises(plan, calibrations, layers[0]) if wanted & _ERRORS else {}
        readers = {layer.index: WindowReader.of(layer, flags="flags" in wanted) for layer in layers[0]}
        common = wanted, plan.method.combine, plan.method.clip.nsigma, layers[1], noises, readers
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
        flags, sums = flagging.TileFlags(box) if "flags" in self.wanted and near else None, None
        if combined and self.wanted & _ERRORS:
            noises = [self.noises[index] for index in indices]
            sums = errors.TileErrors(box, noises, used, combined.image, mean=self.combine != "SUM")
        planes, maps = dict(zip(indices, used, strict=True)), sums if self.wanted & _MAPS else None
        for layer in near:
            if layer.index in planes and (flags or maps):
                self._add(layer, box, planes[layer.index], flags, maps)
            elif flags:
                self._add(layer, box, np.zeros(flags.planes.shape[1:], np.float32), flags, None)
        if flags:
            made["flags"] = flags.image(combined, self.flag_type)
        if combined and "psf" in self.wanted:
            made["psf"] = cells_of(box, indices, used)
        if sums:
            made |= sums.maps(self.wanted, self.unit)
        if sums and "noise" in self.wanted:
            made["noise"] = sums.noise_image(reached, self.noises, used) * self.unit
        return made

    def _add(
        self, layer: Layer, box: Box, used: Image, flags: flagging.TileFlags | None, sums: errors.TileErrors | None
    ) -> None:
        part, reader = layer.footprint.overlap(box).aligned(LANES), self.readers[layer.index]
        if reader is None:
            if flags:
                flags.add_layer(layer, self.saturations[layer.index], used, part)
            if sums:
                sums.add_layer(layer, self.noises[layer.index], used, part)
            return
        for window in reader.windows(layer.resampling, part):
            if flags:
                flags.add_window(layer, self.saturations[layer.index], used, window, reader.boxes)
            if sums:
                sums.add_window(layer, self.noises[layer.index], used, window)
