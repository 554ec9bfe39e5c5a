"""Rows of a history that sum up others: totals, subtotals, averages and the like.

A label only makes a row suspect. Its numbers decide. A row with no such label is left out only if
its numbers agree in more digits than chance would explain.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from . import cells
from .summary_labels import SUMMARY_WORDS, Suspect, rows_called
from .summary_numbers import DOUBTFUL_DIGITS, SURE_DIGITS, chance_matches, summary_of
from .table import Table, distinct_cells, is_numeric
from .usage import rows_named

_DIGIT = re.compile(r"\d")
_USUAL_LABELS = 0.5  # If more of a column's labels have a digit, one that has none stands out.
_REPEATED = 3  # From so many rows with one label, it may be a kind of claim.


def rows_to_keep(
    table: Table, values: FloatArray, blanks_are_zero: bool, may_sum: bool
) -> BoolArray:
    """For the table's (rows, columns) amounts, with NaN for blanks. The others get a notice.

    Unless a row `may_sum` up others with no label to say so, only labelled ones are looked for.
    """
    kept, suspects = np.ones(len(values), bool), _suspects(table)
    kept[list(suspects)] = False
    if blanks_are_zero:
        values = np.where(np.isnan(values) & kept[:, None], 0.0, values)
    with_amounts = {row: own for row, own in suspects.items() if not np.isnan(values[row]).all()}
    for row in categories(with_amounts, kept, partial(summary_of, values)):
        kept[row] = True
        del suspects[row]
    found: dict[int, str] = {}
    is_complete = np.isfinite(values[kept]).all()  # Otherwise no total can be checked.
    for row, suspect in sorted(suspects.items(), key=lambda own: own[1].is_plain):
        if np.isnan(values[row]).all():
            found[row] = "which has no amounts"
        elif what := summary_of(values, row, kept, suspect.is_plain):
            found[row] = what
        elif not suspect.is_plain:
            kept[row] = True
        elif is_complete:
            ask_about(table, row, f"it is labelled {suspect.label!r}")
    for row, what in _unlabelled(table, values, kept) if may_sum else ():
        found[row] = what
    for what in dict.fromkeys(found.values()):
        lines = [table.lines[row] for row in sorted(found) if found[row] == what]
        table.usage.leave_out(rows_named(lines), what, "--keep-rows")
    return kept


def ask_about(table: Table, row: int, cause: str) -> None:
    """Report a row that may sum up others, and may not."""
    line = table.lines[row]
    way_out = f"say which with --skip-rows {line} or --keep-rows {line}"
    table.report(row, None, f"{cause}, so it may be no loss; {way_out}")
    table.faults.stop_if_many()


def categories(
    suspects: Mapping[int, Suspect],
    kept: BoolArray,
    sums_up: Callable[[int, BoolArray, bool], object],
) -> list[int]:
    """Rows that share a label such as "All" or none, unless the first few all sum up others.

    `sums_up` is given a row, the rows that are data, and whether its label is plain.
    """
    groups: dict[Suspect, list[int]] = {}
    for row, suspect in suspects.items():
        groups.setdefault(suspect, []).append(row)
    found = []
    for suspect, rows in groups.items():
        tried = (sums_up(row, kept, suspect.is_plain) for row in rows[:_REPEATED])
        if len(rows) >= _REPEATED and not suspect.says_total and not all(tried):
            found += rows
    return found


def _label_columns(table: Table) -> Iterator[tuple[bool, cells.Row]]:
    """Each with whether it comes first. One that is all numbers makes no row suspect."""
    columns = [table.lines] * table.has_named_rows + [
        table.columns[k] for k in sorted(table.labels)
    ]
    for place, column in enumerate(columns):
        if not is_numeric(column) or np.isnan(column).any():
            yield place == 0, column


def _suspects(table: Table) -> dict[int, Suspect]:
    found: dict[int, Suspect] = {}
    for is_first, column in _label_columns(table):
        distinct = list(map(cells.text_of, distinct_cells(column)))
        wordy = {own for own in distinct if not _DIGIT.search(own)}
        is_mixed = 0 < len(wordy) < len(set(distinct))
        if not is_mixed and not rows_called(SUMMARY_WORDS, distinct):
            continue
        labels = list(map(cells.text_of, column))
        no_digit = [row for row, own in enumerate(labels) if own in wordy]
        are_numbered = len(no_digit) <= (1 - _USUAL_LABELS) * len(labels)
        are_dates = is_first and bool(re.search(r"(19|20)\d\d", labels[len(labels) // 2]))
        for row in no_digit if are_numbered else ():
            found.setdefault(
                row, Suspect(labels[row], are_dates and not cells.is_blank(labels[row]))
            )
        for row, suspect in rows_called(SUMMARY_WORDS, labels).items():
            if suspect.is_plain or row not in found:
                found[row] = suspect
    return {row: own for row, own in found.items() if row not in table.kept_rows}


def _unlabelled(table: Table, values: FloatArray, kept: BoolArray) -> Iterator[tuple[int, str]]:
    """Each row that is found is also cleared in `kept`."""
    while len(rows := np.flatnonzero(kept)) > 2 and np.isfinite(values[rows]).all():
        matches = [own._replace(row=int(rows[own.row])) for own in chance_matches(values[rows])]
        if not (matches := [own for own in matches if own.row not in table.kept_rows]):
            return
        row, digits, what = max(matches, key=lambda own: own.digits)
        # A row with a year or a reference of its own is never left out on mere odds.
        has_label = any(_DIGIT.search(cells.text_of(table.columns[k][row])) for k in table.labels)
        doubtful, sure = (SURE_DIGITS, math.inf) if has_label else (DOUBTFUL_DIGITS, SURE_DIGITS)
        if digits < doubtful:
            return
        kept[row] = False
        if digits < sure:
            ask_about(table, row, f"it is {what}")
        else:
            yield row, what
