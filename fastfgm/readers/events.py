"""Event loss tables: a row for each event in each peril, region, line or account that it hits."""

import math
from collections.abc import Mapping

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..results.segments import Groups, in_order_of_appearance
from ..risks.event_table import EventRows, EventTable
from ..risks.events import largest_sd
from . import cells
from .choices import Choices
from .event_parts import account_columns, event_ids, events_of_rows
from .headings import Vocabulary, note_unused, places_of
from .kinds import heading_key
from .labels import as_label, crossed, label_places, read_labels
from .scales import Quantity, percent_fault, scaled_numbers
from .table import Table
from .total_rows import Evidence, drop_total_rows
from .usage import read_as, rows_named

_SYNONYMS = {
    "id": "id eventid eventno eventnumber identifier event eventname name",
    "rate": "annualrate eventrate eventfrequency frequency freq annualfrequency lambda",
    "mean": "meanloss loss expectedloss averageloss perspvalue atevent",
    "sd": "std stdev stddev standarddeviation sdloss",
    "sd_independent": "stddevi sdi independentsd stddevindependent",
    "sd_correlated": "stddevc sdc correlatedsd stddevcorrelated",
    "exposure": "expvalue exposurevalue exposedvalue maxloss maximumloss",
    "peril": "hazard",
    "region": "zone territory country",
}
_UNUSED_BY_OASIS = (
    "summaryid sampletype chanceofloss sdlossind sdlosscor footprintexposure meanimpactedexposure "
    "maximpactedexposure"
)
_UNUSED_BY_CLIMADA = (
    "haztype unit totvalue aaiagg eventname eventdate frequencyunit eaiexp explat explon expcrs"
)
_VOCABULARY = Vocabulary(
    "an event loss table",
    {name: tuple(words.split()) for name, words in _SYNONYMS.items()},
    by_preference={"id"},
    unused=f"{_UNUSED_BY_OASIS} {_UNUSED_BY_CLIMADA}".split(),
)
_GROUPS = "peril", "region"
_PARTS_OF_SD = "sd_independent", "sd_correlated"
_ALL = "events"  # The name of the one risk of a table with no peril or region.
_MOST_RISKS = 10_000  # With more perils or regions, the column is likely to hold something else.
_YEARLY = "1/year", "1/y", "1/a", "annual"  # As CLIMADA spells the unit of its rates.
_STATED_MEAN_RTOL = 1e-3  # A file's own mean may have been rounded to four digits.
_SAMPLE = 100  # So many rates are looked at to see whether Oasis wrote none.


def _places(table: Table, mapped: Mapping[str, str]) -> dict[str, int]:
    places = places_of(table, _VOCABULARY, mapped)
    if "sd" in places and places.keys() & _PARTS_OF_SD:
        cause = (
            "the table also has the parts of it; leave out either it or all of them with --ignore"
        )
        table.report(None, table.header[places["sd"]], cause)
    for name in sorted({"rate", "mean"} - places.keys(), reverse=True):
        cause = f'an event loss table needs this column; name it with --map "HEADING={name}"'
        table.report(None, name, cause)
    if not {"rate", "mean"} <= places.keys():
        note_unused(table, _VOCABULARY, places.values())
        table.faults.stop()
    heading, rates = table.header[places["rate"]], table.columns[places["rate"]][:_SAMPLE]
    if heading_key(heading) in ("returnperiod", "rp"):
        table.report(None, heading, "a return period is no rate; give each event's own rate a year")
    if table.find("SummaryId") and not any(cells.text_of(own).strip("-na") for own in rates):
        cause = "the model gave its events no rates; use its period loss table (MPLT or SPLT)"
        raise table.error(None, heading, cause)
    return places


def _note_stated_figures(table: Table) -> float | None:
    """CLIMADA's first row has the unit of its rates, and its own mean, which is returned."""
    for k in table.find("frequency_unit"):
        if (unit := cells.text_of(table.columns[k][0])) and unit.casefold() not in _YEARLY:
            notice = f"the rates are in {unit}, so the results are for that period, and not a year"
            table.notice(None, table.header[k], notice)
    stated = [cells.readings(table.columns[k][0]) for k in table.find("aai_agg")]
    return stated[0].get(".") if stated else None


def _drop_other_rows(table: Table, places: dict[str, int]) -> None:
    """Totals, and the rows that only a longer column of something else reaches."""
    rates, means = (table.numbers(places[own]) for own in ("rate", "mean"))
    names = [places[own] for own in ("id", *_GROUPS) if own in places]
    is_empty = np.isnan(rates) & np.isnan(means) & ~table.faulty_rows()
    for row in np.flatnonzero(is_empty).tolist():
        is_empty[row] = not any(cells.text_of(table.columns[k][row]) for k in names)
    table.leave_out_rows(is_empty, "as holding no event")
    rates, means = rates[~is_empty], means[~is_empty]
    with np.errstate(over="ignore", invalid="ignore"):
        yearly = np.append((rates * means)[:-1], means[-1])  # A last row may hold the annual mean.
    measures = [np.column_stack(own) for own in ([rates, means], [rates, yearly], [rates], [means])]
    first = [k for k in sorted(table.labels)[:1] if not names and not table.find("aai_agg")]
    drop_total_rows(table, Evidence(names + first, measures, np.isnan(rates) | np.isnan(means)))


