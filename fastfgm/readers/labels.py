"""A column of labels that sorts the rows into groups, such as lines, perils or years."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import IntArray

from ..errors import InputError
from . import cells
from .table import Table, is_numeric


class Groups(NamedTuple):
    labels: list[str]
    """The distinct ones, as they are first spelled."""
    of_row: IntArray
    """Each row's place among them."""


def _coded(column: cells.Row) -> tuple[list[cells.Cell], IntArray]:
    """The distinct cells in the order in which they first appear, and each row's place."""
    if is_numeric(column):
        values, firsts, of_row = np.unique(column, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return values[order].tolist(), np.argsort(order)[of_row]
    places = {cell: place for place, cell in enumerate(dict.fromkeys(column))}
    return list(places), np.fromiter(map(places.__getitem__, column), np.int64, len(column))


def grouped(table: Table, k: int, label_of: Callable[[cells.Cell], str] = cells.text_of) -> Groups:
    """By column k. Spellings that differ only in case or spacing are one label.

    A cell that gives no label is reported, and is put in the first group.
    """
    distinct, of_row = _coded(table.columns[k])
    labels, place_of_key, places = list[str](), dict[str, int](), np.zeros(len(distinct), np.int64)
    for number, cell in enumerate(distinct):
        try:
            if isinstance(cell, cells.Fault):
                cells.number(cell, None)
            if not (label := label_of(cell)):
                raise InputError("it is empty; fill it in")
        except InputError as error:
            table.report_cells(of_row == number, k, error)
            table.faults.stop_if_many()
            continue
        places[number] = place_of_key.setdefault(cells.label_key(label), len(labels))
        if len(place_of_key) > len(labels):
            labels.append(label)
    return Groups(labels or [""], places[of_row])


def crossed(each: Sequence[Groups]) -> Groups:
    """One group for each combination of labels, in the order in which they first appear."""
    codes = np.ravel_multi_index([own.of_row for own in each], [len(own.labels) for own in each])
    _, firsts, of_row = np.unique(codes, return_index=True, return_inverse=True)
    names = [" / ".join(own.labels[own.of_row[row]] for own in each) for row in np.sort(firsts)]
    return Groups(names, firsts.argsort().argsort()[of_row])
