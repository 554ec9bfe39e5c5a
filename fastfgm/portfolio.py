"""Risks with a copula."""

import copy
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property
from numpy.typing import ArrayLike

from . import checks
from .checks import Values
from .copulas.base import Copula, portfolio_under, sample_size, state_law_of
from .copulas.labels import matched_to
from .copulas.margins import Margin
from .copulas.markov import Independence
from .copulas.newcomers import stated_places
from .dispatch import Dispatcher
from .errors import InputError
from .methods import choose, sampling
from .methods.book import Book
from .methods.discretization.grid import Discretization, Grid
from .methods.lattice.coarseness import warn_if_coarse
from .options import UNSET_RTOL, sum_options
from .readers.candidates import candidates_in, check_unit
from .readers.choices import Choices
from .readers.model import Model, load_book, load_losses
from .readers.model_keys import TomlTable
from .readers.names import RowNames
from .readers.pmfs import pmf_book
from .results.bounds import Bounds
from .results.distribution import Distribution
from .results.members import Members, Risks
from .results.parts import PartsLaw
from .results.segments import NO_LABELS, Labels, chosen_risks
from .results.sum_moments import SumMoments
from .results.what_ifs import Candidates
from .risks.base import Risk, risk_of
from .risks.convert import RiskLike, as_family
from .risks.event_table import EventTable, Parts
from .risks.inputs import Inputs, Objects
from .settings import Settings
from .what_ifs.analysis import Analysis
from .what_ifs.subject import Subject

if TYPE_CHECKING:
    import pandas as pd


