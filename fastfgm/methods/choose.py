"""The choice of method for a book. Costs are rough nanoseconds on one core."""

from functools import partial

import numpy as np

from ..copulas.rank_law import RankLaw
from ..dispatch import Dispatcher
from ..errors import LimitError
from ..families.base import Family
from ..families.table import DiscreteFamily, table_length
from ..numerics.divisors import common_span
from ..numerics.order_statistics import FGM
from .book import Book
from .discretization.grid import Discretization, Grid
from .erlang.law import ErlangLaw
from .erlang.stages import ErlangStages
from .inversion.extrapolation import is_small_and_smooth
from .inversion.law import InversionLaw
from .inversion.small_law import SmallSmoothLaw
from .lattice.law import LatticeLaw
from .lattice.planning import USUAL_TAIL, guess_reach
from .lattice.short import ShortLaw, short_pmfs
from .law import Law
from .outcomes.law import ListedLaw, can_list
from .signed import SignedLaw
from .single import SingleLaw

_DEAREST_LATTICE = 5e7  # inversion answers most books sooner than this
_CELL_COST = 15.0  # of one risk on one cell of the sum's lattice
_SUM_AS_ROWS = 8  # the sum's own transform and running sums cost as much as this many risks
_COMPOUND_COST = 1e6  # of compounding one risk there
_DENSE_TABLE = 16  # cells for each atom, up to which a table is as good as a pmf already
_LONGEST_TABLE = 2**23  # cells that one such risk may take: 64 MiB for each array

_DEAREST_ERLANG = 2e8  # it is allowed more than the lattice, for its ten digits
_DEAREST_WEIGHTS = 4e9  # and more again where its weights are asked for
_MOST_ERLANG_ROWS = 2000  # each has its weights worked out in turn


def solve(
    book: Book, rank_law: RankLaw, dispatcher: Dispatcher, rtol: float, effort: float = 1
) -> Law:
    """The first of these that applies: a short lattice, Erlang stages, a list, or inversion."""
    if book.d == 1 and _is_a_function_of_a_total(book.families[0]):
        return SingleLaw(book, rank_law, dispatcher, rtol)
    if book.is_signed:
        return SignedLaw(book, rank_law, dispatcher, partial(solve, rtol=rtol, effort=effort))
    note, is_fgm = "", rank_law.order == FGM
    try:
        if span := exact_span(book):
            if _lattice_is_cheap(book, span):
                return on_lattice(book, rank_law, dispatcher, Grid(span, Discretization.ROUNDING))
            note = f"the risks' common lattice, of span {span:g}, is too fine to lay them all on"
        elif len(book.repeats) <= _MOST_ERLANG_ROWS and (stages := _erlang_stages(book)):
            if not is_fgm:
                note = "an exact mixed Erlang sum needs a copula of order 2"
            elif stages.cost() < _DEAREST_ERLANG:
                return ErlangLaw(stages, rank_law, dispatcher)
            else:
                note = "the rates are too far apart for an exact mixed Erlang sum at one rate"
    except LimitError:
        note = "the exact method does not fit in the memory limit"
    if can_list(book, rank_law, dispatcher.settings.memory_limit):
        return ListedLaw(book, rank_law, dispatcher)
    if is_fgm and dispatcher.backend is dispatcher.host and is_small_and_smooth(book):
        return SmallSmoothLaw(book, rank_law, dispatcher, rtol, effort, note)
    return InversionLaw(book, rank_law, dispatcher, rtol, effort, note)


def _is_a_function_of_a_total(risk: Family) -> bool:
    return risk.has_direct_form and not risk.direct().traits.holds_compounds


def on_lattice(book: Book, rank_law: RankLaw, dispatcher: Dispatcher, grid: Grid) -> Law:
    if book.is_signed:
        return SignedLaw(book, rank_law, dispatcher, partial(on_lattice, grid=grid), grid.span)
    is_plain = rank_law.order == FGM and dispatcher.backend is dispatcher.host
    if is_plain and (pmfs := short_pmfs(book, grid)):
        return ShortLaw(book, rank_law, dispatcher, grid, pmfs)
    return LatticeLaw(book, rank_law, dispatcher, grid)


def by_inversion(book: Book, rank_law: RankLaw, dispatcher: Dispatcher, rtol: float) -> Law:
    """Whatever else would apply."""
    if book.is_signed:
        return SignedLaw(book, rank_law, dispatcher, partial(by_inversion, rtol=rtol))
    return InversionLaw(book, rank_law, dispatcher, rtol)


def bounding(book: Book, rank_law: RankLaw, dispatcher: Dispatcher, grid: Grid) -> Law:
    """As `on_lattice`, with no short way."""
    if book.is_signed:
        return SignedLaw(book, rank_law, dispatcher, partial(bounding, grid=grid), grid.span)
    return LatticeLaw(book, rank_law, dispatcher, grid)


def cheap_lattice(book: Book) -> Grid | None:
    """The risks' own lattice, if `solve` would sum them on it."""
    span = exact_span(book)
    return Grid(span, Discretization.ROUNDING) if span and _lattice_is_cheap(book, span) else None


def is_extrapolated(book: Book) -> bool:
    """Whether `solve` would take VaR and TVaR from a few short lattices, as far as it can."""
    return is_small_and_smooth(book) and _erlang_stages(book) is None


def exact_span(book: Book) -> float | None:
    """The common lattice of the risks, if they have one."""
    if not book.is_discrete:
        return None
    spans = {family.lattice_span() for family in book.families}
    if None in spans:
        return None
    found = spans.pop() if len(spans) == 1 else common_span(np.array(list(spans), float))
    return 1.0 if found == 0 else found


def _lattice_is_cheap(book: Book, span: float) -> bool:
    """The lattice method lays each risk on cells. That suits pmfs, but not a few fixed sums."""
    families, rows = book.families, len(book.repeats)
    if all(isinstance(family, DiscreteFamily) and family.span == span for family in families):
        return True
    compounds = sum(family.size for family in families if family.traits.holds_compounds)
    if _COMPOUND_COST * compounds > _DEAREST_LATTICE:
        return False
    reach = guess_reach(book, USUAL_TAIL)
    sum_cells, risk_cells = reach.of_sum / span, reach.of_risk / span
    atoms = sum(family.size * table_length(family) for family in families)
    if _DENSE_TABLE * atoms >= rows * risk_cells:
        return risk_cells < _LONGEST_TABLE
    return _CELL_COST * (rows + _SUM_AS_ROWS) * min(sum_cells, 2 * risk_cells) < _DEAREST_LATTICE


def _erlang_stages(book: Book) -> ErlangStages | None:
    return book.shared(ErlangStages, lambda: ErlangStages.of(book))


def exact_erlang(law: Law) -> ErlangLaw | None:
    """The same sum as a mixed Erlang, if it is one whose weights take a few seconds at most."""
    if not isinstance(law, InversionLaw):
        return law if isinstance(law, ErlangLaw) else None
    stages = _erlang_stages(law.book)
    if stages is None or law.rank_law.order > FGM or stages.cost() > _DEAREST_WEIGHTS:
        return None
    return ErlangLaw(stages, law.rank_law, law.dispatcher)
