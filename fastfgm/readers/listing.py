"""A listing with one claim a row, totalled into a history by line and period."""

import datetime
import re

import numpy as np

from ..errors import InputError, InputWarning, warn
from . import cells
from .choices import Choices
from .column_roles import all_years
from .history import History, amounts_in, note_gains
from .labels import grouped
from .table import Table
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
_SERIAL_DAYS = 20_000, 60_000  # as a spreadsheet counts them: 1954 to 2064
_ROUND_OFF = 1e-12  # of the claims' sizes, where recoveries cancel them
_MOST_TOTALS = 20_000_000  # lines times periods


def _period(cell: cells.Cell) -> str:
    """A date's year, or else the cell as it is."""
    if isinstance(cell, datetime.date):
        return str(cell.year)
    text = cells.text_of(cell)
    if year := next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None):
        return year[1]
    if _SHORT_DATE.fullmatch(text):
        raise InputError(f"the year in {text!r} is unclear; write it with four digits")
    if re.fullmatch(r"\d{5}(\.\d+)?", text) and _SERIAL_DAYS[0] < float(text) < _SERIAL_DAYS[1]:
        raise InputError(f"{text} may be a date that was saved as a number; format it as a date")
    return text


def _years_between(periods: list[str]) -> list[str]:
    """Those that have no claim, if the periods are years."""
    if not all_years(periods):
        return []
    years = set(map(int, periods))
    return [str(year) for year in range(min(years), max(years)) if year not in years]


def read_listing(table: Table, choices: Choices) -> History:
    assert choices.period and choices.amount
    period, amount = table.named(choices.period)[0], table.named(choices.amount)[0]
    used = [period, amount] + (table.named(choices.by)[:1] if choices.by else [])
    if len(set(used)) < len(used):
        raise table.error(None, None, "--by, --period and --amount must name different columns")
    if others := [repr(own) for k, own in enumerate(table.header) if k not in used]:
        table.usage.leave_out(listed(others), "as asked")
    amounts = amounts_in(table, [amount])[:, 0]
    periods, of_period = grouped(table, period, _period)
    lines, of_line = [table.header[amount]], np.zeros(len(amounts), np.int64)
    if choices.by:
        lines, of_line = grouped(table, used[-1])
    if empty := _years_between(periods):
        warn(f"{table.source} has no claim in {listed(empty)}; each counts as 0", InputWarning)
    shape, places = (len(periods) + len(empty), len(lines)), of_period * len(lines) + of_line
    if shape[0] * shape[1] > _MOST_TOTALS:
        cause = f"{shape[1]:,} lines in {shape[0]:,} periods are too many; check --by and --period"
        raise table.error(None, None, cause)
    totals, sizes = (
        np.bincount(places, own, shape[0] * shape[1]).reshape(shape)
        for own in (amounts, np.abs(amounts))
    )
    for i, k in np.argwhere(~np.isfinite(totals))[:1].tolist():
        cause = f"{lines[k]!r} totals {totals[i, k]:g} in {periods[i]}"
        raise table.error(None, None, f"{cause}, but a loss must be finite")
    history = History(np.where(np.abs(totals) > _ROUND_OFF * sizes, totals, 0.0), lines)
    note_gains(table, history)
    roles = f"{shape[0]:,} periods", "the amount", f"{len(lines):,} risks"
    table.record_use([f"{table.header[k]} as {role}" for k, role in zip(used, roles, strict=False)])
    return history
