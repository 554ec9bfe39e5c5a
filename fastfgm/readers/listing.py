"""A listing with one claim or event a row, totalled into a history by period and line.

A period loss table of Open Results Data is such a listing, whose columns are known by their
headings. Where it has several samples of each loss, each period under each sample is an outcome.
"""

import csv
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..numerics.decimals import nearest_decimal
from ..results.segments import Groups
from . import cells
from .alternatives import SAMPLE_HEADINGS
from .choices import Choices
from .column_roles import two_views
from .kinds import TableKind, kind_of
from .labels import grouped
from .occurrences import event_column, largest_events
from .outcomes import MOST_TOTALS, History, amounts_in, note_gains, with_quiet_outcomes
from .periods import all_labels, count_periods, numbering_of, periods_in
from .table import Table, distinct_cells
from .total_columns import total_column
from .usage import listed
from .weights import Chances, weight_column, weighted_chances

_ROUND_OFF = 1e-12  # of the claims' sizes, where recoveries cancel them
_ANALYTICAL_MEAN = -1  # The sample number that Oasis gives it. Other statistics are -2 to -5.


class _Columns(NamedTuple):
    period: int
    amounts: list[int]
    by: int | None
    weight: int | None
    sample: int | None

    @property
    def used(self) -> list[int]:
        others = self.by, self.weight, self.sample
        return [self.period, *self.amounts, *(k for k in others if k is not None)]


def _amount_columns(table: Table, given: str) -> list[int]:
    """A heading that holds a comma goes before a list of headings."""
    names = [given] if table.find(given) else next(csv.reader([given], skipinitialspace=True), [])
    return [table.named(name.strip())[0] for name in names]


def _columns(table: Table, choices: Choices, is_standard: bool) -> _Columns:
    period, amounts = choices.period, choices.amount or choices.columns
    if is_standard:
        period, amounts = (
            period or "Period",
            amounts or ["Loss" if table.find("Loss") else "MeanLoss"],
        )
    if not (period and amounts and all(amounts)):
        raise table.error(None, None, "a listing of claims needs --period and --amount")
    named = [table.named(period)[0], *(k for own in amounts for k in _amount_columns(table, own))]
    by = table.named(choices.by)[0] if choices.by else None
    samples = (k for k, own in enumerate(table.header) if cells.key(own) in SAMPLE_HEADINGS)
    found = _Columns(
        named[0],
        named[1:],
        by,
        weight_column(table, choices, named),
        next((k for k in samples if k != named[0]), None),
    )
    if by is not None and by == found.sample:
        cause = "its samples are draws of the same losses, and not risks; leave out --by"
        raise table.error(None, choices.by, cause)
    if len(set(found.used)) < len(found.used):
        cause = "--by, --period, --amount and --weight must name different columns"
        raise table.error(None, None, cause)
    for name, twin in two_views([table.header[k] for k in found.amounts]):
        table.report(None, twin, f"it and {name!r} may be the same losses twice; pick one")
    return found


def _drop_statistics(table: Table, k: int) -> None:
    """Rows with a negative sample number hold statistics of the samples, and are no draws."""
    numbers = table.numbers(k)
    is_statistic = numbers < 0
    if not (numbers >= 0).any():  # There are no draws, so the mean must stand for them.
        is_statistic &= numbers != _ANALYTICAL_MEAN
    if is_statistic.all():
        raise table.error(None, table.header[k], "its rows are statistics, and none is a loss")
    if is_statistic.any():
        what = f"{is_statistic.sum():,} rows with a negative {table.header[k]}"
        table.usage.leave_out(what, "as statistics and not samples")
        table.keep_rows(~is_statistic)


def _samples(table: Table, k: int | None) -> tuple[int, IntArray]:
    """How many samples there are, and each row's. A sample with no loss may have no row."""
    if k is None:
        return 1, np.zeros(len(table.lines), np.int64)
    numbers, heading = table.numbers(k), table.header[k]
    is_whole = (numbers == np.floor(numbers)) & (numbers < MOST_TOTALS)
    table.report_cells(~is_whole, k, "it must number the samples: 1, 2, 3 and so on")
    seen, of_row = np.unique(np.where(is_whole, numbers, 1), return_inverse=True)
    if heading in table.filtered or seen[-1] < 0:
        return len(seen), of_row
    others = (cells.readings(cell) for cell in distinct_cells(table.unfiltered.get(heading, ())))
    drawn = [*seen.tolist(), *(own["."] for own in others if 0 <= own.get(".", -1) < MOST_TOTALS)]
    return int(max(drawn)) + (min(drawn) == 0), of_row


