"""The capital table: the total, its segments within one another, and the risks within those."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ..results.capital import CapitalTable
from ..results.display import amount
from ..results.distribution import Distribution, capital_of, members_of
from ..results.segments import label_columns
from .tables import Table, part_of

FIGURES = "mean", "stand-alone", "share", "%", "diversification"
"""The headings of a line's figures."""

_INDENT = "  "


class Line(NamedTuple):
    path: tuple[str, ...]
    """Its labels from the outermost in, and then its name if it is a risk. The total has none."""
    mean: float
    standalone: FloatArray
    share: FloatArray
    """One for each level. Both are less the mean."""


def _lines(table: CapitalTable) -> Iterator[Line]:
    paths = (tuple(map(str, path)) for path in table.labels)
    return map(Line, paths, table.mean.tolist(), table.standalone.T, table.share.T)


def largest_lines(lines: Sequence[Line], most: float, level: int) -> list[Line]:
    """All in their order if they are few, or else the largest shares and then the rest as one."""
    if len(lines) <= most:
        return list(lines)
    ranked = sorted(lines, key=lambda line: -abs(line.share[level]))
    shown, rest = ranked[: int(most) - 1], ranked[int(most) - 1 :]
    paths, means, alone, shares = zip(*rest, strict=True)
    path = *paths[0][:-1], f"({len(rest):,} others)"
    return [*shown, Line(path, sum(means), np.sum(alone, axis=0), np.sum(shares, axis=0))]


