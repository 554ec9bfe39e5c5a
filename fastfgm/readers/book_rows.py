"""One risk from one row of a book, given as a dict of column -> value."""

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias, TypeVar

from .. import checks
from ..errors import InputError
from ..families.counts import Binomial, Poisson
from ..families.scipy_base import ScipyDistribution
from ..risks.base import Risk, risk_of
from ..risks.compound import Compound
from ..risks.convert import as_family
from ..risks.derived import Layer
from ..risks.discrete import Discrete, Empirical
from ..risks.parametric import Exponential, Gamma, Lognormal, MixedErlang, ParetoIV, Weibull
from .cells import Cell, key

Terms: TypeAlias = dict[str, Cell]
"""A row's cells that are not blank, by the column's standard name."""

T = TypeVar("T")

MOST_DISPERSION = 1e9
"""A count's variance over its mean. Past it, nearly all of the mean is in one year in a billion."""

LEAST_ODDS = 1e-12
"""A count whose variance passes its mean by less, relatively, is a Poisson but for round-off."""

_SAME_SPREAD = 1e-6  # an exponential's typed standard deviation may differ from its mean by this


class ColumnError(InputError):
    def __init__(self, column: str, cause: object = "") -> None:
        super().__init__(cause)
        self.column = column


class Policies(NamedTuple):
    risk: Risk
    number: int


class _Maker(NamedTuple):
    make: Callable[..., Risk]
    parameters: dict[str, bool]
    """Whether each is required."""


def _lomax(alpha: float, sigma: float) -> Risk:
    return ParetoIV(alpha, sigma)


def _lomax_by_moments(mean: float, variance: float) -> Risk:
    if variance <= mean**2:
        raise ColumnError("mean", "a Lomax's standard deviation must be above its mean")
    alpha = 2 * variance / (variance - mean**2)
    return ParetoIV(alpha, mean * (alpha - 1))


def _exponential_by_mean(mean: float, variance: float | None) -> Risk:
    if variance is not None and not math.isclose(variance, mean**2, rel_tol=_SAME_SPREAD):
        raise ColumnError("mean", "an exponential's standard deviation equals its mean; use gamma")
    return Exponential(1 / mean)


def _constant(mean: float) -> Risk:
    return Empirical([checks.number(mean, "mean", 0)])


_FAMILIES: dict[str, Callable[..., Risk]] = {
    "exponential": Exponential,
    "gamma": Gamma,
    "weibull": Weibull,
    "lognormal": Lognormal,
    "paretoiv": ParetoIV,
    "lomax": _lomax,
    "mixederlang": MixedErlang,
    "discrete": Discrete,
    "empirical": Empirical,
    "constant": _constant,
}
_BY_MOMENTS: dict[str, Callable[..., Risk]] = {
    "exponential": _exponential_by_mean,
    "gamma": Gamma.from_moments,
    "weibull": Weibull.from_moments,
    "lognormal": Lognormal.from_moments,
    "lomax": _lomax_by_moments,
}
_PARAMETERS = {
    name: {
        own.name: own.default is own.empty for own in inspect.signature(make).parameters.values()
    }
    for name, make in _FAMILIES.items()
}
"""For each family, its parameters and whether each is required."""
SPREADS = ("sd", "variance", "cv")
_ON_EACH_CLAIM = ("deductible", "limit", "share")
_ON_THE_TOTAL = ("aggregate_deductible", "aggregate_limit")
LISTS = ("pmf", "weights", "losses")
_ALL_PARAMETERS = [name for parameters in _PARAMETERS.values() for name in parameters]
_COUNTS = "frequency", "frequency_variance", "claim_probability"
LOADING = "loading"
"""The one column that is about the copula, and not about its row's risk."""
_TERMS = *_COUNTS, *_ON_EACH_CLAIM, *_ON_THE_TOTAL, "count", LOADING, "notes"
COLUMNS = list(dict.fromkeys(["name", "distribution", "mean", *SPREADS, *_ALL_PARAMETERS, *_TERMS]))
_SYNONYMS = {
    "name": "line lineofbusiness lob risk riskname class segment policy policyid policyno id",
    "distribution": "dist family severity severitydistribution",
    "mean": "average avg meanseverity averageseverity averageclaim meanclaim",
    "sd": "std stdev stddev standarddeviation stddeviation",
    "cv": "coefficientofvariation",
    "frequency": "freq claimfrequency claimcount expectedclaimcount numberofclaims noofclaims",
    "claim_probability": "probability probabilityofclaim",
    "deductible": "excess attachment attachmentpoint",
    "count": "policies policycount numberofpolicies noofpolicies",
    "notes": "note comment comments remark remarks description",
}
_KNOWN = {key(column): column for column in COLUMNS}
_KNOWN |= {word: column for column, words in _SYNONYMS.items() for word in words.split()}

AMOUNTS = "sd", "variance", "deductible", "limit", *_ON_THE_TOTAL
"""Columns that are in the units of the loss. One in percent is meant as a part of something."""


def percent_fault(column: str) -> str:
    if column in SPREADS:
        return "it is in percent, but is read as an amount; for a part of the mean, use a column cv"
    return "it is in percent, but is read as an amount; give the amount itself"


def column_named(header: Cell) -> str | None:
    return _KNOWN.get(key(header))


