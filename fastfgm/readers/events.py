"""Event loss tables: one event a row, and one risk for each peril or region."""

from collections.abc import Mapping

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from .. import checks
from ..risks.compound import Compound
from ..risks.events import EventError
from . import cells
from .choices import Choices
from .labels import Groups, grouped
from .summary_rows import SUM_WORDS, is_plain_summary, rows_called
from .table import Table
from .usage import listed, read_as, rows_named

_SYNONYMS = {
    "id": "eventid event eventno eventnumber identifier name eventname",
    "rate": "annualrate eventrate frequency freq annualfrequency lambda",
    "mean": "meanloss loss expectedloss averageloss perspvalue",
    "sd": "std stdev stddev standarddeviation sdloss",
    "sd_independent": "stddevi sdi independentsd stddevindependent",
    "sd_correlated": "stddevc sdc correlatedsd stddevcorrelated",
    "exposure": "expvalue exposurevalue exposedvalue maxloss maximumloss",
    "peril": "hazard",
    "region": "zone territory country",
}
_KNOWN = {
    word: name for name, words in _SYNONYMS.items() for word in (cells.key(name), *words.split())
}
_GROUPS = "peril", "region"
_PARTS_OF_SD = "sd_independent", "sd_correlated"
_ALL = "events"  # the name of the one risk of a table with no such column
_MOST_RISKS = 10_000  # with more perils or regions, the column is likely to hold something else


def _is_empty(label: cells.Cell) -> bool:
    """NA is North America."""
    return not cells.text_of(label)


def _places(table: Table, mapped: Mapping[str, str]) -> dict[str, int]:
    """The column that has each meaning. Vendors' tables hold many others, which are left out."""
    names = [_KNOWN.get(cells.key(header)) for header in table.header]
    for heading, meaning in mapped.items():
        for k in table.named(heading):
            names[k] = _KNOWN.get(cells.key(meaning))
            if names[k] is None:
                hint = checks.suggest(meaning.lower(), _SYNONYMS)
                raise table.error(None, heading, f"{meaning!r} is no column of events; {hint}")
    places: dict[str, int] = {}
    for k, name in enumerate(names):
        if name and places.setdefault(name, k) != k:
            other = table.header[places[name]]
            cause = f"{name} appears twice, here and as {other!r}; leave one out with --ignore"
            raise table.error(None, table.header[k], cause)
    for name in "rate", "mean":
        if name not in places:
            cause = f'an event loss table needs this column; name it with --map "HEADING={name}"'
            raise table.error(None, name, cause)
    if "sd" in places and places.keys() & _PARTS_OF_SD:
        cause = "the table also has the parts of it; leave it or them out with --ignore"
        raise table.error(None, table.header[places["sd"]], cause)
    if others := [repr(own) for own, name in zip(table.header, names, strict=True) if not name]:
        table.usage.leave_out(listed(others), "as no column of an event loss table", "--map")
    return places


def _drop_totals(table: Table, places: dict[str, int]) -> None:
    totals = set()
    for name in places.keys() & {"id", *_GROUPS}:
        column = table.columns[places[name]]
        if not isinstance(column, np.ndarray):
            called = rows_called(SUM_WORDS, list(map(str, column)))
            totals |= {row for row in called if is_plain_summary(str(column[row]))}
    if rows := sorted(totals - table.kept_rows):
        lines = rows_named([table.lines[row] for row in rows])
        table.usage.leave_out(lines, "as a total", "--keep-rows")
        table.keep_rows(~np.isin(np.arange(len(table.lines)), rows))


def _risks(table: Table, places: dict[str, int]) -> Groups:
    """One for each peril in each region, in the order in which they first appear."""
    columns = [places[name] for name in _GROUPS if name in places]
    if not columns:
        return Groups([_ALL], np.zeros(len(table.lines), np.int64))
    each = [grouped(table, k) for k in columns]
    codes = np.ravel_multi_index([own.of_row for own in each], [len(own.labels) for own in each])
    _, firsts, of_row = np.unique(codes, return_index=True, return_inverse=True)
    if len(firsts) > _MOST_RISKS:
        cause = f"it makes over {_MOST_RISKS:,} risks; leave it out with --ignore"
        raise table.error(None, table.header[columns[-1]], cause)
    names = [" / ".join(own.labels[own.of_row[row]] for own in each) for row in np.sort(firsts)]
    return Groups(names, firsts.argsort().argsort()[of_row])


def _refuse_split_events(table: Table, k: int, rates: FloatArray, risks: IntArray) -> None:
    """The rows of one event would be taken to happen apart. Two perils may use one number."""
    labels = table.columns[k]
    if len(set(labels)) == len(labels):
        return
    first: dict[object, int] = {}
    for row, (label, rate, risk) in enumerate(
        zip(labels, rates.tolist(), risks.tolist(), strict=True)
    ):
        for key in () if _is_empty(label) else ((label, "rate", rate), (label, risk)):
            if first.setdefault(key, row) != row:
                cause = (
                    f"event {cells.text_of(label)} is also in row {table.lines[first[key]]}; "
                    "add up the rows of one event, whose losses come together, "
                    f'or if these are different events, use --ignore "{table.header[k]}"'
                )
                raise table.error(row, table.header[k], cause)


def read_events(table: Table, choices: Choices) -> dict[str, Compound]:
    places = _places(table, choices.map)
    amounts = {name: k for name, k in places.items() if name not in ("id", *_GROUPS)}
    table.labels = set(range(len(table.header))) - set(amounts.values())
    _drop_totals(table, places)
    numbers = {name: table.numbers(k) for name, k in amounts.items()}
    table.refuse_mixed_units(list(amounts.values()))
    for name, k in amounts.items():
        for row in table.rows_in_percent(k) if name != "rate" else ():
            raise table.error(row, table.header[k], "it is in percent, but is read as an amount")
        is_faulty = (numbers[name] < 0) | (np.isnan(numbers[name]) & (name in ("rate", "mean")))
        for row in np.flatnonzero(is_faulty)[:1].tolist():
            raise table.error(row, table.header[k], "it must be a number of 0 or more")
    rates, (names, risks) = numbers["rate"], _risks(table, places)
    if "id" in places:
        _refuse_split_events(table, places["id"], rates, risks)
    # The two parts of a standard deviation add up as they are, as the vendors define them.
    sds = sum(
        (np.nan_to_num(numbers[own]) for own in ("sd", *_PARTS_OF_SD) if own in numbers),
        np.zeros(len(rates)),
    )
    exposures = numbers.get("exposure", np.full(len(rates), np.nan))
    columns = rates, numbers["mean"], sds, np.where(np.isnan(exposures), np.inf, exposures)
    found, members = {}, np.split(np.argsort(risks, kind="stable"), np.cumsum(np.bincount(risks)))
    for name, rows in zip(names, members, strict=False):
        try:
            found[name] = Compound.from_events(*(own[rows] for own in columns))
        except EventError as error:
            heading = table.header[places[error.column]] if error.column in places else None
            raise table.error(int(rows[error.place]), heading, error.cause) from None
    table.record_use([read_as(table.header[k], name) for name, k in places.items()])
    return found
