"""Events that have several rows. Read as they stand, such rows would be taken to happen apart."""

from collections.abc import Mapping

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..results.segments import Groups, combined, in_order_of_appearance
from . import cells
from .kinds import heading_key
from .labels import distinct
from .table import Table

ACCOUNT_HEADINGS = frozenset(
    {
        "line",
        "lob",
        "lineofbusiness",
        "account",
        "accountid",
        "accountname",
        "accountnumber",
        "accnumber",
    }
)
"""Of the columns that tell apart the rows of one event, where its peril and its region do not."""


def _firsts(*codes: IntArray) -> IntArray:
    """For each row, the first that has the same codes."""
    firsts, places = in_order_of_appearance(combined(*codes))
    return firsts[places]


def event_ids(table: Table, k: int | None) -> IntArray:
    """A number for each id. A row with none has a number of its own, but NA is North America."""
    rows = np.arange(len(table.lines))
    if k is None:
        return rows
    ids, of_row = distinct(table.columns[k])
    texts, of_id = Groups.of(list(map(cells.text_of, ids)))
    is_blank = np.array([not text for text in texts])[of_id[of_row]]
    return np.where(is_blank, len(texts) + rows, of_id[of_row])


def account_columns(table: Table, ids: IntArray, columns: list[int]) -> list[int]:
    """Those that are needed, besides the given ones, to tell apart the rows of an event."""
    found = [k for k, text in enumerate(table.header) if heading_key(text) in ACCOUNT_HEADINGS]
    if not (found := [k for k in found if k not in columns]) or table.find("SummaryId"):
        return []
    firsts = _firsts(ids, *(distinct(table.columns[k]).of_row for k in columns))
    return found if (firsts != np.arange(len(ids))).any() else []


def events_of_rows(
    table: Table, places: Mapping[str, int], ids: IntArray, parts: Groups, rates: FloatArray
) -> IntArray:
    """Each row's event, numbered from 0. The rows of one event have its id and its rate.

    Two perils may use one id for different events, which then differ in their rates.
    """
    rows = np.arange(len(ids))
    if len(np.unique(ids)) == len(ids):
        return rows
    # Open Results Data has a row for each part of the portfolio.
    summaries = [distinct(table.columns[k]).of_row for k in table.find("SummaryId")]
    of_event = _firsts(ids, np.unique(rates, return_inverse=True)[1])
    of_part = _firsts(ids, parts.of_row)
    twins = np.where(of_event == of_event[of_part], _firsts(ids, parts.of_row, *summaries), of_part)
    for row in np.flatnonzero(twins != rows)[:1].tolist():
        _report_repeat(table, places, row, int(twins[row]))
    if not table.faults:
        _note_rates(table, places, ids, rates)
    return in_order_of_appearance(of_event)[1]


def _report_repeat(table: Table, places: Mapping[str, int], row: int, first: int) -> None:
    k = places["id"]
    if table.faults and table.find("SampleType"):  # Its two estimates have been reported.
        return
    cause = (
        f"event {cells.text_of(table.columns[k][row])} is also in row {table.lines[first]}, and "
        "each event needs an id of its own, and one row in each region, line or account"
    )
    for other in sorted(table.labels - set(places.values())):
        heading, value = table.header[other], cells.text_of(table.columns[other][first])
        if value != cells.text_of(table.columns[other][row]):
            cause += (
                f'; pick among estimates of it, as with --where "{heading}={value}", or if the '
                f'rows are parts of one loss, name them with --group-by "{heading}"'
            )
            break
    table.report(row, table.header[k], cause)


def _note_rates(table: Table, places: Mapping[str, int], ids: IntArray, rates: FloatArray) -> None:
    """Of an id that has two rates within one peril. They may differ only in their rounding."""
    perils = [distinct(table.columns[places["peril"]]).of_row] if "peril" in places else []
    firsts = _firsts(ids, *perils)
    for row in np.flatnonzero(rates != rates[firsts])[:1].tolist():
        event, first = cells.text_of(table.columns[places["id"]][row]), firsts[row]
        notice = (
            f"event {event} has the rate {rates[row]:.12g} here and {rates[first]:.12g} in row "
            f"{table.lines[first]}, so such rows are taken as different events; if they are parts "
            "of one, give them the very same rate"
        )
        table.notice(row, table.header[places["rate"]], notice)
