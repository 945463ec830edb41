"""PSF models that vary over a chip, and their images on a pixel grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.kernels.stars.sinc import sinc_rows


@dataclass(frozen=True)
class Variable:
    """What a model depends on. `axis` is 0 for x, 1 for y, None for anything else; `span` is its range on the stars."""

    name: str
    axis: int | None
    middle: float
    span: float


@dataclass(frozen=True)
class PsfModel:
    """A polynomial of images, as in PSFEx.

    `planes[k]` multiplies the product of the scaled variables raised to `exponents[k]`. It holds flux per frame pixel
    at steps of `sampling` frame pixels, pixel response included, with the star at index (height // 2, width // 2).
    """

    planes: Array
    sampling: float = 1.0
    variables: tuple[Variable, ...] = ()
    exponents: tuple[tuple[int, ...], ...] = ((),)

    def variable(self, axis: int) -> Variable | None:
        return next((variable for variable in self.variables if variable.axis == axis), None)

    def image(self, scaled: Sequence[float]) -> Doubles:
        """The model at scaled (x, y), which span -0.5 to 0.5 over the stars. Other variables stay at their middle."""
        values = np.array([0.0 if v.axis is None else scaled[v.axis] for v in self.variables])
        terms = [np.prod(values ** np.array(powers)) for powers in self.exponents]
        return np.tensordot(np.array(terms, float), self.planes.astype(float), 1)

    def scaled(self, x: float, y: float) -> tuple[float, float]:
        """A position on the chip, in the model's own convention (1-based for PSFEx), as `image` takes it."""
        u, v = self.variable(0), self.variable(1)
        return (x - u.middle) / u.span if u else 0.0, (y - v.middle) / v.span if v else 0.0

    def at(self, x: float, y: float) -> Doubles:
        return self.image(self.scaled(x, y))


def exponents(groups: Sequence[int], degrees: Sequence[int], most: int) -> list[tuple[int, ...]]:
    """The powers in each term, the first variable running fastest; the list is cut after `most` terms.

    Variable i is in group `groups[i]`, counted from 0. The powers within a group add up to its degree at most.
    """
    terms: list[tuple[int, ...]] = []
    powers, left = [0] * len(groups), list(degrees)
    while len(terms) < most:
        terms.append(tuple(powers))
        for index, group in enumerate(groups):
            if left[group] > 0:
                powers[index] += 1
                left[group] -= 1
                break
            left[group] += powers[index]
            powers[index] = 0
        else:
            break
    return terms


def _sinc_matrix(size: int, offsets: Doubles, order: int, sharpness: float = 0.0) -> Doubles:
    """Rows that interpolate `size` samples, as a mean over offsets [row, point] from the central one; zero outside."""
    matrix = np.zeros((len(offsets), size))
    sinc_rows(np.ascontiguousarray(size // 2 + offsets, float), sharpness, np.empty(2 * order), matrix)
    return matrix


def interpolator(size: int, step: float, offsets: Array, oversampling: int = 1, order: int = 3) -> Doubles:
    """The Lanczos matrix that takes `size` samples, `step` pixels apart, to these pixel offsets from the central one.

    With `oversampling`, each pixel is the mean of that many points, as in the co-adder.
    """
    shifts = (np.arange(oversampling) + 0.5) / oversampling - 0.5
    return _sinc_matrix(size, (offsets[:, None] + shifts) / step, order)


def sinc_interpolator(size: int, step: float, offsets: Array) -> Doubles:
    """The same with 16 taps under a window close to Kaiser's, which unlike Lanczos keeps a star's second moments."""
    return _sinc_matrix(size, offsets[:, None] / step, 8, 9.0)


def render(image: Array, step: float, x: Doubles, y: Doubles) -> Doubles:
    """A model image, whose samples are `step` pixels apart, at the pixel offsets `x` and `y` from the star."""
    return interpolator(image.shape[0], step, y) @ image @ interpolator(image.shape[1], step, x).T
