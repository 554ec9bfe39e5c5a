"""The rows of a book or a loan tape as numbers, from which its risks can be built again."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..numerics.decimals import nearest_decimal
from ..risks.inputs import Built, Entries
from .book_building import BookColumns, Coded, valid_rows
from .book_rows import SWITCHES


@dataclass(frozen=True, eq=False)
class BookRows(Entries):
    columns: BookColumns
    squared_loadings: FloatArray | None = None

    @property
    def numbers(self) -> Mapping[str, FloatArray]:
        """A row's count is no part of its risk."""
        not_amounts = "count", *SWITCHES
        return {name: own for name, own in self.columns.numbers.items() if name not in not_amounts}

    def built(self, entries: IntArray, changes: Mapping[str, FloatArray]) -> Built:
        columns = self.columns.take(entries)
        return valid_rows(columns._replace(numbers={**columns.numbers, **changes}))


def loan_columns(numbers: Mapping[str, FloatArray]) -> BookColumns:
    """Each loan is a fixed claim."""
    losses = numbers["ead"] * numbers["lgd"]
    terms = {"mean": nearest_decimal(losses, losses), "claim_probability": numbers["pd"]}
    return BookColumns(Coded(["constant"], np.zeros(len(losses), np.int64)), terms, {}, {})


@dataclass(frozen=True, eq=False)
class Loans(Entries):
    columns: Mapping[str, FloatArray]
    squared_loadings: FloatArray | None = None

    @property
    def numbers(self) -> Mapping[str, FloatArray]:
        return self.columns

    def built(self, entries: IntArray, changes: Mapping[str, FloatArray]) -> Built:
        numbers = {name: own[entries] for name, own in self.columns.items()}
        return valid_rows(loan_columns({**numbers, **changes}))
