"""What a family gives a method.

A family is n risks of one kind, whose parameters are columns, so that a book's n lognormals are
evaluated as one. Amounts and levels go in as (n or 1, m) arrays, and values come out as (n, m).
A fact about each risk, such as its mean, is a `Column`.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices

from ..errors import InputError
from ..numerics.divisors import common_span
from ..numerics.moments import shift_moments
from ..numerics.order_statistics import FGM, rank_moments
from ..numerics.roots import first_true
from ..numerics.tolerances import HUGE, HUGE_ROOT, just_above
from . import integrals
from .columns import Column, Columns, Key
from .records import AtomList, Interval, Noise, RawMoments, Smoothing, SmoothingError

# Two ulps, so that a level on the top of an atom has that atom as its quantile.
_LEVEL_SLACK = 4e-16
_THINNEST_COMPLEMENT = 1e-9  # a tail that keeps seven digits when it is taken from 1
_LEAST_CENTRAL = 1e-4  # of a raw moment; centring one that is smaller would cost too many digits
_INTEGRALS_AT_ONCE = 4000  # rows times orders, which bounds the memory of their quadrature


class Traits(NamedTuple):
    """What all the risks of a family have in common. The defaults are those of a smooth density."""

    has_atoms: bool = False
    is_discrete: bool = False
    """It has only atoms."""
    holds_compounds: bool = False
    """It is a random sum, or is built on one. Its cdf is then a whole aggregation in itself."""
    is_table: bool = False
    """It lists many atoms, too many to copy for each row that is evaluated."""
    is_unimodal: bool = True
    """Its density, if it has one, is taken to have one peak."""
    has_quick_mean: bool = True
    """Its mean needs neither quadrature nor a lattice."""
    has_many_kinks: bool = False
    """Its cdf bends slightly in thousands of places, too many for a rule to follow each."""

    @property
    def lists_all_mass(self) -> bool:
        """Whether `Family.atoms` is the whole law."""
        return self.is_discrete and not self.holds_compounds


_SMOOTH = Traits()


class Family(Columns):
    """A new family gives `cdf` and `sf`, and those of the next five whose defaults are wrong."""

    def cdf(self, x: FloatArray) -> FloatArray:
        """P(X ≤ x), accurate relatively however small it is."""
        raise NotImplementedError

    def sf(self, x: FloatArray) -> FloatArray:
        """P(X > x), likewise."""
        raise NotImplementedError

    @property
    def traits(self) -> Traits:
        return _SMOOTH

    def support(self) -> Interval:
        return Interval(0.0, math.inf)

    def tail_index(self) -> Column:
        """The right tail has moments below this order."""
        return math.inf

    def left_tail_index(self) -> Column:
        """Likewise for the left tail, if the support has no lower end."""
        return math.inf

    def atoms(self, high: float = math.inf) -> AtomList:
        """Atoms above `high` may be lumped into one."""
        return AtomList(np.zeros((1, 0)), np.zeros((1, 0)))

    # What follows from those. An override gives the same values sooner.

    def pdf(self, x: FloatArray) -> FloatArray:
        raise InputError(f"{self!r} has no pdf; use cdf or sf")

    def ppf(self, q: FloatArray) -> FloatArray:
        low, high, q = np.broadcast_arrays(*self.support(), q)
        return first_true(lambda x: self.cdf(x) >= q * (1 - _LEVEL_SLACK), low, high)

    def isf(self, q: FloatArray) -> FloatArray:
        low, high, q = np.broadcast_arrays(*self.support(), q)
        return first_true(lambda x: self.sf(x) <= q * (1 + _LEVEL_SLACK), low, high)

    def rough_isf(self, q: Column) -> Column:
        """A cheap guess, for planning. A rare claim gives its median size at least."""
        return self.isf(np.atleast_2d(q))

    def rough_ppf(self, q: Column) -> Column:
        """Likewise in the left tail. Far out, a lower end is near enough."""
        if np.min(q) >= _THINNEST_COMPLEMENT:
            return self.rough_isf(1 - q)
        return self.support().low if self.lows.min() > -math.inf else self.ppf(np.atleast_2d(q))

    def extent(self, least_mass: float) -> Interval:
        """Amounts with at most `least_mass` of the mass below and above them."""
        q = np.array([[least_mass]])
        with np.errstate(over="ignore"):
            return Interval(self.ppf(q), self.isf(q))

    def lattice_span(self) -> float | None:
        """The `common_span` of its atoms."""
        amounts, masses = np.broadcast_arrays(*self.atoms())
        return common_span(amounts[masses > 0])

    def mean_claims(self) -> Column:
        """The mean number of single losses that it adds up."""
        return 1.0

    def mean(self) -> Column:
        if self.traits.lists_all_mass:
            amounts, masses = self.atoms()
            return np.asarray((amounts * masses).sum(axis=1, keepdims=True))
        if not self.is_signed:
            low = self.lows[:, None]
            return low + Family.excess(self, low)
        median = self.rough_quantiles(0.5)[:, None]
        has_mean = self.per_row(self.left_tail_index()) > 1
        shortfall = np.where(has_mean, integrals.shortfall(self, median), math.inf)[:, None]
        with np.errstate(invalid="ignore"):
            return median + Family.excess(self, median) - shortfall

    def excess(self, start: FloatArray) -> FloatArray:
        """(n, 1): E[(X - start)+], for one `start` a row."""
        if self.traits.lists_all_mass:  # from the left, since the atoms above may be too many
            amounts, masses = self.atoms(float(np.max(start)))
            capped = (np.minimum(amounts, start) * masses).sum(axis=1, keepdims=True)
            return np.asarray(np.maximum(self.mean() - capped, 0))
        return np.where(self.tail_indices > 1, integrals.excess(self, start), math.inf)[:, None]

    def raw_moments(self, j: FloatArray) -> RawMoments | None:
        """For a (1, m) row of orders, where they have a closed form (the paper's Section 4.3)."""
        return None

    def rank_moments(self, m: int) -> FloatArray:
        """(n, 2, m + 1): moments of the minimum and the maximum about the risk's own mean.

        Only entries below the tail index mean anything.
        """
        mean = self.means()[:, None]
        if self.traits.lists_all_mass:
            return rank_moments(*self.atoms(), mean, m)
        out, rows = np.empty((self.size, FGM, m + 1)), np.arange(self.size)
        with np.errstate(all="ignore"):
            if raw := self.raw_moments(np.arange(m + 1.0)[None]):
                out[:] = shift_moments(raw.by_rank(), -mean)
                relative_spread = (out[:, -1, 1] - out[:, 0, 1]) / mean[:, 0]
                rows = np.flatnonzero(relative_spread ** max(m, 1) < _LEAST_CENTRAL)
        for part in slices(len(rows), _INTEGRALS_AT_ONCE // m):
            out[rows[part]] = integrals.rank_moments(self.take(rows[part]), mean[rows[part], 0], m)
        return out

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """(rows, n) independent draws."""
        return self.isf(1 - rng.random((self.size, n)))

    # How it is built

    @property
    def parts(self) -> Sequence["Family"]:
        """The families that it wraps or mixes. A random sum's claims are not among them."""
        return ()

    def with_parts(self, parts: Sequence["Family"]) -> Self:
        return self

    @property
    def has_direct_form(self) -> bool:
        """Whether it is a portfolio's total, or follows from a few values of one."""
        return any(part.has_direct_form for part in self.parts)

    def direct(self) -> "Family":
        """The same risk, with each such total asking its own method and not a table of it."""
        return (
            self.with_parts([own.direct() for own in self.parts]) if self.has_direct_form else self
        )

    def without_lone_totals(self) -> "Family":
        """The same risk, with any total of a single risk replaced by that risk."""
        if not self.has_direct_form:
            return self
        return self.with_parts([part.without_lone_totals() for part in self.parts])

    def smoothed(self, need: Smoothing) -> "tuple[Family, SmoothingError] | None":
        """If it is such a total itself, a quicker stand-in for it within another sum."""
        return None

    def known_variance(self) -> float | None:
        """That of a single risk, if it has a shorter way to it than its cdf."""
        return None

    def is_approximate(self) -> bool:
        """Whether it holds a total whose copula has approximate states."""
        return any(part.is_approximate() for part in self.parts)

    def noise(self) -> Noise:
        """What the tables of such totals leave in its probabilities."""
        each = [part.noise() for part in self.parts]
        return Noise(*map(max, Noise(), *each)) if each else Noise()

    def blur(self) -> float:
        """How far a table may have moved its atoms, relatively. A density beside it hides that."""
        return max((part.blur() for part in self.parts), default=0.0)

    def offset(self, x: FloatArray) -> FloatArray:
        """The size of what its terms add or take off to make each amount x.

        An atom's amount has the round-off of that, which may be far more than its own.
        """
        return reduce(np.maximum, (part.offset(x) for part in self.parts), np.zeros(x.shape))

    def thinnest_tail(self) -> float:
        """If it rests on a history, the chance of that history's worst outcome. Otherwise 0."""
        return max((part.thinnest_tail() for part in self.parts), default=0.0)

    def simplified(self) -> "Family":
        """A single risk in the form that is cheapest to compute with."""
        return self

    def stacking_key(self) -> Key | None:
        """Single risks with equal keys can be stacked. None if this one cannot be."""
        return type(self)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in self.__match_args__)
        return f"{type(self).__name__.removesuffix('Family')}({shown})"

    # The same facts as flat (n,) arrays. No family overrides these.

    def per_row(self, values: Column) -> FloatArray:
        out = np.empty(max(self.size, np.size(values)))
        out[:] = np.ravel(values)
        return out

    @cached_property
    def lows(self) -> FloatArray:
        return self.per_row(self.support().low)

    @cached_property
    def highs(self) -> FloatArray:
        return self.per_row(self.support().high)

    @property
    def tail_indices(self) -> FloatArray:
        return self.per_row(self.tail_index())

    @cached_property
    def is_signed(self) -> bool:
        """Whether any of its risks can be negative."""
        return bool(np.min(self.support().low) < 0)

    @property
    def moment_indices(self) -> FloatArray:
        """Moments exist below this order, in both tails."""
        return self.per_row(np.minimum(self.tail_index(), self.left_tail_index()))

    def means(self) -> FloatArray:
        return self.per_row(self.mean())

    def rough_quantiles(self, tail: float) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.minimum(self.per_row(self.rough_isf(tail)), HUGE_ROOT)


def at_any_amount(
    family: Family,
    function: Callable[[FloatArray], FloatArray],
    x: FloatArray,
    below: float,
    above: float,
) -> FloatArray:
    """One of the family's functions, given its values below and above the support."""
    low, high = family.support()
    finite = np.where(np.isinf(x), 0.0, x).clip(-HUGE if family.is_signed else 0, HUGE)
    with np.errstate(divide="ignore", over="ignore"):
        inside = np.where((x > high) | (x == math.inf), above, function(finite))
    return np.where((just_above(x) < low) | (x == -math.inf), below, inside)


def excess_over_any_amount(family: Family, start: FloatArray) -> FloatArray:
    """`Family.excess` of a single risk, for a start that may lie under its support."""
    raised = np.maximum(start, family.lows[0])
    return np.asarray(family.excess(raised) + (raised - start))
