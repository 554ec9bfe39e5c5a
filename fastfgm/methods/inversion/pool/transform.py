"""The transform of a sum whose small rows are pooled, and its reverse pass.

The integral over the common state is taken by finer and finer rules, until two agree at each
frequency.
"""

from collections.abc import Iterator

import numpy as np
from fastfgm_kernels.arrays import FLOAT_BYTES, ComplexArray, IntArray
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import COLUMNS, Backend

from ....dispatch import Dispatcher, Job
from ... import costs
from ...contraction import Contraction
from ..rows.book_transforms import BookTransforms, Centres
from ..rows.protocol import Integrand
from ..transform import SumTransform, Transformed
from .integral import ERROR_TERMS, Cotangents, Frequencies, StateIntegral
from .table import PoolTable

# Two rules agree if they differ by this much. The finer has 1.5 times the nodes, so its own error
# is this to the power 1.5 at most, which is round-off.
_AGREEMENT = 1e-10
_HOPELESS = 1e-5  # With omitted terms so large, fewer rows must be pooled, and no rule would help.


class PooledTransform(SumTransform):
    keeps_runs, by_blocks = False, None

    def __init__(
        self,
        risks: BookTransforms,
        contraction: Contraction,
        dispatcher: Dispatcher,
        table: PoolTable,
    ) -> None:
        """`risks` has the large rows alone in its blocks."""
        super().__init__(risks, contraction, dispatcher)
        self.table, self._host = table, dispatcher.host
        self.large = table.large._replace(rows=risks.places[table.large.rows])
        self._integrals: dict[int, StateIntegral] = {}

    def integral(self, number: int) -> StateIntegral:
        """By that rule of the copula's sequence."""
        if number not in self._integrals:
            rule = self.table.state.rule(number)
            self._integrals[number] = StateIntegral(self.table, rule, self.large, self._host)
        return self._integrals[number]

    @property
    def coarse(self) -> StateIntegral:
        """One that is fine enough for bounds, guesses and moments, which do not oscillate."""
        return self.integral(self.table.state.coarse_rule)

    def work(self, count: int, atoms_only: bool = False) -> float:
        """The finest rule so far stands for those that are yet to be needed."""
        finest = self.integral(max(self._integrals, default=0))
        return count * (finest.work + costs.MULTIPLICATION * self.risks.cost.points)

    def job(self, s: Arguments) -> Job:
        """The cumulants at each node of a rule go to the device, and the integrals come back."""
        finest = self.integral(max(self._integrals, default=0))
        scales = self.table.sectors * len(finest.rule.scales)
        transfers = FLOAT_BYTES * COLUMNS * scales * (len(finest.rule.factors) + s.count)
        transfers += costs.GPU_POINT_BYTES * self.risks.cost.points
        launches = costs.GPU_POOL_LAUNCHES * (scales if finest.large else self.table.sectors)
        launches += costs.GPU_BLOCK_LAUNCHES * len(self.risks.members)
        return Job.of(self.work(s.count), transfers, launches)

    def in_runs(
        self,
        backend: Backend,
        s: Arguments,
        centres: Centres,
        integrand: Integrand,
        copies: int = 1,
    ) -> Iterator[tuple[slice, Frequencies]]:
        small, shift = self.table.small, 0.0
        if centres.by_row is not None:
            shift = self.book.total((small.known.means - centres.by_row) * small.is_small)
        for run in self.runs(backend, s, max(len(self.risks.rows), 1), copies):
            factors = backend.download(self.all_factors(backend, s[run], centres, integrand))
            yield run, Frequencies(s[run].values, factors, shift, s.is_real)

    def with_errors(self, s: Arguments, centres: Centres, atoms_only: bool = False) -> Transformed:
        """At real arguments, the values err upward."""
        out = np.zeros((1 + ERROR_TERMS, s.count), complex)

        def stage(backend: Backend) -> ComplexArray:
            for run, at in self.in_runs(backend, s, centres, Integrand(atoms_only)):
                if s.is_real:
                    out[:, run] = self.coarse.values(backend, at)
                else:
                    out[:, run] = self.converged(backend, at)[0]
            return out

        if self.table.small.are_discrete or not atoms_only:
            self.run(stage, s)
        return Transformed(out[0], out[1:])

    def converged(self, backend: Backend, at: Frequencies) -> tuple[ComplexArray, IntArray]:
        """As `StateIntegral.values`, with the number of the rule that gave each column."""
        rules, pending = self.table.state.rules, np.arange(len(at.s))
        out, numbers = self.integral(0).values(backend, at), np.zeros(len(pending), np.int64)
        for number in range(1, rules):
            finer = self.integral(number).values(backend, at.take(pending))
            changes, out[:, pending], numbers[pending] = finer[0] - out[0, pending], finer, number
            size, errors = max(1, np.abs(out[0]).max()), np.abs(finer[1:])
            # Rules need agree no better than the table that they read.
            is_rough = np.abs(changes) > _AGREEMENT * size + errors[-1]
            is_hopeless = errors.sum(axis=0) > np.maximum(_HOPELESS * size, np.abs(changes))
            is_last = is_hopeless | (number == rules - 1)
            out[-1, pending] += changes * (is_rough & is_last)
            if not len(pending := pending[is_rough & ~is_last]):
                break
        return out, numbers

    def allocate(
        self, s: Arguments, centres: Centres, weights: ComplexArray, atoms_only: bool = False
    ) -> ComplexArray:
        """A small row's X exp(-s X) is its mean less the derivative of its cumulants' series."""
        table, count = self.table, len(weights)
        if atoms_only and not table.small.are_discrete:
            return np.zeros((count, self.book.d), complex)
        plain, weighted = Integrand(atoms_only), Integrand(atoms_only, is_weighted=True)

        def stage(backend: Backend) -> tuple[ComplexArray, Cotangents]:
            runs = (self.in_runs(backend, s, centres, one, copies=4) for one in (plain, weighted))
            of_means, parts = np.zeros(count, complex), list[Cotangents]()
            for (run, at), (_, slopes) in zip(*runs, strict=True):
                (values, *_), numbers = self.converged(backend, at)
                of_means += weights[:, run] @ values
                for number in np.unique(numbers).tolist():
                    own = np.flatnonzero(numbers == number)
                    served = at.take(own), slopes.take(own), weights[:, run][:, own]
                    found = self.integral(number).cotangents(backend, *served)
                    parts = [Cotangents.total([*parts, found])]
            return of_means, parts[0]

        of_means, (of_table, of_large) = self.run(stage, s)
        of_small = table.against_each(of_table)
        of_small += np.outer(of_means, table.small.known.means[table.members.rows])
        return np.hstack([of_small, of_large])[:, table.member_of_risks]
