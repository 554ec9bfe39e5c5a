"""A header and columns of cells, with the place of every cell."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from .. import checks
from ..errors import InputError
from . import cells, units
from .cells import Cell, Row
from .usage import Usage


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
        self.kept_rows: set[int] = set()
        """Those that the user says are data."""
        self.usage = Usage(source)
        self._with_units: set[int] = set()
        """The columns that have been read and are not bare numbers."""

    @property
    def has_named_rows(self) -> bool:
        """As a DataFrame's index may give it."""
        return not all(isinstance(self.lines[end], int | np.integer) for end in (0, -1))

    def rows_in_percent(self, k: int) -> Iterator[int]:
        """Of a column that has been read."""
        column = self.columns[k] if k in self._with_units else ()
        return (row for row, cell in enumerate(column) if _unit_of(cell) == cells.PERCENT)

    def named(self, name: str) -> list[int]:
        """The columns with that heading, however it is spelled."""
        places = [k for k, header in enumerate(self.header) if header == name]
        places = places or [k for k, h in enumerate(self.header) if cells.key(h) == cells.key(name)]
        if not places:
            raise self.error(None, name, f"no such column; {checks.suggest(name, self.header)}")
        return places

    def keep_rows(self, kept: BoolArray) -> None:
        if not kept.any():
            raise self.error(None, None, "no row is left")
        if not kept.all():
            self.kept_rows = {int(kept[:row].sum()) for row in self.kept_rows}
            self.lines = _kept(self.lines, kept)
            self.columns = [_kept(column, kept) for column in self.columns]

    def record_use(self, columns: list[str]) -> None:
        self.usage.rows, self.usage.columns = len(self.lines), columns
        self.usage.first_row, self.usage.last_row = str(self.lines[0]), str(self.lines[-1])

    def refuse_mixed_units(self, columns: Sequence[int]) -> None:
        """Of columns that have been read: their cells' currencies, and their headings' units."""
        places = {units.currency_in(self.header[k]): f"heading {self.header[k]!r}" for k in columns}
        for k in sorted(self._with_units.intersection(columns)):
            for row, cell in enumerate(self.columns[k]):
                if (unit := _unit_of(cell)) not in places:
                    places[unit] = f"row {self.lines[row]}, column {self.header[k]!r}"
        currencies = [unit for unit in places if unit not in ("", cells.PERCENT)]
        for one, other in itertools.combinations(currencies, 2):
            if not units.codes_of(one) & units.codes_of(other):
                both = f"{places[one]} is in {one}, but {places[other]} is in {other}"
                raise self.error(None, None, f"{both}; convert them to one currency")
        powers = {units.power_in(self.header[k]): self.header[k] for k in columns}
        if len(stated := [repr(own) for power, own in powers.items() if power is not None]) > 1:
            raise self.error(
                None, None, f"{' and '.join(stated)} differ in unit; convert them to one"
            )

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

    def _value(self, cell: Cell) -> float:
        return np.nan if cells.is_blank(cell) else self.parse(cell)

    def numbers(self, k: int) -> FloatArray:
        """Column k, with NaN for blanks."""
        column = self.columns[k]
        if isinstance(column, np.ndarray) and column.dtype.kind in "fiu":
            return column.astype(float)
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
                raise self.error(row, self.header[k], error) from None
        return out


def _kept(column: Row, kept: BoolArray) -> Row:
    if isinstance(column, np.ndarray):
        return column[kept]
    return list(itertools.compress(column, kept))


def _unit_of(cell: Cell) -> str:
    """Most cells show at their two ends that they have none."""
    is_bare = isinstance(cell, str) and cell[:1].isdigit() and cell[-1:].isdigit()
    return "" if is_bare else cells.unit_of(cell)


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
