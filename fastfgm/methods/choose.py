"""The choice of method for a book."""

import numpy as np

from ..copulas.base import Copula
from ..dispatch import Dispatcher
from ..errors import LimitError
from ..risks.numerics import common_span
from ..settings import Settings
from .book import Book
from .inversion.law import InversionLaw
from .lattice.erlang import ErlangLaw, Stages
from .lattice.law import LatticeLaw
from .lattice.sources import Discretized
from .law import Law
from .outcomes import ListedLaw, can_list

_DEAREST_EXACT = 5e7
"""Rough nanoseconds that an exact method may take. Inversion answers most books sooner."""

_CELL_WORK = 15.0  # nanoseconds for one risk on one cell of the sum's lattice
_SUM_WORK = 1e6  # and for compounding one risk there
_LONGEST_TABLES = 2**23  # cells that one risk may take, where the risks are tables already
_DEAREST_ERLANG = 2e8  # it is allowed more, for its ten digits
_DEAREST_WEIGHTS = 4e9  # and more again where its weights are asked for
_MOST_ERLANG_RISKS = 2000  # distinct ones; each has its weights worked out in turn


def on_lattice(book: Book, copula: Copula, dispatcher: Dispatcher, span: float, method: str) -> Law:
    source = book.kept((span, method), lambda: Discretized(book, span, method, dispatcher.settings))
    return LatticeLaw(source, copula, dispatcher)


def exact_span(book: Book) -> float | None:
    """The common lattice of the risks, if they have one."""
    if not all(family._discrete for family in book.families):
        return None
    spans = {family._lattice() for family in book.families}
    found = None if None in spans else common_span(np.array(list(spans), float))
    return 1.0 if found == 0 else found


def _lattice_is_cheap(book: Book, span: float) -> bool:
    """The lattice method lays each risk on cells. That suits pmfs, but not a few fixed sums."""
    if all(getattr(family, "span", None) == span for family in book.families):
        return True
    families = [family for _, family in book.kinds]
    sums = sum(family.size for family in families if family.holds_random_sums)
    if _SUM_WORK * sums > _DEAREST_EXACT:
        return False
    whole, widest, _ = (length / span for length in book.outline(5e-4))
    atoms = sum(family.size * family.table_length for family in families)
    if 16 * atoms >= len(book.repeats) * widest:
        return widest < _LONGEST_TABLES
    return _CELL_WORK * (len(book.repeats) + 8) * min(whole, 2 * widest) < _DEAREST_EXACT


def solve(book: Book, copula: Copula, settings: Settings, rtol: float, effort: float = 1.0) -> Law:
    """An exact method where there is one that is cheap, and otherwise inversion."""
    dispatcher, note = Dispatcher(settings), ""
    try:
        if span := exact_span(book):
            if _lattice_is_cheap(book, span):
                return on_lattice(book, copula, dispatcher, span, "rounding")
            note = f"the risks' common lattice, of span {span:g}, is too fine to lay them all on"
        elif len(book.repeats) <= _MOST_ERLANG_RISKS and (stages := _erlang_stages(book)):
            if stages.cost() < _DEAREST_ERLANG:
                return ErlangLaw(stages, copula, dispatcher)
            note = "the rates are too far apart for an exact mixed Erlang sum at one rate"
    except LimitError:
        note = "the exact method does not fit in the memory limit"
    if can_list(book, settings.memory_limit):
        return ListedLaw(book, copula, dispatcher)
    law = InversionLaw(book, copula, dispatcher, rtol, effort)
    law.note = note
    return law


def _erlang_stages(book: Book) -> Stages | None:
    return book.kept("stages", lambda: Stages.of(book))


def exact_erlang(law: Law) -> ErlangLaw | None:
    """The same sum as a mixed Erlang, if it is one whose weights take a few seconds at most."""
    if not isinstance(law, InversionLaw):
        return law if isinstance(law, ErlangLaw) else None
    stages = _erlang_stages(law.book)
    if stages is None or stages.cost() > _DEAREST_WEIGHTS:
        return None
    return ErlangLaw(stages, law.copula, law.dispatcher)
