"""What `fastfgm compare` gives, in each of the forms that a format needs."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..readers.usage import Usage, listed
from ..results.display import amount
from .measures import Level, Measures
from .output import Results
from .results import (
    COMMON_COLUMNS,
    common_cells,
    input_as_json,
    measures_as_json,
    method_text,
    notes_table,
)
from .tables import Change, Table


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
    method = method_text(max(diagnostics, key=lambda own: own["error_estimate"]), bool(observed))

    def each_as_json(by_name: Mapping[str, Measures]) -> list[dict[str, object]]:
        return [
            {
                "copula": name,
                **measures_as_json(
                    measures, (line.effect._asdict() for line in lines if line.copula == name)
                ),
            }
            for name, measures in by_name.items()
        ]

    def as_json() -> dict[str, object]:
        further = {"alternatives": each_as_json(added), "rank_correlations": alternatives.evidence}
        return {"copulas": each_as_json(results), **further, **input_as_json(used, observed)}

    def flat() -> Table:
        header = ["copula", *Level._fields, *_Effect._fields, *COMMON_COLUMNS]
        return Table(
            "", header, [[o.copula, *o.level, *o.effect, *common_cells(o.measures)] for o in lines]
        )

    def sheets() -> list[Table]:
        return [table, notes_table([*usage, mean, *notes, method], warnings)]

    return Results(lambda: [*usage, mean, table, *notes, method], as_json, flat, sheets, usage)
