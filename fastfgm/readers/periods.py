"""The periods of a table of losses, and how many of them there are.

A period with no loss usually has no row. Leaving such quiet periods out raises every figure, so
their number is taken from the user, or else from the gaps in the periods' own numbering.
"""

import datetime
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import IntArray

from ..errors import InputError, InputWarning, warn
from ..results.segments import Groups
from . import cells
from .column_roles import YEARS
from .labels import grouped
from .table import Table, distinct_cells
from .usage import listed

_MONTH = r"[^\W\d_]{3,9}\.?"
_DAY, _YEAR, _BETWEEN = r"\d\d?(?:st|nd|rd|th)?", r"(\d{4})", r"[-/., ]{1,2}"
_DATES = [
    re.compile(rf"{pattern}(?:[T ].*)?")
    for pattern in (
        rf"{_YEAR}{_BETWEEN}(?:{_DAY}|{_MONTH}){_BETWEEN}{_DAY}",
        rf"(?:{_DAY}|{_MONTH}){_BETWEEN}(?:{_DAY}|{_MONTH}){_BETWEEN}{_YEAR}",
        r"((?:19|20)\d\d)[01]\d[0-3]\d",
        rf"{_YEAR}年\d\d?月\d\d?日",
    )
]
"""Only the year is wanted, so the order of the day and the month does not matter."""

_SHORT_DATE = re.compile(rf"(?:\d\d?|{_MONTH})[-/. ](?:\d\d?|{_MONTH})[-/. ]\d\d(?: .*)?")
_DATE_DIGITS = 8  # A whole number with fewer is no date.
_SERIAL_DAYS = 20_000, 60_000  # as a spreadsheet counts them: 1954 to 2064

_CALENDAR = r"(?P<year>(?:19|20)\d\d)"
_PARTS_OF_A_YEAR = {
    re.compile(rf"{_CALENDAR}[-/. m]?(?P<part>0[1-9]|1[0-2])", re.IGNORECASE): 12,
    re.compile(rf"(?P<part>0?[1-9]|1[0-2])[-/]{_CALENDAR}"): 12,
    re.compile(rf"{_CALENDAR}[-/ ]?q(?P<part>[1-4])", re.IGNORECASE): 4,
    re.compile(rf"q(?P<part>[1-4])[-/ ]?{_CALENDAR}", re.IGNORECASE): 4,
}
_FISCAL_YEAR = re.compile(rf"\D*{_CALENDAR}[-/–](?:\d\d)?(?P<next>\d\d)")
_NUMBERED = re.compile(r"(\D*)(\d{1,15})(?:\.0+)?(\D*)")

_PERIOD_WORDS = frozenset(
    {"year", "yr", "period", "sim", "simulation", "simulated", "trial", "iteration", "realization"}
)
_NUMBER_WORDS = frozenset({"id", "no", "nr", "num", "number", "index", "#"})
_LEAST_CHANCE = 1e-3  # Of the first periods all being quiet, for the numbering to start at 1.
_LEAST_FILLED = 1e-3  # Of a range. Numbers that lie further apart are likely to be identifiers.
_EVEN_STEPS = 12  # So many periods have a common step of 2 or more once in two thousand times.


def is_period_heading(heading: str) -> bool:
    """As "Year" and "Sim no" are, but not "Development year"."""
    words = set(cells.words(heading))
    return bool(words & _PERIOD_WORDS) and words <= _PERIOD_WORDS | _NUMBER_WORDS


def _period(cell: cells.Cell) -> str:
    """A date's year, or else the cell as it is."""
    if isinstance(cell, datetime.date):
        return str(cell.year)
    text = cells.text_of(cell)
    if text.isdecimal() and len(text) < _DATE_DIGITS:
        return text.lstrip("0") or "0"
    if year := next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None):
        return year[1]
    if _SHORT_DATE.fullmatch(text):
        raise InputError(f"the year in {text!r} is unclear; write it with four digits")
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text)


def _is_serial_day(label: str) -> bool:
    is_number = re.fullmatch(r"\d{5}(\.\d+)?", label)
    return bool(is_number) and _SERIAL_DAYS[0] < float(label) < _SERIAL_DAYS[1]


def periods_in(table: Table, k: int) -> Groups:
    """The rows of column k, grouped by period. A date counts as its year."""
    periods, heading = grouped(table, k, _period), table.header[k]
    is_serial = map(_is_serial_day, periods.labels)
    if any(is_serial) if "date" in cells.words(heading) else all(is_serial):
        label = next(filter(_is_serial_day, periods.labels))
        cause = f"{label} may be a date that was saved as a number; format it as a date"
        table.report(None, heading, f"{cause}, or number the periods from 1")
    return periods


class Numbering(NamedTuple):
    """The places of some periods in their sequence."""

    numbers: IntArray
    name_of: Callable[[int], str] | None = None
    """That of a calendar period, by its number. Simulated periods have none."""


