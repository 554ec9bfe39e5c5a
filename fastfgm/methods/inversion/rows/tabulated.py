"""Families whose random sums look their cdf up in a table, so that a rule can be fitted to them."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ....families.base import Family, Traits
from ....families.columns import Column, columns
from ....families.compound import CompoundFamily, with_compounds
from ....families.records import AtomList, Interval
from ...discretization.moments import means


class SumTable(Protocol):
    """The distribution functions of n random sums."""

    @property
    def atoms(self) -> AtomList: ...

    @property
    def is_discrete(self) -> bool:
        """Whether `atoms` holds all of the mass."""

    def sf(self, rows: IntArray, x: FloatArray) -> FloatArray:
        """P(X > x), for (k,) row numbers and (k, m) amounts."""

    def limited_means(self, rows: IntArray, limits: FloatArray) -> FloatArray:
        """E[min(X, limit)], for (k,) row numbers and limits."""


def with_tables(family: Family, tabulate: Callable[[CompoundFamily], SumTable]) -> Family:
    """The same risks, with each random sum in them read from the table that is made of it."""

    def tabulated(compound: CompoundFamily) -> Family:
        table = tabulate(compound)
        return _Tabulated(np.arange(compound.size), compound, table, table.is_discrete)

    return with_compounds(family, tabulated)


@columns
class _Tabulated(Family):
    places: IntArray
    """Each row's place in the table."""
    compound: CompoundFamily
    table: SumTable
    is_discrete: bool

    @property
    def traits(self) -> Traits:
        return Traits(has_atoms=True, is_discrete=self.is_discrete)

    def sf(self, x: FloatArray) -> FloatArray:
        places, x = np.broadcast_arrays(self.places[:, None], x)
        return self.table.sf(places[:, 0], x)

    def cdf(self, x: FloatArray) -> FloatArray:
        return 1 - self.sf(x)

    def atoms(self, high: float = math.inf) -> AtomList:
        amounts, masses = self.table.atoms
        return AtomList(amounts[self.places], masses[self.places])

    def support(self) -> Interval:
        return self.compound.support()

    def extent(self, least_mass: float) -> Interval:
        return self.compound.support()

    def rough_isf(self, q: Column) -> Column:
        return self.compound.rough_isf(q)

    def rough_ppf(self, q: Column) -> Column:
        return self.compound.rough_ppf(q)

    def tail_index(self) -> Column:
        return self.compound.tail_index()

    def mean(self) -> Column:
        return means(self.compound)[:, None]

    def excess(self, start: FloatArray) -> FloatArray:
        limited = self.table.limited_means(self.places, self.per_row(start))
        return np.maximum(self.mean() - limited[:, None], 0)
