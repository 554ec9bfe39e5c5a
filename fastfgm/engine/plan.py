"""The choice of method for a book."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from ..copulas.base import Copula
from ..dispatch import Dispatcher
from ..errors import LimitError
from ..risks.numerics import common_span
from ..settings import Settings
from .book import Book
from .erlang_law import ErlangLaw, Stages
from .grid_law import GridLaw
from .lattice_law import LatticeLaw
from .law import Law
from .listed_law import ListedLaw, can_list
from .sources import Discretized

T = TypeVar("T")
_LONGEST_EXACT = 2**23  # cells that one risk may take before the automatic grid is the better way
_DEAREST_ERLANG = 4e9  # rough nanoseconds, likewise


def _shared(book: Book, key: Hashable, make: Callable[[], T]) -> T:
    if book.shared is None:
        return make()
    if key not in book.shared:
        book.shared[key] = make()
    found: T = book.shared[key]
    return found


def on_lattice(book: Book, copula: Copula, dispatcher: Dispatcher, span: float, method: str) -> Law:
    settings = dispatcher.settings
    source = _shared(book, (span, method), lambda: Discretized(book, span, method, settings))
    return LatticeLaw(source, copula, dispatcher)


def exact_span(book: Book) -> float | None:
    """The common lattice of the risks, if they have one."""
    if not all(family._discrete for family in book.families):
        return None
    spans = {family._lattice() for family in book.families}
    found = None if None in spans else common_span(np.array(list(spans), float))
    return 1.0 if found == 0 else found


def solve(book: Book, copula: Copula, settings: Settings, rtol: float) -> Law:
    """An exact method where there is one that is affordable, and otherwise the automatic grid."""
    dispatcher, note = Dispatcher(settings), ""
    try:
        if span := exact_span(book):
            note = f"the risks' common lattice, of span {span:g}, is too fine to use"
            tables = all(getattr(family, "span", None) == span for family in book.families)
            cells = 0 if tables else book.outline(5e-4)[1] / span
            if cells < 2**18 or (
                cells < _LONGEST_EXACT and not can_list(book, settings.memory_limit)
            ):
                return on_lattice(book, copula, dispatcher, span, "rounding")
        elif stages := _shared(book, "stages", lambda: Stages.of(book)):
            note = "the rates are too far apart for an exact mixed Erlang sum at one rate"
            if stages.cost() < _DEAREST_ERLANG:
                return ErlangLaw(stages, copula, dispatcher)
    except LimitError:
        note = "the exact method does not fit in the memory limit"
    if can_list(book, settings.memory_limit):
        return ListedLaw(book, copula, dispatcher)
    law = GridLaw(book, copula, dispatcher, rtol)
    law.note = note
    return law
