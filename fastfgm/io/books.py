"""Tables with one risk a row."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from fastfgm_kernels.protocol import FloatArray, IntArray

from .. import checks
from ..errors import InputError, LimitError
from ..methods.book import Book
from ..risks.base import Risk
from ..risks.convert import as_risk
from . import cells, rows
from .names import RowNames
from .stacks import stacks
from .table import Table, plain_numbers

MOST_RISKS = 20_000_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2 ** 64 over the golden ratio: odd, with well mixed bits


class Named(NamedTuple):
    """Risks and their names. A row with a count gives that many risks, all with its name."""

    risks: Book
    names: Sequence[str]


def _check_size(risks: float, source: str) -> None:
    if risks > MOST_RISKS:
        raise LimitError(f"{source} is over the limit of {MOST_RISKS:,} risks; check its counts")


def expand(entries: Iterable[tuple[str, Risk, int]], source: str) -> Named:
    """From each row's name, risk and count."""
    names, risks, counts = zip(*entries, strict=True)
    _check_size(sum(counts), source)
    book = Book.of(risks, as_risk).repeated(np.array(counts))
    return Named(book, RowNames(names, range(len(names)), np.array(counts)))


def _columns(table: Table) -> list[str]:
    """What each column means."""
    names = [rows.column_named(header) for header in table.header]
    if table.header and not table.header[0]:  # a saved DataFrame's index
        names[0] = "notes" if "name" in names else "name"
    extra = set()
    if None in names and "distribution" in names:
        given = list(table.columns[names.index("distribution")])
        for cell in dict.fromkeys(given):
            try:
                extra |= set(rows.parameters_of(cells.key(cell))) if cells.key(cell) else set()
            except InputError as error:
                raise table.error(given.index(cell), "distribution", error) from None
    found = []
    for header, name in zip(table.header, names, strict=True):
        if name is None and cells.key(header) not in extra:
            hint = checks.suggest(header.lower(), rows.COLUMNS)
            if "distribution" not in names and not hint.startswith("did"):
                hint = "if this is a history of losses, use --losses or Portfolio.from_losses"
            raise table.error(None, header, f"unknown column; {hint}")
        if (name or cells.key(header)) in found and name != "notes":
            raise table.error(None, header, "it appears twice; remove one")
        found.append(name or cells.key(header))
    if "distribution" not in found:
        raise table.error(None, "distribution", "a book needs this column")
    return found


def _listed(table: Table, k: int) -> tuple[list[Any], IntArray]:
    """A column of lists of numbers, with spaces or semicolons between: as `_coded` gives it."""

    def numbers_in(cell: Any) -> tuple[float, ...] | None:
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
    return found, places


def _coded(column: Sequence[Hashable]) -> tuple[list[Any], IntArray]:
    """The distinct cells, and each row's place among them."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(column))}
    if len(places) == 1:
        return list(places), np.zeros(len(column), np.int64)
    return list(places), np.fromiter(map(places.__getitem__, column), np.int64, len(column))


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
        hashes = (hashes ^ (hashes >> np.uint64(29)) ^ column.view(np.uint64)) * _MIXER
    if 2 * (1 + np.count_nonzero(np.diff(np.sort(hashes)))) > len(hashes):
        return None
    _, firsts, sets = np.unique(hashes, return_index=True, return_inverse=True)
    if not all(np.array_equal(own[firsts][sets], own, equal_nan=True) for own in columns):
        return None
    return np.sort(firsts), np.argsort(np.argsort(firsts))[sets]


def read_book(table: Table) -> Named:
    columns = _columns(table)
    table.labels = {k for k, name in enumerate(columns) if name in ("name", "notes")}
    spellings, kinds = _coded(table.columns[columns.index("distribution")])
    distributions = [cells.key(cell) for cell in spellings]
    numbers: dict[str, FloatArray] = {}
    lists: dict[str, tuple[list[Any], IntArray]] = {}
    for k, name in enumerate(columns):
        if name in rows.LISTS:
            lists[name] = _listed(table, k)
        elif name != "distribution" and k not in table.labels:
            numbers[name] = table.numbers(k)
    counts = numbers.get("count", np.full(len(kinds), np.nan))
    # A bad count is left in its row, which is then read alone and names the fault.
    good = np.isnan(counts) | ((counts >= 1) & (counts == np.floor(counts)) & (counts < np.inf))
    numbers["count"], counts = np.where(good, np.nan, counts), np.where(good, np.fmax(counts, 1), 1)
    _check_size(counts.sum(), table.source)
    names = _names(table, columns, counts.astype(np.int64))

    codes = [1.0 * kinds, *(1.0 * own for _, own in lists.values())]
    found = _distinct([*codes, *numbers.values()])
    firsts, sets = found or (np.arange(len(kinds)), np.arange(len(kinds)))
    plain = np.ones(len(kinds), bool)
    for values, places in lists.values():
        plain &= np.array([own is None for own in values])[places]
    own_numbers = {name: own[firsts] for name, own in numbers.items()} if found else numbers
    stacked = list(stacks(distributions, np.where(plain, kinds, -1)[firsts], own_numbers))

    def risk_in(row: int) -> Risk:
        given = {name: float(own[row]) for name, own in numbers.items() if own[row] == own[row]}
        listed = {name: values[places[row]] for name, (values, places) in lists.items()}
        given |= {name: own for name, own in listed.items() if own is not None}
        cells_of_row = {"distribution": distributions[kinds[row]], **given}
        try:
            return rows.with_terms(rows.severity_from(cells_of_row), cells_of_row)[0]
        except rows.ColumnError as error:
            header = dict(zip(columns, table.header, strict=True)).get(error.column, error.column)
            raise table.error(row, header, error) from None

    left = np.ones(len(firsts), bool)
    for own, _ in stacked:
        left[own] = False
    parts = [(own, Book([stack], np.arange(len(own)))) for own, stack in stacked]
    if left.any():
        risks = [risk_in(row) for row in firsts[left].tolist()]
        parts.append((np.flatnonzero(left), Book.of(risks, as_risk)))
    book = Book.interleaved(parts)
    return Named(Book(book.families, book.rows[sets]).repeated(counts.astype(np.int64)), names)
