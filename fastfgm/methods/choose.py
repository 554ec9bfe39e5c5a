"""The choice of a method for a book.

The methods stand in one table, in order of preference. Each makes an offer: the law that it would
build, or else the reason why it was passed over, if the user might have expected it.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..copulas.rank_law import RankLaw
from ..dispatch import Dispatcher
from ..errors import LimitError
from ..families.table import DiscreteFamily, table_length
from ..numerics.divisors import common_span
from . import costs
from .book import Book
from .discretization.grid import Discretization, Grid
from .erlang.law import ErlangLaw
from .erlang.stages import ErlangStages
from .inversion.law import InversionLaw
from .lattice.law import LatticeLaw
from .lattice.planning import USUAL_TAIL, guess_reach
from .law import Law, Method
from .outcomes.law import ListedLaw, can_list
from .signed import SignedLaw
from .single import SingleLaw

_logger = logging.getLogger("fastfgm")


class _Request(NamedTuple):
    book: Book
    rank_law: RankLaw
    dispatcher: Dispatcher
    rtol: float
    effort: float
    note: str = ""
    """Why an exact method was passed over."""


_Offer: TypeAlias = Law | str
"""A law, or the reason for none. The reason is empty where the method plainly does not apply."""


def _lattice(request: _Request) -> _Offer:
    book, rank_law, dispatcher, *_ = request
    if not (span := exact_span(book)):
        return ""
    if not _lattice_is_cheap(book, span):
        return f"the risks' common lattice, of span {span:g}, is too fine to lay them all on"
    return LatticeLaw(book, rank_law, dispatcher, Grid(span, Discretization.ROUNDING))


def _erlang(request: _Request) -> _Offer:
    book, rank_law, dispatcher, *_ = request
    if len(book.repeats) > costs.MOST_ERLANG_ROWS or not (stages := _erlang_stages(book)):
        return ""
    if not rank_law.conditioning(book.rows).is_min_and_max:
        return "an exact mixed Erlang sum needs a copula of order 2"
    if stages.cost() >= costs.DEAREST_ERLANG:
        return "the rates are too far apart for an exact mixed Erlang sum at one rate"
    return ErlangLaw(stages, rank_law, dispatcher)


def _listed(request: _Request) -> _Offer:
    book, rank_law, dispatcher, *_ = request
    is_short = can_list(book, rank_law, dispatcher.settings.memory_limit)
    return ListedLaw(book, rank_law, dispatcher) if is_short else ""


_METHODS: dict[Method, Callable[[_Request], _Offer]] = {
    Method.LATTICE: _lattice,
    Method.ERLANG: _erlang,
    Method.LISTED: _listed,
    Method.INVERSION: lambda request: InversionLaw(*request),
}


def solve(
    book: Book,
    rank_law: RankLaw,
    dispatcher: Dispatcher,
    rtol: float,
    effort: float = 1,
    method: Method | None = None,
) -> Law:
    """By the first method that applies, or by the one that is named."""
    risk = book.families[0]
    is_of_a_total = (
        book.d == 1 and risk.has_direct_form and not risk.direct().traits.holds_compounds
    )
    if is_of_a_total and method is None:
        return SingleLaw(book, rank_law, dispatcher, rtol)
    if book.is_signed:
        raised = partial(solve, rtol=rtol, effort=effort, method=method)
        return SignedLaw(book, rank_law, dispatcher, raised)
    request = _Request(book, rank_law, dispatcher, rtol, effort)
    for candidate in [method] if method else _METHODS:
        try:
            offer = _METHODS[candidate](request)
        except LimitError:
            if candidate in (method, Method.INVERSION):
                raise
            offer = "the exact method does not fit in the memory limit"
        if isinstance(offer, Law):
            because = f", since {request.note}" if request.note else ""
            _logger.info(
                "%d risks in %d rows: method %s%s", book.d, len(book.repeats), candidate, because
            )
            return offer
        request = request._replace(note=offer or request.note)
    raise ValueError(f"the method {method} does not apply to this book")


def on_lattice(book: Book, rank_law: RankLaw, dispatcher: Dispatcher, grid: Grid) -> Law:
    """For a span that the user has given."""
    if book.is_signed:
        return SignedLaw(book, rank_law, dispatcher, partial(on_lattice, grid=grid), grid.span)
    _logger.info(
        "%d risks in %d rows: method lattice, as a span was given", book.d, len(book.repeats)
    )
    return LatticeLaw(book, rank_law, dispatcher, grid)


def cheap_lattice(book: Book) -> Grid | None:
    """The risks' own lattice, if `solve` would sum them on it."""
    span = exact_span(book)
    return Grid(span, Discretization.ROUNDING) if span and _lattice_is_cheap(book, span) else None


def exact_span(book: Book) -> float | None:
    """The common lattice of the risks, if they have one."""
    if not book.is_discrete:
        return None
    spans = {family.lattice_span() for family in book.families}
    if None in spans:
        return None
    span = spans.pop() if len(spans) == 1 else common_span(np.array(list(spans), float))
    return 1.0 if span == 0 else span


def _lattice_is_cheap(book: Book, span: float) -> bool:
    """The lattice method lays each risk on cells. That suits pmfs, but not a few fixed sums."""
    families, rows = book.families, len(book.repeats)
    if all(isinstance(family, DiscreteFamily) and family.span == span for family in families):
        return True
    compounds = sum(family.size for family in families if family.traits.holds_compounds)
    if costs.LATTICE_COMPOUND * compounds > costs.DEAREST_LATTICE:
        return False
    reach = guess_reach(book, USUAL_TAIL)
    sum_cells, risk_cells = reach.of_sum / span, reach.of_risk / span
    atoms = sum(family.size * table_length(family) for family in families)
    if costs.DENSE_TABLE * atoms >= rows * risk_cells:
        return risk_cells < costs.LONGEST_TABLE
    cells = (rows + costs.SUM_AS_ROWS) * min(sum_cells, 2 * risk_cells)
    return costs.LATTICE_CELL * cells < costs.DEAREST_LATTICE


def _erlang_stages(book: Book) -> ErlangStages | None:
    return book.shared(ErlangStages, lambda: ErlangStages.of(book))


def is_erlang(book: Book) -> bool:
    """Whether all its risks are mixed Erlang."""
    return _erlang_stages(book) is not None


def exact_erlang(law: Law) -> ErlangLaw | None:
    """The same sum as a mixed Erlang, if it is one whose weights take a few seconds at most."""
    if not isinstance(law, InversionLaw):
        return law if isinstance(law, ErlangLaw) else None
    stages = _erlang_stages(law.book)
    if stages is None or stages.cost() > costs.DEAREST_ERLANG_WEIGHTS:
        return None
    has_closed_form = law.contraction.conditioning.is_min_and_max
    return ErlangLaw(stages, law.rank_law, law.dispatcher) if has_closed_form else None
