"""The transforms of all of a book's rows, in each hidden state.

The rows come in blocks, so that a book of any length needs little memory and threads can share it.
A block that does not fit in the cache is fitted again when it is next needed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import Backend, Pairs
from fastfgm_kernels.threads import keep_freed_memory, serial_blas

from .... import progress
from ....copulas.conditioning import Conditioning
from ....dispatch import Dispatcher
from ....families.base import Family
from ....families.compound import CompoundFamily
from ....families.pooled import PooledFamily
from ....families.table import table_length
from ....numerics.tolerances import HUGE_ROOT
from ....settings import Settings
from ... import costs
from ...book import Book
from ..memory import Cache, MemoryBudget
from .block import TABLE_SLACK, Block, BlockBuilder
from .protocol import Cost, Integrand, RowMoments, Rows
from .rule import Quadrature
from .small_rows import SmallRows

T = TypeVar("T")

# More ranks are narrower, so a density's rule grows a little faster than their number.
_GROWTH_WITH_STATES = 1.25
_GAPS_TOLERANCE = 1e-9  # A variance is promised its digits however loose `rtol` is.


class Centres(NamedTuple):
    """The amount that each row is measured from, which keeps the transforms in range."""

    by_row: FloatArray | None
    """None stands for the rows' means."""
    key: float
    """Equal for equal centres."""


AT_MEANS = Centres(None, math.inf)


class RowLaws(NamedTuple):
    """All that the rows' transforms depend on, besides the book."""

    conditioning: Conditioning
    is_independent: bool
    """If so, each row needs only its own law, which then stands for every state."""
    quadrature: Quadrature
    small: SmallRows | None = None
    is_pooled: bool = False
    """If so, the small rows are in no block. They have their means, and no row has state gaps."""


class _Facts(NamedTuple):
    """What is kept of all blocks, even of those that are not kept themselves."""

    moments: RowMoments
    cost: Cost
    reads_tables: bool
    is_discrete: bool
    omitted: FloatArray


