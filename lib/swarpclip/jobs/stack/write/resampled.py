"""Write each frame resampled, for a second stage or for the user to keep."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from swarpclip.arrays import Box
from swarpclip.formats import names
from swarpclip.formats.fits.images import ImageWriter
from swarpclip.formats.outputs import Outputs
from swarpclip.jit.lanes import LANES
from swarpclip.jobs.engine import Engine
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import make_layer, scaled_sigma
from swarpclip.jobs.stack.combine.tiles import Recipe, TileTask, stack_tile
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.jobs.stack.write.headers import resampled_cards, without_photometry
from swarpclip.reporting import progress
from swarpclip.stacking.combine import unit_near

_TILE = 512, 256


@dataclass(frozen=True)
class ResampledFiles:
    """For each frame, the (name, file to write) of its image and of its weight map."""

    targets: list[list[tuple[str, str]]]

    @classmethod
    def reserve(cls, plan: Plan, outputs: Outputs) -> "ResampledFiles":
        folder, suffix = plan.config["RESAMPLE_DIR"], plan.config["RESAMPLE_SUFFIX"]
        stems = names.resampled_stems([(frame.file, frame.image.hdu) for frame in plan.frames])
        pairs = [
            [os.path.join(folder, stem + end) for end in (suffix, names.resampled_weight_suffix(suffix))]
            for stem in stems
        ]
        return cls([[(name, outputs.reserve(name)) for name in pair] for pair in pairs])

    @property
    def images(self) -> list[str]:
        return [os.path.normpath(pair[0][0]) for pair in self.targets]

    def write(self, plan: Plan, calibrations: Sequence[Calibration], engine: Engine) -> None:
        method = plan.method if plan.method.flags else replace(plan.method, combine="WEIGHTED")
        tasks: list[tuple[TileTask, Box, list[ImageWriter]]] = []
        for frame, done, targets in zip(plan.frames, calibrations, self.targets, strict=True):
            box = done.placement.footprint if done.placement.footprint.area else Box(0, 0, 1, 1)
            unscaled = replace(frame, flux_scale=1.0)
            unit = 1.0 if method.flags else unit_near(scaled_sigma(unscaled, done))
            recipe = Recipe(
                "OR" if method.flags else "WEIGHTED", method.clip, unit, unblanked=method.as_swarp and not method.flags
            )
            axes = (box.width, box.height, *[1] * frame.extra_axes[0])
            header = resampled_cards(plan, frame, done, box, targets[0][0])
            kinds = recipe.image_type, recipe.weight_type
            files = zip(targets, kinds, (header, without_photometry(header)), strict=True)
            writers = [ImageWriter(*target, axes, kind, own) for target, kind, own in files]
            if done.reader:
                layers = [make_layer(0, unscaled, done, method, unit)]
                tasks += [(TileTask(tile, layers, recipe), box, writers) for tile in _tiles(box)]
        results = progress(engine.map(stack_tile, (task for task, _, _ in tasks)), len(tasks), "resampling")
        sums = Counter[ImageWriter]()
        for tile, (_, box, writers) in zip(results, tasks, strict=True):
            part = tile.box.overlap(box)
            moved = Box(part.x0 - box.x0, part.y0 - box.y0, part.x1 - box.x0, part.y1 - box.y0)
            for writer, pixels in zip(writers, (tile.image, tile.weight), strict=True):
                if pixels is not None:
                    sums[writer] += writer.put(moved, pixels[part.within(tile.box)])
        for writer, total in sums.items():
            writer.seal(total)


def _tiles(box: Box) -> Iterator[Box]:
    return box.aligned(LANES).tiles(*_TILE)
