"""The sum's transform by one quadrature rule over the common state, and its reverse pass.

With φ_k(s | z) the transform of a risk given the state z, and P(s | z) that of any pool,

    E[exp(-s S)] = Σ_z weight(z) P(s | z) ∏ φ_k(s | z).

The risks outside the pool are *two-valued*, or else are *mixed* to each node from their own states.
With sectors that sum is taken over each one's own factor, and the results are contracted as the
copula says. Any scale is summed over last. Arrays at nodes are (scales, factors, F).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import COMPLEX_BYTES, ComplexArray, DeviceArray, FloatArray, IntArray
from fastfgm_kernels.factor_forms import Factor
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ....copulas.common_state import CommonState, StateRule
from ... import costs
from .members import Members
from .two_valued import TwoValuedRisks

LOG_NEGLIGIBLE_TERM = -48.0
"""Of a node's term. A million such are still round-off beside 1."""


class Frequencies(NamedTuple):
    """Some arguments of the transform, and the risks outside the pool at those."""

    s: ComplexArray
    factors: ComplexArray
    """(mixed rows, states, F)"""
    two_values: ComplexArray
    """(two-valued risks, 2, F)"""
    above_lowest: float
    """The amount that all those risks are measured from, less their least sum."""
    shift: float
    """The pool's mean less the amount that it is measured from."""
    is_real: bool

    def take(self, columns: IntArray | slice) -> "Frequencies":
        """Those columns, which must rise."""
        if len(places := np.arange(len(self.s))[columns]) == len(self.s):
            return self
        factors, two_values = (own.take(places, axis=2) for own in (self.factors, self.two_values))
        return self._replace(s=self.s[columns], factors=factors, two_values=two_values)


class Cotangents(NamedTuple):
    """Of Q weighted sums of the transform."""

    of_pool: ComplexArray
    """What the pool needs to share among its own rows."""
    mixed_shares: ComplexArray
    """(Q, mixed members)"""
    upper_parts: ComplexArray
    """(Q, two-valued risks): the parts of those sums in which each takes its upper value."""

    @classmethod
    def total(cls, parts: Sequence["Cotangents"]) -> "Cotangents":
        return cls(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))


class NodeCotangents(NamedTuple):
    """Those of the transform, at the nodes of some scales. The last two go by sector."""

    mixed_factors: list[DeviceArray]
    """The mixed rows' own factors at each scale."""
    of_logarithms: list[DeviceArray]
    """By the logarithm of any factor of the integrand. Each is that node's term of the integral."""
    of_mixed_products: list[DeviceArray]
    """By the product over the mixed rows, or None if the sector has none."""


class MixedRows(NamedTuple):
    """Those of one sector."""

    places: IntArray
    """Among all the mixed members."""
    factor: Factor


class PoolFactor(NamedTuple):
    """One sector's, at the nodes of some scales."""

    values: DeviceArray
    error_weights: FloatArray
    """(errors, nodes): each error of the transform is the integral with one of these inside."""


class Part(NamedTuple):
    scales: slice
    columns: slice


