"""A book's risks, as the classes that have one law given the common state."""

from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ....copulas.common_factor.structures import Classes
from ....copulas.common_state import CommonState
from ...book import Book


class Members(NamedTuple):
    """Classes of risks, each of which has one row, one loading and one sector."""

    rows: IntArray
    repeats: FloatArray
    loadings: FloatArray
    sectors: IntArray

    @classmethod
    def of(cls, book: Book, state: CommonState) -> tuple["Members", IntArray]:
        """All of a book's in order of row, and the class of each risk."""
        if book.d == len(book.repeats):
            firsts = np.empty(book.d, np.int64)
            firsts[book.rows] = every_row = np.arange(book.d)
            classes = Classes(every_row, book.repeats, firsts, book.rows)
        else:
            keys = [state.loadings] if state.sectors is None else [state.loadings, state.sectors]
            classes = Classes.by(book.rows, *keys, rows=book.rows)
        rows, repeats, firsts, of_risks = classes
        sectors = np.zeros(len(rows), np.int64) if state.sectors is None else state.sectors[firsts]
        return cls(rows, 1.0 * repeats, state.loadings[firsts], sectors), of_risks

    def take(self, places: IntArray | slice) -> "Members":
        rows, repeats, loadings, sectors = self
        return Members(rows[places], repeats[places], loadings[places], sectors[places])
