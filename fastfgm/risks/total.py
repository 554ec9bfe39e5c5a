"""The total of a book under a copula, as a family of one row."""

import math
from dataclasses import replace

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices

from ..copulas.state_law import StateLaw
from ..dispatch import Dispatcher
from ..errors import InputError, LimitError
from ..families.base import Family, Traits, at_any_amount
from ..families.columns import Column, Key, columns
from ..families.records import AtomList, Interval, Noise, Smoothing, SmoothingError
from ..families.smoothed import SmoothedFamily
from ..families.table import EmpiricalFamily
from ..methods import choose, sampling
from ..methods.book import Book
from ..methods.discretization.grid import Discretization, Grid
from ..methods.law import Law, Method
from ..methods.replicated import ReplicatedLaw
from ..methods.single import TOTALS_RTOL
from ..numerics.queries import Kind
from ..numerics.tolerances import APPROXIMATE_RTOL
from ..results.queries import Queries
from ..results.survival_table import SurvivalTable
from ..settings import Settings

_TABLE_RTOL = 1e-8  # a hundredth of a portfolio's, since several such totals may be added up
_APPROXIMATE_RTOL = APPROXIMATE_RTOL / 2  # The other half is for the portfolio that it is in.
_TABLE_EFFORT = 0.2  # for each of its many series; the last digits at a kink would cost the most
_SMOOTHED_EFFORT = 0.1  # for each series; a total that needs more gets its full table
_FINEST_SMOOTHED = TOTALS_RTOL / 100  # a finer tolerance than this needs the full table too
_ROUGH_RTOL = 0.05  # of a quantile that only steers the work
_THINNEST_ROUGH = 1e-11  # a thinner tail is read from the table
_LIST_NOISE = 1e-13  # in the running sums of a lattice
_MOST_CELLS = 2**16  # in a standard deviation of a total that is worth listing on its lattice
_DRAWS_AT_ONCE = 2**21  # of single risks: 16 MiB


class Total:
    """All that has been worked out of one sum. Its risks share it, so it is done once."""

    def __init__(self, book: Book, state_law: StateLaw, description: str) -> None:
        self.book, self.state_law, self.description = book, state_law, description
        self._guesses: dict[tuple[Kind, float], float] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Total, (self.book, self.state_law, self.description)

    @cached_property
    def _frozen(self) -> tuple[Law, Noise] | None:
        """Approximate states are fixed once, so that all values of the cdf fit together."""
        if not self.state_law.is_approximate:
            return None
        dispatcher = Dispatcher(Settings.resolve())
        law = choose.solve(self.book, self.state_law, dispatcher, _APPROXIMATE_RTOL)
        assert isinstance(law, ReplicatedLaw)
        return law.frozen()

    @property
    def noise(self) -> Noise:
        """That which comes with its risks, and with approximate states."""
        of_states = self._frozen[1] if self._frozen else Noise()
        return Noise(*np.add(self.book.noise, of_states).tolist())

    @cached_property
    def law(self) -> Law:
        """For a table."""
        if self._frozen:
            return self._frozen[0]
        dispatcher = Dispatcher(Settings.resolve())
        return choose.solve(self.book, self.state_law, dispatcher, _TABLE_RTOL, _TABLE_EFFORT)

    @cached_property
    def coarse_law(self) -> Law:
        """For guesses, and for a smoothed stand-in."""
        if self._frozen:
            return self._frozen[0]
        dispatcher = Dispatcher(Settings.resolve())
        return choose.solve(self.book, self.state_law, dispatcher, TOTALS_RTOL, _SMOOTHED_EFFORT)

    @cached_property
    def queries(self) -> Queries:
        """For single values."""
        if self._frozen:
            return Queries(self._frozen[0])
        dispatcher = Dispatcher(Settings.resolve())
        rtol = None if self.book.is_approximate else TOTALS_RTOL
        return Queries(choose.solve(self.book, self.state_law, dispatcher, rtol))

    @cached_property
    def mean(self) -> float:
        return self.queries.mean()

    @cached_property
    def listed(self) -> EmpiricalFamily | None:
        """The sum as a list of its values, if it has few enough."""
        atoms = self.law.atoms() if self.book.is_discrete else None
        span = None if atoms else choose.exact_span(self.book)
        if span and self.queries.variance() < (_MOST_CELLS * span) ** 2:
            grid = Grid(span, Discretization.ROUNDING)
            try:
                atoms = choose.on_lattice(
                    self.book, self.state_law, self.law.dispatcher, grid
                ).atoms()
            except LimitError:
                return None
        return atoms and EmpiricalFamily(atoms.masses, atoms.amounts[0])

    @cached_property
    def table(self) -> SurvivalTable:
        return SurvivalTable(self.law)

    @property
    def table_noise(self) -> Noise:
        """Until the table is made, that of the law which serves in its place."""
        return self.table.noise if "table" in vars(self) else Noise(_TABLE_RTOL)

    def rough_quantiles(self, kind: Kind, tails: FloatArray) -> FloatArray:
        """Amounts with about those tails on that side."""
        thin = np.minimum(tails, 1 - tails)
        if self.coarse_law.method is not Method.INVERSION or thin.min() < _THINNEST_ROUGH:
            return self.table.rough_quantiles(kind, tails)
        are_left = (tails <= 0.5) == (kind is Kind.BELOW)
        sides = [Kind.BELOW if is_left else Kind.ABOVE for is_left in are_left.flat]
        return np.reshape(list(map(self._rough_quantile, sides, thin.flat)), tails.shape)

    def _rough_quantile(self, side: Kind, tail: float) -> float:
        """The same guess must be given each time, however much has been worked out since."""
        if (side, tail) not in self._guesses:
            found = self.coarse_law.loosened(_ROUGH_RTOL).quantile(side, np.array([tail]))
            self._guesses[side, tail] = float(found.value[0])
        return self._guesses[side, tail]


