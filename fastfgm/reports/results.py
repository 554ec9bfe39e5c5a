"""What `fastfgm run` and `fastfgm compare` give, in each of the forms that a format needs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from ..readers.usage import Usage, listed
from ..results.display import amount
from ..results.distribution import Diagnostics
from .measures import Level, Measures, Run, Shares, Sides, largest
from .output import Results
from .tables import Change, Table, part_of

_MOST_SHARES = 15  # in a table, so that a whole run fits on one screen
_COMMON_COLUMNS = "mean", "std", "error_estimate"


def _method(diagnostics: Diagnostics, is_of_history: bool) -> str:
    span, rule = diagnostics["span"], diagnostics["discretization"]
    parts = [
        f"method {diagnostics['method']}",
        f"span {span:.6g}" if span else "",
        f"{rule} discretization" if rule else "",
        f"back end {diagnostics['backend']}",
        f"estimated relative error {diagnostics['error_estimate']:.1g}",
    ]
    others = ["discretization"] * bool(rule) + ["the history's sampling error"] * is_of_history
    return ", ".join(filter(None, parts)) + (f" (apart from {' and '.join(others)})" * bool(others))


def _common(measures: Measures) -> tuple[float, float, float]:
    return measures.mean, measures.std, measures.diagnostics["error_estimate"]


def _as_json(measures: Measures, extras: Iterable[Mapping[str, object]]) -> dict[str, object]:
    """`extras` holds more fields for each level."""
    pairs = zip(measures.levels, extras, strict=True)
    return {**measures._asdict(), "levels": [{**own._asdict(), **more} for own, more in pairs]}


def _of_input(usage: Usage | None, observed: list[Level] | None) -> dict[str, object]:
    found: dict[str, object] = {"input": usage and asdict(usage)}
    return found | ({"observed": [own._asdict() for own in observed]} if observed else {})


def notes_table(lines: Iterable[str], warnings: Iterable[str]) -> Table:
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
    if run.occurrence:
        header.append("return period")
        rows = [
            [*row, _period(own.level)] for row, own in zip(rows, run.measures.levels, strict=True)
        ]
    return Table("Results", header, rows)


def _period(level: float) -> str:
    return f"{1 / (1 - level):,.6g}" if level < 1 else "inf"


def _sides_table(gross: Measures, sides: Sides) -> Table:
    deductible, limit, share = sides.terms
    terms = f"{amount(limit) if limit < math.inf else 'unlimited'} xs {amount(deductible)}"
    each = gross, sides.ceded, sides.net
    rows: list[list[object]] = [["mean", *(own.mean for own in each)]]
    for levels in zip(*(own.levels for own in each), strict=True):
        rows.append([f"VaR {levels[0].level}", *(own.value_at_risk for own in levels)])
        rows.append([f"TVaR {levels[0].level}", *(own.tvar for own in levels)])
    title = f"stop loss {f'{100 * share:g}% of ' if share < 1 else ''}{terms}"
    return Table("Stop loss", [title, "gross", "ceded", "net"], rows)


def further_tables(run: Run, most: float) -> list[Table]:
    """Those of a stop loss, and of the `most` largest occurrence curves."""
    tables = [_sides_table(run.measures, run.sides)] if run.sides else []
    if run.occurrence:
        names, values = run.occurrence
        shown = largest(values[-1], int(most)) if len(names) > most else np.arange(len(names))
        title = "largest event" + (f" (top {len(shown)})" if len(shown) < len(names) else "")
        header = [title, *(f"1 in {_period(own.level)}" for own in run.measures.levels)]
        tables.append(
            Table("Occurrence", header, [[names[k], *values[:, k].tolist()] for k in shown])
        )
    return tables


def _further_columns(run: Run) -> dict[str, list[float]]:
    """The same, with a value for each level."""
    found: dict[str, list[float]] = {}
    if run.sides:
        for name, (mean, levels) in ("ceded", run.sides.ceded), ("net", run.sides.net):
            found[f"{name}_value_at_risk"] = [own.value_at_risk for own in levels]
            found[f"{name}_tvar"] = [own.tvar for own in levels]
            found[f"{name}_mean"] = [mean] * len(levels)
    if run.occurrence:
        pairs = zip(run.occurrence.names, run.occurrence.values.T.tolist(), strict=True)
        found |= {f"occurrence:{name}": own for name, own in pairs}
    return found


def _sides_as_json(sides: Sides) -> dict[str, object]:
    return sides.terms._asdict() | {
        name: {"mean": mean, "levels": [own._asdict() for own in levels]}
        for name, (mean, levels) in (("ceded", sides.ceded), ("net", sides.net))
    }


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
    method = _method(measures.diagnostics, bool(run.observed))

    def for_reading() -> list[str | Table]:
        tables = (
            capital_table(run),
            *further_tables(run, _MOST_SHARES),
            _shares_table(shares, levels, _MOST_SHARES),
        )
        return [title, *usage, moments, *tables, method]

    def as_json() -> dict[str, object]:
        extras = [{"allocation": own} for own in shares.as_dicts()]
        for extra, own in zip(
            extras, run.occurrence.as_dicts() if run.occurrence else (), strict=False
        ):
            extra["occurrence"] = own
        found = _as_json(measures, extras) | (
            {"stop_loss": _sides_as_json(run.sides)} if run.sides else {}
        )
        return found | _of_input(run.usage, run.observed)

    def flat() -> Table:
        header = [*Level._fields, *_COMMON_COLUMNS, *(f"share:{name}" for name in shares.names)]
        further = _further_columns(run)
        parts = zip(levels, shares.values.tolist(), *further.values(), strict=True)
        rows = [[*level, *_common(measures), *own, *more] for level, own, *more in parts]
        return Table("", [*header, *further], rows)

    def sheets() -> list[Table]:
        name, header, rows = capital_table(run)
        rows = [
            [own.level, *row[1:], measures.mean, measures.std]
            for own, row in zip(levels, rows, strict=True)
        ]
        capital = Table(name, [*header, "mean", "standard deviation"], rows)
        notes = notes_table([title, *usage, method], warnings)
        return [
            capital,
            _shares_table(shares, levels, math.inf),
            *further_tables(run, math.inf),
            notes,
        ]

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


class Alternatives(NamedTuple):
    """What a comparison adds to the copulas that the user named."""

    evidence: str
    """The name of what gave the other families their rank correlations."""
    families: dict[str, Measures]
    left_out: list[str]
    """The families that the book is too long for."""
    comonotonic: Measures

    def sentences(self) -> list[str]:
        lines = ["epd is the worst FGM case; no dependence has a higher TVaR than comonotonic"]
        if self.families:
            lines.append(
                f"the rank correlations of {self.evidence} are given to "
                f"{listed(list(self.families))}"
            )
        if self.left_out:
            lines.append(
                f"the book is too long to add {listed(self.left_out)} unasked; use --copula"
            )
        return lines


def of_comparison(
    results: Mapping[str, Measures],
    alternatives: Alternatives,
    used: Usage | None,
    observed: list[Level] | None,
    warnings: list[str],
) -> Results:
    """`results` has the measures under each copula, one of which is "independence"."""
    bases, usage = results["independence"].levels, used.sentences() if used else []
    added = alternatives.families | {"comonotonic": alternatives.comonotonic}
    lines = [
        _Line(name, measures, level, _Effect.of(level, base))
        for name, measures in (*results.items(), *added.items())
        for level, base in zip(measures.levels, bases, strict=True)
    ]
    table, notes = _comparison_table(lines, observed), alternatives.sentences()
    mean = f"mean {amount(lines[0].measures.mean)}; effects are relative to independence"
    diagnostics = (line.measures.diagnostics for line in lines)
    method = _method(max(diagnostics, key=lambda own: own["error_estimate"]), bool(observed))

    def each_as_json(by_name: Mapping[str, Measures]) -> list[dict[str, object]]:
        return [
            {
                "copula": name,
                **_as_json(
                    measures, (line.effect._asdict() for line in lines if line.copula == name)
                ),
            }
            for name, measures in by_name.items()
        ]

    def as_json() -> dict[str, object]:
        further = {"alternatives": each_as_json(added), "rank_correlations": alternatives.evidence}
        return {"copulas": each_as_json(results), **further, **_of_input(used, observed)}

    def flat() -> Table:
        header = ["copula", *Level._fields, *_Effect._fields, *_COMMON_COLUMNS]
        return Table(
            "", header, [[o.copula, *o.level, *o.effect, *_common(o.measures)] for o in lines]
        )

    def sheets() -> list[Table]:
        return [table, notes_table([*usage, mean, *notes, method], warnings)]

    return Results(lambda: [*usage, mean, table, *notes, method], as_json, flat, sheets, usage)
