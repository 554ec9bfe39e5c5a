"""Rows that are random sums.

A random sum's own transform is φ = P(ψ), where P is its count's generating function and ψ is the
transform of one claim. Its law in a hidden state is a function of its cdf, which has no closed form
and comes from a table. That table has an absolute error, so it cannot serve a far tail. It is used
for all states but the last, whose tails are light. The last state's transform is what they leave of
φ, since the risk is the mixture of its states.
"""

import math
from collections.abc import Sequence

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments, Placement
from fastfgm_kernels.protocol import Backend

from ....copulas.conditioning import Conditioning, last_from_others
from ....families.counts import Poisson, finite_log
from ... import costs
from ..atoms.components import MOST_CLAIMS, Components, poisson_components
from ..atoms.compound_atoms import are_scattered
from ..memory import Cache
from .compound_table import CompoundTable
from .protocol import (
    Claims,
    Cost,
    FittedRows,
    Integrand,
    RowMoments,
    nufft_points,
    state_gaps,
    true_variances,
)
from .random_sums import RandomSums
from .rule import Rule, measures_of_atoms


class CompoundRows(FittedRows):
    def __init__(
        self,
        rows: IntArray,
        conditioning: Conditioning,
        table: CompoundTable,
        claim: Rule,
        other_states: Rule | None,
        inner_tables: Sequence[CompoundTable],
    ) -> None:
        """`other_states` is the rule of all but the last, or None if the risks are independent.

        `inner_tables` are those of any random sums within the claims.
        """
        self.rows, self._conditioning, self._table = rows, conditioning, table
        self._claim, self._other_states, self._inner_tables = claim, other_states, inner_tables
        self._mean_counts = np.ravel(table.count.mean()) + np.zeros(len(rows))
        kept_bytes = costs.NUFFT_POINT_BYTES * nufft_points(claim.measures)
        self._sums = RandomSums(table.count, claim, Cache(kept_bytes))
        cost = Cost.of_rules([claim, other_states] if other_states else [claim])
        self.cost = cost._replace(nbytes=cost.nbytes + kept_bytes)
        self.moments = self._moments()

    def _moments(self) -> RowMoments:
        claim, others, counts = self._claim, self._other_states, self._mean_counts
        means, cut_off = counts * claim.means[0], counts * claim.cut_off_means
        misfits = counts * claim.misfits + (others.misfits if others else 0.0)
        in_states = others.means if others else np.zeros((0, len(means)))
        gaps = state_gaps(self._conditioning.chances, means + cut_off, in_states)
        return RowMoments(means, cut_off, gaps, misfits, self._table.shifts.copy(), 0 * counts)

    def transforms(
        self,
        backend: Backend,
        s: Arguments,
        centres: FloatArray,
        integrand: Integrand,
        negligible: float,
    ) -> DeviceArray:
        placement, rule = Placement.about(centres, negligible), self._other_states
        overall = self._sums.transform(backend, s, placement, integrand)
        if rule is None:
            return backend.upload(overall[:, None])
        measures = rule.atom_measures() if integrand.atoms_only else rule.measures
        others = backend.download(backend.transforms(measures, placement, s, integrand.is_weighted))
        # The chances are real, so the real and imaginary parts can go through one real product.
        last = last_from_others(self._conditioning.chances, overall.view(float), others.view(float))
        return backend.upload(np.concatenate([others, last.view(complex)[:, None]], axis=1))

    def variances(self) -> FloatArray:
        claim, table = self._claim, self._table
        claim_means = claim.means[0] + claim.cut_off_means
        with np.errstate(invalid="ignore"):
            of_claims = self._mean_counts * true_variances(claim, table.severity)
            variances = of_claims + np.ravel(table.count.variance()) * claim_means**2
        return np.where(claim_means < math.inf, variances, math.inf)

    def lowest_masses(self) -> FloatArray:
        table, lows = self._table, self._table.family.lows
        if lows.any():
            return 1 - table.sf(np.arange(len(lows)), lows[:, None])[:, 0]
        no_loss = table.severity.cdf(np.zeros((len(lows), 1)))
        return table.count.pgf_at_log(finite_log(no_loss)).real[:, 0]

    def claims(self, state_weights: FloatArray) -> Claims:
        return Claims(self.rows, self._claim.measures, self._claim.atoms, self._mean_counts)

    @property
    def is_discrete(self) -> bool:
        return self._table.severity.traits.is_discrete

    @cached_property
    def _splits_by_amount(self) -> bool:
        """Whether each amount of a claim is a component. A hidden state would tie them together."""
        table = self._table
        is_few = isinstance(table.count, Poisson) and self._mean_counts.max() <= MOST_CLAIMS
        is_plain = self._other_states is None and not self._inner_tables
        return is_few and is_plain and are_scattered(table.claim_atoms)

    def components(self, most_atoms: int) -> Components:
        if self._splits_by_amount:
            return poisson_components(self.rows, self._mean_counts, self._claim.atom_measures())
        atoms, by_state = self._table.heaviest_atoms(most_atoms), None
        if self._other_states is not None:
            above = self._table.sf(np.arange(len(self.rows)), atoms.amounts)
            below = np.maximum(1 - above - atoms.masses, 0)
            by_state = self._conditioning.masses(atoms.masses, below, above)
        is_complete = all(table.lists_all_atoms for table in (self._table, *self._inner_tables))
        measures = measures_of_atoms(atoms, by_state)
        return Components(self.rows, measures, np.full(len(self.rows), is_complete))

    @property
    def has_endless_atoms(self) -> bool:
        return not (self._splits_by_amount or self._table.lists_all_atoms)

    @property
    def reads_tables(self) -> bool:
        return self._other_states is not None or bool(self._inner_tables)
