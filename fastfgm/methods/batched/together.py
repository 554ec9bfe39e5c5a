"""The figures of a batch's scenarios, many at a time.

One scenario alone spends most of its time in Python. So small books of one shape go through the
kernels side by side, and so do the copulas of a sweep over one book. A scenario that is neither,
or whose answer is in any doubt, is left to its own `Law`.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

from ...copulas.rank_law import RankLaw
from ...copulas.state_law import StateLaw
from ...dispatch import Dispatcher
from ...families.base import Family
from ...families.table import DiscreteFamily
from ...numerics.order_statistics import FGM
from ...numerics.queries import TailMeasures
from .. import choose, costs
from ..book import Book
from ..contraction import Contraction
from ..convolution.fast_path import fast_path
from ..convolution.sweep import swept_sums
from ..discretization import moments
from ..discretization.grid import Grid
from ..inversion.law import InversionLaw
from ..inversion.sweep import can_sweep, swept_measures
from ..lattice.coarseness import warn_if_coarse
from ..lattice.risks import discretized
from ..moments.sum_moments import sum_variance
from .extrapolation import SmoothBooks, extrapolated_measures, is_small_and_smooth
from .short_pmfs import short_pmfs, short_sums, stacked_masses


class Problem(NamedTuple):
    book: Book
    state_law: StateLaw


class Figures(NamedTuple):
    measures: TailMeasures
    mean: float
    variance: float


def is_small(book: Book, span: float | None) -> bool:
    """Whether it can go through the kernels beside other books."""
    if pmfs := short_pmfs(book):
        return span is None or span == pmfs.span
    return span is None and is_small_and_smooth(book)


def solve_together(
    problems: Sequence[Problem],
    levels: FloatArray,
    grid: Grid | None,
    rtol: float,
    dispatcher: Dispatcher,
) -> dict[int, Figures]:
    """For those that it can, by their places. As many go at a time as the memory limit allows."""
    uses, groups = Counter(id(problem.book) for problem in problems), defaultdict(list)
    figures_by_place: dict[int, Figures] = {}
    for i, problem in enumerate(problems):
        groups[_group_of(problem, grid, uses[id(problem.book)] > 1)].append(i)
    for group, members in groups.items():
        for part in slices(len(members), dispatcher.host.block_bytes // group.bytes_each):
            at_once = [problems[i] for i in members[part]]
            if group.way is _Way.SHORT_BOOKS:
                figures = _of_short_books(at_once, levels, dispatcher)
            elif group.way is _Way.SMOOTH_BOOKS:
                figures = _of_smooth_books(at_once, levels, rtol, dispatcher)
            else:
                figures = _of_sweep(at_once, levels, grid, rtol, dispatcher)
            figures_by_place.update(
                (i, each) for i, each in zip(members[part], figures, strict=True) if each
            )
    return figures_by_place


class _Way(Enum):
    SHORT_BOOKS = auto()
    SMOOTH_BOOKS = auto()
    SWEEP = auto()


class _Group(NamedTuple):
    way: _Way
    shape: object
    """What its problems have in common."""
    bytes_each: int


def _group_of(problem: Problem, grid: Grid | None, is_swept: bool) -> _Group:
    book, state_law = problem
    if not isinstance(state_law, RankLaw):  # Its states are its own, so it is alone in its group.
        return _Group(_Way.SWEEP, object(), costs.FORM_RISK_BYTES * book.d)
    if state_law.order != FGM:  # The short ways work on pairs.
        return _Group(_Way.SWEEP, (id(book), state_law.order), costs.FORM_RISK_BYTES * book.d)
    if pmfs := short_pmfs(book, grid):
        width = 1 << pmfs.masses.shape[1].bit_length()  # Widths within a factor of 2 go together.
        shape = state_law, book.rows.tobytes(), pmfs.span
        return _Group(
            _Way.SHORT_BOOKS, shape, costs.SHORT_PMF_CELL_BYTES * book.d * pmfs.size * width
        )
    if grid is None and not is_swept and is_small_and_smooth(book) and not choose.is_erlang(book):
        kinds = tuple((type(family), family.size) for family in book.families)
        return _Group(
            _Way.SMOOTH_BOOKS,
            (state_law, book.rows.tobytes(), kinds),
            costs.SMOOTH_ROW_BYTES * book.d,
        )
    return _Group(_Way.SWEEP, id(book), costs.FORM_RISK_BYTES * book.d)


def _of_sweep(
    problems: Sequence[Problem],
    levels: FloatArray,
    grid: Grid | None,
    rtol: float,
    dispatcher: Dispatcher,
) -> list[Figures | None]:
    if len(problems) == 1 or problems[0].book.is_signed or any(problems[0].book.noise):
        return [None]
    book, host = problems[0].book, dispatcher.host
    contractions = [Contraction(law, book.rows, book.repeats, host) for _, law in problems]
    if grid:
        warn_if_coarse(book, grid)
    if lattice := grid or choose.cheap_lattice(book):
        return _of_lattice_sweep(book, contractions, levels, lattice, dispatcher)
    if can_sweep(book, levels):
        # The leading copula must be a dependent one if there is any, since it fits the rules of
        # both ranks.
        lead = min(contractions, key=lambda contraction: contraction.is_independent)
        law = choose.solve(book, lead.state_law, dispatcher, rtol)
        if isinstance(law, InversionLaw):
            return _of_smooth_sweep(law, contractions, levels)
    return [None] * len(contractions)


def _of_short_books(
    problems: Sequence[Problem], levels: FloatArray, dispatcher: Dispatcher
) -> list[Figures | None]:
    book, state_law = problems[0]
    families = [pmfs for problem in problems if (pmfs := short_pmfs(problem.book))]
    stacked = DiscreteFamily(stacked_masses(families), families[0].span)
    sums = short_sums(stacked.masses, book, state_law, dispatcher.host)
    by_book = _moment_columns(stacked).reshape(len(problems), len(book.repeats), -1)
    return _with_moments(fast_path(sums, levels, stacked.span), by_book, problems[0])


def _of_smooth_books(
    problems: Sequence[Problem], levels: FloatArray, rtol: float, dispatcher: Dispatcher
) -> list[Figures | None]:
    book, state_law = problems[0]
    books = SmoothBooks.of([problem.book for problem in problems])
    contraction = Contraction(state_law, book.rows, book.repeats, dispatcher.host)
    measures = extrapolated_measures(books, levels, rtol, contraction)
    return _with_moments(measures, books.gather(_moment_columns), problems[0])


def _moment_columns(family: Family) -> FloatArray:
    """(n, 3): each mean, variance and maximum's gap."""
    means, variances, gaps = moments.second_moments(family)
    return np.column_stack([means, variances, gaps[:, 1]])


