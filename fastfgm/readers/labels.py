"""A column of labels that sorts the rows into groups, such as lines, perils or years."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError
from ..results.segments import Groups, in_order_of_appearance, nested
from . import cells
from .table import Table, is_numeric


def distinct(column: cells.Row) -> Groups:
    """The distinct cells in the order in which they first appear, and each row's place."""
    if is_numeric(column):
        firsts, of_row = in_order_of_appearance(values := np.asarray(column))
        return Groups(values[firsts].tolist(), of_row)
    return Groups.of(column)


def grouped(table: Table, k: int, label_of: Callable[[cells.Cell], str] = cells.text_of) -> Groups:
    """By column k. Spellings that differ only in case or spacing are one label.

    A cell that gives no label is reported, and is put in the first group.
    """
    spellings, of_row = distinct(table.columns[k])
    labels, place_of_key, places = list[str](), dict[str, int](), np.zeros(len(spellings), np.int64)
    for number, cell in enumerate(spellings):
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
    combinations, of_row = nested(each)
    return Groups(list(map(" / ".join, combinations)), of_row)


def label_places(table: Table, headings: Sequence[str]) -> list[int]:
    """The columns that the user calls labels."""
    return list(dict.fromkeys(table.named(heading)[0] for heading in headings))


def read_labels(table: Table, places: Sequence[int]) -> dict[str, Groups]:
    return {table.header[k]: grouped(table, k) for k in places}


def as_label(table: Table, k: int) -> str:
    """How the account of what was used names such a column."""
    return f"{table.header[k]} as a label"
