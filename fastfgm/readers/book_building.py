"""From the columns of a book, as numbers, to its risks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from ..errors import LimitError
from ..methods.book import Book
from ..results.segments import Groups, Labels
from ..risks.base import Risk
from ..risks.compound import Compound
from ..risks.convert import as_family
from ..risks.excess_of_loss import Tower
from ..risks.inputs import Built, Inputs, Objects
from ..risks.recipes import Recipe
from . import book_rows, cells
from .book_columns import families_of
from .book_rows import ColumnError, Terms
from .book_terms import Policies, treaty_rows, with_terms
from .factor_columns import FactorColumns
from .names import RowNames
from .table import Table

MOST_RISKS = 20_000_000
"""Ten times the largest book in view. More is likely to be an amount in the count column."""

_MOST_FAULTY_ROWS = 1000  # Each is looked at alone, which would take a minute for a million.
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2 ** 64 over the golden ratio: odd, with well mixed bits.
_MIXER_SHIFT = np.uint64(29)  # It brings a product's good high bits down to its poor low ones.


class RowTreaty(NamedTuple):
    """An excess-of-loss treaty that a row states."""

    name: str
    gross: Compound
    tower: Tower


class Named(NamedTuple):
    """Risks and their names. A row with a count gives that many risks, all with its name."""

    book: Book
    names: Sequence[str]
    factors: FactorColumns
    labels: Labels
    treaties: Sequence[RowTreaty] = ()
    inputs: Inputs | None = None


class Coded(NamedTuple):
    """A column as its distinct values, and each row's place among them."""

    values: list[cells.Cell]
    places: IntArray


class BookColumns(NamedTuple):
    """Each goes by its standard name."""

    distributions: Coded
    numbers: dict[str, FloatArray]
    """With NaN for an empty cell."""
    lists: dict[str, Coded]
    """With None for an empty cell."""
    headings: Mapping[str, str]
    """What the table calls them."""

    def take(self, rows: IntArray) -> "BookColumns":
        numbers = {name: column[rows] for name, column in self.numbers.items()}
        lists = {name: Coded(values, places[rows]) for name, (values, places) in self.lists.items()}
        distributions = Coded(self.distributions.values, self.distributions.places[rows])
        return BookColumns(distributions, numbers, lists, self.headings)

    def terms_in(self, row: int) -> Terms:
        terms: Terms = {"distribution": self.distributions.values[self.distributions.places[row]]}
        for name, column in self.numbers.items():
            if not math.isnan(value := float(column[row])):
                terms[name] = value
        for name, (values, places) in self.lists.items():
            if values[places[row]] is not None:
                terms[name] = values[places[row]]
        return terms


def check_size(risks: float, source: str) -> None:
    if risks > MOST_RISKS:
        raise LimitError(f"{source} is over the limit of {MOST_RISKS:,} risks; check its counts")


def named(
    book: Book, names: RowNames, factors: FactorColumns, counts: IntArray, labels: Labels
) -> Named:
    """From one risk for each row."""
    labels = {key: Groups(texts, of_row.repeat(counts)) for key, (texts, of_row) in labels.items()}
    return Named(book.repeated(counts), names, factors.repeated(counts), labels)


def named_policies(
    entries: Mapping[str, Policies],
    recipes: Sequence[Recipe],
    factors: FactorColumns,
    labels: Labels,
    source: str,
) -> Named:
    check_size(sum(policies.number for policies in entries.values()), source)
    counts = np.array([policies.number for policies in entries.values()])
    book = Book.of([policies.risk for policies in entries.values()], as_family)
    names = RowNames(list(entries), range(len(entries)), counts)
    treaties = [RowTreaty(name, *row.treaty) for name, row in entries.items() if row.treaty]
    inputs = Inputs.counted(Objects(recipes), counts)
    return named(book, names, factors, counts, labels)._replace(treaties=treaties, inputs=inputs)


def row_treaties(columns: BookColumns, names: RowNames) -> list[RowTreaty]:
    """Of a book that has been built, so that no row is at fault."""
    rows = np.flatnonzero(treaty_rows(columns.numbers, len(columns.distributions.places))).tolist()
    each = ((row, _policies_of(columns.terms_in(row)).treaty) for row in rows)
    return [RowTreaty(names.of_rows[row], *treaty) for row, treaty in each if treaty]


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


