"""The figures that a command or a batch gives for one aggregation."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..dispatch import Dispatcher
from ..families.largest import LargestClaimFamily
from ..numerics.tolerances import SAME_AMOUNT
from ..options import Options, asked_rtol
from ..portfolio import Portfolio, book_of
from ..readers.model import Model
from ..readers.outcomes import History
from ..results.distribution import Diagnostics, Distribution
from ..results.standalone import row_means, standalone
from ..results.summary import by_name
from ..risks.base import risk_of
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


def _of_outcomes(totals: FloatArray, history: History, levels: Sequence[float]) -> list[Level]:
    """The VaR and TVaR of one amount for each outcome, by the same definitions as a model's."""
    weights = np.ones(len(totals)) if history.weights is None else history.weights
    order, found = np.argsort(totals[weights > 0]), []
    totals, weights = totals[weights > 0][order], weights[weights > 0][order]
    reached = np.cumsum(weights)
    for level in levels:
        var = totals[np.searchsorted(reached, level * reached[-1] * (1 - SAME_AMOUNT))]
        excess = np.maximum(totals - var, 0) @ weights / reached[-1]
        found.append(Level(level, float(var), float(var + excess / (1 - level) if excess else var)))
    return found


def observed_of(history: History, levels: Sequence[float]) -> list[Level]:
    """Those of a history's own row totals."""
    return _of_outcomes(history.losses.sum(axis=1), history, levels)


class Occurrence(NamedTuple):
    """The quantiles of the largest event in a period."""

    parts: Shares
    whole: list[float]


def occurrence_of(model: Model, levels: Sequence[float]) -> Occurrence | None:
    """For a table that has events. An event loss table's come independently, under any copula."""
    if events := model.events:
        names = events.parts.labels
        each = [*events.each_part, events.whole()] if len(names) > 1 else events.each_part
        quantiles = [risk_of(LargestClaimFamily(x.severity, x.count)).ppf(levels) for x in each]
    elif (history := model.history) and history.largest is not None:
        names, each_level = (
            history.columns,
            (_of_outcomes(x, history, levels) for x in history.largest.T),
        )
        quantiles = [[level.value_at_risk for level in found] for found in each_level]
    else:
        return None
    by_level = np.transpose(quantiles)
    return Occurrence(Shares(list(names), by_level[:, : len(names)]), by_level[:, -1].tolist())


def shares_of(total: Distribution, levels: Sequence[float]) -> Shares:
    return Shares(*by_name(total.names, total.tvar_allocation(levels)))


def levels_of(total: Distribution, levels: Sequence[float]) -> list[Level]:
    return list(
        map(Level, levels, total.value_at_risk(levels).tolist(), total.tvar(levels).tolist())
    )


def measures_of(total: Distribution, levels: Sequence[float]) -> Measures:
    """The diagnostics are read last, so that they cover these queries."""
    rows = levels_of(total, levels)
    return Measures(total.mean(), total.std(), total.diagnostics, rows)


def comonotonic_measures(
    portfolio: Portfolio, independent: Measures, levels: Sequence[float], options: Options
) -> Measures:
    """Those of risks that all take the same level, which are the sums of the risks' own.

    The standard deviation is no such sum, and is left undefined.
    """
    settings = Settings.resolve(options["backend"], options["threads"], options["memory_limit"])
    book, dispatcher, rtol = book_of(portfolio), Dispatcher(settings), asked_rtol(options["rtol"])
    means = row_means(book, dispatcher)
    each = (standalone(book, means, level, dispatcher, rtol) for level in levels)
    rows = [
        Level(level, *map(book.total, own[1:])) for level, own in zip(levels, each, strict=True)
    ]
    diagnostics = independent.diagnostics.copy()
    diagnostics.update({"note": "each risk is taken alone", "span": None, "discretization": None})
    return Measures(book.total(means), math.nan, diagnostics, rows)


def largest(shares: FloatArray, count: int) -> IntArray:
    """The places of that many, the largest first."""
    return np.argsort(-shares, kind="stable")[:count]
