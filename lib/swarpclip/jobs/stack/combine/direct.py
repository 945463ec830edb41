"""The usual tile in one call of a kernel, so that its threads do not wait for the interpreter's lock.

It gives the pixels of `stacking.resample`, which serves all other frames and says what is wrong with a file.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Box, Doubles, Image, Integers
from swarpclip.frames.records import row_space
from swarpclip.geometry.lattice import Lattice
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.kernels.frames.reading import FAILED
from swarpclip.kernels.resampling.layers import resample_layers
from swarpclip.stacking.resample import LARGEST_WINDOW, Filter, coefficient_space
from swarpclip.workspace import work_array

_WIDEST_WINDOW = 1 << 14
_STAGGER = 1040  # Keeps the two windows from sharing the sets of the processor's cache.
_ROUNDING = 1e-6  # Pixels.


def _bulge(lattice: Lattice) -> float:
    """Between two nodes a cubic leaves its chord by at most 1/8 of its second difference; those in x add a quarter."""
    bends = np.abs(np.diff(lattice.nodes[:2], 2, axis=1))
    return float(np.fmax.reduce(bends, axis=None, initial=0)) * 1.25 / 8 + _ROUNDING


def _record(layer: Layer) -> Doubles | None:
    plan, lattice = layer.resampling, layer.resampling.mapping
    if not isinstance(lattice, Lattice) or plan.drops or plan.central_area or plan.oversampling != (1, 1):
        return None
    if layer.reader.record is None:
        return None
    fields = *layer.footprint, *plan.limits, *lattice.box[:2], lattice.step, *lattice.nodes.shape[1:], _bulge(lattice)
    return np.concatenate([fields, lattice.nodes[:2].ravel(), layer.reader.record])


@dataclass(frozen=True)
class LayerRecords:
    """The records of a job's layers, end to end. `starts` is -1 for a layer that the kernel cannot serve."""

    records: Doubles
    starts: Integers
    filter: Filter

    @classmethod
    def of(cls, layers: Sequence[Layer]) -> "LayerRecords | None":
        made = [_record(layer) if layer.resampling.filter == layers[0].resampling.filter else None for layer in layers]
        sizes = np.array([0 if record is None else record.size for record in made])
        if not sizes.any():
            return None
        records = np.concatenate([record for record in made if record is not None])
        return cls(records, np.where(sizes > 0, sizes.cumsum() - sizes, -1), layers[0].resampling.filter)

    def chosen(self, places: Sequence[int]) -> "LayerRecords | None":
        """Some of the layers; None unless the kernel can serve them all."""
        starts = self.starts[places]
        return LayerRecords(self.records, starts, self.filter) if starts.size and starts.min() >= 0 else None

    def resample(self, tile: Box, values: Image, weights: Image) -> list[int] | None:
        """Fill the first planes of the arrays with the layers that reach the tile, and say which they are.

        None if a file cannot be read, or the tile needs too much of a frame at once.
        """
        reached, (across, down) = np.empty_like(self.starts), self.filter.offsets
        count = resample_layers(
            self.records, self.starts, tile, across, down, self.filter.terms,
            *coefficient_space(),
            work_array("row positions", (2, values.shape[2]), np.float64),
            row_space(_WIDEST_WINDOW),
            work_array("windows", (2, LARGEST_WINDOW + _STAGGER)), values, weights, reached,
        )  # fmt: skip
        return None if count == FAILED else reached[:count].tolist()
