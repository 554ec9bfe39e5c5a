"""Rows that sum up other rows: totals, subtotals, averages and the like, wherever they stand.

A label only makes a row suspect. Its numbers decide. A row with no such label is left out only if
its numbers agree in more digits than chance would explain.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray

from ..numerics.divisors import common_span
from . import cells
from .table import Table
from .total_columns import typed_unit
from .usage import rows_named

TOTAL = "the total of other rows"

_TOTALS = frozenset(
    {"total", "totals", "subtotal", "subtotals", "grandtotal", "totale", "totaal", "gesamt"}
    | {"summe", "zwischensumme", "insgesamt", "合計", "合计", "总计", "小計", "小计"}
)
"""These make any label suspect. The others do so only as the whole of one."""

_OTHER_SUMS = frozenset({"sum", "all", "overall", "somme", "suma"})
_STATISTICS = frozenset(
    {"average", "avg", "mean", "median", "max", "maximum", "min", "minimum", "sd", "std", "stdev"}
    | {"deviation", "mittel", "mittelwert", "durchschnitt", "moyenne", "promedio", "平均"}
)
_FILLERS = {"grand", "sub", "years", "year", "lines", "claims", "standard", "dev", "for", "of", "q"}
SUM_WORDS = _TOTALS | _OTHER_SUMS
_SUMMARY_WORDS = SUM_WORDS | _STATISTICS
_LETTERS, _DIGIT = re.compile(r"[^\W\d_]{2,}"), re.compile(r"\d")

_CALLED_RTOL = 1e-3  # a row that is called a total may have been typed with fewer digits
_ROUND_OFF = 1e-9  # of a sum that a spreadsheet made
_USUAL_LABELS = 0.5  # of a column: if more have a digit, then one that has none stands out
# Digits of agreement beyond chance, from which a row is left out, and from which it is in doubt.
_SURE, _DOUBTFUL = 3.5, 2.0
_SURE_PARTS = 8  # a first or last row that is exactly the sum of this many is no coincidence
_REPEATED = 3  # rows with one label, from which it may be a kind of claim
_MEANS_TRIED = 4  # at each end, with and without a total beside it
_MOST_CANDIDATES = 200  # rows that match in their totals, and are then compared in full


class _Suspect(NamedTuple):
    label: str
    is_plain: bool
    """Whether the label can mean nothing else, so that a row that matches nothing is in doubt."""


def rows_to_keep(table: Table, values: FloatArray) -> BoolArray:
    """For the table's (rows, columns) amounts, with NaN for blanks. Others get a notice."""
    kept, suspects = np.ones(len(values), bool), _suspects(table)
    kept[list(suspects)] = False
    for row in _categories(values, suspects, kept):
        kept[row] = True
        del suspects[row]
    found: dict[int, str] = {}
    for row, suspect in sorted(suspects.items(), key=lambda own: own[1].is_plain):
        if np.isnan(values[row]).all():
            found[row] = "which has no amounts"
        elif what := summary_of(values, row, kept, suspect.is_plain):
            found[row] = what
        elif suspect.is_plain and np.isfinite(values[kept]).all():  # or the fault is in the data
            raise table.error(row, None, _asking(table, row, f"it is labelled {suspect.label!r}"))
        else:
            kept[row] = True
    for row, what in _unlabelled(table, values, kept):
        found[row], kept[row] = what, False
    for what in dict.fromkeys(found.values()):
        lines = [table.lines[row] for row in sorted(found) if found[row] == what]
        table.usage.leave_out(rows_named(lines), what, "--keep-rows")
    return kept


def _asking(table: Table, row: int, cause: str) -> str:
    line = table.lines[row]
    return f"{cause}, so it may be no loss; say which with --skip-rows {line} or --keep-rows {line}"


# Rows that have a label


def rows_called(words: frozenset[str], labels: Sequence[str]) -> list[int]:
    """One look at the words of the whole column settles it for nearly all tables."""
    if words.isdisjoint(_LETTERS.findall("\n".join(set(labels)).casefold())):
        return []

    def is_called(label: str) -> bool:
        own = words.intersection(_LETTERS.findall(label.casefold()))
        return bool(own & _TOTALS or (own and is_plain_summary(label)))

    found = set(filter(is_called, set(labels)))
    return [row for row, label in enumerate(labels) if label in found]


def is_plain_summary(label: str) -> bool:
    """As "Total 2019" and "All years" are, but not "Total Energies"."""
    return all(word.isdigit() or word in _SUMMARY_WORDS | _FILLERS for word in cells.words(label))


def _categories(values: FloatArray, suspects: dict[int, _Suspect], kept: BoolArray) -> list[int]:
    """Rows that share a label such as "All" or none, unless the first few all sum up others."""
    groups: dict[_Suspect, list[int]] = {}
    for row, suspect in suspects.items():
        if _TOTALS.isdisjoint(cells.words(suspect.label)) and not np.isnan(values[row]).all():
            groups.setdefault(suspect, []).append(row)
    found = []
    for (_, is_plain), rows in groups.items():
        tried = (summary_of(values, row, kept, is_plain) for row in rows[:_REPEATED])
        if len(rows) >= _REPEATED and not all(tried):
            found += rows
    return found


