"""Each risk's VaR and TVaR on its own. Their sums are those of the comonotonic sum."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..copulas.markov import ONE_RISK, ChainLaw
from ..dispatch import Dispatcher
from ..families.base import Family
from ..methods.book import Book
from ..methods.choose import solve
from ..methods.inversion.standalone import standalone_measures
from ..numerics.queries import Standalone
from .queries import Queries

_FEW_SUMS = 100  # So many compound risks are worth solving one by one, each with its error checked.


def alone(risk: Family, dispatcher: Dispatcher, rtol: float | None) -> Queries:
    """A single risk as a sum in itself."""
    return Queries(solve(Book.of_family(risk.simplified()), ONE_RISK, dispatcher, rtol))


def row_means(book: Book, dispatcher: Dispatcher) -> FloatArray:
    """For a book that has not been summed. A layer on a random sum has no mean in closed form."""
    if not book.holds_compounds:
        return book.means
    return solve(book, ChainLaw(book.d, 0.0), Dispatcher(dispatcher.settings), None).means()


def standalone(
    book: Book, means: FloatArray, level: float, dispatcher: Dispatcher, rtol: float | None
) -> Standalone:
    """For each row. `means` are those of the rows."""
    if level in (0, 1):
        return Standalone(means, *((book.highs, book.highs) if level else (book.lows, means)))
    var, tvar = np.empty((2, len(book.repeats)))
    levels = np.array([level])
    for rows, family in book.groups:
        if not family.traits.holds_compounds:
            family = family.direct()
            quantiles = family.ppf(np.full((family.size, 1), level))
            var[rows] = family.per_row(quantiles)
            tvar[rows] = family.per_row(quantiles + family.excess(quantiles) / (1 - level))
        elif family.size > _FEW_SUMS and not family.is_signed:
            var[rows], tvar[rows] = standalone_measures(family, means[rows], level, dispatcher)
        else:
            for row, risk in zip(rows.tolist(), family.rows(), strict=True):
                queries = alone(risk, Dispatcher(dispatcher.settings), rtol)
                var[row], tvar[row] = queries.value_at_risk(levels)[0], queries.tvar(levels)[0]
    return Standalone(means, var, tvar)