@cache
def _scipy_families() -> dict[str, ScipyDistribution]:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    return {key(own): family for own, family in vars(stats).items() if isinstance(family, kinds)}


def continuous_scipy_name(distribution: str) -> str | None:
    """SciPy's own spelling, if the distribution is one of its continuous families."""
    family = None if distribution in _FAMILIES else _scipy_families().get(distribution)
    return str(family.name) if family and hasattr(family, "pdf") else None


def _scipy_family(name: str) -> _Maker:
    if name == "pareto":
        raise ColumnError(
            "distribution",
            "'pareto' means different things to different people; write 'lomax' for losses from 0, "
            "or 'paretoiv' with mu = sigma for losses from sigma",
        )
    families = _scipy_families()
    if name not in families:
        close = checks.suggest(name, _FAMILIES)
        raise ColumnError("distribution", f"unknown distribution {name!r}; {close}")
    family = families[name]
    names = (family.shapes or "").replace(",", " ").split()
    optional = ["loc", "scale"][: 1 + hasattr(family, "pdf")]

    def make(**given: float) -> Risk:
        shapes = [given.pop(own.lower()) for own in names]
        return risk_of(as_family(family(*shapes, **given)))

    return _Maker(
        make, {**dict.fromkeys(map(str.lower, names), True), **dict.fromkeys(optional, False)}
    )


def parameters_of(distribution: str) -> list[str]:
    return list(_PARAMETERS.get(distribution) or _scipy_family(distribution).parameters)


def _blame(make: Callable[..., Risk], given: Terms, prefix: str = "") -> Risk:
    """Call `make`, and put any error down to the column that its message starts with."""
    try:
        return make(**given)
    except ColumnError:
        raise
    except InputError as error:
        first = str(error).replace(",", " ").split()[0]
        raise ColumnError(prefix + first if first in given else "distribution", error) from None


def _checked(row: Terms, column: str, check: Callable[..., T], *limits: float) -> T:
    try:
        return check(row.pop(column), column, *limits)
    except InputError as error:
        raise ColumnError(column, error) from None


def _by_moments(name: str, row: Terms) -> Risk:
    spreads = [column for column in SPREADS if column in row]
    if len(spreads) > 1 or not (spreads or name == "exponential"):
        column = spreads[-1] if spreads else "mean"
        raise ColumnError(column, "give mean with exactly one of sd, variance and cv")
    mean, variance = _checked(row, "mean", checks.positive), None
    for column in spreads:
        value = _checked(row, column, checks.positive)
        sd = value * mean if column == "cv" else value
        variance = value if column == "variance" else sd * sd
    return _blame(_BY_MOMENTS[name], {"mean": mean, "variance": variance})


def _by_parameters(name: str, row: Terms) -> Risk:
    is_ours = name in _FAMILIES
    make, parameters = (
        _Maker(_FAMILIES[name], _PARAMETERS[name]) if is_ours else _scipy_family(name)
    )
    required = [column for column, is_required in parameters.items() if is_required]
    for column in required:
        if column not in row:
            other = ", or mean with sd, variance or cv" if name in _BY_MOMENTS else ""
            raise ColumnError(
                column, f"it is missing; {name} needs {' and '.join(required)}{other}"
            )
    return _blame(make, {column: row.pop(column) for column in parameters if column in row})


def severity_from(row: Terms) -> Risk:
    """The distribution that the row names. The columns that it uses are taken out of the row."""
    if not (name := row.pop("distribution", "")):
        raise ColumnError("distribution", f"it is empty; {checks.suggest('', _FAMILIES)}")
    if name in _BY_MOMENTS and "mean" not in row and row.keys() & set(SPREADS):
        raise ColumnError("mean", "it is empty, but the row gives a spread to go with it")
    return (_by_moments if name in _BY_MOMENTS and "mean" in row else _by_parameters)(name, row)


def _layered(risk: Risk, row: Terms, columns: tuple[str, ...], prefix: str = "") -> Risk:
    given = {column.removeprefix(prefix): row.pop(column) for column in columns if column in row}
    return _blame(Layer, {"risk": risk, **given}, prefix) if given else risk


def with_terms(risk: Risk, row: Terms) -> Policies:
    """The risk after the row's layers and claim counts, and the row's number of policies."""
    risk = _layered(risk, row, _ON_EACH_CLAIM)
    if "frequency" in row and "claim_probability" in row:
        raise ColumnError("claim_probability", "give it or frequency, not both")
    if "frequency" in row:
        mean = variance = _checked(row, "frequency", checks.number, 0)
        if "frequency_variance" in row:
            variance = _checked(
                row, "frequency_variance", checks.number, mean, MOST_DISPERSION * mean
            )
        odds = variance / mean - 1 if mean else 0.0
        risk = Compound(Binomial.negative(mean, odds) if odds > LEAST_ODDS else Poisson(mean), risk)
    elif "claim_probability" in row:
        chance = _checked(row, "claim_probability", checks.number, 0, 1)
        risk = Compound(Binomial(1.0, chance), risk)
    risk = _layered(risk, row, _ON_THE_TOTAL, "aggregate_")
    count = _checked(row, "count", checks.whole) if "count" in row else 1
    for column in row:
        raise ColumnError(column, "this row has no use for it, given its other cells")
    return Policies(risk, count)
