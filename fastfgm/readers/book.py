"""Tables with one risk a row."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..errors import InputError, LimitError
from ..methods.book import Book
from ..risks.base import Risk
from ..risks.convert import as_family
from . import book_rows, cells
from .book_columns import families_of
from .book_headings import meanings
from .book_terms import Policies, with_terms
from .book_totals import drop_totals
from .choices import Choices
from .names import RowNames
from .table import Table, plain_numbers
from .usage import listed, read_as

MOST_RISKS = 20_000_000
"""Ten times the largest book in view. More is likely to be an amount in the count column."""

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2 ** 64 over the golden ratio: odd, with well mixed bits
_MIXER_SHIFT = np.uint64(29)  # brings a product's good high bits down to its poor low ones


class Named(NamedTuple):
    """Risks and their names. A row with a count gives that many risks, all with its name."""

    book: Book
    names: Sequence[str]
    loadings: FloatArray | None
    """One for each risk, with NaN where it has none. None if no risk has."""


class _Coded(NamedTuple):
    """A column as its distinct values, and each row's place among them."""

    values: list[cells.Cell]
    places: IntArray


def _check_size(risks: float, source: str) -> None:
    if risks > MOST_RISKS:
        raise LimitError(f"{source} is over the limit of {MOST_RISKS:,} risks; check its counts")


def _by_risk(loadings: FloatArray, counts: IntArray) -> FloatArray | None:
    return None if np.isnan(loadings).all() else np.repeat(loadings, counts)


def named_policies(entries: Mapping[str, Policies], loadings: FloatArray, source: str) -> Named:
    counts = [policies.number for policies in entries.values()]
    _check_size(sum(counts), source)
    book = Book.of([policies.risk for policies in entries.values()], as_family)
    names = RowNames(list(entries), range(len(entries)), np.array(counts))
    return Named(book.repeated(np.array(counts)), names, _by_risk(loadings, np.array(counts)))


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


def _switches(table: Table, k: int, name: str) -> FloatArray:
    words, places = _coded(table.columns[k])
    found = np.empty(len(words))
    for place, word in enumerate(words):
        try:
            found[place] = book_rows.switch(name, word)
        except InputError as error:
            raise table.error(int((places == place).argmax()), table.header[k], error) from None
    return found[places]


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
                heading = table.header[columns.index("name")] if given else "name"
                cause += "" if cells.key(heading) == "name" else ", or be left out with --ignore"
                raise table.error(row, heading, cause)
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

    def __init__(self, table: Table, choices: Choices) -> None:
        self.table, self.columns = table, meanings(table, choices.map)
        words = "name", "notes", *book_rows.SWITCHES
        table.labels = {k for k, name in enumerate(self.columns) if name in words}
        drop_totals(table, self.columns)
        spellings, self.kinds = _coded(table.columns[self.columns.index("distribution")])
        self.distributions = [cells.key(cell) for cell in spellings]
        """Row i has distributions[kinds[i]]."""
        self.numbers: dict[str, FloatArray] = {}
        self.lists: dict[str, _Coded] = {}
        for k, name in enumerate(self.columns):
            if name in book_rows.LISTS:
                self.lists[name] = _listed(table, k)
            elif name in book_rows.SWITCHES:
                self.numbers[name] = _switches(table, k, name)
            elif name != "distribution" and k not in table.labels:
                self.numbers[name] = table.numbers(k)
        table.refuse_mixed_units([k for k in range(len(self.columns)) if k not in table.labels])
        self._refuse_percentages()
        self._record_use()

    def _refuse_percentages(self) -> None:
        """Unless the mean is one too, as in a book of loss ratios."""
        table = self.table
        means = table.columns[self.columns.index("mean")] if "mean" in self.columns else None
        for k, name in enumerate(self.columns):
            for row in table.rows_in_percent(k) if name in book_rows.AMOUNTS else ():
                if means is None or cells.unit_of(means[row]) != cells.PERCENT:
                    raise table.error(row, table.header[k], book_rows.percent_fault(name))

    def _record_use(self) -> None:
        pairs = list(zip(self.table.header, self.columns, strict=True))
        if notes := [repr(heading) for heading, name in pairs if name == "notes"]:
            self.table.usage.leave_out(listed(notes), "as notes")
        self.table.record_use(
            [read_as(heading, name) for heading, name in pairs if name != "notes"]
        )

    def take_counts(self) -> IntArray:
        """A bad count is left in its row, which is then read alone and names the fault."""
        given = self.numbers.get("count", np.full(len(self.kinds), np.nan))
        good = np.isnan(given) | ((given >= 1) & (given == np.floor(given)) & (given < np.inf))
        self.numbers["count"] = np.where(good, np.nan, given)
        counts = np.where(good, np.fmax(given, 1), 1)
        _check_size(counts.sum(), self.table.source)
        return counts.astype(np.int64)

    def take_loadings(self) -> FloatArray:
        loadings = self.numbers.pop(book_rows.LOADING, np.zeros(0))
        for row in np.flatnonzero(np.abs(loadings) > 1)[:1].tolist():
            heading = self.table.header[self.columns.index(book_rows.LOADING)]
            cause = (
                f"a loading on the common factor must be between -1 and 1, not {loadings[row]:g}"
            )
            raise self.table.error(row, heading, cause)
        return loadings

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
            return with_terms(book_rows.severity_from(terms), terms).risk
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


def read_book(table: Table, choices: Choices) -> Named:
    read = _BookTable(table, choices)
    counts, loadings = read.take_counts(), read.take_loadings()
    names, every_row = _names(table, read.columns, counts), np.arange(len(counts))
    firsts, sets = _distinct(read.as_floats()) or (every_row, every_row)
    book = read.book_of(firsts)
    return Named(
        Book(book.families, book.rows[sets]).repeated(counts), names, _by_risk(loadings, counts)
    )
