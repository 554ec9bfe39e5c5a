"""How far each of a risk's inputs is moved to find its derivative, and which way."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from ..methods.book import Book
from ..methods.responses import Stencil
from ..risks.inputs import Entries

RELATIVE_STEP = 5e-4
"""A central difference then errs by 1e-7, and by 2e-7 for rules that are right to 1e-10."""

BOTH_WAYS, UPWARD, DOWNWARD = (-1, 1), (1, 2), (-1, -2)
"""The stencils, in steps, in the order in which they are tried."""

_CHANCES = "claim_probability", "zero_probability", "pd", "p", "weights"
_AT_MOST_ONE = *_CHANCES, "share", "lgd"
_OF_COUNTS = *_CHANCES, "frequency", "frequency_variance"
_OF_ANY_SIGN = "shift", "loc", "amount"
_AMOUNTS = (
    *_OF_ANY_SIGN,
    "mean",
    "deductible",
    "aggregate_deductible",
    "reinstatement_premium",
    "ead",
)


def _last(name: str) -> str:
    """That of "severity.risks[0].mu" is "mu"."""
    return name.rpartition(".")[2].partition("[")[0]


def moves_amounts(name: str) -> bool:
    """Whether an input of that name may change the losses, and not only their chances."""
    return _last(name) not in _OF_COUNTS and "frequency." not in name


def units_of(
    name: str, numbers: Mapping[str, FloatArray], entries: IntArray, sizes: FloatArray
) -> FloatArray:
    """For each entry, a change in that input that would alter its risk a good deal.

    That is the value itself, unless it is 0 or a logarithm. `sizes` are those of single losses.
    """
    values, last = np.abs(numbers[name][entries]), _last(name)
    at_zero = sizes if last in _AMOUNTS else np.ones(len(entries))
    if last != "mu":
        return np.where(values > 0, values, at_zero)

    def has(other: str) -> BoolArray:
        column = numbers.get(name.removesuffix(last) + other)
        return np.zeros(len(entries), bool) if column is None else ~np.isnan(column[entries])

    # A Pareto's mu is an amount, a lognormal's is a logarithm, and a Poisson count's is its mean.
    is_logarithm = has("sigma") & ~has("alpha")
    of_others = np.where(has("alpha"), np.maximum(values, sizes), np.where(values > 0, values, 1.0))
    return np.where(is_logarithm, 1.0, of_others)


class Moved(NamedTuple):
    """Some entries, with one input moved by each step of a stencil."""

    places: IntArray
    """Among the entries that were asked for."""
    books: tuple[Book, Book]
    stencil: Stencil


def moved(source: Entries, name: str, entries: IntArray, steps: FloatArray) -> Iterator[Moved]:
    """An entry whose input cannot be moved either way is in none of them."""
    values, is_left = source.numbers[name][entries], np.ones(len(entries), bool)
    highest = 1.0 if _last(name) in _AT_MOST_ONE else np.inf
    # A value that keeps its sign is all but sure to be valid, which spares trying each row alone.
    lowest = np.where((values < 0) | (_last(name) in _OF_ANY_SIGN), -np.inf, 0.0)
    for ways in BOTH_WAYS, UPWARD, DOWNWARD:
        is_within = (values + min(ways) * steps >= lowest) & (values + max(ways) * steps <= highest)
        if not len(places := np.flatnonzero(is_left & is_within)):
            continue
        ends = [values[places] + way * steps[places] for way in ways]
        first, second = (source.built(entries[places], {name: end}) for end in ends)
        if not (is_valid := first.is_valid & second.is_valid).any():
            continue
        is_left[places[is_valid]] = False
        books = [
            book if is_valid.all() else book.subset(np.flatnonzero(is_valid[own]))
            for book, own in (first, second)
            if book is not None
        ]
        stencil = Stencil(*((end - values[places])[is_valid] for end in ends))
        yield Moved(places[is_valid], (books[0], books[1]), stencil)
