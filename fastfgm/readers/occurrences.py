"""The largest event of each period, for the occurrence curves of a period loss table."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..results.segments import Groups, combined
from . import cells
from .event_parts import event_ids
from .labels import distinct
from .table import Table

_EVENT_HEADINGS = "eventid", "event", "eventno", "eventnumber"
_TIME_HEADINGS = "month", "day", "hour", "minute", "date"  # One event may come twice in a period.


def event_column(table: Table) -> int | None:
    return next(
        (k for k, text in enumerate(table.header) if cells.key(text) in _EVENT_HEADINGS), None
    )


def largest_events(
    table: Table, k: int, outcomes: IntArray, lines: Groups, amounts: FloatArray
) -> FloatArray:
    """(outcomes, risks + 1), of which the last column is for the whole table.

    Column k has the events' ids. The risks are each of the `lines` in each column of the amounts.
    The rows of an event are added up, but an id that comes twice in one line and part is two
    events.
    """
    times = [j for j, text in enumerate(table.header) if cells.key(text) in _TIME_HEADINGS]
    codes = [outcomes, event_ids(table, k), *(distinct(table.columns[j]).of_row for j in times)]
    parts = [lines.of_row, *(distinct(table.columns[j]).of_row for j in table.find("SummaryId"))]
    events = combined(*codes)
    events = combined(events, _earlier_twins(combined(events, *parts)))
    shape = int(outcomes.max()) + 1, len(lines.labels)
    of_lines = combined(events, lines.of_row)
    each = [
        _maxima(column, of_lines, outcomes * shape[1] + lines.of_row, shape) for column in amounts.T
    ]
    return np.hstack([*each, _maxima(amounts.sum(axis=1), events, outcomes, (shape[0], 1))])


def _earlier_twins(codes: IntArray) -> IntArray:
    """For each row, how many before it have its code."""
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    twins = np.empty(len(codes), np.int64)
    twins[order] = np.arange(len(codes)) - np.repeat(np.cumsum(counts) - counts, counts)
    return twins


def _maxima(
    amounts: FloatArray, events: IntArray, places: IntArray, shape: tuple[int, int]
) -> FloatArray:
    out = np.zeros(shape[0] * shape[1])
    np.maximum.at(out, places, np.bincount(events, amounts)[events])
    return out.reshape(shape)