def _as_years(years: Sequence[int]) -> Numbering:
    numbers = np.array(years, np.int64)
    return Numbering(
        numbers, str if YEARS[0] <= numbers.min() <= numbers.max() <= YEARS[1] else None
    )


def _all_matches(pattern: re.Pattern[str], labels: Sequence[str]) -> list[re.Match[str]]:
    """Empty unless every label matches."""
    found = []
    for label in labels:
        if not (match := pattern.fullmatch(label)):
            return []
        found.append(match)
    return found


def numbering_of(labels: Sequence[str]) -> Numbering | None:
    """For fiscal years, months, quarters, and numbers that may share a prefix or a suffix."""
    fiscal = _all_matches(_FISCAL_YEAR, labels)
    if fiscal and all((int(own["year"]) + 1) % 100 == int(own["next"]) for own in fiscal):
        return _as_years([int(own["year"]) for own in fiscal])
    for pattern, parts in _PARTS_OF_A_YEAR.items():
        if found := _all_matches(pattern, labels):
            numbers = np.array([parts * int(own["year"]) + int(own["part"]) - 1 for own in found])
            return Numbering(numbers, partial(_name_of_part, parts))
    found = _all_matches(_NUMBERED, labels)
    if len({(own[1].casefold(), own[3].casefold()) for own in found}) == 1:
        return _as_years([int(own[2]) for own in found])
    return None


def _name_of_part(parts: int, number: int) -> str:
    year, part = divmod(number, parts)
    return f"{year} Q{part + 1}" if parts == 4 else f"{year}-{part + 1:02}"


def all_labels(table: Table, k: int, used: list[str]) -> list[str]:
    """With the periods of the rows that --where left out, which are periods of the table too."""
    found = dict.fromkeys(used)
    for cell in distinct_cells(table.unfiltered.get(table.header[k], ())):
        with suppress(InputError):
            if any(map(str.isdigit, label := _period(cell))):  # Unlike that of a total.
                found[label] = None
    return list({cells.label_key(label): label for label in found}.values())


def _sequence(numbering: Numbering) -> range | None:
    """The numbers of all periods, or None if those that are given make no plain sequence."""
    numbers = np.unique(numbering.numbers)
    first, last = int(numbers[0]), int(numbers[-1])
    if numbering.name_of:
        return range(first, last + 1)
    filled = len(numbers) / (last - first + 1)
    has_common_step = len(numbers) >= _EVEN_STEPS and np.gcd.reduce(np.diff(numbers)) > 1
    if filled < _LEAST_FILLED or has_common_step:
        return None
    # The two ends are filled by their definition, so they say nothing of the chance of a loss.
    chance_of_quiet = 1 - (len(numbers) - 1) / max(last - first + 1, 2)
    starts_at_one = first > 1 and (first - 1) * math.log(chance_of_quiet) > math.log(_LEAST_CHANCE)
    return range(1 if starts_at_one else first, last + 1)


def _note_quiet_periods(table: Table, numbering: Numbering, sequence: range) -> None:
    if not (quiet := len(sequence) - len(np.unique(numbering.numbers))):
        return
    if numbering.name_of:
        names = [numbering.name_of(own) for own in np.setdiff1d(sequence, numbering.numbers)]
        notice = f"has no claim in {listed(names)}; each counts as 0"
    else:
        notice = (
            f"has no row for {quiet:,} of the periods from {sequence[0]:,} to {sequence[-1]:,}; "
            "each counts as 0"
        )
    way_out = f"If there were not {len(sequence):,} periods, give their number with --periods"
    warn(f"{table.source} {notice}. {way_out}", InputWarning)


def count_periods(table: Table, k: int, used: list[str], asked: int | None) -> int:
    """With the quiet ones. `used` are those that have rows, and `asked` is the user's number."""
    heading, labels = table.header[k], all_labels(table, k, used)
    numbering = numbering_of(labels)
    sequence = numbering and _sequence(numbering)
    if asked is not None:
        least = int(np.ptp(numbering.numbers)) + 1 if numbering and sequence else len(used)
        if asked < (len(used) if heading in table.filtered else least):
            cause = f"it spans {least:,} periods, which is more than --periods {asked}"
            table.report(None, heading, cause)
        return asked
    if heading in table.filtered:
        return len(used)
    if numbering is None:
        notice = (
            f"its {len(labels):,} periods are in no order that is known, so one with no row is not "
            "counted; if there are such, give the number of all periods with --periods"
        )
        table.notice(None, heading, notice)
        return len(labels)
    if not sequence:
        cause = "its numbers do not show how many periods have no row; give the number of all"
        table.report(None, heading, f"{cause} periods with --periods")
        return len(labels)
    _note_quiet_periods(table, numbering, sequence)
    return len(sequence)
