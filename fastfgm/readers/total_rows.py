"""Rows that total the others, in a table whose rows are risks, events or loans.

Such a total may add up one column and leave the others empty, or fill them with averages. So the
reader names the things that a total might add up, and any one of them may give it away.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from ..numerics.tolerances import HUGE_ROOT
from . import cells
from .summary_labels import SUM_WORDS, Suspect, rows_called
from .summary_numbers import DOUBTFUL_DIGITS, SURE_DIGITS, TOTAL, Match, chance_matches, summary_of
from .summary_rows import ask_about, categories
from .table import Table, is_numeric


class Evidence(NamedTuple):
    names: Sequence[int]
    """The columns that name the rows."""
    measures: Sequence[FloatArray]
    """What a total might add up. Each is (rows, columns), with NaN for blanks."""
    is_incomplete: BoolArray
    """Which rows lack a cell that every true row has."""


def drop_total_rows(table: Table, evidence: Evidence, keeps_unmatched: bool = False) -> None:
    """A complete row that is called a total and adds up nothing is kept if `keeps_unmatched`."""
    # Sums of absurd numbers would overflow, and the reader refuses their rows later.
    sane = [np.where(np.abs(own) < HUGE_ROOT, own, np.nan) for own in evidence.measures]
    evidence = evidence._replace(measures=sane)
    suspects, totals = _suspects(table, evidence), np.zeros(len(table.lines), bool)
    kept = ~np.isin(np.arange(len(totals)), list(suspects))
    for row in categories(suspects, kept, partial(_is_total, evidence)):
        kept[row] = True
        del suspects[row]
    for row, suspect in sorted(suspects.items(), key=lambda own: own[1].is_plain):
        if _is_total(evidence, row, kept, suspect.is_plain):
            totals[row] = True
        elif not suspect.is_plain:
            kept[row] = True
        elif keeps_unmatched:
            _note(table, row, f"{suspect.label!r} is not the sum of other rows' means", "a risk")
        elif suspect.says_total:
            totals[row] = True
        else:
            ask_about(table, row, f"it is labelled {suspect.label!r}")
    totals[_unlabelled(table, evidence, kept)] = True
    table.leave_out_rows(totals, TOTAL, "--keep-rows")


def _note(table: Table, row: int, cause: str, read_as: str) -> None:
    way_out = f"if it is a total, use --skip-rows {table.lines[row]}"
    table.notice(row, None, f"{cause}, and is read as {read_as}; {way_out}")


def _suspects(table: Table, evidence: Evidence) -> dict[int, Suspect]:
    """A row that is incomplete is one too, whatever it is called."""
    incomplete = np.flatnonzero(evidence.is_incomplete).tolist()
    found = dict.fromkeys(
        incomplete if 2 * len(incomplete) < len(table.lines) else (), Suspect("", False)
    )
    for column in [table.lines] * table.has_named_rows + [table.columns[k] for k in evidence.names]:
        if not is_numeric(column):
            for row, suspect in rows_called(SUM_WORDS, list(map(str, column))).items():
                if suspect.is_plain or row not in found:
                    found[row] = suspect
    return {row: own for row, own in found.items() if row not in table.kept_rows}


def _is_total(evidence: Evidence, row: int, is_data: BoolArray, is_called: bool) -> bool:
    if is_called and evidence.is_incomplete[row]:
        return True
    filled = (own for own in evidence.measures if np.nansum(np.abs(own[row])) > 0)
    return any(summary_of(own, row, is_data, is_called) == TOTAL for own in filled)


def _matches(table: Table, evidence: Evidence, kept: BoolArray) -> list[Match]:
    found = []
    for measure in evidence.measures:
        rows = np.flatnonzero(kept & np.isfinite(measure).all(axis=1))
        matches = chance_matches(measure[rows]) if len(rows) > 2 else ()
        found += [own._replace(row=int(rows[own.row])) for own in matches if own.what == TOTAL]
    return [own for own in found if own.row not in table.kept_rows]


def _unlabelled(table: Table, evidence: Evidence, kept: BoolArray) -> list[int]:
    """Those that are totals beyond doubt. A row with a name of its own is never among them."""

    def has_name(row: int) -> bool:
        return any(cells.text_of(table.columns[k][row]) for k in evidence.names)

    def doubt(match: Match) -> float:
        """From 1, the user is asked. A row stands out if it has no name and the one above has."""
        if has_name(match.row):
            return match.digits / SURE_DIGITS
        return max(match.digits / DOUBTFUL_DIGITS, has_name(match.row - 1))

    found = []
    while match := max(_matches(table, evidence, kept), key=doubt, default=None):
        if doubt(match) < 1:
            if match.digits >= DOUBTFUL_DIGITS:
                _note(table, match.row, f"it equals {TOTAL}", "one of them")
            break
        kept[match.row] = False
        if has_name(match.row) or match.digits < SURE_DIGITS:
            ask_about(table, match.row, f"it is {TOTAL}")
        else:
            found.append(match.row)
    return found
