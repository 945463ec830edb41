"""Flux scales from the stars that frames have in common. Each aperture counts by what its errors allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from swarpclip.arrays import Array, Doubles, Integers, Mask
from swarpclip.stars.apertures import APERTURES, SMALL, WIDE, Fluxes
from swarpclip.stars.corrections import trust
from swarpclip.stars.network import Network

_CLEAR = 4.0  # The signal-to-noise ratio from which a flux has a useful logarithm.
_LEAST_ERROR = 0.001  # Of one star's flux.
_SATURATED_ERROR = 0.3
_ROUNDS = 6
_PRIOR = 1e3  # No limit on the logarithm of a scale.


@dataclass(frozen=True)
class Scales:
    """Natural logarithms: of each frame's scale, with its error and its best stars' scatter; NaN if unknown."""

    scales: Doubles
    errors: Doubles
    scatters: Doubles


class _ScaleFit(NamedTuple):
    """The sightings that were `chosen`, with their logarithms, and the frames' scales."""

    chosen: Integers
    network: Network
    values: Doubles
    weights: Doubles
    scales: Doubles

    @property
    def corrected(self) -> Array:
        return self.values + self.scales[self.network.frame]

    @property
    def errors(self) -> Array:
        """Of each frame's scale against the others."""
        share = self.network.others(self.values, self.weights)[1]
        with np.errstate(divide="ignore"):
            return np.bincount(self.network.frame, self.weights * share, self.network.frames) ** -0.5


def _scales(network: Network, values: Doubles, weights: Doubles) -> Doubles:
    return network.solve(values, np.ones((len(values), 1)), weights, np.array([_PRIOR]))[:, 0]


def _fit(everything: Network, usable: Mask, values: Doubles, variance: Doubles) -> _ScaleFit | None:
    chosen = np.flatnonzero(usable & (everything.star_sums(usable * 1.0) > 1))
    if len(chosen) == 0:
        return None
    network = Network(everything.frames, everything.frame[chosen], everything.star[chosen], variance[chosen])
    values, weights = values[chosen], 1 / (network.variance + 0.05**2)
    for _ in range(_ROUNDS):
        scales = _scales(network, values, weights)
        weights = network.reweigh(values + scales[network.frame], weights, _LEAST_ERROR)[0]
    return _ScaleFit(chosen, network, values, weights, _scales(network, values, weights))


def _star_values(fit: _ScaleFit, count: int) -> Doubles:
    stars = np.full(count, np.nan)
    stars[fit.network.star] = fit.network.means(fit.corrected, fit.weights)
    return stars


@np.errstate(all="ignore")
def solve_scales(frames: Sequence[Fluxes], pointlike: Mask) -> Scales:
    """`pointlike` says of each star whether it has the size of a single star."""
    frame = np.repeat(np.arange(len(frames)), [len(one.stars) for one in frames])
    star, saturated = (np.concatenate([getattr(one, name) for one in frames]) for name in ("stars", "saturated"))
    values, errors = (np.concatenate([getattr(one, name) for one in frames], 1) for name in ("values", "errors"))
    everything, doubt = Network(len(frames), frame, star, np.zeros(len(star))), saturated * _SATURATED_ERROR**2
    rough = _fit(
        everything,
        values[SMALL] > _CLEAR * errors[SMALL],
        np.log(values[SMALL]),
        (errors[SMALL] / values[SMALL]) ** 2 + doubt,
    )
    if rough is None:
        return Scales(*np.full((3, len(frames)), np.nan))
    # Stars are chosen and weighted by the flux expected of them: by their own, those that noise raised would win.
    expected = np.exp(_star_values(rough, len(pointlike))[star] - rough.scales[frame])
    fits = {}
    for row, aperture in enumerate(APERTURES):
        noise = (errors[row] / expected) ** 2
        usable = (noise < _CLEAR**-2) & (values[row] > 0) & (pointlike[star] | (not aperture.own))
        if fit := _fit(everything, usable, np.log(values[row]), noise + doubt):
            fits[row] = fit
    weighed = [
        _discounted(fit, APERTURES[row].bias, None if row == WIDE else fits.get(WIDE)) for row, fit in fits.items()
    ]
    return _combined(everything, weighed or [rough], len(pointlike))


