"""Tables as the sheets of an xlsx workbook. Numbers keep all their digits, and text stays text."""

import io
import math
from functools import cache
from typing import Any

from .tables import Chance, Change, Percent, Table
from .text import plain

_MOST_ROWS = 1_048_575  # below a header, in one sheet
_NARROWEST, _WIDEST = 12, 120  # characters in a column
_MEASURED_ROWS = 1000  # from which a column's width is found


def workbook_bytes(tables: list[Table]) -> bytes:
    import xlsxwriter

    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        for table in tables:
            for number, first in enumerate(range(0, len(table.rows), _MOST_ROWS), 1):
                title = table.title if number == 1 else f"{table.title} {number}"
                _add_sheet(book, Table(title, table.header, table.rows[first : first + _MOST_ROWS]))
    return file.getvalue()


def _number_format(cell: float, decimals: int | None) -> str:
    if isinstance(cell, Chance):
        return "0.000%"
    if isinstance(cell, Percent):
        return "+0.00%;-0.00%;0.00%" if isinstance(cell, Change) else "0.0%"
    return "0.00000E+00" if decimals is None else f"#,##0.{'0' * decimals}".rstrip(".")


def _add_sheet(book: Any, table: Table) -> None:
    sheet, decimals = book.add_worksheet(table.title), table.decimals()
    styled = cache(lambda number_format: book.add_format({"num_format": number_format}))
    measured = [table.header, *table._replace(rows=table.rows[:_MEASURED_ROWS]).texts()]
    for k, column in enumerate(zip(*measured, strict=True)):
        sheet.set_column(k, k, min(max(max(map(len, column)) + 2, _NARROWEST), _WIDEST))
        bold = book.add_format({"bold": True, "align": "right" if k else "left"})
        sheet.write_string(0, k, table.header[k], bold)
    sheet.freeze_panes(1, 0)
    for i, row in enumerate(table.rows, 1):
        for k, cell in enumerate(row):
            if isinstance(cell, float) and math.isfinite(cell):
                sheet.write_number(i, k, cell, styled(_number_format(cell, decimals[k])))
            elif cell == cell and cell != "":  # an undefined value is left blank
                sheet.write_string(i, k, plain(cell))
