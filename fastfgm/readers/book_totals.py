"""Rows of a book that total the others. `columns` holds what each column means."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputWarning, warn
from . import cells
from .summary_rows import SUM_WORDS, TOTAL, is_plain_summary, rows_called, summary_of
from .table import Table
from .usage import rows_named


def _column(table: Table, columns: list[str], name: str) -> FloatArray | None:
    return table.numbers(columns.index(name)) if name in columns else None


def drop_totals(table: Table, columns: list[str]) -> None:
    """Rows that are named as totals, and either sum the means or name no distribution."""
    names = table.lines
    if "name" in columns:
        names = table.columns[columns.index("name")]
    elif not table.has_named_rows:
        return
    called = rows_called(SUM_WORDS, list(map(str, names)))
    if not (called := [row for row in called if row not in table.kept_rows]):
        return
    kept, means = np.ones(len(names), bool), _means(table, columns)
    kept[called], distributions = False, table.columns[columns.index("distribution")]
    totals = []
    for row in called:
        is_plain = is_plain_summary(str(names[row]))
        sums = (summary_of(own[:, None], row, kept, is_plain) for own in means if own[row] > 0)
        if (is_plain and cells.is_blank(distributions[row])) or TOTAL in sums:
            totals.append(row)
        elif is_plain and kept.any():
            notice = f"{names[row]!r} is not the sum of other rows' means, so it is read as a risk"
            way_out = f"if it is a total, use --skip-rows {table.lines[row]}"
            warn(str(table.error(row, None, f"{notice}; {way_out}")), InputWarning)
    if totals:
        lines = rows_named([table.lines[row] for row in totals])
        table.usage.leave_out(lines, TOTAL, "--keep-rows")
        table.keep_rows(~np.isin(np.arange(len(names)), totals))


def _means(table: Table, columns: list[str]) -> list[FloatArray]:
    """What a total might add up: each row's mean as it is typed, and for all of its claims."""
    if (means := _column(table, columns, "mean")) is None:
        return []
    factors = (_column(table, columns, own) for own in ("frequency", "claim_probability", "count"))
    times = [np.nan_to_num(own, nan=1) for own in factors if own is not None]
    return [means, means * np.prod(times, axis=0)]
