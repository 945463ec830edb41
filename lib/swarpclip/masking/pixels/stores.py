"""Where a frame's values and weights are held: whole, or, if it is large, only the blocks that are asked for."""

from collections.abc import Callable, Iterator

import numpy as np

from swarpclip.arrays import Box, Image, Integers, Mask
from swarpclip.jit.lanes import whole_lanes
from swarpclip.kernels.masking.pictures import BLOCK, MESH
from swarpclip.stacking.sky import Surface
from swarpclip.workspace import work_array

_WHOLE = 20_000_000  # Pixels up to which a frame is held whole, in 160 MB.
_STRIP = 1 << 19  # Pixels.
_GAP = 512  # Columns between blocks, from which they are read apart.
NEAR = 2  # Pixels around those asked for that are fetched too: the reach of `Picture.roughness`.

Read = Callable[[Box], tuple[Image, Image]]  # Work arrays of values and weights, in rows of whole lanes.


class BlockStore:
    """It reads the frame again for whatever it does not hold.

    Pixel (x, y) lies in `values` and `weights` at blocks[y // BLOCK, x // BLOCK] + y % BLOCK x pitch + x % BLOCK, once
    it has been fetched. Bad pixels have the weight 0.
    """

    def __init__(self, read: Read, shape: tuple[int, int]) -> None:
        self._read, self.shape, self.pitch = read, shape, BLOCK
        self.blocks = np.full([-(-size // BLOCK) for size in shape], -1, np.int64)
        self.values, self.weights = np.empty(0, np.float32), np.empty(0, np.float32)
        self._sky: Surface | None = None
        self._hidden = np.empty((2, 0), int)

    @property
    def size(self) -> int:
        return self.shape[0] * whole_lanes(self.shape[1])

    def strips(self) -> Iterator[Box]:
        """Whole rows of meshes."""
        return Box.of_shape(self.shape).tiles(self.shape[1], MESH * max(_STRIP // (MESH * self.shape[1]), 1))

    def _part(self, box: Box) -> tuple[Image, Image]:
        values, weights = self._read(box)
        values[:, box.width :] = weights[:, box.width :] = 0
        if self._sky:
            self._sky.subtract_from(values, box)
        if self._hidden.size:
            x, y = self._hidden[:, slice(*np.searchsorted(self._hidden[1], (box.y0, box.y1)))]
            inside = (x >= box.x0) & (x < box.x1)
            weights[y[inside] - box.y0, x[inside] - box.x0] = 0
        return values, weights

    def rows(self, top: int, end: int) -> tuple[Image, Image]:
        """Valid until the next call."""
        return self._part(Box(0, top, self.shape[1], end))

    def chosen_rows(self, rows: Integers) -> Image:
        return np.concatenate([np.array(self.rows(y, y + 1)) for y in rows.tolist()], axis=1)

    def scan(self) -> Iterator[tuple[int, Image, Image]]:
        """The first row, values and weights of each strip. This comes before anything else."""
        return ((box.y0, *self.rows(box.y0, box.y1)) for box in self.strips())

    def subtract(self, sky: Surface) -> None:
        self._sky = sky

    def hide(self, x: Integers, y: Integers) -> None:
        """Take the weight from these pixels."""
        hidden = np.hstack([self._hidden, [x, y]])
        self._hidden = hidden[:, np.argsort(hidden[1], kind="stable")]
        self._zero(x, y)

    def _zero(self, x: Integers, y: Integers) -> None:
        first = self.blocks[y // BLOCK, x // BLOCK]
        self.weights[(first + y % BLOCK * self.pitch + x % BLOCK)[first >= 0]] = 0

    def fetch(self, x: Integers, y: Integers, reach: int = 0) -> None:
        """Have at hand the pixels within `reach` of these, which is at most NEAR. Views of the arrays do not last."""
        wanted = np.zeros(self.blocks.shape, bool)
        for step in (reach, NEAR):
            columns = [(x + dx).clip(0, self.shape[1] - 1) // BLOCK for dx in {-step, step}]
            rows = [(y + dy).clip(0, self.shape[0] - 1) // BLOCK for dy in {-step, step}]
            for column in columns:
                for row in rows:
                    wanted[row, column] = True
            wanted &= self.blocks < 0
            if not wanted.any():
                return
        self._load(wanted)

    def _load(self, wanted: Mask) -> None:
        rows, columns = np.divmod(np.flatnonzero(wanted), wanted.shape[1])
        order, first = np.lexsort((columns, bands := rows // (MESH // BLOCK))), self.values.size
        rows, columns, bands = rows[order], columns[order], bands[order]
        self.blocks[rows, columns] = first + BLOCK**2 * np.arange(rows.size)
        for held in (self.values, self.weights):
            held.resize(first + BLOCK**2 * rows.size, refcheck=False)  # No view of them outlives a call.
        breaks = np.flatnonzero((np.diff(bands) > 0) | (np.diff(columns) > _GAP // BLOCK)) + 1
        for y, x in zip(np.split(rows, breaks), np.split(columns, breaks), strict=True):
            edges = x[0], y.min(), x[-1] + 1, y.max() + 1
            box = Box(*(BLOCK * int(edge) for edge in edges)).overlap(Box.of_shape(self.shape))
            down, end = (
                np.minimum(BLOCK * y[:, None] + np.arange(BLOCK) - box.y0, box.height - 1),
                first + BLOCK**2 * y.size,
            )
            for held, part in zip((self.values, self.weights), self._part(box), strict=True):
                held[first:end] = part.reshape(box.height, -1, BLOCK)[down, x[:, None] - x[0]].ravel()
            first = end

    def release(self) -> None:
        """Free the memory of the blocks."""
        self.blocks.fill(-1)
        self.values, self.weights = np.empty(0, np.float32), np.empty(0, np.float32)


class WholeStore(BlockStore):
    """It reads the frame once, into a work array."""

    def __init__(self, read: Read, shape: tuple[int, int]) -> None:
        super().__init__(read, shape)
        self.pitch = whole_lanes(shape[1])
        self._planes = work_array("whole frame", (2, shape[0], self.pitch))
        self.values, self.weights = self._planes.reshape(2, -1)
        np.add.outer(self.pitch * np.arange(0, shape[0], BLOCK), np.arange(0, shape[1], BLOCK), out=self.blocks)

    def rows(self, top: int, end: int) -> tuple[Image, Image]:
        return self._planes[0, top:end], self._planes[1, top:end]

    def chosen_rows(self, rows: Integers) -> Image:
        return self._planes[:, rows]

    def scan(self) -> Iterator[tuple[int, Image, Image]]:
        for box in self.strips():
            self._planes[0, box.y0 : box.y1], self._planes[1, box.y0 : box.y1] = values, weights = self._part(box)
            yield box.y0, values, weights

    def subtract(self, sky: Surface) -> None:
        sky.subtract_from(self._planes[0], Box.of_shape(self.shape))

    def hide(self, x: Integers, y: Integers) -> None:
        self._zero(x, y)

    def fetch(self, x: Integers, y: Integers, reach: int = 0) -> None:
        """All are at hand."""

    def release(self) -> None:
        """The work array serves the thread's next frame."""


def store_for(read: Read, shape: tuple[int, int]) -> BlockStore:
    return (WholeStore if shape[0] * shape[1] <= _WHOLE else BlockStore)(read, shape)
