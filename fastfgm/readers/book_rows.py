"""A book's columns, and the severity that one row names, given as a dict of column -> value."""

import inspect
import math
import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias, TypeVar

from .. import checks
from ..errors import InputError
from ..families.normal import NormalFamily
from ..families.scipy_base import ScipyDistribution
from ..risks.base import Risk, risk_of
from ..risks.convert import as_family
from ..risks.discrete import Discrete, Empirical
from ..risks.parametric import Exponential, Gamma, Lognormal, MixedErlang, ParetoIV, Weibull
from .cells import Cell, is_blank, key

Terms: TypeAlias = dict[str, Cell]
"""A row's cells that are not blank, by the column's standard name."""

T = TypeVar("T")

_SAME_SPREAD = 1e-6  # an exponential's typed standard deviation may differ from its mean by this


class ColumnError(InputError):
    def __init__(self, column: str, cause: object = "") -> None:
        super().__init__(cause)
        self.column = column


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
    return Empirical([checks.number(mean, "mean")])


def _normal(mean: float, sd: float) -> Risk:
    return risk_of(NormalFamily(checks.number(mean, "mean"), checks.positive(sd, "sd")))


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
    "normal": _normal,
}
_BY_MOMENTS: dict[str, Callable[..., Risk]] = {
    "exponential": _exponential_by_mean,
    "gamma": Gamma.from_moments,
    "weibull": Weibull.from_moments,
    "lognormal": Lognormal.from_moments,
    "lomax": _lomax_by_moments,
    "normal": lambda mean, variance: _normal(mean, math.sqrt(variance)),
}
_PARAMETERS = {
    name: {
        own.name: own.default is own.empty for own in inspect.signature(make).parameters.values()
    }
    for name, make in _FAMILIES.items()
}
"""For each family, its parameters and whether each is required."""
SPREADS = ("sd", "variance", "cv")
ON_EACH_CLAIM = ("deductible", "limit", "share")
ON_THE_TOTAL = ("aggregate_deductible", "aggregate_limit")
REINSTATEMENTS = ("reinstatements", "reinstatement_premium")
SCALINGS = ("multiplier", "shift")
LISTS = ("pmf", "weights", "losses")
SWITCHES = {
    "side": ("net retained", "ceded layer"),
    "franchise": ("yes true y 1", "no false n 0"),
}
"""Columns of words: those that switch each on, and those that mean the same as an empty cell."""
_PERCENTILE = re.compile(r"[pq][ _]?(\d{1,2}(?:[.,]\d+)?) ?%?", re.IGNORECASE)
_ALL_PARAMETERS = [name for parameters in _PARAMETERS.values() for name in parameters]
_COUNTS = "frequency", "frequency_variance", "claim_probability", "zero_probability"
LOADING, ASSET_CORRELATION, SECTOR = OF_THE_COPULA = "loading", "asset_correlation", "sector"
"""The columns that are about the copula, and not about their row's risk."""
_TERMS = (
    *_COUNTS,
    *ON_EACH_CLAIM,
    *ON_THE_TOTAL,
    *REINSTATEMENTS,
    *SWITCHES,
    *SCALINGS,
    "count",
    *OF_THE_COPULA,
    "notes",
)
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
    "reinstatements": "numberofreinstatements noofreinstatements",
    "count": "policies policycount numberofpolicies noofpolicies",
    "loading": "factorloading",
    "asset_correlation": "assetcorr",
    "notes": "note comment comments remark remarks description",
}
_KNOWN = {key(column): column for column in COLUMNS}
_KNOWN |= {word: column for column, words in _SYNONYMS.items() for word in words.split()}

AMOUNTS = "sd", "variance", "deductible", "limit", *ON_THE_TOTAL, "reinstatement_premium", "shift"
"""Columns that are in the units of the loss. One in percent is meant as a part of something."""


def column_named(header: Cell) -> str | None:
    """A quantile's column is named by its percentile, as p5 or p99.5."""
    if found := _PERCENTILE.fullmatch(str(header).strip()):
        return f"p{float(found[1].replace(',', '.')):.12g}"
    return _KNOWN.get(key(header))


def level_of(column: str) -> float | None:
    """That of a quantile's column."""
    return float(column[1:]) / 100 if _PERCENTILE.fullmatch(column) else None


def switch(column: str, cell: Cell) -> float:
    """1 if the cell switches the column on, and otherwise NaN, as for an empty cell."""
    on, off = (words.split() for words in SWITCHES[column])
    word = key(int(cell) if isinstance(cell, float) and cell in (0, 1) else cell)
    if word not in on + off and not is_blank(cell):
        raise ColumnError(column, f"it must be {on[0]} or {off[0]}, not {cell!r}")
    return 1.0 if word in on else math.nan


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
    if name == "poissonbinom":
        cause = "its parameter is a list; give each trial a row, with a claim_probability"
        raise ColumnError("distribution", cause)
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


def blamed(make: Callable[..., T], given: Terms, prefix: str = "") -> T:
    """Call `make`, and put any error down to the column that its message starts with."""
    try:
        return make(**given)
    except ColumnError:
        raise
    except InputError as error:
        first = str(error).replace(",", " ").split()[0]
        raise ColumnError(prefix + first if first in given else "distribution", error) from None


def taken(row: Terms, column: str, check: Callable[..., T], *limits: float) -> T:
    """The cell, once it has passed the check. It is taken out of the row."""
    try:
        return check(row.pop(column), column, *limits)
    except InputError as error:
        raise ColumnError(column, error) from None


def _by_moments(name: str, row: Terms) -> Risk:
    spreads = [column for column in SPREADS if column in row]
    if len(spreads) > 1 or not (spreads or name == "exponential"):
        column = spreads[-1] if spreads else "mean"
        raise ColumnError(column, "give mean with exactly one of sd, variance and cv")
    mean = taken(row, "mean", checks.number if name == "normal" else checks.positive)
    variance = None
    for column in spreads:
        value = taken(row, column, checks.positive)
        sd = value * mean if column == "cv" else value
        variance = value if column == "variance" else sd * sd
    return blamed(_BY_MOMENTS[name], {"mean": mean, "variance": variance})


def _by_quantiles(name: str, row: Terms, columns: list[str]) -> Risk:
    if name != "lognormal":
        raise ColumnError(columns[0], f"only a lognormal takes quantiles, and this is {name!r}")
    if len(columns) != 2:
        raise ColumnError(columns[0], f"a lognormal takes two quantiles, not {len(columns)}")
    quantiles = {level_of(own) or 0.0: taken(row, own, checks.positive) for own in columns}
    try:
        return Lognormal.from_quantiles(quantiles)
    except InputError as error:
        raise ColumnError(columns[-1], error) from None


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
    return blamed(make, {column: row.pop(column) for column in parameters if column in row})


def severity_from(row: Terms) -> Risk:
    """The distribution that the row names. The columns that it uses are taken out of the row."""
    if not (name := row.pop("distribution", "")):
        raise ColumnError("distribution", f"it is empty; {checks.suggest('', _FAMILIES)}")
    if quantiles := [column for column in row if level_of(column) is not None]:
        return _by_quantiles(name, row, quantiles)
    if name in _BY_MOMENTS and "mean" not in row and row.keys() & set(SPREADS):
        raise ColumnError("mean", "it is empty, but the row gives a spread to go with it")
    return (_by_moments if name in _BY_MOMENTS and "mean" in row else _by_parameters)(name, row)
