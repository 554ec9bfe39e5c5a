"""A book discretized on a grid, as the pmfs that the convolution takes.

A heavy tail cannot be laid on cells in full. But the sum up to an amount depends only on the risks
up to that amount, so each row is cut there, and the mass past its cut is kept beside it.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import parallel_map

from ...copulas.conditioning import MIN_AND_MAX, Conditioning, OrderStatistics
from ...families.records import SecondMoments
from ...families.table import TableFamily
from ...numerics import special
from ...settings import Settings
from .. import costs
from ..book import Book
from ..convolution.cut_pmfs import CutPmfs, Part
from ..convolution.risks import LatticeRisks
from ..discretization.cells import CellMasses, CellRange, Discretizer
from ..discretization.compounds import (
    TableSpec,
    cell_range,
    discretized_extent,
    table_noise,
    tabulated,
)
from ..discretization.grid import Grid
from ..discretization.moments import lattice_moments
from .coarseness import is_fine
from .planning import USUAL_TAIL, guess_reach

_TILTS = 12  # A row keeps about this many values for each rank, in its mgfs and their copies.

_SHORT_TABLE = 2**16  # A table of fewer cells is never cut.
_FEWEST_CELLS = 256  # A shorter first cut would save nothing.
_LIKELY_TAIL, _BODY_TAIL = 5e-3, 0.25
# A tail this many times as long as the body is left out until a query reaches into it.
_LONG_TAIL = 64
_FIRST_WITH_NO_MEAN = 2**14  # So few cells take no time, and they are doubled as queries need.

# A sharp end would keep high frequencies alive, so the last fortieth of a long row is faded out.
_SHORTEST_FADED, _FADED_PART = 4096, 40
_FADE_SCORE = 8.5  # The fade is a normal cdf over these scores, from 1e-17 to 1 less that.


class _Job(NamedTuple):
    first_row: int
    cells: Discretizer
    rows: IntArray
    width: int


def _faded(cells: CellMasses, count: int) -> CellMasses:
    """With the last cells faded into the mass beyond."""
    last = cells.masses[:, -count:]
    gone = last * special.ndtr(np.linspace(-_FADE_SCORE, _FADE_SCORE, count))
    last[:] = np.maximum(last - gone, 0)
    return cells._replace(beyond=cells.beyond + gone.sum(axis=1))


class DiscretizedRisks(LatticeRisks):
    def __init__(
        self, book: Book, grid: Grid, conditioning: Conditioning, settings: Settings
    ) -> None:
        super().__init__(book)
        self._conditioning, self._second_moments = conditioning, dict[Conditioning, SecondMoments]()
        self.grid, self._settings, self._families = grid, settings, book.unstacked
        self._firsts = np.cumsum([0] + [family.size for family in self._families])
        self._known_starts = [
            math.floor(family.lows[0] / grid.span) if family.traits.holds_compounds else 0.0
            for family in self._families
        ]
        """The cell at which each random sum was last seen to start."""

    @cached_property
    def cells(self) -> CellRange:
        ranges = [cell_range(family, self.grid) for family in self._families]
        return CellRange(*map(np.concatenate, zip(*ranges, strict=True)))

    def _moments(self, means_only: bool, conditioning: Conditioning) -> SecondMoments:
        how = self.grid, means_only, self._settings, conditioning
        return SecondMoments.joined([lattice_moments(family, *how) for family in self._families])

    @cached_property
    def means(self) -> FloatArray:
        return self._moments(True, MIN_AND_MAX).means

    def second_moments(self, conditioning: Conditioning) -> SecondMoments:
        if conditioning not in self._second_moments:
            self._second_moments[conditioning] = self._moments(False, conditioning)
        return self._second_moments[conditioning]

    def first_cut(self) -> float:
        book, span = self.book, self.grid.span
        longest = _SHORT_TABLE * span
        if all(
            isinstance(family, TableFamily) and family.amounts[-1] < longest
            for family in self._families
        ):
            return math.inf
        cut = guess_reach(book, USUAL_TAIL).of_risk / span
        if cut * len(book.repeats) > costs.DEAR_CELLS:
            cut = min(cut, guess_reach(book, _LIKELY_TAIL).of_risk / span)
            if cut > _LONG_TAIL * (body := guess_reach(book, _BODY_TAIL).of_risk / span):
                cut = body
            # A sum with no mean has no one scale, so the first query sets it.
            if book.tail_index <= 1:
                cut = min(cut, _FIRST_WITH_NO_MEAN)
        return max(math.ceil(cut), _FEWEST_CELLS)

    def advice(self, excess: float) -> str:
        conditioning = self._conditioning
        has_high_order = (
            isinstance(conditioning, OrderStatistics) and not conditioning.is_min_and_max
        )
        return "lower the copula's order, " * has_high_order + self._other_span(excess)

    def _other_span(self, excess: float) -> str:
        """A span is offered only if it is fine enough for the answer to stand."""
        span = self.grid.span * excess
        if span < math.inf:
            digit = 10.0 ** math.floor(math.log10(span))
            span = math.ceil(span / digit) * digit
            if is_fine(self.book, Grid(span, self.grid.rule)):
                return f"leave the span out, or try a span of {span:g} or a little more"
        return "leave the span out, since any that fits is too coarse for these risks"

    def _reserve(self, size: float) -> None:
        limit = self._settings.memory_limit
        if not size <= limit:  # The span that is offered must leave room for the sum's own grid.
            advice = self.advice(4 * size / limit)
            self._settings.reserve(size, f"a grid of span {self.grid.span:g}", advice)

    def _compounded(self, number: int, cut: float, least_mass: float, held: float) -> Discretizer:
        """A risk that holds random sums. It is cut by the length of their tables."""
        risk, span = self._families[number], self.grid.span
        end = min(
            float(risk.highs[0]), float(np.max(discretized_extent(risk, span, least_mass).high))
        )
        high = min(end + span, (cut + self._known_starts[number]) * span)
        self._reserve(held + costs.COMPOUND_TABLE_BYTES * min(high / span, cut))
        spec = TableSpec(self.grid, high, least_mass, settings=self._settings, held=held)
        cells = Discretizer(tabulated(risk, spec), self.grid, least_mass)
        cells.cap(math.ceil(high / span) + 1 if high < end else math.inf)
        self._known_starts[number] = max(self._known_starts[number], float(cells.start[0]))
        return cells

    def build(self, cut: float, least_mass: float, held: float) -> CutPmfs:
        discretizers = []
        for number, family in enumerate(self._families):
            if family.traits.holds_compounds:
                discretizers.append(self._compounded(number, cut, least_mass, held))
                held += costs.TABLE_CELL_BYTES * discretizers[-1].width.sum()
            else:
                discretizers.append(Discretizer(family, self.grid, least_mass))
        parts, faded_cells = self._parts(discretizers, cut, held)
        if not self._conditioning.is_min_and_max:
            widest = max(part.cells.masses.shape[-1] for part in parts)
            self._reserve(
                held
                + costs.DISCRETIZED_RANK_BYTES
                * self._conditioning.states
                * (widest * self._settings.threads + _TILTS * len(self.book.repeats))
            )
        errors = [
            table_noise(cells.family) + least_mass * (not isinstance(family, TableFamily))
            for cells, family in zip(discretizers, self._families, strict=True)
        ]
        risks = np.add.reduceat(self.book.repeats, self._firsts[:-1])
        pmfs = CutPmfs(
            parts, self.book.repeats, least_mass, float(risks @ errors), self._conditioning
        )
        pmfs.exact_to -= faded_cells
        return pmfs

    def _parts(
        self, discretizers: list[Discretizer], cut: float, held: float
    ) -> tuple[list[Part], int]:
        """The masses of all rows, and how many of the last cells of the cut ones were faded."""
        parts, jobs, total, widest = [], [], 0.0, 0.0
        for first, family, cells in zip(self._firsts, self._families, discretizers, strict=False):
            if given := cells.as_given():
                parts.append(Part(first + np.arange(family.size), given))
                continue
            own_cut = math.inf if family.traits.holds_compounds else cut
            widths = np.minimum(cells.width, own_cut)
            total, widest = total + widths.sum(), max(widest, widths.max())
            self._reserve(
                held + costs.TABLE_CELL_BYTES * total + costs.DISCRETIZING_CELL_BYTES * widest
            )
            jobs += [_Job(first, cells, *group) for group in cells.groups(own_cut)]
        is_smooth = not any(cells.family.traits.is_discrete for cells in discretizers)
        fade = int(cut) // _FADED_PART if is_smooth and _SHORTEST_FADED < cut <= widest else 0

        def run(job: _Job) -> Part:
            masses = job.cells.masses(job.rows, job.width)
            is_faded = fade and job.width == cut
            return Part(job.first_row + job.rows, _faded(masses, fade) if is_faded else masses)

        threads = self._settings.threads if total > costs.CELLS_WORTH_THREADS else 1
        return parts + parallel_map(run, jobs, threads), fade


def discretized(
    book: Book, grid: Grid, conditioning: Conditioning, settings: Settings
) -> DiscretizedRisks:
    """The scenarios of a sweep get the same one."""
    return book.shared(
        (grid, conditioning), lambda: DiscretizedRisks(book, grid, conditioning, settings)
    )
