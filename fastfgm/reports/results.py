"""What the results of several commands have in common."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

from ..readers.usage import Usage
from ..results.distribution import Diagnostics
from .measures import Level, Measures
from .tables import Table

COMMON_COLUMNS = "mean", "std", "error_estimate"


def method_text(diagnostics: Diagnostics, is_of_history: bool) -> str:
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


def common_cells(measures: Measures) -> tuple[float, float, float]:
    return measures.mean, measures.std, measures.diagnostics["error_estimate"]


def measures_as_json(
    measures: Measures, extras: Iterable[Mapping[str, object]]
) -> dict[str, object]:
    """`extras` holds more fields for each level."""
    pairs = zip(measures.levels, extras, strict=True)
    return {**measures._asdict(), "levels": [{**own._asdict(), **more} for own, more in pairs]}


def input_as_json(usage: Usage | None, observed: list[Level] | None) -> dict[str, object]:
    found: dict[str, object] = {"input": usage and asdict(usage)}
    return found | ({"observed": [own._asdict() for own in observed]} if observed else {})


def usage_of_each(files: Mapping[str, Usage | None]) -> list[str]:
    """What was used of several files, each under its role."""
    return [f"{role}: {own}" for role, used in files.items() if used for own in used.sentences()]


def usage_as_json(files: Mapping[str, Usage | None]) -> dict[str, object]:
    return {role: used and asdict(used) for role, used in files.items()}


def notes_table(lines: Iterable[str], warnings: Iterable[str]) -> Table:
    return Table(
        "Notes", ["notes"], [[own] for own in (*lines, *(f"warning: {w}" for w in warnings))]
    )
