"""The columns of a book or a loan tape that are about its copula, and not about its risks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from . import cells
from .book_rows import ASSET_CORRELATION, LOADING, SECTOR
from .table import Table


class FactorColumns(NamedTuple):
    """One entry for each risk."""

    loadings: FloatArray | None = None
    """With NaN where it is blank."""
    sectors: list[str] | None = None
    """With "" where it is blank."""
    is_gaussian: bool = False
    """Whether the loadings are those of Basel's model, unless the user names another copula."""

    @classmethod
    def of(
        cls, loadings: FloatArray, sectors: list[str], is_gaussian: bool = False
    ) -> "FactorColumns":
        """A column that is blank throughout is as good as none."""
        has_sectors = any(sectors)
        given = None if np.isnan(loadings).all() else loadings
        return cls(given, sectors if has_sectors else None, is_gaussian or has_sectors)

    def repeated(self, counts: IntArray) -> "FactorColumns":
        loadings = None if self.loadings is None else np.repeat(self.loadings, counts)
        sectors = self.sectors and np.repeat(np.array(self.sectors, object), counts).tolist()
        return FactorColumns(loadings, sectors, self.is_gaussian)

    def part(self, risks: slice) -> "FactorColumns":
        loadings = None if self.loadings is None else self.loadings[risks]
        return FactorColumns(loadings, self.sectors and self.sectors[risks], self.is_gaussian)


NO_FACTORS = FactorColumns()


def sector_labels(column: cells.Row) -> list[str]:
    """Each label as it is first spelled, whatever its case and spacing are later."""
    first_spellings: dict[str, str] = {}
    texts = {cell: cells.text_of(cell) for cell in dict.fromkeys(column)}
    of_cell = {
        cell: first_spellings.setdefault(cells.label_key(text), text)
        for cell, text in texts.items()
    }
    return list(map(of_cell.__getitem__, column))


def read_factor_columns(
    table: Table,
    places: Mapping[str, int],
    numbers: dict[str, FloatArray],
    is_of_loans: bool = False,
) -> FactorColumns:
    """One entry for each row. Its columns are taken out of `numbers`."""
    loadings = numbers.pop(LOADING, np.zeros(0))
    for row in np.flatnonzero(np.abs(loadings) > 1).tolist():
        cause = f"a loading on the common factor must be between -1 and 1, not {loadings[row]:g}"
        table.report_cell(row, places[LOADING], cause)
        table.faults.stop_if_many()
    if (squares := numbers.pop(ASSET_CORRELATION, None)) is not None:
        heading = table.header[k := places[ASSET_CORRELATION]]
        if LOADING in places:
            cause = "it is the square of the loading, so leave one of the two out with --ignore"
            table.report(None, heading, cause)
        cause = "an asset correlation must be from 0 to 1"
        if (squares > 1).any() and np.nanmax(squares) <= 100:
            cause += f'; if the column is in percent, use --unit "{heading}=%"'
        table.report_cells((squares < 0) | (squares > 1), k, cause)
        loadings = np.sqrt(squares.clip(0, 1))
    sectors = sector_labels(table.columns[places[SECTOR]]) if SECTOR in places else []
    return FactorColumns.of(loadings, sectors, is_of_loans or squares is not None)
