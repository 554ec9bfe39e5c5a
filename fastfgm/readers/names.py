"""The names of a book's risks, which are made only when they are asked for."""

from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from fastfgm_kernels.arrays import IntArray
from fastfgm_kernels.lazy import cached_property


class RowNames(Sequence[str]):
    """A name for each risk: its row's own, or else "row 7" after its line in the table."""

    def __init__(
        self, given: Sequence[str] | None, lines: Sequence[object], counts: IntArray
    ) -> None:
        self._given, self._lines, self._counts = given, lines, counts
        self._length = int(counts.sum())

    def __reduce__(self) -> tuple[object, ...]:
        return RowNames, (self._given, self._lines, self._counts)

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
