"""Risks with a copula."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices
from numpy.typing import ArrayLike

from . import checks, dispatch
from .copulas.base import Copula, sample_size
from .copulas.markov import Independence
from .errors import InputError
from .io.load import Model, load_book, load_losses
from .methods import choose
from .methods.book import Book
from .methods.inversion.law import InversionLaw
from .methods.lattice.coarseness import warn_if_coarse
from .methods.moments import central_moment, laplace_pairs, sum_variance
from .methods.structure import Structure
from .results.bounds import Bounds
from .results.distribution import Distribution
from .risks.base import Risk
from .risks.convert import as_risk
from .risks.discretize import METHODS
from .risks.moments import shift_moments
from .settings import Settings

if TYPE_CHECKING:
    import pandas as pd

_MOMENTS_RTOL = 1e-7  # the tolerance of a query whose tables give moments to about 1e-9


def check_grid(span: float | None, discretization: str | None, rtol: float, effort: float) -> None:
    checks.positive(effort, "effort")
    checks.number(rtol, "rtol", 1e-14, 0.1)
    if span is not None:
        checks.positive(span, "span")
    if discretization is not None:
        checks.choice(discretization, "discretization", METHODS)
        if span is None:
            raise InputError("discretization applies to a given span; give one, or leave it out")


class Portfolio:
    """Risks, as a list or a dict of name -> risk, and the copula that joins them.

    A risk is one of fastfgm's or a SciPy distribution on [0, ∞). The default copula is
    independence.
    """

    def __init__(
        self, risks: Iterable[Any] | Mapping[Any, Any], copula: Copula | None = None
    ) -> None:
        if not isinstance(risks, Iterable) or isinstance(risks, str):
            raise InputError("risks must be a list of risks, or a dict of name -> risk")
        given = list(risks.values()) if isinstance(risks, Mapping) else risks
        given = given if isinstance(given, list | tuple) else list(given)
        if not given:
            raise InputError("a portfolio needs at least one risk")
        names = tuple(risks) if isinstance(risks, Mapping) else range(len(given))
        try:
            book = Book.of(given, as_risk)
        except InputError:
            for name, risk in zip(names, given, strict=True):
                try:
                    as_risk(risk)
                except InputError as error:
                    raise InputError(f"risk {name!r}: {error}") from None
            raise
        self._join(book, names, copula)

    def _join(self, book: Book, names: Sequence[Hashable], copula: Copula | None) -> "Portfolio":
        copula = Independence(book.d) if copula is None else copula
        if not isinstance(copula, Copula):
            raise InputError(f"copula must be a copula such as EPD({book.d}), not {copula!r}")
        if copula.d != book.d:
            raise InputError(
                f"the copula's dimension is {copula.d}, but there are {book.d} risks; "
                f"build it with d = {book.d}"
            )
        self._book, self._names, self._copula = book, names, copula
        return self

    @classmethod
    def from_pmfs(
        cls, pmfs: ArrayLike, copula: Copula | None = None, span: float = 1.0
    ) -> "Portfolio":
        """Lattice risks from a (d, width) array, where pmfs[k, j] is P(X_k = j * span)."""
        book = Book.from_pmfs(checks.masses(pmfs, "pmfs", 2), checks.positive(span, "span"))
        return object.__new__(cls)._join(book, range(book.d), copula)

    @classmethod
    def from_file(
        cls, path: str | PathLike[str], copula: Copula | str | None = None
    ) -> "Portfolio":
        """A book with one risk a row, from a CSV, TSV or xlsx file, or a TOML model file.

        `copula` may be text as on the command line, such as "markov:0.5". It replaces a model
        file's own. docs/files.md gives the formats.
        """
        return cls._from_model(load_book(path), copula)

    @classmethod
    def from_frame(cls, frame: "pd.DataFrame", copula: Copula | str | None = None) -> "Portfolio":
        """A book with one risk a row, from a DataFrame with the columns of a book file."""
        return cls._from_model(load_book(frame), copula)

    @classmethod
    def from_losses(
        cls,
        losses: "str | PathLike[str] | pd.DataFrame",
        copula: Copula | str | None = None,
        columns: Sequence[str] | None = None,
    ) -> "Portfolio":
        """An `Empirical` risk for each column of a loss history, in a file or a DataFrame.

        With copula="fit", the copula is fitted to the same history.
        """
        return cls._from_model(load_losses(losses, columns), copula)

    @classmethod
    def _from_model(cls, model: Model, copula: Copula | str | None) -> "Portfolio":
        return object.__new__(cls)._join(model.book.risks, model.book.names, model.copula(copula))

    def with_copula(self, copula: Copula) -> "Portfolio":
        """The same risks under another copula. Nothing is copied."""
        return object.__new__(type(self))._join(self._book, self._names, copula)

    @property
    def d(self) -> int:
        """The number of risks."""
        return self._book.d

    def __len__(self) -> int:
        return self.d

    @property
    def names(self) -> list[Hashable]:
        """The keys of the dict, the names in a file, or 0, 1, 2, ...

        A row of a file that has a count gives that many risks, all with its name.
        """
        return list(self._names)

    @property
    def risks(self) -> list[Risk]:
        """The risks, in order. Each has the distribution that was given, if not the same class."""
        distinct = self._book.distinct()
        return [distinct[row] for row in self._book.rows.tolist()]

    @property
    def copula(self) -> Copula:
        """The dependence between the risks."""
        return self._copula

    def __repr__(self) -> str:
        return f"<Portfolio of {self.d} risks under {self.copula!r}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in ("_book", "_names", "_copula")}

    def aggregate(
        self,
        span: float | None = None,
        discretization: str | None = None,
        rtol: float = 1e-6,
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
        multiplies that budget.

        With a `span` it is the exact sum of the risks after `discretization`: "rounding" (the
        default), "unbiased", "upper" (mass moves down, so the cdf lies above) or "lower".

        `backend` is "auto", "cpu" or "gpu". `memory_limit` is in bytes, or text such as "8GB".
        """
        settings = Settings.resolve(backend, threads, memory_limit)
        check_grid(span, discretization, rtol, effort)
        if span is not None:
            dispatcher, method = dispatch.Dispatcher(settings), discretization or "rounding"
            law = choose.on_lattice(self._book, self.copula, dispatcher, float(span), method)
            warn_if_coarse(self._book, float(span), method)
            return Distribution(law, self._names, method)
        law = choose.solve(self._book, self.copula, settings, rtol, effort)
        return Distribution(law, self._names, None)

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
        """
        span, book = checks.positive(span, "span"), self._book
        dispatcher = dispatch.Dispatcher(Settings.resolve(backend, threads, memory_limit))
        smaller = choose.on_lattice(book, self.copula, dispatcher, span, "upper")
        if all(family._continuous for family in book.families):
            return Bounds(smaller, self.d * span)
        return Bounds(smaller, choose.on_lattice(book, self.copula, dispatcher, span, "lower"))

    @cached_property
    def _structure(self) -> Structure:
        host = dispatch.cpu(Settings.resolve())
        return Structure(self.copula, self._book.rows, self._book.repeats, host)

    @cached_property
    def _by_rules(self) -> InversionLaw | None:
        """A compound risk has no closed form for its minimum's mean, or for a layer on it."""
        if not any(family.holds_random_sums for _, family in self._book.kinds):
            return None
        dispatcher = dispatch.Dispatcher(Settings.resolve("cpu"))
        return InversionLaw(self._book, self.copula, dispatcher, _MOMENTS_RTOL, effort=1.0)

    @cached_property
    def _second_moments(self) -> Array:
        return self._by_rules.second_moments() if self._by_rules else self._book.second_moments

    def _orders(self, m: int) -> Array:
        return np.concatenate(
            [family._orders(max(m, 1)) for family in self._book.unstacked.families]
        )

    def mean(self) -> float:
        """E[S], which may be `inf`."""
        return self._book.total(self._by_rules.means() if self._by_rules else self._book.means)

    def variance(self) -> float:
        """The variance of the sum, which may be `inf`."""
        return sum_variance(self._structure, self._second_moments)

    def std(self) -> float:
        """The standard deviation of the sum, which may be `inf`."""
        return math.sqrt(self.variance())

    def moment(self, m: int, central: bool = False) -> float:
        """E[S ** m], or E[(S - E S) ** m] if `central`. One that does not exist is `inf`."""
        m = checks.whole(m, "m", 0)
        checks.number(m, "m", 0, 100)
        if central and m and self._book.tail_index <= 1:
            raise InputError("central moments are undefined, since a risk's mean is infinite")
        if self._book.tail_index <= m:
            return math.inf
        if m < 2:
            return 1.0 if m == 0 else 0.0 if central else self.mean()
        orders = self._orders(m)
        if central:
            return central_moment(self._structure, orders, m)
        centred = np.array([central_moment(self._structure, orders, j) for j in range(m + 1)])
        with np.errstate(over="ignore"):
            return float(shift_moments(centred, self.mean())[m])

    def _standardized(self, m: int, name: str) -> float:
        variance = self.variance()
        if not 0 < variance < math.inf:
            raise InputError(f"{name} is undefined, since the sum's variance is {variance:g}")
        return float(self.moment(m, central=True) / variance ** (m / 2))

    def skewness(self) -> float:
        """The third central moment of the sum over std ** 3."""
        return self._standardized(3, "skewness")

    def kurtosis(self, excess: bool = True) -> float:
        """The fourth central moment over std ** 4, less 3 unless `excess` is false, as in SciPy."""
        return self._standardized(4, "kurtosis") - 3 * excess

    def covariance(self) -> Array:
        """The (d, d) covariance matrix of the risks."""
        if self._book.tail_index <= 1:
            raise InputError("covariances are undefined, since a risk's mean is infinite")
        matrix = self.copula._correlations(1.0)
        _, variances, gaps = self._second_moments[:, self._book.rows]
        matrix *= np.outer(gaps, gaps)
        np.fill_diagonal(matrix, variances)
        return matrix

    def laplace(self, t: ArrayLike) -> Any:
        """The Laplace transform E[exp(-t S)], for t ≥ 0."""
        given = checks.numbers(t, "t")
        if given.size and not 0 <= given.min() <= given.max() < math.inf:
            raise InputError("t must be finite and at least 0")
        flat, out, families = given.ravel(), np.empty(given.size), self._book.unstacked.families
        for part in slices(len(flat), min(16, 100_000 // len(self._book.repeats))):
            pairs = np.concatenate([laplace_pairs(f, flat[part]) for f in families])
            out[part] = self._structure.expect(pairs).real.clip(0, 1)
        return checks.shaped(out, given)

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> Array:
        """An (n, d) array of draws of the risks. `rng` is a NumPy generator or a seed."""
        n, rng, book = sample_size(n, self.d), np.random.default_rng(rng), self._book.unstacked
        largest, out = self.copula._draw(n, rng), np.empty((n, self.d))
        family_of = np.searchsorted(book.firsts, book.rows, side="right") - 1
        groups = np.split(np.argsort(family_of, kind="stable"), np.cumsum(np.bincount(family_of)))
        for family, first, members in zip(book.families, book.firsts, groups, strict=False):
            for part in slices(len(members), 1_000_000 // max(n, 1)):
                own = members[part]
                stack = family._take(book.rows[own] - first)
                draws = stack._draw(2 * n * len(own) // stack._size, rng).reshape(len(own), 2, n)
                out[:, own] = np.where(largest[:, own], draws.max(axis=1).T, draws.min(axis=1).T)
        return out
