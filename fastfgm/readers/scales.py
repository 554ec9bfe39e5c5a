"""The numbers of a table's columns, each in the unit that a reader needs.

A column's unit may be stated by --unit, by its heading, by a row of units or by its cells' number
format. A chance or a count is always brought to ones. Amounts are left as they are if they share
one unit, so that the results are in that unit too, and are otherwise brought to ones.
"""

import itertools
import math
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..numerics.decimals import nearest_decimal
from . import cells, units
from .table import Table
from .usage import listed

# A column with no stated unit is taken to be in the one that brings its typical amount this many
# decades nearer to the others' than the other choice would. A book's deductibles, means and limits
# differ by decades in any case, so there a thousand is never told from one in this way.
_CLEAR_DECADES_IF_ALIKE, _CLEAR_DECADES = 2.0, 3.5
_MOST_DECADES_IF_SURE = 2.0  # That unit must also bring it this near to the others.


class Quantity(Enum):
    AMOUNT = auto()
    """Money, in proportion to the losses."""
    PARAMETER = auto()
    """One that may depend on the unit of money in another way, such as a lognormal's mu."""
    COUNT = auto()
    """A number of claims, events or policies."""
    CHANCE = auto()
    """A probability, or any other pure number."""
    PROPORTION = auto()
    """A pure number that is seldom under 1%, such as a share."""


class _Column(NamedTuple):
    values: FloatArray
    power: int | None
    """The power of ten of their unit, or None if nothing states it."""


def _times_power(values: FloatArray, power: FloatArray | int) -> FloatArray:
    scaled = values * 10.0 ** np.maximum(power, 0) / 10.0 ** np.maximum(np.negative(power), 0)
    return nearest_decimal(scaled, np.abs(scaled)) if np.any(power) else values


def stated_power(table: Table, k: int, are_alike: bool = False) -> int | None:
    """That of the unit which the user, the heading or a row of units gives to column k."""
    heading = table.header[k]
    if heading in table.asked_powers:
        return table.asked_powers[heading]
    in_heading = units.power_in(heading, takes_bare_letter=not are_alike)
    in_row = units.power_of_unit(table.row_of_units.get(heading, ""))
    if in_heading and in_row and in_heading != in_row:
        both = " and ".join(map(units.name_of_power, (in_heading, in_row)))
        table.report(None, heading, f"it is said to be in {both}; say which with --unit")
    return in_heading or in_row or (0 if 0 in (in_heading, in_row) else None)


def _column(table: Table, k: int, stated: int | None) -> _Column:
    """A cell's own unit, as that of "5%" or "2m", goes before that of its column."""
    values = table.numbers(k)
    own = {
        row: power
        for row, cell in table.marked_cells(k)
        if (power := cells.own_power(cell)) is not None
    }
    if not own:
        return _Column(values, stated)
    powers = np.full(len(values), float(stated or 0))
    powers[list(own)] = list(own.values())
    distinct = np.unique(powers[np.isfinite(values) & (values != 0)])
    if len(distinct) == 1:
        return _Column(values, int(distinct[0]))
    return _Column(_times_power(values, powers), 0)


def _report_merged(table: Table, k: int) -> None:
    for row, cell in table.marked_cells(k):
        if isinstance(cell, cells.Formatted) and cell.merged:
            cause = (
                f"the cells {cell.merged} are merged, so their number may be each row's own or "
                "the total of those rows; unmerge them, and give each row its own"
            )
            table.report_cell(row, k, cause)


def _report_mixed_currencies(table: Table, columns: list[int]) -> None:
    places: dict[str, str] = {}
    for k in columns:
        heading = table.header[k]
        stated = units.currency_in(f"{heading} {table.row_of_units.get(heading, '')}")
        places.setdefault(stated, f"heading {heading!r}")
    for k in columns:
        for row, cell in table.marked_cells(k):
            if (unit := cells.unit_of(cell)) not in places:
                places[unit] = f"row {table.lines[row]}, column {table.header[k]!r}"
    currencies = [unit for unit in places if unit not in ("", cells.PERCENT)]
    for one, other in itertools.combinations(currencies, 2):
        if not units.codes_of(one) & units.codes_of(other):
            both = f"{places[one]} is in {one}, but {places[other]} is in {other}"
            table.report(None, None, f"{both}; convert them to one currency")
            return


def _pure_number(table: Table, k: int, column: _Column, quantity: Quantity) -> FloatArray:
    """A heading such as "LGD %" is often put over fractions, so values up to 1 are in doubt."""
    (values, power), heading = column, table.header[k]
    is_in_doubt = power == units.PERCENT_POWER and heading not in table.asked_powers
    if is_in_doubt and 0 < np.nanmax(np.abs(values), initial=0) <= 1:
        largest = np.nanmax(np.abs(values))
        if quantity is Quantity.PROPORTION:
            cause = (
                f"it is marked as in percent, but its largest value, {largest:g}, may be a "
                f'fraction; say which with --unit "{heading}=%" or --unit "{heading}=1"'
            )
            table.report(None, heading, cause)
        else:
            table.notice(None, heading, f"it is in percent, so {largest:g} is {largest / 100:g}")
    return _times_power(values, power or 0)


