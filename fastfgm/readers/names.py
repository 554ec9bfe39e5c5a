"""The names of a book's risks, which are made only when they are asked for."""

from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from fastfgm_kernels.arrays import IntArray
from fastfgm_kernels.lazy import cached_property

from . import cells
from .table import Table


class RowNames(Sequence[str]):
    """A name for each risk: its row's own, or else "row 7" after its line in the table."""

    def __init__(
        self, given: Sequence[str] | None, lines: Sequence[object], counts: IntArray
    ) -> None:
        self._given, self._lines, self._counts = given, lines, counts
        self._length = int(counts.sum())

    def __reduce__(self) -> tuple[object, ...]:
        return RowNames, (self._given, self._lines, self._counts)

    @property
    def are_given(self) -> bool:
        return self._given is not None

    @cached_property
    def of_rows(self) -> list[str]:
        given = self._given or [""] * len(self._counts)
        return [name or f"row {line}" for name, line in zip(given, self._lines, strict=True)]

    @cached_property
    def _all(self) -> list[str]:
        if self._length == len(self._counts):
            return self.of_rows
        return list(np.repeat(np.array(self.of_rows, object), self._counts))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    @overload
    def __getitem__(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: slice) -> list[str]: ...

    def __getitem__(self, index: int | slice) -> str | list[str]:
        return self._all[index]

    def count(self, name: str) -> int:
        return self._all.count(name)

    def index(self, name: str, start: int = 0, stop: int | None = None) -> int:
        return self._all.index(name, start, self._length if stop is None else stop)


def row_names(table: Table, k: int | None, counts: IntArray, way_out: str = "") -> RowNames:
    """From column k, if there is one. A repeated name is reported, with that way out.

    A merged cell names only its first row.
    """
    given, heading = None, "name"
    if k is not None:
        given = ["" if type(c) is cells.Repeated else cells.text_of(c) for c in table.columns[k]]
        heading = table.header[k]
    names = RowNames(given, table.lines, counts)
    if given is None and getattr(table.lines, "is_unique", True):
        return names
    if len(set(names.of_rows)) < len(counts):
        if given is None:
            way_out = "the index repeats a label, so call reset_index(drop=True) first"
        elif not way_out:
            way_out = "names must differ"
            way_out += "" if cells.key(heading) == "name" else ", or be left out with --ignore"
        first: dict[str, int] = {}
        for row, name in enumerate(names.of_rows):
            if first.setdefault(name, row) != row:
                cause = f"{name!r} is also in row {table.lines[first[name]]}; {way_out}"
                table.report(row, heading, cause)
                table.faults.stop_if_many()
    return names
