"""Tables with one risk a row."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from .. import checks
from ..errors import InputError, LimitError
from ..methods.book import Book
from ..risks.base import Risk
from ..risks.convert import as_family
from . import book_rows, cells
from .book_columns import families_of
from .names import RowNames
from .table import Table, plain_numbers

MOST_RISKS = 20_000_000
"""Ten times the largest book in view. More is likely to be an amount in the count column."""

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2 ** 64 over the golden ratio: odd, with well mixed bits
_MIXER_SHIFT = np.uint64(29)  # brings a product's good high bits down to its poor low ones


class Named(NamedTuple):
    """Risks and their names. A row with a count gives that many risks, all with its name."""

    book: Book
    names: Sequence[str]


class _Coded(NamedTuple):
    """A column as its distinct values, and each row's place among them."""

    values: list[cells.Cell]
    places: IntArray


def _check_size(risks: float, source: str) -> None:
    if risks > MOST_RISKS:
        raise LimitError(f"{source} is over the limit of {MOST_RISKS:,} risks; check its counts")


def named_policies(entries: Mapping[str, book_rows.Policies], source: str) -> Named:
    counts = [policies.number for policies in entries.values()]
    _check_size(sum(counts), source)
    book = Book.of([policies.risk for policies in entries.values()], as_family)
    names = RowNames(list(entries), range(len(entries)), np.array(counts))
    return Named(book.repeated(np.array(counts)), names)


def _columns(table: Table) -> list[str]:
    """What each column means."""
    names = [book_rows.column_named(header) for header in table.header]
    if table.header and not table.header[0]:  # a saved DataFrame's index
        names[0] = "notes" if "name" in names else "name"
    extra = set()
    if None in names and "distribution" in names:
        given = list(table.columns[names.index("distribution")])
        for cell in dict.fromkeys(given):
            try:
                extra |= set(book_rows.parameters_of(cells.key(cell))) if cells.key(cell) else set()
            except InputError as error:
                raise table.error(given.index(cell), "distribution", error) from None
    found = []
    for header, name in zip(table.header, names, strict=True):
        if name is None and cells.key(header) not in extra:
            hint = checks.suggest(header.lower(), book_rows.COLUMNS)
            if "distribution" not in names and not hint.startswith("did"):
                hint = "if this is a history of losses, use --losses or Portfolio.from_losses"
            raise table.error(None, header, f"unknown column; {hint}")
        if (name or cells.key(header)) in found and name != "notes":
            raise table.error(None, header, "it appears twice; remove one")
        found.append(name or cells.key(header))
    if "distribution" not in found:
        raise table.error(None, "distribution", "a book needs this column")
    return found


def _listed(table: Table, k: int) -> _Coded:
    """A column of lists of numbers, with spaces or semicolons between."""

    def numbers_in(cell: cells.Cell) -> tuple[float, ...] | None:
        if cells.is_blank(cell):
            return None
        if not isinstance(cell, str):
            return tuple(map(table.parse, np.ravel(cell).tolist()))
        parts = re.split(r"[\s;]+|,\s+", cell.strip(" []"))
        plain = plain_numbers(parts) if all(parts) else None
        return tuple(map(table.parse, parts) if plain is None else plain.tolist())

    found, known = [], dict[Hashable, int]()
    places = np.empty(len(table.lines), np.int64)
    for row, cell in enumerate(table.columns[k]):
        key = cell if isinstance(cell, str | None) else row
        if key not in known:
            try:
                found.append(numbers_in(cell))
            except InputError as error:
                raise table.error(row, table.header[k], error) from None
            known[key] = len(found) - 1
        places[row] = known[key]
    return _Coded(found, places)


def _coded(column: Sequence[Hashable]) -> _Coded:
    places = {cell: place for place, cell in enumerate(dict.fromkeys(column))}
    if len(places) == 1:
        return _Coded(list(places), np.zeros(len(column), np.int64))
    return _Coded(list(places), np.fromiter(map(places.__getitem__, column), np.int64, len(column)))


def _names(table: Table, columns: list[str], counts: IntArray) -> RowNames:
    given = None
    if "name" in columns:
        given = list(map(cells.text_of, table.columns[columns.index("name")]))
    names = RowNames(given, table.lines, counts)
    if given is None and getattr(table.lines, "is_unique", True):
        return names
    if len(set(names.of_rows)) < len(counts):
        first: dict[str, int] = {}
        for row, name in enumerate(names.of_rows):
            if first.setdefault(name, row) != row:
                cause = f"{name!r} is also in row {table.lines[first[name]]}; names must differ"
                raise table.error(row, "name", cause)
    return names


