"""A file of correlations: a square, with names above or beside it in any order."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .. import checks
from ..copulas.base import Copula
from ..errors import InputError
from ..fitting.spearman import match_named
from ..numerics.order_statistics import FGM
from . import cells
from .sources import read_table
from .table import Table


def _has_row_names(table: Table, d: int) -> bool:
    """If they are on the right, they are moved to the first column."""
    if not any(map(cells.readings, table.columns[-1])) and len(table.columns) > d:
        table.header.insert(0, table.header.pop())
        table.columns.insert(0, table.columns.pop())
    has_text = not all(cells.is_blank(cell) or cells.readings(cell) for cell in table.columns[0])
    return has_text or (any(table.header) and len(table.columns) == len(table.lines) + 1)


def _key(label: cells.Cell) -> str:
    """A zone's number may have been saved as 1.0."""
    values = set(cells.readings(label).values())
    return cells.text_of(values.pop()) if len(values) == 1 else cells.key(label)


def _take_numbers_as_header(table: Table, names: Sequence[str]) -> None:
    """Zones that are numbered give a first row of numbers, which looks like one of correlations."""
    firsts = [cells.text_of(column[0]) for column in table.columns]
    are_names = set(map(_key, names)) <= set(map(_key, firsts))
    if len(table.lines) == len(names) + 1 and are_names:
        table.header = firsts
        table.keep_rows(np.arange(len(table.lines)) > 0)


def _places(table: Table, labels: cells.Row, names: Sequence[str], noun: str) -> list[int] | None:
    """Where each name is among the labels. None if there are no labels."""
    keys, wanted = list(map(cells.key, labels)), list(map(cells.key, names))
    if sorted(keys) != sorted(wanted):  # Otherwise 1.1 and 1.10 may be two zones.
        keys, wanted = list(map(_key, labels)), list(map(_key, names))
    if not any(keys):
        return None
    for name, key in zip(names, wanted, strict=True):
        if keys.count(key) != 1 or wanted.count(key) > 1:
            hint = checks.suggest(name, map(cells.text_of, labels))
            raise table.error(None, None, f"the {noun} {name!r} must be named once; {hint}")
    return [keys.index(key) for key in wanted]


def _read(path: Path, names: Sequence[str], noun: str) -> tuple[FloatArray, Table]:
    table, d = read_table(path, needs_header=False), len(names)
    _take_numbers_as_header(table, names)
    first = int(_has_row_names(table, d))
    table.labels = set(range(first))
    size, width = len(table.lines), len(table.columns) - first
    # A book need not have a loan in every sector, but a risk that is missing from it is a mistake.
    may_have_others = noun == "sector" and (first or any(table.header))
    if size != width or size < d or (size > d and not may_have_others):
        raise table.error(None, None, f"the matrix is {size} x {width}, but there are {d} {noun}s")
    if noun == "sector" and not may_have_others and d > 2:
        raise table.error(
            None, None, "it must name the sectors, above its columns or beside its rows"
        )
    matrix = np.column_stack([table.numbers(k) for k in range(first, first + size)])
    table.faults.stop()
    across = _places(table, table.header[first:], names, noun)
    down = (
        _places(table, table.columns[0] if first else (), names, noun) or across or list(range(d))
    )
    matrix = matrix[np.ix_(down, across or down)]
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)  # one triangle is enough
    np.fill_diagonal(matrix, np.nan_to_num(np.diag(matrix), nan=1))
    for i, j in np.argwhere(np.triu(np.isnan(matrix))).tolist():
        table.report(down[i], names[j], "it is empty; write 0 for no correlation")
        table.faults.stop_if_many()
    table.faults.stop()
    return matrix, table


def read_matrix(path: Path, names: Sequence[str], noun: str = "risk") -> FloatArray:
    """In the order of those names, of risks or of sectors. Its entries are not checked."""
    return _read(path, names, noun)[0]


def read_spearman(path: Path, names: Sequence[str], order: int | None = None) -> Copula:
    matrix, table = _read(path, names, "risk")
    try:
        return match_named(matrix, list(names), FGM if order is None else order)
    except InputError as error:
        raise table.error(None, None, error) from None