class CapitalReport:
    """A level is given by its place in `levels`."""

    def __init__(
        self, total: Distribution, levels: Sequence[float], measure: str, by: Sequence[str]
    ) -> None:
        """Without `by`, the segments are those of all the label columns."""
        labels = members_of(total).labels
        self.columns = label_columns(labels, by or labels)
        self._capital, self.levels = capital_of(total, levels, measure), list(levels)
        self.measure, capital = self._capital.measure, self._capital.total
        self.total = Line((), self._capital.mean, capital, capital)
        self.errors = total.diagnostics["error_estimate"] * np.abs(capital + self.total.mean)
        """Of the capital. They are those of VaR or TVaR, which may be many times as large."""
        self.main_level = int(np.argmax(levels))
        self._segments: dict[tuple[str, ...], list[Line]] = defaultdict(list)
        """Those just within each path."""
        for depth in range(len(self.columns)):
            for line in _lines(self._capital.by_segment(list(self.columns.values())[: depth + 1])):
                self._segments[line.path[:-1]].append(line)
        self.line_count = sum(map(len, self._segments.values())) + len(set(total.names))

    @cached_property
    def _risks(self) -> dict[tuple[str, ...], list[Line]]:
        """There are none if their names would only repeat their segments' labels."""
        lines = list(_lines(self._capital.by_name(list(self.columns.values()))))
        paths, found = (line.path for line in lines), defaultdict(list)
        if not all(labels and name in (labels[-1], " / ".join(labels)) for *labels, name in paths):
            for line in lines:
                found[line.path[:-1]].append(line)
        return found

    def within(self, path: tuple[str, ...], has_risks: bool = True) -> list[Line]:
        if len(path) < len(self.columns):
            return self._segments.get(path, [])
        is_wanted = len(path) == len(self.columns) and (has_risks or not path)
        return self._risks.get(path, []) if is_wanted else []

    def lines(
        self, path: tuple[str, ...] = (), most: float = np.inf, has_risks: bool = True
    ) -> Iterator[Line]:
        """All within that path, each before those within it. None has over `most` just within."""
        for line in largest_lines(self.within(path, has_risks), most, self.main_level):
            yield line
            yield from self.lines(line.path, most, has_risks)

    def undiversified(self, level: int) -> float:
        """The sum of the stand-alone capital of the outermost segments, or else of the risks."""
        return float(sum(line.standalone[level] for line in self.within(())))

    def diversification(self, level: int) -> float:
        return self.undiversified(level) - float(self.total.share[level])

    def title(self, level: int) -> str:
        return f"{self.measure.label} {self.levels[level]} less the mean"

    def sentence(self, level: int) -> str:
        parts = "segments" if self.columns else "risks"
        return (
            f"the {parts} on their own need {amount(self.undiversified(level))}, so "
            f"diversification saves {amount(self.diversification(level))}; the capital's estimated "
            f"error is {self.error_text(level)}"
        )

    def error_text(self, level: int) -> str:
        return amount(float(f"{self.errors[level]:.1g}"))

    def figures(self, line: Line, level: int) -> list[float]:
        alone, share = float(line.standalone[level]), float(line.share[level])
        return [line.mean, alone, share, part_of(share, self.total.share[level]), alone - share]

    def cells(self, line: Line, level: int) -> list[object]:
        """The total is part of nothing larger, so it has no diversification of that kind."""
        *others, saved = self.figures(line, level)
        return [*others, saved if line.path else ""]

    # Its forms

    def for_reading(self, level: int, most: int, most_in_all: int, side: str = "") -> Table:
        """With the risks only if there is room for them."""
        is_long = self.line_count > most_in_all
        lines = self.lines(most=most, has_risks=False) if is_long else self.lines()
        rows = [
            [_INDENT * (len(line.path) - 1) + line.path[-1], *self.cells(line, level)]
            for line in lines
        ]
        header = [f"{side}capital: {self.title(level)}", *FIGURES]
        return Table("", header, [*rows, ["total", *self.cells(self.total, level)]])

    def _labels(self, line: Line) -> list[str | None]:
        """One for each column, and then the risk's name. A subtotal has None for the last few."""
        return [*line.path, *[None] * (len(self.columns) + 1 - len(line.path))]

    def sheet(self, title: str) -> Table:
        lines = [self.total, *self.lines()]
        rows = [
            [number, *(label or "" for label in self._labels(line)), *self.cells(line, level)]
            for level, number in enumerate(self.levels)
            for line in lines
        ]
        return Table(
            title, [f"level of {self.measure.label}", *self.columns, "risk", *FIGURES], rows
        )

    def summary_sheet(self, title: str) -> Table:
        rows = [
            [number, self.undiversified(k), self.diversification(k), float(self.total.share[k])]
            for k, number in enumerate(self.levels)
        ]
        header = [f"level of {self.measure.label}", "stand-alone", "diversification", "capital"]
        return Table(title, header, rows)

    def as_json(self) -> dict[str, object]:
        def of_line(line: Line, level: int) -> dict[str, object]:
            *labels, risk = self._labels(line)
            mean, alone, share, _, saved = self.figures(line, level)
            figures = {"mean": mean, "standalone": alone, "share": share, "diversification": saved}
            return {"labels": dict(zip(self.columns, labels, strict=True)), "risk": risk, **figures}

        levels = [
            {
                "level": number,
                "capital": float(self.total.share[level]),
                "error_estimate": float(self.errors[level]),
                "undiversified": self.undiversified(level),
                "diversification": self.diversification(level),
                "rows": [of_line(line, level) for line in self.lines()],
            }
            for level, number in enumerate(self.levels)
        ]
        return {"measure": self.measure.value, "group_by": list(self.columns), "levels": levels}

    def flat_columns(self, prefix: str) -> list[tuple[str, list[float]]]:
        """Each has a value for each level."""
        places = range(len(self.levels))
        found = [
            (prefix, self.total.share.tolist()),
            (f"{prefix}_diversification", list(map(self.diversification, places))),
        ]
        for line in self.lines():
            path = " / ".join(line.path)
            found.append((f"{prefix}_mean:{path}", [line.mean for _ in places]))
            found.append((f"{prefix}_standalone:{path}", line.standalone.tolist()))
            found.append((f"{prefix}_share:{path}", line.share.tolist()))
        return found
