"""The reverse pass of a sum whose small rows are pooled, kept for any substitutes.

A large row has cotangents in its own states, as in any sum. A pooled row has none. A change in it
multiplies each node's term by the exponential of the change in its cumulants' series, so the terms
are gathered once as weights on the table's nodes, and serve every pooled row.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.mixing import slope_between
from fastfgm_kernels.protocol import LAST_MOMENT

from ....copulas.newcomers import Places
from ....copulas.state_law import loading_steps
from ....numerics.moments import series_expm1
from ..pool.integral import PooledIntegral
from ..pool.table import Series
from ..pool.transform import PooledTransform
from ..rows.book_transforms import AT_MEANS
from ..rows.protocol import Integrand
from ..rows.small_rows import SmallRows
from ..state_integral.integral import Frequencies
from ..state_integral.members import Members
from ..state_integral.two_valued import TwoValuedRisks
from .substitutes import Setting, Substitutes


def less_inverse(logarithms: FloatArray) -> FloatArray:
    """The series 1 - exp(-K), from that of K. Both have their orders from 1 on the first axis."""
    return -series_expm1(-logarithms)


class _Reversed(NamedTuple):
    """At some frequencies, by one rule."""

    columns: IntArray
    of_table: FloatArray
    of_large: ComplexArray
    by_loading: ComplexArray


class PooledReverse:
    def __init__(
        self, transform: PooledTransform, setting: Setting, newcomers: Places | None = None
    ) -> None:
        """Any `newcomers` are taken as large rows that are sure to be 0, after the book's own."""
        self._setting, self._host = setting, setting.dispatcher.host
        self._transform = transform.with_all_mixed()
        self.table, self._large = transform.table, self._transform.mixed
        if newcomers is not None:
            count = len(newcomers.loadings)
            idle = Members(np.full(count, len(transform.risks.rows)), np.ones(count), *newcomers)
            self._large = Members._make(map(np.concatenate, zip(self._large, idle, strict=True)))
        self._integrals: dict[int, PooledIntegral] = {}
        columns, states = len(setting.reader.transform), setting.laws.conditioning.states
        self.of_large = np.zeros((len(self._large.rows), states, columns), complex)
        """The cotangents of the large members."""
        self.by_loading = np.zeros((len(self._large.rows), columns), complex)
        """The derivatives of the transform by their loadings, if those were asked for."""
        self._of_table: FloatArray = np.zeros(1)

    def run(self, with_loadings: bool = False) -> "PooledReverse":
        for columns, of_table, of_large, by_loading in self._parts(with_loadings):
            self._of_table = self._of_table + of_table
            self.of_large[:, :, columns] += of_large
            self.by_loading[:, columns] += by_loading
        return self

    def _parts(self, with_loadings: bool) -> Iterator[_Reversed]:
        host, transform = self._host, self._transform
        for run, at in transform.in_runs(
            host, self._setting.reader.s, AT_MEANS, Integrand(), copies=4
        ):
            _, numbers = transform.converged(host, at)
            ones = np.ones((1, *at.factors.shape[1:]), complex)
            at = at._replace(factors=np.concatenate([at.factors, ones]))
            for number in np.unique(numbers).tolist():
                own = np.flatnonzero(numbers == number)
                if number not in self._integrals:
                    how = self.table.state.rule(number), self._large, TwoValuedRisks.none(), host
                    self._integrals[number] = PooledIntegral(self.table, *how)
                integral = self._integrals[number]
                for scales, columns in integral.parts(host, len(own)):
                    served = at.take(own[columns])
                    yield self._of_part(
                        integral, scales, served, run.start + own[columns], with_loadings
                    )

    def _of_part(
        self,
        integral: PooledIntegral,
        scales: slice,
        at: Frequencies,
        columns: IntArray,
        with_loadings: bool,
    ) -> _Reversed:
        host, at_nodes = self._host, integral.at_nodes(self._host, scales, at)
        of_table = integral.in_table(
            host, scales, at_nodes, self._setting.of_moments[:, :, columns]
        )
        of_large = np.zeros((*self.of_large.shape[:2], len(columns)), complex)
        by_loading = np.zeros((len(of_large), len(columns)), complex)
        for sector, (places, factor) in integral.mixed.items():
            if with_loadings:
                loadings, nodes = np.unique(self._large.loadings), integral.rule.factors
                steps = loading_steps(loadings)
                ends = (self.table.state.mixing(nodes, loadings + way * steps) for way in (-1, 1))
                lower, upper = ends
                slope = factor._replace(reverse=slope_between(lower, upper, 2 * steps))
            mixings = integral.scale_mixings[scales]
            for own, seeds, mixing in zip(
                at_nodes.mixed_factors, at_nodes.of_mixed_products[sector], mixings, strict=True
            ):
                if with_loadings:
                    cotangents = slope.product_cotangents(host, own, seeds)
                    by_loading[places] += host.along(cotangents, own, factor.rows)
                else:
                    cotangents = factor.product_cotangents(host, own, seeds)
                    of_large[places] += (
                        mixing.pulled_back(host, cotangents) if mixing else cotangents
                    )
        return _Reversed(columns, of_table.real, of_large, by_loading)

    def of_members(
        self, small: SmallRows, members: Members, series: Series | None = None
    ) -> FloatArray:
        """(rows of readings, members), for any book's. They must be in order of row."""
        units = (small.unit / self._setting.reader.unit) ** np.arange(1, LAST_MOMENT + 1)
        return self.table.against_others(
            self._of_table * units[:, None, None], small, members, series
        )

    def read(self, substitutes: Substitutes, items: IntArray, series: Series | None) -> None:
        """Fill in those that stand in for pooled risks. `items` has one, or -1, for every risk."""
        table, book, known = self.table, substitutes.book, substitutes.known
        is_pooled = table.member_of_risks < len(table.members.rows)
        risks = np.flatnonzero(is_pooled & (items >= 0))
        has_moments = known.sizes[book.rows[items[risks]]] < math.inf
        substitutes.centred[:, :, items[risks[~has_moments]]] = math.nan
        if not len(risks := risks[has_moments]):
            return
        risks = risks[np.argsort(book.rows[items[risks]], kind="stable")]
        members = table.members.take(table.member_of_risks[risks])._replace(
            rows=book.rows[items[risks]]
        )
        is_used = np.zeros(len(book.repeats), bool)
        is_used[members.rows] = True
        small = SmallRows(book, known, is_used)
        if small.unit:
            substitutes.centred[0][:, items[risks]] = self.of_members(small, members, series)
            substitutes.count_lattice_errors(small)
