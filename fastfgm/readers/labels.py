"""A column of labels that sorts the rows into groups, such as lines, perils or years."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import IntArray

from ..errors import InputError
from . import cells
from .table import Table


class Groups(NamedTuple):
    labels: list[str]
    """The distinct ones, as they are first spelled."""
    of_row: IntArray
    """Each row's place among them."""


def grouped(table: Table, k: int, label_of: Callable[[cells.Cell], str] = cells.text_of) -> Groups:
    """By column k. Spellings that differ only in case or spacing are one label."""
    column, labels = list(table.columns[k]), list[str]()
    place_of_key: dict[str, int] = {}
    place_of_cell: dict[cells.Cell, int] = {}
    for cell in dict.fromkeys(column):
        try:
            if isinstance(cell, cells.Fault):
                cells.number(cell, None)
            if not (label := label_of(cell)):
                raise InputError("it is empty; fill it in, or leave the row out with --skip-rows")
        except InputError as error:
            raise table.error(column.index(cell), table.header[k], error) from None
        place_of_cell[cell] = place_of_key.setdefault(cells.label_key(label), len(labels))
        if len(place_of_key) > len(labels):
            labels.append(label)
    return Groups(labels, np.fromiter(map(place_of_cell.__getitem__, column), np.int64))
