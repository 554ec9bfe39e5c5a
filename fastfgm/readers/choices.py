"""What a user can say about how a table is to be read.

Each choice has one name as a Python argument, as an option of the command and as a model's key.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from .. import checks
from ..errors import InputError
from . import cells, units

_LONGEST_RANGE = 5_000_000  # rows, as in a file
_FOR_BOOKS = {"map": "--map", "labels": "labels (--group-by)"}
FOR_HISTORIES = "columns", "by", "period", "amount", "periods", "weight"


@dataclass(frozen=True)
class Choices:
    sheet: str | int | None = None
    ignore: Sequence[str] = ()
    """Columns to leave out."""
    skip_rows: Sequence[str] = ()
    keep_rows: Sequence[str] = ()
    """Rows, as a spreadsheet numbers them, that are data whatever they look like."""
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """A row is kept if it has one of these values in each of these columns."""
    set: Mapping[str, cells.Cell] = field(default_factory=dict)
    """Columns to add, each with one value in all rows."""
    unit: Mapping[str, int] = field(default_factory=dict)
    """The power of ten of some columns' units, whatever the table says of them."""
    blanks: str | None = None
    """It is "zero" if an empty amount is no loss."""
    columns: Sequence[str] | None = None
    by: str | None = None
    period: str | None = None
    amount: Sequence[str] | None = None
    """With `by` and `period`: the columns of a listing of claims."""
    periods: int | None = None
    """How many there are, with those that have no row."""
    weight: str | None = None
    """The column of the periods' probabilities."""
    map: Mapping[str, str] = field(default_factory=dict)
    """What a book's own headings mean."""
    labels: Sequence[str] = ()
    """The columns that sort a book's risks into segments."""

    @classmethod
    def checked(cls, is_history: bool, **given: Any) -> "Choices":
        """From a user's values, of which None means no choice."""
        given = {name: value for name, value in given.items() if value is not None}
        for name in _FOR_BOOKS if is_history else FOR_HISTORIES:
            if name in given:
                use = "a book, not a history" if is_history else "a history of losses; add --losses"
                raise InputError(f"{_FOR_BOOKS.get(name, '--' + name)} is for {use}")
        for name, value in given.items():
            given[name] = _CHECKS.get(name, _one_name)(value, name)
        found = cls(**given)
        if found.is_listing and found.columns is not None:
            raise InputError("a listing of claims needs --period and --amount, and no --columns")
        if both := {*found.skip_rows} & {*found.keep_rows}:
            raise InputError(f"row {min(both)} is in both --skip-rows and --keep-rows")
        return found

    @property
    def is_listing(self) -> bool:
        return any(own is not None for own in (self.by, self.period, self.amount))


NO_CHOICES = Choices()
CHOICE_NAMES = [own.name for own in fields(Choices)]


def _one_name(value: object, name: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{name} must name a column, not {value!r}")
    return str(value)


def _sheet(value: object, name: str) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{name} must be a name, or a number from 1, not {value!r}")
    return value


def _items(value: object) -> Iterable[object]:
    return value if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _names(value: object, _: str) -> list[str]:
    return [str(own) for own in _items(value)]


def _rows(value: object, name: str) -> list[str]:
    """Numbers, ranges such as "7-9", or a DataFrame's labels."""
    found: list[str] = []
    for text in _names(value, name):
        if ends := re.fullmatch(r"\s*(\d{1,9})\s*-\s*(\d{1,9})\s*", text):
            if not 0 <= int(ends[2]) - int(ends[1]) < _LONGEST_RANGE:
                raise InputError(f"{name} has {text!r}, which is no range of rows")
            found += map(str, range(int(ends[1]), int(ends[2]) + 1))
        else:
            found.append(text.strip())
    return found


def _by_heading(convert: Callable[[Any], object], example: str) -> Callable[[object, str], object]:
    """The check of a choice that gives a value for each of some headings."""

    def check(value: object, name: str) -> dict[str, object]:
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must pair headings with values, as {example}")
        return {str(heading): convert(own) for heading, own in value.items()}

    return check


def _power(unit: object) -> int:
    if (power := units.power_of_unit(cells.text_of(unit))) is None:
        raise InputError(f"unknown unit {unit!r}; choose from 1, k, m, bn and %")
    return power


def _periods(value: object, name: str) -> int:
    """Text may have a separator, as in 10,000."""
    return checks.whole(cells.number(value, ".") if isinstance(value, str) else value, name)


_CHECKS: dict[str, Callable[[object, str], object]] = {
    "sheet": _sheet,
    "ignore": _names,
    "labels": _names,
    "columns": _names,
    "amount": _names,
    "skip_rows": _rows,
    "keep_rows": _rows,
    "periods": _periods,
    "blanks": lambda value, name: checks.choice(cells.key(value), name, ["zero"]),
    "map": _by_heading(str, "{'Sum insured': 'limit'}"),
    "where": _by_heading(lambda own: list(map(cells.text_of, _items(own))), "{'SampleType': 1}"),
    "set": _by_heading(lambda own: own, "{'distribution': 'lognormal'}"),
    "unit": _by_heading(_power, "{'Limit': 'm'}"),
}
