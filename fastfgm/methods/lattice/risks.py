"""A book, discretized on a grid."""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import parallel_map

from ...families.records import SecondMoments
from ...families.table import TableFamily
from ...numerics import special
from ...numerics.order_statistics import FGM
from ...settings import Settings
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

# Bytes for each cell.
_COMPOUNDING_BYTES = 400  # compounding takes a range several times as long as the table
_TABLE_BYTES = 24  # a mass that is kept, with an amount and a running sum, or with two ranks
_WORKING_BYTES = 160  # of the widest row, while its cdf is taken

_RANK_BYTES = 32  # for each rank of a row in hand: its mass, and the differences of that
_TILTS = 12  # a row keeps about this many values for each rank, in its mgfs and their copies

_WORTH_THREADS = 30_000  # cells
_SHORT_TABLE = 2**16  # cells; tables this short are never cut
_FEWEST_CELLS = 256  # a first cut any shorter would save nothing
_DEAR_CELLS = 2**22  # about a tenth of a second; past it, a first cut serves only levels to 0.995
_LIKELY_TAIL, _BODY_TAIL = 5e-3, 0.25
_LONG_TAIL = 64  # a tail this many times the body is left until a query reaches into it
_FIRST_WITH_NO_MEAN = 2**14  # cells; too few to take any time, and doubled as queries need

# A sharp end would keep high frequencies alive, so the last fortieth of a long row is faded out.
_SHORTEST_FADED, _FADED_PART = 4096, 40
_FADE_SCORE = 8.5  # the fade is a normal cdf, from 1e-17 to 1 less that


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
    def __init__(self, book: Book, grid: Grid, order: int, settings: Settings) -> None:
        super().__init__(book)
        self._order = order
        self.grid, self._settings, self._families = grid, settings, book.unstacked
        self._firsts = np.cumsum([0] + [family.size for family in self._families])
        self._known_starts = [
            math.floor(own.lows[0] / grid.span) if own.traits.holds_compounds else 0.0
            for own in self._families
        ]
        """The cell at which each random sum was last seen to start."""

    @cached_property
    def cells(self) -> CellRange:
        found = [cell_range(family, self.grid) for family in self._families]
        return CellRange(*map(np.concatenate, zip(*found, strict=True)))

    def _moments(self, means_only: bool) -> SecondMoments:
        how = self.grid, means_only, self._settings, FGM if means_only else self._order
        return SecondMoments.joined([lattice_moments(own, *how) for own in self._families])

    @cached_property
    def means(self) -> FloatArray:
        return self._moments(means_only=True).means

    @cached_property
    def second_moments(self) -> SecondMoments:
        return self._moments(means_only=False)

    def first_cut(self) -> float:
        book, span = self.book, self.grid.span
        longest = _SHORT_TABLE * span
        if all(
            isinstance(own, TableFamily) and own.amounts[-1] < longest for own in self._families
        ):
            return math.inf
        cut = guess_reach(book, USUAL_TAIL).of_risk / span
        if cut * len(book.repeats) > _DEAR_CELLS:
            cut = min(cut, guess_reach(book, _LIKELY_TAIL).of_risk / span)
            if cut > _LONG_TAIL * (body := guess_reach(book, _BODY_TAIL).of_risk / span):
                cut = body
            if book.tail_index <= 1:  # such a sum has no one scale, so the query sets it
                cut = min(cut, _FIRST_WITH_NO_MEAN)
        return max(math.ceil(cut), _FEWEST_CELLS)

    def advice(self, excess: float) -> str:
        return ("lower the copula's order, " if self._order > FGM else "") + self._other_span(
            excess
        )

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
        if not size <= limit:  # the span that is offered leaves room for the sum's own grid
            advice = self.advice(4 * size / limit)
            self._settings.reserve(size, f"a grid of span {self.grid.span:g}", advice)

    def _compounded(self, number: int, cut: float, floor: float, held: float) -> Discretizer:
        """A risk that holds random sums. It is cut by the length of their tables."""
        risk, span = self._families[number], self.grid.span
        end = min(float(risk.highs[0]), float(np.max(discretized_extent(risk, span, floor).high)))
        high = min(end + span, (cut + self._known_starts[number]) * span)
        self._reserve(held + _COMPOUNDING_BYTES * min(high / span, cut))
        spec = TableSpec(self.grid, high, floor, settings=self._settings, held=held)
        cells = Discretizer(tabulated(risk, spec), self.grid, floor)
        cells.cap(math.ceil(high / span) + 1 if high < end else math.inf)
        self._known_starts[number] = max(self._known_starts[number], float(cells.start[0]))
        return cells

    def build(self, cut: float, floor: float, held: float) -> CutPmfs:
        discretizers = []
        for number, family in enumerate(self._families):
            if family.traits.holds_compounds:
                discretizers.append(self._compounded(number, cut, floor, held))
                held += _TABLE_BYTES * discretizers[-1].width.sum()
            else:
                discretizers.append(Discretizer(family, self.grid, floor))
        parts, faded_cells = self._parts(discretizers, cut, held)
        if self._order > FGM:
            widest = max(part.cells.masses.shape[-1] for part in parts)
            self._reserve(
                held
                + _RANK_BYTES
                * self._order
                * (widest * self._settings.threads + _TILTS * len(self.book.repeats))
            )
        errors = [
            table_noise(cells.family) + floor * (not isinstance(family, TableFamily))
            for cells, family in zip(discretizers, self._families, strict=True)
        ]
        risks = np.add.reduceat(self.book.repeats, self._firsts[:-1])
        pmfs = CutPmfs(parts, self.book.repeats, floor, float(risks @ errors), self._order)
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
            self._reserve(held + _TABLE_BYTES * total + _WORKING_BYTES * widest)
            jobs += [_Job(first, cells, *group) for group in cells.groups(own_cut)]
        is_smooth = not any(cells.family.traits.is_discrete for cells in discretizers)
        fade = int(cut) // _FADED_PART if is_smooth and _SHORTEST_FADED < cut <= widest else 0

        def run(job: _Job) -> Part:
            masses = job.cells.masses(job.rows, job.width)
            is_faded = fade and job.width == cut
            return Part(job.first_row + job.rows, _faded(masses, fade) if is_faded else masses)

        threads = self._settings.threads if total > _WORTH_THREADS else 1
        return parts + parallel_map(run, jobs, threads), fade


def discretized(book: Book, grid: Grid, order: int, settings: Settings) -> DiscretizedRisks:
    """The scenarios of a sweep get the same one."""
    return book.shared((grid, order), lambda: DiscretizedRisks(book, grid, order, settings))