def _with_moments(
    measures: list[TailMeasures | None], by_book: FloatArray, like: Problem
) -> list[Figures | None]:
    """`by_book` is (books, rows, 3), from `_moment_columns`."""
    means, variances, gaps = by_book.transpose(2, 0, 1)[:, :, like.book.rows]
    assert isinstance(like.state_law, RankLaw)
    covariances = (gaps @ np.triu(like.state_law.pair_thetas(), 1) * gaps).sum(axis=1)
    variance = np.maximum(variances.sum(axis=1) + 2 * covariances, 0)
    by_book_measures = zip(measures, means.sum(axis=1).tolist(), variance.tolist(), strict=True)
    return [tail and Figures(tail, *rest) for tail, *rest in by_book_measures]


def _of_lattice_sweep(
    book: Book,
    contractions: list[Contraction],
    levels: FloatArray,
    grid: Grid,
    dispatcher: Dispatcher,
) -> list[Figures | None]:
    conditioning = contractions[0].conditioning
    risks = discretized(book, grid, conditioning, dispatcher.settings)
    mean, of_rows = (
        book.total(risks.means * grid.span),
        risks.second_moments(conditioning).scaled(grid.span),
    )
    figures: list[Figures | None] = [None] * len(contractions)
    for members, sums in swept_sums(risks, contractions, dispatcher):
        for i, measures in zip(members, fast_path(sums, levels, grid.span), strict=True):
            figures[i] = measures and Figures(
                measures, mean, sum_variance(contractions[i], of_rows)
            )
    return figures


def _of_smooth_sweep(
    lead: InversionLaw, contractions: list[Contraction], levels: FloatArray
) -> list[Figures | None]:
    by_copula = swept_measures(lead, contractions, levels)
    mean, of_rows = (
        lead.book.total(lead.means()),
        lead.second_moments(lead.contraction.conditioning),
    )
    return [
        measures and Figures(measures, mean, sum_variance(contraction, of_rows))
        for measures, contraction in zip(by_copula, contractions, strict=True)
    ]
