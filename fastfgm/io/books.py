"""Tables with one risk a row."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, LimitError
from ..risks.base import Risk
from . import cells, rows
from .table import Table

MOST_RISKS = 20_000_000


class Named(NamedTuple):
    """Risks and their names. A row with a count gives that many risks, all with its name."""

    risks: list[Risk]
    names: list[str]


def expand(entries: Iterable[tuple[str, Risk, int]], source: str) -> Named:
    book = Named([], [])
    for name, risk, count in entries:
        if len(book.risks) + count > MOST_RISKS:
            raise LimitError(
                f"{source} is over the limit of {MOST_RISKS:,} risks; check its counts"
            )
        book.risks.extend([risk] * count)
        book.names.extend([name] * count)
    return book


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


def _listed(table: Table, k: int) -> list[Any]:
    """A column whose cells are lists of numbers, with spaces or semicolons between."""
    out: list[Any] = []
    for row, cell in enumerate(table.columns[k]):
        parts = (
            re.split(r"[\s;]+|,\s+", cell.strip(" []"))
            if isinstance(cell, str)
            else np.ravel(cell).tolist()
        )
        try:
            out.append(None if cells.is_blank(cell) else tuple(map(table.parse, parts)))
        except InputError as error:
            raise table.error(row, table.header[k], error) from None
    return out


def read_book(table: Table) -> Named:
    columns = _columns(table)
    table.labels = {k for k, name in enumerate(columns) if name in ("name", "notes")}
    values: dict[str, list[Any]] = {}
    for k, name in enumerate(columns):
        if name == "distribution":
            keys = {cell: cells.key(cell) for cell in set(table.columns[k])}
            values[name] = [keys[cell] for cell in table.columns[k]]
        elif name in rows.LISTS:
            values[name] = _listed(table, k)
        elif k not in table.labels:
            numbers = table.numbers(k)
            values[name] = np.where(np.isnan(numbers), np.array(None), numbers).tolist()
    given = table.columns[columns.index("name")] if "name" in columns else [""] * len(table.lines)
    names = [
        cells.text_of(cell) or f"row {line}" for cell, line in zip(given, table.lines, strict=True)
    ]
    first: dict[str, int] = {}
    built: dict[tuple[Any, ...], tuple[Risk, int]] = {}
    entries = []
    for i, (name, own) in enumerate(zip(names, zip(*values.values(), strict=True), strict=True)):
        if first.setdefault(name, i) != i:
            raise table.error(
                i, "name", f"{name!r} is also in row {table.lines[first[name]]}; names must differ"
            )
        if own not in built:
            row = {column: v for column, v in zip(values, own, strict=True) if v is not None}
            try:
                built[own] = rows.with_terms(rows.severity_from(row), row)
            except rows.ColumnError as error:
                header = dict(zip(columns, table.header, strict=True)).get(
                    error.column, error.column
                )
                raise table.error(i, header, error) from None
        entries.append((name, *built[own]))
    return expand(entries, table.source)
