"""From a file of any kind, or a DataFrame, to a `Table`."""

import io
import itertools
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..collector import collector_paused
from ..errors import InputError, LimitError
from . import cells
from .cells import Row, filled, has_number
from .choices import NO_CHOICES, Choices
from .delimited import HEADER_ROWS, Rows, header_at, read_delimited
from .files import decode, read_bytes
from .table import Table
from .usage import listed, rows_named
from .workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | pd.DataFrame"

MOST_ROWS = 5_000_000
"""In a text or Parquet file. As Python strings, their cells take a few gigabytes."""

_MOST_CELLS = 100_000_000  # in a Parquet file, which can unpack to any size
_WORKBOOK_STARTS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # a zip file, and an older or encrypted one
_PARQUET_ENDS = b"PAR1"


def _refuse_long(rows: int, name: str) -> None:
    if rows > MOST_ROWS:
        raise LimitError(f"{name} is over the limit of {MOST_ROWS:,} rows; split or group it")


def _read_parquet(data: bytes, name: str) -> Table:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise InputError(f"{name} is a Parquet file; install fastfgm's parquet extra") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        _refuse_long(file.metadata.num_rows, name)
        if file.metadata.num_rows * file.metadata.num_columns > _MOST_CELLS:
            raise LimitError(
                f"{name} is over the limit of {_MOST_CELLS:,} cells; split or group it"
            )
        frame = file.read().to_pandas()
    except LimitError:
        raise
    except (ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{name} is not a readable Parquet file: {error}") from None
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind in "iu")
    return _of_frame(frame.set_axis(range(1, len(frame) + 1)), name)


def _required_header(rows: Sequence[Row], name: str) -> int:
    """Where no full row of text stands out, the first that has two cells and no number."""
    for at, row in enumerate(rows):
        if filled(row) > 1 and not has_number(row if len(rows) > 1 else row[:1]):
            return at
    raise InputError(f"{name} has no header: put a row of column names above the data")


def read_table(
    path: Path, needs_header: bool = True, text_rows: bool = False, sheet: str | int | None = None
) -> Table:
    """With `text_rows`, rows below the header may hold no number."""
    data, name = read_bytes(path), path.name
    if data.startswith(_WORKBOOK_STARTS):
        sheet, rows = read_workbook(data, name, sheet)
        table = _of_rows(Rows(rows, "."), name, needs_header, text_rows)
        table.usage.sheet = sheet
        return table
    if sheet is not None:
        raise InputError(f"--sheet is for a workbook, and {name} is not one")
    if data.startswith(_PARQUET_ENDS) and (data.endswith(_PARQUET_ENDS) or b"\0" in data):
        return _read_parquet(data, name)
    _refuse_long(max(data.count(b"\n"), data.count(b"\r")), name)
    return _of_rows(read_delimited(decode(data, name), name), name, needs_header, text_rows)


def _of_rows(given: Rows, name: str, needs_header: bool, text_rows: bool) -> Table:
    rows, mark = given
    # Most rows show in their first cell that they are not empty, which is much quicker to see.
    firsts = (row and isinstance(row[0], str) and row[0].strip() for row in rows)
    used = [i for i, first in enumerate(firsts) if first or filled(rows[i])]
    if not used:
        raise InputError(f"{name} is empty")
    top = [rows[i] for i in used[:HEADER_ROWS]]
    at = header_at(top, takes_first=text_rows)
    if at is None and needs_header:
        at = _required_header(top, name)
    names = [] if at is None else [cells.text_of(cell) for cell in top[at]]
    titles = [i + 1 for i in used[: at or 0]]
    if not (used := used if at is None else used[at + 1 :]):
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


def _of_frame(frame: "pd.DataFrame", name: str) -> Table:
    if frame.empty:
        raise InputError(f"{name} is empty")
    lines = frame.index
    frame = frame.reset_index() if "name" in map(cells.key, frame.index.names) else frame
    columns = []
    for _, column in frame.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
            columns.append(column.to_numpy())
        else:
            columns.append(column.astype(object).where(column.notna(), None).tolist())
    return Table(name, list(map(cells.text_of, frame.columns)), columns, lines)


def as_table(source: Source, choices: Choices = NO_CHOICES) -> Table:
    """Without the rows and columns that the user has left out."""
    if isinstance(source, str | PathLike):
        table = read_table(Path(source), sheet=choices.sheet)
    elif not hasattr(source, "columns"):
        raise InputError(f"give a path or a DataFrame, not {type(source).__name__}")
    elif choices.sheet is not None:
        raise InputError("sheet is for a workbook, not a DataFrame")
    else:
        table = _of_frame(source, "the DataFrame")
    if ignored := sorted({k for name in choices.ignore for k in table.named(name)}):
        table.usage.leave_out(listed([repr(table.header[k]) for k in ignored]), "as asked")
        for k in reversed(ignored):
            del table.header[k], table.columns[k]
    if choices.skip_rows or choices.keep_rows:
        _apply_to_rows(table, choices)
    return table


def _apply_to_rows(table: Table, choices: Choices) -> None:
    lines, skipped, kept = list(map(str, table.lines)), {*choices.skip_rows}, {*choices.keep_rows}
    for named, option in ((choices.skip_rows, "--skip-rows"), (choices.keep_rows, "--keep-rows")):
        if named and set(named).isdisjoint(lines):
            cause = f"{option} names none of the table's rows, {lines[0]} to {lines[-1]}"
            raise table.error(None, None, cause)
    table.kept_rows = {row for row, line in enumerate(lines) if line in kept}
    if left := [line for line in lines if line in skipped]:
        table.usage.leave_out(rows_named(left), "as asked")
    table.keep_rows(np.array([line not in skipped for line in lines]))
