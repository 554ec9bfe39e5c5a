"""What `fastfgm run` gives, in each of the forms that a format needs."""

import math
from typing import NamedTuple

import numpy as np

from ..portfolio import Portfolio
from ..readers.usage import Usage
from ..results.display import amount
from .capital import CapitalReport
from .measures import Level, Measures, Occurrence, Shares, largest
from .output import Results
from .provenance import Provenance, copula_tables
from .results import (
    COMMON_COLUMNS,
    common_cells,
    input_as_json,
    measures_as_json,
    method_text,
    notes_table,
)
from .tables import Table, part_of
from .treaties import NamedLayer, Sides, layers_as_json, layers_table
from .what_ifs import IncrementalReport, SensitivityReport

_MOST_SHARES = 15  # in a table, so that a whole run fits on one screen
_MOST_CAPITAL_LINES = 40  # With more, a terminal gets the largest segments and not their risks.


class Run(NamedTuple):
    """One file under one copula."""

    source: str
    usage: Usage | None
    provenance: Provenance
    portfolio: Portfolio
    measures: Measures
    shares: Shares
    observed: list[Level] | None
    occurrence: Occurrence | None
    capital: CapitalReport | None
    stop_loss: Sides | None
    per_event: Sides | None
    """If there is such a cover, all else is net of it, but for the occurrence curves."""
    layers: list[NamedLayer]
    sensitivities: SensitivityReport | None
    incremental: IncrementalReport | None

    def capitals(self) -> dict[str, CapitalReport]:
        """By the word for their side, with its space. The run's own has none."""
        found = {"": self.capital}
        if self.per_event:
            found["gross "] = self.per_event.gross.capital
        if self.stop_loss:
            found |= {"net ": self.stop_loss.net.capital, "ceded ": self.stop_loss.ceded.capital}
        return {side: report for side, report in found.items() if report}


def _period(level: float) -> str:
    return f"{1 / (1 - level):,.6g}" if level < 1 else "inf"


def levels_table(run: Run) -> Table:
    """For a history, with its own VaR and TVaR beside the model's."""
    header, levels = ["level", "VaR", "TVaR"], run.measures.levels
    rows: list[list[object]] = [[str(level), var, tvar] for level, var, tvar in levels]
    if run.observed:
        header += ["observed VaR", "observed TVaR"]
        rows = [[*row, *seen[1:]] for row, seen in zip(rows, run.observed, strict=True)]
    elif run.occurrence:
        header.append("return period")
        rows = [[*row, _period(level.level)] for row, level in zip(rows, levels, strict=True)]
    return Table("Results", header, rows)


def _occurrence_table(occurrence: Occurrence, levels: list[Level], most: float) -> Table:
    names, values = occurrence.parts
    shown = largest(values[-1], int(most)) if len(names) > most else np.arange(len(names))
    title = "largest event" + (f" (top {len(shown)})" if len(shown) < len(names) else "")
    header = [title, *(f"1 in {_period(level.level)}" for level in levels)]
    rows = [[names[k], *values[:, k].tolist()] for k in shown]
    whole = [["(whole table)", *occurrence.whole]] if len(names) > 1 else []
    return Table("Occurrence", header, [*rows, *whole])


def further_tables(run: Run, most: float) -> list[Table]:
    """Those of any covers, and of the `most` largest occurrence curves."""
    tables = [sides.table() for sides in (run.per_event, run.stop_loss) if sides]
    if run.layers:
        tables.append(layers_table(run.layers))
    if run.occurrence:
        tables.append(_occurrence_table(run.occurrence, run.measures.levels, most))
    if run.per_event and (gross := run.per_event.gross).shares:
        _, (first, *header), rows = shares_table(gross.shares, gross.levels, most)
        tables.append(Table("Gross shares", [f"gross {first}", *header], rows))
    return tables


def what_if_tables(run: Run, most: int) -> list[Table]:
    """Of the `most` largest, for reading."""
    tables = run.sensitivities.for_reading(most) if run.sensitivities else []
    return tables + (run.incremental.tables(most) if run.incremental else [])


def _further_columns(run: Run) -> list[tuple[str, list[float]]]:
    """Each has a value for each level."""
    found = run.stop_loss.flat_columns(["ceded", "net"]) if run.stop_loss else []
    if run.occurrence:
        pairs = zip(run.occurrence.parts.names, run.occurrence.parts.values.T.tolist(), strict=True)
        found += [(f"occurrence:{name}", values) for name, values in pairs]
        found.append(("occurrence_of_whole", run.occurrence.whole))
    if run.per_event:
        found += run.per_event.flat_columns(["gross", "ceded"], "per_event_")
    for name, layer in run.layers:
        fields = zip(layer._fields[1:], layer[1:], strict=True)
        count = len(run.measures.levels)
        found += [(f"{field}:{name}: {layer.layer}", [value] * count) for field, value in fields]
    for side, report in run.capitals().items():
        found += report.flat_columns(f"{side}capital".replace(" ", "_"))
    for what_ifs in run.sensitivities, run.incremental:
        found += what_ifs.flat_columns() if what_ifs else []
    return found


