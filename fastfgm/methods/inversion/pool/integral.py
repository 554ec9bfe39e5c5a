"""One quadrature rule over the common state, with the pool's transform in its integrand."""

import numpy as np
from fastfgm_kernels.arrays import ComplexArray
from fastfgm_kernels.protocol import DEGREE, LAST_MOMENT, LOST_MASS, Backend

from ....copulas.common_state import StateRule
from ... import costs
from ..state_integral.integral import Frequencies, NodeCotangents, PoolFactor, StateIntegral
from ..state_integral.members import Members
from ..state_integral.two_valued import TwoValuedRisks
from .nodes import PoolAtNodes
from .table import Interpolation, PoolTable

ERROR_TERMS = 3
"""Those of the two omitted cumulants, and that of the table."""

# The power of s that goes with each of the error weights: those of the two omitted cumulants, and
# of the table's errors in the first two.
_POWERS = np.array([DEGREE + 1, LAST_MOMENT, 1, 2])


class PooledIntegral(StateIntegral):
    pool_work = costs.POOLED_TERM

    def __init__(
        self,
        table: PoolTable,
        rule: StateRule,
        mixed: Members,
        two_valued: TwoValuedRisks,
        host: Backend,
    ) -> None:
        super().__init__(table.state, rule, mixed, two_valued, host)
        self.table = table
        self.fine = Interpolation.of(table.steps, rule)
        self.rough = Interpolation.rough(table.steps, rule)

    def pool(self, sector: int, scales: slice = slice(None)) -> PoolAtNodes:
        columns = self.fine.forward(self.table.values[sector], scales)
        return PoolAtNodes(columns.reshape(len(columns), -1), self.table.above_lowest[sector])

    def pool_factor(
        self, backend: Backend, sector: int, scales: slice, at: Frequencies
    ) -> PoolFactor:
        """The centre of the whole pool is moved by moving each sector's in proportion."""
        pool, chances = self.pool(sector, scales), self.node_chances(scales)
        unit = self.table.small.unit
        shift = at.shift / unit * pool.above_lowest / self.table.above_lowest.sum()
        if at.is_real:
            values = backend.upload(pool.bounds(unit * at.s.real, shift))
        else:
            values = pool.transforms(backend, unit * at.s, shift, chances.ravel())
        rough = self.rough.forward(self.table.values[sector, 1:3], scales).reshape(2, -1)
        of_table = pool.columns[1:3] - rough
        of_table[0] += pool.columns[LOST_MASS] - self.table.mean_errors[sector]
        error_weights = np.concatenate([pool.columns[DEGREE + 1 : LAST_MOMENT + 1], of_table])
        return PoolFactor(values.reshape(*chances.shape, -1), error_weights)

    def values(self, backend: Backend, at: Frequencies) -> ComplexArray:
        """(1 + ERROR_TERMS, F)"""
        out = super().values(backend, at)
        with np.errstate(all="ignore"):
            out[1:] *= (-self.table.small.unit * at.s) ** _POWERS[:, None]
            out[-2] += out[-1]
        return out[:-1]

    def in_table(
        self, backend: Backend, scales: slice, at_nodes: NodeCotangents, weights: ComplexArray
    ) -> ComplexArray:
        """(sectors, Q, orders, scales, factors), in the table, for (Q, orders, F) weights."""
        flat, out = backend.upload(weights.reshape(-1, weights.shape[2])), []
        for terms in at_nodes.of_logarithms:
            sums = backend.download(flat @ terms.reshape(-1, weights.shape[2]).T)
            out.append(
                self.fine.backward(sums.reshape(*weights.shape[:2], *terms.shape[:2]), scales)
            )
        return np.stack(out)

    def pool_cotangents(
        self,
        backend: Backend,
        scales: slice,
        at: Frequencies,
        at_nodes: NodeCotangents,
        weights: ComplexArray,
    ) -> ComplexArray:
        """As `in_table`: the weight of each of a small row's cumulants in its share."""
        # Minus the derivative of the series by s, for each cumulant's coefficient.
        powers = np.vander(-self.table.small.unit * at.s, DEGREE, True) * np.arange(1, DEGREE + 1)
        return self.in_table(backend, scales, at_nodes, weights[:, None] * powers.T)
