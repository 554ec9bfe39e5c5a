"""From a file of any kind, or a DataFrame, to a `Table`."""

import io
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..errors import InputError, LimitError
from . import cells, long_csv
from .choices import NO_CHOICES, Choices
from .delimited import Rows, read_delimited, with_separator
from .files import decode, read_bytes
from .kinds import TableKind, kind_of
from .layout import table_of_rows
from .selection import apply_choices
from .table import Table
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
        raise LimitError(f"{name} is over the limit of {MOST_ROWS:,} rows; group its rows first")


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
                f"{name} is over the limit of {_MOST_CELLS:,} cells; group its rows first"
            )
        frame = file.read().to_pandas()
    except LimitError:
        raise
    except (ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{name} is not a readable Parquet file: {error}") from None
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind in "iu")
    return _of_frame(frame.set_axis(range(1, len(frame) + 1)), name)


def read_table(
    path: Path,
    needs_header: bool = True,
    text_rows: bool = False,
    sheet: str | int | None = None,
    is_listing: Callable[[Sequence[str]], bool] = lambda header: False,
) -> Table:
    """With `text_rows`, rows below the header may hold no number.

    `is_listing` says by the header whether the rows are only to be totalled. The spelling of their
    numbers is then of no use, so a long file may be read by a quicker way that does not keep it.
    """
    data, name = read_bytes(path), path.name
    if data.startswith(_WORKBOOK_STARTS):
        sheet, rows, facts = read_workbook(data, name, sheet)
        table = table_of_rows(Rows(rows, "."), name, needs_header, text_rows, facts)
        table.usage.sheet = sheet
        return table
    if sheet is not None:
        raise InputError(f"--sheet is for a workbook, and {name} is not one")
    if data.startswith(_PARQUET_ENDS) and (data.endswith(_PARQUET_ENDS) or b"\0" in data):
        return _read_parquet(data, name)
    _refuse_long(max(data.count(b"\n"), data.count(b"\r")), name)
    text = with_separator(decode(data, name))
    head = long_csv.head_of(text, name) if needs_header and not text_rows else None
    if head and is_listing(head.header) and (whole := long_csv.whole_table(text, head)):
        return whole
    return table_of_rows(read_delimited(text, name), name, needs_header, text_rows)


def _cells_of(column: "pd.Series[Any]") -> list[cells.Cell]:
    """With None for a blank. Equal texts are one object, which is quick to make and to look up."""
    if column.dtype == object or column.dtype.name not in ("str", "string", "category"):
        return list(column.astype(object).where(column.notna(), None).tolist())
    places, distinct = column.factorize()  # A blank has the place -1.
    if len(distinct) == 1 and not places.any():
        return list(distinct.tolist()) * len(places)
    return list(np.array([*distinct.tolist(), None], object)[places].tolist())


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
            columns.append(_cells_of(column))
    return Table(name, list(map(cells.text_of, frame.columns)), columns, lines)


def as_table(source: Source, choices: Choices = NO_CHOICES) -> Table:
    """Without the rows and columns that the user has left out."""

    def is_listing(header: Sequence[str]) -> bool:
        return choices.is_listing or kind_of(header) is TableKind.PERIODS

    if isinstance(source, str | PathLike):
        table = read_table(Path(source), sheet=choices.sheet, is_listing=is_listing)
    elif not hasattr(source, "columns"):
        raise InputError(f"give a path or a DataFrame, not {type(source).__name__}")
    elif choices.sheet is not None:
        raise InputError("sheet is for a workbook, not a DataFrame")
    else:
        table = _of_frame(source, "the DataFrame")
    apply_choices(table, choices)
    return table
