"""The figures that a command or a batch gives for one aggregation."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..dispatch import Dispatcher
from ..numerics.tolerances import SAME_AMOUNT
from ..options import Options, asked_rtol
from ..portfolio import Portfolio, book_of
from ..readers.outcomes import History
from ..readers.stop_loss import StopLoss
from ..readers.usage import Usage
from ..results.distribution import Diagnostics, Distribution, law_of
from ..results.standalone import standalone
from ..results.summary import by_name
from ..risks.compound import Compound
from ..settings import Settings


class Shares(NamedTuple):
    names: list[Hashable]
    values: FloatArray
    """(levels, names)"""

    def as_dicts(self) -> list[dict[Hashable, float]]:
        return [dict(zip(self.names, row, strict=True)) for row in self.values.tolist()]


class Level(NamedTuple):
    level: float
    value_at_risk: float
    tvar: float


class Measures(NamedTuple):
    mean: float
    std: float
    diagnostics: Diagnostics
    levels: list[Level]


class Side(NamedTuple):
    mean: float
    levels: list[Level]


class Sides(NamedTuple):
    """Of a stop loss."""

    terms: StopLoss
    ceded: Side
    net: Side


class Run(NamedTuple):
    """One file under one copula."""

    source: str
    usage: Usage | None
    portfolio: Portfolio
    measures: Measures
    shares: Shares
    observed: list[Level] | None
    sides: Sides | None = None
    occurrence: Shares | None = None
    """For an event loss table: the quantiles of each risk's largest event in a year."""


def observed_of(history: History, levels: Sequence[float]) -> list[Level]:
    """The VaR and TVaR of a history's own row totals, by the same definitions as a model's."""
    totals, found = history.losses.sum(axis=1), []
    weights = np.ones(len(totals)) if history.weights is None else history.weights
    order = np.argsort(totals[weights > 0])
    totals, weights = totals[weights > 0][order], weights[weights > 0][order]
    reached = np.cumsum(weights)
    for level in levels:
        var = totals[np.searchsorted(reached, level * reached[-1] * (1 - SAME_AMOUNT))]
        excess = np.maximum(totals - var, 0) @ weights / reached[-1]
        found.append(Level(level, float(var), float(var + excess / (1 - level) if excess else var)))
    return found


def occurrence_of(risks: Mapping[str, Compound], levels: Sequence[float]) -> Shares:
    quantiles = [risk.largest_claim().ppf(levels) for risk in risks.values()]
    return Shares(list(risks), np.transpose(quantiles))


def shares_of(total: Distribution, levels: Sequence[float]) -> Shares:
    return Shares(*by_name(total.names, total.tvar_allocation(levels)))


def measures_of(total: Distribution, levels: Sequence[float]) -> Measures:
    """The diagnostics are read last, so that they cover these queries."""
    rows = map(Level, levels, total.value_at_risk(levels).tolist(), total.tvar(levels).tolist())
    return Measures(total.mean(), total.std(), total.diagnostics, list(rows))


def comonotonic_measures(
    portfolio: Portfolio, independent: Measures, levels: Sequence[float], options: Options
) -> Measures:
    """Those of risks that all take the same level, which are the sums of the risks' own.

    The standard deviation is no such sum, and is left undefined.
    """
    settings = Settings.resolve(options["backend"], options["threads"], options["memory_limit"])
    book, dispatcher, rtol = book_of(portfolio), Dispatcher(settings), asked_rtol(options["rtol"])
    means = (
        law_of(portfolio.aggregate(backend="cpu")).means() if book.holds_compounds else book.means
    )
    each = (standalone(book, means, level, dispatcher, rtol) for level in levels)
    rows = [Level(level, *map(book.total, own)) for level, own in zip(levels, each, strict=True)]
    diagnostics = independent.diagnostics.copy()
    diagnostics.update({"note": "each risk is taken alone", "span": None, "discretization": None})
    return Measures(book.total(means), math.nan, diagnostics, rows)


def largest(shares: FloatArray, count: int) -> IntArray:
    """The places of that many, the largest first."""
    return np.argsort(-shares, kind="stable")[:count]
