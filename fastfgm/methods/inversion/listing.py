"""The likely atoms of the sum near one amount, listed one by one.

A short book of unrelated limits or fixed sums has atoms on no useful lattice, and its transform
never decays. The filter blurs each atom over a short distance. For a listed atom that blur is
taken back, and its true step is put in its place. Any list is valid, however incomplete: the atoms
that it lacks show in the band, and so in the error.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, TINY, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.cpu.outcomes import search
from fastfgm_kernels.measures import Measures, Placement
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ...numerics.queries import Kind
from ...numerics.series import FILTER_REACH, Contour, Lattice, Reading, Series
from ...numerics.tolerances import SAME_AMOUNT
from ..contraction import Contraction
from .moves import Moves

_LOCAL_TERMS = 128  # a period of this many last wavelengths holds the atoms and their blur
_OUTCOMES_AT_ONCE = 2048  # whose own transforms take 4 MiB
_FAR_FROM_SPENT = 1e-3  # of the effort; a search that takes less is followed by a triple step
_DEEPEST = 48  # moves in one outcome; with more, no outcome is likely enough to list
_DEEPENING = 1.3  # the log of the factor by which each search lists lighter outcomes


class Outcomes(NamedTuple):
    """Outcomes in order of their sums."""

    moves: Moves
    chosen: IntArray
    """(outcomes, depth): the moves of each, and then -1s."""
    sums: FloatArray
    masses: FloatArray
    complete: bool
    """Whether every outcome in the interval is listed."""
    heaviest_left: float
    """About the greatest mass of one that is not."""


class Effort(NamedTuple):
    """Where a search stops."""

    visits: float
    outcomes: int
    lightest: float
    """No outcome needs listing that is less likely than this."""


def _search(moves: Moves, low: float, high: float, effort: Effort) -> tuple[IntArray, float]:
    """Ever deeper, until the effort is spent. Also returns the cost up to which all are found."""
    found = np.empty((effort.outcomes, _DEEPEST), np.int64)

    def within(budget: float) -> tuple[IntArray | None, int]:
        usable = np.flatnonzero(moves.costs <= budget)
        own = moves.parts[usable], moves.shifts[usable], moves.costs[usable]
        count, visits = search(*own, budget, low, high, int(effort.visits), found)
        if count < 0:
            return None, visits
        depth = int(budget / moves.costs.min(initial=math.inf)) + 1
        return np.append(usable, -1)[found[:count, :depth]], visits

    if moves.log_outcomes < math.log(effort.visits):
        everything, _ = within(2 * float(moves.costs.sum()) + 1)
        if everything is not None:
            return everything, moves.deepest
    chosen, budget, reached = found[:0], 0.0, 0.0
    while budget < math.log(moves.chance / max(effort.lightest, TINY)) + _DEEPENING:
        deeper, visits = within(budget)
        chosen, reached = (chosen, reached) if deeper is None else (deeper, budget)
        if deeper is None or visits > effort.visits / 2 or len(deeper) > effort.outcomes / 2:
            break
        budget += _DEEPENING * (3 if visits < effort.visits * _FAR_FROM_SPENT else 1)
    return chosen, min(reached, moves.deepest)


def _masses(moves: Moves, chosen: IntArray, contraction: Contraction) -> FloatArray:
    """Those of some outcomes. Under dependence, each risk is one part."""
    if contraction.is_independent:
        return np.asarray(moves.chance * np.append(moves.odds, 1.0)[chosen].prod(axis=1))
    masses = np.empty(len(chosen))
    for run in slices(
        len(chosen), contraction.host.block_bytes // (8 * PAIR_BYTES * moves.start_masses.size)
    ):
        factors = np.empty((*moves.start_masses.shape, run.stop - run.start), complex)
        factors[:] = moves.start_masses[:, :, None]
        columns, depths = np.nonzero(chosen[run] >= 0)
        own = chosen[run][columns, depths]
        factors[moves.risks[own], :, columns] = moves.masses[own]
        masses[run] = contraction.by_position.value(contraction.host, factors).real
    return masses


def list_outcomes(
    moves: Moves, contraction: Contraction, low: float, high: float, effort: Effort
) -> Outcomes:
    """The likeliest outcomes with sums from `low` to `high`, and their masses under the copula."""
    start = math.fsum(moves.start)
    chosen, cost = _search(moves, low - start, high - start, effort)
    sums = start + np.append(moves.shifts, 0.0)[chosen].sum(axis=1)
    order = np.argsort(sums)
    chosen, heaviest_left = chosen[order], moves.chance * math.exp(-cost)
    masses = _masses(moves, chosen, contraction)
    return Outcomes(moves, chosen, sums[order], masses, cost == math.inf, heaviest_left)


def reach(wavelength: float) -> float:
    """How far from an amount the atoms lie that a series with that last wave blurs into it."""
    return FILTER_REACH * wavelength / (2 * math.pi)


class Listing:
    """What to add to a series near `centre`, so that the listed atoms are exact in it.

    Their blur depends only on the series' last frequency. So it is found from a short series of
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
        self.radius = reach(wavelength) / 2
        """It serves amounts this near its centre."""
        period = wavelength * _LOCAL_TERMS
        self._contour = Contour(1 / period, period)
        sums, masses = outcomes.sums, outcomes.masses
        self._mass, self._moment = float(masses.sum()), float(masses @ (sums - centre))
        self._series = Series(self._contour, centre, self._transform(), lattice)
        self._above = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
        self._moment_above = np.append(np.cumsum((masses * (sums - centre))[::-1])[::-1], 0.0)

    def _transforms(self, atoms: Measures) -> ComplexArray:
        rows = np.arange(atoms.rows)
        placement = Placement(rows, np.full(len(rows), self.centre), np.ones(len(rows)))
        s = self._contour.arguments(0, _LOCAL_TERMS)
        return np.asarray(self._host.transforms(atoms, placement, s)[:, 0])

    def _transform(self) -> ComplexArray:
        sums, masses = self.outcomes.sums, self.outcomes.masses[None]
        whole = Measures.of_points(np.array([0, len(sums)]), sums, masses, np.array([[self._mass]]))
        return np.asarray(self._transforms(whole)[0])

    def _passed(self, x: FloatArray, including: bool = True) -> IntArray:
        """How many of the atoms are up to x, or under it."""
        return self.outcomes.sums.searchsorted(
            x * (1 + (SAME_AMOUNT if including else -SAME_AMOUNT))
        )

    def nearest(self, x: FloatArray) -> FloatArray:
        sums = np.concatenate([[-math.inf], self.outcomes.sums, [math.inf]])
        after = sums.searchsorted(x)
        return np.where(x - sums[after - 1] < sums[after] - x, sums[after - 1], sums[after])

    def exact(self, kind: Kind, x: FloatArray) -> FloatArray:
        """What the listed atoms add to a value."""
        passed = self._passed(x)
        above = self._above[passed]
        values: dict[Kind, FloatArray] = {
            Kind.ABOVE: above,
            Kind.BELOW: self._mass - above,
            Kind.MASS: self._above[self._passed(x, False)] - above,
            Kind.DENSITY: 0 * x,
            Kind.EXCESS: self._moment_above[passed] - (x - self.centre) * above,
        }
        return values[kind]

    def correction(self, kind: Kind, x: FloatArray, with_band: bool, at_kink: bool) -> Reading:
        blurred, band = self._series.read(kind, x, with_band, at_kink)
        blurred += self._contour.offset(kind, x - self.centre, self._mass, self._moment)
        return Reading(self.exact(kind, x) - blurred, -band)

    def allocation(self, kind: Kind, x: float, at_kink: bool) -> ComplexArray:
        """(2, d): the correction to E[X_k; S is `kind` at x], and to its band."""
        moves, chosen, sums, masses, *_ = self.outcomes
        at, places = np.array([x]), np.arange(len(sums))
        each = np.zeros((2, len(sums)), complex)
        weights = self._series.functional(kind, at, at_kink)[:, 0]
        for part in slices(len(sums), _OUTCOMES_AT_ONCE):
            ones = np.ones((1, part.stop - part.start))
            alone = Measures.of_points(np.arange(ones.size + 1), sums[part], ones, ones)
            each[:, part] -= weights @ self._transforms(alone)[:, : weights.shape[1]].T
        each[0] -= self._contour.offset(kind, at)
        each[0] += (places >= self._passed(at)) * (kind is Kind.ABOVE)
        each[0] += (
            (places >= self._passed(at, False)) * (places < self._passed(at)) * (kind is Kind.MASS)
        )
        each *= masses
        out = np.outer(each.sum(axis=1), moves.start)
        columns, depths = np.nonzero(chosen >= 0)
        own = chosen[columns, depths]
        np.add.at(out.T, moves.risks[own], (each[:, columns] * moves.shifts[own]).T)
        return out
