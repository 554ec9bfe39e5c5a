"""An event loss table, whose events may each hit several *parts*, such as regions or accounts.

An event is one Poisson stream of its total. Parts that share an event, or are linked by a chain of
such events, are one risk under the copula. A part has a fixed fraction of each event's loss, which
is that of its mean.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property

from ..copulas.margins import margin_of
from ..copulas.state_law import StateLaw
from ..families.counts import Poisson
from ..families.response import Response, ResponseFamily
from ..methods.book import Book
from ..methods.choose import SumOptions
from ..methods.event_parts import Split, Stream
from ..methods.law import Law
from ..results.members import Members
from ..results.segments import Groups, in_order_of_appearance
from .compound import SolvedCompounds
from .events import pooled_events, with_possible_spreads, without_round_off

_COVERED = "under a cover on each event"
_MOST_NAMED = 4  # Parts in the name of their risk.


class EventRows(NamedTuple):
    """Each is one event's loss in one part. An event may have several rows in a part."""

    events: IntArray
    rates: FloatArray
    means: FloatArray
    independent_sds: FloatArray
    correlated_sds: FloatArray
    exposures: FloatArray

    def take(self, rows: IntArray) -> "EventRows":
        return EventRows._make(column[rows] for column in self)

    def added(self) -> "EventRows":
        """One row for each event. Independent sds add in squares, and all else as it is."""
        events, firsts, of_row = np.unique(self.events, return_index=True, return_inverse=True)
        if len(events) == len(of_row):
            return self.take(firsts)
        columns = self.means, self.independent_sds**2, self.correlated_sds, self.exposures
        means, squares, sds, exposures = (np.bincount(of_row, values) + 0.0 for values in columns)
        return EventRows(events, self.rates[firsts], means, np.sqrt(squares), sds, exposures)

    def spreads(self) -> tuple[FloatArray, FloatArray]:
        """The sds and the exposures. The two kinds of sd add up, as the vendors define them."""
        sds = self.independent_sds + self.correlated_sds
        return without_round_off(self.means, sds, self.exposures)


@dataclass(frozen=True, eq=False)
class EventTable:
    rows: EventRows
    parts: Groups
    """Each row's."""
    risk_of_part: IntArray
    response: Response | None = None
    """What one side of a cover has of each event's total, if there is a cover."""

    @classmethod
    def of(cls, rows: EventRows, parts: Groups) -> "EventTable":
        """Its events are numbered from 0."""
        count, part_of_event = len(parts.labels), np.empty(rows.events.max() + 1, np.int64)
        part_of_event[rows.events] = parts.of_row
        linked = part_of_event[rows.events]
        if (linked == parts.of_row).all():
            return cls(rows, parts, np.arange(count))
        from scipy.sparse import coo_array, csgraph

        links = coo_array((np.ones(len(linked)), (parts.of_row, linked)), (count, count))
        components = csgraph.connected_components(links, directed=False)[1]
        return cls(rows, parts, in_order_of_appearance(components)[1])

    def __reduce__(self) -> tuple[object, ...]:
        return EventTable, (self.rows, self.parts, self.risk_of_part, self.response)

    @property
    def is_shared(self) -> bool:
        return bool(self.risk_of_part.max() + 1 < len(self.risk_of_part))

    @cached_property
    def risk_names(self) -> list[str]:
        def joined(names: list[str]) -> str:
            if len(names) > _MOST_NAMED:
                names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1:,} more"]
            return " + ".join(names)

        each = Groups([], self.risk_of_part).members()
        return [joined([self.parts.labels[k] for k in parts.tolist()]) for parts in each]

    def of_parts(self, chosen: IntArray) -> "EventTable":
        """As if it had only their rows. Parts that were one risk stay so."""
        rows = np.flatnonzero(np.isin(self.parts.of_row, chosen))
        labels = [self.parts.labels[k] for k in chosen.tolist()]
        parts = Groups(labels, np.searchsorted(chosen, self.parts.of_row[rows]))
        risks = np.unique(self.risk_of_part[chosen], return_inverse=True)[1]
        return EventTable(self.rows.take(rows), parts, risks, self.response)

    def under(self, response: Response) -> "EventTable":
        return replace(self, response=response)

    # Its streams of events

    def _stream(self, events: EventRows) -> Stream:
        """Of rows that are whole events."""
        rate, loss = pooled_events(
            *with_possible_spreads(events.rates, events.means, *events.spreads())
        )
        return Stream(
            rate, ResponseFamily(loss, self.response, _COVERED) if self.response else loss
        )

    def _streams(self, of_row: IntArray) -> list[Stream]:
        return [self._stream(self.rows.take(rows).added()) for rows in Groups([], of_row).members()]

    @cached_property
    def _totals(self) -> EventRows:
        return self.rows.added()

    @cached_property
    def _whole(self) -> Stream:
        return self._stream(self._totals)

    @cached_property
    def _risks(self) -> list[Stream]:
        if not self.risk_of_part.any():
            return [self._whole]
        return self._streams(self.risk_of_part[self.parts.of_row])

    @cached_property
    def split(self) -> Split:
        def thinned(rows: IntArray) -> Stream:
            of_part = self.rows.take(rows).added()
            totals = self._totals.take(self._totals.events.searchsorted(of_part.events))
            fractions = of_part.means / np.where(totals.means > 0, totals.means, 1.0)
            return self._stream(totals._replace(rates=totals.rates * fractions))

        parts = list(map(thinned, self.parts.members()))
        return Split(parts, self.risk_of_part, self._risks, self._whole)

    # The same as random sums

    def whole(self) -> SolvedCompounds:
        """All its events, which is the sum of its risks if those are independent."""
        return _yearly(self._whole)

    def risks(self) -> list[SolvedCompounds]:
        return list(map(_yearly, self._risks))

    @cached_property
    def each_part(self) -> list[SolvedCompounds]:
        """On its own, with the sds of its own rows."""
        return list(
            map(_yearly, self._streams(self.parts.of_row) if self.is_shared else self._risks)
        )

    def book(self) -> Book:
        return _book_of(self.risks())


def _yearly(stream: Stream) -> SolvedCompounds:
    return SolvedCompounds(Poisson(stream.rate), stream.loss)


def _book_of(risks: list[SolvedCompounds]) -> Book:
    return Book.of(risks, SolvedCompounds.simplified)


@dataclass(frozen=True, eq=False)
class Parts(Members):
    """Those of a table that has shared events."""

    table: EventTable
    state_law: StateLaw
    options: SumOptions

    def book(self) -> Book:
        return _book_of(self.table.each_part)

    def sum_of(self, chosen: IntArray, rtol: float) -> Law:
        margin = margin_of(self.state_law, np.unique(self.table.risk_of_part[chosen]))
        return self.options._replace(rtol=rtol).law_of(self.table.of_parts(chosen).book(), margin)
