"""The rows of a book as stacks of risks, made a column at a time.

This is the fast twin of `rows`, which defines what a row means. It takes the rows that are plainly
valid and ordinary. All others are left to `rows`, which builds them or says what is wrong.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.protocol import FloatArray, IntArray

from ..risks import columns
from ..risks.base import Risk
from ..risks.columns import Stacked
from . import rows

Columns: TypeAlias = dict[str, FloatArray]
"""Numbers by column name, with NaN for an empty cell."""

_FEWEST_ROWS = 8  # of one form, for a stack to be quicker than its rows one by one

_FAMILIES: dict[str, Callable[..., Stacked]] = {
    "exponential": columns.exponentials,
    "gamma": columns.gammas,
    "weibull": columns.weibulls,
    "lognormal": columns.lognormals,
    "paretoiv": columns.paretos,
    "lomax": columns.paretos,
    "constant": columns.constants,
}
_BY_MOMENTS: dict[str, Callable[[FloatArray, FloatArray], Stacked]] = {
    "exponential": columns.exponentials_by_moments,
    "gamma": columns.gammas_by_moments,
    "weibull": columns.weibulls_by_moments,
    "lognormal": columns.lognormals_by_moments,
    "lomax": columns.lomaxes_by_moments,
}
_NO_EFFECT = {
    "deductible": 0.0,
    "limit": math.inf,
    "share": 1.0,
    "aggregate_deductible": 0.0,
    "aggregate_limit": math.inf,
    "claim_probability": 1.0,
}


def _without_idle_cells(given: Mapping[str, FloatArray]) -> Columns:
    """Terms that change nothing are made empty, so that rows of one form make risks of one kind."""
    found = dict(given)
    for name in _NO_EFFECT.keys() & given.keys():
        idle = given[name] == _NO_EFFECT[name]
        if name == "claim_probability" and "frequency" in given:
            idle &= np.isnan(given["frequency"])  # the two together are an error
        found[name] = np.where(idle, np.nan, given[name])
    if {"frequency", "frequency_variance"} <= given.keys():
        poisson = given["frequency_variance"] == given["frequency"]
        found["frequency_variance"] = np.where(poisson, np.nan, given["frequency_variance"])
    return found


def _severities(name: str, given: Columns) -> Stacked | None:
    """The columns that are used are taken out of `given`."""
    if name in _BY_MOMENTS and "mean" in given:
        mean = given.pop("mean")
        spreads = [(own, given.pop(own)) for own in rows.SPREADS if own in given]
        column, spread = spreads[0] if spreads else ("cv", np.ones(len(mean)))
        variance = spread if column == "variance" else (spread * mean ** (column == "cv")) ** 2
        stacked = _BY_MOMENTS[name](mean, variance)
        return Stacked(stacked.risks, stacked.valid & (mean > 0) & (spread > 0))
    own = {key: given.pop(key) for key in rows.parameters_of(name) if key in given}
    if name in _FAMILIES:
        return _FAMILIES[name](**own)
    if (family := rows.continuous_scipy_name(name)) is None or not own:
        return None
    zeros = np.zeros(len(next(iter(own.values()))))
    loc, scale = own.pop("loc", zeros), own.pop("scale", zeros + 1)
    return columns.from_scipy(family, list(own.values()), loc, scale)


def _layered(stacked: Stacked, given: Columns, prefix: str = "") -> Stacked:
    terms = [(prefix + own, _NO_EFFECT[own]) for own in ("deductible", "limit", "share")]
    if not any(name in given for name, _ in terms):
        return stacked
    size = len(stacked.valid)
    return columns.layers(stacked, *(given.get(name, np.full(size, idle)) for name, idle in terms))


def _with_terms(stacked: Stacked, given: Columns) -> Stacked:
    stacked = _layered(stacked, given)
    if "frequency_variance" in given:
        odds = given["frequency_variance"] / given["frequency"] - 1
        odds[(odds <= 1e-9) | (odds > 1e8)] = np.nan  # so near the limits that `rows` decides
        stacked = columns.negative_binomial_sums(stacked, given["frequency"], odds)
    elif "frequency" in given:
        stacked = columns.poisson_sums(stacked, given["frequency"])
    elif "claim_probability" in given:
        stacked = columns.single_claims(stacked, given["claim_probability"])
    return _layered(stacked, given, "aggregate_")


def _is_well_formed(name: str, given: Columns) -> bool:
    """Whether these columns make a risk. That is the same for all rows, so a few are tried."""
    for row in range(_FEWEST_ROWS):
        cells = {"distribution": name, **{key: float(own[row]) for key, own in given.items()}}
        try:
            rows.with_terms(rows.severity_from(cells), cells)
        except rows.ColumnError:
            continue
        return True
    return False


def stacks(
    names: list[str], kinds: IntArray, given: Mapping[str, FloatArray]
) -> Iterator[tuple[IntArray, Risk]]:
    """Row numbers, each lot with its stack. Row i has the distribution names[kinds[i]].

    A row whose kind is negative is passed over.
    """
    numbers, forms = _without_idle_cells(given), kinds.astype(np.int64)
    for column in numbers.values():
        empty = np.isnan(column)
        if empty.any() and not empty.all():
            forms = 2 * forms + empty
            forms = np.unique(forms, return_inverse=True)[1] if forms.max() > 2**60 else forms
    order = np.argsort(forms, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(forms[order])) + 1):
        if len(own) < _FEWEST_ROWS or kinds[own[0]] < 0:
            continue
        name, whole = names[kinds[own[0]]], len(own) == len(kinds)
        used = {key: column for key, column in numbers.items() if not np.isnan(column[own[0]])}
        used = used if whole else {key: column[own] for key, column in used.items()}
        if not _is_well_formed(name, used):
            continue
        with np.errstate(all="ignore"):  # values out of range give NaN, and are not valid
            stacked = _severities(name, used)
            stacked = stacked and _with_terms(stacked, used)
        if stacked and len(valid := np.flatnonzero(stacked.valid)) > 1:
            yield own[valid], stacked.risks if len(valid) == len(own) else stacked.take(valid)
