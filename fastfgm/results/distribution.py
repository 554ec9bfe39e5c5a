"""The distribution of a portfolio's total loss."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, TypedDict, overload

from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Values
from ..distortions import Distortion
from ..errors import InputError
from ..families.response import Response
from ..methods.choose import exact_erlang
from ..methods.discretization.grid import Discretization
from ..methods.erlang.law import ErlangLaw
from ..methods.law import Law
from ..numerics.queries import Kind
from . import allocations, prices
from .capital import Capital, Measure
from .convex_order import convex_order
from .display import notebook_html
from .distortion import CheckedDistortion
from .level_limits import warn_of_levels
from .members import Members
from .queries import Queries
from .segments import nested, segment_index, segmentation
from .sides.law import side_of
from .sides.terms import StopLoss
from .summary import Summary, summarize
from .var_shares import var_allocation
from .what_ifs import Candidates, Sensitivities, Target, WhatIfs

if TYPE_CHECKING:
    import pandas as pd


class Diagnostics(TypedDict):
    """What `Distribution.diagnostics` gives."""

    method: str
    note: str
    discretization: str | None
    span: float | None
    grid: int
    frequencies: int
    error_estimate: float
    backend: str
    backend_reason: str
    threads: int


class Distribution:
    """The distribution of the sum S, as `Portfolio.aggregate` returns it.

    Queries take a scalar or an array. Each is right to the accuracy in docs/accuracy.md, or gives
    an `AccuracyWarning` with the accuracy reached. Allocations have the risks on their last axis.

    Examples:
        >>> risks = {"fire": fgm.Gamma(2.5, 4), "motor": fgm.Lognormal(2, 0.5)}
        >>> total = fgm.Portfolio(risks, fgm.EPD(2)).aggregate()
        >>> total.diagnostics["method"]
        'inversion'
    """

    def __init__(
        self, law: Law, members: Members, what_ifs: WhatIfs, what: str, rule: Discretization | None
    ) -> None:
        """`what` says what it is the distribution of. `rule` is that of a span that was given."""
        self._law, self._queries = law, Queries(law)
        self._members, self._what_ifs, self._what, self._rule = members, what_ifs, what, rule

    @property
    def names(self) -> list[Hashable]:
        """The risks' names, in the order of an allocation's last axis."""
        return list(self._members.names)

    @property
    def diagnostics(self) -> Diagnostics:
        """How the result was computed.

        `method` is "lattice", "listed", "erlang" or "inversion"; `note` says why an exact method
        was passed over. `span` is the lattice's step, if there is one. `grid` and `frequencies` are
        the transform's length and the part of it that was evaluated; under inversion, for the
        latest query. `error_estimate` is the largest estimated relative error of a VaR or TVaR so
        far; given a span, it leaves out the error of discretization.
        """
        law = self._law
        return Diagnostics(
            method=law.method.value,
            note=law.note,
            discretization=self._rule.value if self._rule else None,
            span=law.span,
            grid=law.sizes().grid,
            frequencies=law.sizes().frequencies,
            error_estimate=float(self._queries.worst),
            backend=law.dispatcher.backend.name,
            backend_reason=law.dispatcher.reason,
            threads=law.dispatcher.settings.threads,
        )

    @cached_property
    def _erlang(self) -> ErlangLaw:
        """A sum that was too dear to answer exactly still has its weights, for whoever asks."""
        law = exact_erlang(self._law)
        if law is None:
            raise AttributeError(
                "only an exact sum of Erlang risks, at order 2, has weights and a rate"
            )
        return law

    @property
    def weights(self) -> FloatArray:
        """The weights of an exact mixed Erlang sum. weights[0] weighs shape 1."""
        return self._erlang.weights()

    @property
    def rate(self) -> float:
        """The rate of an exact mixed Erlang sum."""
        return self._erlang.rate

    def _curve(self, kind: Kind, x: ArrayLike, name: str = "x") -> Values:
        given = checks.numbers(x, name)
        return checks.shaped(self._queries.curve(kind, given.ravel()), given)

    def cdf(self, x: ArrayLike) -> Values:
        """P(S ≤ x).

        Examples:
            >>> total.cdf([10, 30]).round(4)
            array([0.1596, 0.8962])
        """
        return self._curve(Kind.BELOW, x)

    def sf(self, x: ArrayLike) -> Values:
        """P(S > x).

        Examples:
            >>> f"{total.sf(200):.3e}"
            '6.113e-11'
        """
        return self._curve(Kind.ABOVE, x)

    def pmf(self, x: ArrayLike) -> Values:
        """P(S = x). It is 0 everywhere if the sum is continuous: see `pdf`.

        Examples:
            >>> round(fgm.Portfolio([stats.bernoulli(0.1)] * 2).aggregate().pmf(1), 4)
            0.18
        """
        return self._curve(Kind.MASS, x)

    def pdf(self, x: ArrayLike) -> Values:
        """The density of the sum, apart from any atoms.

        Examples:
            >>> round(total.pdf(20), 4)
            0.0379
        """
        return self._curve(Kind.DENSITY, x)

    def stop_loss(self, retention: ArrayLike) -> Values:
        """E[(S - retention)+].

        Examples:
            >>> round(total.stop_loss(30), 4)
            0.6448
        """
        return self._curve(Kind.EXCESS, retention, "retention")

    def ppf(self, q: ArrayLike) -> Values:
        """The lowest x with cdf(x) ≥ q. At 0 and 1, the ends of the support.

        Examples:
            >>> total.ppf([0, 0.5, 1]).round(2)
            array([ 0.  , 16.77,   inf])
        """
        given = checks.levels(q, "q")
        return checks.shaped(self._queries.value_at_risk(given.ravel()), given)

    def isf(self, q: ArrayLike) -> Values:
        """The lowest x with sf(x) ≤ q. Use it for tails too thin to write as 1 - q.

        Examples:
            >>> round(total.isf(1e-6), 2)
            98.21
        """
        given = checks.levels(q, "q")
        return checks.shaped(self._queries.isf(given.ravel()), given)

    def mean(self) -> float:
        """E[S], which may be `inf`. Given a span, it is that of the discretized risks.

        Examples:
            >>> round(total.mean(), 3)
            18.373
        """
        return self._queries.mean()

    def variance(self) -> float:
        """The variance, which may be `inf`.

        Examples:
            >>> round(total.variance(), 3)
            75.623
        """
        return self._queries.variance()

    def std(self) -> float:
        """The standard deviation, which may be `inf`.

        Examples:
            >>> round(total.std(), 3)
            8.696
        """
        return math.sqrt(self.variance())

    def _levels(self, level: ArrayLike) -> FloatArray:
        given = checks.levels(level)
        warn_of_levels(self._law.book, self._law.state_law, given.ravel().tolist())
        return given

    def value_at_risk(self, level: ArrayLike) -> Values:
        """The lowest x with cdf(x) ≥ level.

        Examples:
            >>> total.value_at_risk([0.99, 0.995]).round(2)
            array([44.19, 48.05])
        """
        given = self._levels(level)
        return checks.shaped(self._queries.value_at_risk(given.ravel()), given)

    def tvar(self, level: ArrayLike) -> Values:
        """The mean of VaR over the levels above `level`, so an atom at VaR counts in part.

        Examples:
            >>> round(total.tvar(0.99), 2)
            49.71
        """
        given = self._levels(level)
        return checks.shaped(self._queries.tvar(given.ravel()), given)

    def tvar_allocation(self, level: ArrayLike) -> Values:
        """Each risk's Euler share of TVaR. The shares add up to it.

        Examples:
            >>> total.tvar_allocation(0.99).round(2)
            array([29.55, 20.16])
        """
        given = self._levels(level)
        return checks.shaped(allocations.tvar_allocation(self._queries, given.ravel()), given)

    def var_allocation(self, level: ArrayLike) -> Values:
        """Each risk's Euler share of VaR, which is E[X_k | S = VaR]. The shares add up to it.

        If the sum has atoms, the totals beside VaR may be shared quite differently. An
        `InputWarning` then says by how much.

        Examples:
            >>> total.var_allocation(0.99).round(2)
            array([26.52, 17.67])
        """
        given = self._levels(level)
        return checks.shaped(var_allocation(self._queries, given.ravel()), given)

    def capital(
        self, level: float, measure: str = "tvar", by: str | Iterable[Hashable] | None = None
    ) -> "pd.DataFrame":
        """Capital, which is "var" or "tvar" less the mean, with a row for each risk or segment.

        The columns are `mean`, `standalone` and `share`. The last two are less the mean, and their
        difference is the diversification. The shares add up to the sum's capital. `by` is a label
        for each risk, a dict of name -> label, or the names of one or more label columns. A
        segment's stand-alone capital is that of its risks together, under the copula's margin.

        Examples:
            >>> total.capital(0.995, "var").round(2).rename_axis(None)
                    mean  standalone  share
            fire   10.00       23.50  18.82
            motor   8.37       18.41  10.86
        """
        members = self._members
        columns = None if by is None else segmentation(by, members.labels, members.names)
        return capital_of(self, [checks.number(level, "level")], measure).frame(columns)

    def sensitivities(self, level: float, measure: str = "tvar") -> "pd.DataFrame":
        """The derivative of "var" or "tvar" by each numeric input of the risks and the copula.

        The columns are `risk`, `parameter`, `value` and `derivative`, and under quasi-random states
        `error`. A table's parameters are its own columns, and an object's are its arguments. The
        copula's have no risk, but for loadings. Each derivative is right to 1e-4 of the largest of
        its name, or there is a warning. One that does not exist is NaN, with a warning too.

        Examples:
            >>> total.sensitivities(0.99).round(3)
                risk parameter  value  derivative
            0   fire     shape    2.5       6.852
            1   fire     scale    4.0       7.389
            2  motor        mu    2.0      20.155
            3  motor     sigma    0.5      45.032
        """
        return sensitivities_of(self, level, measure).frame()

    @overload
    def incremental(self, level: float, measure: str = ..., by: None = ...) -> FloatArray: ...

    @overload
    def incremental(
        self, level: float, measure: str = ..., *, by: Iterable[Hashable]
    ) -> "pd.Series": ...

    def incremental(
        self, level: float, measure: str = "tvar", by: Iterable[Hashable] | None = None
    ) -> "FloatArray | pd.Series":
        """For each risk, "var" or "tvar" less that of the book without it.

        The others keep their joint law. With `by`, which is as in `capital`, it is a Series with
        the same for each segment as a whole.

        Examples:
            >>> total.incremental(0.99).round(2)
            array([21.33, 14.8 ])
        """
        if by is None:
            return incremental_of(self, level, measure)
        import pandas as pd

        columns = segmentation(by, self._members.labels, self._members.names)
        segments = nested(list(columns.values()))
        changes = incremental_of(self, level, measure, segments.members())
        return pd.Series(changes, segment_index(segments.labels, list(columns)), name="incremental")

    def quote(self, candidates: object, level: float, measure: str = "tvar") -> FloatArray:
        """For each candidate, the rise in "var" or "tvar" if it alone joins the book.

        `candidates` is a `Portfolio`, a DataFrame, a file or a list of risks. One joins a `Markov`
        chain at its end, and a copula of loadings by its own `loading` and `sector`. Each rise is
        right to 1e-4 of itself, or there is a warning. The book is solved once for each level.

        Examples:
            >>> total.quote([fgm.Gamma(2, 0.5), fgm.Lognormal(1, 1)], 0.99).round(3)
            array([ 1.426, 20.947])
        """
        return quotes_of(self, self._what_ifs.candidates(candidates), level, measure)

    def _side(self, name: str, response: Response, terms: str) -> "Distribution":
        law, members = side_of(self._law, self._members, response)
        what = f"{self._what}, {name} {terms}"
        return Distribution(law, members, self._what_ifs.under(response), what, self._rule)

    def net(self, deductible: float, limit: float = math.inf, share: float = 1.0) -> "Distribution":
        """What is kept of the sum under a stop loss: S less `ceded(deductible, limit, share)`.

        In each outcome it is shared among the risks in proportion to their losses. On its own, a
        risk or a segment has the same stop loss on its own total.

        Examples:
            >>> net = total.net(deductible=30, limit=20)
            >>> net.value_at_risk(0.99), net.tvar_allocation(0.99).round(2)
            (30.0, array([18.76, 13.15]))
        """
        terms = StopLoss.checked(deductible, limit, share)
        return self._side("net of", terms.net(), str(terms))

    def ceded(
        self, deductible: float, limit: float = math.inf, share: float = 1.0
    ) -> "Distribution":
        """What a stop loss pays: share × min(max(S - deductible, 0), limit). See `net`.

        Examples:
            >>> round(total.ceded(deductible=30, limit=20).mean(), 4)
            0.6257
        """
        terms = StopLoss.checked(deductible, limit, share)
        return self._side("ceded to", terms.ceded(), str(terms))

    def conditional_means(self, s: ArrayLike) -> Values:
        """E[X_k | S = s]: what each risk pays of a total s under conditional mean risk sharing.

        Raises `InputError` if the sum cannot be s, and `LimitError` if the probability of s is
        lost in round-off.

        Examples:
            >>> total.conditional_means(40).round(2)
            array([23.9, 16.1])
        """
        given = checks.numbers(s, "s")
        return checks.shaped(allocations.conditional_means(self._queries, given.ravel()), given)

    def expected_allocation(self, s: ArrayLike) -> Values:
        """E[X_k; S = s]. Where the sum is continuous, this is a density in s.

        Examples:
            >>> total.expected_allocation(40).round(4)
            array([0.0856, 0.0576])
        """
        given = checks.numbers(s, "s")
        return checks.shaped(allocations.expected_allocation(self._queries, given.ravel()), given)

    def tail_allocation(self, s: ArrayLike) -> Values:
        """E[X_k; S > s].

        Examples:
            >>> total.tail_allocation(40).round(3)
            array([0.567, 0.383])
        """
        given = checks.numbers(s, "s")
        return checks.shaped(allocations.tail_allocation(self._queries, given.ravel()), given)

    def distorted_mean(self, distortion: Distortion) -> float:
        """The price ∫ g(P(S > x)) dx, less 1 - g under 0, where g is the distortion.

        That is any function that rises from 0 at 0 to 1 at 1, such as `distortions.wang(0.5)`.
        The price is `inf` if the tail is too heavy for it.

        Examples:
            >>> round(total.distorted_mean(fgm.distortions.wang(0.5)), 2)
            22.96
        """
        return float(prices.distorted_mean(self._queries, CheckedDistortion(distortion)))

    def distortion_allocation(self, distortion: Distortion) -> FloatArray:
        """Each risk's Euler share of `distorted_mean`. The shares add up to it.

        Examples:
            >>> total.distortion_allocation(fgm.distortions.wang(0.5)).round(2)
            array([12.9 , 10.06])
        """
        return prices.distortion_allocation(self._queries, CheckedDistortion(distortion))

    def convex_order(self, other: "Distribution") -> str:
        """How this sum stands to another: "smaller", "larger", "equal" or "not ordered".

        "smaller" means the same mean and no larger stop-loss premium at any retention, so no
        larger TVaR at any level. Retentions are checked between the quantiles 1e-7 and 1 - 1e-7,
        or from 1e-4 under a copula that takes quasi-random states.

        Examples:
            >>> total.convex_order(fgm.Portfolio(risks).aggregate())
            'larger'
        """
        if not isinstance(other, Distribution):
            raise InputError("compare with another result of aggregate()")
        return convex_order(self._queries, other._queries)

    def summary(self, level: float = 0.99) -> "pd.DataFrame":
        """A row for each risk: mean, stand-alone TVaR, allocated share, diversification benefit.

        Examples:
            >>> total.summary(0.99)["standalone_tvar"].round(2).to_dict()
            {'fire': 34.91, 'motor': 28.38}
        """
        return summary_of(self, level).frame()

    def __repr__(self) -> str:
        return f"<Distribution of {self._what}, by {self._law.method}>"

    def _repr_html_(self) -> str:
        return notebook_html(self._queries, repr(self)[1:-1])


def law_of(total: Distribution) -> Law:
    return total._law


def members_of(total: Distribution) -> Members:
    return total._members


def capital_of(total: Distribution, levels: ArrayLike, measure: object) -> Capital:
    return Capital(total._queries, total._members, Measure.checked(measure), total._levels(levels))


def summary_of(total: Distribution, level: float) -> Summary:
    """`Distribution.summary` as a record, which needs no pandas."""
    return summarize(total._queries, total._members, checks.number(total._levels(level), "level"))


def _target(total: Distribution, level: float, measure: object) -> Target:
    checked = checks.number(total._levels(checks.number(level, "level")), "level")
    if not 0 < checked < 1:
        raise InputError(f"level must be strictly between 0 and 1, not {checked:g}")
    target = Target(total._law, total._members, Measure.checked(measure), checked)
    if not target.is_var and total._law.tail_index <= 1:
        raise InputError('TVaR is infinite here; cap the heavy risks, or use measure="var"')
    return target


def sensitivities_of(total: Distribution, level: float, measure: object) -> Sensitivities:
    return total._what_ifs.sensitivities(_target(total, level, measure))


def incremental_of(
    total: Distribution, level: float, measure: object, segments: Sequence[IntArray] | None = None
) -> FloatArray:
    return total._what_ifs.incremental(_target(total, level, measure), segments)


def quotes_of(
    total: Distribution, candidates: Candidates, level: float, measure: object
) -> FloatArray:
    return total._what_ifs.quotes(_target(total, level, measure), candidates)