class BookTransforms:
    """The scenarios of a sweep over copulas share one of these."""

    def __init__(self, book: Book, laws: RowLaws, dispatcher: Dispatcher, cache: Cache) -> None:
        self.book, self._laws, self._cache = book, laws, cache
        self.conditioning, self.quadrature = laws.conditioning, laws.quadrature
        self.small = laws.small
        self._dispatcher, self.memory = dispatcher, MemoryBudget.of(book, dispatcher.settings)
        self.members = _divided(book, laws, self.memory, dispatcher.settings)
        """The rows of each block, in the order of their first risks."""

    @cached_property
    def rows(self) -> IntArray:
        """Those that are in its blocks, in rising order."""
        if self.small and self._laws.is_pooled:
            return np.flatnonzero(~self.small.is_small)
        return np.arange(len(self.book.repeats))

    def block_of(self, rows: IntArray, conditioning: Conditioning) -> Block:
        """Some rows with rules of their own, even if they are small. It is not kept."""
        has_one_state = self._laws.is_independent or conditioning.states == 1
        builder = BlockBuilder(conditioning, has_one_state, self.quadrature, self._dispatcher)
        return builder.build(self.book, rows)

    def block(self, number: int) -> Block:
        members, cache = self.members[number], self._cache
        if self.book.common and members[0] < self.book.common_count:
            cache = self.book.of_common_rows(Cache, partial(Cache, self.memory.cache))
        key = self._laws, int(members[0]), len(members)
        if not isinstance(block := cache.get(key), Block):
            laws = self._laws
            builder = BlockBuilder(
                self.conditioning, laws.is_independent, self.quadrature, self._dispatcher
            )
            block = builder.build(self.book, members, self.small)
            is_quick = block.cost.points < costs.POINTS_OF_A_QUICK_ROW * len(block.rows)
            is_quick &= self.small is None  # Moments take little room, and are slow to find.
            capacity = costs.QUICK_BLOCKS_BYTES if is_quick and not block.has_tables else math.inf
            cache.keep(key, block, block.cost.nbytes, capacity)
        return block

    def each_block(self, function: Callable[[Block], T]) -> list[T]:
        step = progress.stage(f"preparing {self.book.d:,} risks", len(self.members))

        def of_block(number: int) -> T:
            result = function(self.block(number))
            step()
            return result

        with serial_blas():  # Its threads only contend over the small products of a fit.
            return self._dispatcher.host.map(of_block, range(len(self.members)))

    def by_row(self, function: Callable[[Block], FloatArray]) -> FloatArray:
        out = np.empty(len(self.book.repeats))
        for rows, values in self.each_block(lambda block: (block.rows, function(block))):
            out[rows] = values
        return out

    @cached_property
    def _facts(self) -> _Facts:
        means, cut_off, misfits, shifts, gap_errors = np.zeros((5, len(self.book.repeats)))
        gaps = np.zeros((len(means), 0 if self._laws.is_pooled else self.conditioning.states))
        moments = RowMoments(means, cut_off, gaps, misfits, shifts, gap_errors)
        if self.small:
            means[:] = self.small.known.means

        def record(block: Block) -> _Facts:
            for whole, part in zip(moments, block.moments, strict=True):
                if whole.size and part.any():  # Zeros that are never written take no memory.
                    whole[block.rows] = part
            omitted = sum((kind.omitted for kind in block.kinds), Rows.omitted)
            is_discrete = all(kind.is_discrete for kind in block.fitted)
            return _Facts(moments, block.cost, block.reads_tables, is_discrete, omitted)

        each = self.each_block(record)
        return _Facts(
            moments,
            Cost.total(facts.cost for facts in each),
            any(facts.reads_tables for facts in each),
            all(facts.is_discrete for facts in each),
            sum((facts.omitted for facts in each), Rows.omitted),
        )

    @property
    def moments(self) -> RowMoments:
        return self._facts.moments

    @property
    def cost(self) -> Cost:
        return self._facts.cost

    @property
    def reads_tables(self) -> bool:
        return self._facts.reads_tables

    @property
    def is_discrete(self) -> bool:
        """See `FittedRows.is_discrete`."""
        return self.book.is_discrete and self._facts.is_discrete

    @property
    def omitted(self) -> FloatArray:
        """See `Rows.omitted`. They are in the unit of the small rows."""
        return self._facts.omitted

    @cached_property
    def variances(self) -> FloatArray:
        return self.by_row(Block.variances)

    @property
    def tolerance(self) -> float:
        """The relative error of the risks' tails."""
        return self.quadrature.tolerance * (TABLE_SLACK if self.reads_tables else 1)

    def factors(
        self, backend: Backend, block: Block, s: Arguments, centres: Centres, integrand: Integrand
    ) -> DeviceArray:
        """(rows, states, F): the block's transforms, as a contraction takes them."""
        key = self._laws, int(block.rows[0]), s, centres.key, integrand, backend.name
        if (factors := self._cache.get(key)) is None:
            amounts = block.moments.means if centres.by_row is None else centres.by_row[block.rows]
            with np.errstate(all="ignore"):  # A transform that overflows just gives no bound.
                factors = block.transforms(backend, s, amounts, integrand)
            if self._laws.is_independent:
                factors = backend.xp.concatenate([factors] * self.conditioning.states, axis=1)
            if self.book.is_in_sweep:
                self._cache.keep(key, factors, factors.nbytes)
        return factors

    def pairs(
        self, backend: Backend, block: Block, s: Arguments, centres: Centres, integrand: Integrand
    ) -> Pairs:
        """The same, as a chain of two states takes them."""
        if block.small and self.has_polynomials(centres):
            return block.pairs(backend, s, integrand)
        return Pairs(self.factors(backend, block, s, centres, integrand))

    def has_polynomials(self, centres: Centres) -> bool:
        """Whether `pairs` gives the small rows as those. An independent row has only one state."""
        return centres.by_row is None and not self._laws.is_independent


