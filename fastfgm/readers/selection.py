"""The rows and columns of a table that are left, once the user's choices have been applied."""

from collections.abc import Sequence

import numpy as np
from fastfgm_kernels.arrays import BoolArray

from . import cells
from .alternatives import report_alternatives
from .choices import Choices
from .summary_numbers import TOTAL
from .table import Table, distinct_cells, is_numeric
from .usage import AS_ASKED, listed


def apply_choices(table: Table, choices: Choices) -> None:
    """Rows go before columns, since a column that is ignored may still tell rows apart."""
    _add_columns(table, choices)
    if choices.skip_rows or choices.keep_rows:
        _skip_rows(table, choices)
    ignored = sorted({k for name in choices.ignore for k in table.named(name)})
    _drop_formula_totals(table, ignored)
    if choices.where:
        table.unfiltered = dict(zip(table.header, table.columns, strict=True))
    filtered: dict[int, list[str]] = {}
    for name, wanted in choices.where.items():  # One heading may be spelled in several ways.
        filtered.setdefault(table.named(name)[0], []).extend(wanted)
    for k, wanted in filtered.items():
        _filter_rows(table, k, wanted)
        table.unfiltered.pop(table.header[k], None)  # Its other values are not the table's now.
    report_alternatives(table, filtered, ignored)
    for name, power in choices.unit.items():
        table.asked_powers |= {table.header[k]: power for k in table.named(name)}
    if ignored:
        table.usage.leave_out(listed([repr(table.header[k]) for k in ignored]), AS_ASKED)
    for k in reversed(ignored):
        del table.header[k], table.columns[k]
    table.filtered = {table.header[k] for name in choices.where for k in table.find(name)}


def _add_columns(table: Table, choices: Choices) -> None:
    for name, value in choices.set.items():
        if table.find(name):
            cause = "the table has this column already, and --set only adds one"
            raise table.error(None, name, cause)
        table.header.append(name)
        table.columns.append([value] * len(table.lines))


def _skip_rows(table: Table, choices: Choices) -> None:
    lines, skipped, kept = list(map(str, table.lines)), {*choices.skip_rows}, {*choices.keep_rows}
    for named, option in ((choices.skip_rows, "--skip-rows"), (choices.keep_rows, "--keep-rows")):
        if named and set(named).isdisjoint(lines):
            cause = f"{option} names none of the table's rows, {lines[0]} to {lines[-1]}"
            raise table.error(None, None, cause)
    table.kept_rows = {row for row, line in enumerate(lines) if line in kept}
    table.leave_out_rows(np.array([line in skipped for line in lines]), AS_ASKED)


def _drop_formula_totals(table: Table, ignored: list[int]) -> None:
    """A formula that adds up its own column marks a total, whatever the row is called."""
    headings = (own for k, own in enumerate(table.header) if k not in ignored)
    if lines := set[object]().union(*(table.summing_cells.get(own, ()) for own in headings)):
        is_total = np.array([line in lines for line in table.lines])
        is_total[list(table.kept_rows)] = False
        table.leave_out_rows(is_total, f"{TOTAL} by its formula", "--keep-rows")


def _has_value(column: cells.Row, wanted: Sequence[str]) -> BoolArray:
    """A label matches in any letter case, and a number however it is written."""
    labels = set(map(cells.label_key, wanted))
    numbers = {cells.readings(own)["."] for own in wanted if "." in cells.readings(own)}
    if is_numeric(column):
        return np.isin(column, list(numbers))

    def matches(cell: cells.Cell) -> bool:
        values = set(cells.readings(cell).values())
        return cells.label_key(cells.text_of(cell)) in labels or bool(values and values <= numbers)

    found = set(filter(matches, distinct_cells(column)))
    return np.fromiter((cell in found for cell in column), bool, len(column))


def _filter_rows(table: Table, k: int, wanted: Sequence[str]) -> None:
    """Keep the rows that have one of those values in column k."""
    heading, kept = table.header[k], np.zeros(len(table.lines), bool)
    for value in wanted:
        if not (own := _has_value(table.columns[k], [value])).any():
            values = [repr(cells.text_of(cell)) for cell in distinct_cells(table.columns[k])]
            raise table.error(None, heading, f"no row has {value!r}; they have {listed(values)}")
        kept |= own
    if others := int((~kept).sum()):
        rows = f"{others:,} {'rows' if others > 1 else 'row'} whose {heading} is not"
        table.usage.leave_out(f"{rows} {' or '.join(wanted)}", AS_ASKED)
        table.keep_rows(kept)
