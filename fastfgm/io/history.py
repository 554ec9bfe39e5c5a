"""Tables of past losses, with one risk a column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.protocol import Array

from .. import checks
from ..errors import InputWarning, warn
from . import cells
from .table import Table

_LABEL = re.compile(
    r"(.*[\W_])?(date|time|timestamp|year|quarter|month|week|day|period|id|index|no|number)\.?"
    r"|unnamed: \d+|#|",
    re.IGNORECASE,
)


@dataclass
class History:
    """To `fit_copula` it looks like a DataFrame."""

    losses: Array
    columns: list[str]

    def __array__(self, dtype: None = None, copy: None = None) -> Array:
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


def _amount_columns(table: Table) -> list[int]:
    found, left = [], []
    for k, (header, column) in enumerate(zip(table.header, table.columns, strict=True)):
        sample = [c for c in column[:: len(column) // 1000 + 1] if not cells.is_blank(c)]
        # Amounts in a form that cannot be read are an error later, not text to leave out now.
        amounts = sum(
            bool(
                cells.readings(c)
                or (
                    isinstance(c, str)
                    and re.fullmatch(
                        r"\(?\d+([.,]\d+)*\s*(\)|k|m|[A-Z]{3})|[A-Z]{3} \d+[.,]\d+", c.strip()
                    )
                )
            )
            for c in sample
        )
        if _LABEL.fullmatch(header) or 4 * amounts <= len(sample):
            left.append(repr(header) if header else "the unnamed first column")
        else:
            found.append(k)
    if left and found:
        warn(f"{table.source}: left out {', '.join(left)}, as dates, labels or text", InputWarning)
    return found


def _adds_up(total: Array, parts: Array) -> bool:
    """Whether they agree in nearly every row, up to the rounding of typed figures."""
    both = np.append(total[:1000], parts[:1000])
    unit = next(
        (u for u in (1, 0.1, 0.01, 0.001) if np.allclose(both / u, np.rint(both / u), 0, 1e-6)), 0
    )
    gap = np.abs(total - parts.sum(axis=1))
    close = gap <= 1e-4 * total + unit * (parts.shape[1] + 1) / 2
    return bool(
        close.mean() >= 0.9 and np.mean(np.minimum(gap, total.mean())) < 0.02 * total.mean()
    )


def _total_column(losses: Array) -> tuple[int, list[int]] | None:
    """A column that is the sum of two or more others, and those others."""
    n, d = losses.shape
    sample = losses[:: n // 2000 + 1]
    for k in np.argsort(-losses.sum(axis=0))[: 4 * (d > 2)].tolist():
        others = np.delete(np.arange(d), k)
        guesses = [others]
        if 3 < d < min(len(sample) / 2, 200):
            from scipy.optimize import nnls

            guesses.append(others[nnls(sample[:, others], sample[:, k])[0] > 0.5])
        for parts in guesses:
            if np.count_nonzero(sample[:, parts].any(axis=0)) > 1 and _adds_up(
                sample[:, k], sample[:, parts]
            ):
                return k, parts.tolist()
    return None


def read_history(table: Table, wanted: Sequence[str] | None) -> History:
    chosen = _amount_columns(table) if wanted is None else _named(table, wanted)
    if not chosen:
        raise table.error(None, None, "no column holds amounts; name the columns to use")
    table.labels = set(range(len(table.header))) - set(chosen)
    names = [table.header[k] for k in chosen]
    for k, name in enumerate(names):
        if names.index(name) != k:
            raise table.error(None, name, "it appears twice; names must differ")
    losses = np.column_stack([table.numbers(k) for k in chosen])
    said = any(
        cells.key(column[-1]) in ("total", "totals", "sum", "grandtotal")
        for column in table.columns
    )
    if (
        len(losses) > (2 if said else 8)
        and losses[-1].any()
        and np.allclose(losses[-1], losses[:-1].sum(axis=0), 1e-3 if said else 1e-6, 0)
    ):
        warn(
            f"{table.source}: left out row {table.lines[-1]}, the total of the rows above",
            InputWarning,
        )
        losses = losses[:-1]
    faults = {
        "it is empty; write 0 for no loss, or remove the row": np.isnan(losses),
        "a loss must be finite and 0 or more": (losses < 0) | np.isinf(losses),
    }
    for cause, flags in faults.items():
        for row, k in np.argwhere(flags)[:1].tolist():
            raise table.error(row, names[k], cause)
    while found := _total_column(losses):
        k, parts = found
        cause = f"the total of {', '.join(names[i] for i in parts)}"
        if wanted is not None:
            raise table.error(
                None, names[k], f"it is {cause}, so those would count twice; leave it out"
            )
        warn(f"{table.source}: left out {names.pop(k)!r}, {cause}", InputWarning)
        losses = np.delete(losses, k, axis=1)
    for name in names if wanted is None and len(names) > 1 else ():
        if re.search(r"\b(sub)?total\b|^sum$", name, re.IGNORECASE):
            raise table.error(
                None,
                name,
                "it is called a total but is not the sum of the others; name the columns to use",
            )
    return History(losses, names)
