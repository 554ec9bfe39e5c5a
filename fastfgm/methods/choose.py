"""The choice of a method for a book.

The methods stand in one table, in order of preference. Each makes an offer: the law that it would
build, or else the reason why it was passed over, if the user might have expected it.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..copulas.state_law import USUAL_RESOLUTION, Resolution, StateLaw
from ..dispatch import Dispatcher
from ..errors import LimitError
from ..families.table import DiscreteFamily, table_length
from ..numerics.divisors import common_span
from ..numerics.tolerances import APPROXIMATE_RTOL, DEFAULT_RTOL
from ..settings import Settings
from . import costs
from .book import Book
from .discretization.grid import Discretization, Grid
from .erlang.law import ErlangLaw
from .erlang.stages import ErlangStages
from .inversion.law import InversionLaw
from .inversion.state_integral.two_valued import TwoValues
from .lattice.law import LatticeLaw
from .lattice.planning import USUAL_TAIL, guess_reach
from .law import Law, Method
from .outcomes.law import ListedLaw, can_list
from .replicated import ReplicatedLaw
from .signed import SignedLaw
from .single import SingleLaw

_logger = logging.getLogger("fastfgm")


class _Request(NamedTuple):
    book: Book
    state_law: StateLaw
    dispatcher: Dispatcher
    rtol: float
    effort: float
    note: str = ""
    """Why an exact method was passed over."""


_Offer: TypeAlias = Law | str
"""A law, or the reason for none. The reason is empty where the method plainly does not apply."""


def _lattice(request: _Request) -> _Offer:
    book, state_law, dispatcher, *_ = request
    if not (span := exact_span(book)):
        return ""
    if not _lattice_is_cheap(book, span, _cell_cost(request)):
        return f"the risks' common lattice, of span {span:g}, is too fine to lay them all on"
    if _is_quicker_at_nodes(request, span):
        return "risks of two values are far quicker to sum at the nodes of their common factors"
    return LatticeLaw(book, state_law, dispatcher, Grid(span, Discretization.ROUNDING))


def _cell_cost(request: _Request) -> float:
    """What one risk costs on one cell, beside the time that inversion would take.

    Common factors make every frequency dear, and inversion needs far fewer than a long lattice.
    """
    book, state_law, *_ = request
    if not (conditioning := state_law.conditioning(book.rows)).has_rare_states:
        return costs.LATTICE_CELL
    return costs.LATTICE_CELL * conditioning.states / costs.STATES_OF_A_DEAR_LATTICE


def _is_quicker_at_nodes(request: _Request, span: float) -> bool:
    """A lattice takes every risk in all of its states, at each frequency of the whole sum."""
    book, state_law, *_ = request
    if not state_law.conditioning(book.rows).has_rare_states or not state_law.common_state():
        return False
    chances = TwoValues.of(book, np.arange(len(book.repeats))).upper_chances
    if np.isnan(chances).any() or book.repeats.max() > costs.TWO_VALUED_SPEEDUP:
        return False
    frequencies = guess_reach(book, USUAL_TAIL).of_sum / span / 2
    work = state_law.form(book.rows, exact=False).work
    return costs.MULTIPLICATION * work * frequencies > costs.DEAREST_LATTICE


def _erlang(request: _Request) -> _Offer:
    book, state_law, dispatcher, *_ = request
    if len(book.repeats) > costs.MOST_ERLANG_ROWS or not (stages := _erlang_stages(book)):
        return ""
    if not state_law.conditioning(book.rows).is_min_and_max:
        return "an exact mixed Erlang sum needs a copula of order 2"
    if stages.cost() >= costs.DEAREST_ERLANG:
        return "the rates are too far apart for an exact mixed Erlang sum at one rate"
    return ErlangLaw(stages, state_law, dispatcher)


def _listed(request: _Request) -> _Offer:
    book, state_law, dispatcher, *_ = request
    is_short = can_list(book, state_law, dispatcher.settings.memory_limit)
    return ListedLaw(book, state_law, dispatcher) if is_short else ""


_METHODS: dict[Method, Callable[[_Request], _Offer]] = {
    Method.LATTICE: _lattice,
    Method.ERLANG: _erlang,
    Method.LISTED: _listed,
    Method.INVERSION: lambda request: InversionLaw(*request),
}


def solve(
    book: Book,
    state_law: StateLaw,
    dispatcher: Dispatcher,
    rtol: float | None,
    effort: float = 1,
    method: Method | None = None,
) -> Law:
    """By the first method that applies, or by the one that is named. `rtol` may be the default."""
    if state_law.is_approximate:
        given_states = partial(_given_states, effort=effort, method=method)
        return ReplicatedLaw(
            book, state_law, dispatcher, given_states, rtol or APPROXIMATE_RTOL, effort
        )
    rtol = rtol or (APPROXIMATE_RTOL if book.is_approximate else DEFAULT_RTOL)
    # A discrete book may get an exact method, which holds to the default however loose `rtol` is.
    resolution = Resolution.of(min(rtol, DEFAULT_RTOL) if book.is_discrete else rtol)
    law = _given_states(book, state_law.resolved(resolution), dispatcher, rtol, effort, method)
    if book.is_approximate:
        law.rtol = rtol
    return law


def _given_states(
    book: Book,
    state_law: StateLaw,
    dispatcher: Dispatcher,
    rtol: float,
    effort: float,
    method: Method | None,
) -> Law:
    """For a copula that has been resolved."""
    risk = book.families[0]
    is_of_a_total = (
        book.d == 1 and risk.has_direct_form and not risk.direct().traits.holds_compounds
    )
    if is_of_a_total and method is None:
        return SingleLaw(book, state_law, dispatcher, rtol)
    if book.is_signed:
        raised = partial(_given_states, rtol=rtol, effort=effort, method=method)
        return SignedLaw(book, state_law, dispatcher, raised)
    request = _Request(book, state_law, dispatcher, rtol, effort)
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


def on_lattice(
    book: Book,
    state_law: StateLaw,
    dispatcher: Dispatcher,
    grid: Grid,
    rtol: float | None = None,
    effort: float = 1,
) -> Law:
    """For a span that the user has given. Only approximate states take `rtol` and `effort`."""
    if state_law.is_approximate:
        given_states = partial(_on_lattice_given_states, grid=grid)
        return ReplicatedLaw(
            book, state_law, dispatcher, given_states, rtol or APPROXIMATE_RTOL, effort
        )
    law = _on_lattice_given_states(
        book, state_law.resolved(USUAL_RESOLUTION), dispatcher, grid=grid
    )
    if book.is_approximate:
        law.rtol = rtol or APPROXIMATE_RTOL
    return law


def _on_lattice_given_states(
    book: Book, state_law: StateLaw, dispatcher: Dispatcher, _rtol: float = 0.0, *, grid: Grid
) -> Law:
    if book.is_signed:
        raised = partial(_on_lattice_given_states, grid=grid)
        return SignedLaw(book, state_law, dispatcher, raised, grid.span)
    _logger.info(
        "%d risks in %d rows: method lattice, as a span was given", book.d, len(book.repeats)
    )
    return LatticeLaw(book, state_law, dispatcher, grid)


class SumOptions(NamedTuple):
    """What the user has asked of an aggregation, by which any other book can be summed alike."""

    settings: Settings
    grid: Grid | None = None
    rtol: float | None = None
    effort: float = 1.0

    def law_of(self, book: Book, state_law: StateLaw) -> Law:
        dispatcher = Dispatcher(self.settings)
        if self.grid is None:
            return solve(book, state_law, dispatcher, self.rtol, self.effort)
        return on_lattice(book, state_law, dispatcher, self.grid, self.rtol, self.effort)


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


def _lattice_is_cheap(book: Book, span: float, cell_cost: float = costs.LATTICE_CELL) -> bool:
    """The lattice method lays each risk on cells. That suits pmfs, but not a few fixed sums."""
    families, rows = book.families, len(book.repeats)
    has_usual_cost = cell_cost <= costs.LATTICE_CELL
    are_pmfs = all(
        isinstance(family, DiscreteFamily) and family.span == span for family in families
    )
    if are_pmfs and has_usual_cost:
        return True
    compounds = sum(family.size for family in families if family.traits.holds_compounds)
    if costs.LATTICE_COMPOUND * compounds > costs.DEAREST_LATTICE:
        return False
    reach = guess_reach(book, USUAL_TAIL)
    sum_cells, risk_cells = reach.of_sum / span, reach.of_risk / span
    atoms = sum(family.size * table_length(family) for family in families)
    if costs.DENSE_TABLE * atoms >= rows * risk_cells and has_usual_cost:
        return risk_cells < costs.LONGEST_TABLE
    cells = (rows + costs.SUM_AS_ROWS) * min(sum_cells, 2 * risk_cells)
    return cell_cost * cells < costs.DEAREST_LATTICE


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
    return ErlangLaw(stages, law.state_law, law.dispatcher) if has_closed_form else None
