"""Maps with one value for each sky mesh: their median filter, and the curvature of the spline through them."""

from swarpclip.arrays import Doubles
from swarpclip.jit.kernel import kernel


@kernel
def filter_meshes(maps: Doubles, reach: int, ordered: Doubles, out: Doubles) -> None:
    """The median of each map in windows that shrink evenly at the borders. `ordered` has room for a window."""
    count, rows, columns = maps.shape
    for index in range(count):
        for y in range(rows):
            for x in range(columns):
                down, across, size = min(reach, y, rows - 1 - y), min(reach, x, columns - 1 - x), 0
                for row in range(y - down, y + down + 1):
                    for column in range(x - across, x + across + 1):
                        value, at = maps[index, row, column], size
                        while at and ordered[at - 1] > value:
                            ordered[at], at = ordered[at - 1], at - 1
                        ordered[at], size = value, size + 1
                out[index, y, x] = ordered[size // 2]


@kernel
def bend(values: Doubles, factors: Doubles, out: Doubles) -> None:
    """Second derivatives down the middle axis, into zeros. `factors` are zeros too, one for each node.

    A natural spline would pass on all of each node's curvature to the one before. SWarp passes on a sixth, and the
    skies of the two programs agree only if we do too.
    """
    count, nodes, width = values.shape
    for line in range(count):
        for k in range(1, nodes - 1):
            factors[k] = -1 / (factors[k - 1] + 4)
            for x in range(width):
                second = values[line, k + 1, x] + values[line, k - 1, x] - 2 * values[line, k, x]
                out[line, k, x] = (out[line, k - 1, x] - 6 * second) * factors[k]
        for k in range(nodes - 3, 0, -1):
            for x in range(width):
                out[line, k, x] += factors[k] * out[line, k + 1, x] / 6
