"""The distribution of a portfolio's total loss."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fastfgm_kernels.protocol import Array
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..methods.choose import exact_erlang
from ..methods.lattice.erlang import ErlangLaw
from ..methods.law import Law
from .order import convex_order
from .summary import notebook_html, summary

if TYPE_CHECKING:
    import pandas as pd


class Distribution:
    """The distribution of the sum S, as `Portfolio.aggregate` returns it.

    Queries take a scalar or an array. Each is right to the accuracy in docs/accuracy.md, or gives
    an `AccuracyWarning` with the accuracy reached. Allocations have the risks on their last axis.
    """

    def __init__(self, law: Law, names: Sequence[Hashable], discretization: str | None) -> None:
        self._law, self._names, self._discretization = law, names, discretization
        self._variance: float | None = None

    @property
    def names(self) -> list[Hashable]:
        """The risks' names, in the order of an allocation's last axis."""
        return list(self._names)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the result was computed.

        `method` is "lattice", "listed", "erlang" or "inversion"; `note` says why an exact method
        was passed over. `span` is the lattice's step, if there is one. `grid` and `frequencies` are
        the transform's length and the part of it that was evaluated; under inversion, for the
        latest query. `error_estimate` is the largest estimated relative error of a VaR or TVaR so
        far; given a span, it leaves out the error of discretization.
        """
        law = self._law
        return {
            "method": law.method,
            "note": law.note,
            "discretization": self._discretization,
            **law.describe(),
            "error_estimate": float(law.worst),
            "backend": law.dispatcher.backend.name,
            "backend_reason": law.dispatcher.reason,
            "threads": law.dispatcher.settings.threads,
        }

    @cached_property
    def _erlang(self) -> ErlangLaw:
        """A sum that was too dear to answer exactly still has its weights, for whoever asks."""
        law = exact_erlang(self._law)
        if law is None:
            raise AttributeError("only an exact sum of Erlang risks has weights and a rate")
        return law

    @property
    def weights(self) -> Array:
        """The weights of an exact mixed Erlang sum. weights[0] weighs shape 1."""
        return self._erlang.weights()

    @property
    def rate(self) -> float:
        """The rate of an exact mixed Erlang sum."""
        return self._erlang.rate

    def _curve(self, kind: str, x: ArrayLike, name: str = "x") -> Any:
        given = checks.numbers(x, name)
        return checks.shaped(self._law.checked(kind, given.ravel()), given)

    def cdf(self, x: ArrayLike) -> Any:
        """P(S ≤ x)."""
        return self._curve("below", x)

    def sf(self, x: ArrayLike) -> Any:
        """P(S > x)."""
        return self._curve("above", x)

    def pmf(self, x: ArrayLike) -> Any:
        """P(S = x). It is 0 everywhere if the sum is continuous: see `pdf`."""
        return self._curve("mass", x)

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the sum, apart from any atoms."""
        return self._curve("density", x)

    def stop_loss(self, retention: ArrayLike) -> Any:
        """E[(S - retention)+]."""
        return self._curve("excess", retention, "retention")

    def ppf(self, q: ArrayLike) -> Any:
        """The lowest x with cdf(x) ≥ q. At 0 and 1, the ends of the support."""
        given = checks.levels(q, "q")
        return checks.shaped(self._law.checked_quantile(given.ravel(), False), given)

    def isf(self, q: ArrayLike) -> Any:
        """The lowest x with sf(x) ≤ q. Use it for tails too thin to write as 1 - q."""
        given = checks.levels(q, "q")
        return checks.shaped(self._law.checked_quantile(given.ravel(), True), given)

    def mean(self) -> float:
        """E[S], which may be `inf`. Given a span, it is that of the discretized risks."""
        return self._law.book.total(self._law.means())

    def variance(self) -> float:
        """The variance, which may be `inf`."""
        if self._variance is None:
            self._variance = self._law.variance()
        return self._variance

    def std(self) -> float:
        """The standard deviation, which may be `inf`."""
        return math.sqrt(self.variance())

    def value_at_risk(self, level: ArrayLike) -> Any:
        """The lowest x with cdf(x) ≥ level."""
        given = checks.levels(level)
        return checks.shaped(self._law.checked_quantile(given.ravel(), False), given)

    def tvar(self, level: ArrayLike) -> Any:
        """The mean of VaR over the levels above `level`, so an atom at VaR counts in part."""
        given = checks.levels(level)
        flat = given.ravel()
        return checks.shaped(self._law.tvar(flat, self._law.checked_quantile(flat, False)), given)

    def tvar_allocation(self, level: ArrayLike) -> Any:
        """Each risk's Euler share of TVaR. The shares add up to it."""
        given = checks.levels(level)
        flat = given.ravel()
        at = self._law.checked_quantile(flat, False)
        return checks.shaped(self._law.shares(flat, at, self._law.tvar(flat, at)), given)

    def conditional_means(self, s: ArrayLike) -> Any:
        """E[X_k | S = s]: what each risk pays of a total s under conditional mean risk sharing.

        Raises `InputError` if the sum cannot be s, and `LimitError` if the probability of s is
        lost in round-off.
        """
        given = checks.numbers(s, "s")
        return checks.shaped(self._law.conditional(given.ravel()), given)

    def expected_allocation(self, s: ArrayLike) -> Any:
        """E[X_k; S = s]. Where the sum is continuous, this is a density in s."""
        given = checks.numbers(s, "s")
        return checks.shaped(self._law.expected(given.ravel()), given)

    def tail_allocation(self, s: ArrayLike) -> Any:
        """E[X_k; S > s]."""
        given = checks.numbers(s, "s")
        return checks.shaped(self._law.tail_allocation(given.ravel()), given)

    def convex_order(self, other: "Distribution") -> str:
        """How this sum stands to another: "smaller", "larger", "equal" or "not ordered".

        "smaller" means the same mean and no larger stop-loss premium at any retention, so no
        larger TVaR at any level. Retentions are checked between the quantiles 1e-7 and 1 - 1e-7.
        """
        if not isinstance(other, Distribution):
            raise InputError("compare with another result of aggregate()")
        return convex_order(self._law, other._law)

    def summary(self, level: float = 0.99) -> "pd.DataFrame":
        """A row for each risk: mean, stand-alone TVaR, allocated share, diversification benefit."""
        return summary(self._law, self.names, checks.number(checks.levels(level), "level"))

    def __repr__(self) -> str:
        law = self._law
        return (
            f"<Distribution of the sum of {law.book.d} risks under {law.copula!r}, by {law.method}>"
        )

    def _repr_html_(self) -> str:
        return notebook_html(self._law, repr(self)[1:-1])
