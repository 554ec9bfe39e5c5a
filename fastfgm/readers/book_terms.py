"""What one row's layers, claim counts and scaling make of its severity."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple, TypeVar, cast

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from .. import checks
from ..families.counts import Binomial, Poisson
from ..results.display import layer_text
from ..risks.base import Risk, family_of, risk_of
from ..risks.compound import Compound, compound_of
from ..risks.convert import RiskLike
from ..risks.counts import ZeroModified
from ..risks.derived import Layer, Net, RiskMixture, Scaled
from ..risks.discrete import Empirical
from ..risks.excess_of_loss import ExcessOfLoss, Tower
from ..risks.reinsured import side_of
from .book_rows import (
    ON_EACH_CLAIM,
    ON_THE_TOTAL,
    REINSTATEMENTS,
    SCALINGS,
    ColumnError,
    Terms,
    blamed,
    taken,
)

Flags = TypeVar("Flags", bool, BoolArray)

MOST_DISPERSION = 1e9
"""A count's variance over its mean. Past it, nearly all of the mean is in one year in a billion."""

LEAST_ODDS = 1e-12
"""A count whose variance passes its mean by less, relatively, is a Poisson but for round-off."""


class Policies(NamedTuple):
    risk: Risk
    number: int
    treaty: tuple[Compound, Tower] | None = None
    """The gross claims and the treaty, if the risk is a side of one with aggregate terms."""


def _layered(
    risk: Risk, row: Terms, columns: tuple[str, ...], make: Callable[..., Risk], prefix: str = ""
) -> Risk:
    given = {column.removeprefix(prefix): row.pop(column) for column in columns if column in row}
    return blamed(make, {"risk": risk, **given}, prefix) if given else risk


def _treaties(row: Terms) -> tuple[Callable[..., Risk], Callable[..., Risk]]:
    """What makes a risk of the terms on each claim, and of those on the total."""
    layers = [bool(row.keys() & own) for own in (ON_EACH_CLAIM, ON_THE_TOTAL)]
    if row.pop("side", None):
        if not any(layers) or "franchise" in row:
            cause = "a net side needs a layer, on each claim or on the total, with no franchise"
            raise ColumnError("side", cause)
        return Net, Net
    if row.pop("franchise", None):
        if "deductible" not in row:
            raise ColumnError("franchise", "it needs a deductible")
        return partial(Layer, franchise=True), Layer
    return Layer, Layer


def _count_from(row: Terms) -> RiskLike:
    """A model file may give a whole risk as the frequency."""
    if isinstance(row["frequency"], Risk):
        count = row.pop("frequency")
    else:
        mean = variance = taken(row, "frequency", checks.number, 0)
        if "frequency_variance" in row:
            variance = taken(row, "frequency_variance", checks.number, mean, MOST_DISPERSION * mean)
        odds = variance / mean - 1 if mean else 0.0
        count = Binomial.negative(mean, odds) if odds > LEAST_ODDS else Poisson(mean)
    if "zero_probability" not in row:
        return count
    if not isinstance(count, Risk):  # that many claims of 1
        count = Compound(count, Empirical([1.0]))
    return blamed(ZeroModified, {"count": count, "zero_probability": row.pop("zero_probability")})


def _with_claims(severity: Risk, row: Terms) -> Risk:
    if "frequency" in row and "claim_probability" in row:
        raise ColumnError("claim_probability", "give it or frequency, not both")
    if "frequency" in row:
        return blamed(Compound, {"frequency": _count_from(row), "severity": severity})
    if "claim_probability" not in row:
        return severity
    chance = taken(row, "claim_probability", checks.number, 0, 1)
    if family_of(severity).is_signed:
        return RiskMixture([severity, Empirical([0.0])], [chance, 1 - chance])
    return Compound(Binomial(1.0, chance), severity)


def _states_treaty(has: Callable[..., Flags]) -> Flags:
    """Whether a row has reinstatements, or is net of a layer that has aggregate terms too."""
    return has(*REINSTATEMENTS) | (has("side") & has(*ON_EACH_CLAIM) & has(*ON_THE_TOTAL))


def treaty_rows(numbers: Mapping[str, FloatArray], rows: int) -> BoolArray:
    """Which state an excess-of-loss treaty, given columns with NaN for an empty cell."""

    def has(*columns: str) -> BoolArray:
        filled = (~np.isnan(numbers[column]) for column in columns if column in numbers)
        return reduce(np.logical_or, filled, np.zeros(rows, bool))

    return _states_treaty(has)


def _tower(row: Terms) -> Tower:
    """Without reinstatements, the aggregate terms apply after the share, as in any other row."""
    if "franchise" in row:
        raise ColumnError("franchise", "a layer with reinstatements or a net side cannot have one")
    terms = {"deductible": 0.0, "limit": math.inf}
    terms |= {column: row.pop(column) for column in ON_EACH_CLAIM if column in row}
    if row.keys() & REINSTATEMENTS:
        if "aggregate_limit" in row:
            cause = "the reinstatements set it, at the limit times 1 more than their number"
            raise ColumnError("aggregate_limit", f"{cause}; leave it empty")
        others = (*REINSTATEMENTS, "aggregate_deductible")
        terms |= {column: row.pop(column) for column in others if column in row}
        return Tower.of(blamed(ExcessOfLoss, terms))
    (cover,) = Tower.of(blamed(ExcessOfLoss, terms)).covers
    on_total = cast(Layer, _layered(Empirical([0.0]), row, ON_THE_TOTAL, Layer, "aggregate_"))
    start, width, share = on_total.deductible, on_total.limit, cover.recovery[2]
    title = f"{cover.title}, in the aggregate {layer_text(start, width, 1)}"
    return Tower((cover._replace(recovery=(start / share, width / share, share), title=title),))


def _under_treaty(severity: Risk, row: Terms) -> Policies:
    blamed_column = next(column for column in (*REINSTATEMENTS, "side") if column in row)
    is_net, tower, gross = bool(row.pop("side", None)), _tower(row), _with_claims(severity, row)
    if not isinstance(gross, Compound) or gross is severity:
        cause = (
            "a treaty on each claim with aggregate terms needs a frequency, and claims of 0 or more"
        )
        raise ColumnError(blamed_column, cause)
    return Policies(risk_of(side_of(compound_of(gross), tower, is_net)), 1, (gross, tower))


def with_terms(risk: Risk, row: Terms) -> Policies:
    """The risk after the row's layers and claim counts, and the row's number of policies."""
    treaty = None
    if _states_treaty(lambda *columns: not row.keys().isdisjoint(columns)):
        risk, _, treaty = _under_treaty(risk, row)
    else:
        on_each, on_total = _treaties(row)
        risk = _with_claims(_layered(risk, row, ON_EACH_CLAIM, on_each), row)
        risk = _layered(risk, row, ON_THE_TOTAL, on_total, "aggregate_")
    if scalings := {own: taken(row, own, checks.number) for own in SCALINGS if own in row}:
        risk = Scaled(risk, scalings.get("multiplier", 1.0), scalings.get("shift", 0.0))
    count = taken(row, "count", checks.whole) if "count" in row else 1
    for column in row:
        raise ColumnError(column, "this row has no use for it, given its other cells")
    return Policies(risk, count, treaty)
