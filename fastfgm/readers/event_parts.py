"""Events that have several rows. Read as they stand, such rows would be taken to happen apart."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from . import cells
from .table import Table, distinct_cells


class Events(NamedTuple):
    rows: IntArray
    """Each one's first row in its table."""
    risks: IntArray
    rates: FloatArray
    means: FloatArray
    sds: FloatArray
    exposures: FloatArray


def with_parts_added(table: Table, places: Mapping[str, int], events: Events) -> Events:
    """Open Results Data has a row for each part of the portfolio. Any other repeat is a fault."""
    ids = table.columns[places["id"]]
    if len(distinct_cells(ids)) == len(ids):
        return events
    parts = [table.columns[k] for k in table.find("SummaryId")]
    first_of_event: dict[object, int] = {}
    first_of_part: dict[object, int] = {}
    firsts, rates, risks = events.rows.copy(), events.rates.tolist(), events.risks.tolist()
    for row, label in enumerate(ids):
        if not cells.text_of(label):  # But NA is North America.
            continue
        # Two perils may use one number for different events, which then differ in their rates.
        keys = (label, "rate", rates[row]), (label, "risk", risks[row])
        first = min(first_of_event.setdefault(key, row) for key in keys)
        is_alike = (rates[first], risks[first]) == (rates[row], risks[row])
        if is_alike and parts and first_of_part.setdefault((first, parts[0][row]), row) == row:
            firsts[row] = first
        elif first != row:
            _report_repeat(table, places, row, first)
            break
    return _added(table, events, firsts)


def _report_repeat(table: Table, places: Mapping[str, int], row: int, first: int) -> None:
    k = places["id"]
    if table.faults and table.find("SampleType"):  # Its two estimates have been reported.
        return
    cause = (
        f"event {cells.text_of(table.columns[k][row])} is also in row {table.lines[first]}, and "
        "each event needs one row and an id of its own; add up rows that are parts of one loss"
    )
    for other in sorted(table.labels - set(places.values())):
        value = cells.text_of(table.columns[other][first])
        if value != cells.text_of(table.columns[other][row]):
            cause += (
                f', or pick among estimates of it, as with --where "{table.header[other]}={value}"'
            )
            break
    table.report(row, table.header[k], cause)


def _added(table: Table, events: Events, firsts: IntArray) -> Events:
    """`firsts` holds the first row of each row's event."""
    rows, of_row = np.unique(firsts, return_inverse=True)
    if (np.bincount(of_row, events.sds > 0) > 1).any():
        notice = (
            "an event's parts are added, and so are their sds, which takes them to move together "
            "and may overstate the tail; a table of the whole portfolio has the true sd"
        )
        table.notice(None, "SummaryId", notice)
    means, sds, exposures = (
        np.asarray(np.bincount(of_row, own), float)
        for own in (events.means, events.sds, events.exposures)
    )
    return Events(rows, events.risks[rows], events.rates[rows], means, sds, exposures)
