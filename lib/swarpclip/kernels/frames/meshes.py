"""Maps with one value for each sky mesh: their median filter, and the curvature of the spline through them."""

from swarpclip.arrays import Doubles
from swarpclip.jit.kernel import inline, kernel


@inline
def _middle(values: Doubles, size: int) -> float:
    """The median of the first `size` values, an odd number, by Hoare's selection. Their order changes."""
    low, high, wanted = 0, size - 1, size // 2
    while low < high:
        pivot, left, right = values[wanted], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = (left if right < wanted else low), (right if wanted < left else high)
    return float(values[wanted])


@kernel
def filter_meshes(maps: Doubles, reach: int, window: Doubles, out: Doubles) -> None:
    """The median of each map in windows that shrink evenly at the borders. `window` has room for one."""
    count, rows, columns = maps.shape
    for index in range(count):
        for y in range(rows):
            for x in range(columns):
                down, across, size = min(reach, y, rows - 1 - y), min(reach, x, columns - 1 - x), 0
                for row in range(y - down, y + down + 1):
                    for column in range(x - across, x + across + 1):
                        window[size], size = maps[index, row, column], size + 1
                out[index, y, x] = _middle(window, size)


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
