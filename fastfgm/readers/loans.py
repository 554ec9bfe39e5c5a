"""Loan tapes: each row loses its exposure times its loss given default, with probability PD."""

from collections.abc import Mapping

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..risks.inputs import Inputs
from .book_building import Named, book_of, named
from .book_rows import ASSET_CORRELATION, LOADING, SECTOR
from .choices import Choices
from .entries import Loans, loan_columns
from .factor_columns import read_factor_columns
from .headings import Vocabulary, note_unused, places_of
from .kinds import LOAN_HEADINGS
from .labels import as_label, label_places, read_labels
from .names import row_names
from .scales import Quantity, scaled_numbers
from .table import Table
from .total_rows import Evidence, drop_total_rows
from .usage import read_as

_NAMES = "name obligor obligorid borrower borrowerid counterparty loanid loan id facilityid number"
_VOCABULARY = Vocabulary(
    "a loan tape",
    {
        "name": tuple(_NAMES.split()),
        **LOAN_HEADINGS,
        LOADING: ("factorloading",),
        ASSET_CORRELATION: ("assetcorr", "correlation", "rho", "rsquared", "rsq", "r2"),
        SECTOR: (),
    },
    by_preference={"name", "ead"},
)
_QUANTITIES = {
    "ead": Quantity.AMOUNT,
    "pd": Quantity.CHANCE,
    "lgd": Quantity.PROPORTION,
    LOADING: Quantity.PROPORTION,
    ASSET_CORRELATION: Quantity.PROPORTION,
}
_SAME_BORROWER = (
    "one borrower's loans default together, so add up their rows, or name other borrowers apart"
)


def _report_out_of_range(table: Table, k: int, values: FloatArray) -> None:
    cause = "it must be a number from 0 to 1"
    given = values[values > 0]
    if len(given) and np.median(given) > 1 and given.max() <= 100:
        cause += f'; if the column is in percent, use --unit "{table.header[k]}=%"'
    table.report_cells(~((values >= 0) & (values <= 1)), k, cause)


def _numbers(table: Table, places: Mapping[str, int], blanks: str | None) -> dict[str, FloatArray]:
    scaled = scaled_numbers(
        table, {k: _QUANTITIES[own] for own, k in places.items() if own in _QUANTITIES}
    )
    found = {name: scaled[k] for name, k in places.items() if k in scaled}
    if blanks:
        found["ead"] = np.where(np.isnan(found["ead"]), 0.0, found["ead"])
    is_amount = (found["ead"] >= 0) & (found["ead"] < np.inf)
    table.report_cells(~is_amount, places["ead"], "it must be a number of 0 or more")
    for name in found.keys() & {"pd", "lgd"}:
        _report_out_of_range(table, places[name], found[name])
    return found


def read_loans(table: Table, choices: Choices) -> Named:
    places, of_labels = (
        places_of(table, _VOCABULARY, choices.map),
        label_places(table, choices.labels),
    )
    note_unused(table, _VOCABULARY, {*places.values(), *of_labels})
    if "lgd" not in places:
        cause = (
            'a loan tape needs this column; name it with --map "HEADING=LGD", or give all loans '
            "one, as with --set LGD=45%"
        )
        table.report(None, "LGD", cause)
    table.labels = set(range(len(table.header))) - {
        k for own, k in places.items() if own in _QUANTITIES
    }
    exposures, chances = (table.numbers(places[own]) for own in ("ead", "pd"))
    labels = [places["name"]] if "name" in places else sorted(table.labels)[:1]
    drop_total_rows(table, Evidence(labels, [exposures[:, None]], np.isnan(chances)))
    numbers, counts = _numbers(table, places, choices.blanks), np.ones(len(table.lines), np.int64)
    squares = numbers.get(ASSET_CORRELATION)
    factors = read_factor_columns(table, places, numbers, is_of_loans=True)
    names = row_names(table, places.get("name"), counts, _SAME_BORROWER)
    columns, meanings = read_labels(table, of_labels), {k: as_label(table, k) for k in of_labels}
    table.record_use(meanings | {k: read_as(table.header[k], name) for name, k in places.items()})
    book, inputs = book_of(table, loan_columns(numbers)), Inputs(Loans(numbers, squares))
    return named(book, names, factors, counts, columns)._replace(inputs=inputs)
