"""Tables of results, with no regard to where they will be shown."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..results.display import amount
from .text import plain

_DIGITS = 6  # of a column's largest amount
_MOST_DECIMALS, _LARGEST_PLAIN = 9, 1e15  # past these, a column is given with exponents


class Percent(float):
    """A part of 1 that is shown in percent."""


class Change(Percent):
    """The same, with its sign."""


class Chance(Percent):
    """A probability, which keeps three digits however small it is."""


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def decimals(self) -> list[int | None]:
        """For each column, so that its amounts line up. None where they need exponents."""
        return [_decimals(column) for column in zip(*self.rows, strict=True)]

    def texts(self) -> list[list[str]]:
        decimals = self.decimals()
        return [list(map(_text, row, decimals)) for row in self.rows]


def _decimals(column: Sequence[object]) -> int | None:
    amounts = [c for c in column if isinstance(c, float) and not isinstance(c, Percent)]
    sizes = [abs(own) for own in amounts if math.isfinite(own)]
    if not (largest := max(sizes, default=0.0)):
        return 0
    decimals = max(_DIGITS - 1 - math.floor(math.log10(largest)), 0)
    if decimals > _MOST_DECIMALS or largest >= _LARGEST_PLAIN:
        return None
    while decimals and all(round(own, decimals - 1) == round(own, decimals) for own in sizes):
        decimals -= 1
    return decimals


def _text(cell: object, decimals: int | None) -> str:
    if not isinstance(cell, float):
        return plain(cell)
    if math.isnan(cell):
        return "n/a"
    if isinstance(cell, Chance):
        return f"{100 * cell:z.3g}%"
    if isinstance(cell, Percent):
        return f"{cell:+z.2%}" if isinstance(cell, Change) else f"{cell:z.1%}"
    return amount(cell) if decimals is None else f"{cell:z,.{decimals}f}"


def part_of(value: float, whole: float) -> Percent:
    return Percent(value / whole if 0 < whole < math.inf else math.nan)
