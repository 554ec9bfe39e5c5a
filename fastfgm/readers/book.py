"""Tables with one risk a row."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..errors import InputError
from ..risks.inputs import Inputs
from . import book_rows, cells
from .book_building import BookColumns, Coded, Named, book_of, check_size, named, row_treaties
from .book_headings import UNREAD, meanings, quantity_of
from .choices import Choices
from .entries import BookRows
from .factor_columns import read_factor_columns
from .labels import as_label, label_places, read_labels
from .names import row_names
from .scales import Quantity, percent_fault, scaled_numbers, stated_power
from .table import Table, is_one_object, plain_numbers
from .total_rows import Evidence, drop_total_rows
from .usage import listed, read_as

_WORDS = "name", book_rows.SECTOR, UNREAD, *book_rows.SWITCHES


def _listed(table: Table, k: int) -> Coded:
    """A column of lists of numbers, with spaces or semicolons between."""

    def numbers_in(cell: cells.Cell) -> tuple[float, ...] | None:
        if cells.is_blank(cell):
            return None
        if not isinstance(cell, str):
            return tuple(map(table.parse, np.ravel(cell).tolist()))
        parts = re.split(r"[\s;]+|,\s+", cell.strip(" []"))
        plain = plain_numbers(parts) if all(parts) else None
        return tuple(map(table.parse, parts) if plain is None else plain.tolist())

    found: list[cells.Cell] = []
    known, places = dict[Hashable, int](), np.empty(len(table.lines), np.int64)
    for row, cell in enumerate(table.columns[k]):
        key = cell if isinstance(cell, str | None) else row
        if key not in known:
            try:
                found.append(numbers_in(cell))
                known[key] = len(found) - 1
            except InputError as error:
                table.report_cell(row, k, error)
                found.append(None)
        places[row] = known.get(key, len(found) - 1)
    return Coded(found, places)


def _coded(column: Sequence[Hashable]) -> Coded:
    if is_one_object(column):
        return Coded([column[0]], np.zeros(len(column), np.int64))
    places = {cell: place for place, cell in enumerate(dict.fromkeys(column))}
    return Coded(list(places), np.fromiter(map(places.__getitem__, column), np.int64, len(column)))


def _switches(table: Table, k: int, name: str) -> FloatArray:
    words, places = _coded(table.columns[k])
    found = np.full(len(words), np.nan)
    for place, word in enumerate(words):
        try:
            found[place] = book_rows.switch(name, word)
        except InputError as error:
            table.report_cells(places == place, k, error)
            table.faults.stop_if_many()
    return found[places]


def _drop_totals(table: Table, places: dict[str, int]) -> None:
    """A total might add up each row's mean as it is typed, or the mean of all of its claims."""
    measures = []
    if "mean" in places:
        means = table.numbers(places["mean"])
        factors = places.keys() & {"frequency", "claim_probability", "count"}
        times = [np.nan_to_num(table.numbers(places[own]), nan=1) for own in sorted(factors)]
        measures = [means[:, None]]
        with np.errstate(over="ignore", invalid="ignore"):  # Such a row is refused later.
            measures += [(means * np.prod(times, axis=0))[:, None]] if times else []
    spellings, kinds = _coded(table.columns[places["distribution"]])
    is_incomplete = np.array(list(map(cells.is_blank, spellings)))[kinds]
    names = [places["name"]] if "name" in places else []
    drop_total_rows(table, Evidence(names, measures, is_incomplete), keeps_unmatched=True)


def _report_percentages(table: Table, places: dict[str, int]) -> None:
    """Of amounts, unless the mean is one too, as in a book of loss ratios."""
    means = table.columns[places["mean"]] if "mean" in places else None
    for name, k in places.items():
        for row, cell in table.marked_cells(k) if name in book_rows.AMOUNTS else ():
            in_percent = cells.unit_of(cell) == cells.PERCENT
            if in_percent and (means is None or cells.unit_of(means[row]) != cells.PERCENT):
                table.report_cell(row, k, percent_fault(name))


def _report_lists_in_other_units(table: Table, places: dict[str, int]) -> None:
    """A list of amounts is not converted."""
    amounts = [k for name, k in places.items() if quantity_of(name) is Quantity.AMOUNT]
    for k in (places[name] for name in book_rows.LISTS if name in places):
        if len({stated_power(table, own) or 0 for own in (k, *amounts)}) > 1:
            cause = "its unit is not that of the other amounts, and a list cannot be converted"
            table.report(None, table.header[k], f"{cause}; use one unit")


def _columns(table: Table, places: dict[str, int]) -> BookColumns:
    kinds = {k: kind for name, k in places.items() if (kind := quantity_of(name))}
    scaled, numbers, lists = scaled_numbers(table, kinds), {}, {}
    for name, k in places.items():
        if name in book_rows.LISTS:
            lists[name] = _listed(table, k)
        elif name in book_rows.SWITCHES:
            numbers[name] = _switches(table, k, name)
        elif k in scaled:
            numbers[name] = scaled[k]
    _report_percentages(table, places)
    _report_lists_in_other_units(table, places)
    spellings, of_row = _coded(table.columns[places["distribution"]])
    distributions = Coded([cells.key(cell) for cell in spellings], of_row)
    return BookColumns(
        distributions, numbers, lists, {own: table.header[k] for own, k in places.items()}
    )


def _take_counts(table: Table, numbers: dict[str, FloatArray]) -> IntArray:
    """A bad count is left in its row, which is then read alone and names the fault."""
    given = numbers.get("count", np.full(len(table.lines), np.nan))
    good = np.isnan(given) | ((given >= 1) & (given == np.floor(given)) & (given < np.inf))
    numbers["count"] = np.where(good, np.nan, given)
    counts = np.where(good, np.fmax(given, 1), 1)
    check_size(counts.sum(), table.source)
    return counts.astype(np.int64)


def read_book(table: Table, choices: Choices) -> Named:
    if choices.blanks:
        cause = (
            "--blanks is for losses and events; in a book, an empty cell is a term that is absent"
        )
        raise table.error(None, None, cause)
    of_labels, earlier_faults = label_places(table, choices.labels), len(table.faults)
    names = meanings(table, choices.map, of_labels)
    is_whole = len(table.faults) == earlier_faults
    places = {name: k for k, name in enumerate(names) if name != UNREAD}
    table.labels = {k for k, name in enumerate(names) if name in _WORDS}
    _drop_totals(table, places)
    columns = _columns(table, places)
    counts = _take_counts(table, columns.numbers)
    squares = columns.numbers.get(book_rows.ASSET_CORRELATION)
    factors = read_factor_columns(table, places, columns.numbers)
    of_rows = row_names(table, places.get("name"), counts)
    labels, book = read_labels(table, of_labels), book_of(table, columns, is_whole)
    used = {k: as_label(table, k) for k in of_labels}
    used |= {k: read_as(table.header[k], name) for name, k in places.items()}
    if notes := [repr(heading) for k, heading in enumerate(table.header) if k not in used]:
        table.usage.leave_out(listed(notes), "as notes")
    table.record_use(dict(sorted(used.items())))
    treaties = row_treaties(columns, of_rows)
    inputs = Inputs.counted(BookRows(columns, squares), counts)
    return named(book, of_rows, factors, counts, labels)._replace(treaties=treaties, inputs=inputs)
