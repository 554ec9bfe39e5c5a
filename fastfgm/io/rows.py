"""One risk from one row of a book, given as a dict of column -> value."""

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any

from .. import checks
from ..errors import InputError
from ..risks.base import Risk
from ..risks.compound import Compound
from ..risks.convert import as_risk
from ..risks.counts import Binomial, Poisson
from ..risks.discrete import Discrete, Empirical
from ..risks.erlang import MixedErlang
from ..risks.exponential import Exponential
from ..risks.gamma import Gamma
from ..risks.layer import Layer
from ..risks.lognormal import Lognormal
from ..risks.pareto import ParetoIV
from ..risks.weibull import Weibull
from .cells import key

Row = dict[str, Any]


class ColumnError(InputError):
    def __init__(self, column: str, cause: object = "") -> None:
        super().__init__(cause)
        self.column = column


def _lomax(alpha: float, sigma: float) -> Risk:
    return ParetoIV(alpha, sigma)


def _lomax_by_moments(mean: float, variance: float) -> Risk:
    if variance <= mean**2:
        raise ColumnError("mean", "a Lomax's standard deviation must be above its mean")
    alpha = 2 * variance / (variance - mean**2)
    return ParetoIV(alpha, mean * (alpha - 1))


def _exponential_by_mean(mean: float, variance: float | None) -> Risk:
    if variance is not None and not math.isclose(variance, mean**2, rel_tol=1e-6):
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
_LAYERS = ("deductible", "limit", "share"), ("aggregate_deductible", "aggregate_limit")
LISTS = ("pmf", "weights", "losses")
COLUMNS = [
    *dict.fromkeys(
        [
            "name",
            "distribution",
            "mean",
            *SPREADS,
            *(p for own in _PARAMETERS.values() for p in own),
        ]
    ),
    *(
        "frequency",
        "frequency_variance",
        "claim_probability",
        *_LAYERS[0],
        *_LAYERS[1],
        "count",
        "notes",
    ),
]
_SYNONYMS = {
    "std": "sd",
    "stdev": "sd",
    "standarddeviation": "sd",
    "note": "notes",
    "comment": "notes",
}
_KNOWN = {**{key(column): column for column in COLUMNS}, **_SYNONYMS}


def column_named(header: Any) -> str | None:
    return _KNOWN.get(key(header))


@cache
def _scipy_families() -> dict[str, Any]:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    return {key(own): family for own, family in vars(stats).items() if isinstance(family, kinds)}


def continuous_scipy_name(distribution: str) -> str | None:
    """SciPy's own spelling, if the distribution is one of its continuous families."""
    family = None if distribution in _FAMILIES else _scipy_families().get(distribution)
    return str(family.name) if family and hasattr(family, "pdf") else None


def _scipy_family(name: str) -> tuple[Callable[..., Risk], dict[str, bool]]:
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
        return as_risk(family(*shapes, **given))

    return make, {**dict.fromkeys(map(str.lower, names), True), **dict.fromkeys(optional, False)}


def parameters_of(distribution: str) -> list[str]:
    return list(_PARAMETERS.get(distribution) or _scipy_family(distribution)[1])


def _blame(make: Callable[..., Any], given: Row, prefix: str = "") -> Any:
    """Call `make`, and put any error down to the column that its message starts with."""
    try:
        return make(**given)
    except ColumnError:
        raise
    except InputError as error:
        first = str(error).replace(",", " ").split()[0]
        raise ColumnError(prefix + first if first in given else "distribution", error) from None


def _checked(row: Row, column: str, check: Callable[..., Any], *limits: float) -> Any:
    try:
        return check(row.pop(column), column, *limits)
    except InputError as error:
        raise ColumnError(column, error) from None


def severity_from(row: Row) -> Risk:
    """The distribution that the row names. The columns that it uses are taken out of the row."""
    name = row.pop("distribution", "")
    if not name:
        raise ColumnError("distribution", f"it is empty; {checks.suggest('', _FAMILIES)}")
    if name in _BY_MOMENTS and "mean" in row:
        spreads = [column for column in SPREADS if column in row]
        if len(spreads) > 1 or not (spreads or name == "exponential"):
            raise ColumnError(
                (spreads or ["mean"])[-1], "give mean with exactly one of sd, variance and cv"
            )
        mean, variance = _checked(row, "mean", checks.positive), None
        for column in spreads:
            value = _checked(row, column, checks.positive)
            sd = value * mean if column == "cv" else value
            variance = value if column == "variance" else sd * sd
        make, given = _BY_MOMENTS[name], {"mean": mean, "variance": variance}
    else:
        make, parameters = (
            (_FAMILIES[name], _PARAMETERS[name]) if name in _FAMILIES else _scipy_family(name)
        )
        for column, required in parameters.items():
            if required and column not in row:
                other = ", or mean with sd, variance or cv" if name in _BY_MOMENTS else ""
                needs = " and ".join(own for own, needed in parameters.items() if needed)
                raise ColumnError(column, f"it is missing; {name} needs {needs}{other}")
        given = {column: row.pop(column) for column in parameters if column in row}
    risk: Risk = _blame(make, given)
    return risk


def _layered(risk: Risk, row: Row, columns: tuple[str, ...], prefix: str = "") -> Risk:
    given = {column.removeprefix(prefix): row.pop(column) for column in columns if column in row}
    layer: Risk = _blame(Layer, {"risk": risk, **given}, prefix) if given else risk
    return layer


def with_terms(risk: Risk, row: Row) -> tuple[Risk, int]:
    """The risk after the row's layers and claim counts, and the row's number of policies."""
    risk = _layered(risk, row, _LAYERS[0])
    if "frequency" in row and "claim_probability" in row:
        raise ColumnError("claim_probability", "give it or frequency, not both")
    if "frequency" in row:
        mean = variance = _checked(row, "frequency", checks.number, 0)
        if "frequency_variance" in row:
            variance = _checked(row, "frequency_variance", checks.number, mean, 1e9 * mean)
        odds = variance / mean - 1 if mean else 0.0
        risk = Compound(Binomial(-mean / odds, -odds) if odds > 1e-12 else Poisson(mean), risk)
    elif "claim_probability" in row:
        chance = _checked(row, "claim_probability", checks.number, 0, 1)
        risk = Compound(Binomial(1.0, chance), risk)
    risk = _layered(risk, row, _LAYERS[1], "aggregate_")
    count = _checked(row, "count", checks.whole) if "count" in row else 1
    for column in row:
        raise ColumnError(column, "this row has no use for it, given its other cells")
    return risk, count
