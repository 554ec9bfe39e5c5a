"""Splitting text into rows and cells, when a quotation mark may have been left open.

By the rules of CSV, a cell that starts with a quotation mark runs on to the next one, across line
ends. So one stray mark, as in a note or a ditto, silently makes all the rows after it part of one
cell. Such a cell is told from a true cell of several lines by what it holds: it runs to the end of
the file, or one of its lines has numbers in the same places as the line that it starts on.
"""

import csv
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..errors import InputError
from .cells import readings

_LINES_COMPARED = 20  # Of one cell. If it has taken in rows, the first few show it.


class Split(NamedTuple):
    rows: list[list[str]]
    stray_quotes: list[int]
    """The rows, counted from 1, in which a quotation mark was read as text."""


def _cells(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t", strict=strict)


def _literally(line: str, separator: str) -> list[str]:
    """The cells of a line that ends within quotes, with that last mark taken as text."""
    *closed, still_open = next(_cells([line.rstrip("\n")], separator))
    return [*closed, *f'"{still_open}'.split(separator)]


def _is_well_quoted(lines: list[str], separator: str) -> bool:
    try:
        next(_cells(lines, separator, strict=True))
    except csv.Error:
        return False
    return True


def _takes_in_rows(lines: list[str], separator: str) -> bool:
    """For the lines of one record. If its quotes are in order, only a row of full length counts."""
    first, is_well_quoted = _literally(lines[0], separator), _is_well_quoted(lines, separator)
    for line in lines[1:_LINES_COMPARED]:
        others = line.split(separator)
        pairs = zip(first, others, strict=False)
        is_alike = any(readings(own.lstrip('"')) and readings(other) for own, other in pairs)
        if is_alike and (len(others) == len(first) or not is_well_quoted):
            return True
    return False


def _record_at(lines: list[str], start: int, separator: str) -> tuple[list[str], int] | None:
    """The record's cells and its number of lines, or None if it opens a stray quote.

    The last of the lines is empty, so only a quote that is never closed reaches it.
    """
    taken: list[str] = []

    def following() -> Iterator[str]:
        for number in range(start, len(lines)):
            taken.append(lines[number])
            yield lines[number]

    try:
        found = next(_cells(following(), separator))
    except csv.Error:  # The cell has passed the reader's limit on its length.
        if len(taken) == 1:
            raise
        return None
    if len(taken) > 1 and (start + len(taken) == len(lines) or _takes_in_rows(taken, separator)):
        return None
    return found, len(taken)


def split_rows(text: str, separator: str, name: str, limit: int | None = None) -> Split:
    """Of at most `limit` rows."""
    lines = text.removesuffix("\n").split("\n")
    if separator == " ":
        lines = [line.strip() for line in lines]
    try:  # In nearly every file, each line is one row.
        rows = list(itertools.islice(_cells(lines[:limit], separator, strict=True), limit))
        if len(rows) == len(lines[:limit]):
            return Split(rows, [])
    except csv.Error:
        pass
    lines, start, split = [*(f"{line}\n" for line in lines), ""], 0, Split([], [])
    while start < len(lines) - 1 and len(split.rows) != limit:
        try:
            record = _record_at(lines, start, separator)
        except csv.Error as error:
            raise InputError(f"{name}, row {len(split.rows) + 1}: {error}") from None
        row, length = record or (_literally(lines[start], separator), 1)
        split.rows.append(row)
        if record is None:
            split.stray_quotes.append(len(split.rows))
        start += length
    return split
