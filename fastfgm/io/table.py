"""A table from a CSV, TSV or xlsx file or a DataFrame, with the place of every cell."""

import csv
import gc
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ..errors import InputError, LimitError
from . import cells
from .files import decode, read_bytes
from .workbook import read_workbook

MOST_ROWS = 5_000_000
_Row = Sequence[Any]


class Table:
    """`columns` hold raw cells, and `lines` each row's number as a spreadsheet would show it."""

    def __init__(
        self, source: str, header: list[str], columns: list[_Row], lines: _Row, mark: str = "."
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

    @cached_property
    def _mark(self) -> str | None:
        own = (column for k, column in enumerate(self.columns) if k not in self.labels)
        return cells.decimal_mark(
            {c for column in own for c in column if isinstance(c, str)}, self._usual
        )

    def parse(self, cell: Any) -> float:
        if not cells.is_ambiguous(cell):
            return cells.number(cell, None)
        assumed = self._mark == self._usual == "." and "," in cell and not self._has_points
        return cells.number(cell, None if assumed else self._mark)

    @cached_property
    def _has_points(self) -> bool:
        own = (column for k, column in enumerate(self.columns) if k not in self.labels)
        return any(list(cells.readings(c)) == ["."] for column in own for c in column)

    def numbers(self, k: int) -> Array:
        """Column k, with NaN for blanks."""
        column = self.columns[k]
        if isinstance(column, np.ndarray) and column.dtype.kind in "fiu":
            return column.astype(float)
        if (plain := plain_numbers(column)) is not None:
            return plain
        out, seen = np.full(len(column), np.nan), dict[Any, float]()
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


def plain_numbers(texts: _Row) -> Array | None:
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


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A list for each row sets off the garbage collector, to no use, for most of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _filled(row: _Row) -> int:
    return sum(
        cell is not None and (not isinstance(cell, str) or bool(cell.strip())) for cell in row
    )


def _has_number(row: _Row) -> bool:
    return any(cells.readings(cell) for cell in row)


def _header_at(rows: Sequence[_Row], first: bool = False) -> int | None:
    """The fullest row of text that has no fuller row above it. Rows above it are a title."""
    best, most = None, 0
    for i, row in enumerate(rows[:100]):
        count = _filled(row)
        words = count - sum(bool(cells.readings(cell)) for cell in row)
        follows_title = not first and best is not None and not any(map(_has_number, rows[best:i]))
        if count and words == count and (count > most or (count == most and follows_title)):
            best = i
        most = max(most, count)
    return best


def _split(text: str, separator: str, name: str, limit: int | None = None) -> list[list[str]]:
    lines: Any = io.StringIO(text)
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        return list(itertools.islice(reader, limit))
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: {error}; check its quotes") from None


def _separator(text: str, name: str) -> str:
    """The one under which the rows best fit their header."""

    def merit(separator: str) -> tuple[float, int]:
        try:
            rows = _split(text[:200_000], separator, name, 200)
        except InputError:
            return -1, 0
        at = _header_at(rows)
        body = [row for row in rows[at or 0 :] if _filled(row)]
        if not body or len(body[0]) < 2:
            return 0.3, 0
        fits = sum(len(row) > 1 and _filled(row[len(body[0]) :]) == 0 for row in body) / len(body)
        clean = sum(map(_has_number, body)) + 1 >= len(body) / 2
        titled = at is not None or not any(not _has_number(r) and _filled(r) for r in rows[:1])
        return fits * (1 if titled else 0.25) * (1 if clean else 0.9), len(body[0]) * (
            at is not None
        )

    best = max("\t;|,", key=merit)
    if merit(best)[0] > 0.3:
        return best
    spaced = [line.split() for line in text[:20_000].splitlines()[:-1] if line.strip()]
    if (
        len(spaced) > 1
        and len({len(row) for row in spaced}) == 1 < len(spaced[0])
        and merit(" ")[0] == 1
    ):
        return " "
    return "\t"


def read_rows(path: Path) -> tuple[list[Any], str]:
    """All rows, and the decimal mark to assume."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(data, path.name), "."
    if max(data.count(b"\n"), data.count(b"\r")) > MOST_ROWS:
        raise LimitError(f"{path.name} is over the limit of {MOST_ROWS:,} rows; split or group it")
    text = decode(data, path.name)
    text = (
        re.sub(r"\A(\s*#[^\n]*\n)+", lambda m: "\n" * m[0].count("\n"), text)
        if re.match(r"\s*#[^,;\t]", text)
        else text
    )
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _separator(text, path.name)
    with _collector_paused():
        rows = _split(text, separator, path.name)
    single = all(len(row) < 2 for row in rows[:100])
    return rows, "." if separator in ", " or single else ""


def read_table(path: Path, needs_header: bool = True, text_rows: bool = False) -> Table:
    """With `text_rows`, rows below the header may hold no number."""
    rows, mark = read_rows(path)
    # Most rows show in their first cell that they are not empty, which is much quicker to see.
    firsts = (row and isinstance(row[0], str) and row[0].strip() for row in rows)
    used = [i for i, first in enumerate(firsts) if first or _filled(rows[i])]
    if not used:
        raise InputError(f"{path.name} is empty")
    at = _header_at([rows[i] for i in used[:100]], text_rows)
    if at is None and needs_header:
        at = next(
            (
                n
                for n, i in enumerate(used[:100])
                if not _has_number(rows[i][:1] if len(used) < 2 else rows[i])
                and _filled(rows[i]) > 1
            ),
            None,
        )
        if at is None:
            raise InputError(f"{path.name} has no header: put a row of column names above the data")
    names = [] if at is None else [cells.text_of(cell) for cell in rows[used[at]]]
    used = used if at is None else used[at + 1 :]
    if not used:
        raise InputError(f"{path.name} has a header but no rows below it")
    with _collector_paused():
        columns = list(itertools.zip_longest(*(rows[i] for i in used), fillvalue=""))
    columns += [("",) * len(used)] * (len(names) - len(columns))
    names += [""] * (len(columns) - len(names))
    kept = [k for k, column in enumerate(columns) if names[k] or any(_filled([c]) for c in column)]
    table = Table(
        path.name, [names[k] for k in kept], [columns[k] for k in kept], [i + 1 for i in used], mark
    )
    for k in range(1, len(kept) if at is not None and needs_header else 0):
        if not table.header[k]:
            row = next(row for row, cell in enumerate(table.columns[k]) if _filled([cell]))
            cause = "has no column name above it; check for a stray cell or an unquoted separator"
            raise table.error(row, None, f"cell {kept[k] + 1}, {table.columns[k][row]!r}, {cause}")
    return table


def as_table(source: Any) -> Table:
    """From a path or a DataFrame."""
    if not hasattr(source, "columns"):
        try:
            return read_table(Path(source))
        except TypeError:
            raise InputError(f"give a path or a DataFrame, not {type(source).__name__}") from None
    if source.empty:
        raise InputError("the DataFrame is empty")
    if any(cells.key(name) == "name" for name in source.index.names):
        source = source.reset_index()
    columns = []
    for _, column in source.items():
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"
        columns.append(
            column.to_numpy()
            if plain
            else column.astype(object).where(column.notna(), None).tolist()
        )
    return Table("the DataFrame", [cells.text_of(c) for c in source.columns], columns, source.index)
