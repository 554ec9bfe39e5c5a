"""The transform of a sum whose small rows are pooled, and its reverse pass."""

import numpy as np
from fastfgm_kernels.arrays import ComplexArray

from ....copulas.common_state import StateRule
from ....dispatch import Dispatcher
from ...contraction import Contraction
from ..rows.book_transforms import BookTransforms, Centres
from ..state_integral.transform import StateTransform
from ..state_integral.two_valued import TwoValuedRisks
from .integral import ERROR_TERMS, PooledIntegral
from .table import PoolTable


class PooledTransform(StateTransform):
    pool_errors = ERROR_TERMS

    def __init__(
        self,
        risks: BookTransforms,
        contraction: Contraction,
        dispatcher: Dispatcher,
        table: PoolTable,
        mixes_all: bool = False,
    ) -> None:
        """`risks` has the large rows alone in its blocks. In a few states, all are mixed anyway."""
        two_valued = TwoValuedRisks.none()
        if risks.conditioning.has_rare_states and not mixes_all:
            two_valued = TwoValuedRisks.among(table.large, risks)
        how = table.state, table.large, table.member_of_risks, two_valued
        super().__init__(risks, contraction, dispatcher, *how)
        self.table = table

    def with_all_mixed(self) -> "PooledTransform":
        """The same sum, in which every large row has cotangents in its own states."""
        if not len(self.two_valued.rows):
            return self
        return PooledTransform(self.risks, self.contraction, self.dispatcher, self.table, True)

    @property
    def coarse(self) -> PooledIntegral:
        """One that is fine enough for bounds, guesses and moments, which do not oscillate."""
        integral = self.integral(self.table.state.coarse_rule)
        assert isinstance(integral, PooledIntegral)
        return integral

    def new_integral(self, rule: StateRule) -> PooledIntegral:
        return PooledIntegral(self.table, rule, self.mixed, self.two_valued, self.dispatcher.host)

    def pool_shift(self, centres: Centres) -> float:
        if centres.by_row is None:
            return 0.0
        small = self.table.small
        return self.book.total((small.known.means - centres.by_row) * small.is_small)

    def has_mass(self, atoms_only: bool) -> bool:
        return self.table.small.are_discrete or not atoms_only

    def pool_shares(self, cotangents: ComplexArray, totals: ComplexArray) -> ComplexArray:
        """A small row's X exp(-s X) is its mean less the derivative of its cumulants' series."""
        means = self.table.small.known.means[self.table.members.rows]
        return self.table.against_each(cotangents) + np.outer(totals, means)
