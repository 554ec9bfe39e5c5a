"""Risks that take a finite list of values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.cpu.rows import zeros_at_start
from fastfgm_kernels.lazy import cached_property

from ..numerics.divisors import common_span
from ..numerics.tolerances import SAME_LOSS, just_above
from .base import Family, Traits
from .columns import Column, Key, columns
from .records import AtomList, Interval

_TRAITS = Traits(has_atoms=True, is_discrete=True, is_table=True)
_FEW_MASSES = 100_000  # not worth loading a kernel for
_SHORT_PMF = 64  # pmfs under this length are stacked together, and longer ones within a factor of 2


class UsedColumns(NamedTuple):
    """For each row, the first and the last column that has mass."""

    first: IntArray
    last: IntArray


@columns
class TableFamily(Family):
    """Rows that share their amounts."""

    masses: FloatArray
    """(n, m)"""

    @property
    def amounts(self) -> FloatArray:
        """(m,), sorted."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return max(len(self.masses), 1)

    def take(self, rows: IntArray | slice) -> Self:
        return self if self.size == 1 else replace(self, masses=self.masses[rows])

    def row(self, row: int) -> Self:
        return self.take(np.array([row]))

    @property
    def traits(self) -> Traits:
        return _TRAITS

    @cached_property
    def used(self) -> UsedColumns:
        width = self.masses.shape[1]
        used = UsedColumns(np.zeros(self.size, int), np.full(self.size, width - 1))
        for ends, step in ((used.first, 1), (used.last, -1)):
            rows = np.flatnonzero(self.masses[:, ends[0]] == 0)
            if len(rows) * width > _FEW_MASSES:
                ends[rows] += step * zeros_at_start(self.masses[:, ::step], rows)
            elif len(rows):
                ends[rows] += step * (self.masses[rows, ::step] > 0).argmax(axis=1)
        return used

    def support(self) -> Interval:
        return self.extent(0.0)

    def extent(self, least_mass: float) -> Interval:
        return Interval(self.amounts[self.used.first, None], self.amounts[self.used.last, None])

    @cached_property
    def _before(self) -> FloatArray:
        """(n, m + 1): the mass before each column, and then 1. Each side sums from its own end."""
        before = np.pad(np.cumsum(self.masses, axis=1), ((0, 0), (1, 0)))
        return np.maximum.accumulate(np.where(before < 0.5, before, 1 - self._onward), axis=1)

    @cached_property
    def _onward(self) -> FloatArray:
        """(n, m + 1): the mass from each column on, and then 0."""
        onward = np.pad(np.cumsum(self.masses[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        is_all = np.arange(onward.shape[1]) <= self.used.first[:, None]
        return np.where(is_all, 1.0, onward.clip(0, 1))

    def _look_up(self, sums: FloatArray, x: FloatArray) -> FloatArray:
        passed = np.searchsorted(self.amounts, just_above(x), side="right")
        return np.take_along_axis(sums, passed, axis=1)

    def cdf(self, x: FloatArray) -> FloatArray:
        return self._look_up(self._before, x)

    def sf(self, x: FloatArray) -> FloatArray:
        return self._look_up(self._onward, x)

    def _first_reaching(self, rising: FloatArray, wanted: FloatArray) -> FloatArray:
        if self.size == 1:
            return np.take(self.amounts, np.searchsorted(rising[0, 1:], wanted))
        wanted = np.broadcast_to(wanted, (self.size, wanted.shape[1]))
        at = [np.searchsorted(row[1:], q) for row, q in zip(rising, wanted, strict=True)]
        return np.take(self.amounts, at)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self._first_reaching(self._before, q * (1 - SAME_LOSS))

    def isf(self, q: FloatArray) -> FloatArray:
        found = self._first_reaching(-self._onward, -q * (1 + SAME_LOSS))
        return np.maximum(found, self.extent(0.0).low)

    def atoms(self, high: float = math.inf) -> AtomList:
        return AtomList(self.amounts[None], self.masses)

    def mean(self) -> Column:
        return (self.masses @ self.amounts)[:, None]

    def _describe(self, name: str) -> str:
        return f"{name}(<from {self.lows.min():g} to {self.highs.max():g}>)"


@columns
class EmpiricalFamily(TableFamily):
    """One risk, with any amounts."""

    values: FloatArray

    @property
    def amounts(self) -> FloatArray:
        return self.values

    @cached_property
    def _span(self) -> float | None:
        return common_span(self.values[self.masses.any(axis=0)])

    def lattice_span(self) -> float | None:
        return self._span

    def key(self) -> Key:
        return EmpiricalFamily, self.values.tobytes(), self.masses.tobytes()

    def stacking_key(self) -> None:
        return None

    def __repr__(self) -> str:
        return self._describe("Empirical")


@columns
class HistoryFamily(EmpiricalFamily):
    """One column of a history. It equals the `EmpiricalFamily` that has the same law."""

    worst_chance: float

    def thinnest_tail(self) -> float:
        return self.worst_chance


@columns
class DiscreteFamily(TableFamily):
    """Pmfs on the lattice 0, span, 2 span, ..."""

    span: float

    @cached_property
    def amounts(self) -> FloatArray:
        return np.arange(self.masses.shape[1], dtype=float) * self.span

    @property
    def is_signed(self) -> bool:
        return False

    def rough_isf(self, q: Column) -> Column:
        """For many rows, the running sums would take as much memory as the book."""
        return self.support().high if self.size > 1 else super().rough_isf(q)

    @cached_property
    def _cells_a_step(self) -> int:
        if self.masses.shape[1] > 1 and self.masses[0, 1]:
            return 1
        return int(np.gcd.reduce(np.flatnonzero(self.masses.any(axis=0))))

    def lattice_span(self) -> float:
        return self._cells_a_step * self.span

    def key(self) -> Key:
        return DiscreteFamily, self.span, self.masses.tobytes()

    def stacking_key(self) -> Key:
        return DiscreteFamily, self.span, (self.masses.shape[1] // _SHORT_PMF).bit_length()

    @classmethod
    def stack(cls, singles: Sequence[Self]) -> Self:
        masses = np.zeros((len(singles), max(own.masses.shape[1] for own in singles)))
        for row, own in zip(masses, singles, strict=True):
            row[: own.masses.shape[1]] = own.masses
        return cls(masses, singles[0].span)

    def __repr__(self) -> str:
        return self._describe("Discrete")


def table_length(family: Family) -> int:
    """How many atoms each row lists, if the family is a table or is built on one. Otherwise 0."""
    listed = family.traits.is_table and not family.traits.holds_compounds
    return family.atoms(0.0).amounts.shape[1] if listed else 0