def uncapped(
    book: Book, conditioning: Conditioning, capped: Quadrature, dispatcher: Dispatcher
) -> BookTransforms:
    """For a variance. Under common factors, risks that are past their caps can be so together."""
    tolerance = min(capped.tolerance, _GAPS_TOLERANCE)
    quadrature = replace(capped.without_moments(), tolerance=tolerance, reach=HUGE_ROOT)
    return BookTransforms(book, RowLaws(conditioning, False, quadrature), dispatcher, Cache(0))


def _listed_points(family: Family) -> int:
    """How many amounts or events each row lists, in itself or in its claims."""
    if isinstance(family, PooledFamily):
        return len(family.weights)
    if isinstance(family, CompoundFamily):
        return _listed_points(family.severity)
    return table_length(family) or sum(map(_listed_points, family.parts))


def _expected_points(book: Book, laws: RowLaws) -> FloatArray:
    """The size of each row's rule, before it is fitted. The usual sizes are those of two states."""
    points, more_states = np.empty(len(book.repeats)), max(laws.conditioning.states / 2, 1)
    power = 1 if laws.conditioning.has_rare_states else _GROWTH_WITH_STATES
    for rows, family in book.groups:
        traits = family.traits
        usual = costs.POINTS_OF_A_COMPOUND if traits.holds_compounds else costs.POINTS_OF_A_RISK
        growth = more_states ** (1 if traits.lists_all_mass else power)
        points[rows] = max(usual, _listed_points(family)) * growth
    if laws.small:
        points[laws.small.is_small] = costs.POINTS_OF_A_SMALL_ROW * more_states
        for rows, family in book.groups:
            if family.traits.holds_compounds and not laws.is_independent:
                small = rows[laws.small.is_small[rows]]
                points[small] = costs.POINTS_OF_A_SMALL_COMPOUND * more_states
    return points * (costs.TAIL_POINTS if laws.quadrature.is_tilted else 1)


def _divided(book: Book, laws: RowLaws, memory: MemoryBudget, settings: Settings) -> list[IntArray]:
    """The rows in blocks of equal work, which fit in the memory and give each thread some."""
    if laws.small and settings.memory_limit > costs.AMPLE_MEMORY:
        keep_freed_memory()
    order = np.flatnonzero(~laws.small.is_small) if laws.small and laws.is_pooled else book.order
    if not len(order):
        return []
    points, states = _expected_points(book, laws), laws.conditioning.states
    advice = "give a span"
    if states > 2:  # The memory budget has allowed for two.
        what = f"a book of {len(order):,} different risks in {states:,} states"
        advice = "loosen rtol" if laws.conditioning.has_rare_states else "lower the copula's order"
        settings.reserve(costs.STATE_BYTES * states * len(order), what, advice)
    settings.reserve(costs.FITTING_POINT_BYTES / 4 * points.max(), "one risk's table", advice)
    # Each row that differs among the book's variants is a block, so that they can share the others.
    is_apart = order >= book.common_count
    totals = np.cumsum(np.where(is_apart, 1.0, points[order]))
    size = min(
        costs.BLOCK_POINTS,
        memory.fitting / (settings.threads * costs.FITTING_POINT_BYTES),
        max(totals[-1] / settings.threads, costs.LEAST_BLOCK_POINTS),
    )
    count = math.ceil(totals[-1] / size)
    if count > settings.threads:  # No thread is then left idle while another has a last block.
        count += -count % settings.threads
    ends = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count, "right")
    apart = np.flatnonzero(is_apart)
    ends = np.sort(np.concatenate([ends, apart, apart + 1]))
    members = [rows for rows in np.split(order, ends) if len(rows)]
    is_large = len(members) > 2 or points.max() > costs.LEAST_BLOCK_POINTS
    if is_large and settings.memory_limit > costs.AMPLE_MEMORY:
        keep_freed_memory()
    return members
