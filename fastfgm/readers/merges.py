"""A workbook's merged cells. Each stores its value once, though it is seen in all its rows."""

from collections.abc import Iterable, Sequence

from .cells import (
    Cell,
    Fault,
    Formatted,
    Repeated,
    Row,
    Shown,
    filled,
    own_power,
    readings,
    unit_of,
)
from .sheet_xml import Merge
from .units import power_of_unit


def _in_rows(cell: Cell, merge: Merge) -> Cell:
    """A number is marked, since an amount may be each row's own or their total."""
    if isinstance(cell, str) and len(values := set(readings(cell).values())) != 1:
        return Repeated(cell)
    if not isinstance(cell, str | int | float) or isinstance(cell, bool):
        return cell
    marked = Formatted(values.pop() if isinstance(cell, str) else cell)
    marked.shown = (
        cell.shown if isinstance(cell, Formatted) else Shown(unit_of(cell), own_power(cell))
    )
    marked.merged = merge.reference
    return marked


def fill_down(rows: list[list[Cell]], merges: Iterable[Merge]) -> None:
    """Repeat each merged cell in the rows that it covers, if they hold anything of their own.

    Text is not repeated across columns, where it is a title or the heading of a group, unless it
    is a unit.
    """
    has_own_cells: dict[int, bool] = {}
    for merge in merges:
        top, k = merge.rows[0], merge.columns[0]
        if not (0 <= top < len(rows) and filled(rows[top][k : k + 1])):
            continue
        cell = rows[top][k]
        if isinstance(cell, str) and not readings(cell) and power_of_unit(cell) is not None:
            stop = min(merge.columns.stop, len(rows[top]))
            rows[top][k:stop] = [cell] * (stop - k)
        covered = range(top + 1, min(merge.rows.stop, len(rows)))
        below = [i for i in covered if has_own_cells.setdefault(i, bool(filled(rows[i])))]
        if below and not isinstance(repeated := _in_rows(cell, merge), Repeated):
            rows[top][k] = repeated
        for i in below:
            rows[i] += [""] * (k + 1 - len(rows[i]))
            rows[i][k] = repeated


def spoil_across(
    columns: list[Row], lines: Sequence[int], places: Sequence[int], merges: Iterable[Merge]
) -> None:
    """Make a fault of each number that is merged across several of a table's columns.

    `lines` holds the sheet's number for each of the table's rows, and `places` for each column.
    """
    wide = [merge for merge in merges if len(merge.columns) > 1]
    row_of = {line - 1: row for row, line in enumerate(lines)} if wide else {}
    for merge in wide:
        covered = [k for k, place in enumerate(places) if place in merge.columns]
        row = row_of.get(merge.rows[0])
        if row is not None and len(covered) > 1 and readings(columns[covered[0]][row]):
            cause = "is merged across several columns; unmerge it, and give each its own number"
            for k in covered:
                column = columns[k]
                columns[k] = spoilt = column if isinstance(column, list) else list(column)
                spoilt[row] = Fault(merge.reference, cause)