@columns
class TotalFamily(Family):
    total: Total
    is_direct: bool = False
    """Whether the cdf comes from the sum's own method. Otherwise it is read from a table."""

    @property
    def _listed(self) -> EmpiricalFamily | None:
        return None if self.is_direct else self.total.listed

    @cached_property
    def traits(self) -> Traits:
        if self._listed:
            return self._listed.traits
        each = [family.traits for family in self.total.book.families]
        return Traits(has_atoms=all(own.has_atoms for own in each), is_unimodal=False)

    @property
    def has_direct_form(self) -> bool:
        return True

    def direct(self) -> "TotalFamily":
        return replace(self, is_direct=True)

    def without_lone_totals(self) -> Family:
        book = self.total.book
        return book.single(0).without_lone_totals() if book.d == 1 else self

    def smoothed(self, need: Smoothing) -> tuple[Family, SmoothingError] | None:
        if self._listed or need.tolerance < _FINEST_SMOOTHED:
            return None
        tail = self.total.coarse_law.smoothed_tail(need)
        return (SmoothedFamily(self, tail, need.is_clipped), tail.error) if tail else None

    def known_variance(self) -> float:
        return self.total.queries.variance()

    def thinnest_tail(self) -> float:
        return self.total.book.thinnest_tail

    def is_approximate(self) -> bool:
        return self.total.state_law.is_approximate or self.total.book.is_approximate

    def noise(self) -> Noise:
        within = self.total.noise
        if self.is_direct:
            return within
        own = Noise(absolute=_LIST_NOISE) if self._listed else self.total.table_noise
        return Noise(*np.add(own, within).tolist())

    def _probability(self, kind: Kind, x: FloatArray) -> FloatArray:
        if self.is_direct:
            return self.total.queries.curve(kind, x.ravel()).reshape(x.shape)
        if self._listed:
            return (self._listed.cdf if kind is Kind.BELOW else self._listed.sf)(x)
        below = float(kind is Kind.ABOVE)
        found = at_any_amount(
            self, lambda at: self.total.table.values(kind, at), x, below, 1 - below
        )
        return np.where(x >= self.highs[0], 1 - below, found)

    def cdf(self, x: FloatArray) -> FloatArray:
        return self._probability(Kind.BELOW, x)

    def sf(self, x: FloatArray) -> FloatArray:
        return self._probability(Kind.ABOVE, x)

    def pdf(self, x: FloatArray) -> FloatArray:
        if self.total.book.is_discrete:
            raise InputError(f"{self!r} has no pdf; use cdf or sf")
        return self.total.queries.curve(Kind.DENSITY, x.ravel()).reshape(x.shape)

    def ppf(self, q: FloatArray) -> FloatArray:
        if self.is_direct:
            return self.total.queries.value_at_risk(q.ravel()).reshape(q.shape)
        return self._listed.ppf(q) if self._listed else super().ppf(q)

    def isf(self, q: FloatArray) -> FloatArray:
        if self.is_direct:
            return self.total.queries.isf(q.ravel()).reshape(q.shape)
        return self._listed.isf(q) if self._listed else super().isf(q)

    def support(self) -> Interval:
        return Interval(*self.total.book.support)

    def extent(self, least_mass: float) -> Interval:
        if self._listed:
            return self._listed.extent(least_mass)
        if self.is_direct:  # its method would be asked for quantiles far past what it promises
            return self.support()
        low, high = (
            self.total.table.rough_quantiles(kind, np.array([[least_mass]])).clip(*self.support())
            for kind in (Kind.BELOW, Kind.ABOVE)
        )
        return Interval(low, high)

    def _rough(self, kind: Kind, q: Column) -> Column:
        if self.is_direct or self._listed:
            return (self.ppf if kind is Kind.BELOW else self.isf)(np.atleast_2d(q))
        return self.total.rough_quantiles(kind, np.atleast_2d(q)).clip(*self.support())

    def rough_isf(self, q: Column) -> Column:
        return self._rough(Kind.ABOVE, q)

    def rough_ppf(self, q: Column) -> Column:
        return self._rough(Kind.BELOW, q)

    def tail_index(self) -> Column:
        return self.total.book.tail_index

    def left_tail_index(self) -> Column:
        return self.total.book.left_tail_index

    def atoms(self, high: float = math.inf) -> AtomList:
        """Of a sum that is not listed, only those at its two ends."""
        if self._listed:
            return self._listed.atoms()
        ends = np.unique([own for own in self.total.book.support if abs(own) < math.inf])
        if not (self.traits.has_atoms and len(ends)):
            return super().atoms(high)
        return AtomList(ends[None], self.total.law.curve(Kind.MASS, ends, TOTALS_RTOL).value[None])

    def mean(self) -> float:
        return self.total.mean

    def excess(self, start: FloatArray) -> FloatArray:
        if self.is_direct:
            return self.total.queries.curve(Kind.EXCESS, start.ravel()).reshape(start.shape)
        if self._listed or self.mean() == math.inf:
            return super().excess(start)
        atol = _LIST_NOISE * (abs(self.mean()) + self.total.law.unit)
        found = self.total.law.curve(Kind.EXCESS, start.ravel(), TOTALS_RTOL, atol)
        return found.value.reshape(start.shape)

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        book, out = self.total.book, np.empty((1, n))
        for part in slices(n, _DRAWS_AT_ONCE // book.d):
            draws = sampling.draw(book, self.total.state_law, part.stop - part.start, rng)
            out[0, part] = draws.sum(axis=1)
        return out

    def key(self) -> Key:
        return self.total

    def stacking_key(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"Sum({self.total.description})"
