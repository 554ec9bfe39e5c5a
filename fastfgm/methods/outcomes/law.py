"""The law of a sum of a few discrete risks, by enumerating all of its outcomes.

The outcome (x_1, ..., x_d) has the probability E ∏ P(X_k = x_k | I_k), which is the contraction of
its risks' masses in each state. Every query is then a running sum over the sorted outcomes.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.threads import slices

from ...copulas.conditioning import UNCONDITIONAL, Conditioning
from ...copulas.state_law import StateLaw
from ...dispatch import Dispatcher
from ...errors import InputError
from ...families.records import AtomList
from ...numerics.queries import Allocation, Estimate, Kind
from ...numerics.tolerances import HUGE, SAME_AMOUNT
from .. import costs
from ..book import Book
from ..law import Law, Method, Sizes, Slack, is_complement

_MOST_RISKS = 24  # With two values each, more risks are past the limit on the numbers held.
# Besides each risk's loss, an outcome has its sum, its mass and their running sums.
_NUMBERS_AN_OUTCOME = 8

_MASS_ROUND_OFF = 1e-15  # This is the relative round-off in one outcome's probability.
_SUM_ROUND_OFF = 1e-14  # This is that in a running sum of them.
# A level this near the top of an atom, relatively or absolutely, is on it.
_TIE, _LEVEL_ULP = 1e-13, 1e-16


def _atoms(book: Book, conditioning: Conditioning) -> list[AtomList]:
    """For each risk, its (m,) values and their (states, m) masses."""
    by_row = []
    for rows, family in book.groups:
        amounts, masses = family.atoms().for_rows(family.size)
        by_state = conditioning.take(rows).pmfs(masses)
        for row, used in enumerate(masses > 0):
            by_row.append(AtomList(amounts[row, used], by_state[:, row, used]))
    return [by_row[row] for row in book.rows]


def can_list(book: Book, state_law: StateLaw, memory_limit: int) -> bool:
    if book.d > _MOST_RISKS or not all(family.traits.lists_all_mass for family in book.families):
        return False
    if book.highs.max() == math.inf:
        return False
    outcomes = math.prod(len(risk.amounts) for risk in _atoms(book, UNCONDITIONAL))
    conditioning = state_law.conditioning(book.rows)
    if not conditioning.is_min_and_max and outcomes < costs.MOST_LISTED_NUMBERS:
        fetching = costs.LISTED_FACTOR_WORK * conditioning.states * book.d
        work = fetching + state_law.form(np.arange(book.d), True).work
        if outcomes * work > costs.MOST_LISTED_WORK:
            return False
    return outcomes * (book.d + _NUMBERS_AN_OUTCOME) <= min(
        costs.MOST_LISTED_NUMBERS, memory_limit / costs.LISTED_NUMBER_BYTES
    )


class ListedLaw(Law):
    method = Method.LISTED
    rtol = 1e-6

    def __init__(self, book: Book, state_law: StateLaw, dispatcher: Dispatcher) -> None:
        super().__init__(book, state_law, dispatcher)
        losses, chances = self._outcomes()
        self.round_off = _MASS_ROUND_OFF * math.sqrt(len(chances))
        sums = losses.sum(axis=0)
        order = np.argsort(sums)
        sums, chances = sums[order], chances[order].clip(0)
        firsts = np.flatnonzero(
            np.append(True, np.diff(sums) > SAME_AMOUNT * sums[1:] + self.origin.round_off)
        )
        self._sums, self._masses = sums[firsts], np.add.reduceat(chances, firsts)
        self._shares = np.stack([np.add.reduceat(x[order] * chances, firsts) for x in losses], 1)
        """(sums, d): E[X_k; S = that sum]"""
        # Entry i of each of these holds once i of the sums are passed.
        below = np.append(0.0, np.cumsum(self._masses))
        self._above = np.append(np.cumsum(self._masses[::-1])[::-1], 0.0)
        self._below = np.maximum.accumulate(np.where(below < 0.5, below, 1 - self._above))
        self._above[0] = 1.0
        areas = np.diff(self._sums) * self._above[1:-1]
        self._excess_at_next = np.append(np.cumsum(areas[::-1])[::-1], [0.0, 0.0])

    def _outcomes(self) -> tuple[FloatArray, FloatArray]:
        """The (d, n) losses of all outcomes, and their probabilities."""
        conditioning, form = self.contraction.conditioning, self.contraction.by_position
        atoms = _atoms(self.book, conditioning)
        shape = [len(risk.amounts) for risk in atoms]
        losses, chances = np.empty((len(atoms), math.prod(shape))), np.empty(math.prod(shape))
        for part in slices(len(chances), costs.LISTED_STATES_AT_ONCE // conditioning.states):
            places = np.unravel_index(np.arange(part.start, part.stop), shape)
            picks = list(zip(atoms, places, strict=True))
            losses[:, part] = [risk.amounts[at] for risk, at in picks]
            factors = np.array([risk.masses[:, at] for risk, at in picks], complex, order="C")
            with np.errstate(all="ignore"):
                chances[part] = form.value(self.dispatcher.host, factors).real
        return losses, chances

    def sizes(self) -> Sizes:
        return Sizes(grid=len(self._sums), frequencies=0)

    def atoms(self) -> AtomList:
        return AtomList(self._sums[None], self._masses[None])

    def _passed(self, x: FloatArray) -> IntArray:
        """How many of the sums are at most x."""
        slack = 2 * SAME_AMOUNT * x.clip(0, HUGE) + self.origin.round_off
        return np.asarray(self._sums.searchsorted(x + slack, "right"))

    def takes(self, x: FloatArray) -> BoolArray:
        nearest = self._sums[self._passed(x) - 1]
        return np.asarray(np.isclose(nearest, x, 4 * SAME_AMOUNT, 2 * self.origin.round_off))

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        if kind is Kind.DENSITY:
            raise InputError("this sum is discrete, so it has no pdf; use pmf")
        at = self._passed(x)
        if kind is Kind.MASS:
            value = self._masses[at - 1] * self.takes(x)
        elif kind is Kind.EXCESS:
            to_next = self._sums.take(at, mode="clip") - x
            value = self._excess_at_next[at] + to_next * self._above[at]
        else:
            value = (self._below if kind is Kind.BELOW else self._above)[at]
        return Estimate(value, _SUM_ROUND_OFF * value)

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        states = self.state_law.resolution
        fuzz = (states.relative if states else _TIE) * p + _LEVEL_ULP * is_complement(p)
        rising, wanted = (self._below, p) if side is Kind.BELOW else (-self._above, -p)
        return Estimate(self._sums[np.searchsorted(rising[1:], wanted - fuzz)], np.zeros(len(p)))

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        at = self._passed(x)
        if kind is Kind.MASS:
            return Allocation(self._shares[at - 1], np.zeros(len(x)))
        starts, of_x = np.unique(at, return_inverse=True)
        used, onward = starts < len(self._sums), np.zeros((len(starts), self.book.d))
        if used.any():
            onward[used] = np.cumsum(np.add.reduceat(self._shares, starts[used])[::-1], axis=0)[
                ::-1
            ]
        return Allocation(onward[of_x], np.zeros(len(x)))

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        (above, error, _), at = self.allocation(Kind.ABOVE, var), self._passed(var)
        part = (tail - self._above[at]) / self._masses[at - 1]
        return Allocation(above + part[:, None] * self._shares[at - 1], error)
