"""What one row's layers, claim counts and scaling make of its severity."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .. import checks
from ..families.counts import Binomial, Poisson
from ..risks.base import Risk, family_of
from ..risks.compound import Compound
from ..risks.convert import RiskLike
from ..risks.counts import ZeroModified
from ..risks.derived import Layer, Net, RiskMixture, Scaled
from ..risks.discrete import Empirical
from .book_rows import ON_EACH_CLAIM, ON_THE_TOTAL, SCALINGS, ColumnError, Terms, blamed, taken

MOST_DISPERSION = 1e9
"""A count's variance over its mean. Past it, nearly all of the mean is in one year in a billion."""

LEAST_ODDS = 1e-12
"""A count whose variance passes its mean by less, relatively, is a Poisson but for round-off."""


class Policies(NamedTuple):
    risk: Risk
    number: int


def _layered(
    risk: Risk, row: Terms, columns: tuple[str, ...], make: Callable[..., Risk], prefix: str = ""
) -> Risk:
    given = {column.removeprefix(prefix): row.pop(column) for column in columns if column in row}
    return blamed(make, {"risk": risk, **given}, prefix) if given else risk


def _treaties(row: Terms) -> tuple[Callable[..., Risk], Callable[..., Risk]]:
    """What makes a risk of the terms on each claim, and of those on the total."""
    layers = [bool(row.keys() & own) for own in (ON_EACH_CLAIM, ON_THE_TOTAL)]
    if row.pop("side", None):
        if sum(layers) != 1 or "franchise" in row:
            cause = "a net side needs one layer, on each claim or on the total, with no franchise"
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


def with_terms(risk: Risk, row: Terms) -> Policies:
    """The risk after the row's layers and claim counts, and the row's number of policies."""
    on_each, on_total = _treaties(row)
    risk = _with_claims(_layered(risk, row, ON_EACH_CLAIM, on_each), row)
    risk = _layered(risk, row, ON_THE_TOTAL, on_total, "aggregate_")
    if scalings := {own: taken(row, own, checks.number) for own in SCALINGS if own in row}:
        risk = Scaled(risk, scalings.get("multiplier", 1.0), scalings.get("shift", 0.0))
    count = taken(row, "count", checks.whole) if "count" in row else 1
    for column in row:
        raise ColumnError(column, "this row has no use for it, given its other cells")
    return Policies(risk, count)
