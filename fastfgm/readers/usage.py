"""The account that a reader gives of what it used of a table, and of what it left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..errors import InputError, InputWarning, warn
from . import cells, units

_MOST_NAMED = 12  # rows or columns in one sentence

AS_ASKED = "as asked"
"""The reason for leaving out just what an option names, and for nothing else."""


def listed(items: Sequence[object]) -> str:
    more = f" and {len(items) - _MOST_NAMED:,} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(map(str, items[:_MOST_NAMED])) + more


@dataclass
class Usage:
    source: str
    sheet: str | None = None
    rows: int = 0
    first_row: str = ""
    last_row: str = ""
    columns: list[str] = field(default_factory=list)
    """Their headings, each with its meaning where that is another word."""
    left_out: list[str] = field(default_factory=list)
    """Some rows or columns, and why."""
    unit: str | None = None
    """That of the amounts as they were read, such as "thousands", if the table states any."""

    def leave_out(self, what: str, why: str, way_back: str | None = None) -> None:
        """What the reader leaves out by its own judgment has a `way_back`, and gets a notice."""
        self.left_out.append(f"{what}, {why}")
        if way_back:
            warn(
                f"{self.source}: left out {what}, {why}; if that is wrong, use {way_back}",
                InputWarning,
            )

    @property
    def rows_text(self) -> str:
        if self.rows == 1:
            return f"row {self.first_row}"
        return f"{self.rows:,} rows, from {self.first_row} to {self.last_row}"

    @property
    def columns_text(self) -> str:
        return listed(self.columns)

    @property
    def left_out_text(self) -> str:
        return "; ".join(self.left_out) or "nothing"

    def sentences(self) -> list[str]:
        sheet = f" of the sheet {self.sheet!r}" if self.sheet else ""
        return [
            f"used {self.rows_text}{sheet}, and the columns {self.columns_text}",
            f"left out {self.left_out_text}",
        ]


def check_same_unit(first: str | None, second: str | None, names: tuple[str, str]) -> None:
    """For two tables whose amounts will be put together. Each stays in its own unit when read."""
    if first and second and first != second:
        raise InputError(
            f"the amounts of {names[0]} are in {first}, but those of {names[1]} in {second}; "
            "give both in one unit"
        )
    if first != second and (stated := first or second) != units.name_of_power(0):
        with_it, without = names if first else names[::-1]
        notice = f"the amounts of {with_it} are in {stated}, and so those of {without} are taken to"
        warn(f"{notice} be too, though no unit is stated for them", InputWarning)


def rows_named(lines: Sequence[object]) -> str:
    return f"{'rows' if len(lines) > 1 else 'row'} {listed(lines)}"


def read_as(heading: str, meaning: str) -> str:
    """A column's heading, with its meaning if that is another word."""
    if cells.key(meaning) in (cells.key(heading), cells.key(units.without_unit(heading))):
        return heading
    return f"{heading or 'the first'} as {meaning}"
