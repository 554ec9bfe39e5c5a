"""Rows that are alternatives to one another: two estimates of one loss, or two views of it.

Adding such rows counts each loss twice, so a table that holds both kinds is refused until --where
picks one.
"""

from collections.abc import Collection

from . import cells
from .table import Table, distinct_cells, is_numeric
from .usage import listed

SAMPLE_HEADINGS = frozenset({"sampleid", "sidx", "sample", "sampleno", "samplenumber"})
"""Of a column that numbers equally likely draws of each loss."""

_VIEWS = [
    {"groundup", "gu", "gul", "economic"},
    {"gross", "gr", "insured", "il"},
    {"net", "retained", "rl", "ri"},
    {"ceded"},
]
"""Words for the views of one loss. Net and ceded add up to gross, and are no alternatives."""

_GROUND_UP, _GROSS = 0, 1
_INSURED_ENDING = "_ins"  # As OpenQuake writes it.
_SAMPLE, _MOST_KINDS = 1000, 12  # A column whose first rows have more labels holds no kinds.


def _view_of(label: str) -> int | None:
    word = cells.key(label).removesuffix("losses").removesuffix("loss")
    return next((view for view, words in enumerate(_VIEWS) if word in words), None)


def _where(heading: str, labels: Collection[str]) -> str:
    pairs = (f"{heading}={label}" for label in labels)
    return " ".join(f'--where "{own}"' if " " in own else f"--where {own}" for own in pairs)


def _fault_in(heading: str, labels: list[str], rows: int, is_filtered: bool) -> str | None:
    if cells.key(heading) == "sampletype":
        return (
            "its values are estimates of the same losses, so only one can be used; pick "
            f"{_where(heading, ['1'])} for the analytical means, or {_where(heading, ['2'])} "
            "for the means of the samples"
        )
    insured = [own for own in labels if own.casefold().endswith(_INSURED_ENDING)]
    if insured and (others := [own for own in labels if own not in insured]):
        return (
            f"{listed(insured)} is the insured part of {listed(others)}, so they cannot be added; "
            f"pick {_where(heading, others)}, or else {_where(heading, insured)}"
        )
    views = {view: own for own in labels if (view := _view_of(own)) is not None}
    if len(views) > 1 and views.keys() & {_GROUND_UP, _GROSS} and rows > len(labels):
        picks = " or ".join(_where(heading, [own]) for own in views.values())
        fault = f"{listed(list(views.values()))} are views of the same losses; pick {picks}"
        return None if is_filtered else fault
    return None


def report_alternatives(table: Table, filtered: Collection[int], ignored: Collection[int]) -> None:
    """A user who has named several views with --where is taken to know that they add up."""
    for k, (heading, column) in enumerate(zip(table.header, table.columns, strict=True)):
        key = cells.key(heading)
        if key in SAMPLE_HEADINGS:
            if k in ignored and 1 < len(distinct_cells(column)) < len(column):
                cause = "it tells apart draws of the same losses, which would otherwise be added"
                table.report(None, heading, f"{cause}; do not ignore it")
        elif key in ("currency", "ccy"):
            codes = sorted({cells.text_of(cell).upper() for cell in distinct_cells(column)} - {""})
            if len(codes) > 1 and k not in ignored:
                notice = f"it has {listed(codes)}, but the amounts are added as they stand"
                table.notice(None, heading, f"{notice}; convert them, or pick one with --where")
        elif key == "sampletype" or (
            not is_numeric(column) and len(distinct_cells(column[:_SAMPLE])) <= _MOST_KINDS
        ):
            spellings = map(cells.text_of, distinct_cells(column))
            labels = list({cells.label_key(own): own for own in spellings if own}.values())
            if len(labels) > 1 and (
                fault := _fault_in(heading, labels, len(column), k in filtered)
            ):
                table.report(None, heading, fault)
