"""From rows of cells to a `Table`: which row is the header, and what stands around it."""

import itertools
from collections.abc import Sequence

from ..collector import collector_paused
from ..errors import InputError
from . import cells, units
from .cells import Row, filled, has_number
from .delimited import HEADER_ROWS, Rows, header_at
from .merges import spoil_across
from .sheet_xml import SheetFacts
from .table import Table
from .usage import rows_named


def _required_header(rows: Sequence[Row], name: str) -> int:
    """Where no full row of text stands out, the first that has two cells and no number."""
    for at, row in enumerate(rows):
        if filled(row) > 1 and not has_number(row if len(rows) > 1 else row[:1]):
            return at
    raise InputError(f"{name} has no header: put a row of column names above the data")


def _is_row_of_units(row: Row) -> bool:
    """Its first cell may be a label. A unit in that cell alone is a title, for the whole table."""
    first, *others = map(cells.text_of, row or [""])
    others = [text for text in others if text]
    stating = [text for text in others if units.power_of_unit(text) is not None]
    has_figures = any(cells.readings(text) and "000" not in text for text in [first, *others])
    is_mostly_units = 2 * sum(map(units.is_unit, others)) > len(others)
    return bool(stating) and is_mostly_units and not has_figures


def _header_and_units(top: Sequence[Row], text_rows: bool) -> tuple[int | None, int | None]:
    """Their places. A row of units stands next to the header, above it or below it."""
    for place in () if text_rows else (i for i, row in enumerate(top) if _is_row_of_units(row)):
        at = header_at([*top[:place], *top[place + 1 :]])
        label = cells.text_of(top[place][0])
        if at == place and label and not (units.is_unit(label) or "unit" in label.casefold()):
            continue  # It is the header itself, with columns that are called "k" or "b".
        # A title above headings such as EUR and USD has fewer cells than they have.
        if at in (place - 1, place) and filled(top[at + (at == place)]) >= filled(top[place]):
            return at + (at == place), place
    return header_at(top, takes_first=text_rows), None


def table_of_rows(
    given: Rows, name: str, needs_header: bool, text_rows: bool, facts: SheetFacts | None = None
) -> Table:
    """With `text_rows`, rows below the header may hold no number. A workbook has its `facts`."""
    rows, mark = given
    # Most rows show in their first cell that they are not empty, which is much quicker to see.
    firsts = (row and isinstance(row[0], str) and row[0].strip() for row in rows)
    used = [i for i, first in enumerate(firsts) if first or filled(rows[i])]
    if not used:
        raise InputError(f"{name} is empty")
    top = [rows[i] for i in used[:HEADER_ROWS]]
    at, units_at = _header_and_units(top, text_rows)
    if at is None and needs_header:
        at = _required_header(top, name)
    names = [] if at is None else [cells.text_of(cell) for cell in top[at]]
    titles = [i + 1 for place, i in enumerate(used[: at or 0]) if place != units_at]
    if not (used := used if at is None else used[max(at, units_at or 0) + 1 :]):
        raise InputError(f"{name} has a header but no rows below it")
    with collector_paused():
        columns: list[Row] = list(itertools.zip_longest(*(rows[i] for i in used), fillvalue=""))
    columns += [("",) * len(used)] * (len(names) - len(columns))
    names += [""] * (len(columns) - len(names))
    kept = [k for k, column in enumerate(columns) if names[k] or filled(column)]
    lines = [i + 1 for i in used]
    table = Table(name, [names[k] for k in kept], [columns[k] for k in kept], lines, mark)
    if titles:
        table.usage.leave_out(rows_named(titles), "above the header")
    if units_at is not None:
        table.row_of_units = dict(zip(names, map(cells.text_of, top[units_at]), strict=False))
    if facts:
        _add_facts(table, kept, facts)
    if needs_header:
        _report_unnamed_columns(table, kept)
    return table


def _add_facts(table: Table, places: list[int], facts: SheetFacts) -> None:
    """`places` are the columns' own in the sheet."""
    heading_at = dict(zip(places, table.header, strict=True))
    spoil_across(table.columns, table.lines, places, facts.merges)
    table.hidden_lines = {row + 1 for row in facts.hidden_rows}
    table.hidden_headings = {heading_at[k] for k in facts.hidden_columns.intersection(places)}
    for row, k in facts.sums:
        if k in heading_at:
            table.summing_cells.setdefault(heading_at[k], set()).add(row + 1)


def _report_unnamed_columns(table: Table, places: list[int]) -> None:
    """The first may be a saved DataFrame's index. `places` are the columns' own in the file."""
    for header, column, place in list(zip(table.header, table.columns, places, strict=True))[1:]:
        if not header:
            row = next(row for row, cell in enumerate(column) if filled([cell]))
            cause = "has no column name above it; check for a stray cell or an unquoted separator"
            table.report(row, None, f"cell {place + 1}, {column[row]!r}, {cause}")
    table.faults.stop()  # The cells of such a row may all be in the wrong columns.