def _label_columns(table: Table) -> Iterator[list[str]]:
    if table.has_named_rows:
        yield list(map(cells.text_of, table.lines))
    for k in sorted(table.labels):
        yield list(map(cells.text_of, table.columns[k]))


def _suspects(table: Table) -> dict[int, _Suspect]:
    found: dict[int, _Suspect] = {}
    for number, labels in enumerate(_label_columns(table)):
        wordy = {own for own in set(labels) if not _DIGIT.search(own)}
        no_digit = [row for row, own in enumerate(labels) if own in wordy] if wordy else []
        are_numbered = len(no_digit) <= (1 - _USUAL_LABELS) * len(labels)
        for row in no_digit if are_numbered else ():
            is_word = not number and not cells.is_blank(labels[row]) and _are_dates(labels)
            found.setdefault(row, _Suspect(labels[row], is_word))
        called = rows_called(_SUMMARY_WORDS, labels)
        for row in called if len(called) < len(labels) else ():
            is_plain = is_plain_summary(labels[row])
            if is_plain or row not in found:
                found[row] = _Suspect(labels[row], is_plain)
    return {row: own for row, own in found.items() if row not in table.kept_rows}


def _are_dates(labels: Sequence[str]) -> bool:
    """Judged by the middle one."""
    return bool(re.search(r"(19|20)\d\d", labels[len(labels) // 2]))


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
            return "the mean of other rows"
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


# Rows that have none


class _Match(NamedTuple):
    row: int
    digits: float
    """Of agreement, less those that trying so many rows would give by chance."""
    what: str


def _unlabelled(table: Table, values: FloatArray, kept: BoolArray) -> Iterator[tuple[int, str]]:
    """`kept` must be brought up to date after each."""
    while len(rows := np.flatnonzero(kept)) > 2 and np.isfinite(values[rows]).all():
        matches = [own._replace(row=int(rows[own.row])) for own in _matches(values[rows])]
        if not (matches := [own for own in matches if own.row not in table.kept_rows]):
            return
        row, digits, what = max(matches, key=lambda own: own.digits)
        # A row with a year or a reference of its own is never left out on mere odds.
        has_label = any(_DIGIT.search(cells.text_of(table.columns[k][row])) for k in table.labels)
        doubtful, sure = (_SURE, math.inf) if has_label else (_DOUBTFUL, _SURE)
        if digits < doubtful:
            return
        if digits < sure:
            raise table.error(row, None, _asking(table, row, f"it is {what}"))
        yield row, what


def _matches(values: FloatArray) -> Iterator[_Match]:
    """Rows that are the sum of all others or of a run just above them, or an end that is a mean."""
    n, sizes = len(values), np.abs(values).sum(axis=0)
    steps = np.array([common_span(np.abs(own)) or 0.0 for own in values.T])
    steps = np.maximum(steps, _ROUND_OFF * sizes + TINY)

    def digits(scales: FloatArray, tries: float) -> float:
        """Columns in proportion agree for one reason, so they count once."""
        each = np.unique((scales / steps).round(1)).clip(1)
        return float(np.log10(each).sum() - math.log10(tries))

    def is_sum(row: int, parts: FloatArray) -> bool:
        """Of unequal parts, since two equal claims and a double one are common enough."""
        parts = parts[parts.any(axis=1)]
        has_several = bool((parts != parts[:1]).any())
        return has_several and np.allclose(parts.sum(axis=0), values[row], _ROUND_OFF, 0)

    for row in {int(values.sum(axis=1).argmax()), 0, n - 1}:
        others, is_end = np.delete(values, row, axis=0), row in (0, n - 1)
        if is_sum(row, others):
            is_sure = is_end and np.count_nonzero(others.any(axis=1)) >= _SURE_PARTS
            found = math.inf if is_sure else digits(values[row], 1 if is_end else n)
            yield _Match(row, found, TOTAL)
    # A mean may stand beside a total, which is then not among its parts.
    for row, rest in ((0, values[1:]), (0, values[2:]), (-1, values[:-1]), (-1, values[:-2])):
        rounding = typed_unit(values[row]) / 2 + _ROUND_OFF * sizes
        if len(rest) > 2 and (np.abs(rest.mean(axis=0) - values[row]) <= rounding).all():
            found = digits(rest.std(axis=0) * np.minimum(steps / rounding / 2, 1), _MEANS_TRIED)
            yield _Match(row % n, found, "the mean of other rows")
    for row, start in _runs_totalled(values.sum(axis=1)):
        if is_sum(row, values[start:row]):
            yield _Match(row, digits(values[start:row].mean(axis=0), n), TOTAL)


def _runs_totalled(amounts: FloatArray) -> Iterator[tuple[int, int]]:
    """Each row that is the sum of two or more just above it, with the first of those."""
    sums = np.append(0, np.cumsum(np.abs(amounts)))
    wanted, slack = sums[:-1] - np.abs(amounts), _ROUND_OFF * sums[-1] / len(amounts)
    starts = np.searchsorted(sums, wanted - slack).clip(max=len(amounts))
    is_total = (np.abs(sums[starts] - wanted) <= slack) & (amounts != 0)
    rows = np.flatnonzero(is_total & (starts < np.arange(len(amounts)) - 1))[:_MOST_CANDIDATES]
    return zip(rows.tolist(), starts[rows].tolist(), strict=True)