def _decades(column: _Column, power: int) -> float:
    """Of the column's typical amount, were that its unit's power. NaN if it has none."""
    sizes = np.abs(column.values[np.isfinite(column.values) & (column.values != 0)])
    return math.log10(np.median(sizes)) + power if len(sizes) else math.nan


def _likely_power(
    column: _Column, stated: list[_Column], power: int, are_alike: bool
) -> int | None:
    """Whether a column with no unit is in ones or shares that of the others, if it is plain."""
    known = [_decades(own, own.power or 0) for own in stated]
    if math.isnan(typical := _decades(column, 0)):
        return power  # It holds only zeros, which are the same in any unit.
    if np.isnan(known).all():
        return None
    as_ones, as_stated = (abs(typical + own - float(np.nanmedian(known))) for own in (0, power))
    margin = _CLEAR_DECADES_IF_ALIKE if are_alike else _CLEAR_DECADES
    if abs(as_ones - as_stated) < margin or min(as_ones, as_stated) > _MOST_DECADES_IF_SURE:
        return None
    return 0 if as_ones < as_stated else power


def _with_all_units(
    table: Table, money: dict[int, _Column], quantities: Mapping[int, Quantity], are_alike: bool
) -> dict[int, int]:
    """The power of each column's unit. Where that stays unknown, a fault is reported."""
    scaled = next((k for k, own in money.items() if own.power), None)
    if scaled is None:
        return dict.fromkeys(money, 0)
    power = money[scaled].power or 0
    other = f"{table.header[scaled]!r} is in {units.name_of_power(power)}"
    amounts = [own for k, own in money.items() if quantities[k] is Quantity.AMOUNT]
    stated = [own for own in amounts if own.power is not None]
    powers = {k: own.power for k, own in money.items() if own.power is not None}
    for k in (own for own in money if own not in powers):
        heading, likely = table.header[k], None
        if quantities[k] is Quantity.AMOUNT and power > 0:
            likely = _likely_power(money[k], stated, power, are_alike)
        if likely is None:
            choices = f'--unit "{heading}=1" or --unit "{heading}={units.name_of_power(power)}"'
            table.report(None, heading, f"it states no unit, but {other}; give one with {choices}")
        elif np.any(money[k].values[np.isfinite(money[k].values)]):
            taken = f"by its size it is taken to be in {units.name_of_power(likely)}"
            notice = f"it states no unit, but {other}; {taken}. If that is wrong, use --unit"
            table.notice(None, heading, notice)
        powers[k] = power if likely is None else likely
    return powers


def _in_one_unit(
    table: Table, money: dict[int, _Column], quantities: Mapping[int, Quantity], are_alike: bool
) -> dict[int, FloatArray]:
    in_percent = [k for k, own in money.items() if (own.power or 0) < 0]
    if in_percent and not are_alike and len(in_percent) < len(money):
        for k in in_percent:
            table.report(None, table.header[k], percent_fault(table.header[k]))
        return {k: own.values for k, own in money.items()}
    powers = _with_all_units(table, money, quantities, are_alike)
    if any(own.power is not None for own in money.values()):
        shared = set(powers.values())
        table.usage.unit = units.name_of_power(shared.pop() if len(shared) == 1 else 0)
    if len(set(powers.values())) < 2:
        return {k: own.values for k, own in money.items()}
    for k in (own for own in money if powers[own] and quantities[own] is Quantity.PARAMETER):
        cause = "its unit is not that of the amounts, and it cannot be converted; use one unit"
        table.report(None, table.header[k], cause)
    converted = [
        f"{table.header[k]!r} from {units.name_of_power(powers[k])}" for k in money if powers[k]
    ]
    table.notice(
        None, None, f"the units differ, so amounts are in ones: converted {listed(converted)}"
    )
    return {k: _times_power(own.values, powers[k]) for k, own in money.items()}


def percent_fault(heading: str) -> str:
    way_out = "give the amount itself"
    if cells.key(units.without_unit(heading)).startswith(("sd", "st", "var")):
        way_out = "for a part of the mean, use a column cv"
    return f"it is in percent, but is read as an amount; {way_out}"


def scaled_numbers(
    table: Table, quantities: Mapping[int, Quantity], are_alike: bool = False
) -> dict[int, FloatArray]:
    """Those columns, with NaN for blanks. They `are_alike` if each holds the losses of a risk."""
    found, money = {}, {}
    for k, quantity in quantities.items():
        column = _column(table, k, stated_power(table, k, are_alike))
        if quantity in (Quantity.AMOUNT, Quantity.COUNT):
            _report_merged(table, k)
        if quantity not in (Quantity.AMOUNT, Quantity.PARAMETER):
            found[k] = _pure_number(table, k, column, quantity)
        elif np.isnan(column.values).all():
            found[k] = column.values
        else:
            money[k] = column
    _report_mixed_currencies(table, list(quantities))
    found |= _in_one_unit(table, money, quantities, are_alike)
    return {k: found[k] for k in quantities}
