"""A quicker way through a long CSV file of plain rows, such as a million simulated events.

pandas parses numbers straight into arrays, about three times as fast as they can be made strings.
It is used only where it must read the same cells as the general reader: with commas, no quotes, no
empty line, and the same number of cells in every row.
"""

import io
import re
from typing import cast

import numpy as np

from .cells import Row
from .delimited import HEADER_ROWS, Delimited, read_delimited
from .layout import table_of_rows
from .table import Table

LEAST_ROWS = 100_000
"""With fewer, importing pandas takes longer than it saves."""

_SAMPLE_ROWS = 10 * HEADER_ROWS
# A leading zero makes a label of a number, so such a column stays text.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?")


def head_of(given: Delimited, name: str) -> Table | None:
    """The table of the file's first rows, if the file is one that `whole_table` may read."""
    text, separator = given
    if separator != "," or text.count("\n") < LEAST_ROWS or '"' in text:
        return None
    head = "\n".join(text.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS])
    return table_of_rows(read_delimited(Delimited(head, ","), name), name, True, False)


def whole_table(given: Delimited, head: Table) -> Table | None:
    """The head with all of the file's rows, or None if some row is not plain."""
    import pandas as pd

    first, width = head.lines[0], len(head.header)
    body = given.text.split("\n", first - 1)[-1].rstrip("\n")
    count = body.count("\n") + 1
    if body.count(",") != count * (width - 1) or "\n," in body or "\n " in body:
        return None
    are_numbers = [all(map(_PLAIN_NUMBER.fullmatch, column)) for column in head.columns]
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            header=None,
            dtype={k: object for k in range(width) if not are_numbers[k]},
            na_filter=False,
            low_memory=False,
        )
    except (pd.errors.ParserError, OverflowError):
        return None
    if frame.shape != (count, width):
        return None
    columns = [column.to_numpy() for _, column in frame.items()]
    head.columns = [own if own.dtype.kind in "fiu" else list(map(str, own)) for own in columns]
    head.lines = cast(Row, np.arange(first, first + count))
    return head
