"""The likely atoms of the sum near one amount, enumerated by branch and bound.

A short book of unrelated limits or fixed sums has atoms on no useful lattice, and its transform
never decays. A filtered series smears each atom over a short distance. For an enumerated atom, the
smeared step is subtracted and the true step is added. Any list is valid, however incomplete: the
atoms that it lacks show in the truncation error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, TINY, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.cpu.outcomes import search
from fastfgm_kernels.measures import Measures, Placement
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ....numerics.queries import Kind
from ....numerics.series import FILTER_REACH, Contour, Lattice, Reading, Series
from ....numerics.tolerances import SAME_AMOUNT
from ...contraction import Contraction
from .deviations import Deviations

_LOCAL_TERMS = 128  # A period of this many last wavelengths holds the atoms and their smear.
_OUTCOMES_AT_ONCE = 2048  # Their own transforms take 4 MiB.
_MOST_DEVIATIONS = 48  # In one outcome. With more, no outcome is likely enough to matter.
_COST_STEP = 1.3  # The log of the factor by which each search reaches lighter outcomes.
# A search that takes less of its steps is followed by a triple step in cost.
_FAR_FROM_SPENT = 1e-3


class Outcomes(NamedTuple):
    """Outcomes in order of their sums."""

    deviations: Deviations
    chosen: IntArray
    """(outcomes, depth): the deviations of each, and then -1s."""
    sums: FloatArray
    masses: FloatArray
    is_complete: bool
    """Whether every outcome in the interval is among them."""
    heaviest_left: float
    """About the greatest mass of one that is not."""


class SearchLimits(NamedTuple):
    steps: float
    outcomes: int
    lightest: float
    """No outcome is needed that is less likely than this."""


def _search(
    deviations: Deviations, low: float, high: float, limits: SearchLimits
) -> tuple[IntArray, float]:
    """By iterative deepening, for total shifts from `low` to `high`.

    Also returns the cost up to which all such outcomes were found.
    """
    buffer, costs = np.empty((limits.outcomes, _MOST_DEVIATIONS), np.int64), deviations.costs

    def within(most_cost: float) -> tuple[IntArray | None, int]:
        """The outcomes, or None if they are too many, and the steps that were taken."""
        usable = np.flatnonzero(costs <= most_cost)
        items = deviations.components[usable], deviations.shifts[usable], costs[usable]
        count, steps = search(*items, most_cost, low, high, int(limits.steps), buffer)
        if count < 0:
            return None, steps
        depth = int(most_cost / costs.min(initial=math.inf)) + 1
        return np.append(usable, -1)[buffer[:count, :depth]], steps

    if deviations.log_outcomes < math.log(limits.steps):
        everything, _ = within(2 * float(costs.sum()) + 1)
        if everything is not None:
            return everything, deviations.complete_to
    chosen, most_cost, reached = buffer[:0], 0.0, 0.0
    while most_cost < math.log(deviations.mode_chance / max(limits.lightest, TINY)) + _COST_STEP:
        deeper, steps = within(most_cost)
        if deeper is None:
            break
        chosen, reached = deeper, most_cost
        if steps > limits.steps / 2 or len(deeper) > limits.outcomes / 2:
            break
        most_cost += _COST_STEP * (3 if steps < limits.steps * _FAR_FROM_SPENT else 1)
    return chosen, min(reached, deviations.complete_to)


def masses_under(contraction: Contraction, deviations: Deviations, chosen: IntArray) -> FloatArray:
    """Those of some outcomes. Under dependence, each risk is one component."""
    if contraction.is_independent:
        odds = np.append(deviations.odds, 1.0)[chosen].prod(axis=1)
        return np.asarray(deviations.mode_chance * odds)
    masses, at_mode = np.empty(len(chosen)), deviations.mode_masses
    for run in slices(len(chosen), contraction.host.block_bytes // (8 * PAIR_BYTES * at_mode.size)):
        factors = np.empty((*at_mode.shape, run.stop - run.start), complex)
        factors[:] = at_mode[:, :, None]
        outcomes, depths = np.nonzero(chosen[run] >= 0)
        taken = chosen[run][outcomes, depths]
        factors[deviations.risks[taken], :, outcomes] = deviations.masses[taken]
        masses[run] = contraction.by_position.value(contraction.host, factors).real
    return masses


def enumerate_outcomes(
    deviations: Deviations,
    masses_of: Callable[[Deviations, IntArray], FloatArray],
    low: float,
    high: float,
    limits: SearchLimits,
) -> Outcomes:
    """The likeliest outcomes with sums from `low` to `high`, and their masses under the copula."""
    mode = math.fsum(deviations.mode)
    chosen, cost = _search(deviations, low - mode, high - mode, limits)
    sums = mode + np.append(deviations.shifts, 0.0)[chosen].sum(axis=1)
    order = np.argsort(sums)
    chosen, heaviest_left = chosen[order], deviations.mode_chance * math.exp(-cost)
    masses = masses_of(deviations, chosen)
    return Outcomes(deviations, chosen, sums[order], masses, cost == math.inf, heaviest_left)


def smear(wavelength: float) -> float:
    """How far a series with that last wavelength spreads an atom."""
    return FILTER_REACH * wavelength / (2 * math.pi)


class AtomCorrection:
    """What to add to a series near `centre`, so that the enumerated atoms are exact in it.

    Their smear depends only on the series' last frequency. So it is found from a short series of
    their own, with the same last frequency and a far shorter period.
    """

    def __init__(
        self,
        outcomes: Outcomes,
        centre: float,
        wavelength: float,
        lattice: Lattice | None,
        host: Backend,
    ) -> None:
        """`wavelength` is the last one of the series, and `lattice` that of its atoms."""
        self.outcomes, self.centre, self._host = outcomes, centre, host
        period = wavelength * _LOCAL_TERMS
        self._contour = Contour(1 / period, period)
        sums, masses = outcomes.sums, outcomes.masses
        self._mass, self._moment = float(masses.sum()), float(masses @ (sums - centre))
        starts, total = np.array([0, len(sums)]), np.array([[self._mass]])
        (transform,) = self._transforms(Measures.of_points(starts, sums, masses[None], total))
        self._series = Series(self._contour, centre, transform, lattice)
        self._above = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
        self._moment_above = np.append(np.cumsum((masses * (sums - centre))[::-1])[::-1], 0.0)

    def _transforms(self, atoms: Measures) -> ComplexArray:
        placement = Placement.about(np.full(atoms.rows, self.centre))
        s = self._contour.arguments(0, _LOCAL_TERMS)
        return np.asarray(self._host.transforms(atoms, placement, s)[:, 0])

    def _count_up_to(self, x: FloatArray, inclusive: bool = True) -> IntArray:
        slack = SAME_AMOUNT if inclusive else -SAME_AMOUNT
        return self.outcomes.sums.searchsorted(x * (1 + slack))

    def nearest(self, x: FloatArray) -> FloatArray:
        """The nearest atom to each amount."""
        sums = np.concatenate([[-math.inf], self.outcomes.sums, [math.inf]])
        after = sums.searchsorted(x)
        return np.where(x - sums[after - 1] < sums[after] - x, sums[after - 1], sums[after])

    def exact(self, kind: Kind, x: FloatArray) -> FloatArray:
        """What the enumerated atoms truly add to a value."""
        passed = self._count_up_to(x)
        above = self._above[passed]
        values: dict[Kind, FloatArray] = {
            Kind.ABOVE: above,
            Kind.BELOW: self._mass - above,
            Kind.MASS: self._above[self._count_up_to(x, inclusive=False)] - above,
            Kind.DENSITY: 0 * x,
            Kind.EXCESS: self._moment_above[passed] - (x - self.centre) * above,
        }
        return values[kind]

    def read(self, kind: Kind, x: FloatArray, with_gap: bool, at_kink: bool) -> Reading:
        """The correction to a series' own reading."""
        smeared, gap = self._series.read(kind, x, with_gap, at_kink)
        smeared += self._contour.offset(kind, x - self.centre, self._mass, self._moment)
        return Reading(self.exact(kind, x) - smeared, -gap)

    def allocation(self, kind: Kind, x: float, at_kink: bool) -> ComplexArray:
        """(2, d): the correction to E[X_k; S is `kind` at x], and to its filter gap."""
        deviations, chosen, sums, masses, *_ = self.outcomes
        at, places = np.array([x]), np.arange(len(sums))
        by_outcome = np.zeros((2, len(sums)), complex)
        weights = self._series.functional(kind, at, at_kink)[:, 0]
        for run in slices(len(sums), _OUTCOMES_AT_ONCE):
            ones = np.ones((1, run.stop - run.start))
            each_alone = Measures.of_points(np.arange(ones.size + 1), sums[run], ones, ones)
            by_outcome[:, run] -= weights @ self._transforms(each_alone)[:, : weights.shape[1]].T
        by_outcome[0] -= self._contour.offset(kind, at)
        is_above = places >= self._count_up_to(at)
        if kind is Kind.ABOVE:
            by_outcome[0] += is_above
        elif kind is Kind.MASS:
            by_outcome[0] += ~is_above & (places >= self._count_up_to(at, inclusive=False))
        by_outcome *= masses
        out = np.outer(by_outcome.sum(axis=1), deviations.mode)
        outcomes, depths = np.nonzero(chosen >= 0)
        taken = chosen[outcomes, depths]
        shifted = by_outcome[:, outcomes] * deviations.shifts[taken]
        np.add.at(out.T, deviations.risks[taken], shifted.T)
        return out
