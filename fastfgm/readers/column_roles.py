"""Which columns of a history hold losses, from their headings and from their numbers.

Words alone miss a label in another language, and numbers alone cannot tell a premium from a loss.
Where the two leave doubt, the reader stops and asks.
"""

import itertools
import re
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from . import cells, units
from .table import Table
from .usage import listed

YEARS = 1900, 2100
"""A whole number between these may be a year."""


def _set_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


_YEAR_WORDS = _set_of("year yr ay uwy uy fy py cy yoa")
_TIMES = _YEAR_WORDS | _set_of(
    "date time timestamp quarter qtr month week day period "
    "datum jahr monat quartal année annee exercice mois año ano anno fecha jaar år rok 年 年度"
)
_IDENTIFIERS = _set_of("id index idx no nr num number ref reference key code zip postcode nummer #")
_LABEL_ENDING = re.compile(r".{2,}(year|jahr|jaar|datum|nummer)|(policy|claim|event)(id|no|nr|ref)")
_THINGS = _set_of(
    "policy contract account customer loan case event scenario trial simulation sim iteration "
    "run row obs observation police vertrag"
)
_LOSSES = _set_of("loss losses claim claims amount paid incurred cost costs schaden schäden")
_MEASURES = _set_of(
    "premium premiums gwp nwp gep nep prämie prämien prime primes exposure exposures ratio lr % "
    "percent pct rate count counts frequency insured tsi tiv limit deductible payroll turnover "
    "revenue policies age inflation"
)
_COUNTED = _set_of("ratio count counts frequency % percent pct")  # whatever else a heading says
_QUALIFIERS = _set_of("gross net earned written annual total sum value of in average combined k m")
_TWO_VIEWS = (
    *(("gross", "net"), ("gross", "ceded"), ("paid", "incurred"), ("incurred", "ultimate")),
    *(("ground up", "gross"), ("ground up", "insured"), ("gul", "il"), ("gu", "gr")),
    *(("low", "high"), ("min", "max"), ("mean", "max"), ("mean", "sd"), ("mean", "std")),
)
"""Words that make two headings, which are otherwise the same, views or measures of one loss."""

_SAMPLE = 1000  # about as many rows are looked at to tell what a column is
_LEAST_AMOUNTS = 0.25  # of a column's cells; with more, the others are faults and not its nature
_AMOUNT_WITH_UNIT = re.compile(r"\d+([.,]\d+)*\s*[^\W\d_]{1,3}\.?|[A-Z]{3} \d+[.,]\d+")
_LEADING_ZERO = re.compile(r"0\d\d")  # no one writes an amount so
_FEW_RATIOS = 3  # distinct ones, which may agree by chance
_SURE_RUN = 6  # small whole numbers in a row; fewer could be a toy example's losses
_FOUR_DIGITS, _FIVE_DIGITS = 1000, 10_000
_SERIAL_SPREAD = 0.01  # of the least: issued numbers lie this close together, and losses do not
_MANY_ROWS = 10  # distinct numbers of one length, from which chance is a poor explanation
_MOST_DIVIDED, _RATIO_RTOL = 12, 6e-3  # columns that are tried, and a ratio's typed rounding


class _Role(Enum):
    LOSS = ""
    LABEL = "as dates, labels or text"
    OTHER_MEASURE = "as not being losses"


class _Doubt(NamedTuple):
    cause: str


def all_years(labels: Iterable[str]) -> bool:
    return all(own.isdecimal() and YEARS[0] <= int(own) <= YEARS[1] for own in labels)


def loss_columns(table: Table, passed_over: int | None) -> list[int]:
    """Those that are left out get a notice, but for one that has another use."""
    roles = [None if k == passed_over else _role(table, k) for k in range(len(table.header))]
    for heading, role in zip(table.header, roles, strict=True):
        if isinstance(role, _Doubt):
            _ask(table, heading, role.cause)
    found = [k for k, role in enumerate(roles) if role is _Role.LOSS]
    for role in (_Role.LABEL, _Role.OTHER_MEASURE) if found else ():
        headings = (own for own, its in zip(table.header, roles, strict=True) if its is role)
        if left := [repr(own) if own else "the unnamed first column" for own in headings]:
            table.usage.leave_out(listed(left), role.value, "--columns")
    return found


