"""What `fastfgm quote` gives, in each of the forms that a format needs."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..readers.usage import Usage
from ..results.capital import Measure
from ..results.display import amount
from ..results.distribution import Distribution, quotes_of
from ..results.what_ifs import Candidates
from .measures import largest
from .output import Results
from .results import notes_table, usage_as_json, usage_of_each
from .tables import Table

_MOST_SHOWN = 40  # in a terminal, which is about one screen
_FIELDS = "candidate", "mean", "rise", "capital"


class Quotes(NamedTuple):
    measure: Measure
    levels: Sequence[float]
    of_book: list[float]
    """The measure without any candidate, at each level."""
    names: Sequence[Hashable]
    means: FloatArray
    rises: FloatArray
    """(levels, candidates)"""

    @classmethod
    def of(
        cls, total: Distribution, candidates: Candidates, levels: Sequence[float], measure: Measure
    ) -> "Quotes":
        rises = np.array([quotes_of(total, candidates, level, measure) for level in levels])
        own = total.value_at_risk(levels) if measure is Measure.VAR else total.tvar(levels)
        book = candidates.book
        return cls(measure, levels, own.tolist(), candidates.names, book.means[book.rows], rises)

    def rows(self, number: int) -> list[list[object]]:
        """At the level of that number."""
        rises = self.rises[number]
        figures = np.column_stack([self.means, rises, rises - self.means]).tolist()
        return [[name, *own] for name, own in zip(self.names, figures, strict=True)]


def of_quotes(
    quotes: Quotes, of_book: Usage | None, of_candidates: Usage | None, warnings: list[str]
) -> Results:
    label, numbered = quotes.measure.label, list(enumerate(quotes.levels))
    usage = usage_of_each({"book": of_book, "candidates": of_candidates})
    note = f"rise is that of {label} if the candidate alone joins; capital is that less its mean"

    def for_reading() -> list[str | Table]:
        parts: list[str | Table] = [*usage]
        for number, level in numbered:
            rows, title = quotes.rows(number), _FIELDS[0]
            if len(rows) > _MOST_SHOWN:
                title += f" (top {_MOST_SHOWN} of {len(rows):,}; --out gives all)"
                rows = [rows[k] for k in largest(quotes.rises[number], _MOST_SHOWN)]
            parts.append(f"the book's {label} {level} is {amount(quotes.of_book[number])}")
            parts.append(Table("", [title, *_FIELDS[1:]], rows))
        return [*parts, note]

    def as_json() -> dict[str, object]:
        levels = [
            {
                "level": level,
                "book": quotes.of_book[number],
                "quotes": [dict(zip(_FIELDS, row, strict=True)) for row in quotes.rows(number)],
            }
            for number, level in numbered
        ]
        inputs = usage_as_json({"book": of_book, "candidates": of_candidates})
        return {"measure": quotes.measure.value, "levels": levels, "input": inputs}

    def flat() -> Table:
        rows = [[row[0], level, *row[1:]] for k, level in numbered for row in quotes.rows(k)]
        return Table("Quotes", [_FIELDS[0], "level", *_FIELDS[1:]], rows)

    def sheets() -> list[Table]:
        return [flat(), notes_table([*usage, note], warnings)]

    return Results(for_reading, as_json, flat, sheets, usage)
