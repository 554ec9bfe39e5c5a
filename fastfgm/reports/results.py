"""What `fastfgm run` and `fastfgm compare` give, in each of the forms that a format needs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from ..readers.usage import Usage
from ..results.display import amount
from ..results.distribution import Diagnostics
from .measures import Level, Measures, Run, Shares, largest
from .output import Results
from .tables import Change, Table, part_of

_MOST_SHARES = 15  # in a table, so that a whole run fits on one screen
_COMMON_COLUMNS = "mean", "std", "error_estimate"


def _method(diagnostics: Diagnostics) -> str:
    span, rule = diagnostics["span"], diagnostics["discretization"]
    parts = [
        f"method {diagnostics['method']}",
        f"span {span:.6g}" if span else "",
        f"{rule} discretization" if rule else "",
        f"back end {diagnostics['backend']}",
        f"estimated relative error {diagnostics['error_estimate']:.1g}",
    ]
    return ", ".join(filter(None, parts)) + (" (apart from discretization)" if rule else "")


def _common(measures: Measures) -> tuple[float, float, float]:
    return measures.mean, measures.std, measures.diagnostics["error_estimate"]


def _as_json(measures: Measures, extras: Iterable[Mapping[str, object]]) -> dict[str, object]:
    """`extras` holds more fields for each level."""
    pairs = zip(measures.levels, extras, strict=True)
    return {**measures._asdict(), "levels": [{**own._asdict(), **more} for own, more in pairs]}


def _of_input(usage: Usage | None, observed: list[Level] | None) -> dict[str, object]:
    found: dict[str, object] = {"input": usage and asdict(usage)}
    return found | ({"observed": [own._asdict() for own in observed]} if observed else {})


def _notes(lines: Iterable[str], warnings: Iterable[str]) -> Table:
    return Table(
        "Notes", ["notes"], [[own] for own in (*lines, *(f"warning: {w}" for w in warnings))]
    )


def capital_table(run: Run) -> Table:
    """For a history, with its own VaR and TVaR beside the model's."""
    header = ["level", "VaR", "TVaR"]
    rows: list[list[object]] = [[str(level), var, tvar] for level, var, tvar in run.measures.levels]
    if run.observed:
        header += ["observed VaR", "observed TVaR"]
        rows = [[*row, *seen[1:]] for row, seen in zip(rows, run.observed, strict=True)]
    return Table("Results", header, rows)


def _shares_table(shares: Shares, levels: list[Level], most: float) -> Table:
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


def of_run(run: Run, warnings: list[str]) -> Results:
    measures, shares, levels = run.measures, run.shares, run.measures.levels
    usage = run.usage.sentences() if run.usage else []
    title = f"{run.source}: {run.portfolio.d:,} risks, {run.portfolio.copula!r}"
    moments = f"mean {amount(measures.mean)}, standard deviation {amount(measures.std)}"
    method = _method(measures.diagnostics)

    def for_reading() -> list[str | Table]:
        tables = capital_table(run), _shares_table(shares, levels, _MOST_SHARES)
        return [title, *usage, moments, *tables, method]

    def as_json() -> dict[str, object]:
        found = _as_json(measures, ({"allocation": own} for own in shares.as_dicts()))
        return found | _of_input(run.usage, run.observed)

    def flat() -> Table:
        header = [*Level._fields, *_COMMON_COLUMNS, *(f"share:{name}" for name in shares.names)]
        pairs = zip(levels, shares.values.tolist(), strict=True)
        return Table("", header, [[*level, *_common(measures), *own] for level, own in pairs])

    def sheets() -> list[Table]:
        name, header, rows = capital_table(run)
        rows = [
            [own.level, *row[1:], measures.mean, measures.std]
            for own, row in zip(levels, rows, strict=True)
        ]
        capital = Table(name, [*header, "mean", "standard deviation"], rows)
        notes = _notes([title, *usage, method], warnings)
        return [capital, _shares_table(shares, levels, math.inf), notes]

    return Results(for_reading, as_json, flat, sheets, usage)


class _Effect(NamedTuple):
    """Relative to independence."""

    value_at_risk_effect: float
    tvar_effect: float

    @classmethod
    def of(cls, own: Level, base: Level) -> "_Effect":
        pairs = (own.value_at_risk, base.value_at_risk), (own.tvar, base.tvar)
        return cls(*(value / of_base - 1 if of_base else math.nan for value, of_base in pairs))


class _Line(NamedTuple):
    copula: str
    measures: Measures
    level: Level
    effect: _Effect


def _comparison_table(lines: Sequence[_Line], observed: list[Level] | None) -> Table:
    rows: list[list[object]] = [
        [
            line.copula,
            str(line.level.level),
            line.measures.std,
            *line.level[1:],
            *map(Change, line.effect),
        ]
        for line in lines
    ]
    rows += [["(observed)", str(own.level), "", *own[1:], "", ""] for own in observed or ()]
    header = ["copula", "level", "std", "VaR", "TVaR", "effect on VaR", "effect on TVaR"]
    return Table("Results", header, sorted(rows, key=lambda row: float(str(row[1]))))


def of_comparison(
    results: Mapping[str, Measures],
    used: Usage | None,
    observed: list[Level] | None,
    warnings: list[str],
) -> Results:
    """`results` has the measures under each copula, one of which is "independence"."""
    bases, usage = results["independence"].levels, used.sentences() if used else []
    lines = [
        _Line(name, measures, level, _Effect.of(level, base))
        for name, measures in results.items()
        for level, base in zip(measures.levels, bases, strict=True)
    ]
    table = _comparison_table(lines, observed)
    mean = f"mean {amount(lines[0].measures.mean)}; effects are relative to independence"
    diagnostics = (measures.diagnostics for measures in results.values())
    method = _method(max(diagnostics, key=lambda own: own["error_estimate"]))

    def as_json() -> dict[str, object]:
        copulas = []
        for name, measures in results.items():
            effects = (line.effect._asdict() for line in lines if line.copula == name)
            copulas.append({"copula": name, **_as_json(measures, effects)})
        return {"copulas": copulas, **_of_input(used, observed)}

    def flat() -> Table:
        header = ["copula", *Level._fields, *_Effect._fields, *_COMMON_COLUMNS]
        return Table(
            "", header, [[o.copula, *o.level, *o.effect, *_common(o.measures)] for o in lines]
        )

    def sheets() -> list[Table]:
        return [table, _notes([*usage, mean, method], warnings)]

    return Results(lambda: [*usage, mean, table, method], as_json, flat, sheets, usage)