def _numbers(table: Table, places: dict[str, int], blanks: str | None) -> dict[str, FloatArray]:
    kinds = {k: Quantity.COUNT if own == "rate" else Quantity.AMOUNT for own, k in places.items()}
    scaled, found = scaled_numbers(table, kinds), {}
    for name, k in places.items():
        values = scaled[k]
        for row, cell in table.marked_cells(k) if name != "rate" else ():
            if cells.unit_of(cell) == cells.PERCENT:
                table.report_cell(row, k, percent_fault("amount"))
        if name == "mean" and not blanks:
            table.report_cells(
                np.isnan(values), k, "it is empty; if that means 0, use --blanks zero"
            )
        is_bad = (values < 0) | (np.isnan(values) & (name == "rate"))
        is_bad |= np.isinf(values) & (name != "exposure")
        table.report_cells(is_bad, k, "it must be a number of 0 or more")
        is_unknown = np.isnan(values) | is_bad
        found[name] = np.where(is_unknown, np.inf if name == "exposure" else 0.0, values)
    return found


def _parts(table: Table, columns: list[int]) -> tuple[Groups, dict[str, Groups]]:
    """One for each combination of those columns' labels. Also gives each part's labels."""
    if not columns:
        return Groups([_ALL], np.zeros(len(table.lines), np.int64)), {}
    labels = read_labels(table, columns)
    parts = crossed(list(labels.values()))
    if len(parts.labels) > _MOST_RISKS:
        cause = f"it makes over {_MOST_RISKS:,} risks; leave it out with --ignore"
        table.report(None, table.header[columns[-1]], cause)
    firsts, _ = in_order_of_appearance(parts.of_row)
    return parts, {heading: column.take(firsts) for heading, column in labels.items()}


def _report_impossible(table: Table, places: dict[str, int], rows: EventRows) -> None:
    is_sound, means, (sds, exposures) = ~table.faulty_rows(), rows.means, rows.spreads()
    for row in np.flatnonzero(is_sound & (means > exposures)).tolist():
        cause = f"its mean, {means[row]:g}, is above its exposure, {exposures[row]:g}"
        table.report_cell(row, places["exposure"], cause)
        table.faults.stop_if_many()
    if (has_no_mean := is_sound & (means == 0) & (sds > 0)).any():
        k = next(places[own] for own in ("sd", *_PARTS_OF_SD) if own in places)
        table.report_cells(has_no_mean, k, "its mean is 0, so its sd must be 0 too")


def _note_spreads(table: Table, places: dict[str, int], rows: EventRows) -> None:
    if "sd" in places and (np.bincount(rows.events, rows.correlated_sds > 0) > 1).any():
        notice = (
            "an event's parts are added, and so are their sds, which takes them to move together "
            "and may overstate the tail; a table of the whole portfolio has the true sd"
        )
        table.notice(None, table.header[places["sd"]], notice)
    totals = rows.added()
    sds, exposures = totals.spreads()
    if (is_past := (sds > 0) & (sds >= largest_sd(totals.means, exposures))).any():
        firsts, _ = in_order_of_appearance(rows.events)
        lines = rows_named([table.lines[row] for row in firsts[is_past].tolist()])
        notice = (
            f"in {lines}, the sd is more than a loss with that mean and exposure can have; each "
            "such loss is taken to be 0 or its whole exposure, which keeps its mean and has the "
            "largest sd"
        )
        table.notice(None, None, notice)


def _rows(numbers: dict[str, FloatArray], events: IntArray) -> EventRows:
    """An sd that is not given in its two parts is taken to be correlated."""
    zeros = np.zeros(len(events))
    independent, correlated = (numbers.get(name, zeros) for name in _PARTS_OF_SD)
    sds = independent, correlated + numbers.get("sd", zeros)
    exposures = numbers.get("exposure", zeros + np.inf)
    return EventRows(events, numbers["rate"], numbers["mean"], *sds, exposures)


def read_events(table: Table, choices: Choices) -> tuple[EventTable, dict[str, Groups]]:
    """Also gives the labels of its parts: their perils, regions and the like."""
    asked = label_places(table, choices.labels)
    places, stated_mean = _places(table, choices.map), _note_stated_figures(table)
    amounts = {name: k for name, k in places.items() if name not in ("id", *_GROUPS)}
    table.labels = set(range(len(table.header))) - set(amounts.values())
    _drop_other_rows(table, places)
    numbers, ids = _numbers(table, amounts, choices.blanks), event_ids(table, places.get("id"))
    columns = list(dict.fromkeys([*(places[name] for name in _GROUPS if name in places), *asked]))
    columns += account_columns(table, ids, columns)
    note_unused(table, _VOCABULARY, {*places.values(), *columns})
    parts, labels = _parts(table, columns)
    rows = _rows(numbers, ids)
    _report_impossible(table, places, rows)
    rows = rows._replace(events=events_of_rows(table, places, ids, parts, rows.rates))
    meanings = {k: read_as(table.header[k], name) for name, k in places.items()}
    table.record_use(meanings | {k: as_label(table, k) for k in columns if k not in meanings})
    if stated_mean is not None and not (choices.where or choices.skip_rows):
        mean = float(rows.rates @ rows.means)
        if not math.isclose(mean, stated_mean, rel_tol=_STATED_MEAN_RTOL):
            notice = f"it is {stated_mean:g}, but the events' mean is {mean:g}; rows may be missing"
            table.notice(None, "aai_agg", notice)
    _note_spreads(table, places, rows)
    return EventTable.of(rows, parts), labels
