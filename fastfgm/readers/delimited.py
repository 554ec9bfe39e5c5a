"""The rows of a text file, under whichever separator it uses."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..collector import collector_paused
from ..errors import InputError, InputWarning, warn
from .cells import Row, filled, has_number, text_of
from .quotes import split_rows
from .usage import rows_named

HEADER_ROWS = 100
"""A header is looked for in this many rows. No title or preamble is longer."""

_FIGURES = re.compile(r"\W?\d")
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 200_000  # on which each separator is tried
_SPACED_CHARACTERS = 20_000  # on which spaces are, as a last resort

# A separator's score is the part of the rows that fit the header, times these.
_ONE_COLUMN = 0.3  # the score of leaving each line whole, which a true separator must beat
_NO_HEADER = 0.25  # under that, since a line of text that is no header was split wrongly
_FEW_NUMBERS = 0.9  # only breaks ties, since a table may be all text


class Rows(NamedTuple):
    rows: Sequence[Row]
    usual_mark: str
    """The decimal mark to assume where no cell shows it. Empty if neither can be assumed."""


def header_at(rows: Sequence[Row], takes_first: bool = False) -> int | None:
    """The fullest row of text that has no fuller row above it. Rows above it are a title.

    Of two such rows with no number between them, the later is the header, unless `takes_first`.
    """
    best, most, last_number = None, 0, -1
    for i, row in enumerate(rows[:HEADER_ROWS]):
        count = filled(row)
        if has_number(row):
            last_number = i
        elif count > most:
            best = i
        elif count == most and best is not None and best > last_number and not takes_first:
            # Figures in a form that cannot be read must give an error, and not pass for names.
            best = best if any(_FIGURES.match(text_of(cell)) for cell in row) else i
        most = max(most, count)
    return best


class _Merit(NamedTuple):
    score: float
    named_columns: int


def _merit(text: str, separator: str) -> _Merit:
    try:
        rows = split_rows(text[:_SAMPLE_CHARACTERS], separator, "", _SAMPLE_ROWS).rows
    except InputError:
        return _Merit(-1, 0)
    at = header_at(rows)
    body = [row for row in rows[at or 0 :] if filled(row)]
    if not body or (width := len(body[0])) < 2:
        return _Merit(_ONE_COLUMN, 0)
    score = sum(len(row) > 1 and not filled(row[width:]) for row in body) / len(body)
    if at is None and filled(rows[0]) and not has_number(rows[0]):
        score *= _NO_HEADER
    if sum(map(has_number, body)) + 1 < len(body) / 2:
        score *= _FEW_NUMBERS
    return _Merit(score, 0 if at is None else width)


def _separator(text: str) -> str:
    """The one under which the rows best fit their header."""
    merits = {separator: _merit(text, separator) for separator in "\t;|,"}
    if merits[best := max(merits, key=merits.__getitem__)].score > _ONE_COLUMN:
        return best
    lines = [line.split() for line in text[:_SPACED_CHARACTERS].splitlines()[:-1] if line.strip()]
    is_even = len(lines) > 1 and len(lines[0]) > 1 and len(set(map(len, lines))) == 1
    return " " if is_even and _merit(text, " ").score == 1 else "\t"


class Delimited(NamedTuple):
    text: str
    """Leading comments and a line that declares the separator are blank, to keep the numbering."""
    separator: str


def with_separator(text: str) -> Delimited:
    if re.match(r"\s*#[^,;\t]", text):
        text = re.sub(r"\A(\s*#[^\n]*\n)+", lambda match: "\n" * match[0].count("\n"), text)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        return Delimited(text[declared.end() - 1 :], declared[1])
    return Delimited(text, _separator(text))


def read_delimited(given: Delimited, name: str) -> Rows:
    with collector_paused():
        rows, stray_quotes = split_rows(*given, name)
    if stray_quotes:
        warn(
            f"{name}, {rows_named(stray_quotes)}: a quotation mark opens and is not closed in its "
            "row, so it is read as text and not as the start of a cell of several lines",
            InputWarning,
        )
    is_one_column = all(len(row) < 2 for row in rows[:HEADER_ROWS])
    return Rows(rows, "." if given.separator in ", " or is_one_column else "")