class StateIntegral:
    """It has no pool. A subclass that has one overrides the three members under that heading."""

    def __init__(
        self,
        state: CommonState,
        rule: StateRule,
        mixed: Members,
        two_valued: TwoValuedRisks,
        host: Backend,
    ) -> None:
        """The rows of `mixed` are places among the factors that it will be given.

        The contraction over the sectors is small, and stays on the `host`.
        """
        self.rule, self._state, self._two_valued, self._host = rule, state, two_valued, host
        self._among, self._mixed_members = state.among, len(mixed.rows)
        self.mixed: dict[int, MixedRows] = {}
        """By sector, for those that have any."""
        scales = rule.scales.tolist() if self._mixed_members else []
        self.scale_mixings = [state.scale_mixing(scale) for scale in scales]
        if self._mixed_members:
            loadings, kinds = np.unique(mixed.loadings, return_inverse=True)
            mixing, by_kind = state.mixing(rule.factors, loadings), np.argsort(kinds, kind="stable")
            for sector in np.unique(mixed.sectors).tolist():
                own = by_kind[mixed.sectors[by_kind] == sector]
                classes = mixed.rows[own], kinds[own], mixed.repeats[own].astype(np.int64)
                self.mixed[sector] = MixedRows(own, Factor(*classes, mixing, rule.weights))

    @property
    def work(self) -> float:
        """About how many nanoseconds one frequency takes."""
        of_node = self.pool_work * self._state.sector_count
        of_node += costs.TWO_VALUED_TERM * len(self._two_valued.rows)
        of_mixed = sum(rows.factor.work for rows in self.mixed.values())
        if self.scale_mixings and (mixing := self.scale_mixings[len(self.scale_mixings) // 2]):
            of_mixed += self._mixed_members * mixing.work
        of_scale = of_node * len(self.rule.factors) + costs.MULTIPLICATION * of_mixed
        return len(self.rule.scales) * of_scale

    def parts(self, backend: Backend, count: int) -> list[Part]:
        """For that many frequencies. The terms of each part stay in a core's cache."""
        fitting = backend.chunk_bytes / (COMPLEX_BYTES * len(self.rule.factors))
        width = min(max(fitting, costs.FEWEST_POOLED_COLUMNS), count)
        runs = slices(len(self.rule.scales), fitting / width)
        return [Part(scales, columns) for scales in runs for columns in slices(count, width)]

    # The pool

    pool_work = costs.EMPTY_POOL_TERM

    def pool_factor(
        self, backend: Backend, sector: int, scales: slice, at: Frequencies
    ) -> PoolFactor:
        shape = self.node_chances(scales).shape
        return PoolFactor(
            backend.xp.ones((*shape, len(at.s)), complex), np.zeros((0, math.prod(shape)))
        )

    def pool_cotangents(
        self,
        backend: Backend,
        scales: slice,
        at: Frequencies,
        at_nodes: NodeCotangents,
        weights: ComplexArray,
    ) -> ComplexArray:
        return np.zeros(0, complex)

    # At the nodes

    def node_chances(self, scales: slice) -> FloatArray:
        """(scales, factors): the greatest weight that each node has in any sector's integral."""
        return np.outer(self.rule.scale_chances[scales], np.abs(self.rule.weights).max(axis=0))

    def _with_two_valued(
        self, backend: Backend, terms: DeviceArray, sector: int, scales: slice, at: Frequencies
    ) -> DeviceArray:
        """No risk's transform passes the value that it has at its least amount.

        So a term that is negligible even if all of theirs are that large can be dropped early.
        """
        nodes, flat = (self.rule.scales[scales], self.rule.factors), terms.reshape(-1, len(at.s))
        most_growth = at.s.real.max() * at.above_lowest
        floors = np.exp(
            LOG_NEGLIGIBLE_TERM - most_growth - np.log(self.node_chances(scales).ravel())
        )
        for risks, chances in self._two_valued.chances_at(backend, self._state, *nodes, sector):
            flat = backend.two_valued_products(flat, chances, at.two_values[risks], floors)
        return flat.reshape(terms.shape)

    def at_scales(
        self, backend: Backend, factors: ComplexArray, scales: slice
    ) -> list[DeviceArray]:
        """The mixed rows' factors at each of those scales, or nothing if there is no such row."""
        mixings, own = self.scale_mixings[scales], backend.upload(factors)
        return [own if one is None else one.applied(backend, own) for one in mixings]

    def _with_mixed(
        self, backend: Backend, terms: DeviceArray, sector: int, at_scales: list[DeviceArray]
    ) -> DeviceArray:
        if sector not in self.mixed:
            return terms
        factor = self.mixed[sector].factor
        return terms * backend.xp.stack([factor.products(backend, one) for one in at_scales])

    def seeds(self, totals: ComplexArray) -> ComplexArray:
        """The cotangents of the (sectors, scales, rules, F) integrals over each sector's factor."""
        if self._among is None:
            return np.ones_like(totals)
        cotangents = self._among.cotangents(self._host, _scales_as_columns(totals))
        by_sector = cotangents[np.argsort(self._among.rows)]
        return np.asarray(by_sector.reshape(totals.swapaxes(1, 2).shape).swapaxes(1, 2))

    # The transform

    def values(self, backend: Backend, at: Frequencies) -> ComplexArray:
        """(1 + errors, F): the transform, and then any errors that a pool brings."""

        def of_part(part: Part) -> ComplexArray:
            return self._values(backend, part.scales, at.take(part.columns))

        parts = self.parts(backend, len(at.s))
        each = backend.map(of_part, parts)
        out = np.zeros((len(each[0]), len(at.s)), complex)
        for part, sums in zip(parts, each, strict=True):
            out[:, part.columns] += sums
        return out

    @np.errstate(all="ignore")  # A transform that overflows just gives no bound.
    def _values(self, backend: Backend, scales: slice, at: Frequencies) -> ComplexArray:
        at_scales, sums = self.at_scales(backend, at.factors, scales), []
        for sector in range(self._state.sector_count):
            terms, of_errors = self.pool_factor(backend, sector, scales, at)
            terms = self._with_two_valued(backend, terms, sector, scales, at)
            terms = self._with_mixed(backend, terms, sector, at_scales)
            weights = np.vstack([np.ones(of_errors.shape[1]), of_errors])
            weights = weights.reshape(len(weights), len(terms), 1, -1) * self.rule.weights
            sums.append(backend.download(backend.upload(weights) @ terms.view(float)).view(complex))
        of_sectors = np.stack(sums, axis=1)
        totals, errors = of_sectors[0], of_sectors[1:]
        values = totals[0, :, 0]
        if self._among is not None:
            values = self._among.value(self._host, _scales_as_columns(totals)).reshape(values.shape)
        # Each error is small, so its effect is the first-order one.
        effects = (errors * self.seeds(totals) if len(errors) else errors).sum(axis=(1, 3))
        return np.asarray(self.rule.scale_chances[scales] @ np.concatenate([values[None], effects]))

    # Its reverse pass

    def cotangents(
        self, backend: Backend, at: Frequencies, slopes: Frequencies, weights: ComplexArray
    ) -> Cotangents:
        """For (Q, F) weights. `slopes` has the mixed rows' weighted transforms."""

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
        rule, sectors, upload = self.rule, range(self._state.sector_count), backend.upload
        at_scales = self.at_scales(backend, at.factors, scales)
        pools = (self.pool_factor(backend, k, scales, at).values for k in sectors)
        rests = [self._with_two_valued(backend, own, k, scales, at) for k, own in enumerate(pools)]
        terms = [self._with_mixed(backend, rests[k], k, at_scales) for k in sectors]
        of_rules = upload(rule.weights + 0j)
        seeds = self.seeds(np.stack([backend.download(of_rules @ own) for own in terms]))
        found = NodeCotangents(at_scales, [], [])
        for k in sectors:
            weights = of_rules.T @ upload(seeds[k] * rule.scale_chances[scales, None, None])
            found.of_logarithms.append(weights * terms[k])
            found.of_mixed_products.append(weights * rests[k] if k in self.mixed else None)
        return found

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
        mixed_shares = np.zeros((len(weights), self._mixed_members), complex)
        for sector, (places, factor) in self.mixed.items():
            for number, own in enumerate(at_nodes.mixed_factors):
                seeds = at_nodes.of_mixed_products[sector][number]
                cotangents = factor.product_cotangents(backend, own, seeds)
                tangents = backend.along(cotangents, slopes_at_scales[number], factor.rows)
                mixed_shares[:, places] += weights @ backend.download(tangents).T
        upper_parts = np.zeros((len(weights), len(self._two_valued.rows)), complex)
        nodes = self.rule.scales[scales], self.rule.factors
        for sector, terms in enumerate(at_nodes.of_logarithms):
            for risks, chances in self._two_valued.chances_at(backend, self._state, *nodes, sector):
                flat, values = terms.reshape(-1, len(at.s)), at.two_values[risks]
                parts = backend.download(backend.upper_parts(flat, chances, values))
                upper_parts[:, risks] = weights @ parts.T
        of_pool = self.pool_cotangents(backend, scales, at, at_nodes, weights)
        return Cotangents(of_pool, mixed_shares, upper_parts)


def _scales_as_columns(totals: ComplexArray) -> ComplexArray:
    """From (sectors, scales, rules, F) to factors as a form takes them."""
    return np.ascontiguousarray(totals.swapaxes(1, 2)).reshape(len(totals), totals.shape[2], -1)
