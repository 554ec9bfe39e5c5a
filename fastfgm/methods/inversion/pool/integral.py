"""The sum's transform by one quadrature rule over the common state, and its reverse pass.

With P(s | z) the pool's transform and φ_k(s | z) that of a large row, both given the state z,

    E[exp(-s S)] = Σ_z weight(z) P(s | z) ∏ φ_k(s | z).

With sectors that sum is taken over each one's own factor, and the results are contracted as the
copula says. Any scale is summed over last. Arrays at nodes are (scales, factors, F).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import COMPLEX_BYTES, ComplexArray, DeviceArray, FloatArray, IntArray
from fastfgm_kernels.factor_forms import Factor
from fastfgm_kernels.protocol import DEGREE, LAST_MOMENT, LOST_MASS, Backend
from fastfgm_kernels.threads import slices

from ....copulas.common_state import StateRule
from ... import costs
from .cumulants import Members
from .nodes import PoolAtNodes
from .table import Interpolation, PoolTable

ERROR_TERMS = 3
"""Those of the two omitted cumulants, and that of the table."""

# The power of s that goes with each of `_error_weights`.
_POWERS = np.array([DEGREE + 1, LAST_MOMENT, 1, 2])


class Frequencies(NamedTuple):
    """Some arguments of the transform, and the large rows at those."""

    s: ComplexArray
    factors: ComplexArray
    """(large rows, states, F)"""
    shift: float
    """The pool's mean less the amount that it is measured from."""
    is_real: bool

    def take(self, columns: IntArray | slice) -> "Frequencies":
        factors = np.ascontiguousarray(self.factors[:, :, columns])
        return self._replace(s=self.s[columns], factors=factors)


class Cotangents(NamedTuple):
    """Of Q weighted sums of the transform."""

    of_table: ComplexArray
    """(sectors, Q, DEGREE, scales, factors): the weight of a small row's cumulants in its share."""
    large_shares: ComplexArray
    """(Q, large members)"""

    @classmethod
    def total(cls, parts: Sequence["Cotangents"]) -> "Cotangents":
        return cls(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))


class NodeCotangents(NamedTuple):
    """Those of the transform, at the nodes of some scales. The last two go by sector."""

    large_factors: list[DeviceArray]
    """The large rows' own factors at each scale."""
    of_logarithms: list[DeviceArray]
    """By the logarithm of the pool's transform. Each is that node's term of the integral."""
    of_large_products: list[DeviceArray]
    """By the product over the large rows, or None if the sector has none."""


class LargeRows(NamedTuple):
    """Those of one sector."""

    places: IntArray
    """Among all the large members."""
    factor: Factor


class Part(NamedTuple):
    scales: slice
    columns: slice


