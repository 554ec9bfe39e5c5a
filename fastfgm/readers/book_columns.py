"""The rows of a book as families, made a column at a time.

This is the fast twin of `book_rows` and `book_terms`, which define what a row means. It takes the
rows that are plainly valid and ordinary. All others are left to those, to build or refuse.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..methods.book import Group
from ..risks import from_columns
from ..risks.from_columns import Rows
from . import book_rows
from .book_terms import with_terms

Columns: TypeAlias = dict[str, FloatArray]
"""Numbers by column name, with NaN for an empty cell."""

_LEAST_ODDS, _MOST_ODDS = 1e-9, 1e8  # any nearer to its own limits, and `book_terms` decides
_LARGEST_FORM = 2**59  # of the number that codes which cells are empty, before it is renumbered
_FEWEST_ROWS = 8  # of one form, for a family to be quicker than its rows one by one

_FAMILIES: dict[str, Callable[..., Rows]] = {
    "exponential": from_columns.exponentials,
    "gamma": from_columns.gammas,
    "weibull": from_columns.weibulls,
    "lognormal": from_columns.lognormals,
    "paretoiv": from_columns.paretos,
    "lomax": from_columns.paretos,
    "normal": from_columns.normals,
    "constant": from_columns.constants,
}
_BY_MOMENTS: dict[str, Callable[[FloatArray, FloatArray], Rows]] = {
    "exponential": from_columns.exponentials_by_moments,
    "gamma": from_columns.gammas_by_moments,
    "weibull": from_columns.weibulls_by_moments,
    "lognormal": from_columns.lognormals_by_moments,
    "lomax": from_columns.lomaxes_by_moments,
    "normal": from_columns.normals_by_moments,
}
_NO_EFFECT = {
    "deductible": 0.0,
    "limit": math.inf,
    "share": 1.0,
    "aggregate_deductible": 0.0,
    "aggregate_limit": math.inf,
    "claim_probability": 1.0,
    "multiplier": 1.0,
    "shift": 0.0,
}


def _without_idle_cells(given: Mapping[str, FloatArray], keeps_layers: bool) -> Columns:
    """Terms that change nothing are made empty, so that rows of one form make risks of one kind."""
    found = dict(given)
    for name in _NO_EFFECT.keys() & given.keys():
        idle = given[name] == _NO_EFFECT[name]
        if name == "claim_probability" and "frequency" in given:
            idle &= np.isnan(given["frequency"])  # the two together are an error
        if name in (*book_rows.ON_EACH_CLAIM, *book_rows.ON_THE_TOTAL) and keeps_layers:
            continue
        found[name] = np.where(idle, np.nan, given[name])
    if {"frequency", "frequency_variance"} <= given.keys():
        poisson = given["frequency_variance"] == given["frequency"]
        found["frequency_variance"] = np.where(poisson, np.nan, given["frequency_variance"])
    return found


def _severities(name: str, given: Columns) -> Rows | None:
    """The columns that are used are taken out of `given`."""
    levels = {own: level for own in given if (level := book_rows.level_of(own))}
    if levels:
        return from_columns.lognormals_by_quantiles(
            {at: given.pop(own) for own, at in levels.items()}
        )
    if name in _BY_MOMENTS and "mean" in given:
        mean = given.pop("mean")
        spreads = [(own, given.pop(own)) for own in book_rows.SPREADS if own in given]
        column, spread = spreads[0] if spreads else ("cv", np.ones(len(mean)))
        variance = spread if column == "variance" else (spread * mean ** (column == "cv")) ** 2
        stacked = _BY_MOMENTS[name](mean, variance)
        return stacked.where(((mean > 0) | (name == "normal")) & (spread > 0))
    own = {key: given.pop(key) for key in book_rows.parameters_of(name) if key in given}
    if name in _FAMILIES:
        return _FAMILIES[name](**own)
    if (family := book_rows.continuous_scipy_name(name)) is None or not own:
        return None
    zeros = np.zeros(len(next(iter(own.values()))))
    loc, scale = own.pop("loc", zeros), own.pop("scale", zeros + 1)
    return from_columns.from_scipy(family, list(own.values()), loc, scale)


def _layered(stacked: Rows, given: Columns, prefix: str = "") -> Rows:
    terms = [(prefix + own, _NO_EFFECT[own]) for own in book_rows.ON_EACH_CLAIM]
    if not any(name in given for name, _ in terms):
        return stacked
    make = from_columns.nets if "side" in given else from_columns.layers
    make = from_columns.franchises if "franchise" in given and not prefix else make
    size = len(stacked.valid)
    return make(stacked, *(given.get(name, np.full(size, idle)) for name, idle in terms))


def _with_terms(stacked: Rows, given: Columns) -> Rows | None:
    if "zero_probability" in given:  # each such count is a table of its own
        return None
    stacked = _layered(stacked, given)
    if "frequency_variance" in given:
        odds = given["frequency_variance"] / given["frequency"] - 1
        odds[(odds <= _LEAST_ODDS) | (odds > _MOST_ODDS)] = np.nan
        stacked = from_columns.negative_binomial_sums(stacked, given["frequency"], odds)
    elif "frequency" in given:
        stacked = from_columns.poisson_sums(stacked, given["frequency"])
    elif "claim_probability" in given:
        stacked = from_columns.single_claims(stacked, given["claim_probability"])
    stacked, ones = _layered(stacked, given, "aggregate_"), np.ones(len(stacked.valid))
    if given.keys() & book_rows.SCALINGS:
        return from_columns.scaled(
            stacked, given.get("multiplier", ones), given.get("shift", 0 * ones)
        )
    return stacked


def _is_well_formed(name: str, given: Columns) -> bool:
    """Whether these columns make a risk. That is the same for all rows, so a few are tried."""
    for row in range(_FEWEST_ROWS):
        cells = {"distribution": name, **{key: float(own[row]) for key, own in given.items()}}
        try:
            with_terms(book_rows.severity_from(cells), cells)
        except book_rows.ColumnError:
            continue
        return True
    return False


def _idle_layers_matter(names: list[str], given: Mapping[str, FloatArray]) -> bool:
    """A layer from 0 with no limit still takes gains off, and leaves nothing on its net side."""
    has_gains = "normal" in names or ("mean" in given and (given["mean"] < 0).any())
    is_scipys = any(name and book_rows.continuous_scipy_name(name) for name in names)
    return bool(has_gains or is_scipys or given.keys() & book_rows.SWITCHES)


def families_of(
    names: list[str], kinds: IntArray, given: Mapping[str, FloatArray]
) -> Iterator[Group]:
    """Row numbers, each lot with its family. Row i has the distribution names[kinds[i]].

    A row whose kind is negative is passed over.
    """
    numbers, forms = (
        _without_idle_cells(given, _idle_layers_matter(names, given)),
        kinds.astype(np.int64),
    )
    for column in numbers.values():
        empty = np.isnan(column)
        codes = empty + 2 * np.isinf(column)  # a limit may be written as inf
        if codes.any() and codes.min() < codes.max():
            forms = 3 * forms + codes
            forms = (
                np.unique(forms, return_inverse=True)[1] if forms.max() > _LARGEST_FORM else forms
            )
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
            yield Group(
                own[valid], stacked.family if len(valid) == len(own) else stacked.family.take(valid)
            )
