"""The figures of a batch's scenarios, many at a time.

One scenario alone spends most of its time in Python. So short books of one shape go through the
kernels side by side, and so do the copulas of a sweep over one book. A scenario that is neither,
or whose answer is in any doubt, gets None, and is left to its own `Law`.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

from ..copulas.rank_law import RankLaw
from ..dispatch import Dispatcher
from ..families.table import DiscreteFamily
from ..numerics.queries import TailMeasures
from . import choose
from .book import Book
from .contraction import Contraction
from .convolution.first_look import first_look
from .convolution.sweep import swept_sums
from .discretization import moments
from .discretization.grid import Grid
from .inversion.law import InversionLaw
from .inversion.sweep import can_sweep, swept_measures
from .lattice.coarseness import warn_if_coarse
from .lattice.risks import discretized
from .lattice.short import short_pmfs, short_sums, stacked_masses
from .moments.sum_moments import sum_variance

_CELL_BYTES = 64  # for a row at a cell of the circle: two ranks, twice as wide, and a copy
_FORM_BYTES = 64  # for each risk: the indices that a copula's two forms hold


class Problem(NamedTuple):
    book: Book
    rank_law: RankLaw


class Figures(NamedTuple):
    measures: TailMeasures
    mean: float
    variance: float


def group_key(problem: Problem, grid: Grid | None) -> Hashable:
    """Problems with equal keys can be solved together."""
    book, rank_law = problem
    if pmfs := short_pmfs(book, grid):  # of widths within a factor of 2
        return rank_law, book.rows.tobytes(), pmfs.span, pmfs.masses.shape[1].bit_length()
    return id(book)


def solve_together(
    problems: Sequence[Problem],
    levels: FloatArray,
    grid: Grid | None,
    rtol: float,
    dispatcher: Dispatcher,
) -> list[Figures | None]:
    """For problems that share their `group_key`, as many at a time as the memory limit allows."""
    book, host = problems[0].book, dispatcher.host
    pmfs, found = short_pmfs(book, grid), []
    size = _CELL_BYTES * book.d * pmfs.masses.size if pmfs else _FORM_BYTES * book.d
    for part in slices(len(problems), host.block_bytes // size):
        if pmfs:
            found += _of_short_books(problems[part], levels, dispatcher)
        else:
            bound = [Contraction(law, book.rows, book.repeats, host) for _, law in problems[part]]
            found += _of_sweep(book, bound, levels, grid, rtol, dispatcher)
    return found


def _of_sweep(
    book: Book,
    contractions: list[Contraction],
    levels: FloatArray,
    grid: Grid | None,
    rtol: float,
    dispatcher: Dispatcher,
) -> list[Figures | None]:
    if len(contractions) == 1:
        return [None]
    if grid:
        warn_if_coarse(book, grid)
    if lattice := grid or choose.cheap_lattice(book):
        return _of_lattice_sweep(book, contractions, levels, lattice, dispatcher)
    if can_sweep(book, levels):
        lead = min(contractions, key=lambda own: own.is_independent)  # it needs both ranks' rules
        law = choose.solve(book, lead.rank_law, dispatcher, rtol)
        if isinstance(law, InversionLaw):
            return _of_smooth_sweep(law, contractions, levels)
    return [None] * len(contractions)


def _of_short_books(
    problems: Sequence[Problem], levels: FloatArray, dispatcher: Dispatcher
) -> list[Figures | None]:
    book, rank_law = problems[0]
    families = [pmfs for own in problems if (pmfs := short_pmfs(own.book))]
    stacked = DiscreteFamily(stacked_masses(families), families[0].span)
    sums = short_sums(stacked.masses, book, rank_law, dispatcher.host)
    of_rows = moments.second_moments(stacked)
    means, variances, gaps = (own.reshape(len(problems), -1)[:, book.rows] for own in of_rows)
    covariances = (gaps @ np.triu(rank_law.pair_thetas(), 1) * gaps).sum(axis=1)
    variance = np.maximum(variances.sum(axis=1) + 2 * covariances, 0)
    found = first_look(sums, levels, stacked.span), means.sum(axis=1).tolist(), variance.tolist()
    return [own and Figures(own, *rest) for own, *rest in zip(*found, strict=True)]


def _of_lattice_sweep(
    book: Book,
    contractions: list[Contraction],
    levels: FloatArray,
    grid: Grid,
    dispatcher: Dispatcher,
) -> list[Figures | None]:
    risks = discretized(book, grid, dispatcher.settings)
    mean, of_rows = book.total(risks.means * grid.span), risks.second_moments.scaled(grid.span)
    found: list[Figures | None] = [None] * len(contractions)
    for members, sums in swept_sums(risks, contractions, dispatcher):
        for i, measures in zip(members, first_look(sums, levels, grid.span), strict=True):
            found[i] = measures and Figures(measures, mean, sum_variance(contractions[i], of_rows))
    return found


def _of_smooth_sweep(
    lead: InversionLaw, contractions: list[Contraction], levels: FloatArray
) -> list[Figures | None]:
    found = swept_measures(lead, contractions, levels)
    mean, of_rows = lead.book.total(lead.means()), lead.second_moments()
    return [
        measures and Figures(measures, mean, sum_variance(contraction, of_rows))
        for measures, contraction in zip(found, contractions, strict=True)
    ]
