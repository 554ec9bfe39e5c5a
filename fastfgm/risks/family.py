"""Risks of one kind, side by side, as a method of summing sees them.

This file is the one way from the inversion method to the risks' own primitives.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from fastfgm_kernels.protocol import Array, FloatArray, IntArray
from scipy import special

from .base import Risk
from .constant import Constant
from .counts import Count
from .discretize import lattice_moments, true_moments
from .exponential import Exponential
from .layer import Layer
from .lognormal import Lognormal
from .pareto import ParetoIV
from .weibull import Weibull


class AtomTable(NamedTuple):
    """(n, m) amounts, sorted along each row, and their masses. A mass may be 0."""

    amounts: FloatArray
    masses: FloatArray


@dataclass(frozen=True)
class RandomSums:
    """For each row, a number of claims and the law of one claim."""

    count: Count
    severity: "Family"


class SumTable(Protocol):
    """The distribution functions of n random sums, which have no closed form."""

    @property
    def atoms(self) -> AtomTable: ...

    @property
    def is_discrete(self) -> bool:
        """Whether `atoms` holds all of the mass."""

    def sf(self, rows: IntArray, x: FloatArray) -> FloatArray:
        """P(X > x), for (k,) row numbers and (k, m) amounts."""

    def limited_means(self, rows: IntArray, limits: FloatArray) -> FloatArray:
        """E[min(X, limit)], for (k,) row numbers and limits."""


@dataclass(frozen=True, eq=False)
class Family:
    """n risks of one kind. Amounts go in as (n, m) arrays, and values a row come out as (n,)."""

    stack: Risk

    @property
    def size(self) -> int:
        return self.stack._size

    def take(self, rows: IntArray) -> "Family":
        """Some rows, perhaps repeated. A single risk stands for any number of rows."""
        return self if self.size == 1 else Family(self.stack._take(rows))

    def risks(self) -> list[Risk]:
        return [self.stack._row(row) for row in range(self.size)]

    def _by_row(self, values: Any) -> FloatArray:
        return self.stack._column(values)

    @property
    def is_discrete(self) -> bool:
        return self.stack._discrete

    @property
    def is_constant(self) -> bool:
        return isinstance(self.stack, Constant)

    @property
    def has_atoms(self) -> bool:
        return not self.stack._continuous

    @property
    def holds_random_sums(self) -> bool:
        """If so, it has no cdf or atoms until it is `tabulated`."""
        return self.stack._composite

    @property
    def table_length(self) -> int:
        """How many atoms each row lists, if it is a table, and otherwise 0."""
        listed = self.stack._tabular and not self.holds_random_sums
        return self.stack._atoms(0.0)[0].shape[1] if listed else 0

    @cached_property
    def support(self) -> tuple[FloatArray, FloatArray]:
        low, high = self.stack._support()
        return self._by_row(low), self._by_row(high)

    @property
    def tail_index(self) -> FloatArray:
        """Moments exist below this order."""
        return self._by_row(self.stack._tail_index())

    @property
    def claims(self) -> FloatArray:
        """The mean number of claims, which is 1 for a plain loss."""
        return self._by_row(self.stack._pieces())

    def cdf(self, x: FloatArray) -> FloatArray:
        return self.stack._cdf(x)

    def sf(self, x: FloatArray) -> FloatArray:
        return self.stack._sf(x)

    def isf(self, tail: float) -> FloatArray:
        return self._by_row(self.stack._isf(np.full((self.size, 1), tail)))

    def rough_quantile(self, tail: float) -> FloatArray:
        """A cheap guess at the amount with that tail. A rare claim gives its median at least."""
        with np.errstate(over="ignore"):
            return np.minimum(self._by_row(self.stack._rough(tail)), 1e150)

    def atoms(self, high: float = math.inf) -> AtomTable:
        """Atoms above `high` may be lumped into one."""
        points, masses = self.stack._atoms(high)
        shape = self.size, points.shape[1]
        return AtomTable(np.broadcast_to(points, shape), np.broadcast_to(masses, shape))

    @property
    def has_quick_mean(self) -> bool:
        """Whether `means` needs neither quadrature nor a table."""
        return self.stack._has_quick_mean()

    @property
    def may_ripple(self) -> bool:
        """Whether it can have several modes."""
        return self.has_atoms or not self.stack._unimodal

    def means(self) -> FloatArray:
        return self._by_row(self.stack._mean())

    def variances(self) -> FloatArray:
        """Slow where there is no closed form."""
        if not self.holds_random_sums:
            return np.asarray(true_moments(self.stack, True)[1])
        return np.array([risk.variance() for risk in self.risks()])

    def excess(self, start: FloatArray) -> FloatArray:
        """E[(X - start)+]."""
        return self._by_row(self.stack._excess(start[:, None]))

    @property
    def has_smooth_quantile(self) -> bool:
        """Whether its quantile has a closed form, and is analytic in the normal score."""
        return type(self.stack) in (Lognormal, Weibull, Exponential, ParetoIV)

    def at_scores(self, scores: FloatArray) -> FloatArray:
        """(n, m): the quantiles at Φ(score), for sorted scores."""
        with np.errstate(over="ignore"):
            if isinstance(self.stack, Lognormal):
                amounts: FloatArray = np.atleast_2d(self.stack.sigma * scores + self.stack.mu)
                np.exp(amounts, out=amounts)
                return amounts
            left, right = scores[None, scores < 0], scores[None, scores >= 0]
            halves = self.stack._ppf(special.ndtr(left)), self.stack._isf(special.ndtr(-right))
        return np.hstack(halves)

    @property
    def random_sums(self) -> RandomSums | None:
        """Its parts, if it is a `Compound` and not only holds one."""
        is_compound = self.holds_random_sums and hasattr(self.stack, "severity")
        return self.inner_random_sums()[0] if is_compound else None

    @property
    def is_plain_random_sum(self) -> bool:
        """Whether it is a `Compound` with no other inside, so that its mean needs no table."""
        sums = self.random_sums
        return sums is not None and not sums.severity.holds_random_sums

    def inner_random_sums(self) -> list[RandomSums]:
        """The parts of each outermost `Compound` that it is, or holds."""
        found = []

        def note(compound: Any) -> Risk:
            found.append(RandomSums(compound._count, Family(compound.severity)))
            return cast(Risk, compound)

        self.stack._with_compounds(note)
        return found

    def discretization_changes(self, span: float, method: str, cells: int) -> FloatArray:
        """(3, n), for the risks capped at that many spans: their means, and what discretization
        adds to their means and to their variances.
        """
        capped = Layer(Exponential(1.0), limit=cells * span)._wrap(self.stack)
        capped.__dict__["_size"] = self.size
        means, variances, _ = true_moments(capped, True)
        moved = lattice_moments(capped, span, method, True)
        return np.stack([means, moved[0] * span - means, moved[1] * span**2 - variances])

    def tabulated(self, tabulate: Callable[["Family"], SumTable]) -> "Family":
        """The same risks, with each `Compound` in them read from the table that is made of it."""
        if not self.holds_random_sums:
            return self

        def replace(compound: Risk) -> Risk:
            return _FromTable(compound, tabulate(Family(compound)))

        return Family(self.stack._with_compounds(replace))


class _FromTable(Risk):
    """A stack of compound risks that looks its cdf up, so that layers and mixtures can wrap it."""

    _fields = ("compound", "rows")
    _continuous = False
    compound: Risk
    rows: IntArray
    table: SumTable

    def __init__(self, compound: Risk, table: SumTable) -> None:
        rows = np.arange(compound._size)[:, None]
        self.__dict__.update(compound=compound, table=table, rows=rows, _size=len(rows))
        self.__dict__["_discrete"] = table.is_discrete

    def _sf(self, x: Array) -> Array:
        rows, x = np.broadcast_arrays(self.rows, x)
        return self.table.sf(rows[:, 0], x)

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _atoms(self, high: float) -> tuple[Array, Array]:
        amounts, masses = self.table.atoms
        return amounts[self.rows[:, 0]], masses[self.rows[:, 0]]

    def _support(self) -> tuple[Any, Any]:
        return self.compound._support()

    def _extent(self, floor: float) -> tuple[Any, Any]:
        return self.compound._support()

    def _rough(self, q: Any) -> Any:
        return self.compound._rough(q)

    def _tail_index(self) -> Any:
        return self.compound._tail_index()

    def _mean(self) -> Any:
        return self.compound._mean()

    def _excess(self, start: Array) -> Array:
        limited = self.table.limited_means(self.rows[:, 0], self._column(start))
        return np.asarray(np.maximum(self._mean() - limited[:, None], 0))