def _distinct(columns: list[FloatArray]) -> tuple[IntArray, IntArray] | None:
    """The first of each set of equal rows, and each row's set. None if few rows are repeated.

    Rows are matched by a hash, and then compared in full.
    """
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = (hashes ^ (hashes >> _MIXER_SHIFT) ^ column.view(np.uint64)) * _MIXER
    if 2 * (1 + np.count_nonzero(np.diff(np.sort(hashes)))) > len(hashes):
        return None
    _, firsts, sets = np.unique(hashes, return_index=True, return_inverse=True)
    if not all(np.array_equal(own[firsts][sets], own, equal_nan=True) for own in columns):
        return None
    return np.sort(firsts), np.argsort(np.argsort(firsts))[sets]


class _BookTable:
    """A table's columns, read as what they mean."""

    def __init__(self, table: Table) -> None:
        self.table, self.columns = table, _columns(table)
        table.labels = {k for k, name in enumerate(self.columns) if name in ("name", "notes")}
        spellings, self.kinds = _coded(table.columns[self.columns.index("distribution")])
        self.distributions = [cells.key(cell) for cell in spellings]
        """Row i has distributions[kinds[i]]."""
        self.numbers: dict[str, FloatArray] = {}
        self.lists: dict[str, _Coded] = {}
        for k, name in enumerate(self.columns):
            if name in book_rows.LISTS:
                self.lists[name] = _listed(table, k)
            elif name != "distribution" and k not in table.labels:
                self.numbers[name] = table.numbers(k)

    def take_counts(self) -> IntArray:
        """A bad count is left in its row, which is then read alone and names the fault."""
        given = self.numbers.get("count", np.full(len(self.kinds), np.nan))
        good = np.isnan(given) | ((given >= 1) & (given == np.floor(given)) & (given < np.inf))
        self.numbers["count"] = np.where(good, np.nan, given)
        counts = np.where(good, np.fmax(given, 1), 1)
        _check_size(counts.sum(), self.table.source)
        return counts.astype(np.int64)

    def as_floats(self) -> list[FloatArray]:
        """Columns in which just the rows that give equal risks are equal."""
        codes = [self.kinds, *(coded.places for coded in self.lists.values())]
        return [*(own.astype(float) for own in codes), *self.numbers.values()]

    def _risk_in(self, row: int) -> Risk:
        terms: book_rows.Terms = {"distribution": self.distributions[self.kinds[row]]}
        for name, column in self.numbers.items():
            if not math.isnan(value := float(column[row])):
                terms[name] = value
        for name, (values, places) in self.lists.items():
            if values[places[row]] is not None:
                terms[name] = values[places[row]]
        try:
            return book_rows.with_terms(book_rows.severity_from(terms), terms).risk
        except book_rows.ColumnError as error:
            headers = dict(zip(self.columns, self.table.header, strict=True))
            raise self.table.error(row, headers.get(error.column, error.column), error) from None

    def book_of(self, rows: IntArray) -> Book:
        """Those rows, a column at a time where that can be done, and otherwise one by one."""
        kinds, numbers = self.kinds, self.numbers
        for values, places in self.lists.values():
            kinds = np.where(np.array([own is None for own in values])[places], kinds, -1)
        if len(rows) < len(kinds):
            kinds, numbers = kinds[rows], {name: own[rows] for name, own in numbers.items()}
        parts, left = [], np.ones(len(rows), bool)
        for places, family in families_of(self.distributions, kinds, numbers):
            parts.append((places, Book.of_family(family)))
            left[places] = False
        if left.any():
            risks = [self._risk_in(row) for row in rows[left].tolist()]
            parts.append((np.flatnonzero(left), Book.of(risks, as_family)))
        return Book.interleaved(parts)


def read_book(table: Table) -> Named:
    read = _BookTable(table)
    counts = read.take_counts()
    names, every_row = _names(table, read.columns, counts), np.arange(len(counts))
    firsts, sets = _distinct(read.as_floats()) or (every_row, every_row)
    book = read.book_of(firsts)
    return Named(Book(book.families, book.rows[sets]).repeated(counts), names)
