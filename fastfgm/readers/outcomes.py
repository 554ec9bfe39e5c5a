"""The outcomes of a history, and what its two readers share in making them."""

from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputError, InputWarning, warn
from .choices import Choices
from .scales import Quantity, scaled_numbers
from .summary_rows import rows_to_keep
from .table import Table, is_numeric
from .usage import listed
from .weights import Chances

MOST_TOTALS = 20_000_000
"""Outcomes times risks, which take 160 MB."""


@dataclass
class History:
    """To `fit_copula` it looks like a DataFrame."""

    losses: FloatArray
    """(outcomes, risks)"""
    columns: list[str]
    weights: FloatArray | None = None
    """The outcomes' probabilities, or None if they are equally likely."""
    largest: FloatArray | None = None
    """(outcomes, risks + 1): each risk's largest event and then the table's, if it has events."""

    def __array__(self, dtype: None = None, copy: None = None) -> FloatArray:
        return self.even_losses()

    def even_losses(self) -> FloatArray:
        """The losses, for a use that takes all outcomes to be equally likely."""
        if self.weights is not None:
            raise InputError(
                "a copula can be taken only from equally likely outcomes, and this history's are "
                "weighted; state one, as in --copula markov:0.5"
            )
        return self.losses

    @property
    def thinnest_tail(self) -> float:
        """The chance of its worst outcome. It can show no level above 1 less that."""
        if self.weights is None:
            return 1 / len(self.losses)
        totals = np.where(self.weights > 0, self.losses.sum(axis=1), -np.inf)
        return float(self.weights[totals == totals.max()].min())


def with_quiet_outcomes(losses: FloatArray, names: list[str], chances: Chances) -> History:
    """Those are rows of zeros, or one such row with all their weight if they are very many."""
    count, weights = chances
    if weights is None and count * len(names) <= MOST_TOTALS:
        return History(np.pad(losses, ((0, count - len(losses)), (0, 0))), names)
    weights = np.full(len(losses), 1 / count) if weights is None else weights
    if count == len(losses):
        return History(losses, names, weights)
    quiet = max(1 - float(weights.sum()), 0.0)
    return History(np.pad(losses, ((0, 1), (0, 0))), names, np.append(weights, quiet))


def amounts_in(
    table: Table, chosen: list[int], choices: Choices, may_sum: bool = True
) -> FloatArray:
    """(rows, columns), once the rows that hold no losses have been taken out of the table.

    Unless it `may_sum` up rows with no label to say so, only labelled totals are looked for.
    """
    table.labels = set(range(len(table.header))) - set(chosen)
    first, heading = table.columns[chosen[0]], table.header[chosen[0]]
    if not is_numeric(first) and heading in first:
        table.leave_out_rows(np.array([cell == heading for cell in first]), "as the header again")
    values = np.column_stack([table.numbers(k) for k in chosen])
    table.keep_rows(rows_to_keep(table, values, choices.blanks == "zero", may_sum))
    columns = scaled_numbers(table, dict.fromkeys(chosen, Quantity.AMOUNT), are_alike=True)
    for k, column in columns.items():
        table.report_cells(np.isinf(column), k, "a loss must be finite")
        if not choices.blanks:
            table.report_cells(
                np.isnan(column), k, "it is empty; if that means 0, use --blanks zero"
            )
    return np.nan_to_num(np.column_stack(list(columns.values())), posinf=0, neginf=0)


def note_gains(table: Table, history: History) -> None:
    """Accounts often write losses with a minus sign, which would turn the capital upside down."""
    is_gain = history.losses < 0
    if not is_gain.any():
        return
    if not (history.losses > 0).any():
        cause = "no amount is above 0, and a negative one is a gain; write losses as positive"
        raise table.error(None, None, cause)
    names = [repr(history.columns[k]) for k in np.flatnonzero(is_gain.any(axis=0))]
    warn(
        f"{table.source}: {is_gain.sum():,} of the amounts, in {listed(names)}, "
        "are negative, and are read as gains or recoveries",
        InputWarning,
    )