def _chances(table: Table, columns: _Columns, periods: Groups, asked: int | None) -> Chances:
    if columns.weight is None:
        return Chances(count_periods(table, columns.period, periods.labels, asked))
    if table.header[columns.period] in table.filtered:
        cause = "its weights are those of all periods, so --where cannot pick some"
        raise table.error(None, table.header[columns.weight], cause)
    labels = all_labels(table, columns.period, periods.labels)
    numbering = numbering_of(labels)
    least = int(np.ptp(numbering.numbers)) + 1 if numbering else len(labels)
    return weighted_chances(table, columns.weight, periods.of_row, least, asked)


def _totals(amounts: FloatArray, places: IntArray, size: int) -> FloatArray:
    """Round-off must not keep equal totals apart, nor leave a trace of a recovered claim."""
    totals, sizes = (
        np.asarray(np.bincount(places, own, size), float) for own in (amounts, np.abs(amounts))
    )
    return np.where(np.abs(totals) >= _ROUND_OFF * sizes, nearest_decimal(totals, sizes), 0.0)


def _risk_names(table: Table, columns: _Columns, lines: Groups) -> list[str]:
    headings = [table.header[k] for k in columns.amounts]
    if columns.by is None or len(headings) == 1:
        return headings if columns.by is None else lines.labels
    return [f"{line} / {heading}" for heading in headings for line in lines.labels]


def _note_unused(table: Table, columns: _Columns, is_standard: bool) -> None:
    if others := [repr(own) for k, own in enumerate(table.header) if k not in columns.used]:
        table.usage.leave_out(listed(others), "as not needed for the totals")
    for k in table.find("SDLoss") if is_standard else ():
        if any(any(cells.readings(cell).values()) for cell in distinct_cells(table.columns[k])):
            notice = (
                "each loss is taken at its mean, so this spread is left out and the tail is too "
                "thin; a sample period loss table (SPLT) keeps it"
            )
            table.notice(None, table.header[k], notice)


def read_listing(table: Table, choices: Choices) -> History:
    is_standard = kind_of(table.header) is TableKind.PERIODS
    columns = _columns(table, choices, is_standard)
    if columns.sample is not None:
        _drop_statistics(table, columns.sample)
    amounts = amounts_in(table, columns.amounts, choices, may_sum=not is_standard)
    if not table.faults and (found := total_column(amounts)):
        cause = "it is the total of other amounts, so those would count twice; leave it out"
        table.report(None, table.header[columns.amounts[found[0]]], cause)
    table.labels -= {columns.weight, columns.sample}
    periods, (samples, of_sample) = (
        periods_in(table, columns.period),
        _samples(table, columns.sample),
    )
    lines = Groups([""], np.zeros(len(amounts), np.int64))
    if columns.by is not None:
        lines = grouped(table, columns.by)
    table.faults.stop()
    count, weights = _chances(table, columns, periods, choices.periods)
    names = _risk_names(table, columns, lines)
    outcomes, of_outcome = np.unique(periods.of_row * samples + of_sample, return_inverse=True)
    if len(outcomes) * len(names) > MOST_TOTALS:
        cause = f"{len(names):,} lines in {len(outcomes):,} periods are too many"
        raise table.error(None, None, f"{cause}; check --by and --period")
    places, shape = (
        of_outcome * len(lines.labels) + lines.of_row,
        (len(outcomes), len(lines.labels)),
    )
    with np.errstate(over="ignore", invalid="ignore"):
        totals = [_totals(own, places, shape[0] * shape[1]).reshape(shape) for own in amounts.T]
    if not np.isfinite(totals).all():
        table.report(None, None, "the total of a period is too large to be held")
    meanings = {columns.period: f"{count:,} periods" if weights is None else "the periods"}
    meanings |= dict.fromkeys(columns.amounts, "the amount" if len(totals) == 1 else "an amount")
    for k, meaning in (
        (columns.by, f"{len(names):,} risks"),
        (columns.weight, "the weight"),
        (columns.sample, f"{samples:,} samples"),
    ):
        meanings |= {} if k is None else {k: meaning}
    table.record_use({k: f"{table.header[k]} as {own}" for k, own in meanings.items()})
    _note_unused(table, columns, is_standard)
    weights = None if weights is None else weights[outcomes // samples] / samples
    history = with_quiet_outcomes(np.hstack(totals), names, Chances(count * samples, weights))
    if (k := event_column(table)) is not None and k not in columns.used:
        largest = largest_events(table, k, of_outcome, lines, amounts)
        history.largest = np.pad(largest, ((0, len(history.losses) - len(largest)), (0, 0)))
    note_gains(table, history)
    return history
