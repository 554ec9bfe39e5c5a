"""A table from a CSV, TSV or xlsx file or a DataFrame, with the place of every cell."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputError, LimitError
from . import cells
from .cells import Cell, Row, filled, has_number
from .delimited import HEADER_ROWS, Rows, collector_paused, header_at, read_delimited
from .files import decode, read_bytes
from .workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | pd.DataFrame"

MOST_ROWS = 5_000_000
"""In a text file. As Python strings, their cells take a few gigabytes."""

_WORKBOOK_STARTS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # a zip file, and an older or encrypted one


class Table:
    """`columns` hold raw cells, and `lines` each row's number as a spreadsheet would show it."""

    def __init__(
        self, source: str, header: list[str], columns: list[Row], lines: Row, mark: str = "."
    ) -> None:
        """`mark` is the decimal mark to assume for 1.000 if no cell shows which is in use."""
        self.source, self.header, self.columns, self.lines = source, header, columns, lines
        self._usual = mark
        self.labels: set[int] = set()
        """Columns of names, whose cells say nothing of the decimal mark."""

    def error(self, row: int | None, column: str | None, cause: object) -> InputError:
        place = [self.source] + ([] if row is None else [f"row {self.lines[row]}"])
        place += [] if column is None else [f"column {column!r}"]
        return InputError(f"{', '.join(place)}: {cause}")

    def _amount_cells(self) -> Iterator[Cell]:
        return (c for k, column in enumerate(self.columns) if k not in self.labels for c in column)

    @cached_property
    def _mark(self) -> str | None:
        texts = {cell for cell in self._amount_cells() if isinstance(cell, str)}
        return cells.decimal_mark(texts, self._usual)

    @cached_property
    def _shows_points(self) -> bool:
        return any(list(cells.readings(cell)) == ["."] for cell in self._amount_cells())

    def parse(self, cell: Cell) -> float:
        """1,000 is read as a thousand only if some cell shows that the point is the mark."""
        if not cells.is_ambiguous(cell):
            return cells.number(cell, None)
        is_guess = self._mark == self._usual == "." and "," in cell and not self._shows_points
        return cells.number(cell, None if is_guess else self._mark)

    def numbers(self, k: int) -> FloatArray:
        """Column k, with NaN for blanks."""
        column = self.columns[k]
        if isinstance(column, np.ndarray) and column.dtype.kind in "fiu":
            return column.astype(float)
        if (plain := plain_numbers(column)) is not None:
            return plain
        out, seen = np.full(len(column), np.nan), dict[str, float]()
        for row, cell in enumerate(column):
            try:
                if not isinstance(cell, str):
                    out[row] = np.nan if cells.is_blank(cell) else self.parse(cell)
                    continue
                if cell not in seen:
                    seen[cell] = np.nan if cells.is_blank(cell) else self.parse(cell)
                out[row] = seen[cell]
            except InputError as error:
                raise self.error(row, self.header[k], error) from None
        return out


def plain_numbers(texts: Row) -> FloatArray | None:
    """Quickly, if all are bare numbers and one shows that the point is the decimal mark."""
    try:
        joined = " ".join(texts)
        clear = "." not in joined or re.search(r"\.(\d{1,2}|\d{4,})\b|\b0\.", joined)
        if clear and not joined.encode("ascii").translate(None, b"0123456789.eE+ -"):
            filled = texts if all(texts) else [cell or "nan" for cell in texts]
            return np.fromiter(map(float, filled), float, len(texts))
    except (TypeError, ValueError):
        pass
    return None


def _read_rows(path: Path) -> Rows:
    data = read_bytes(path)
    if data.startswith(_WORKBOOK_STARTS):
        return Rows(read_workbook(data, path.name), ".")
    if max(data.count(b"\n"), data.count(b"\r")) > MOST_ROWS:
        raise LimitError(f"{path.name} is over the limit of {MOST_ROWS:,} rows; split or group it")
    return read_delimited(decode(data, path.name), path.name)


def _required_header(rows: Sequence[Row], name: str) -> int:
    """Where no full row of text stands out, the first that has two cells and no number."""
    for at, row in enumerate(rows):
        if filled(row) > 1 and not has_number(row if len(rows) > 1 else row[:1]):
            return at
    raise InputError(f"{name} has no header: put a row of column names above the data")


def read_table(path: Path, needs_header: bool = True, text_rows: bool = False) -> Table:
    """With `text_rows`, rows below the header may hold no number."""
    rows, mark = _read_rows(path)
    # Most rows show in their first cell that they are not empty, which is much quicker to see.
    firsts = (row and isinstance(row[0], str) and row[0].strip() for row in rows)
    used = [i for i, first in enumerate(firsts) if first or filled(rows[i])]
    if not used:
        raise InputError(f"{path.name} is empty")
    top = [rows[i] for i in used[:HEADER_ROWS]]
    at = header_at(top, takes_first=text_rows)
    if at is None and needs_header:
        at = _required_header(top, path.name)
    names = [] if at is None else [cells.text_of(cell) for cell in top[at]]
    if not (used := used if at is None else used[at + 1 :]):
        raise InputError(f"{path.name} has a header but no rows below it")
    with collector_paused():
        columns: list[Row] = list(itertools.zip_longest(*(rows[i] for i in used), fillvalue=""))
    columns += [("",) * len(used)] * (len(names) - len(columns))
    names += [""] * (len(columns) - len(names))
    kept = [k for k, column in enumerate(columns) if names[k] or filled(column)]
    lines = [i + 1 for i in used]
    table = Table(path.name, [names[k] for k in kept], [columns[k] for k in kept], lines, mark)
    if needs_header:
        _refuse_unnamed_columns(table, kept)
    return table


def _refuse_unnamed_columns(table: Table, places: list[int]) -> None:
    """The first may be a saved DataFrame's index. `places` are the columns' own in the file."""
    for header, column, place in list(zip(table.header, table.columns, places, strict=True))[1:]:
        if not header:
            row = next(row for row, cell in enumerate(column) if filled([cell]))
            cause = "has no column name above it; check for a stray cell or an unquoted separator"
            raise table.error(row, None, f"cell {place + 1}, {column[row]!r}, {cause}")


def as_table(source: Source) -> Table:
    if isinstance(source, str | PathLike):
        return read_table(Path(source))
    if not hasattr(source, "columns"):
        raise InputError(f"give a path or a DataFrame, not {type(source).__name__}")
    if source.empty:
        raise InputError("the DataFrame is empty")
    frame = source.reset_index() if "name" in map(cells.key, source.index.names) else source
    columns = []
    for _, column in frame.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
            columns.append(column.to_numpy())
        else:
            columns.append(column.astype(object).where(column.notna(), None).tolist())
    return Table("the DataFrame", list(map(cells.text_of, frame.columns)), columns, frame.index)
