"""Whether a row's numbers sum up those of other rows, and how far chance would explain that."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray

from ..numerics.divisors import common_span
from .total_columns import typed_unit

TOTAL, MEAN = "the total of other rows", "the mean of other rows"

DOUBTFUL_DIGITS, SURE_DIGITS = 2.0, 3.5
"""Of agreement beyond chance: one table in a hundred has the first, and one in 3,000 the second."""

_CALLED_RTOL = 1e-3  # A row that is called a total may have been typed with fewer digits.
_ROUND_OFF = 1e-9  # Of a sum that a spreadsheet made.
_SURE_PARTS = 8  # A first or last row that is exactly the sum of this many is no coincidence.
_MEANS_TRIED = 4  # At each end, with and without a total beside it.
_MOST_CANDIDATES = 200  # Rows that match in their totals, and are then compared in full.
_MOST_ROWS_FOR_RUNS = 30_000  # Among more, some run adds up by chance even to nine digits.


def summary_of(values: FloatArray, row: int, is_data: BoolArray, is_called: bool) -> str | None:
    """What that row is of the data: of all, or of those up to the next suspect above or below.

    Unless it `is_called` a summary, only an exact total counts.
    """
    own, filled = values[row], ~np.isnan(values[row])
    own, unit = own[filled], typed_unit(own[filled])

    def matches(figures: FloatArray, count: int = 1) -> bool:
        """Each of `count` parts may have been rounded."""
        slack = _CALLED_RTOL * np.abs(own) + unit / 2 * math.sqrt(count)
        slack = slack if is_called else _ROUND_OFF * np.abs(own)
        return bool((np.abs(figures - own) <= slack).all())

    fewest = 1 if is_called else 2
    if not is_called and not own.any():
        return None
    above, below = row - 1, row + 1
    while above >= 0 and is_data[above]:
        above -= 1
    while below < len(values) and is_data[below]:
        below += 1
    for run in (values[above + 1 : row], values[row + 1 : below]):
        sums = np.nansum(run[:, filled], axis=0)
        if len(run) >= fewest and matches(sums, len(run)):
            return TOTAL
        if is_called and len(run) > 1 and matches(sums / len(run)):
            return MEAN
    if not is_called and (above >= 0) + (below < len(values)) > 1:
        return None  # with others on both sides, it is not where a total of all would stand
    if len(data := np.nan_to_num(values[is_data][:, filled])) < fewest:
        return None
    if matches(data.sum(axis=0), len(data)):
        return TOTAL
    found = (name for name, figures in _statistics(data) if is_called and matches(figures))
    return next((f"the {name} of other rows" for name in found), None)


def _statistics(data: FloatArray) -> Iterator[tuple[str, FloatArray]]:
    yield "mean", data.mean(axis=0)
    yield "median", np.median(data, axis=0)
    yield "largest", data.max(axis=0)
    yield "least", data.min(axis=0)
    for lost_degrees in range(min(len(data), 2)):
        yield "standard deviation", data.std(axis=0, ddof=lost_degrees)


class Match(NamedTuple):
    row: int
    digits: float
    """Of agreement, less those that trying so many rows would give by chance."""
    what: str


def chance_matches(values: FloatArray) -> Iterator[Match]:
    """Rows that are the sum of all others or of a run just above them, or an end that is a mean."""
    n, sizes = len(values), np.abs(values).sum(axis=0)

    @cache
    def spans(start: int, stop: int) -> FloatArray:
        return np.array([common_span(np.abs(own)) or 0.0 for own in values[start:stop].T])

    def digits(
        scales: FloatArray,
        tries: float,
        slack: FloatArray | float = 0.0,
        run: tuple[int, int] = (0, n),
    ) -> float:
        """Of numbers that vary on those scales. Columns in proportion agree for one reason.

        Round numbers agree easily, however many digits the rows outside their `run` have.
        """
        steps = np.maximum(spans(*run), np.maximum(_ROUND_OFF * sizes + TINY, 2 * slack))
        each = np.unique((scales / steps).round(1)).clip(1)
        return float(np.log10(each).sum() - math.log10(tries))

    def is_sum(row: int, parts: FloatArray, slack: float = 0.0) -> bool:
        """Of unequal parts, since two equal claims and a double one are common enough."""
        if not np.allclose(parts.sum(axis=0), values[row], _ROUND_OFF, slack):
            return False
        parts = parts[parts.any(axis=1)]
        return bool((parts != parts[:1]).any())

    for row in {int(values.sum(axis=1).argmax()), 0, n - 1}:
        others, is_end = np.delete(values, row, axis=0), row in (0, n - 1)
        if is_sum(row, others):
            is_sure = is_end and np.count_nonzero(others.any(axis=1)) >= _SURE_PARTS
            found = math.inf if is_sure else digits(values[row], 1 if is_end else n)
            yield Match(row, found, TOTAL)
        elif is_end and is_sum(row, others, slack := typed_unit(values[row]) * math.sqrt(n) / 2):
            yield Match(row, digits(values[row], 2, slack), TOTAL)  # Its parts were rounded.
    # A mean may stand beside a total, which is then not among its parts.
    for row, rest in ((0, values[1:]), (0, values[2:]), (-1, values[:-1]), (-1, values[:-2])):
        rounding = typed_unit(values[row]) / 2 + _ROUND_OFF * sizes
        if len(rest) > 2 and (np.abs(rest.mean(axis=0) - values[row]) <= rounding).all():
            yield Match(row % n, digits(rest.std(axis=0), _MEANS_TRIED, rounding), MEAN)
    for row, start in _runs_totalled(values.sum(axis=1)) if n <= _MOST_ROWS_FOR_RUNS else ():
        if is_sum(row, values[start:row]):
            yield Match(row, digits(values[start:row].mean(axis=0), n, run=(start, row + 1)), TOTAL)


def _runs_totalled(amounts: FloatArray) -> Iterator[tuple[int, int]]:
    """Each row that is the sum of two or more just above it, with the first of those."""
    sums = np.append(0, np.cumsum(np.abs(amounts)))
    wanted, slack = sums[:-1] - np.abs(amounts), _ROUND_OFF * sums[-1] / len(amounts)
    starts = np.searchsorted(sums, wanted - slack).clip(max=len(amounts))
    is_total = (np.abs(sums[starts] - wanted) <= slack) & (amounts != 0)
    rows = np.flatnonzero(is_total & (starts < np.arange(len(amounts)) - 1))[:_MOST_CANDIDATES]
    return zip(rows.tolist(), starts[rows].tolist(), strict=True)
