"""Each frame's solution as header cards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.arrays import Array, Doubles
from swarpclip.errors import blaming
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.wcs.fitting import pixel_cards, sky_cards
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.astrometry import Astrometry, check_usable
from swarpclip.geometry.projections import Gnomonic
from swarpclip.geometry.systems import System
from swarpclip.jobs.match.astrometry import Outcome
from swarpclip.jobs.match.chips import Chip
from swarpclip.stars.charts import LATTICE, Pose, fit_pose
from swarpclip.stars.patterns import FEWEST_PAIRS

_SAMPLES = 17  # Along each side, for fitting polynomials up to degree 7.


@dataclass(frozen=True)
class Placed:
    """`astrometry` is what `cards` say, and `miss` the most by which that departs from the solution, in pixels."""

    cards: Header
    astrometry: Astrometry
    miss: float


def _placed(chip: Chip, to_sky: Callable[[Array], Doubles], touch: Pose, system: System | None) -> Placed:
    pixels = chip.lattice(_SAMPLES)
    directions = to_sky(chip.to_chart(*pixels))
    with blaming(f"{chip.frame.name} as matched"):
        if isinstance(touch.projection, Gnomonic) and system:
            cards, miss = sky_cards(pixels, directions, touch.projection, system, chip.frame.astrometry)
        else:
            cards, miss = pixel_cards(pixels, directions[:2])
        astrometry = read_astrometry(cards)
        check_usable(astrometry, chip.frame.shape)
    return Placed(cards, astrometry, miss)


def place_all(chips: Sequence[Chip], outcome: Outcome, system: System | None) -> dict[int, Placed]:
    placed = {}
    for solution in outcome.solutions:
        for index, one in solution.placings.items():
            # The tangent point may lie far outside the frame, where its correction does not hold.
            axis = one.final.to_sky(one.plane.from_sky(one.pose.to_sky(np.zeros(1))) + one.coefficients[:1].sum())
            placed[index] = _placed(chips[index], one.to_sky, Pose.at(axis[:, 0], on_sky=one.final.on_sky), system)
    return placed


def with_exposure(chips: Sequence[Chip], index: int, siblings: dict[int, Placed], outcome: Outcome) -> Placed | None:
    """A chip that nothing matched, moved like the other chips of its exposure.

    None if other frames show stars there: it is then the chip that is at fault, and not the sky that is empty.
    """
    chip = chips[index]
    siblings = {other: own for other, own in siblings.items() if chips[other].stated and own.astrometry.system}
    if not (chip.stated and chip.reader and siblings):
        return None
    lattices = {other: chips[other].lattice(LATTICE) for other in siblings}
    stated = np.concatenate(
        [chips[k].frame.astrometry.to_sky(x, y, chip.system) for k, (x, y) in lattices.items()], axis=1
    )
    solved = np.concatenate([siblings[k].astrometry.to_sky(*at) for k, at in lattices.items()], axis=1)
    pose, chart = fit_pose(chip.stated.from_sky(stated), np.ones(stated.shape[1]), solved, on_sky=True)[0], chip.chart()
    there = sum(chart.holds(pose.from_sky(solution.directions)).sum() for solution in outcome.solutions)
    return None if there >= 2 * FEWEST_PAIRS else _placed(chip, pose.to_sky, pose, chip.system)
