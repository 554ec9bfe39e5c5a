"""Tables of past losses, with one risk a column."""

import re
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputWarning, warn
from . import cells
from .choices import Choices
from .column_roles import all_years, loss_columns, refuse_related
from .summary_rows import rows_to_keep
from .table import Table
from .total_columns import total_column
from .usage import listed, rows_named

_SAMPLE = 1000  # rows that are looked at for repeated years


@dataclass
class History:
    """To `fit_copula` it looks like a DataFrame."""

    losses: FloatArray
    columns: list[str]

    def __array__(self, dtype: None = None, copy: None = None) -> FloatArray:
        return self.losses


def amounts_in(table: Table, chosen: list[int]) -> FloatArray:
    """(rows, columns), once the rows that hold no losses have been taken out of the table."""
    table.labels = set(range(len(table.header))) - set(chosen)
    first, heading = table.columns[chosen[0]], table.header[chosen[0]]
    if not isinstance(first, np.ndarray) and heading in first:
        is_header = np.array([cell == heading for cell in first])
        lines = [table.lines[row] for row in np.flatnonzero(is_header).tolist()]
        table.usage.leave_out(rows_named(lines), "as the header again")
        table.keep_rows(~is_header)
    values = np.column_stack([table.numbers(k) for k in chosen])
    kept = rows_to_keep(table, values)
    table.keep_rows(kept)
    table.refuse_mixed_units(chosen)
    for row, k in np.argwhere(np.isnan(values[kept]))[:1].tolist():
        cause = "it is empty; write 0 for no loss, or leave the row out with --skip-rows"
        raise table.error(row, table.header[chosen[k]], cause)
    return values[kept]


def _without_total_columns(table: Table, history: History, were_named: bool) -> History:
    """A total among columns that the user named is an error, and otherwise it is left out."""
    losses, names = history.losses, list(history.columns)
    while found := total_column(losses):
        k, parts = found
        cause = f"the total of {', '.join(names[i] for i in parts)}"
        if were_named:
            cause = f"it is {cause}, so those would count twice; leave it out"
            raise table.error(None, names[k], cause)
        table.usage.leave_out(repr(names.pop(k)), cause, "--columns")
        losses = np.delete(losses, k, axis=1)
    for name in names if not were_named and len(names) > 1 else ():
        if re.search(r"\b(sub)?total\b|^sum$", name, re.IGNORECASE):
            cause = "it is called a total but is not the sum of the others; use --columns"
            raise table.error(None, name, cause)
    return History(losses, names)


def _warn_if_a_listing(table: Table) -> None:
    for k in sorted(table.labels):
        labels = list(map(cells.text_of, table.columns[k][:_SAMPLE]))
        if all_years(labels) and len(set(labels)) < len(labels):
            warn(
                f"{table.source}: rows share a {table.header[k]!r}, yet each is taken as an "
                "outcome of its own; to total claims by year, use --period, --amount and --by",
                InputWarning,
            )
            return


def note_gains(table: Table, history: History) -> None:
    """Accounts often write losses with a minus sign, which would turn the capital upside down."""
    is_gain = history.losses < 0
    if not is_gain.any():
        return
    if not (history.losses > 0).any():
        cause = "no amount is above 0, and a negative one is a gain; write losses as positive"
        raise table.error(None, None, cause)
    names = [repr(history.columns[k]) for k in np.flatnonzero(is_gain.any(axis=0))]
    warn(
        f"{table.source}: {is_gain.sum():,} of the amounts, in {listed(names)}, "
        "are negative, and are read as gains or recoveries",
        InputWarning,
    )


def read_history(table: Table, choices: Choices) -> History:
    were_named = choices.columns is not None
    if choices.columns is None:
        chosen = loss_columns(table)
    else:
        chosen = [k for name in choices.columns for k in table.named(name)]
        if others := [repr(own) for k, own in enumerate(table.header) if k not in chosen]:
            table.usage.leave_out(listed(others), "as asked")
    if not chosen:
        raise table.error(None, None, "no column holds losses; name them with --columns")
    names = [table.header[k] for k in chosen]
    for k, name in enumerate(names):
        if names.index(name) != k:
            raise table.error(None, name, "it appears twice; names must differ")
    losses = amounts_in(table, chosen)
    for row, k in np.argwhere(np.isinf(losses))[:1].tolist():
        raise table.error(row, names[k], f"a loss must be finite, not {losses[row, k]:g}")
    history = _without_total_columns(table, History(losses, names), were_named)
    if not were_named:
        refuse_related(table, history.columns, history.losses)
        if len(history.columns) == 1:
            _warn_if_a_listing(table)
    note_gains(table, history)
    table.record_use(history.columns)
    return history