def _policies_of(terms: Terms) -> Policies:
    terms = dict(terms)
    return with_terms(book_rows.severity_from(terms), terms)


def _faults_in(terms: Terms, is_whole: bool) -> Iterator[ColumnError]:
    """After a number that is out of range, the row is tried again with 1 in its place.

    In a row that is not whole as the user wrote it, any other fault may only follow from that.
    """
    for _ in terms:
        try:
            _policies_of(terms)
        except ColumnError as error:
            is_of_a_number = error.column in terms and " must be " in str(error)
            if is_whole or is_of_a_number:
                yield error
            if is_of_a_number and terms[error.column] != 1:
                terms, is_whole = terms | {error.column: 1.0}, False
                continue
        return


def _risks_one_by_one(
    table: Table, columns: BookColumns, rows: IntArray, sets: IntArray, is_whole: bool
) -> list[Risk]:
    """A fault is reported for all the rows of its set."""
    risks, is_faulty, failures = [], table.faulty_rows(), 0
    for row in rows.tolist():
        terms = columns.terms_in(row)
        try:
            risks.append(_policies_of(terms).risk)
        except ColumnError:
            lines = [table.lines[own] for own in np.flatnonzero(sets == sets[row]).tolist()]
            for error in _faults_in(terms, is_whole and not is_faulty[row]):
                table.faults.add(lines, columns.headings.get(error.column, error.column), error)
            table.faults.stop_if_many()
            if (failures := failures + 1) == _MOST_FAULTY_ROWS:
                raise table.error(row, None, "the rows below were not checked") from None
    return risks


class _ByColumns(NamedTuple):
    """The distinct rows of a table, with those that could be built a column at a time."""

    rows: IntArray
    sets: IntArray
    """Each of the table's rows' place among them."""
    parts: list[tuple[IntArray, Book]]
    is_left: BoolArray
    """Which of them are in no part."""

    @classmethod
    def of(cls, columns: BookColumns) -> "_ByColumns":
        (distributions, kinds), numbers, lists, _ = columns
        codes = [own.astype(float) for own in (kinds, *(coded.places for coded in lists.values()))]
        every_row = np.arange(len(kinds))
        rows, sets = _distinct([*codes, *numbers.values()]) or (every_row, every_row)
        for values, places in lists.values():
            kinds = np.where(np.array([own is None for own in values])[places], kinds, -1)
        kinds = np.where(treaty_rows(numbers, len(kinds)), -1, kinds)
        if len(rows) < len(kinds):
            kinds, numbers = kinds[rows], {name: own[rows] for name, own in numbers.items()}
        found = cls(rows, sets, [], np.ones(len(rows), bool))
        for places, family in families_of(distributions, kinds, numbers):
            found.parts.append((places, Book.of_family(family)))
            found.is_left[places] = False
        return found


def book_of(table: Table, columns: BookColumns, is_whole: bool = True) -> Book:
    """One risk for each row. It stops at any of the table's faults, with those of the rows.

    Equal rows are built once, and a column at a time where that can be done. The `columns` are not
    whole if some heading was not understood.
    """
    rows, sets, parts, is_left = _ByColumns.of(columns)
    risks = _risks_one_by_one(table, columns, rows[is_left], sets, is_whole)
    table.faults.stop()
    if risks:
        parts.append((np.flatnonzero(is_left), Book.of(risks, as_family)))
    book = Book.interleaved(parts)
    return Book(book.families, book.rows[sets])


def valid_rows(columns: BookColumns) -> Built:
    """As `book_of`, but a row that makes no risk is only left out."""
    rows, sets, parts, is_left = _ByColumns.of(columns)
    risks, is_valid = [], ~is_left
    for place in np.flatnonzero(is_left).tolist():
        with suppress(ColumnError):
            risks.append(_policies_of(columns.terms_in(rows[place])).risk)
            is_valid[place] = True
    if risks:
        parts.append((np.flatnonzero(is_left & is_valid), Book.of(risks, as_family)))
    if not parts:
        return Built(None, is_valid[sets])
    among_valid = np.cumsum(is_valid) - 1
    book = Book.interleaved([(among_valid[places], part) for places, part in parts])
    return Built(Book(book.families, book.rows[among_valid[sets[is_valid[sets]]]]), is_valid[sets])
