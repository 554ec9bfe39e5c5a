"""The probabilities of a table's periods, from a column of weights.

A weight belongs to a period, so it is repeated in each of that period's rows. What the weights lack
of 1 belongs to the quiet periods, which have no row.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from .. import checks
from . import cells
from .choices import Choices
from .kinds import heading_key
from .scales import Quantity, scaled_numbers
from .table import Table

_STANDARD_HEADING = "periodweight"
_LIKELY_HEADINGS = {"weight", "weights", "probability", "prob", "likelihood", "yearweight"}
_SIXTH_DECIMAL = 5e-7  # Half of it. Oasis writes six decimals, so 1 / 30,000 becomes 0.000033.
_SINGLE_PRECISION = 2e-7  # The relative round-off of the floats in its Parquet files.


class Chances(NamedTuple):
    """Of the periods that have rows."""

    periods: int
    """The number of all, with the quiet ones. Unequal weights give the quiet ones as one."""
    weights: FloatArray | None = None
    """One for each period that has rows, or None if all periods are equally likely."""


def weight_column(table: Table, choices: Choices, taken: list[int]) -> int | None:
    """The one that the user or the standard names. Another that may hold weights is reported."""
    if choices.weight is not None:
        return table.named(choices.weight)[0]
    keys = {k: heading_key(own) for k, own in enumerate(table.header) if k not in taken}
    for k in (k for k, key in keys.items() if key == _STANDARD_HEADING):
        return k
    for k in (k for k, key in keys.items() if key in _LIKELY_HEADINGS):
        if any(map(cells.readings, table.columns[k][:1])):
            heading = table.header[k]
            cause = (
                f'it may hold the chances of the periods; if so, use --weight "{heading}", and if '
                f'they are equally likely, --ignore "{heading}"'
            )
            table.report(None, heading, cause)
    return None


def _count_for(weight: float, least: int, asked: int | None) -> int | None:
    """The number of periods of which that is 1 over, as it was rounded. The roundest is taken."""
    slack = _SINGLE_PRECISION * weight
    if abs(weight - round(weight, 6)) <= slack:
        slack += _SIXTH_DECIMAL
    fewest = max(math.ceil(1 / (weight + slack)), least)
    most = math.floor(1 / (weight - slack)) if weight > slack else math.inf
    if asked is not None:
        return asked if fewest <= asked <= most else None
    if fewest > most or most == math.inf:
        return None
    rounded = (round(1 / weight, -digits) for digits in range(len(str(most)) - 1, -1, -1))
    return int(next((own for own in rounded if fewest <= own <= most), fewest))


def _of_each_period(table: Table, k: int, of_row: IntArray) -> FloatArray:
    of_rows = scaled_numbers(table, {k: Quantity.CHANCE})[k]
    table.report_cells(
        ~((of_rows >= 0) & (of_rows < math.inf)), k, "it must be a number, 0 or more"
    )
    weights = np.zeros(of_row.max() + 1)
    weights[of_row[::-1]] = of_rows[::-1]
    differs = ~np.isclose(of_rows, weights[of_row], _SINGLE_PRECISION, 0)
    cause = "its period has another weight in an earlier row, but a period has only one"
    table.report_cells(differs & np.isfinite(weights[of_row]), k, cause)
    table.faults.stop()
    return weights


def weighted_chances(
    table: Table, k: int, of_row: IntArray, least: int, asked: int | None
) -> Chances:
    """From column k. The numbering shows `least` periods, and `asked` is the user's number."""
    weights, heading = _of_each_period(table, k, of_row), table.header[k]
    total, is_even = math.fsum(weights), weights.min() == weights.max()
    if asked is not None and asked < least:
        raise table.error(None, None, f"it has {least:,} periods, more than --periods {asked}")
    if is_even and (count := _count_for(float(weights[0]), least, asked)):
        if asked is None and abs(count * weights[0] - 1) > _SINGLE_PRECISION:
            notice = f"{weights[0]:g} is taken to be 1 / {count:,}, rounded"
            table.notice(None, heading, f"{notice}; if that is wrong, use --periods")
        elif count > len(weights) and heading_key(heading) != _STANDARD_HEADING:
            _note_remainder(table, heading, total)
        return Chances(count)
    if not total:
        raise table.error(None, heading, "all its weights are 0; give the number of --periods")
    if is_even and asked is not None:
        if weights[0] < 1:
            cause = f"a weight of {weights[0]:g} is not that of one among {asked:,} periods"
            raise table.error(None, heading, f"{cause}; leave out --periods")
        return Chances(asked)
    if abs(total - 1) <= checks.rounding_slack(len(weights)) and least <= len(weights):
        return Chances(len(weights), weights / total)
    if total <= 1:
        if heading_key(heading) != _STANDARD_HEADING:
            _note_remainder(table, heading, total)
        return Chances(len(weights) + 1, weights)
    if total - 1 > checks.rounding_slack(len(weights)):
        if max(least, asked or 0) > len(weights):
            cause = f"its weights add up to {total:.6g}, so the weight of the periods with no row"
            raise table.error(None, heading, f"{cause} is unknown; give probabilities")
        notice = f"its weights add up to {total:.6g}, and are divided by that"
        table.notice(None, heading, notice)
    return Chances(len(weights), None if is_even else weights / total)


def _note_remainder(table: Table, heading: str, total: float) -> None:
    notice = f"its weights add up to {total:.6g}; the rest is taken as the chance of no loss"
    table.notice(None, heading, notice)