class Portfolio:
    """Risks, as a list or a dict of name -> risk, and the copula that joins them.

    A risk is a `Risk` or a SciPy distribution, and a gain is negative. The default copula is
    independence.

    Examples:
        >>> risks = {"fire": fgm.Gamma(2.5, 4), "motor": fgm.Lognormal(2, 0.5)}
        >>> portfolio = fgm.Portfolio(risks, fgm.EPD(2))
        >>> portfolio.names
        ['fire', 'motor']
    """

    _labels: Labels = NO_LABELS
    _events: EventTable | None = None
    _inputs: Inputs | None = None
    _unit: str | None = None

    def __init__(
        self, risks: Iterable[RiskLike] | Mapping[Any, RiskLike], copula: Copula | None = None
    ) -> None:
        if not isinstance(risks, Iterable) or isinstance(risks, str):
            raise InputError("risks must be a list of risks, or a dict of name -> risk")
        given = list(risks.values()) if isinstance(risks, Mapping) else risks
        given = given if isinstance(given, list | tuple) else list(given)
        if not given:
            raise InputError("a portfolio needs at least one risk")
        names = tuple(risks) if isinstance(risks, Mapping) else range(len(given))
        try:
            book = Book.of(given, as_family)
        except InputError:
            for name, risk in zip(names, given, strict=True):
                try:
                    as_family(risk)
                except InputError as error:
                    raise InputError(f"risk {name!r}: {error}") from None
            raise
        self._join(book, names, copula)
        self._inputs = Inputs(Objects(tuple(given)))

    def _join(self, book: Book, names: Sequence[Hashable], copula: Copula | None) -> "Portfolio":
        copula = Independence(book.d) if copula is None else copula
        if not isinstance(copula, Copula):
            raise InputError(f"copula must be a copula such as EPD({book.d}), not {copula!r}")
        if copula.d != book.d:
            raise InputError(
                f"the copula's dimension is {copula.d}, but there are {book.d} risks; "
                f"build it with d = {book.d}"
            )
        are_given = names.are_given if isinstance(names, RowNames) else not isinstance(names, range)
        copula = matched_to(copula, names, are_given)
        self._book, self._names, self._copula = book, names, copula
        self._state_law = state_law_of(copula)
        return self

    @classmethod
    def from_pmfs(
        cls, pmfs: ArrayLike, copula: Copula | None = None, span: float = 1.0
    ) -> "Portfolio":
        """Lattice risks from a (d, width) array, where pmfs[k, j] is P(X_k = j * span).

        Examples:
            >>> fgm.Portfolio.from_pmfs([[0.5, 0.5], [0.9, 0.1]], span=100).mean()
            60.0
        """
        book = pmf_book(pmfs, checks.positive(span, "span"))
        return object.__new__(cls)._join(book, range(book.d), copula)

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        copula: Copula | str | None = None,
        *,
        sheet: str | int | None = None,
        map: Mapping[str, str] | None = None,
        ignore: Sequence[str] | None = None,
        skip_rows: Sequence[int | str] | None = None,
        keep_rows: Sequence[int | str] | None = None,
        order: int | None = None,
        where: Mapping[str, object] | None = None,
        set: Mapping[str, object] | None = None,
        unit: Mapping[str, str | int] | None = None,
        blanks: str | None = None,
        labels: Sequence[str] | None = None,
    ) -> "Portfolio":
        """A book with one risk a row, from a CSV, TSV, xlsx or Parquet file, or a TOML model file.

        `copula` may be text as on the command line, such as "markov:0.5". It replaces a model
        file's own, and `order` replaces its order. `map` says what the book's own headings mean,
        and `ignore` names columns to leave out. Rows are numbered as in a spreadsheet.
        `where` keeps the rows that have some values, `set` adds constant columns, and `unit` gives
        columns their units. `labels` names the columns that sort the risks into segments, for
        `Distribution.capital`. Loan tapes, and the tables of Oasis and CLIMADA, are known by their
        headings. docs/files.md gives the formats.

        Examples:
            >>> fgm.Portfolio.from_file("examples/book.csv", "markov:0.5").names
            ['Property', 'Motor', 'Liability', 'Marine']
        """
        rows = {"skip_rows": skip_rows, "keep_rows": keep_rows, "where": where}
        values = {"set": set, "unit": unit, "blanks": blanks, "labels": labels}
        choices = Choices.checked(False, sheet=sheet, map=map, ignore=ignore, **rows, **values)
        return portfolio_of(load_book(path, choices), copula, order, cls)

    @classmethod
    def from_frame(
        cls,
        frame: "pd.DataFrame",
        copula: Copula | str | None = None,
        *,
        map: Mapping[str, str] | None = None,
        ignore: Sequence[str] | None = None,
        skip_rows: Sequence[int | str] | None = None,
        keep_rows: Sequence[int | str] | None = None,
        order: int | None = None,
        where: Mapping[str, object] | None = None,
        set: Mapping[str, object] | None = None,
        unit: Mapping[str, str | int] | None = None,
        blanks: str | None = None,
        labels: Sequence[str] | None = None,
    ) -> "Portfolio":
        """As `from_file`, for a DataFrame. Its rows go by their labels in the index.

        Examples:
            >>> frame = pd.DataFrame({"distribution": "gamma", "mean": [10, 20], "cv": 0.5})
            >>> fgm.Portfolio.from_frame(frame, "epd").mean()
            30.0
        """
        rows = {"skip_rows": skip_rows, "keep_rows": keep_rows, "where": where}
        values = {"set": set, "unit": unit, "blanks": blanks, "labels": labels}
        choices = Choices.checked(False, map=map, ignore=ignore, **rows, **values)
        return portfolio_of(load_book(frame, choices), copula, order, cls)

    @classmethod
    def from_losses(
        cls,
        losses: "str | PathLike[str] | pd.DataFrame",
        copula: Copula | str | None = None,
        columns: Sequence[str] | None = None,
        *,
        by: str | None = None,
        period: str | None = None,
        amount: str | Sequence[str] | None = None,
        sheet: str | int | None = None,
        ignore: Sequence[str] | None = None,
        skip_rows: Sequence[int | str] | None = None,
        keep_rows: Sequence[int | str] | None = None,
        order: int | None = None,
        where: Mapping[str, object] | None = None,
        set: Mapping[str, object] | None = None,
        unit: Mapping[str, str | int] | None = None,
        blanks: str | None = None,
        periods: int | None = None,
        weight: str | None = None,
    ) -> "Portfolio":
        """An `Empirical` risk for each column of a loss history, in a file or a DataFrame.

        A listing with one claim a row is first totalled: its `amount` for each `period`, with a
        risk for each value of `by`. `periods` is their number, with those that have no row, and
        `weight` is a column of their probabilities. With copula="fit", an FGM copula is fitted to
        the same history, and with "bernstein" it keeps its own ranks. The other arguments are those
        of `from_file`.

        Examples:
            >>> history = pd.DataFrame({"fire": [3, 9, 4, 12], "flood": [0, 7, 0, 1]})
            >>> fgm.Portfolio.from_losses(history).mean()
            9.0
        """
        listing = {
            "by": by,
            "period": period,
            "amount": amount,
            "periods": periods,
            "weight": weight,
        }
        rows = {"skip_rows": skip_rows, "keep_rows": keep_rows, "where": where}
        values = {"set": set, "unit": unit, "blanks": blanks}
        choices = Choices.checked(
            True, columns=columns, sheet=sheet, ignore=ignore, **listing, **rows, **values
        )
        return portfolio_of(load_losses(losses, choices), copula, order, cls)

    def with_copula(self, copula: Copula) -> "Portfolio":
        """The same risks under another copula. Nothing is copied.

        Examples:
            >>> portfolio.with_copula(fgm.END(2))
            <Portfolio of 2 risks under END(d=2)>
        """
        return copy.copy(self)._join(self._book, self._names, copula)

    def select(self, risks: Iterable[Hashable] | ArrayLike) -> "Portfolio":
        """Some of the risks, in the portfolio's own order, under the copula's margin.

        `risks` is a list of their names, or a mask with True or False for each risk.

        Examples:
            >>> chain = fgm.Portfolio([fgm.Gamma(2.5, 4)] * 3, fgm.Markov(3, 0.5))
            >>> chain.select([0, 2]).copula.theta([0, 1])
            0.25
        """
        names, chosen = self.names, chosen_risks(risks, self.names)
        part, members = copy.copy(self), chosen
        if self._events:
            members = np.flatnonzero(np.isin(self._events.risk_of_part, chosen))
            part._events = self._events.of_parts(members)
        part._labels = {heading: column.take(members) for heading, column in self._labels.items()}
        part._inputs = self._inputs and self._inputs.take(chosen)
        copula = Margin(self._copula, chosen) if len(chosen) < self.d else self._copula
        return part._join(self._book.subset(chosen), [names[k] for k in chosen.tolist()], copula)

    @property
    def d(self) -> int:
        """The number of risks."""
        return self._book.d

    def __len__(self) -> int:
        return self.d

    @property
    def names(self) -> list[Hashable]:
        """The keys of the dict, the names in a file, or 0, 1, 2, ...

        A row of a file that has a count gives that many risks, all with its name. Regions that
        share events are one risk, such as "north + south", though each gets a share of its own.
        """
        return list(self._names)

    @property
    def risks(self) -> list[Risk]:
        """The risks, in order. Each has the distribution that was given, if not the same class."""
        distinct = [risk_of(single) for family in self._book.families for single in family.rows()]
        return [distinct[row] for row in self._book.rows.tolist()]

    @property
    def copula(self) -> Copula:
        """The dependence between the risks."""
        return self._copula

    def __repr__(self) -> str:
        return portfolio_under(self.copula)

    def __getstate__(self) -> dict[str, object]:
        """Without what was worked out from it."""
        kept = "_book", "_names", "_copula", "_state_law", "_labels", "_events", "_inputs", "_unit"
        return {name: getattr(self, name) for name in kept}

    def aggregate(
        self,
        span: float | None = None,
        discretization: str | None = None,
        rtol: float = UNSET_RTOL,
        backend: str = "auto",
        *,
        threads: int | None = None,
        memory_limit: float | str | None = None,
        effort: float = 1.0,
    ) -> Distribution:
        """The distribution of the sum.

        With no `span` it is exact if the risks share a short lattice or are all mixed Erlang, and
        otherwise comes from the sum's Laplace transform, until each query meets `rtol`. A query
        that would take more than a few seconds beyond the usual stops short and warns; `effort`
        multiplies that budget. By default `rtol` is 1e-6, or 1e-3 under a Gaussian or t copula
        whose matrix needs quasi-random states or is singular.

        With a `span` it is the exact sum of the risks after `discretization`: "rounding" (the
        default), "unbiased", "upper" (mass moves down, so the cdf lies above) or "lower".

        `backend` is "auto", "cpu" or "gpu". `memory_limit` is in bytes, or text such as "8GB".

        Examples:
            >>> round(portfolio.aggregate().tvar(0.99), 2)
            49.71
            >>> round(portfolio.aggregate(span=0.25).tvar(0.99), 2)
            49.71
        """
        options = sum_options(
            span=span,
            discretization=discretization,
            rtol=rtol,
            effort=effort,
            backend=backend,
            threads=threads,
            memory_limit=memory_limit,
        )
        grid, book = options.grid, self._book
        law = options.law_of(book, self._state_law)
        if grid:
            warn_if_coarse(book, grid)
        members: Members = Risks(self._names, self._labels, book, self._state_law, options)
        if (events := self._events) and events.is_shared:
            members = Parts(events.parts.labels, self._labels, events, self._state_law, options)
            law = PartsLaw(law, events.split)
        what = f"the sum of {self.d} risks under {self.copula!r}"
        subject = Subject(self._names, book, self._copula, self._inputs, options)
        read = partial(_candidates, unit=self._unit)
        return Distribution(
            law, members, Analysis(subject, read), what, grid.rule if grid else None
        )

    def bounds(
        self,
        span: float,
        backend: str = "auto",
        *,
        threads: int | None = None,
        memory_limit: float | str | None = None,
    ) -> Bounds:
        """Low and high values that enclose the true sum's measures.

        They lie about one span apart for each risk, and for each claim of a compound risk.

        Examples:
            >>> np.round(portfolio.bounds(span=0.01).tvar(0.99), 2)
            array([49.7 , 49.72])
        """
        span, book = checks.positive(span, "span"), self._book
        dispatcher = Dispatcher(Settings.resolve(backend, threads, memory_limit))
        smaller = choose.on_lattice(
            book, self._state_law, dispatcher, Grid(span, Discretization.UPPER)
        )
        if not any(family.traits.has_atoms for family in book.families):
            # Each mass of the larger risks is just one cell higher.
            return Bounds(smaller, smaller, shift=self.d * span)
        larger = choose.on_lattice(
            book, self._state_law, dispatcher, Grid(span, Discretization.LOWER)
        )
        return Bounds(smaller, larger)

    @cached_property
    def _moments(self) -> SumMoments:
        return SumMoments(self._book, self._state_law)

    def mean(self) -> float:
        """E[S], which may be `inf`.

        Examples:
            >>> round(portfolio.mean(), 3)
            18.373
        """
        return self._moments.mean()

    def variance(self) -> float:
        """The variance of the sum, which may be `inf`.

        Examples:
            >>> round(portfolio.variance(), 3)
            75.623
        """
        return self._moments.variance()

    def std(self) -> float:
        """The standard deviation of the sum, which may be `inf`.

        Examples:
            >>> round(portfolio.std(), 3)
            8.696
        """
        return math.sqrt(self.variance())

    def moment(self, m: int, central: bool = False) -> float:
        """E[S ** m], or E[(S - E S) ** m] if `central`. One that does not exist is `inf`.

        Examples:
            >>> round(portfolio.moment(3, central=True), 1)
            652.4
        """
        return self._moments.moment(m, central)

    def skewness(self) -> float:
        """The third central moment of the sum over std ** 3.

        Examples:
            >>> round(portfolio.skewness(), 3)
            0.992
        """
        return self._moments.standardized(3, "skewness")

    def kurtosis(self, excess: bool = True) -> float:
        """The fourth central moment over std ** 4, less 3 unless `excess` is false, as in SciPy.

        Examples:
            >>> round(portfolio.kurtosis(), 3)
            1.263
        """
        return self._moments.standardized(4, "kurtosis") - 3 * excess

    def covariance(self) -> FloatArray:
        """The (d, d) covariance matrix of the risks.

        Examples:
            >>> portfolio.covariance().round(2)
            array([[40.  ,  7.86],
                   [ 7.86, 19.91]])
        """
        return self._moments.covariance()

    def laplace(self, t: ArrayLike) -> Values:
        """The Laplace transform E[exp(-t S)], for t ≥ 0.

        Examples:
            >>> round(portfolio.laplace(0.1), 4)
            0.2134
        """
        return self._moments.laplace(t)

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> FloatArray:
        """An (n, d) array of draws of the risks. `rng` is a NumPy generator or a seed.

        Examples:
            >>> portfolio.sample(1000, rng=1).shape
            (1000, 2)
        """
        n, rng = sample_size(n, self.d), np.random.default_rng(rng)
        return sampling.draw(self._book, self._state_law, n, rng)


