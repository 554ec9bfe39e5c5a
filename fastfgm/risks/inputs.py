"""A book's numeric inputs in its user's own terms, and its risks under other values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property

from ..errors import InputError
from ..families.base import Family
from ..methods.book import Book
from .arguments import family_with, numbers_of
from .base import risk_of
from .recipes import ingredient


class Built(NamedTuple):
    book: Book | None
    """With one risk for each entry that is valid, or None if none is."""
    is_valid: BoolArray


class Entries(ABC):
    """What the user wrote: rows of a table, or objects. One entry may stand for many risks."""

    squared_loadings: FloatArray | None = None
    """For each entry, if the user gave asset correlations in place of loadings."""

    @property
    @abstractmethod
    def numbers(self) -> Mapping[str, FloatArray]:
        """Each has a value for each entry, which is NaN where the entry has no such input."""

    @abstractmethod
    def built(self, entries: IntArray, changes: Mapping[str, FloatArray]) -> Built:
        """Those entries, with those values in place of their own. NaN takes an input away."""


class Objects(Entries):
    def __init__(self, given: Sequence[Any]) -> None:
        self._given = given

    @classmethod
    def of_book(cls, book: Book) -> "Objects":
        """For one that has no record of how it was made."""
        singles = [risk_of(single) for family in book.families for single in family.rows()]
        return cls([singles[row] for row in book.rows.tolist()])

    @cached_property
    def _ingredients(self) -> list[Any]:
        distinct = {id(own): own for own in self._given}
        converted = {key: ingredient(own) for key, own in distinct.items()}
        return [converted[id(own)] for own in self._given]

    def __reduce__(self) -> tuple[object, ...]:
        return Objects, (self._ingredients,)

    @cached_property
    def _numbers(self) -> dict[str, FloatArray]:
        known: dict[int, dict[str, float]] = {}
        columns: dict[str, FloatArray] = {}
        for entry, own in enumerate(self._ingredients):
            if id(own) not in known:
                known[id(own)] = numbers_of(own)
            for name, value in known[id(own)].items():
                if name not in columns:
                    columns[name] = np.full(len(self._given), math.nan)
                columns[name][entry] = value
        return columns

    @property
    def numbers(self) -> Mapping[str, FloatArray]:
        return self._numbers

    def built(self, entries: IntArray, changes: Mapping[str, FloatArray]) -> Built:
        known: dict[object, Family | None] = {}
        families, columns = [], [column.tolist() for column in changes.values()]
        for entry, *values in zip(entries.tolist(), *columns, strict=True):
            own = self._ingredients[entry]
            if (key := (id(own), *values)) not in known:
                given = {name: x for name, x in zip(changes, values, strict=True) if x == x}
                try:
                    known[key] = family_with(own, given)
                except InputError:
                    known[key] = None
            families.append(known[key])
        valid = [family for family in families if family is not None]
        is_valid = np.array([family is not None for family in families], bool)
        return Built(Book.of(valid, lambda family: family) if valid else None, is_valid)


class Inputs(NamedTuple):
    entries: Entries
    places: IntArray | None = None
    """Each risk's entry, in rising order, unless there is just one risk for each."""

    def of_risks(self, d: int) -> IntArray:
        return np.arange(d) if self.places is None else self.places

    def take(self, risks: IntArray) -> "Inputs":
        return Inputs(self.entries, risks if self.places is None else self.places[risks])

    @classmethod
    def counted(cls, entries: Entries, counts: IntArray) -> "Inputs":
        is_plain = counts.sum() == len(counts)
        return cls(entries, None if is_plain else np.repeat(np.arange(len(counts)), counts))
