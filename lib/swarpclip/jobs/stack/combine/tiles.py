"""Step 3, for each tile of the output: read the pixels it needs, resample, combine, and list the outliers."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from swarpclip.arrays import Array, Box, Image
from swarpclip.formats.suite.outlier_spool import Listing
from swarpclip.jit.lanes import LANES, whole_lanes
from swarpclip.jobs.stack.calibrate.layers import Layer
from swarpclip.jobs.stack.combine.direct import LayerRecords
from swarpclip.jobs.stack.combine.listing import list_tile
from swarpclip.kernels.combining.listing import count_depths
from swarpclip.stacking import combine
from swarpclip.stacking.combine import ClipRule, Combined
from swarpclip.stacking.resample import resample, resample_flags
from swarpclip.workspace import work_array

if TYPE_CHECKING:
    from swarpclip.jobs.stack.combine.extras import Extras

TILE_STEP = 32  # Tiles start at multiples of this on both axes.


@dataclass(frozen=True)
class Recipe:
    """`combine` is a COMBINE_TYPE; `unit` is that of the layers; `empty` goes where there is no data."""

    combine: str
    clip: ClipRule
    unit: float
    empty: float = 0.0
    counts: bool = False
    outliers: bool = False
    unblanked: bool = False  # Whether pixels without weight get a frame's own value: SWarp's BLANK_BADPIXELS N.
    extras: "Extras | None" = None

    @property
    def flags(self) -> bool:
        return self.combine in combine.BITWISE

    @property
    def image_type(self) -> Any:
        return np.int32 if self.flags else np.float32

    @property
    def weight_type(self) -> Any:
        """Weights of fluxes below 1e-15 or above 1e15 would leave the range of float32."""
        return np.int32 if self.flags else np.float32 if 1e-15 < self.unit < 1e15 else np.float64


@dataclass(frozen=True)
class TileTask:
    box: Box
    layers: list[Layer]
    recipe: Recipe
    records: LayerRecords | None = None  # Of these layers.


@dataclass(frozen=True)
class Tally:
    """Pixels with data, those of them under three frames deep, those that lost every frame; values in and out."""

    covered: int = 0
    shallow: int = 0
    emptied: int = 0
    values: int = 0
    rejected: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Tile:
    """The arrays hold `box` at the start of their rows, and are None where no frame has data."""

    box: Box
    image: Array | None = None
    weight: Array | None = None
    count: Array | None = None
    listing: Listing | None = None
    tally: Tally = Tally()
    extras: dict[str, Array] = field(default_factory=dict)  # From `Extras.of_tile`.


def _resample_in_turn(task: TileTask, values: Array, weights: Array) -> list[Layer]:
    reached: list[Layer] = []
    for layer in task.layers:
        part = layer.footprint.overlap(task.box).aligned(LANES)
        out = values[len(reached)], weights[len(reached)]
        if task.recipe.flags:
            found = resample_flags(layer.resampling, layer.reader.read_flags, part, task.box, *out)
        else:
            found = resample(layer.resampling, layer.reader.read, part, task.box, *out)
        if found:
            reached.append(layer)
    return reached


def _resample_layers(task: TileTask) -> tuple[Array, Array, list[Layer]]:
    """Values and weights (or flags and presence) of the layers that reach the tile."""
    flags, shape = task.recipe.flags, (len(task.layers), task.box.height, whole_lanes(task.box.width))
    values = work_array("layer values", shape, task.recipe.image_type)
    weights = work_array("layer weights", shape, bool if flags else np.float32)
    if task.records and not flags and (places := task.records.resample(task.box, values, weights)) is not None:
        reached = [task.layers[place] for place in places]
    else:
        reached = _resample_in_turn(task, values, weights)
    values, weights = values[: len(reached)], weights[: len(reached)]
    if task.box.width < shape[2]:  # The padding lies beyond the grid, and must add no outliers.
        values[:, :, task.box.width :] = weights[:, :, task.box.width :] = 0
    return values, weights, reached


def _combine(values: Image, weights: Array, layers: list[Layer], recipe: Recipe) -> Combined:
    if recipe.flags:
        return combine.combine_flags(recipe.combine, values, weights)
    if recipe.combine != "CLIPPED":
        return combine.combine(recipe.combine, values, weights)
    inverse_gains = np.array([layer.inverse_gain for layer in layers], np.float32)
    rule = recipe.clip if recipe.outliers else ClipRule(recipe.clip.nsigma, recipe.clip.ampfrac, recipe.clip.nsigma)
    return combine.clipped_mean(values, weights, inverse_gains, rule)


def _unblank(task: TileTask, combined: Combined) -> None:
    """Where no frame has weight, take the value of the first whose rectangle covers the pixel, despite its map."""
    holes = combined.depth == 0
    for layer in task.layers:
        here = layer.footprint.overlap(task.box).within(task.box)
        own = np.zeros_like(holes)
        own[here], holes[here] = holes[here], False
        if layer.reader.weight and own.any():
            rows, columns = (np.flatnonzero(own.any(axis=axis))[[0, -1]].tolist() for axis in (1, 0))
            x0, y0 = task.box[:2]
            part = Box(x0 + columns[0], y0 + rows[0], x0 + columns[1] + 1, y0 + rows[1] + 1).aligned(LANES)
            reader = replace(layer.reader, weight=None, weight_type="NONE", weight_scale=1.0)
            values, weights = work_array("unweighted", (2, *holes.shape))
            if resample(layer.resampling, reader.read, part, task.box, values, weights):
                combined.image[own] = values[own]


def _in_output_units(combined: Combined, recipe: Recipe) -> tuple[Array, Array]:
    if recipe.flags:
        return combined.image, combined.weight
    image_unit = 1.0 if recipe.combine in (*combine.CHI, *combine.OF_WEIGHTS) else recipe.unit
    weight_unit = 1.0 if recipe.combine in combine.UNIT_WEIGHT else recipe.unit**-2
    with np.errstate(over="ignore"):
        image = np.multiply(combined.image, image_unit, dtype=np.float32)
        weight = np.multiply(combined.weight, weight_unit, dtype=recipe.weight_type)
    if recipe.empty != 0:
        image[weight == 0] = recipe.empty
    return image, weight


def _tally(combined: Combined) -> Tally:
    counts = np.empty(5, np.int64)
    count_depths(np.asarray(combined.depth, np.float32), np.asarray(combined.used, np.float32), counts)
    return Tally(*counts.tolist())


def stack_tile(task: TileTask) -> Tile:
    values, weights, layers = _resample_layers(task)
    recipe = task.recipe
    if not layers:
        return Tile(
            task.box, extras=recipe.extras.of_tile(task.box, task.layers, [], weights, None) if recipe.extras else {}
        )
    combined = _combine(values, weights, layers, recipe)
    if recipe.unblanked:
        _unblank(task, combined)
    listing = None
    if recipe.outliers and isinstance(combined, combine.Clipped):
        listing = list_tile(task.box, layers, values, weights, combined, recipe.unit)
    count = combined.used.astype(np.int32) if recipe.counts else None
    extras = recipe.extras.of_tile(task.box, task.layers, layers, weights, combined) if recipe.extras else {}
    return Tile(task.box, *_in_output_units(combined, recipe), count, listing, _tally(combined), extras)


@dataclass(frozen=True)
class StackJob:
    """What all tiles of a stack share."""

    layers: list[Layer]
    recipe: Recipe
    records: LayerRecords | None


def stack_part(job: StackJob, part: tuple[Box, list[int]]) -> Tile:
    """`stack_tile`, for a tile that names its layers by their places among the job's."""
    box, places = part
    records = job.records and job.records.chosen(places)
    return stack_tile(TileTask(box, [job.layers[place] for place in places], job.recipe, records))
