"""Polynomial corrections of positions, of the lowest order that stars left out of the fit support.

Positions are complex numbers, x + iy. The orders are a shift, then rotation and scale, then any linear map, and then
polynomials of degree 2 and up. Each order's terms begin with those of the one before.
"""

import numpy as np

from swarpclip.arrays import Array, Doubles

SHIFT, SIMILARITY, AFFINE = range(3)
MOST_DEGREE = 5
HIGHEST_ORDER = MOST_DEGREE + 1
_GAIN = 5.0  # Mean squared residuals by which a higher order must predict better; chance does so once in 1,000.
_SURE = 3.0  # Times its own variance, which the square of what a higher order changes must exceed over the frame.
_LEAST_BEND = 0.015  # Pixels, rms. Less is what the changes of the PSF across a frame do to its centroids.
_STARS_PER_TERM = 2


def order_of_degree(degree: int) -> int:
    return degree + 1 if degree else SHIFT


def degree_of_order(order: int) -> int:
    return order - 1 if order >= AFFINE else order


def term_count(order: int) -> int:
    """-1 is the order of a frame that is held fixed."""
    return order * (order + 1) // 2 if order >= AFFINE else order + 1


def highest_order(stars: int) -> int:
    """The highest order that so many stars can both fit and check."""
    enough = (order for order in range(HIGHEST_ORDER, AFFINE - 1, -1) if stars >= _STARS_PER_TERM * term_count(order))
    return next(enough, SIMILARITY if stars >= 3 else SHIFT)


def terms(places: Array, order: int) -> Array:
    """[star, term], for places that are scaled to about the unit circle."""
    powers = np.vander(places, degree_of_order(max(order, 0)) + 1, increasing=True)
    pairs = [(degree - k, k) for degree in range(powers.shape[1]) for k in range(degree + 1)][: term_count(order)]
    plain, conjugate = np.array(pairs, int).reshape(-1, 2).T
    return powers[:, plain] * powers[:, conjugate].conj()


def fit(places: Array, values: Array, weights: Doubles, order: int) -> Array:
    root = np.sqrt(weights)
    return np.linalg.lstsq(terms(places, order) * root[:, None], values * root)[0]


def choose_order(places: Array, values: Array, weights: Doubles, frame: Array, highest: int = HIGHEST_ORDER) -> int:
    """The order that best predicts each star from the others, and is well determined at all the places of `frame`."""
    highest, root = min(highest, highest_order(len(places))), np.sqrt(weights)
    if highest == SHIFT:
        return SHIFT
    # In an orthonormal basis the fit of each order is the start of the fit of the highest.
    basis, triangle = np.linalg.qr(terms(places, highest) * root[:, None])
    amplitudes = basis.conj().T @ (values * root)
    with np.errstate(all="ignore"):
        residuals = (values * root)[:, None] - np.cumsum(basis * amplitudes, axis=1)
        held_out = (np.abs(residuals / (1 - np.cumsum(np.abs(basis) ** 2, axis=1))) ** 2).sum(axis=0)
    over_frame = terms(frame, highest) @ np.linalg.pinv(triangle, 1e-13)
    best = SHIFT
    for order in range(SIMILARITY, highest + 1):
        had, count = term_count(best), term_count(order)
        variance, added = held_out[count - 1] / len(places), over_frame[:, had:count]
        better = held_out[count - 1] + _GAIN * variance < held_out[had - 1]
        change = (np.abs(added @ amplitudes[had:count]) ** 2).sum()
        worthwhile = order <= AFFINE or change > len(frame) * _LEAST_BEND**2
        if better and worthwhile and change > _SURE * variance * (np.abs(added) ** 2).sum():
            best = order
    return best


def trust(squares: Doubles) -> Doubles:
    """Robust weights from squared residuals in units of their variance: a quarter at 3 sigma, 1% at 9."""
    return (1 + squares / 9) ** -2
