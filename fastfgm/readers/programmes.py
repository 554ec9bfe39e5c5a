"""A table of reinsurance programmes, with one layer a row."""

import math
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..risks.excess_of_loss import ExcessOfLoss, Tower
from . import cells
from .book_rows import ColumnError, blamed
from .headings import Vocabulary, places_of
from .kinds import heading_key
from .labels import grouped
from .scales import Quantity, percent_fault, scaled_numbers
from .sources import read_table
from .table import Table
from .total_rows import Evidence, drop_total_rows

_VOCABULARY = Vocabulary(
    "a table of programmes",
    {
        "programme": ("program", "option", "name"),
        "risk": ("line", "lineofbusiness", "lob"),
        "limit": (),
        "deductible": ("excess", "attachment", "attachmentpoint", "retention"),
        "share": ("placed", "placement"),
        "reinstatements": ("numberofreinstatements", "noofreinstatements"),
        "reinstatement_premium": (),
        "aggregate_deductible": ("aad",),
        "premium": ("price",),
        "notes": ("note", "comment", "comments", "remarks", "description", "layer"),
    },
)
_QUANTITIES = {"share": Quantity.PROPORTION, "reinstatements": Quantity.COUNT} | dict.fromkeys(
    ["limit", "deductible", "reinstatement_premium", "aggregate_deductible", "premium"],
    Quantity.AMOUNT,
)


class Programmes(NamedTuple):
    terms: dict[Hashable, Mapping[Hashable, Tower] | Tower]
    """A tower with no risk's name is on the whole book."""
    premiums: dict[Hashable, float]


def _places(table: Table) -> dict[str, int]:
    """A column that is not understood may be a term, so it is not passed over."""
    places = places_of(table, _VOCABULARY, {})
    for heading in table.header:
        if heading and not _VOCABULARY.meaning_of(heading_key(heading)):
            hint = checks.suggest(heading.lower(), _VOCABULARY.spellings)
            table.report(None, heading, f"unknown column; {hint}")
    for name in "programme", "limit", "deductible":
        if name not in places:
            table.report(None, name, "a table of programmes needs this column")
    table.faults.stop()
    table.labels = set(range(len(table.header))) - {places.get(name) for name in _QUANTITIES}
    return places


def _drop_totals(table: Table, places: dict[str, int]) -> None:
    added = [table.numbers(places[own])[:, None] for own in ("limit", "premium") if own in places]
    is_incomplete = np.isnan(table.numbers(places["deductible"]))
    drop_total_rows(table, Evidence([places["programme"]], added, is_incomplete))


def _layers(table: Table, places: dict[str, int]) -> tuple[list[ExcessOfLoss], list[float]]:
    """Also gives their premiums, with NaN where there is none."""
    used = {name: places[name] for name in _QUANTITIES if name in places}
    numbers = scaled_numbers(table, {k: _QUANTITIES[name] for name, k in used.items()})
    for name, k in used.items():
        for row, cell in table.marked_cells(k) if _QUANTITIES[name] is Quantity.AMOUNT else ():
            if cells.unit_of(cell) == cells.PERCENT:
                table.report_cell(row, k, percent_fault(name))
    for name in "limit", "deductible":
        table.report_cells(np.isnan(numbers[used[name]]), used[name], "it is empty; fill it in")
    premiums = np.full(len(table.lines), math.nan)
    if "premium" in used:
        premiums = numbers[k := used.pop("premium")]
        table.report_cells(
            (premiums < 0) | np.isinf(premiums), k, "it must be 0 or more, and finite"
        )
    layers = []
    for row in np.flatnonzero(~table.faulty_rows()).tolist():
        terms = {name: float(numbers[k][row]) for name, k in used.items()}
        try:
            given = {name: value for name, value in terms.items() if not math.isnan(value)}
            layers.append(blamed(ExcessOfLoss, given))
        except ColumnError as error:
            table.report_cell(row, used[error.column], error)
    return layers, premiums.tolist()


def _risks(table: Table, k: int | None, names: Sequence[Hashable]) -> list[Hashable]:
    """Each row's, as the book spells it, or None where it has none."""
    found: list[Hashable] = [None] * len(table.lines)
    if k is not None:
        known = {cells.label_key(str(name)): name for name in names}
        exact = set(names)
        for row, text in enumerate(map(cells.text_of, table.columns[k])):
            found[row] = text if text in exact else known.get(cells.label_key(text))
            if text and found[row] is None:
                hint = checks.suggest(text, map(str, known.values()))
                table.report_cell(row, k, f"the book has no risk {text!r}; {hint}")
    return found


def read_programmes(path: Path, names: Sequence[Hashable]) -> Programmes:
    """`names` are those of the book's risks."""
    table = read_table(path)
    places = _places(table)
    _drop_totals(table, places)
    titles, risks = grouped(table, places["programme"]), _risks(table, places.get("risk"), names)
    (layers, premiums), found = _layers(table, places), Programmes({}, {})
    table.faults.stop()
    for title, members in zip(titles.labels, titles.members(), strict=True):
        rows = members.tolist()
        by_risk = {risks[row]: [layers[k] for k in rows if risks[k] == risks[row]] for row in rows}
        try:
            if None in by_risk and len(by_risk) > 1:
                raise InputError("some of its layers name a risk and some do not; name all or none")
            towers = {risk: Tower.of(of_risk) for risk, of_risk in by_risk.items()}
            if len({math.isnan(premiums[row]) for row in rows}) > 1:
                raise InputError("some of its layers have a premium and some do not; give each one")
        except InputError as error:
            table.report(rows[0], table.header[places["programme"]], error)
            continue
        found.terms[title] = towers.get(None, towers)
        found.premiums[title] = math.fsum(premiums[row] for row in rows)
    table.faults.stop()
    return found
