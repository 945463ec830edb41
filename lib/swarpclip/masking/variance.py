"""Measure how wrong a prediction is, as a sum of terms: the noise, a share of the light, a share of its curvature."""

import numpy as np

from swarpclip.arrays import Array, Image

_FREEDOM = 4  # Of the Student distribution that is fitted, whose tails leave artifacts little say.
_OVER_STUDENT = 1.44  # The variance of Gaussian values, over the squared scale of that fit to them.
_ROUNDS = 16
_WILDEST = 1e4  # A squared residual over its variance, beyond which all count alike.
_LEAST = 1e-8  # Of a factor, over its start.


def fit_variance(residuals: Array, terms: Array, start: Array) -> Image:
    """The factors, none negative, for which `factors @ terms` is most likely the variance of the residuals.

    `terms` has a row for each, and the first must be positive. A factor that the data say nothing about stays near
    its `start`, which should therefore be generous.
    """
    factors, squares = np.array(start, np.float32), np.square(residuals, dtype=np.float32)
    for _ in range(_ROUNDS):
        inverse = 1 / (factors @ terms)
        ratios = np.minimum(squares, _WILDEST / inverse) * inverse
        seen, expected = terms @ (inverse * ratios * (_FREEDOM + 1) / (_FREEDOM + ratios)), terms @ inverse
        factors *= ((seen * factors + 1) / (expected * factors + 1)) ** 1.5  # The ones stand for a single prior value.
        factors = np.maximum(factors, _LEAST * start, dtype=np.float32)
    return factors * np.float32(_OVER_STUDENT)
