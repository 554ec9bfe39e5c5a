"""What `fastfgm change` gives, in each of the forms that a format needs."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from ..changes import Step
from ..readers.usage import Usage
from ..results.capital import Measure
from ..results.display import amount
from .output import Results
from .results import notes_table, usage_as_json, usage_of_each
from .tables import Table

NEW = "new"


class Line(NamedTuple):
    """The old model, the changes of one step, or the new model."""

    step: str
    risks: int | None
    value: float
    mean: float
    capital: float
    error: float
    """The estimated error of the value."""


def _line(name: str, risks: int | None, value: float, mean: float, error: float) -> Line:
    capital = value - mean if math.isfinite(mean) else math.nan
    return Line(name, risks, float(value), mean, float(capital), float(error))


class Changes(NamedTuple):
    title: str
    measure: Measure
    levels: Sequence[float]
    steps: Sequence[Step]
    usage: Mapping[str, Usage | None]

    def lines(self, number: int) -> list[Line]:
        """At the level of that number. The last is the sum of all the others."""
        old, new = self.steps[0], self.steps[-1]
        changes = [
            _line(
                after.name,
                after.risks,
                after.values[number] - before.values[number],
                after.mean - before.mean,
                after.errors[number] + before.errors[number],
            )
            for before, after in pairwise(self.steps)
        ]
        return [
            _line(old.name, None, old.values[number], old.mean, old.errors[number]),
            *changes,
            _line(NEW, None, new.values[number], new.mean, new.errors[number]),
        ]

    def table(self, number: int) -> Table:
        rows = [
            [own.step, f"{own.risks:,}" if own.risks else "", *own[2:5]]
            for own in self.lines(number)
        ]
        measure = f"{self.measure.label} {self.levels[number]}"
        return Table("", ["step", "risks", measure, "mean", "capital"], rows)

    def notes(self) -> list[str]:
        error = max(own.error for k in range(len(self.levels)) for own in self.lines(k))
        return [
            f"capital is {self.measure.label} less the mean; each step is taken after those above",
            f"no figure's estimated error is over {amount(float(f'{error:.1g}'))}",
        ]


def of_changes(changes: Changes, warnings: list[str]) -> Results:
    usage, numbered = usage_of_each(changes.usage), list(enumerate(changes.levels))

    def for_reading() -> list[str | Table]:
        return [changes.title, *usage, *(changes.table(k) for k, _ in numbered), *changes.notes()]

    def as_json() -> dict[str, object]:
        levels = []
        for number, level in numbered:
            old, *steps, new = (line._asdict() for line in changes.lines(number))
            levels.append({"level": level, "old": old, "steps": steps, "new": new})
        inputs = usage_as_json(changes.usage)
        return {"measure": changes.measure.value, "levels": levels, "input": inputs}

    def flat() -> Table:
        rows = [
            [line.step, level, line.risks or "", *line[2:]]
            for number, level in numbered
            for line in changes.lines(number)
        ]
        return Table("Change", ["step", "level", *Line._fields[1:]], rows)

    def sheets() -> list[Table]:
        return [flat(), notes_table([changes.title, *usage, *changes.notes()], warnings)]

    return Results(for_reading, as_json, flat, sheets, usage)