def portfolio_of(
    model: Model,
    copula: Copula | str | TomlTable | None,
    order: int | None = None,
    cls: type[Portfolio] = Portfolio,
) -> Portfolio:
    """What a reader found, under that copula or else its own."""
    built = model.copula(copula, order)
    if not isinstance(copula, Copula):
        model.warn_of_unused_loadings(copula)
    portfolio = object.__new__(cls)._join(model.book, model.names, built)
    portfolio._labels, portfolio._events = model.labels, model.events
    portfolio._inputs, portfolio._unit = model.inputs, model.unit
    return portfolio


def _candidates(given: Any, unit: str | None) -> Candidates:
    """From a portfolio, a table, a file, or one or more risks, for a book in that unit."""
    if isinstance(given, str | PathLike) or hasattr(given, "columns"):
        return candidates_in(load_book(given), unit)
    if not isinstance(given, Portfolio):
        given = Portfolio(given if isinstance(given, Iterable) else [given])
    check_unit(unit, given._unit or unit)
    return Candidates(given._names, given._book, *stated_places(given.copula, np.arange(given.d)))


def inputs_of(portfolio: Portfolio) -> Inputs | None:
    """None for a history or an event loss table, whose risks are made of many rows."""
    return portfolio._inputs


def book_of(portfolio: Portfolio) -> Book:
    return portfolio._book


def with_book(portfolio: Portfolio, book: Book) -> Portfolio:
    """The same portfolio, on another object that holds the same risks."""
    return copy.copy(portfolio)._join(book, portfolio._names, portfolio.copula)


def events_of(portfolio: Portfolio) -> EventTable | None:
    """The event loss table that it was read from, if it was."""
    return portfolio._events


def with_events(portfolio: Portfolio, events: EventTable) -> Portfolio:
    """With a table that has the same parts and risks."""
    changed = with_book(portfolio, events.book())
    changed._events, changed._inputs = events, None
    return changed
