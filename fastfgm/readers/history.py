"""Tables of past losses, with one risk a column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .. import checks
from ..errors import InputWarning, warn
from . import cells
from .table import Table

_LABEL = re.compile(
    r"(.*[\W_])?(date|time|timestamp|year|quarter|month|week|day|period|id|index|no|number)\.?"
    r"|unnamed: \d+|#|",
    re.IGNORECASE,
)

_AMOUNT_WITH_UNIT = re.compile(r"\(?\d+([.,]\d+)*\s*(\)|k|m|[A-Z]{3})|[A-Z]{3} \d+[.,]\d+")
_SAMPLE = 1000  # about as many rows are looked at to tell what a column is
_LEAST_AMOUNTS = 0.25  # of a column's cells; with more, the others are faults and not its nature

_TYPED_UNITS = 1, 0.1, 0.01, 0.001  # to which figures are rounded
_ON_UNIT = 1e-6  # of a unit, for the round-off in dividing by it
# A total column agrees with its parts to this, in this part of the rows, and to this on average.
_TOTAL_RTOL, _AGREEING_ROWS, _MEAN_GAP = 1e-4, 0.9, 0.02
_LARGEST_COLUMNS = 4  # that are tried as totals, so that a few larger lines cannot hide one
_MOST_FITTED = 200  # columns among which a subtotal's parts are looked for by least squares

_TOTAL_WORDS = "total", "totals", "sum", "grandtotal"
# A last row is a total if it agrees this well with the sum of at least this many rows. A row
# that is not called one needs more proof.
_CALLED_TOTAL, _UNCALLED_TOTAL = (1e-3, 2), (1e-6, 8)


@dataclass
class History:
    """To `fit_copula` it looks like a DataFrame."""

    losses: FloatArray
    columns: list[str]

    def __array__(self, dtype: None = None, copy: None = None) -> FloatArray:
        return self.losses


def _named(table: Table, wanted: Sequence[str]) -> list[int]:
    found = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        places = [k for k, header in enumerate(table.header) if header == name]
        places = places or [
            k for k, h in enumerate(table.header) if cells.key(h) == cells.key(name)
        ]
        if not places:
            raise table.error(None, name, f"no such column; {checks.suggest(name, table.header)}")
        found += places
    return found


def _looks_like_amount(cell: cells.Cell) -> bool:
    """One in a form that cannot be read is an error later, and not text to leave out now."""
    return bool(cells.readings(cell) or _AMOUNT_WITH_UNIT.fullmatch(cells.text_of(cell)))


def _amount_columns(table: Table) -> list[int]:
    found, left = [], []
    for k, (header, column) in enumerate(zip(table.header, table.columns, strict=True)):
        sample = [c for c in column[:: len(column) // _SAMPLE + 1] if not cells.is_blank(c)]
        is_text = sum(map(_looks_like_amount, sample)) <= _LEAST_AMOUNTS * len(sample)
        if _LABEL.fullmatch(header) or is_text:
            left.append(repr(header) if header else "the unnamed first column")
        else:
            found.append(k)
    if left and found:
        warn(f"{table.source}: left out {', '.join(left)}, as dates, labels or text", InputWarning)
    return found


def _adds_up(total: FloatArray, parts: FloatArray) -> bool:
    """Whether they agree in nearly every row, up to the rounding of typed figures."""
    both = np.append(total[:_SAMPLE], parts[:_SAMPLE])
    units = (u for u in _TYPED_UNITS if np.allclose(both / u, np.rint(both / u), 0, _ON_UNIT))
    gap, rounding = np.abs(total - parts.sum(axis=1)), next(units, 0) * (parts.shape[1] + 1) / 2
    agrees = gap <= _TOTAL_RTOL * total + rounding
    mean_gap = np.minimum(gap, total.mean()).mean()
    return bool(agrees.mean() >= _AGREEING_ROWS and mean_gap < _MEAN_GAP * total.mean())


def _total_column(losses: FloatArray) -> tuple[int, list[int]] | None:
    """A column that is the sum of two or more others, and those others."""
    n, d = losses.shape
    sample = losses[:: n // (2 * _SAMPLE) + 1]
    for k in np.argsort(-losses.sum(axis=0))[:_LARGEST_COLUMNS].tolist() if d > 2 else ():
        others = np.delete(np.arange(d), k)
        guesses = [others]
        if 3 < d < min(len(sample) / 2, _MOST_FITTED):
            from scipy.optimize import nnls

            guesses.append(others[nnls(sample[:, others], sample[:, k])[0] > 0.5])
        for parts in guesses:
            has_several = np.count_nonzero(sample[:, parts].any(axis=0)) > 1
            if has_several and _adds_up(sample[:, k], sample[:, parts]):
                return k, parts.tolist()
    return None


def _without_total_row(table: Table, losses: FloatArray) -> FloatArray:
    is_called = any(cells.key(column[-1]) in _TOTAL_WORDS for column in table.columns)
    rtol, fewest = _CALLED_TOTAL if is_called else _UNCALLED_TOTAL
    above, last = losses[:-1], losses[-1]
    if len(above) < fewest or not last.any() or not np.allclose(last, above.sum(axis=0), rtol, 0):
        return losses
    notice = f"{table.source}: left out row {table.lines[-1]}, the total of the rows above"
    warn(notice, InputWarning)
    return above


def _without_total_columns(table: Table, history: History, were_named: bool) -> History:
    """A total among columns that the user named is an error, and otherwise it is left out."""
    losses, names = history.losses, list(history.columns)
    while found := _total_column(losses):
        k, parts = found
        cause = f"the total of {', '.join(names[i] for i in parts)}"
        if were_named:
            cause = f"it is {cause}, so those would count twice; leave it out"
            raise table.error(None, names[k], cause)
        warn(f"{table.source}: left out {names.pop(k)!r}, {cause}", InputWarning)
        losses = np.delete(losses, k, axis=1)
    for name in names if not were_named and len(names) > 1 else ():
        if re.search(r"\b(sub)?total\b|^sum$", name, re.IGNORECASE):
            cause = "it is called a total but is not the sum of the others; name the columns to use"
            raise table.error(None, name, cause)
    return History(losses, names)


def read_history(table: Table, wanted: Sequence[str] | None) -> History:
    chosen = _amount_columns(table) if wanted is None else _named(table, wanted)
    if not chosen:
        raise table.error(None, None, "no column holds amounts; name the columns to use")
    table.labels = set(range(len(table.header))) - set(chosen)
    names = [table.header[k] for k in chosen]
    for k, name in enumerate(names):
        if names.index(name) != k:
            raise table.error(None, name, "it appears twice; names must differ")
    losses = _without_total_row(table, np.column_stack([table.numbers(k) for k in chosen]))
    faults = {
        "it is empty; write 0 for no loss, or remove the row": np.isnan(losses),
        "a loss must be finite and 0 or more": (losses < 0) | np.isinf(losses),
    }
    for cause, flags in faults.items():
        for row, k in np.argwhere(flags)[:1].tolist():
            raise table.error(row, names[k], cause)
    return _without_total_columns(table, History(losses, names), were_named=wanted is not None)
