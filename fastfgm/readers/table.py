"""A header and columns of cells, with the place of every cell."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import TypeGuard

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from .. import checks
from ..errors import InputError, InputWarning, warn
from . import cells, units
from .cells import Cell, Row
from .faults import Faults, place_of
from .usage import Usage, rows_named


class Table:
    """`columns` hold raw cells, and `lines` each row's number as a spreadsheet would show it.

    A reader reports each fault that it can go on from, and they are raised together.
    """

    def __init__(
        self, source: str, header: list[str], columns: list[Row], lines: Row, mark: str = "."
    ) -> None:
        """`mark` is the decimal mark to assume for 1.000 if no cell shows which is in use."""
        self.source, self.header, self.columns, self.lines = source, header, columns, lines
        self._usual = mark
        self.labels: set[int] = set()
        """Columns of names, whose cells say nothing of the decimal mark."""
        self.kept_rows: set[int] = set()
        """Those that the user says are data."""
        self.row_of_units: dict[str, str] = {}
        """By heading, what a row beside the header says of each column's unit."""
        self.asked_powers: dict[str, int] = {}
        """By heading, the power of ten of the unit that the user says a column is in."""
        self.summing_cells: dict[str, set[object]] = {}
        """By heading, the lines in which a workbook's formula adds up that column."""
        self.hidden_lines: set[object] = set()
        self.hidden_headings: set[str] = set()
        self.unfiltered: dict[str, Row] = {}
        """By heading, the columns as they were before --where. Empty if that was not given."""
        self.filtered: set[str] = set()
        """The headings that --where names."""
        self.usage, self.faults = Usage(source), Faults(source)
        self._numbers: dict[int, FloatArray] = {}
        self._is_faulty: dict[int, BoolArray] = {}
        """For the columns that have any, which cells have been reported."""
        self._with_units: set[int] = set()
        """The columns that have been read and are not bare numbers."""

    # Its columns and rows

    @property
    def has_named_rows(self) -> bool:
        """As a DataFrame's index may give it."""
        return not all(isinstance(self.lines[end], int | np.integer) for end in (0, -1))

    def find(self, name: str) -> list[int]:
        """The columns with that heading, however it is spelled, and with or without its unit."""
        for spelled in (str, cells.key, lambda own: cells.key(units.without_unit(own))):
            wanted = name if spelled is str else cells.key(name)
            if places := [k for k, own in enumerate(self.header) if spelled(own) == wanted]:
                return places
        return []

    def named(self, name: str) -> list[int]:
        """As `find`, for a column that an option names, and that must be there."""
        if not (places := self.find(name)):
            raise self.error(None, name, f"no such column; {checks.suggest(name, self.header)}")
        return places

    def keep_rows(self, kept: BoolArray) -> None:
        if not kept.any():
            raise self.error(None, None, "no row is left")
        if not kept.all():
            places = np.cumsum(kept) - 1
            self.kept_rows = {int(places[row]) for row in self.kept_rows if kept[row]}
            self.lines = _kept(self.lines, kept)
            self.columns = [_kept(column, kept) for column in self.columns]
            self._numbers = {k: own[kept] for k, own in self._numbers.items()}
            self._is_faulty = {k: own[kept] for k, own in self._is_faulty.items()}

    def leave_out_rows(self, chosen: BoolArray, why: str, way_back: str | None = None) -> None:
        """As `Usage.leave_out`, and take those rows out of the table."""
        if chosen.any():
            self.usage.leave_out(rows_named(_kept(self.lines, chosen)), why, way_back)
            self.keep_rows(~chosen)

    def record_use(self, meanings: dict[int, str]) -> None:
        """The end of a reading, which stops at any faults. `meanings` is of the used columns."""
        self.faults.stop()
        self.usage.rows, self.usage.columns = len(self.lines), list(meanings.values())
        self.usage.first_row, self.usage.last_row = str(self.lines[0]), str(self.lines[-1])
        if hidden := self.hidden_lines and [own for own in self.lines if own in self.hidden_lines]:
            notice = "hidden or filtered in the sheet, but used; to leave out rows, use --skip-rows"
            warn(f"{self.source}, {rows_named(hidden)}: {notice}", InputWarning)
        for heading in self.hidden_headings.intersection(self.header[k] for k in meanings):
            self.notice(
                None, heading, "hidden in the sheet, but used; to leave it out, use --ignore"
            )

    # Its faults

    def _lines_of(self, row: int | None) -> list[object]:
        return [] if row is None else [self.lines[row]]

    def notice(self, row: int | None, column: str | None, text: str) -> None:
        place = ", ".join([self.source, *place_of(self._lines_of(row), column)])
        warn(f"{place}: {text}", InputWarning)

    def report(self, row: int | None, column: str | None, cause: object) -> None:
        self.faults.add(self._lines_of(row), column, cause)

    def report_cells(self, chosen: BoolArray, k: int, cause: object) -> None:
        """Of column k, but for any that have been reported already."""
        is_faulty = self._is_faulty.setdefault(k, np.zeros(len(self.lines), bool))
        if (new := chosen & ~is_faulty).any():
            self.faults.add(_kept(self.lines, new), self.header[k], cause)
            is_faulty |= new

    def report_cell(self, row: int, k: int, cause: object) -> None:
        if k not in self._is_faulty:
            self._is_faulty[k] = np.zeros(len(self.lines), bool)
        if not self._is_faulty[k][row]:
            self.report(row, self.header[k], cause)
            self._is_faulty[k][row] = True

    def faulty_rows(self) -> BoolArray:
        """Those in which a cell has been reported."""
        return reduce(np.logical_or, self._is_faulty.values(), np.zeros(len(self.lines), bool))

    def error(self, row: int | None, column: str | None, cause: object) -> InputError:
        """For a fault that the reader cannot go on from. It names those before it too."""
        return self.faults.with_one_more(self._lines_of(row), column, cause)

    # Its numbers

    def marked_cells(self, k: int) -> Iterator[tuple[int, Cell]]:
        """The rows and cells of a column that has been read, but for plainly bare numbers."""
        for row, cell in enumerate(self.columns[k] if k in self._with_units else ()):
            is_bare = isinstance(cell, str) and cell[:1].isdigit() and cell[-1:].isdigit()
            if not is_bare and type(cell) is not float and cell != "":
                yield row, cell

    def _amount_cells(self) -> Iterator[Cell]:
        for k, column in enumerate(self.columns):
            if k not in self.labels and not is_numeric(column):
                yield from column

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

    def _value(self, cell: Cell) -> float:
        return np.nan if cells.is_blank(cell) else self.parse(cell)

    def numbers(self, k: int) -> FloatArray:
        """Column k as it is typed, with NaN for blanks and for the cells that are reported."""
        if k not in self._numbers:
            self._numbers[k] = checks.frozen(self._read(k))
        return self._numbers[k]

    def _read(self, k: int) -> FloatArray:
        column = self.columns[k]
        if is_numeric(column):
            return np.array(column, float)
        if type(column[0]) is float and set(map(type, column)) == {float}:
            return np.array(column)
        if (plain := plain_numbers(column)) is not None:
            return plain
        self._with_units.add(k)
        out, seen = np.full(len(column), np.nan), dict[str, float]()
        for row, cell in enumerate(column):
            try:
                if not isinstance(cell, str):
                    out[row] = cell if isinstance(cell, float) else self._value(cell)
                elif cell in seen:
                    out[row] = seen[cell]
                else:
                    out[row] = seen[cell] = self._value(cell)
            except InputError as error:
                self.report_cell(row, k, error)
        return out


def is_numeric(column: Row) -> bool:
    """Whether it is an array of numbers already, as those of a DataFrame may be."""
    return isinstance(column, np.ndarray) and column.dtype.kind in "fiu"


def is_one_object(column: object) -> TypeGuard[list[Cell]]:
    """Whether it is a list of one cell, repeated. That is far quicker to see than to hash each."""
    if not isinstance(column, list) or not column or column[0] is not column[-1]:
        return False
    return isinstance(column[0], str | None) and column.count(column[0]) == len(column)


def distinct_cells(column: Row) -> Sequence[Cell]:
    """In the order in which they first appear."""
    if isinstance(column, np.ndarray) and is_numeric(column):
        values, firsts = np.unique(column, return_index=True)
        return list(values[np.argsort(firsts)].tolist())
    if is_one_object(column):
        return column[:1]
    try:
        return list(dict.fromkeys(column))
    except TypeError:  # A DataFrame's cells may be lists.
        return list(dict.fromkeys(map(str, column)))


def _kept(column: Row, kept: BoolArray) -> Row:
    if isinstance(column, np.ndarray):
        return column[kept]
    return list(itertools.compress(column, kept.tolist()))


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
