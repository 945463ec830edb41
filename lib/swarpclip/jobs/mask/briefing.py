"""What is known of all frames, sent to each worker once; the workers draw each frame's task from it."""

import math
from collections.abc import Sequence

import numpy as np

from swarpclip.formats.suite.outlier_reader import Table
from swarpclip.jobs.mask.evidence import FrameTask, Neighbours
from swarpclip.jobs.mask.exhibits import THUMBNAIL, ExhibitNames
from swarpclip.jobs.mask.files import Exposure, images_by_frame
from swarpclip.jobs.mask.frame import FrameMask, mask_frame
from swarpclip.jobs.mask.kept import KeptPlaces
from swarpclip.jobs.mask.witnesses import Roster
from swarpclip.masking.method import MaskMethod


class Briefing:
    """`foreign` are the frames to mask whole. There is a `roster` if any detector reads the frames."""

    def __init__(
        self,
        table: Table,
        method: MaskMethod,
        exposures: Sequence[Exposure],
        shown: ExhibitNames,
        kept: KeptPlaces,
        foreign: set[int],
        roster: Roster | None,
    ) -> None:
        self._table, self._method, self._kept, self._foreign, self._roster = table, method, kept, foreign, roster
        self._images = images_by_frame(exposures)
        self._views = bool(shown.regions or shown.artifacts), THUMBNAIL if shown.plot else 0
        self._bins, self._starts = np.array([record.bins for record in table.frames]), np.array(table.starts)
        self._sigmas, _, self._saturations = np.array([record.photometry for record in table.frames]).T

    @property
    def coinciding_defects(self) -> int:
        return self._roster.coinciding_defects if self._roster else 0

    def _neighbours(self, index: int) -> Neighbours:
        (x0, y0, x1, y1), own = self._bins.T, self._table.frames[index].bins
        near = (x0 < own.x1) & (x1 > own.x0) & (y0 < own.y1) & (y1 > own.y0)
        saturation = float(self._saturations[near & (self._saturations > 0)].min(initial=math.inf))
        near[index] = False
        return Neighbours(self._bins[near], self._starts[near], self._sigmas[near], saturation)

    def mask(self, index: int) -> FrameMask:
        table, record = self._table, self._table.frames[index]
        task = FrameTask(
            table.file, table.settings, self._method, index, record, self._images[index], table.spans[index],
            table.starts[index], self._neighbours(index), *self._views,
            company=self._roster.company(index) if self._roster else None,
            kept=self._kept.near(record.footprint),
            foreign=index in self._foreign,
        )  # fmt: skip
        return mask_frame(task)
