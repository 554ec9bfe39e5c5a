"""The transforms of all of a book's risks. No copula comes into it.

Risks come in blocks, so that a book of any length needs little memory, and threads can share it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import keep_freed_memory

from ... import progress
from ...dispatch import Dispatcher
from ...families.base import Family
from ...families.compound import CompoundFamily
from ...families.pooled import PooledFamily
from ...families.table import table_length
from ...numerics.order_statistics import FGM
from ..book import Book
from .blocks import TABLE_SLACK, Block, Summary
from .memory import Room, Store
from .rules import Resolution

T = TypeVar("T")

_BLOCK_TERMS = 200_000  # about 2,000 plain risks, whose arrays stay in a core's cache
_LEAST_BLOCK_TERMS = _BLOCK_TERMS / 16  # a smaller block is not worth a thread of its own
_TERMS_OF_A_RISK, _TERMS_OF_A_SUM = 100, 500  # usual numbers, before any rule is fitted
_TAIL_TERMS = 8  # times as many, for a rule that follows a far tail
_BYTES_TO_BUILD = 400  # for each term, while a block is being fitted
_GAP_BYTES = 96  # for each rank of a row: its mean, and its transforms at a frequency or two
_QUICK_TERMS = 60  # rows with fewer than this for each rank are as quick to rebuild as to keep
_QUICK_BYTES = 64 << 20  # so they are kept only up to this size
_AMPLE_MEMORY = 512 << 20  # above this limit, the allocator may hold on to spare room
_NANOSECONDS_A_POINT = 100  # to put one on a grid, in a row of very many


class Centres(NamedTuple):
    """The amount that each row is measured from, which keeps the transforms in range."""

    by_row: FloatArray | None
    """None stands for the rows' means."""
    key: float
    """Equal for equal centres."""


AT_MEANS = Centres(None, math.inf)


def _listed_terms(family: Family) -> int:
    """How many amounts or events each row lists, in itself or in its claims."""
    if isinstance(family, PooledFamily):
        return len(family.weights)
    if isinstance(family, CompoundFamily):
        return _listed_terms(family.severity)
    return table_length(family) or sum(map(_listed_terms, family.parts))


class RiskTransforms:
    """All of a book's rows at one resolution. The scenarios of a sweep share it."""

    def __init__(
        self, book: Book, resolution: Resolution, dispatcher: Dispatcher, store: Store
    ) -> None:
        settings = dispatcher.settings
        self.book, self.resolution, self.store = book, resolution, store
        self._host, self.room = dispatcher.host, Room.of(book, settings)
        terms = np.empty(len(book.repeats))
        for rows, family in book.groups:
            plain = _TERMS_OF_A_SUM if family.traits.holds_compounds else _TERMS_OF_A_RISK
            terms[rows] = max(plain, _listed_terms(family))
        terms *= _TAIL_TERMS if resolution.tilted else 1
        more_ranks, advice = resolution.order / FGM, "give a span"
        if more_ranks > 1:  # each has its masses, and a density needs more panels to follow them
            for rows, family in book.groups:
                terms[rows] *= more_ranks if family.traits.lists_all_mass else more_ranks**1.25
            advice = "lower the copula's order"
            settings.reserve(
                _GAP_BYTES * resolution.order * len(terms),
                f"a book of {len(terms):,} different risks",
                advice,
            )
        room = self.room.building / (settings.threads * _BYTES_TO_BUILD)
        settings.reserve(_BYTES_TO_BUILD / 4 * terms.max(), "one risk's table", advice)
        totals = np.cumsum(terms[book.order])
        size = min(_BLOCK_TERMS, room, max(totals[-1] / settings.threads, _LEAST_BLOCK_TERMS))
        count = math.ceil(totals[-1] / size)
        ends = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count, "right")
        self.members = [rows for rows in np.split(book.order, ends) if len(rows)]
        """The rows of each block, in the order of their first risks."""
        if (
            len(self.members) > 2 or terms.max() > _LEAST_BLOCK_TERMS
        ) and settings.memory_limit > _AMPLE_MEMORY:
            keep_freed_memory()
        means, beyond, misses, shifts = np.zeros((4, len(terms)))
        gaps = np.zeros((len(terms), resolution.order))
        self._summary = Summary(means, beyond, gaps, misses, shifts)
        self._terms = np.zeros((3, len(self.members)))
        self._built = np.zeros(len(self.members), bool)
        self.reads_tables = False

    def block(self, number: int) -> Block:
        key = self.resolution, number
        block = self.store.get(key)
        if not isinstance(block, Block):
            block = Block(self.book, self.members[number], self.resolution, self._host)
            quick = block.terms < FGM * _QUICK_TERMS * len(block.rows) and not block.tables
            self.store.keep(key, block, block.nbytes, _QUICK_BYTES if quick else math.inf)
        if not self._built[number]:
            for whole, part in zip(self._summary, block.summary, strict=True):
                whole[block.rows] = part
            self._terms[:, number] = block.terms, block.atom_terms, block.gridded_points
            self._built[number] = True
            if block.reads_tables:
                self.reads_tables = True
        return block

    def each_block(self, function: Callable[[Block], T]) -> list[T]:
        step = progress.stage(f"preparing {self.book.d:,} risks", len(self.members))

        def of_block(number: int) -> T:
            found = function(self.block(number))
            step()
            return found

        return self._host.map(of_block, range(len(self.members)))

    def by_row(self, function: Callable[[Block], FloatArray]) -> FloatArray:
        out = np.empty(len(self.book.repeats))
        for rows, values in self.each_block(lambda block: (block.rows, function(block))):
            out[rows] = values
        return out

    @cached_property
    def variances(self) -> FloatArray:
        return self.by_row(Block.variances)

    def _build_all(self) -> None:
        if not self._built.all():
            self.each_block(lambda _: None)

    @property
    def summary(self) -> Summary:
        self._build_all()
        return self._summary

    def terms(self, atoms: bool) -> float:
        """The work of one frequency in the blocks that have been built."""
        return float(self._terms[int(atoms)].sum())

    @property
    def starting_work(self) -> float:
        """About how many nanoseconds those blocks take for a run of frequencies, however short."""
        return _NANOSECONDS_A_POINT * float(self._terms[2].sum())

    @property
    def tolerance(self) -> float:
        """The relative error of the risks' tails."""
        return self.resolution.tolerance * (TABLE_SLACK if self.reads_tables else 1)

    def factors(
        self,
        backend: Backend,
        block: Block,
        s: Arguments,
        centres: Centres,
        atoms: bool,
        weighted: bool = False,
    ) -> DeviceArray:
        key = self.resolution, int(block.rows[0]), s, centres.key, atoms, weighted, backend.name
        found = self.store.get(key)
        if found is None:
            own = block.summary.means if centres.by_row is None else centres.by_row[block.rows]
            with np.errstate(all="ignore"):  # a transform that overflows gives no bound
                found = block.transforms(backend, s, own, atoms, weighted)
            if self.book.is_in_sweep:
                self.store.keep(key, found, found.nbytes)
        return found
