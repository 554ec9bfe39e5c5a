"""What each column of a book means, by its heading or by what the user says of it."""

from collections.abc import Collection, Mapping

import numpy as np

from .. import checks
from ..errors import InputError
from . import book_rows, cells, units
from .scales import Quantity
from .table import Table, distinct_cells

UNREAD = "notes"
"""The meaning of a column that is not read. Any number of columns may have it."""

_SAMPLE = 100  # So many cells of a column are looked at to tell names from numbers.

_QUANTITIES = {
    name: quantity
    for quantity, names in {
        Quantity.AMOUNT: "mean sd deductible limit aggregate_deductible aggregate_limit shift "
        "scale loc span reinstatement_premium",
        Quantity.PARAMETER: "variance mu sigma rate",
        Quantity.COUNT: "frequency frequency_variance count reinstatements",
        Quantity.PROPORTION: "share cv loading asset_correlation multiplier",
    }.items()
    for name in names.split()
}


def quantity_of(name: str) -> Quantity | None:
    """None unless the column holds one number a row. Shapes and probabilities are pure numbers."""
    if name in (
        "name",
        "distribution",
        book_rows.SECTOR,
        UNREAD,
        *book_rows.LISTS,
        *book_rows.SWITCHES,
    ):
        return None
    is_quantile = book_rows.level_of(name) is not None
    return Quantity.AMOUNT if is_quantile else _QUANTITIES.get(name, Quantity.CHANCE)


def _column_named(heading: str) -> str | None:
    """With or without its unit. "Line %" is the share that is written, and no name."""
    if found := book_rows.column_named(heading):
        return found
    found = book_rows.column_named(units.without_unit(heading))
    return found if found and (quantity_of(found) or found in book_rows.LISTS) else None


def meanings(table: Table, mapped: Mapping[str, str], labels: Collection[int]) -> list[str]:
    """A standard name, or one of a SciPy distribution's parameters, for each column.

    One that is reported as a fault is not read. Nor is a column of `labels` that has no other use.
    """
    names, words = list(map(_column_named, table.header)), list(table.header)
    if words and not words[0]:  # It is a saved DataFrame's index.
        names[0] = UNREAD if "name" in names else "name"
    for heading, meaning in mapped.items():
        for k in table.named(heading):
            names[k], words[k] = book_rows.column_named(meaning), meaning
    for k in labels:
        if names[k] is None or (names[k] == "name" and not _names_the_rows(table, names, k)):
            names[k] = UNREAD
    parameters, is_book = _parameters(table, names), not {None, "name", UNREAD}.issuperset(names)
    found: list[str] = []
    for k, (header, known) in enumerate(zip(table.header, names, strict=True)):
        name = known or cells.key(units.without_unit(words[k]))
        if not known and name not in parameters:
            fault = _unknown(header, words[k], is_book)
        elif name in found and name != UNREAD:
            other = table.header[found.index(name)]
            fault = f"{name} appears twice, here and as {other!r}; leave one out with --ignore"
            fault += f', or take it as a label with --group-by "{header}"' * (name == "name")
        elif (
            name == "name" and words[k] and cells.key(words[k]) != name and _has_fractions(table, k)
        ):
            fault = f'it holds no names; say what it is, as with --map "{header}=share"'
        else:
            found.append(name)
            continue
        table.report(None, header, fault)
        found.append(UNREAD)
    if "distribution" not in found:
        cause = (
            "a book needs this column; if it has another heading, use "
            '--map "HEADING=distribution", and to give all rows one, --set distribution=NAME'
        )
        raise table.error(None, "distribution", cause)
    return found


def _names_the_rows(table: Table, names: list[str | None], k: int) -> bool:
    """A column such as "line" holds the names, if no other may and none of its cells repeats."""
    if cells.key(table.header[k]) == "name":
        return True
    return names.count("name") == 1 and len(distinct_cells(table.columns[k])) == len(table.lines)


def _parameters(table: Table, names: list[str | None]) -> set[str]:
    """Those of the distributions that the book names, if any column may be one."""
    found: set[str] = set()
    if None in names and "distribution" in names:
        given = table.columns[k := names.index("distribution")]
        for cell in dict.fromkeys(given):
            try:
                found |= set(book_rows.parameters_of(cells.key(cell))) if cells.key(cell) else set()
            except InputError as error:
                table.report_cells(np.array([own == cell for own in given]), k, error)
                table.faults.stop_if_many()
    return found


def _unknown(header: str, word: str, is_book: bool) -> str:
    """Leaving out a column that seems to be a term of the risks would give a wrong number."""
    hint = checks.suggest(units.without_unit(word).lower(), book_rows.COLUMNS)
    if word != header:
        return f"it is mapped to {word!r}, which is no column of a book; {hint}"
    way_out = f'Say what it is with --map "{header}=COLUMN"'
    if hint.startswith("did"):
        return f"unknown column; {hint} {way_out}, which is notes if it has no bearing on the loss"
    way_out += f', or if it has no bearing on the loss, use --ignore "{header}"'
    way_out += f'. If it sorts the risks into segments, use --group-by "{header}"' * is_book
    if not is_book:
        return f"unknown column; if this is a history of losses, use --losses. {way_out}"
    return f"unknown column; {hint}. {way_out}"


def _has_fractions(table: Table, k: int) -> bool:
    """An underwriter's "line" is also the share that is written."""
    found = [cells.readings(cell) for cell in table.columns[k][:_SAMPLE]]
    return all(found) and any(value % 1 for own in found for value in own.values())
