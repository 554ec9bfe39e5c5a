"""The transform of a sum as an integral over the common state, and its reverse pass.

The integral is taken by finer and finer rules, until two agree at each frequency.
"""

from collections.abc import Iterator

import numpy as np
from fastfgm_kernels.arrays import (
    FLOAT_BYTES,
    PAIR_BYTES,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
)
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import COLUMNS, Backend

from ....copulas.common_state import CommonState, StateRule
from ....dispatch import Dispatcher, Job
from ... import costs
from ...contraction import Contraction
from ..rows.book_transforms import BookTransforms, Centres
from ..rows.protocol import Integrand
from ..transform import SumTransform, Transformed
from .integral import Cotangents, Frequencies, StateIntegral
from .members import Members
from .two_valued import TwoValuedRisks

# Two rules agree if they differ by this much. The finer has 1.5 times the nodes, so its own error
# is this to the power 1.5 at most, which is round-off.
_AGREEMENT = 1e-10
_HOPELESS = 1e-5  # With omitted terms so large, fewer rows must be pooled, and no rule would help.


class StateTransform(SumTransform):
    """It has no pool. A subclass that has one overrides the members under that heading."""

    keeps_runs, by_blocks = False, None

    def __init__(
        self,
        risks: BookTransforms,
        contraction: Contraction,
        dispatcher: Dispatcher,
        state: CommonState,
        members: Members,
        member_of_risks: IntArray,
        two_valued: TwoValuedRisks,
    ) -> None:
        """`members` are those outside any pool, and `two_valued` are taken from among them.

        `member_of_risks` counts a pool's members first.
        """
        super().__init__(risks, contraction, dispatcher)
        self._state, self._members, self._member_of_risks = state, members, member_of_risks
        self.two_valued, self._host = two_valued, dispatcher.host
        self._mixed_places = np.setdiff1d(np.arange(len(members.rows)), two_valued.members)
        mixed = members.take(self._mixed_places)
        self.mixed_rows, places = np.unique(mixed.rows, return_inverse=True)
        self.mixed = mixed._replace(rows=places)
        """Their rows are places among the factors that `in_runs` gives."""
        self._integrals: dict[int, StateIntegral] = {}

    # The pool

    pool_errors = 0
    """How many rows of errors an integral gives after its values."""

    def new_integral(self, rule: StateRule) -> StateIntegral:
        return StateIntegral(self._state, rule, self.mixed, self.two_valued, self._host)

    def pool_shift(self, centres: Centres) -> float:
        """The pool's mean less the amount that it is measured from."""
        return 0.0

    def has_mass(self, atoms_only: bool) -> bool:
        """Whether the pool leaves any mass to the whole sum, or to its atoms alone."""
        return True

    def pool_shares(self, cotangents: ComplexArray, totals: ComplexArray) -> ComplexArray:
        """(Q, its members), given the Q weighted sums of the transform."""
        return np.zeros((len(totals), 0), complex)

    # The rules

    def integral(self, number: int) -> StateIntegral:
        """By that rule of the copula's sequence."""
        if number not in self._integrals:
            self._integrals[number] = self.new_integral(self._state.rule(number))
        return self._integrals[number]

    @property
    def neglected_states(self) -> float:
        return self._state.neglected

    def work(self, count: int, atoms_only: bool = False) -> float:
        """The finest rule so far stands for those that are yet to be needed."""
        finest = self.integral(max(self._integrals, default=0))
        share_of_points = len(self.mixed_rows) / max(len(self.risks.rows), 1)
        of_rows = costs.MULTIPLICATION * share_of_points * self.risks.cost.points
        return count * (finest.work + of_rows + costs.TWO_VALUES * len(self.two_valued.rows))

    def job(self, s: Arguments) -> Job:
        """The cumulants at each node of a rule go to the device, and the integrals come back."""
        finest, sectors = self.integral(max(self._integrals, default=0)), self._state.sector_count
        scales = sectors * len(finest.rule.scales)
        transfers = FLOAT_BYTES * COLUMNS * scales * (len(finest.rule.factors) + s.count)
        transfers += costs.GPU_POINT_BYTES * self.risks.cost.points
        transfers += PAIR_BYTES * len(self.two_valued.rows) * s.count
        launches = costs.GPU_POOL_LAUNCHES * (scales if finest.mixed else sectors)
        launches += costs.GPU_BLOCK_LAUNCHES * len(self.risks.members)
        return Job.of(self.work(s.count), transfers, launches)

    # The transform

    def _centres(self, centres: Centres) -> FloatArray:
        return self.risks.moments.means if centres.by_row is None else centres.by_row

    def in_runs(
        self,
        backend: Backend,
        s: Arguments,
        centres: Centres,
        integrand: Integrand,
        copies: int = 1,
    ) -> Iterator[tuple[slice, Frequencies]]:
        by_row, rows, shift = self._centres(centres), self._members.rows, self.pool_shift(centres)
        above_lowest = float(self._members.repeats @ (by_row[rows] - self.book.lows[rows]))
        # So many two-valued risks take the room of one row in all of its states.
        as_rows = -(-2 * len(self.two_valued.rows) // self.risks.conditioning.states)
        for run in self.runs(backend, s, max(len(self.mixed_rows) + as_rows, 1), copies):
            own = s[run]
            factors = self.factors_of(backend, self.mixed_rows, own, centres, integrand)
            at_rows = backend.download(factors), self.two_valued.values(own.values, by_row)
            yield run, Frequencies(own.values, *at_rows, above_lowest, shift, s.is_real)

    def with_errors(self, s: Arguments, centres: Centres, atoms_only: bool = False) -> Transformed:
        """At real arguments, a pool's values err upward."""
        out = np.zeros((1 + self.pool_errors, s.count), complex)

        def stage(backend: Backend) -> ComplexArray:
            for run, at in self.in_runs(backend, s, centres, Integrand(atoms_only)):
                if s.is_real:
                    out[:, run] = self.integral(self._state.coarse_rule).values(backend, at)
                else:
                    out[:, run] = self.converged(backend, at)[0]
            return out

        if self.has_mass(atoms_only):
            self.run(stage, s)
        return Transformed(out[0], out[1:])

    def converged(
        self, backend: Backend, at: Frequencies, least_size: float = 1.0
    ) -> tuple[ComplexArray, IntArray]:
        """As `StateIntegral.values`, with the number of the rule that gave each column.

        Two rules' difference is judged beside the largest value, or `least_size` if that is more.
        The last of a pool's errors is that of its table, and takes any disagreement that is left.
        """
        rules, pending = self._state.rules, np.arange(len(at.s))
        out, numbers = self.integral(0).values(backend, at), np.zeros(len(pending), np.int64)
        for number in range(1, rules):
            finer = self.integral(number).values(backend, at.take(pending))
            changes, out[:, pending], numbers[pending] = finer[0] - out[0, pending], finer, number
            size, errors = max(least_size, np.abs(out[0]).max()), np.abs(finer[1:])
            # Rules need agree no better than the table that they read.
            is_rough = np.abs(changes) > _AGREEMENT * size + errors[-1:].sum(axis=0)
            is_hopeless = errors.sum(axis=0) > np.maximum(_HOPELESS * size, np.abs(changes))
            is_last = is_hopeless | (number == rules - 1)
            if self.pool_errors:
                out[-1, pending] += changes * (is_rough & is_last)
            if not len(pending := pending[is_rough & ~is_last]):
                break
        return out, numbers

    # The expectations of other products, where there is no pool

    def by_risk(self) -> "StateTransform":
        """The same with each risk as a member of its own, so that equal risks can differ."""
        members = self._members.take(self._member_of_risks)._replace(repeats=np.ones(self.book.d))
        two_valued = TwoValuedRisks.among(members, self.risks)
        how = self._state, members, np.arange(self.book.d), two_valued
        return StateTransform(self.risks, self.contraction, self.dispatcher, *how)

    def rough_expectation(self, factors: FloatArray, two_values: FloatArray) -> FloatArray:
        """Of the product of real functions of the risks, given as in `Frequencies`."""
        integral = self.integral(self._state.coarse_rule)
        return np.asarray(integral.values(self._host, _as_frequencies(factors, two_values))[0].real)

    def chances_of(self, is_allowed: BoolArray, least_size: float = 1.0) -> FloatArray:
        """That every two-valued risk is at a value that a column of (risks, 2, columns) allows."""
        ones = np.ones((len(self.mixed_rows), self.risks.conditioning.states, is_allowed.shape[2]))
        (values,), _ = self.converged(
            self._host, _as_frequencies(ones, 1.0 * is_allowed), least_size
        )
        return np.asarray(values.real)

    # Its reverse pass

    def allocate(
        self, s: Arguments, centres: Centres, weights: ComplexArray, atoms_only: bool = False
    ) -> ComplexArray:
        count = len(weights)
        if not self.has_mass(atoms_only):
            return np.zeros((count, self.book.d), complex)
        plain, weighted = Integrand(atoms_only), Integrand(atoms_only, is_weighted=True)

        def stage(backend: Backend) -> tuple[ComplexArray, Cotangents]:
            runs = (self.in_runs(backend, s, centres, one, copies=4) for one in (plain, weighted))
            totals, parts = np.zeros(count, complex), list[Cotangents]()
            for (run, at), (_, slopes) in zip(*runs, strict=True):
                (values, *_), numbers = self.converged(backend, at)
                totals += weights[:, run] @ values
                for number in np.unique(numbers).tolist():
                    own = np.flatnonzero(numbers == number)
                    served = at.take(own), slopes.take(own), weights[:, run][:, own]
                    found = self.integral(number).cotangents(backend, *served)
                    parts = [Cotangents.total([*parts, found])]
            return totals, parts[0]

        totals, (of_pool, mixed_shares, upper_parts) = self.run(stage, s)
        shares = np.empty((count, len(self._members.rows)), complex)
        lows, highs = self.two_valued.amounts.T
        shares[:, self._mixed_places] = mixed_shares
        shares[:, self.two_valued.members] = np.outer(totals, lows) + (highs - lows) * upper_parts
        return np.hstack([self.pool_shares(of_pool, totals), shares])[:, self._member_of_risks]


def _as_frequencies(factors: FloatArray, two_values: FloatArray) -> Frequencies:
    s = np.zeros(factors.shape[2], complex)
    return Frequencies(s, factors + 0j, two_values + 0j, 0.0, 0.0, is_real=True)


def over_the_state(
    risks: BookTransforms, contraction: Contraction, dispatcher: Dispatcher
) -> StateTransform | None:
    """For a book with no pool, if most of its members are two-valued and their states are many.

    The rules' nodes end too soon for a tilted transform, whose mass lies in the rarest states.
    """
    if not risks.conditioning.has_rare_states or risks.quadrature.is_tilted:
        return None
    has_discrete_rows = any(family.traits.is_discrete for family in risks.book.families)
    if not has_discrete_rows or (state := contraction.state_law.common_state()) is None:
        return None
    members, member_of_risks = Members.of(risks.book, state)
    two_valued = TwoValuedRisks.among(members, risks)
    if 2 * len(np.unique(two_valued.members)) < len(members.rows):
        return None
    how = state, members, member_of_risks, two_valued
    return StateTransform(risks, contraction, dispatcher, *how)