def _discounted(fit: _ScaleFit, bias: float, wide: _ScaleFit | None) -> _ScaleFit:
    """The fit, with weights that allow for its bias. The wide aperture's scales show that, if they can."""
    known = np.isfinite(fit.errors)
    if wide and (both := known & np.isfinite(wide.errors)).sum() > 1:
        differences, weights = (fit.scales - wide.scales)[both], wide.errors[both] ** -2
        offsets = differences - np.average(differences, weights=weights)
        shown = np.sqrt((weights @ offsets**2 + 1) / weights.sum() * both.sum() / (both.sum() - 1))
        bias = shown if shown < bias or np.median(wide.errors[both]) < bias / 2 else bias
    statistical = np.median(fit.errors[known]) ** 2
    return fit._replace(weights=fit.weights * statistical / (statistical + bias**2))


def _combined(everything: Network, fits: Sequence[_ScaleFit], count: int) -> Scales:
    """One fit to all apertures, in which a star has a true flux for each."""
    chosen = np.concatenate([fit.chosen for fit in fits])
    order = np.argsort(chosen, kind="stable")
    star = np.concatenate([fit.network.star + count * place for place, fit in enumerate(fits)])[order]
    values, weights = (np.concatenate([getattr(fit, name) for fit in fits])[order] for name in ("values", "weights"))
    network = Network(everything.frames, everything.frame[chosen[order]], star, 1 / weights)
    whole = _ScaleFit(chosen[order], network, values, weights, _scales(network, values, weights))
    misses = np.abs(whole.corrected - network.others(whole.corrected, weights)[0])
    scatters = np.array([1.4826 * np.median(misses[best]) if len(best) else np.nan for best in network.best])
    known = np.where(np.isfinite(whole.errors), 1, np.nan)
    # The apertures share their noise, so together they are little better than the best.
    return Scales(whole.scales * known, np.min([fit.errors for fit in fits], axis=0) * known, scatters)


def credible(changes: Doubles, errors: Doubles) -> Doubles:
    """Changes to the frames' scales, drawn toward their mean as far as their errors explain their scatter.

    Precise ones stay as they are. Faint stars then do not bring differences into frames that had none.
    """
    offsets = changes - np.average(changes, weights=errors**-2)
    true_variance = max(np.mean(offsets**2) - np.median(errors**2), 0)
    return changes - offsets * errors**2 / (true_variance + errors**2)


@np.errstate(all="ignore")
def offset_to(truth: Doubles, frames: Sequence[Fluxes], scales: Doubles) -> tuple[float, float] | None:
    """What the logarithms of all scales lack for the stars to have these true ones, and the scatter about it.

    `truth` is NaN for stars that are not to be used. The wide aperture stands for a star's whole light.
    """
    misses = np.concatenate(
        [truth[one.stars] - np.log(one.values[WIDE]) - s for one, s in zip(frames, scales, strict=True)]
    )
    noise = np.concatenate([np.where(one.saturated, np.inf, one.errors[WIDE] / one.values[WIDE]) for one in frames])
    usable = np.isfinite(misses) & (noise < 1 / _CLEAR)
    if usable.sum() < 3:
        return None
    misses, noise = misses[usable], noise[usable]
    best = misses[noise <= np.median(noise)]
    offset = np.median(best)
    scatter = max(1.4826 * np.median(np.abs(best - offset)), _LEAST_ERROR)
    variance = noise**2 + scatter**2
    for _ in range(_ROUNDS):
        offset = np.average(misses, weights=trust((misses - offset) ** 2 / variance) / variance)
    return float(offset), float(scatter)