def _looks_like_amount(cell: cells.Cell) -> bool:
    """One in a form that cannot be read is an error later, and not text to leave out now."""
    return bool(cells.readings(cell) or _AMOUNT_WITH_UNIT.fullmatch(cells.text_of(cell)))


def _role(table: Table, k: int) -> _Role | _Doubt:
    column, words = table.columns[k], cells.words(table.header[k])
    sample = [c for c in column[:: len(column) // _SAMPLE + 1] if not cells.is_blank(c)]
    if sum(map(_looks_like_amount, sample)) <= _LEAST_AMOUNTS * len(sample):
        return _Role.LABEL
    if _is_label(words):
        is_of_a_year = len(words) > 1 and words[-1] in _YEAR_WORDS
        if is_of_a_year and not _may_be_years(sample):  # as "Motor PY" is the prior year's
            return _Doubt("its heading is that of a year, but its numbers are not")
        return _Role.LABEL
    if 2 * sum(cells.unit_of(cell) == cells.PERCENT for cell in sample) > len(sample):
        is_alone = not any(cells.has_number(own[:1]) for own in table.columns if own is not column)
        if not is_alone and not _all_in_percent(table):
            return _Role.OTHER_MEASURE
    return _by_measure(words) or _by_numbers(table, k, words)


def _may_be_years(sample: cells.Row) -> bool:
    """Also as two digits, or with a second year or a month after the first."""
    texts = (cells.text_of(cell) for cell in sample if cells.readings(cell))
    return all(re.fullmatch(r"\d\d?|(19|20)\d\d(\.?\d\d?|\d{4})?", text) for text in texts)


def _all_in_percent(table: Table) -> bool:
    """As in a history of loss ratios by line, where they are the losses."""
    firsts = (
        own[0]
        for heading, own in zip(table.header, table.columns, strict=True)
        if cells.readings(own[0]) and not _is_label(cells.words(heading))
    )
    return all(cells.unit_of(cell) == cells.PERCENT for cell in firsts)


def _is_label(words: list[str]) -> bool:
    """As "Accident year" and "Year of loss" are, but not "Loss per year" or "Paid to date"."""
    if not words or words[0] == "unnamed":
        return True
    if len(words) > 2 and words[-2] in ("per", "to", "this", "last", "in"):
        return False
    leads = words[0] in _TIMES and words[1:2] == ["of"]
    return leads or words[-1] in _TIMES | _IDENTIFIERS or bool(_LABEL_ENDING.fullmatch(words[-1]))


def _by_measure(words: list[str]) -> _Role | _Doubt | None:
    if words[0] in ("number", "no", "num", "#") or _COUNTED.intersection(words[-1:]):
        is_count = words[0] != "no" or words[1:2] == ["of"]
        return _Role.OTHER_MEASURE if is_count else None
    if not _MEASURES.intersection(words) or _LOSSES.intersection(words):
        return None
    others = {word for word in words if not word.isdigit() and not units.currency_in(word.upper())}
    if others <= _MEASURES | _QUALIFIERS:
        return _Role.OTHER_MEASURE
    return _Doubt("by its heading it may be no loss")


def _whole_numbers(table: Table, k: int, in_any_form: bool) -> FloatArray | None:
    """Those of a column's numbers that come first, if they are all whole and have no unit.

    Unless `in_any_form`, one that is written as 7.0 or 7e0 is an amount.
    """
    found = []
    for cell in table.columns[k][:_SAMPLE]:
        text = cells.text_of(cell)
        if text.isascii() and text.isdigit() and not cells.unit_of(cell):
            found.append(float(text))
        elif values := set(cells.readings(cell).values()):
            value = values.pop()
            if not in_any_form or values or not value.is_integer() or cells.unit_of(cell):
                return None
            found.append(value)
    return np.array(found) if found else None


def _by_numbers(table: Table, k: int, words: list[str]) -> _Role | _Doubt:
    if (values := _whole_numbers(table, k, words[-1] in _THINGS)) is None:
        return _Role.LOSS
    column, steps = table.columns[k], np.diff(values)
    are_distinct = len(np.unique(values)) == len(values)
    if words[-1] in _THINGS and (are_distinct or (steps >= 0).all() or (steps <= 0).all()):
        return _Role.LABEL
    if any(_LEADING_ZERO.match(cells.text_of(cell)) for cell in column[:_SAMPLE]):
        return _Role.LABEL
    if not any(cells.has_number(own[:_SAMPLE]) for own in table.columns if own is not column):
        return _Role.LOSS  # there is nothing else that could be
    return _by_pattern(values, is_first=not k, is_called_loss=bool(_LOSSES.intersection(words)))


def _by_pattern(values: FloatArray, is_first: bool, is_called_loss: bool) -> _Role | _Doubt:
    """Whether whole numbers look issued, and not incurred."""
    count, distinct, least, most = len(values), len(np.unique(values)), values.min(), values.max()
    is_run, are_years = 0 < most - least == distinct - 1, YEARS[0] <= least <= most <= YEARS[1]
    if is_run and (are_years or (least >= _FOUR_DIGITS and distinct > 2)):
        return _Role.LABEL
    if is_run and distinct == count >= _SURE_RUN and (np.abs(np.diff(values)) == 1).all():
        return _Doubt("it counts up like row numbers") if is_called_loss else _Role.LABEL
    if distinct > 2 and are_years:
        return _Doubt("its numbers could be years")
    if distinct <= 2 or least < _FIVE_DIGITS:
        return _Role.LOSS
    if most - least < _SERIAL_SPREAD * least:
        is_sure = distinct == count >= _SURE_RUN and not is_called_loss
        return _Role.LABEL if is_sure else _Doubt("its numbers could be identifiers or dates")
    have_one_length = len(f"{least:.0f}") == len(f"{most:.0f}")
    if is_first and have_one_length and distinct == count >= _MANY_ROWS and not is_called_loss:
        return _Doubt("its numbers are distinct and of one length, as identifiers are")
    return _Role.LOSS


def two_views(names: list[str]) -> Iterator[tuple[str, str]]:
    """The pairs of headings that seem to be of one loss, as "Gross loss" and "Net loss" are."""
    name_of = {" ".join(cells.words(name)): name for name in names}
    for words, name in name_of.items():
        twins = [
            f" {words} ".replace(f" {one} ", f" {other} ").strip() for one, other in _TWO_VIEWS
        ]
        for twin in (*twins, f"{words} ins"):
            if twin != words and twin in name_of:
                yield name, name_of[twin]


def refuse_related(table: Table, names: list[str], losses: FloatArray) -> None:
    """Report columns that seem to be two views of one loss, or a ratio and its two sides."""
    for name, twin in two_views(names):
        _ask(table, twin, f"it and {name!r} may be the same losses twice")
    if len(names) > _MOST_DIVIDED:
        return
    sample = losses[:_SAMPLE]
    sample = sample[(sample > 0).all(axis=1)]
    for ratio, over, under in itertools.permutations(range(len(names)), 3):
        quotient = sample[:, over] / sample[:, under]
        agree = (np.allclose(sample[:, ratio], own * quotient, _RATIO_RTOL, 0) for own in (1, 100))
        if len(np.unique(quotient)) > _FEW_RATIOS and any(agree):
            _ask(table, names[ratio], f"it is {names[over]!r} over {names[under]!r}")
            return


def _ask(table: Table, name: str, cause: str) -> None:
    way_out = "name the losses with --columns, or leave it out with --ignore"
    table.report(None, name, f"{cause}; {way_out}")
