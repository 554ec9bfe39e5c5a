"""Tables that are known by their headings, so that one kind is never read as another.

The headings of Open Results Data are those of the Oasis standard, OasisLMF/ODS_OpenResultsData.
"""

from collections.abc import Mapping, Sequence
from enum import Enum

from . import cells, units
from .table import Table

LOAN_HEADINGS = {
    "ead": ("ead", "exposureatdefault", "exposure"),
    "pd": ("pd", "probabilityofdefault", "defaultprobability"),
    "lgd": ("lgd", "lossgivendefault"),
}
_EVENT_RATES = {"eventrate", "eventfrequency", "annualrate"}
_CURVE_HEADINGS = {"returnperiod", "exceedanceprobability"}


class TableKind(Enum):
    """Each has what a user is told who reads it as another kind."""

    BOOK = "it is a book with one risk a row; leave out --losses and --events"
    LOANS = "it is a loan tape; leave out --losses and --events"
    EVENTS = "it is an event loss table, whose rows are no outcomes; read it with --events"
    PERIODS = "it is a table of simulated periods; read it with --losses"
    CURVE = (
        "it is a finished exceedance curve, whose rows are neither outcomes nor events; give the "
        "period loss table or the event loss table that it was made from"
    )
    DIGEST = (
        "it holds losses with neither their periods nor their rates, or only their quantiles; give "
        "a moment or sample period loss table (MPLT, SPLT) or a moment event loss table (MELT)"
    )


def heading_key(heading: str) -> str:
    return cells.key(units.without_unit(heading))


def kind_of(header: Sequence[str]) -> TableKind | None:
    keys = set(map(heading_key, header))
    has_loss = bool(keys & {"loss", "meanloss"})
    if keys & {"distribution", "dist"}:
        return TableKind.BOOK
    if all(keys.intersection(LOAN_HEADINGS[own]) for own in ("ead", "pd")):
        return TableKind.LOANS
    if "eptype" in keys:
        return TableKind.CURVE
    if {"summaryid", "quantile"} <= keys:
        return TableKind.DIGEST
    if has_loss and "period" in keys and keys & {"periodweight", "summaryid"}:
        return TableKind.PERIODS
    if keys & _EVENT_RATES or {"eventid", "rate"} <= keys:
        return TableKind.EVENTS
    if has_loss and "summaryid" in keys and not keys & {"year", "periodno", "rate", "frequency"}:
        return TableKind.DIGEST
    if keys & _CURVE_HEADINGS and not keys & {"rate", "frequency", "year", "date"}:
        return TableKind.CURVE
    return None


def kind_as_mapped(table: Table, mapped: Mapping[str, str]) -> TableKind | None:
    meanings = {k: meaning for heading, meaning in mapped.items() for k in table.named(heading)}
    return kind_of([meanings.get(k, own) for k, own in enumerate(table.header)])


def refuse_as_history(table: Table, has_named_columns: bool) -> None:
    """A user who names the columns of losses is believed, unless the table is a standard one."""
    kind = kind_of(table.header)
    if kind is TableKind.BOOK:  # Distribution may be a line of business.
        (k, *_) = table.find("distribution") or table.find("dist")
        kind = None if cells.has_number(table.columns[k][:1]) else kind
    if (
        kind
        and kind is not TableKind.PERIODS
        and (table.find("SummaryId") or not has_named_columns)
    ):
        raise table.error(None, None, kind.value)
