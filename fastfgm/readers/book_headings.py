"""What each column of a book means, by its heading or by what the user says of it."""

from collections.abc import Mapping

from .. import checks
from ..errors import InputError
from . import book_rows, cells
from .table import Table

_SAMPLE = 100  # cells of a column that are looked at to tell names from numbers


def meanings(table: Table, mapped: Mapping[str, str]) -> list[str]:
    """A standard name, or one of a SciPy distribution's parameters, for each column."""
    names = [book_rows.column_named(header) for header in table.header]
    words = list(table.header)
    if words and not words[0]:  # a saved DataFrame's index
        names[0] = "notes" if "name" in names else "name"
    for heading, meaning in mapped.items():
        for k in table.named(heading):
            names[k], words[k] = book_rows.column_named(meaning), meaning
    parameters = _parameters(table, names)
    found: list[str] = []
    for k, (header, name) in enumerate(zip(table.header, names, strict=True)):
        if name is None and cells.key(words[k]) not in parameters:
            raise table.error(None, header, _unknown(header, words[k], "distribution" in names))
        if (name := name or cells.key(words[k])) in found and name != "notes":
            other = table.header[found.index(name)]
            cause = f"{name} appears twice, here and as {other!r}; leave one out with --ignore"
            raise table.error(None, header, cause)
        if name == "name" and words[k] and cells.key(words[k]) != name:
            _refuse_fractions(table, k)
        found.append(name)
    if "distribution" not in found:
        cause = (
            'a book needs this column; if it has another heading, use --map "HEADING=distribution"'
        )
        raise table.error(None, "distribution", cause)
    return found


def _parameters(table: Table, names: list[str | None]) -> set[str]:
    """Those of the distributions that the book names, if any column may be one."""
    found: set[str] = set()
    if None in names and "distribution" in names:
        given = list(table.columns[names.index("distribution")])
        for cell in dict.fromkeys(given):
            try:
                found |= set(book_rows.parameters_of(cells.key(cell))) if cells.key(cell) else set()
            except InputError as error:
                raise table.error(given.index(cell), "distribution", error) from None
    return found


def _unknown(header: str, word: str, is_book: bool) -> str:
    hint = checks.suggest(word.lower(), book_rows.COLUMNS)
    if word != header:
        return f"it is mapped to {word!r}, which is no column of a book; {hint}"
    way_out = (
        f'Say what it is with --map "{header}=COLUMN", or leave it out with --ignore "{header}"'
    )
    if not is_book and not hint.startswith("did"):
        return f"unknown column; if this is a history of losses, use --losses. {way_out}"
    return f"unknown column; {hint}{'' if hint.endswith('?') else '.'} {way_out}"


def _refuse_fractions(table: Table, k: int) -> None:
    """An underwriter's "line" is also the share that is written."""
    found = [cells.readings(cell) for cell in table.columns[k][:_SAMPLE]]
    if all(found) and any(value % 1 for own in found for value in own.values()):
        header = table.header[k]
        cause = f'it holds no names; say what it is, as with --map "{header}=share"'
        raise table.error(None, header, cause)