class StateIntegral:
    def __init__(self, table: PoolTable, rule: StateRule, large: Members, host: Backend) -> None:
        """The rows of `large` are places among the factors that it will be given.

        The contraction over the sectors is small, and stays on the `host`.
        """
        self.table, self.rule, self._host, state = table, rule, host, table.state
        self.fine = Interpolation.of(table.steps, rule)
        self.rough = Interpolation.rough(table.steps, rule)
        self._among, self._large_members = state.among, len(large.rows)
        self.large: dict[int, LargeRows] = {}
        """By sector, for those that have any."""
        scales = rule.scales.tolist() if self._large_members else []
        self.scale_mixings = [state.scale_mixing(scale) for scale in scales]
        if self._large_members:
            loadings, kinds = np.unique(large.loadings, return_inverse=True)
            mixing, by_kind = state.mixing(rule.factors, loadings), np.argsort(kinds, kind="stable")
            for sector in np.unique(large.sectors).tolist():
                own = by_kind[large.sectors[by_kind] == sector]
                classes = large.rows[own], kinds[own], large.repeats[own].astype(np.int64)
                self.large[sector] = LargeRows(own, Factor(*classes, mixing, rule.weights))

    @property
    def work(self) -> float:
        """About how many nanoseconds one frequency takes."""
        of_pool = costs.POOLED_TERM * self.table.sectors * len(self.rule.factors)
        of_large = sum(rows.factor.work for rows in self.large.values())
        return len(self.rule.scales) * (of_pool + costs.MULTIPLICATION * of_large)

    def parts(self, backend: Backend, count: int) -> list[Part]:
        """For that many frequencies. The terms of each part stay in a core's cache."""
        fitting = backend.chunk_bytes / (COMPLEX_BYTES * len(self.rule.factors))
        width = min(max(fitting, costs.FEWEST_POOLED_COLUMNS), count)
        runs = slices(len(self.rule.scales), fitting / width)
        return [Part(scales, columns) for scales in runs for columns in slices(count, width)]

    # At the nodes

    def pool(self, sector: int, scales: slice = slice(None)) -> PoolAtNodes:
        columns = self.fine.forward(self.table.values[sector], scales)
        return PoolAtNodes(columns.reshape(len(columns), -1), self.table.above_lowest[sector])

    def _pool_transforms(
        self, backend: Backend, pool: PoolAtNodes, scales: slice, at: Frequencies
    ) -> DeviceArray:
        """The centre of the whole pool is moved by moving each sector's in proportion."""
        unit, rule = self.table.small.unit, self.rule
        shift = at.shift / unit * pool.above_lowest / self.table.above_lowest.sum()
        chances = np.outer(rule.scale_chances[scales], np.abs(rule.weights).max(axis=0))
        if at.is_real:
            values = backend.upload(pool.bounds(unit * at.s.real, shift))
        else:
            values = pool.transforms(backend, unit * at.s, shift, chances.ravel())
        return values.reshape(*chances.shape, -1)

    def _error_weights(self, pool: PoolAtNodes, sector: int, scales: slice) -> FloatArray:
        """(4, nodes): the two omitted cumulants, and the table's errors in the first two."""
        rough = self.rough.forward(self.table.values[sector, 1:3], scales).reshape(2, -1)
        errors = pool.columns[1:3] - rough
        errors[0] += pool.columns[LOST_MASS] - self.table.mean_errors[sector]
        return np.concatenate([pool.columns[DEGREE + 1 : LAST_MOMENT + 1], errors])

    def at_scales(
        self, backend: Backend, factors: ComplexArray, scales: slice
    ) -> list[DeviceArray]:
        """The large rows' factors at each of those scales, or nothing if there is no large row."""
        mixings, own = self.scale_mixings[scales], backend.upload(factors)
        return [own if one is None else one.applied(backend, own) for one in mixings]

    def _with_large_rows(
        self, backend: Backend, of_pool: DeviceArray, sector: int, at_scales: list[DeviceArray]
    ) -> DeviceArray:
        if sector not in self.large:
            return of_pool
        factor = self.large[sector].factor
        return of_pool * backend.xp.stack([factor.products(backend, one) for one in at_scales])

    def seeds(self, totals: ComplexArray) -> ComplexArray:
        """The cotangents of the (sectors, scales, rules, F) integrals over each sector's factor."""
        if self._among is None:
            return np.ones_like(totals)
        cotangents = self._among.cotangents(self._host, _scales_as_columns(totals))
        by_sector = cotangents[np.argsort(self._among.rows)]
        return np.asarray(by_sector.reshape(totals.swapaxes(1, 2).shape).swapaxes(1, 2))

    # The transform

    def values(self, backend: Backend, at: Frequencies) -> ComplexArray:
        """(1 + ERROR_TERMS, F): the transform, and then its errors."""

        def of_part(part: Part) -> ComplexArray:
            return self._values(backend, part.scales, at.take(part.columns))

        parts = self.parts(backend, len(at.s))
        out = np.zeros((1 + len(_POWERS), len(at.s)), complex)
        for part, sums in zip(parts, backend.map(of_part, parts), strict=True):
            out[:, part.columns] += sums
        with np.errstate(all="ignore"):
            out[1:] *= (-self.table.small.unit * at.s) ** _POWERS[:, None]
            out[-2] += out[-1]
        return out[:-1]

    @np.errstate(all="ignore")  # A transform that overflows just gives no bound.
    def _values(self, backend: Backend, scales: slice, at: Frequencies) -> ComplexArray:
        at_scales, sums = self.at_scales(backend, at.factors, scales), []
        for sector in range(self.table.sectors):
            pool = self.pool(sector, scales)
            of_pool = self._pool_transforms(backend, pool, scales, at)
            terms = self._with_large_rows(backend, of_pool, sector, at_scales)
            of_errors = self._error_weights(pool, sector, scales)
            weights = np.vstack([np.ones(of_errors.shape[1]), of_errors])
            weights = weights.reshape(len(weights), len(terms), 1, -1) * self.rule.weights
            sums.append(backend.download(backend.upload(weights) @ terms.view(float)).view(complex))
        totals, *errors = np.stack(sums, axis=1)
        values = totals[0, :, 0]
        if self._among is not None:
            values = self._among.value(self._host, _scales_as_columns(totals)).reshape(values.shape)
        # Each error is small, so its effect is the first-order one.
        effects = (self.seeds(totals) * errors).sum(axis=(1, 3))
        return np.asarray(self.rule.scale_chances[scales] @ np.concatenate([values[None], effects]))

    # Its reverse pass

    def cotangents(
        self, backend: Backend, at: Frequencies, slopes: Frequencies, weights: ComplexArray
    ) -> Cotangents:
        """For (Q, F) weights. `slopes` has the large rows' weighted transforms."""

        def of_part(part: Part) -> Cotangents:
            scales, own = part
            return self._cotangents(
                backend, scales, at.take(own), slopes.take(own), weights[:, own]
            )

        parts, total = self.parts(backend, len(at.s)), list[Cotangents]()
        for group in slices(len(parts), costs.RESULTS_A_THREAD * backend.workers):
            total = [Cotangents.total(total + backend.map(of_part, parts[group]))]
        return total[0]

    def at_nodes(self, backend: Backend, scales: slice, at: Frequencies) -> NodeCotangents:
        rule, sectors, upload = self.rule, range(self.table.sectors), backend.upload
        at_scales = self.at_scales(backend, at.factors, scales)
        pools = [self._pool_transforms(backend, self.pool(k, scales), scales, at) for k in sectors]
        terms = [self._with_large_rows(backend, pools[k], k, at_scales) for k in sectors]
        of_rules = upload(rule.weights + 0j)
        seeds = self.seeds(np.stack([backend.download(of_rules @ own) for own in terms]))
        found = NodeCotangents(at_scales, [], [])
        for k in sectors:
            weights = of_rules.T @ upload(seeds[k] * rule.scale_chances[scales, None, None])
            found.of_logarithms.append(weights * terms[k])
            found.of_large_products.append(weights * pools[k] if k in self.large else None)
        return found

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

    @np.errstate(all="ignore")
    def _cotangents(
        self,
        backend: Backend,
        scales: slice,
        at: Frequencies,
        slopes: Frequencies,
        weights: ComplexArray,
    ) -> Cotangents:
        at_nodes = self.at_nodes(backend, scales, at)
        slopes_at_scales = self.at_scales(backend, slopes.factors, scales)
        large_shares = np.zeros((len(weights), self._large_members), complex)
        for sector, (places, factor) in self.large.items():
            for number, own in enumerate(at_nodes.large_factors):
                seeds = at_nodes.of_large_products[sector][number]
                cotangents = factor.product_cotangents(backend, own, seeds)
                tangents = backend.along(cotangents, slopes_at_scales[number], factor.rows)
                large_shares[:, places] += weights @ backend.download(tangents).T
        # Minus the derivative of the series by s, for each cumulant's coefficient.
        powers = np.vander(-self.table.small.unit * at.s, DEGREE, True) * np.arange(1, DEGREE + 1)
        of_table = self.in_table(backend, scales, at_nodes, weights[:, None] * powers.T)
        return Cotangents(of_table, large_shares)


def _scales_as_columns(totals: ComplexArray) -> ComplexArray:
    """From (sectors, scales, rules, F) to factors as a form takes them."""
    return np.ascontiguousarray(totals.swapaxes(1, 2)).reshape(len(totals), totals.shape[2], -1)
