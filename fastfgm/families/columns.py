"""Immutable records whose numbers may be columns, so that one record stands for n rows."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

Column: TypeAlias = float | FloatArray
"""An (n, 1) array with a value for each row, or one float for all rows."""

Key: TypeAlias = object
"""Anything hashable."""

T = TypeVar("T")


@dataclass_transform(frozen_default=True, eq_default=False)
def columns(cls: type[T]) -> type[T]:
    """Declare the fields of a subclass of `Columns`, as a frozen dataclass."""
    return dataclass(frozen=True, eq=False, repr=False)(cls)


class Columns:
    """A field is a `Column`, another such record, or a tuple of them. Any other is for all rows."""

    __match_args__: ClassVar[tuple[str, ...]] = ()

    def _values(self) -> tuple[Any, ...]:
        values = _field_reader(self.__match_args__)(self)
        return values if len(self.__match_args__) > 1 else (values,)

    @property
    def size(self) -> int:
        """The number of rows."""
        return _size(self._values())

    def take(self, rows: IntArray | slice) -> Self:
        """Some rows, perhaps repeated. A single row stands for any number of them."""
        return self if self.size == 1 else type(self)(*_taken(self._values(), rows))

    def row(self, row: int) -> Self:
        """One row, with floats in place of columns. A record that has none is its own row."""
        values = self._values()
        found = _row(values, row)
        return self if found is values else type(self)(*found)

    def rows(self) -> list[Self]:
        return [self.row(row) for row in range(self.size)]

    @classmethod
    def stack(cls, singles: Sequence[Self]) -> Self:
        """Single rows as one record."""
        if len(singles) == 1:
            return singles[0]
        fields = ([getattr(own, name) for own in singles] for name in cls.__match_args__)
        return cls(*map(_stacked, fields))

    def __reduce__(self) -> tuple[object, ...]:
        """Only the fields are pickled. What has been cached from them may refer back to them."""
        return type(self), self._values()

    def key(self) -> Key:
        """Equal for equal single rows."""
        return type(self), self._values()

    def __hash__(self) -> int:
        return hash(self.key())

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, type(self)) or self.size != other.size:
            return self is other
        if self.size == 1:
            return self.key() == other.key()
        return _equal(self._values(), other._values())


@cache
def _field_reader(names: tuple[str, ...]) -> Callable[[object], Any]:
    """It is three times as quick as a loop, which tells when a book has 100,000 risks."""
    return operator.attrgetter(*names)


def _size(values: tuple[Any, ...]) -> int:
    size = 1
    for value in values:
        if isinstance(value, np.ndarray):
            return max(len(value), 1)
        if isinstance(value, Columns):
            size = max(size, value.size)
        elif isinstance(value, tuple):
            size = max(size, _size(value))
    return size


def _taken(value: Any, rows: IntArray | slice) -> Any:
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, Columns):
        return value.take(rows)
    return tuple([_taken(own, rows) for own in value]) if type(value) is tuple else value


def _row(value: Any, row: int) -> Any:
    if isinstance(value, np.ndarray):
        return value[row].item()
    if isinstance(value, Columns):
        return value.row(row)
    if type(value) is not tuple:
        return value
    found = tuple([_row(own, row) for own in value])
    return value if all(map(operator.is_, found, value)) else found


def _stacked(values: Sequence[Any]) -> Any:
    first = values[0]
    if isinstance(first, Columns):
        return first.stack(values)
    if type(first) is tuple:
        return tuple(map(_stacked, zip(*values, strict=True)))
    return np.array(values, float)[:, None] if is_number(first) else first


def _equal(first: Any, second: Any) -> bool:
    if type(first) is tuple:
        return len(first) == len(second) and all(map(_equal, first, second))
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return bool(first == second)


def is_number(value: object) -> bool:
    """Whether stacking makes a column of it."""
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)