def shares_table(shares: Shares, levels: list[Level], most: float) -> Table:
    """All in their order, or the largest at the last level and then the rest as one."""
    names, values = shares.names, shares.values.T
    if len(names) > most:
        shown = largest(values[:, -1], int(most))
        names = [*(names[k] for k in shown), f"({len(names) - len(shown):,} others)"]
        values = np.vstack([values[shown], np.delete(values, shown, axis=0).sum(axis=0)])
    header = ["share of TVaR", *(text for own in levels for text in (str(own.level), "%"))]
    rows = [
        [name, *(c for x, own in zip(row, levels, strict=True) for c in (x, part_of(x, own.tvar)))]
        for name, row in zip(names, values.tolist(), strict=True)
    ]
    return Table("Shares", header, rows)


def _as_json(run: Run) -> dict[str, object]:
    extras: list[dict[str, object]] = [{"allocation": shares} for shares in run.shares.as_dicts()]
    if run.occurrence:
        parts, whole = run.occurrence
        for extra, of_parts, of_whole in zip(extras, parts.as_dicts(), whole, strict=True):
            extra |= {"occurrence": of_parts, "occurrence_of_whole": of_whole}
    found = measures_as_json(run.measures, extras)
    found |= {sides.key: sides.as_json() for sides in (run.stop_loss, run.per_event) if sides}
    found |= {"layers": layers_as_json(run.layers)} if run.layers else {}
    found |= {"capital": run.capital.as_json()} if run.capital else {}
    found |= {"sensitivities": run.sensitivities.as_json()} if run.sensitivities else {}
    found |= {"incremental": run.incremental.as_json()} if run.incremental else {}
    return found | input_as_json(run.usage, run.observed)


def _flat(run: Run) -> Table:
    further, measures = _further_columns(run), run.measures
    header = [*Level._fields, *COMMON_COLUMNS, *(f"share:{name}" for name in run.shares.names)]
    columns = (values for _, values in further)
    parts = zip(measures.levels, run.shares.values.tolist(), *columns, strict=True)
    rows = [[*level, *common_cells(measures), *shares, *more] for level, shares, *more in parts]
    return Table("", [*header, *(heading for heading, _ in further)], rows)


def _sheets(run: Run) -> list[Table]:
    """All but the notes."""
    measures, (name, header, rows) = run.measures, levels_table(run)
    rows = [
        [level.level, *row[1:], measures.mean, measures.std]
        for level, row in zip(measures.levels, rows, strict=True)
    ]
    tables = [
        Table(name, [*header, "mean", "standard deviation"], rows),
        shares_table(run.shares, measures.levels, math.inf),
        *further_tables(run, math.inf),
    ]
    for side, report in run.capitals().items():
        tables.append(report.summary_sheet(f"{side}capital".capitalize()))
        tables.append(report.sheet(f"{side}capital by segment".capitalize()))
    tables += [run.sensitivities.sheet()] if run.sensitivities else []
    return tables + (run.incremental.tables(math.inf) if run.incremental else [])


def of_run(run: Run, warnings: list[str]) -> Results:
    measures, usage = run.measures, run.usage.sentences() if run.usage else []
    title = f"{run.source}: {run.portfolio.d:,} risks, {run.portfolio.copula!r}"
    title += f", net of {run.per_event.title} on each event" if run.per_event else ""
    moments = f"mean {amount(measures.mean)}, standard deviation {amount(measures.std)}"
    method = method_text(measures.diagnostics, bool(run.observed))

    def for_reading() -> list[str | Table]:
        parts: list[str | Table] = [title, *usage, moments, levels_table(run)]
        parts += further_tables(run, _MOST_SHARES)
        parts.append(shares_table(run.shares, measures.levels, _MOST_SHARES))
        for side, report in run.capitals().items():
            for level in range(len(report.levels)):
                parts.append(report.for_reading(level, _MOST_SHARES, _MOST_CAPITAL_LINES, side))
                parts.append(report.sentence(level))
        return [*parts, *what_if_tables(run, _MOST_SHARES), method]

    def sheets() -> list[Table]:
        tables = _sheets(run)
        notes = notes_table([title, *usage, method], warnings)
        return [*tables, notes, *run.provenance.tables(), *copula_tables(run.portfolio)]

    return Results(for_reading, lambda: _as_json(run), lambda: _flat(run), sheets, usage)
