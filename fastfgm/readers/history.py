"""Tables of past or simulated losses, with one outcome a row and one risk a column."""

import re
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from . import cells
from .choices import Choices
from .column_roles import all_years, loss_columns, refuse_related
from .outcomes import History, amounts_in, note_gains, with_quiet_outcomes
from .periods import Numbering, count_periods, is_period_heading, numbering_of
from .table import Table, distinct_cells
from .total_columns import total_column
from .usage import listed
from .weights import Chances, weight_column, weighted_chances

_SAMPLE = 1000  # rows that are looked at for repeated years


class _PeriodColumn(NamedTuple):
    place: int
    labels: list[str]
    numbering: Numbering


def _without_total_columns(
    table: Table, losses: FloatArray, chosen: list[int], were_named: bool
) -> tuple[FloatArray, list[int]]:
    """A total among columns that the user named is an error, and otherwise it is left out."""
    chosen = list(chosen)
    while found := total_column(losses):
        place, parts = found
        cause = f"the total of {', '.join(table.header[chosen[i]] for i in parts)}"
        name, losses = table.header[chosen.pop(place)], np.delete(losses, place, axis=1)
        if were_named:
            table.report(None, name, f"it is {cause}, so those would count twice; leave it out")
        else:
            table.usage.leave_out(repr(name), cause, "--columns")
    for name in (table.header[k] for k in chosen if not were_named and len(chosen) > 1):
        if re.search(r"\b(sub)?total\b|^sum$", name, re.IGNORECASE):
            cause = "it is called a total but is not the sum of the others; use --columns"
            table.report(None, name, cause)
    return losses, chosen


def _note_repeated_years(table: Table, amounts: str) -> None:
    """Each claim of a listing may well be meant as an outcome, so this is no fault."""
    for k in sorted(table.labels):
        labels = list(map(cells.text_of, table.columns[k][:_SAMPLE]))
        if all_years(labels) and len(set(labels)) < len(labels):
            heading = table.header[k]
            notice = (
                f"rows share a {heading!r}, yet each is taken as an outcome of its own; to total "
                f'them by year, use --period "{heading}" --amount "{amounts}"'
            )
            table.notice(None, None, notice)
            return


def _period_column(table: Table, amounts: str) -> _PeriodColumn | None:
    """The column that gives each row a period of its own.

    Simulated periods that are repeated are reported, since those rows are events.
    """
    for k in (own for own in sorted(table.labels) if is_period_heading(table.header[own])):
        labels = list(map(cells.text_of, distinct_cells(table.columns[k])))
        if (numbering := numbering_of(labels)) and len(labels) == len(table.lines):
            return _PeriodColumn(k, labels, numbering)
        if numbering and not numbering.name_of:
            heading = table.header[k]
            cause = "rows share a period, so they are not outcomes in themselves; total them with"
            table.report(None, heading, f'{cause} --period "{heading}" --amount "{amounts}"')
            return None
    _note_repeated_years(table, amounts)
    return None


def _count_outcomes(table: Table, choices: Choices, periods: _PeriodColumn | None) -> int:
    """With the quiet ones, which simulated periods show by the gaps in their numbers."""
    rows = len(table.lines)
    if choices.periods is not None and choices.periods < rows:
        table.report(None, None, f"it has {rows:,} rows, more than --periods {choices.periods}")
    elif periods:
        k, labels, numbering = periods
        if not (numbering.name_of or choices.skip_rows):
            return count_periods(table, k, labels, choices.periods)
        # A year that a record lacks may have had no loss, or may not have been observed.
        if np.ptp(numbering.numbers) >= rows + len(choices.skip_rows) and not choices.periods:
            notice = "some periods have no row, and are not counted; if they had no loss, give"
            table.notice(None, table.header[k], f"{notice} the number of all with --periods")
    return choices.periods or rows


def _loss_columns(table: Table, choices: Choices) -> tuple[list[int], int | None]:
    """Also gives the column of weights."""
    chosen = [k for name in choices.columns or () for k in table.named(name)]
    weight = weight_column(table, choices, chosen)
    if choices.columns is None:
        chosen = loss_columns(table, passed_over=weight)
    elif others := [repr(own) for k, own in enumerate(table.header) if k not in (*chosen, weight)]:
        table.usage.leave_out(listed(others), "as not among --columns")
    if not chosen:
        raise table.error(None, None, "no column holds losses; name them with --columns")
    names = [table.header[k] for k in chosen]
    for name in dict.fromkeys(own for k, own in enumerate(names) if names.index(own) != k):
        table.report(None, name, "it appears twice; names must differ")
    if weight in chosen:
        table.report(None, choices.weight, "it cannot be both a loss and the weight")
    return chosen, weight


def read_history(table: Table, choices: Choices) -> History:
    were_named, (chosen, weight) = choices.columns is not None, _loss_columns(table, choices)
    losses = amounts_in(table, chosen, choices)
    if not table.faults:  # Otherwise some amounts are unknown, and have 0 in their place.
        losses, chosen = _without_total_columns(table, losses, chosen, were_named)
        if not were_named:
            refuse_related(table, [table.header[k] for k in chosen], losses)
    names, meanings = [table.header[k] for k in chosen], {k: table.header[k] for k in chosen}
    periods = _period_column(table, ",".join(names))
    if weight is None:
        chances = Chances(_count_outcomes(table, choices, periods))
    else:
        rows = np.arange(len(losses))
        chances = weighted_chances(table, weight, rows, len(rows), choices.periods)
        meanings[weight] = f"{table.header[weight]} as the weight"
    table.record_use(meanings)
    history = with_quiet_outcomes(losses, names, chances)
    note_gains(table, history)
    return history
