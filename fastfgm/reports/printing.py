"""What `fastfgm run` and `fastfgm compare` print: a table, JSON or CSV."""

import csv
import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..results.display import amount
from ..results.distribution import Diagnostics
from .measures import Level, Measures, Shares, largest
from .text import plain, spreadsheet_text

_MOST_SHARES = 15  # in a table, so that a whole run fits on one screen
_COMMON_COLUMNS = "mean", "std", "error_estimate"


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


def _for_json(value: object) -> object:
    """JSON has no infinity, so it is written as the text "inf". An undefined value is null."""
    if isinstance(value, dict):
        return {str(key): _for_json(own) for key, own in value.items()}
    if isinstance(value, list):
        return [_for_json(own) for own in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _print_json(result: object) -> None:
    print(json.dumps(_for_json(result), indent=2))


def _print_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for row in [header, *rows]:
        writer.writerow([spreadsheet_text(c) if isinstance(c, str) else c for c in row])


def _print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Plain columns. No markup is read and no figure is cut short, however narrow the terminal."""
    from rich.cells import cell_len

    lines = [[amount(c) if isinstance(c, float) else plain(c) for c in r] for r in [header, *rows]]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        pads = [" " * (width - cell_len(text)) for text, width in zip(line, widths, strict=True)]
        print("   ".join([line[0] + pads[0], *map(str.__add__, pads[1:], line[1:])]))


def _print_method(diagnostics: Diagnostics) -> None:
    span, rule = diagnostics["span"], diagnostics["discretization"]
    parts = [
        f"method {diagnostics['method']}",
        f"span {span:.6g}" if span else "",
        f"{rule} discretization" if rule else "",
        f"back end {diagnostics['backend']}",
        f"estimated relative error {diagnostics['error_estimate']:.1g}",
    ]
    print(f"\n{', '.join(filter(None, parts))}{' (apart from discretization)' if rule else ''}")


def _common(measures: Measures) -> tuple[float, float, float]:
    return measures.mean, measures.std, measures.diagnostics["error_estimate"]


def _as_json(measures: Measures, extras: Iterable[Mapping[str, object]]) -> dict[str, object]:
    """`extras` holds more fields for each level."""
    pairs = zip(measures.levels, extras, strict=True)
    return {**measures._asdict(), "levels": [{**own._asdict(), **more} for own, more in pairs]}


def print_run(measures: Measures, shares: Shares, style: Format, title: str) -> None:
    levels = measures.levels
    if style is Format.JSON:
        _print_json(_as_json(measures, ({"allocation": own} for own in shares.as_dicts())))
    elif style is Format.CSV:
        header = [*Level._fields, *_COMMON_COLUMNS, *(f"share:{name}" for name in shares.names)]
        pairs = zip(levels, shares.values.tolist(), strict=True)
        _print_csv(header, ([*level, *_common(measures), *own] for level, own in pairs))
    else:
        print(plain(title))
        print(f"mean {amount(measures.mean)}, standard deviation {amount(measures.std)}")
        _print_table(["level", "VaR", "TVaR"], ([str(level), *rest] for level, *rest in levels))
        _print_table(["share of TVaR", *(str(own.level) for own in levels)], _share_rows(shares))
        _print_method(measures.diagnostics)


def _share_rows(shares: Shares) -> list[Sequence[object]]:
    """All in their order, or the largest at the last level and then the rest as one."""
    names, values = shares.names, shares.values.T
    if len(names) <= _MOST_SHARES:
        return [[name, *own] for name, own in zip(names, values, strict=True)]
    shown = largest(values[:, -1], _MOST_SHARES)
    rest = [f"({len(names) - len(shown):,} others)", *np.delete(values, shown, axis=0).sum(axis=0)]
    return [*([names[k], *values[k]] for k in shown), rest]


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


def print_comparison(results: Mapping[str, Measures], style: Format) -> None:
    """`results` has the measures under each copula, one of which is "independence"."""
    bases = results["independence"].levels
    lines = [
        _Line(name, measures, level, _Effect.of(level, base))
        for name, measures in results.items()
        for level, base in zip(measures.levels, bases, strict=True)
    ]
    if style is Format.JSON:
        copulas = []
        for name, measures in results.items():
            effects = (line.effect._asdict() for line in lines if line.copula == name)
            copulas.append({"copula": name, **_as_json(measures, effects)})
        _print_json({"copulas": copulas})
    elif style is Format.CSV:
        header = ["copula", *Level._fields, *_Effect._fields, *_COMMON_COLUMNS]
        _print_csv(header, ([o.copula, *o.level, *o.effect, *_common(o.measures)] for o in lines))
    else:
        print(f"mean {amount(lines[0].measures.mean)}; effects are relative to independence")
        header = ["copula", "level", "std", "VaR", "TVaR", "effect on VaR", "effect on TVaR"]
        _print_table(header, map(_comparison_row, sorted(lines, key=lambda own: own.level.level)))
        diagnostics = (measures.diagnostics for measures in results.values())
        _print_method(max(diagnostics, key=lambda own: own["error_estimate"]))


def _comparison_row(line: _Line) -> list[object]:
    level, var, tvar = line.level
    effects = ("n/a" if math.isnan(own) else f"{own:+.2%}" for own in line.effect)
    return [line.copula, str(level), line.measures.std, var, tvar, *effects]
